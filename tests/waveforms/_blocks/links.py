"""Simulated links for the tests of the block waveforms."""

from typing import NamedTuple

import numpy as np

from blindrx import Receiver
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import Score, score
from tests.helpers import noise

MIMO = {"symbol_rate": 1e6, "antennas": 3, "layers": 2, "block_symbols": 27, "guard": 3}
SYNC = {"symbol_rate": 1e6}
PLAIN = {"sample_rate": 1e6, "symbol_rate": 1e6, "block_symbols": 16, "guard": 4}
LINKS = {"zero-padded": (PLAIN, (1, 1, 3)), "sync-equalizer": (SYNC, (2, 1, 6)), "mimo-zp": (MIMO, (3, 2, 3))}
"""Settings, and the shape of a channel that suits them."""


class Trial(NamedTuple):
    receiver: Receiver
    outputs: list
    sent: np.ndarray
    score: Score

    @property
    def whole(self):
        """Whether one run delivered nearly every symbol, and rightly."""
        return (
            self.score.runs == 1
            and self.score.symbols > 0.93 * self.sent.size
            and self.score.error_rate < 0.01
        )


def rayleigh(antennas, layers, taps, seed=0):
    channel = noise(seed, antennas, layers, taps).astype(complex)
    return channel * np.sqrt(antennas * layers) / np.linalg.norm(channel)


def receive(waveform, settings, blocks, *, told=None, **conditions):
    """Joins the stream in mid-block. `told` changes what the receiver is told."""
    radio = Radio(waveform, settings, **conditions)
    s = radio.settings
    samples, sent = radio.read(int(blocks * (s.block_symbols + s.guard) * s.sample_rate / s.symbol_rate))
    receiver = Receiver(waveform, **radio.values | (told or {}))
    outputs = receiver.process(samples[:, 11:]) + receiver.flush()
    return Trial(receiver, outputs, sent, score(outputs, sent))


def over_channels(waveform, settings, shape, blocks=2000, channels=10, **conditions):
    """The median true MER over Rayleigh channels of that shape, and the share of the symbols delivered."""
    trials = [
        receive(waveform, settings, blocks, taps=rayleigh(*shape, seed), seed=seed, **conditions)
        for seed in range(channels)
    ]
    delivered = np.mean([trial.score.symbols / trial.sent.size for trial in trials])
    return f"{np.median([trial.score.mer_db for trial in trials]):.1f} dB ({delivered:.0%})"
