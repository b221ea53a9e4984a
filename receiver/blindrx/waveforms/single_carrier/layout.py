"""The settings as the default receiver uses them.

    x(t) = exp(j2πft) Σ s[n]·exp(j2π·turn·n)·h(t − nT) + noise

The input is mixed down by f, filtered, and sampled twice a symbol. A *column* holds the even and the odd
sample of each antenna, in rows 2a and 2a + 1, with the turn taken off. Symbol n is Σ taps[r, k]·rows[r, n +
k]; for a real alphabet it is the real part of that, which makes the equalizer widely linear.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blindrx.arrays import Floats, Samples
from blindrx.constellations import TURNED, Turned
from blindrx.dsp import resample
from blindrx.dsp.alphabet import Alphabet, alphabet_of
from blindrx.waveforms.single_carrier.sampling import Sampling, new_sampling

PASSBAND = 0.76
"""In symbol rates on each side of the carrier: a roll-off of a half."""
_WIDE_PULSE_PASSBAND = 0.55  # it needs half, and the rest shows a signal that only poses as OQPSK
_GUARD_BAND = 1.25  # the working rate, over the band that must pass
_REJECTION_DB = 58.0


@dataclass(frozen=True)
class Layout:
    alphabet: Alphabet
    symbol_rate: float
    rate: float
    """Of the working samples."""
    carrier_range: float
    """In symbol rates."""
    antennas: int
    lags: int
    """K, the columns that a symbol is made from."""
    turn: float = 0.0
    """Cycles a symbol, and a multiple of an eighth."""
    pulse_width: int = 1
    """In symbols. OQPSK is taken as real symbols at twice its rate, so it has 2."""

    @cached_property
    def samples_per_symbol(self) -> float:
        return self.rate / self.symbol_rate

    @cached_property
    def is_staggered(self) -> bool:
        """Whether real symbols take the two rails in turn."""
        return bool(self.turn) and self.alphabet.is_real

    def with_constellation(self, constellation: str) -> "Layout":
        """The same input and the same rate of output symbols."""
        turned = TURNED.get(constellation, Turned(constellation, constellation, 0.0))
        return replace(
            self,
            alphabet=alphabet_of(turned.stepped),
            symbol_rate=self.symbol_rate * turned.steps / self.pulse_width,
            carrier_range=self.carrier_range * self.pulse_width / turned.steps,
            turn=turned.turn,
            pulse_width=turned.steps,
        )

    def with_turn(self, channel: Samples) -> Samples:
        """Turns a response from symbols to columns into the one to samples."""
        if not self.turn:
            return channel.copy()
        turns = np.exp(2j * np.pi * self.turn * (np.arange(channel.shape[-1]) // 2))
        return np.asarray(channel * turns, np.complex64)

    @cached_property
    def size(self) -> int:
        """The number of taps, without feedback."""
        return 2 * self.antennas * self.lags

    @cached_property
    def tile(self) -> int:
        """In symbols. An update needs a few for each tap."""
        return 128 * math.ceil(self.size / 64)

    @cached_property
    def interpolator(self) -> Floats:
        """Its stopband begins where it would alias, or below two samples a symbol at the first image."""
        samples = self.samples_per_symbol
        passband = min(PASSBAND if self.pulse_width == 1 else _WIDE_PULSE_PASSBAND, 0.465 * samples)
        return resample.design(passband / samples, (min(samples, 2) - passband) / samples, 256, _REJECTION_DB)

    def new_sampling(self) -> Sampling:
        return new_sampling(self.interpolator, self.antennas, self.samples_per_symbol, bool(self.turn))

    @cached_property
    def sampling(self) -> Sampling:
        """The scratch of its captures. Like a receiver, a layout serves one thread."""
        return self.new_sampling()


def working_rate(sample_rate: float, symbol_rate: float, carrier_range: float) -> tuple[float, float]:
    """The rate to ask of the tuner, and the Hz on each side: the signal, wherever in its range it lies."""
    reach = carrier_range + PASSBAND * symbol_rate
    rate = sample_rate / max(int(sample_rate / (2 * _GUARD_BAND * reach)), 1)
    return rate, min(reach, 0.499 * rate)
