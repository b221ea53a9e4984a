"""The block receiver, which `zero-padded`, `sync-equalizer` and `mimo-zp` share. `layout` has its model.

A waveform extends a demodulator of `auto` with the blind estimate that starts it.
"""
