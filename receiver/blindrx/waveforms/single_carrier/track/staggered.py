"""Puts out a signal whose real symbols z take the two rails in turn.

What the equalizer leaves on the other rail is the neighbours, so it is dropped. OQPSK is paired again, as
(−1)ⁿ·(z[2n] + j·z[2n + 1])/√2. The pairs may start at either rail: that moves the bits by one, and no more.
"""

import math

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp.buffer import View
from blindrx.waveforms.contract import Estimates, Stretch
from blindrx.waveforms.single_carrier.acquire.acquisition import Acquired
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.track.tracker import Tracker


class StaggeredTracker(Tracker):
    def __init__(self, layout: Layout, found: Acquired, floor: int) -> None:
        super().__init__(layout, found, floor)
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
        z, noise = stretch.symbols[0].real * np.float32(math.sqrt(0.5)), stretch.noise[0]
        if (padding := (before, (before + len(z)) % 2)) != (0, 0):
            z, noise = np.pad(z, padding), np.pad(noise, padding, "edge")
        symbols = z.view(np.complex64)
        symbols[1 - self._pairs % 2 :: 2] *= -1
        self._pairs += len(symbols)
        bounds = (stretch.bounds + before + 1) // 2
        bounds[0] = 0
        halved = (noise[::2] + noise[1::2]) * np.float32(0.25)
        return Stretch(symbols[None], halved[None], stretch.verdicts, bounds, stretch.positions)
