"""Frequency-shift keying: a detector ahead of a real equalizer."""
