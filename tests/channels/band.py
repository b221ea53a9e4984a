"""Signals side by side, over one floor of noise."""

import numpy as np

from blindrx.sim.radio import Radio
from tests.helpers import noise


def clean(rate, count, waveform="single-carrier", seed=0, **settings):
    """Samples with no noise, the symbols in them, and the receiver's settings."""
    radio = Radio(waveform, {"sample_rate": rate, **settings}, snr_db=np.inf, seed=seed, multipath=False)
    values = {name: value for name, value in radio.values.items() if name not in ("sample_rate", "antennas")}
    return *radio.read(count), values


def over_noise(samples, level=0.3, seed=9):
    return ((samples + level * noise(seed, *samples.shape)) / 10).astype(np.complex64)


def shifted(samples, hertz, rate):
    """By one frequency for each sample, with no step in phase."""
    return samples * np.exp(2j * np.pi * np.cumsum(hertz) / rate)
