"""Finds the signals of an input as they come, and notices when they have gone.

Twice a second it looks at the spectrum, which is cheap. Only what stands out there, and belongs to no open
signal, is surveyed. What a survey cannot name rests for ever longer before the next try. The channelizer
keeps the samples meanwhile, so a signal is received from before the look that found it.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from blindrx import waveforms
from blindrx.channels.channel import carrier_of
from blindrx.channels.splitter import Splitter
from blindrx.results import Output, Status

if TYPE_CHECKING:
    from blindrx.detect.survey import Signal

Span = tuple[float, float]
"""The edges of a band, in cycles a sample."""

_STEP_SECONDS, _FEWEST_SAMPLES, _MOST_SAMPLES = 0.5, 1 << 16, 1 << 20  # between looks
_WINDOW_STEPS, _LARGEST_WINDOW = 4, 1 << 21
_MOST_KEPT = 1 << 23  # over all antennas, while a slow survey holds them back
_LINGER_SECONDS = 5
_LONGEST_REST = 32  # looks
_SKIRT = 0.15  # of a signal's width, on each side


def warm_up(known: dict[str, Any]) -> None:
    from blindrx.detect.auto import AutoReceiver  # here, because the search is slow to import

    AutoReceiver(**known).warm_up()


def _at_once(job: Callable[[], Any]) -> "Future[Any]":
    future: Future[Any] = Future()
    future.set_result(job())
    return future


@dataclass
class _Open:
    settings: dict[str, Any]
    centre: float
    width: float
    heard: int
    """The position of its latest symbols."""

    @property
    def span(self) -> Span:
        return self.centre - (0.5 + _SKIRT) * self.width, self.centre + (0.5 + _SKIRT) * self.width


class _Puzzle(NamedTuple):
    span: Span
    tries: int
    next_look: int


class Scanner:
    """Calls `opens(number, settings, since)` and `closes(number)`, with numbers from 1 to `most`.

    `known` holds `sample_rate`, and any settings that all signals have. `submit` may run surveys elsewhere.
    """

    def __init__(
        self,
        splitter: Splitter,
        known: dict[str, Any],
        most: int,
        opens: Callable[[int, dict[str, Any], int], None],
        closes: Callable[[int], None],
        submit: Callable[[Callable[[], Any]], "Future[Any]"] = _at_once,
    ) -> None:
        from blindrx.detect.known import Known

        self._known, self._splitter, self._opens, self._closes = Known(known), splitter, opens, closes
        self._rate, antennas = self._known.shared.sample_rate, self._known.shared.antennas
        self._conditioner, self._channelizer = splitter.front_end(self._rate, antennas)
        self._step = int(np.clip(_STEP_SECONDS * self._rate, _FEWEST_SAMPLES, _MOST_SAMPLES // antennas))
        self._window = min(_WINDOW_STEPS * self._step, _LARGEST_WINDOW // antennas)
        self._linger = max(_LINGER_SECONDS * self._rate, 2 * self._window)
        self._most_kept, self._submit = _MOST_KEPT // antennas, submit
        self._open: dict[int, _Open] = {}
        self._closed: dict[int, _Open | None] = dict.fromkeys(range(1, most + 1))  # the longest closed first
        self._puzzles: list[_Puzzle] = []
        self._survey: Future[list[Signal]] | None = None
        self._looks = 0
        self._looked_at = splitter.origin + self._channelizer.taken
        self._kept_from = splitter.origin + self._channelizer.done
        self._is_full, self._level = False, 0.0
        self._unknown: tuple[int, str] | None = None
        self._keep()

    @property
    def status(self) -> Status:
        count, level = len(self._open), self._conditioner.level
        full = ("there are more signals than max_signals, so some are not received",) * self._is_full
        return Status(
            locked=False,
            reason=f"watching the band: {count} {'signal is' if count == 1 else 'signals are'} open",
            level_db=10 * math.log10(level) if level > 0 else None,
            warnings=self._conditioner.warnings + full,
        )

    def heard(self, number: int, output: Output, position: int) -> None:
        """Its owner says so whenever a signal gives symbols."""
        if (signal := self._open.get(number)) and (carrier := carrier_of(output)) is not None:
            signal.centre, signal.heard = carrier / self._rate, position

    def take_unknown(self) -> tuple[int, str] | None:
        """Where a new signal could not be named, and why. Each is told once."""
        unknown, self._unknown = self._unknown, None
        return unknown

    def forget(self) -> None:
        """The radio has moved to another band."""
        for number in list(self._open):
            self._close(number)
        self._puzzles = []

    def close(self) -> None:
        self._channelizer.keep_from.pop(self, None)

    def advance(self, final: bool = False) -> None:
        """To be called after the splitter's `split`, and with `final` before its `end`."""
        origin = self._splitter.origin
        end = origin + self._channelizer.taken
        self._looked_at, self._kept_from = max(self._looked_at, origin), max(self._kept_from, origin)
        while self._collect(wait=final) and end - self._looked_at >= (
            self._step // 8 if final else self._step
        ):
            self._kept_from = max(self._kept_from, self._looked_at - self._window)
            behind = end - self._looked_at > 2 * self._step and self._submit is not _at_once
            self._look(end if behind else min(self._looked_at + self._step, end))
        self._kept_from = max(self._kept_from, end - self._most_kept)
        self._keep()

    def _keep(self) -> None:
        self._channelizer.keep_from[self] = self._kept_from - self._splitter.origin

    def _look(self, end: int) -> None:
        from blindrx.detect.newcomers import occupied, survey_beside

        origin, start = self._splitter.origin, max(end - self._window, self._kept_from)
        rows = self._channelizer.between(start - origin, end - origin)
        fresh = end - max(self._looked_at, start)
        self._looked_at, self._looks = end, self._looks + 1
        for number, signal in list(self._open.items()):
            if end - signal.heard > self._linger:
                self._close(number)
        claimed = [signal.span for signal in self._open.values() if signal.heard > start]
        spans = [part for span in occupied(rows[:, -fresh:], self._known) for part in _beside(span, claimed)]
        if not (spans or claimed):  # a signal that fills the input shows in nothing but the level
            level = float(np.mean(abs(rows[:, -fresh::16]) ** 2))
            if not 0.6 * self._level <= level <= 1.6 * self._level:
                self._puzzles, self._level = [], level
            spans = [(-0.5, 0.5)]
        resting, due = self._sort_out(spans)
        if due and (not self._is_full or len(claimed) < len(self._open)):
            window, known, taken = rows.copy(), self._known, claimed + resting
            self._survey = self._submit(lambda: survey_beside(window, known, taken))

    def _sort_out(self, spans: list[Span]) -> tuple[list[Span], list[Span]]:
        """Those that rest, and those that are due. Each is a puzzle until it belongs to an open signal."""
        resting, due, puzzles = [], [], []
        for span in spans:
            old = next(
                (puzzle for puzzle in self._puzzles if _is_alike(span, puzzle.span)), _Puzzle(span, 0, 0)
            )
            if self._looks < old.next_look:
                resting.append(span)
                puzzles.append(old)
            else:
                due.append(span)
                puzzles.append(_Puzzle(span, old.tries + 1, self._looks + min(2**old.tries, _LONGEST_REST)))
        self._puzzles = puzzles
        return resting, due

    def _collect(self, wait: bool) -> bool:
        """Opens what the survey has named, and says whether none is under way now."""
        if self._survey is None or not (wait or self._survey.done()):
            return self._survey is None
        survey, self._survey = self._survey, None
        for signal in survey.result():
            if signal.settings:
                self._welcome(signal, signal.settings)
            elif self._is_first_retry(signal):
                self._unknown = (
                    self._looked_at,
                    f"the signal at {signal.center_offset:.6g} Hz is unknown: {signal.remark}",
                )
        return True

    def _is_first_retry(self, signal: "Signal") -> bool:
        """The first try may have seen only its first few samples."""
        centre = signal.center_offset / self._rate
        return any(
            puzzle.tries == 2 and puzzle.span[0] <= centre <= puzzle.span[1] for puzzle in self._puzzles
        )

    def _welcome(self, signal: "Signal", settings: dict[str, Any]) -> None:
        new = _Open(
            settings, signal.center_offset / self._rate, signal.bandwidth / self._rate, self._looked_at
        )
        quiet_since = self._looked_at - self._window
        for number, old in list(self._open.items()):
            if abs(old.centre - new.centre) < max(old.width, new.width) / 2:
                if old.heard > quiet_since or _is_same(old, new):
                    return
                self._close(number)
        if not self._closed:
            number, oldest = min(self._open.items(), key=lambda item: item[1].heard)
            if oldest.heard > quiet_since:
                self._is_full = True
                return
            self._close(number)
        before = (number for number, old in self._closed.items() if old and _is_same(old, new))
        number = next(before, next(iter(self._closed)))
        del self._closed[number]
        self._open[number] = new
        self._opens(number, settings, self._kept_from)

    def _close(self, number: int) -> None:
        self._closed[number], self._is_full = self._open.pop(number), False
        self._closes(number)


def _beside(span: Span, claimed: list[Span]) -> list[Span]:
    """What is left of a span."""
    parts = [span]
    for low, high in claimed:
        sides = [side for a, b in parts for side in ((a, min(b, low)), (max(a, high), b))]
        parts = [(a, b) for a, b in sides if a < b]
    return parts


def _is_alike(one: Span, other: Span) -> bool:
    common = min(one[1], other[1]) - max(one[0], other[0])
    return common > 0.3 * max(one[1] - one[0], other[1] - other[0])


def _is_same(one: _Open, other: _Open) -> bool:
    """Whether the receiver of one would receive the other."""

    def kind(signal: _Open) -> tuple[object, float]:
        values = dict(signal.settings)
        waveform = values.pop("waveform")
        traits = waveforms.parse_settings(waveform, values).traits
        return (waveform, traits.fixed_constellation, traits.blocks, traits.ofdm), traits.rate

    (first, rate), (second, other_rate) = kind(one), kind(other)
    return (
        first == second
        and abs(rate / other_rate - 1) < 1e-3
        and abs(one.centre - other.centre) < one.width / 8
    )
