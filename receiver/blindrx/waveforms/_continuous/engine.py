"""Search, lock, loss of lock and replay, for every continuous waveform.

Searching, it keeps samples and attempts acquisition on the windows that `Search` proposes. Once one
succeeds it finds where the signal began, and tracks from there. Tracking, it passes on good tiles and
holds back doubtful ones until a good one follows. After a loss it searches from the first dropped tile.
"""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from blindrx.arrays import Samples
from blindrx.constellations import UNKNOWN
from blindrx.dsp import lock
from blindrx.dsp.buffer import SampleBuffer, View
from blindrx.dsp.jit.threads import one_thread
from blindrx.dsp.patterns import looks_like_data
from blindrx.results import LOSS_REASONS, Output, Status
from blindrx.settings import Settings
from blindrx.waveforms._continuous.level import mean_power, normalising_gain
from blindrx.waveforms._continuous.reason import Reason
from blindrx.waveforms._continuous.release import Run
from blindrx.waveforms._continuous.search import Search, Window
from blindrx.waveforms._continuous.tones import Notch, find_tones
from blindrx.waveforms.contract import Demodulator, Finding, Locate, Solution, Tracker

_DEEPEST_NOTCH = 300  # in amplitude: what is left of a stronger tone is the notch's own error
_CARRIER_SECONDS = 0.02
_NOTCH_GAIN_DB = 0.2
_LEARNING_WINDOWS = 4  # times the first: fewer symbols may fit a named alphabet by chance


