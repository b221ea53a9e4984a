"""Prakriya's theorems as streaming receivers, on a recursive covariance of the blocks."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from blindrx.arrays import Array
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.equalizer import Equalizer as BlockEqualizer
from blindrx.waveforms._blocks.equalizer import windows as stretches
from blindrx.waveforms._blocks.layout import BlockFormat
from blindrx.waveforms._blocks.methods.method import from_method
from blindrx.waveforms._blocks.methods.statistics import BlockStatistics
from blindrx.waveforms._blocks.pilot import Pilot, sight
from blindrx.waveforms.sync_equalizer import acquire
from blindrx.waveforms.sync_equalizer.auto import Automatic
from blindrx.waveforms.sync_equalizer.paper import theorems
from blindrx.waveforms.sync_equalizer.paper.phase_search import solutions_by_phase, with_carrier_of
from blindrx.waveforms.sync_equalizer.paper.theorems import Equalizer
from blindrx.waveforms.sync_equalizer.paper.windows import Windows, running_moments
from blindrx.waveforms.sync_equalizer.settings import Settings


class Quadratic(BlockStatistics):
    """Theorem 1 under the quadratic constraint, with Q = M. The output's guards begin at `phase`."""

    def __init__(self, settings: Settings, format: BlockFormat, phase: int, carrier_offset: float) -> None:
        branches, start = settings.antennas * settings.phases, (format.period - settings.span) // 2
        super().__init__(branches, format.period, start, settings.span, settings.forgetting_factor)
        self._settings, self._format, self._phase = settings, format, phase
        # A cyclic prefix is folded at the carrier offset, which is 0 once the receiver has removed it.
        self._carriers = {carrier_offset, 0.0}

    def equalizer(self) -> BlockEqualizer:
        windows, equalizer = self._solved(self._solve)
        taps, _ = acquire.response(windows, equalizer, self._settings.spread)
        return acquire.as_block_equalizer(equalizer, self._phase, self._format, taps)

    def _solve(self, windows: Windows) -> Equalizer:
        return theorems.quadratic_equalizer(windows, self._phase)

    def _solved(self, solve: Callable[[Windows], Equalizer]) -> tuple[Windows, Equalizer]:
        format, length = self._format, self._settings.length
        moments = running_moments(self.covariance(), self.branches, format.period, self.start)
        windows = Windows(moments, self.branches, format.size, format.guard, length, format.cyclic)
        trials = [replace(windows, carrier_offset=carrier) for carrier in sorted(self._carriers)]
        windows, equalizer = min(((w, solve(w)) for w in trials), key=lambda pair: pair[1].residual)
        windows = with_carrier_of(windows, equalizer)
        self._carriers = {windows.carrier_offset}
        return windows, solve(windows) if len(trials) > 1 else equalizer


class SemiBlind(Quadratic):
    """Theorem 1 under the linear constraint, with the latest pilot block as the known symbols.

    The paper takes their position as given. Here they are recognized in the last equalizer's output.
    """

    def __init__(
        self, settings: Settings, format: BlockFormat, phase: int, carrier_offset: float, pilot: Pilot
    ) -> None:
        super().__init__(settings, format, phase, carrier_offset)
        self._sent = pilot.block @ format.precoder.T
        self._latest: Equalizer | None = None
        self._known: tuple[Array, Array] | None = None

    def observe(self, branches: Array, offset: int, blocks: int) -> None:
        super().observe(branches, offset, blocks)
        if self._latest is None:
            self._latest = self._solved(super()._solve)[1]
        format, taps = self._format, self._latest.taps
        first = offset + self._phase + format.guard - taps.shape[1] + 1
        seen = stretches(branches, first, format.period, format.size + taps.shape[1] - 1)[:blocks]
        slid = np.lib.stride_tricks.sliding_window_view(seen, taps.shape[1], axis=2)
        place, frequency, share = sight(np.einsum("pbmi,bi->pm", slid, taps[:, ::-1])[None, None], self._sent)
        if share > 0.98 - min(2 * self._latest.residual, 0.25):
            turning = np.exp(2j * np.pi * frequency * np.arange(format.size))
            self._known = seen[place].copy(), self._sent[0] * turning

    def _solve(self, windows: Windows) -> Equalizer:
        if self._known is None:
            raise np.linalg.LinAlgError("no pilot block has been seen")
        self._latest = theorems.semi_blind_equalizer(windows, self._phase, *self._known, blocks=self.weight)
        return self._latest


class Paired(Quadratic):
    """Theorems 2 and 3. `member` chooses the output: 0 for the lower delay, 1 for the higher."""

    def __init__(
        self, settings: Settings, format: BlockFormat, phase: int, carrier_offset: float, member: int
    ) -> None:
        super().__init__(settings, format, phase, carrier_offset)
        self._member = member

    def _solve(self, windows: Windows) -> Equalizer:
        spacing, member = self._settings.spacing, self._member
        return theorems.paired_equalizers(windows, self._phase - member * spacing, spacing)[member]


class Published(Automatic):
    """Finds the phase at which the chosen theorem is to work, and hands over to it."""

    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        settings, format = self.settings, self.link.format
        start = acquire.windows_of(capture, format, settings.length)
        for windows, equalizer, member in self._phases(start):
            delay = acquire.response(windows, equalizer, settings.spread)[1]
            offset = acquire.block_offset(format, equalizer.phase, delay)
            placed = settings, format, equalizer.phase - offset, windows.carrier_offset
            if settings.method == "quadratic":
                method = Quadratic(*placed)
            elif settings.method == "semi-blind" and self.pilot:
                method = SemiBlind(*placed, self.pilot)
            else:
                method = Paired(*placed, member)
            yield from_method(capture, self.link, offset, method)

    def _phases(self, windows: Windows) -> Iterator[tuple[Windows, Equalizer, int]]:
        """Equalizers at the phases worth trying, each with its windows and its place in a pair."""
        settings = self.settings
        if settings.method == "synchronizer":
            # Any phase gives aligned blocks. Others are tried only if its delay leaves the eye closed.
            for quarter in (0, 2, 1, 3):
                phase = quarter * windows.period // 4
                equalizer = theorems.paired_equalizers(windows, phase, settings.spacing)[0]
                if equalizer.residual < acquire.HOPELESS:
                    yield windows, equalizer, 0
            return
        for trial, _ in acquire.searched(windows, settings.spread):
            best = self._best_pair if settings.method == "paired" else self._best_single
            yield trial, *best(trial)

    def _best_single(self, windows: Windows) -> tuple[Equalizer, int]:
        """The best of the phases at which Theorem 1 has one solution only."""
        found = solutions_by_phase(windows, self.settings.spread, 1)
        best = min(found, key=lambda solutions: (solutions.rivals.shape[1], solutions.residual))
        return theorems.equalizer_of(windows, best.rivals[:, 0], best.phase), 0

    def _best_pair(self, windows: Windows) -> tuple[Equalizer, int]:
        spacing, members = self.settings.spacing, []
        cost = theorems.toeplitz_cost(windows, spacing)
        for phase in range(0, windows.period, acquire.stride_for(windows)):
            pair = theorems.solve_pair(windows, phase, spacing, *cost)
            members += [(theorems.equalizer_of(windows, pair[k], phase + k * spacing), k) for k in (0, 1)]
        return min(members, key=lambda member: member[0].residual)
