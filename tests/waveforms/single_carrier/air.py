"""Signals at 1200 Bd, made symbol by symbol."""

import numpy as np
from scipy import signal

from blindrx import Receiver
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.pulse import root_raised_cosine
from tests.helpers import noise


def data(name, count, seed=0):
    return np.random.default_rng(seed).choice(alphabet_of(name).points, count)


def on_air(symbols, snr_db, carrier=0.003, seed=0, sps=4):
    """`carrier` is in cycles a symbol: one value, or one for each sample."""
    pulse = root_raised_cosine(np.arange(-12 * sps, 12 * sps + 1) / sps, 0.35)
    x = signal.upfirdn(pulse, symbols, sps)[12 * sps :][: sps * len(symbols)]
    x = x * np.exp(2j * np.pi * np.cumsum(np.broadcast_to(carrier, x.shape)) / sps)
    return x + np.linalg.norm(pulse) * 10 ** (-snr_db / 20) * noise(seed, len(x))


def new_receiver(name="qpsk", sps=4, **more):
    values = {"sample_rate": 1200 * sps, "symbol_rate": 1200, "constellation": name}
    return Receiver("single-carrier", **values | more)
