"""From a window of samples to a verified equalizer."""
