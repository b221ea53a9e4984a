"""Puts out a signal whose real symbols z take the two rails in turn.

What the equalizer leaves on the other rail is the neighbours, so it is dropped. OQPSK is paired again, as
(−1)ⁿ·(z[2n] + j·z[2n + 1])/√2. The pairs may start at either rail: that moves the bits by one, and no more.
"""

import math

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp.buffer import View
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import float32
from blindrx.dsp.jit.types import C8_1D, F4_1D
from blindrx.waveforms.contract import Estimates, Stretch
from blindrx.waveforms.single_carrier.acquire.handover import Acquired
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.track.passes import Pass
from blindrx.waveforms.single_carrier.track.tracker import Tracker


@entry
def _pair(z: C8_1D, noise: F4_1D, first: int, symbols: C8_1D, halved: F4_1D) -> None:
    """`first` is the number n of the first pair."""
    for n in range(len(symbols)):
        scale = float32(math.sqrt(0.5)) * float32(1 - 2 * ((first + n) & 1))
        symbols[n] = complex(z[2 * n].real * scale, z[2 * n + 1].real * scale)
        halved[n] = (noise[2 * n] + noise[2 * n + 1]) * float32(0.25)


class StaggeredTracker(Tracker):
    def __init__(self, layout: Layout, own: Pass, found: Acquired, floor: int) -> None:
        super().__init__(layout, own, found, floor)
        self._pairs = 0

    def advance(self, view: View, final: bool) -> Stretch | None:
        stretch = super().advance(view, final)
        if stretch is None or self._layout.pulse_width == 2:
            return stretch and self._paired(stretch)
        return stretch._replace(symbols=stretch.symbols.real.astype(np.complex64))

    def estimates(self) -> Estimates:
        found = super().estimates()
        return found._replace(mer_db=found.mer_db + 10 * math.log10(self._layout.pulse_width))

    def channel(self) -> Samples:
        return np.ascontiguousarray(super().channel()[..., :: self._layout.pulse_width])

    def _paired(self, stretch: Stretch) -> Stretch:
        """Only a run's first and last tile can be odd. The rail that they lack is 0, which says nothing."""
        before = int(stretch.bounds[1]) % 2 if not self._pairs and len(stretch.verdicts) > 1 else 0
        z, noise = stretch.symbols[0], stretch.noise[0]
        if (padding := (before, (before + len(z)) % 2)) != (0, 0):
            z, noise = np.pad(z, padding), np.pad(noise, padding, "edge")
        symbols, halved = np.empty(len(z) // 2, np.complex64), np.empty(len(z) // 2, np.float32)
        _pair(np.ascontiguousarray(z), np.ascontiguousarray(noise), self._pairs, symbols, halved)
        self._pairs += len(symbols)
        bounds = (stretch.bounds + before + 1) // 2
        bounds[0] = 0
        return Stretch(symbols[None], halved[None], stretch.verdicts, bounds, stretch.positions)
