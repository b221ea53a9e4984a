"""A receiver that finds its own settings."""

import operator
from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blindrx import waveforms
from blindrx.arrays import Samples
from blindrx.detect.known import Known
from blindrx.detect.survey import FEWEST_SAMPLES, MOST_SAMPLES, Signal, Survey
from blindrx.dsp.jit.kernel import compile_kernels
from blindrx.pipeline import Receiver, as_rows
from blindrx.results import Output, Status
from blindrx.settings import Settings, SettingsError

__all__ = ["AutoReceiver"]

_SOUGHT = ("single-carrier", "cp-ofdm", "zero-padded", "fsk")
_FIRST_SECONDS, _STEP_SECONDS = 0.25, 2.0
_LEAST_STEP = 1 << 16
_MOST_SEGMENTS = 1024
_SAME_CENTRE, _SAME_RATE = 0.3, 0.008  # shares of the rate, within which a receiver finds a signal itself


@dataclass
class _Segment:
    """Samples with no flush or gap among them."""

    start: int
    pieces: deque[Samples] = field(default_factory=deque)
    count: int = 0

    def forget(self, count: int) -> None:
        self.start, self.count = self.start + count, self.count - count
        while count:
            piece = self.pieces.popleft()
            if piece.shape[1] > count:
                self.pieces.appendleft(piece[:, count:])
            count -= min(piece.shape[1], count)