class ContinuousEngine:
    """The `Engine` around a `Demodulator`."""

    def __init__(
        self,
        make: Callable[[Any], Demodulator],
        settings: Settings,
        locate: Locate,
        search: type[Search] = Search,
    ) -> None:
        """`make` builds the demodulator from the settings, and again for each alphabet that is learned."""
        self._make, self._settings, self._locate = make, settings, locate
        self._demodulator = make(settings)
        self._learns = settings.constellation == UNKNOWN
        self._learned: str | None = None
        self._sizes = self._demodulator.geometry
        self.rate, self.bandwidth, self.leakage = self._sizes.rate, self._sizes.bandwidth, 0.0
        self._buffer = SampleBuffer(settings.antennas)
        self._search, self._keeps_less = search(self._sizes), False
        self._tracker: Tracker | None = None
        self._notch: Notch | None = None
        self._last_channel: Samples | None = None
        self._run = self._new_run()
        self._gain = 1.0
        self._settled = 0  # samples before this one have been put out, or given up
        self._measured_at = 0  # where the carrier that outputs state was last read
        self._acquired_at = 0  # the start of the window that gave the present lock
        self._reason = Reason(self._sizes, self._diagnose)
        self._losses = dict.fromkeys(LOSS_REASONS, 0)
        self._counts = Counter(acquisitions=0, failed_acquisitions=0)

    def process(self, samples: Samples) -> list[Output]:
        self._buffer.append(samples, self._gain)
        self._reason.passed(samples.shape[1])
        outputs = self._work(final=False)
        oldest = min(self._settled, self._tracker.needs_from) if self._tracker else self._floor()
        self._buffer.discard(oldest)
        if self._notch:
            self._notch.buffer.discard(oldest)
        return outputs

    def finish(self, gap: bool) -> list[Output]:
        outputs = self._work(final=True)
        if self._tracker:
            outputs += self._run.close()
            self._end_run()
            self._losses["gap"] += gap
            self._reason.ended("gap" if gap else "pause")
        self._buffer.clear()
        self._search = type(self._search)(self._sizes)
        if self._keeps_less:
            self._search.keep_less()
        self._settled, self._gain = 0, 1.0
        return outputs

    def keep_less(self) -> None:
        """Shortens the reach of replay."""
        self._keeps_less = True
        self._search.keep_less()

    def status(self) -> Status:
        losses, counts = dict(self._losses), dict(self._counts)
        if not self._tracker:
            return Status(
                reason=str(self._reason), lock_losses=losses, counts=counts, constellation=self._learned
            )
        mer_db, carrier, clock, warnings = self._tracker.estimates()
        reason = f"the symbols fit {self._demodulator.alphabet.name}"
        if self._run.too_poor:
            reason += ", but their MER is below min_mer_db"
        elif self._run.start is None:
            reason = "a signal was found, and its symbols are being judged"
        return Status(
            self._run.start is not None and not self._run.too_poor,
            reason,
            float(mer_db),
            float(carrier),
            float(clock),
            None,
            warnings,
            losses,
            counts,
            constellation=self._learned,
        )

    def channel(self) -> Samples | None:
        if self._tracker:
            return self._tracker.channel()
        return None if self._last_channel is None else self._last_channel.copy()

    def _work(self, final: bool) -> list[Output]:
        outputs = self._track(self._tracker, final) if self._tracker else []
        if window := self._next_window(final):
            with one_thread, np.errstate(all="ignore"):  # a failed fit may overflow on its way
                while window:
                    self._attempt(*window)
                    outputs += self._track(self._tracker, final) if self._tracker else []
                    window = self._next_window(final)
        return outputs

    def _next_window(self, final: bool) -> Window | None:
        return None if self._tracker else self._search.next_window(self._buffer.view(), final)

    def _track(self, tracker: Tracker, final: bool) -> list[Output]:
        """As far as the samples go, or the lock holds."""
        view, run = self._view(), self._run
        if (stretch := tracker.advance(view, final)) is None:
            return []
        verdict = stretch.verdicts.item(-1)
        is_lost, is_due = (
            verdict == lock.LOST,
            self._settled >= self._measured_at + _CARRIER_SECONDS * self.rate,
        )
        if (is_due or not run.end) and not (is_lost or verdict & lock.SPOILED):
            self._read_carrier(tracker)  # not while its loops chase junk
        outputs = run.add(stretch) + run.close() if is_lost else run.add(stretch)
        if run.end and run.end > self._settled:
            self._settled = int(run.end)
        if is_lost:
            self._lose_lock(view)
        return outputs

    def _read_carrier(self, tracker: Tracker) -> None:
        self._run.carrier_offset, self._measured_at = float(tracker.estimates().carrier_offset), self._settled

    def _new_run(self) -> Run:
        return Run(self._demodulator.alphabet, self._sizes, self._settings.min_mer_db, self._locate)

    def _view(self) -> View:
        return self._notch.view(self._buffer.view()) if self._notch else self._buffer.view()

    def _floor(self) -> int:
        """The oldest sample that replay may reach."""
        return max(self._settled, self._search.cursor - self._search.limit)

    def _attempt(self, start: int, end: int, patient: bool) -> None:
        view = self._buffer.view()
        power = mean_power(view.between(start, end))
        if power == 0:
            self._reason.empty("the input is all zeros")
            return
        if power < self.leakage * self._gain**2:
            self._reason.empty("the band holds nothing but the leakage of a signal outside it")
            return
        gain = normalising_gain(power / self._gain**2) / self._gain
        if self._sizes.margin:
            start = min(max(start - self._sizes.margin, self._floor()), start)
        window = view.between(start, end) * np.float32(gain)
        solution, notched = self._solve(window, start, patient, self._learns), None
        if tones := find_tones(window, self._sizes.first, self._sizes.least_tone):
            window = tones.copied().without(window)
            boost = normalising_gain(mean_power(window) + 1e-12)
            if boost < _DEEPEST_NOTCH:
                notched = self._solve(
                    window * np.float32(boost), start, patient, self._learns and not solution
                )
            if (
                solution
                and notched
                and notched(start).estimates().mer_db < solution(start).estimates().mer_db + _NOTCH_GAIN_DB
            ):
                notched = None
        if (solution := notched or solution) is None:
            return
        self._sizes = self._demodulator.geometry
        self._run = self._new_run()
        self._buffer.scale(gain)
        self._gain *= gain
        if tones and notched:
            self._notch = Notch(tones, self._buffer.view(), min(self._floor(), start), start, boost)
        onset = self._floor() if self._sizes.retraces else self._onset(solution, start, end)
        if onset is None:
            self._notch = None
            self._fail(window)
            return
        solution, onset = self._reach_back(solution, onset, end - start)
        self._tracker, self._settled, self._acquired_at = solution(onset), onset, start
        self._read_carrier(self._tracker)
        self._counts["acquisitions"] += 1

    def _solve(
        self, window: Samples, start: int, patient: bool = False, learn: bool = False
    ) -> Solution | None:
        """If it may `learn`, and the alphabet so far does not fit, it changes to the one that does."""
        shows = self._demodulator.detect(window)
        solution = self._acquire(window, start, patient) if shows and (self._learned or not learn) else None
        if learn and not solution and self._learn(window, patient):
            solution = (self._demodulator.detect(window) and self._acquire(window, start, patient)) or None
        if not solution and shows:
            self._fail(window)
        elif not solution:
            self._reason.empty()
        return solution

    def _acquire(self, window: Samples, start: int, patient: bool) -> Solution | None:
        try:
            return self._demodulator.acquire(window, start, patient)
        except np.linalg.LinAlgError:  # a degenerate window, such as a bare tone
            return None

    def _learn(self, window: Samples, patient: bool) -> bool:
        if patient and window.shape[1] < _LEARNING_WINDOWS * self._sizes.first:
            return False
        finding = self._diagnose(window, learn=True)
        if not (finding and finding.setting == "constellation" and isinstance(finding.value, str)):
            return False
        self._learned = finding.value
        self._demodulator = self._make(self._settings.model_copy(update={"constellation": finding.value}))
        self._run = self._new_run()
        return True

    def _diagnose(self, window: Samples, learn: bool = False) -> Finding | None:
        with one_thread, suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            finding = self._demodulator.diagnose(window, learn)
            if learn or not finding or finding.value != getattr(self._settings, finding.setting):
                return finding
        return None

    def _fail(self, window: Samples | None) -> None:
        self._search.charge(0 if window is None else window.shape[1])
        self._counts["failed_acquisitions"] += 1
        if self._learns:
            self._reason.failed("any alphabet", None)
        else:
            self._reason.failed(self._settings.constellation, window)

    def _onset(self, solution: Solution, start: int, end: int) -> int | None:
        """The earliest sample, to an eighth of a tile, from which the solution holds."""
        view, sizes, alphabet = self._view(), self._sizes, self._demodulator.alphabet

        def holds(position: int) -> bool:
            """Whether the first tile is sound, and the first verdict that settles anything is good."""
            tracker, reach, tried = solution(position), position, None
            while reach < end:
                reach = min(2 * reach - position + sizes.shortest, end)
                stretch = tracker.advance(view._replace(end=reach), reach == end)
                if (tried := tried.then(stretch) if tried and stretch else tried or stretch) is None:
                    continue
                if tried.verdicts[0] & lock.SPOILED or lock.LOST in tried.verdicts[:2]:
                    return False
                if lock.GOOD in tried.verdicts or lock.LOST in tried.verdicts:
                    first = tried.tiles(0, int(np.argmax(tried.verdicts == lock.GOOD)) + 1)
                    return lock.GOOD in first.verdicts and looks_like_data(first.symbols[0], alphabet)
            return False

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
            window = self._view().between(start, onset).copy()
            earlier = self._solve(window, start) if 0.1 < mean_power(window) < 10 else None
            found = self._onset(earlier, start, onset) if earlier else None
            if earlier is None or found is None:
                break
            solution, onset = earlier, found
        return solution, onset

    def _lose_lock(self, view: View) -> None:
        sizes, run = self._sizes, self._run
        brief = run.start is None or self._settled - run.start < sizes.shortest
        self._end_run()
        if brief and not sizes.retraces and self._acquired_at - self._settled > sizes.first:
            # The replay began too early. The window still holds a signal, so try again from nearer to it.
            self._settled = (self._settled + self._acquired_at) // 2
            self._search.restart(self._acquired_at)
            return
        if brief:
            self._search.charge(sizes.first)  # a lock that does not last must back off too
        if run.start is None and sizes.retraces:
            self._fail(None)
            return
        self._settled = min(self._settled + (sizes.tile if run.start is None else 0), view.end)
        reason = "signal_gone" if run.level < 0.6 else "level_rose" if run.level > 3 else "poor_fit"
        self._losses[reason] += 1
        self._reason.ended(reason)
        self._search.restart(self._settled)

    def _end_run(self) -> None:
        if self._tracker and self._run.start is not None:
            self._reason.locked()
            with one_thread, np.errstate(all="ignore"):
                channel = self._tracker.channel()
            if math.isfinite(mean_power(channel)):
                self._last_channel = channel
        self._tracker, self._notch, self._run = None, None, self._new_run()
