"""A run starts in the middle of the window that was acquired, where all is known best.

One pass follows the signal from there back to its beginning, on the samples in reverse, and another goes
forward.
"""

import math

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp import evidence, lock
from blindrx.dsp.buffer import View
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C8_1D
from blindrx.waveforms.contract import Estimates, Stretch
from blindrx.waveforms.single_carrier.acquire.handover import Acquired
from blindrx.waveforms.single_carrier.acquire.wiener import estimate_channel
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.track.passes import Pass

_KEPT_LEAD = 32  # symbols of an unmodulated or patterned lead: a longer one may be a stray tone
_PATTERNED = 0.7  # correlation with itself 16 symbols later
_MOST_OVERHANG = 0.12  # the error power that samples missing at an end may add to a symbol that is put out


@entry
def _without_long_lead(z: C8_1D, decided: C8_1D) -> int:
    """How many of a run's first symbols to keep. They come last to first, and may end in a lead."""
    count, was_data = 0, True
    for first in range(0, len(z) - 47, 32):
        total, size = 0j, 0.0
        for n in range(first, first + 32):
            product = z[n + 16] * z[n].conjugate()
            total, size = total + product, size + math.sqrt(squared(product))
        is_data = squared(total) < (_PATTERNED * size) ** 2
        count, was_data = first + 32 if is_data and was_data else count, is_data
    count = last = min(count + 64 + _KEPT_LEAD, len(z))
    while last > 0 and decided[last - 1] == decided[count - 1]:
        last -= 1
    return min(count, last + _KEPT_LEAD)


class Tracker:
    """It puts out no symbol that arrived before sample `floor`. An earlier one on its pass is over."""

    def __init__(self, layout: Layout, own: Pass, found: Acquired, floor: int) -> None:
        self._layout, self._pass, self._floor = layout, own, floor
        self._found: Acquired | None = found
        own.set_out(found, found.backward)

    @property
    def needs_from(self) -> int:
        return self._floor if self._found else self._pass.needs_from

    def advance(self, view: View, final: bool) -> Stretch | None:
        before = None
        if found := self._found:
            before, self._found = self._retrace(found.backward.mirror, view), None
            self._pass.set_out(found, found.forward)
        stretch = self._pass.run(view, view.end + self._beyond if final else view.end)
        if stretch and final:
            stretch = self._up_to(stretch, view.end)
        return before.then(stretch) if before and stretch else before or stretch

    def estimates(self) -> Estimates:
        return self._pass.estimates()

    def channel(self) -> Samples:
        rows, targets = self._pass.recent()
        if len(targets) < 16 * self._layout.lags:
            return self._layout.with_turn(self._pass.channel)
        return self._layout.with_turn(estimate_channel(rows, targets, self._layout.lags))

    @property
    def _beyond(self) -> int:
        """Samples past an end of the input, taken as zeros, that complete the last tile."""
        layout = self._layout
        return int(
            math.ceil(1.03 * (layout.tile + layout.lags) * layout.samples_per_symbol)
            + layout.interpolator.shape[1]
        )

    def _up_to(self, stretch: Stretch, end: float, cut: bool = True) -> Stretch | None:
        """Without the symbols after `end`, and if the input is `cut` there, those which that spoils."""
        if end > stretch.positions.item(-1) + self._beyond:
            return stretch
        count = math.ceil(np.interp(end, stretch.positions, stretch.bounds))
        if cut:
            alphabet, last = self._layout.alphabet, np.arange(max(count - self._layout.lags, 0), count)
            extra = self._pass.overhang(end - np.interp(last, stretch.bounds, stretch.positions))
            z, noise = stretch.symbols[0, last], stretch.noise[0, last]
            missed = abs(z - alphabet.decide(z)) ** 2 > np.maximum(alphabet.spacing**2 / 12, 6 * noise)
            spoiled = (extra > noise) & ((extra > np.maximum(_MOST_OVERHANG, noise)) | missed)
            stretch.noise[0, last] += extra
            count = int(last[spoiled.argmax()]) if spoiled.any() else count
        return stretch.part(0, count) if count else None

    def _retrace(self, mirror: int, view: View) -> Stretch | None:
        """All the symbols before the forward pass's first, as one doubtful tile."""
        layout, end, whole = self._layout, mirror - max(self._floor, view.origin), None
        while not (whole and whole.verdicts.item(-1) == lock.LOST):
            stretch = self._pass.run(view, end + self._beyond, 8 if whole is None else len(whole.verdicts))
            if stretch is None:
                break
            whole = whole.then(stretch) if whole else stretch
        if not (whole := whole and self._up_to(whole, end + 0.5, self._floor <= view.origin)):
            return None
        count, z = whole.bounds.item(lock.released(whole.verdicts)), whole.symbols[0]
        count += evidence.extent(whole.symbols[:, count:], whole.noise[:, count:], layout.alphabet)
        if not (count := _without_long_lead(z[:count], layout.alphabet.decide(z[:count]))):
            return None
        kept = whole.part(0, count)
        positions = mirror + layout.samples_per_symbol - kept.positions[::-1]
        verdicts = (kept.verdicts & lock.SPOILED | lock.DOUBTFUL)[::-1]
        verdicts[0] = lock.DOUBTFUL  # the tile in which the signal begins
        return Stretch(
            kept.symbols[:, ::-1], kept.noise[:, ::-1], verdicts, count - kept.bounds[::-1], positions
        )
