"""Search, lock, loss of lock and replay, for every continuous waveform.

Searching, it keeps samples and attempts acquisition on the windows that `Search` proposes. Once one
succeeds it finds where the signal began, and tracks from there. Tracking, it passes on good tiles and
holds back doubtful ones until a good one follows. After a loss it searches from the first dropped tile.
"""

import math
from collections import Counter

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.buffer import SampleBuffer, View
from blindrx.dsp.lock import GOOD, LOST, may_begin_run
from blindrx.results import LOSS_REASONS, Output, Status
from blindrx.waveforms._continuous.level import mean_power, normalising_gain
from blindrx.waveforms._continuous.search import Search
from blindrx.waveforms.contract import Demodulator, Locate, Solution, Stretch, Tracker

_EXPLANATIONS = {
    "signal_gone": "the signal faded or ended",
    "level_rose": "the level rose suddenly",
    "poor_fit": "the symbols stopped fitting the constellation",
    "gap": "samples were lost",
}


class ContinuousEngine:
    """The `Engine` around a `Demodulator`."""

    def __init__(self, demodulator: Demodulator, antennas: int, locate: Locate) -> None:
        self._demodulator, self._locate = demodulator, locate
        self._sizes = demodulator.geometry
        self.rate, self.bandwidth = self._sizes.rate, self._sizes.bandwidth
        self._buffer = SampleBuffer(antennas)
        self._search = Search(self._sizes)
        self._tracker: Tracker | None = None
        self._last_channel: Samples | None = None
        self._held: list[Output] = []  # one doubtful tile each
        self._gain = 1.0
        self._settled = 0  # samples before this one have been put out, or given up
        self._run_start: int | None = None
        self._acquired_at = 0  # the start of the window that gave the present lock
        self._reason = "collecting samples"
        self._losses = dict.fromkeys(LOSS_REASONS, 0)
        self._counts = Counter(acquisitions=0, failed_acquisitions=0)

    def process(self, samples: Samples) -> list[Output]:
        self._buffer.append(samples, self._gain)
        outputs = self._work(final=False)
        if self._tracker:
            self._buffer.discard(min(self._settled, self._tracker.needs_from))
        else:
            self._buffer.discard(self._floor())
        return outputs

    def finish(self, gap: bool) -> list[Output]:
        outputs = self._work(final=True)
        if self._tracker:
            self._end_run()
            self._losses["gap"] += gap
            self._reason = _EXPLANATIONS["gap"] if gap else "the input paused"
        self._buffer.clear()
        self._search = Search(self._sizes)
        self._settled, self._gain = 0, 1.0
        return outputs

    def status(self) -> Status:
        losses, counts = dict(self._losses), dict(self._counts)
        if not self._tracker:
            return Status(reason=self._reason, lock_losses=losses, counts=counts)
        mer_db, carrier, clock, warnings = self._tracker.estimates()
        reason = f"the symbols fit {self._demodulator.constellation}"
        return Status(
            True, reason, float(mer_db), float(carrier), float(clock), None, warnings, losses, counts
        )

    def channel(self) -> Samples | None:
        if self._tracker:
            return self._tracker.channel()
        return None if self._last_channel is None else self._last_channel.copy()

    def _work(self, final: bool) -> list[Output]:
        outputs: list[Output] = []
        while True:
            view = self._buffer.view()
            if self._tracker:
                stretch = self._tracker.advance(view, final)
                if stretch is None or self._release(stretch, outputs):
                    return outputs
                self._lose_lock(view)
            elif window := self._search.next_window(view, final):
                # A failed fit may overflow on its way.
                with np.errstate(all="ignore"):
                    self._attempt(*window)
            else:
                return outputs

    def _floor(self) -> int:
        """The oldest sample that replay may reach."""
        return max(self._settled, self._search.cursor - self._search.limit)

    def _attempt(self, start: int, end: int) -> None:
        window = self._buffer.view().between(start, end)
        power = mean_power(window)
        if power == 0:
            self._reason = "the input is all zeros"
            return
        gain = normalising_gain(power / self._gain**2) / self._gain
        if self._sizes.margin:
            start = min(max(start - self._sizes.margin, self._floor()), start)
            window = self._buffer.view().between(start, end)
        solution = self._solve(window * np.float32(gain), start)
        if solution is None:
            return
        self._buffer.scale(gain)
        self._gain *= gain
        onset = self._onset(solution, start, end)
        if onset is None:
            self._fail(end - start)
            return
        solution, onset = self._reach_back(solution, onset, end - start)
        self._tracker, self._settled, self._acquired_at = solution(onset), onset, start
        self._counts["acquisitions"] += 1

    def _solve(self, window: Samples, start: int) -> Solution | None:
        if not self._demodulator.detect(window):
            self._reason = "the input shows no signal of this waveform; check the rates and center_offset"
            return None
        try:
            solution = self._demodulator.acquire(window, start)
        except np.linalg.LinAlgError:
            solution = None  # a degenerate window, such as a bare tone
        if solution is None:
            self._fail(window.shape[1])
        return solution

    def _fail(self, samples: int) -> None:
        self._search.charge(samples)
        self._counts["failed_acquisitions"] += 1
        name = self._demodulator.constellation
        self._reason = f"there is a signal, but it does not fit {name}: it is too weak, or a setting is wrong"

    def _onset(self, solution: Solution, start: int, end: int) -> int | None:
        """The earliest sample, to an eighth of a tile, from which the solution holds."""
        view, sizes = self._buffer.view(), self._sizes
        alphabet = alphabet_of(self._demodulator.constellation)

        def holds(position: int) -> bool:
            trial = view._replace(end=min(position + sizes.shortest, end))
            stretch = solution(position).advance(trial, True)
            if stretch is None or stretch.verdicts[0] != GOOD or LOST in stretch.verdicts[:2]:
                return False
            return may_begin_run(stretch.symbols[0], stretch.noise[0], alphabet)

        bad = self._floor()
        if holds(bad):
            return bad
        inside = (start + (end - start) * eighths // 8 for eighths in (0, 1, 2, 4, 6))
        good = next((position for position in inside if position > bad and holds(position)), None)
        while good is not None and good - bad > max(sizes.tile // 8, 1):
            middle = (good + bad) // 2
            good, bad = (middle, bad) if holds(middle) else (good, middle)
        return good

    def _reach_back(self, solution: Solution, onset: int, length: int) -> tuple[Solution, int]:
        """Acquires on earlier windows, where the channel or the carrier has moved too far to extrapolate."""
        while onset - self._floor() >= self._sizes.first:
            start = max(onset - length, self._floor())
            window = self._buffer.view().between(start, onset).copy()
            earlier = self._solve(window, start) if 0.1 < mean_power(window) < 10 else None
            found = self._onset(earlier, start, onset) if earlier else None
            if earlier is None or found is None:
                break
            solution, onset = earlier, found
        return solution, onset

    def _release(self, stretch: Stretch, outputs: list[Output]) -> bool:
        """Adds the trusted tiles to `outputs`, and says whether the lock still holds."""
        verdicts, begin = stretch.verdicts, 0
        for tile in (*verdicts.nonzero()[0].tolist(), len(verdicts)):
            if tile > begin:
                outputs += self._held
                self._held.clear()
                outputs.append(self._output(stretch, begin, tile))
                self._settled = int(stretch.positions[tile])
            if tile < len(verdicts):
                if (
                    verdicts[tile] == LOST
                    or self._run_start is None
                    or len(self._held) >= self._sizes.patience
                ):
                    return False
                self._held.append(self._output(stretch, tile, tile + 1))
                begin = tile + 1
        return True

    def _output(self, stretch: Stretch, begin: int, end: int) -> Output:
        early = 0 if begin else stretch.early
        part = slice(begin * stretch.tile_symbols + early, end * stretch.tile_symbols)
        continues = self._run_start is not None
        if not continues:
            self._run_start = self._settled
        symbols = np.ascontiguousarray(stretch.symbols[:, part])
        noise = np.ascontiguousarray(stretch.noise[:, part])
        position = float(stretch.positions[begin])  # NumPy's scalars are several times slower
        index = self._locate(position + early * self._sizes.tile / stretch.tile_symbols)
        return Output(symbols, index, continues, noise, self._demodulator.constellation)

    def _lose_lock(self, view: View) -> None:
        sizes = self._sizes
        brief = self._run_start is None or self._settled - self._run_start < sizes.shortest
        if brief and self._acquired_at - self._settled > sizes.first:
            # The replay began too early. The window still holds a signal, so try again from nearer to it.
            self._settled = (self._settled + self._acquired_at) // 2
            self._end_run()
            self._search.restart(self._acquired_at)
            return
        if brief:
            self._search.charge(sizes.longest)  # a lock that does not last must back off too
        if self._run_start is None:
            self._settled += sizes.tile
        self._settled = lost = min(self._settled, view.end)
        power = mean_power(view.between(lost, min(lost + 2 * sizes.tile, view.end))[:, -sizes.tile // 4 :])
        reason = "signal_gone" if power < 0.25 else "level_rose" if power > 4 else "poor_fit"
        self._losses[reason] += 1
        self._reason = _EXPLANATIONS[reason]
        self._end_run()
        self._search.restart(lost + sizes.tile)  # the lost tile may begin with the old signal

    def _end_run(self) -> None:
        if self._tracker and self._run_start is not None:
            with np.errstate(all="ignore"):
                channel = self._tracker.channel()
            if math.isfinite(mean_power(channel[:, 0])):
                self._last_channel = channel
        self._tracker = self._run_start = None
        self._held.clear()