class AutoReceiver:
    """`AutoReceiver(sample_rate=48e3)` has the methods of `Receiver`, and needs no other setting.

    It keeps samples and surveys them now and then. Once it can name a signal, it decodes what it kept and
    all that follows, with the settings of the strongest one that it named. When that signal has gone
    it surveys again, and changes to another if there is one. Settings that are given are taken as true.
    """

    def __init__(self, **known: Any) -> None:
        self._known = Known(known)
        self._receiver: Receiver | None = None
        self.waveform: str | None = None
        self.settings: Settings | None = None
        """Both are None until a signal has been named."""
        rate, self._antennas = self._known.shared.sample_rate, self._known.shared.antennas
        self._most = MOST_SAMPLES // self._antennas
        self._first = int(np.clip(_FIRST_SECONDS * rate, _LEAST_STEP, self._most // 4))
        self._usual_step = int(np.clip(_STEP_SECONDS * rate, _LEAST_STEP, self._most // 2))
        self._step, self._fresh = self._first, 0  # samples between surveys, and since the last
        self._segments = deque([_Segment(0)])
        self._surveys = self._failed_surveys = 0
        self._losses: Counter[str] = Counter()
        self._counts: Counter[str] = Counter()  # both of the receivers that it has had before
        self._level_db: float | None = None
        self._reason = Status().reason

    def warm_up(self) -> None:
        """Compiles, or loads from the cache, the kernels of every waveform that it may try."""
        for name in self._known.waveforms:
            if name in _SOUGHT or self._known.complete(name):
                example = dict(waveforms.settings_class(name).EXAMPLE)
                Receiver(name, **example)
                with suppress(SettingsError):  # building a paper's method imports its kernels
                    Receiver(name, **example | {"method": self._known.shared.method})
        compile_kernels()

    def process(self, samples: ArrayLike) -> list[Output]:
        rows, outputs = as_rows(samples, self._antennas), []
        while rows.shape[1]:
            piece, rows = rows[:, : self._step - self._fresh], rows[:, self._step - self._fresh :]
            self._keep(piece)
            outputs += self._noted(self._receiver.process(piece)) if self._receiver else []
            if self._fresh == self._step:
                outputs += self._survey()
        return outputs

    def flush(self) -> list[Output]:
        return self.skip(0)

    def skip(self, n: int) -> list[Output]:
        if operator.index(n) < 0:
            raise ValueError(f"cannot skip {n} samples: the count must not be negative")
        last = self._segments[-1]
        # A stream that loses samples all the time must not be surveyed at every loss.
        worthwhile = not n or self._fresh >= self._step // 8
        due = self._fresh and last.count >= FEWEST_SAMPLES and worthwhile
        outputs = self._noted(self._receiver.flush()) if self._receiver and not n else []
        outputs += self._survey() if due and not (self._receiver and n) else []
        outputs += self._noted(self._receiver.skip(n)) if self._receiver else []
        if not last.count:
            self._segments.pop()
        self._segments.append(_Segment(last.start + last.count + int(n)))
        return outputs

    def retune(self, center_offset: float) -> list[Output]:
        """Moves the centre of the signal that it has named. Until then it looks at the whole input anyway."""
        if not self._receiver:
            return []
        outputs = self._receiver.retune(center_offset)
        self.settings = self._receiver.settings
        return outputs

    def channel(self) -> Samples | None:
        return self._receiver.channel() if self._receiver else None

    @property
    def status(self) -> Status:
        failed = {"failed_surveys": self._failed_surveys} if self._failed_surveys else {}
        if self._receiver:
            status = self._receiver.status
            losses = {name: count + self._losses[name] for name, count in status.lock_losses.items()}
            counts = {name: count + self._counts[name] for name, count in status.counts.items()}
            return replace(status, lock_losses=losses, counts=counts | failed)
        return Status(
            reason=self._reason, level_db=self._level_db, counts={"surveys": self._surveys} | failed
        )

    def _keep(self, piece: Any) -> None:
        with np.errstate(all="ignore"):  # what overflows becomes infinite, and is blanked
            copy = piece.astype(np.complex64)
        segments, last = self._segments, self._segments[-1]
        if last.pieces and last.pieces[-1].shape[1] < 1024:
            copy = np.hstack([last.pieces.pop(), copy])
        last.pieces.append(copy)
        last.count += piece.shape[1]
        self._fresh += piece.shape[1]
        if not self._surveys:
            self._reason = "collecting samples to find out what the signal is"
        excess = sum(segment.count for segment in segments) - self._most
        while len(segments) > _MOST_SEGMENTS or (len(segments) > 1 and excess >= segments[0].count):
            excess -= segments.popleft().count
        segments[0].forget(max(excess, 0))

    def _noted(self, outputs: list[Output]) -> list[Output]:
        """Forgets the samples that have given symbols."""
        if outputs and self.settings:
            seconds = outputs[-1].symbols.shape[1] * self.settings.traits.symbol_seconds
            end = outputs[-1].input_index + round(seconds * self.settings.sample_rate)
            while len(self._segments) > 1 and self._segments[1].start <= end:
                self._segments.popleft()
            first = self._segments[0]
            first.forget(min(max(end - first.start, 0), first.count))
        return outputs

    def _survey(self) -> list[Output]:
        last, self._fresh = self._segments[-1], 0
        if self._receiver and (last.count < self._step // 2 or self._receiver.status.locked):
            self._step = self._first
            return []
        last.pieces = deque([np.hstack(last.pieces)])
        survey = Survey(last.pieces[0][:, -4 * self._step :], self._known)
        signals = survey.run(first_only=True)
        self._surveys, self._level_db = self._surveys + 1, survey.level_db
        settings = next((signal.settings for signal in signals if signal.settings), None)
        if settings and not self._is_present(receiver := Receiver(**settings)):
            self._step = self._first
            return self._replay(receiver)
        # Trials that fail are costly, so a signal that cannot be named is looked at ever less often.
        self._step = min(2 * self._step, self._most // 2 if survey.trials.count else self._usual_step)
        self._reason = _explain(signals)
        self._failed_surveys += bool(signals and not settings)
        return []

    def _is_present(self, receiver: Receiver) -> bool:
        """Whether the receiver that it has is set for this signal already."""
        if not self.settings or receiver.waveform != self.waveform:
            return False
        old, new = self.settings, receiver.settings
        is_near = abs(new.center_offset - old.center_offset) < _SAME_CENTRE * old.traits.rate
        is_alike = (new.constellation, new.traits.blocks) == (old.constellation, old.traits.blocks)
        return (
            is_near
            and is_alike
            and abs(new.traits.symbol_seconds / old.traits.symbol_seconds - 1) < _SAME_RATE
        )

    def _replay(self, receiver: Receiver) -> list[Output]:
        outputs, position = self._noted(self._receiver.flush()) if self._receiver else [], 0
        if self._receiver:
            status = self._receiver.status
            self._losses.update(status.lock_losses)
            self._counts.update(status.counts)
        self._receiver, self.waveform, self.settings = receiver, receiver.waveform, receiver.settings
        for segment in self._segments:
            outputs += receiver.skip(segment.start - position)
            for piece in segment.pieces:
                outputs += receiver.process(piece)
            position = segment.start + segment.count
        return self._noted(outputs)


def _explain(signals: list[Signal]) -> str:
    if not signals:
        return "no signal stands out from the noise"
    return f"the strongest signal, at {signals[0].center_offset:.6g} Hz, is unknown: {signals[0].remark}"
