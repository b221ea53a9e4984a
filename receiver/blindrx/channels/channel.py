"""One receiver, with the samples that wait for it and the retunes that lie ahead.

A *position* counts the input's samples, lost ones too. Retunes are scheduled by position, so it does not
matter how long samples wait, or where they were cut.

When a radio is retuned, the signal jumps the other way. The mixer jumps with it at that very sample, and the
carrier loop sees nothing. The mixer then glides to where the signal is expected from now on, in steps that
the loop follows with ease. A radio that corrects Doppler once a second thus gives a steady carrier.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, MutableMapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.channels.narrow import NarrowReceiver
from blindrx.pipeline import AnyReceiver, largest_step
from blindrx.results import Output, Status

Deliver = Callable[[list[Output]], None]
"""Takes outputs whose `input_index` is a position."""

_REACH = 8  # the largest retune that keeps a run, in the steps that the carrier loop follows
_GLIDE_SECONDS, _MOST_GLIDE_STEPS = 0.5, 128
_GENTLE = 1 / 16  # of the loop's largest step: a step of a glide
_BLAME_SYMBOLS = 1024  # a run that starts this near a retune is put down to it
_TURN, _NARROW_TURN = 1 << 16, 1 << 17  # samples in one `work`
_WORTH_JOINING = 1 << 13
_OUTSIDE = "the signal lies outside the band that the radio is tuned to"


class _End(NamedTuple):
    position: int
    """Of the next sample."""
    lost: int


class _Step(NamedTuple):
    position: int
    hertz: float
    ends_run: bool = False
    is_first: bool = False
    """Of the steps of one retune."""


class Channel:
    """`counts` gets `retunes` and `runs_ended_by_retune`."""

    def __init__(
        self,
        receiver: AnyReceiver,
        sample_rate: float,
        position: int,
        deliver: Deliver,
        counts: MutableMapping[Any, Any] | None = None,
    ) -> None:
        self.receiver, self._rate, self._deliver = receiver, sample_rate, deliver
        self.counts = Counter() if counts is None else counts
        self.passband = receiver.passband if isinstance(receiver, NarrowReceiver) else None
        self.decimation = self.passband.decimation if self.passband else 1
        self.position = position
        """Of the next sample that the receiver will take."""
        self.waiting = self.waiting_bytes = 0
        """In the queue: the input's samples, and memory."""
        self._queue: deque[Array | _End] = deque()
        self._steps: deque[_Step] = deque()
        self._taken = 0  # the receiver's own count
        self._beyond = 0.0  # from the receiver's centre to one that lies outside the input
        self._retuned_at: int | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._queue)

    @property
    def reach(self) -> float:
        """The largest retune that keeps a run, in Hz."""
        settings = self.receiver.settings
        return _REACH * largest_step(settings) if settings else self._rate / 100

    @property
    def center_offset(self) -> float | None:
        """Where the mixer will be once it has made every step."""
        if not (settings := self.receiver.settings):
            return None
        return round(settings.center_offset + self._beyond + sum(step.hertz for step in self._steps), 6)

    @property
    def status(self) -> Status:
        status = self.receiver.status
        return replace(status, reason=_OUTSIDE) if self._beyond else status

    def put(self, samples: Array) -> None:
        """Queues (antennas, n) samples at the receiver's rate. They must not change meanwhile."""
        if samples.shape[1]:
            self._queue.append(samples)
            self._weigh(samples, 1)

    def end(self, position: int, lost: int = 0) -> None:
        """Queues the end of the run. The next sample will be at `position`."""
        self._queue.append(_End(position, lost))

    def retune(self, position: int, by: float, jump: float = 0.0) -> None:
        """From `position` on the nominal centre is `by` Hz higher, and there the signal jumps by `jump`."""
        self.counts["retunes"] += 1
        if not (settings := self.receiver.settings):
            return
        rest, steps = by - jump, self._steps
        is_small = max(abs(jump), abs(rest)) <= self.reach
        while steps and steps[-1].position > position:
            rest += steps.pop().hertz
        step = largest_step(settings)
        if not is_small or abs(rest) <= _GENTLE * step:
            steps.append(_Step(position, jump + rest, not is_small, True))
        else:
            steps.append(_Step(position, jump, False, True))
            count = min(math.ceil(abs(rest) / (_GENTLE * step)), _MOST_GLIDE_STEPS)
            pause = math.ceil(_GLIDE_SECONDS * self._rate / count)
            steps.extend(_Step(position + n * pause, rest / count) for n in range(1, count + 1))
        if isinstance(self.receiver, NarrowReceiver):
            self.receiver.steer(self.center_offset or 0.0)

    def work(self) -> None:
        """Does what is first in the queue, or a good part of it."""
        self._take_steps()
        if isinstance(end := self._queue[0], _End):
            self._queue.popleft()
            self._skip(math.ceil(end.lost / self.decimation))
            self.position, self._retuned_at = end.position, None
            return
        most = _NARROW_TURN if self.decimation > 1 else _TURN
        if self._steps:
            most = min(most, -((self.position - self._steps[0].position) // self.decimation))
        samples = self._take(most)
        if self._beyond:
            self._skip(samples.shape[1])
            return
        outputs = self.receiver.process(samples)
        self._advance(samples.shape[1])
        self._pass_on(outputs)

    def drain(self) -> None:
        while self._queue:
            self.work()

    def shed(self) -> int:
        """Drops all that waits as one gap, and returns how many of the input's samples that was."""
        shed, count = self.waiting, 0
        while self._queue:
            if isinstance(item := self._queue.popleft(), _End):
                self._skip(count + math.ceil(item.lost / self.decimation))
                self.position, count = item.position, 0
            else:
                self._weigh(item, -1)
                count += item.shape[1]
        self._skip(count)
        return shed

    def _weigh(self, samples: Array, sign: int) -> None:
        self.waiting += sign * samples.shape[1] * self.decimation
        self.waiting_bytes += sign * samples.nbytes

    def _advance(self, count: int) -> None:
        self._taken, self.position = self._taken + count, self.position + count * self.decimation

    def _take(self, most: int) -> Array:
        queue, parts = self._queue, list[Array]()
        while most and queue and not isinstance(part := queue[0], _End):
            if (
                parts
                and self.decimation == 1
                and (part.shape[1] > _WORTH_JOINING or part.dtype != parts[0].dtype)
            ):
                break
            if part.shape[1] > most:
                part, queue[0] = part[:, :most], part[:, most:]
            else:
                queue.popleft()
            self._weigh(part, -1)
            parts.append(part)
            most -= part.shape[1]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _skip(self, count: int) -> None:
        self._pass_on(self.receiver.skip(count))
        self._advance(count)

    def _take_steps(self) -> None:
        while self._steps and self._steps[0].position <= self.position:
            step, receiver = self._steps.popleft(), self.receiver
            if not (settings := receiver.settings):
                continue
            start = settings.center_offset
            target = round(start + self._beyond + step.hertz, 9)
            self._beyond = target - start if abs(target) > self._rate / 2 else 0.0
            ends_run = step.ends_run or bool(self._beyond)
            if step.is_first and receiver.status.locked:
                self.counts["runs_ended_by_retune"] += ends_run
                self._retuned_at = None if ends_run else self.position
            if ends_run:
                self._skip(0)
            if not self._beyond:  # the receiver would take one large step for a shock to its loop
                count = 1 if ends_run else math.ceil(1.01 * abs(target - start) / largest_step(settings))
                for offset in np.linspace(start, target, count + 1)[1:].tolist():
                    self._pass_on(receiver.retune(offset))

    def _pass_on(self, outputs: list[Output]) -> None:
        if not outputs:
            return
        slept = self.receiver.slept if isinstance(self.receiver, NarrowReceiver) else 0
        shift = self.position - (self._taken - slept) * self.decimation
        if shift or self.decimation > 1:
            outputs = [_moved(output, self.decimation, shift) for output in outputs]
        if self._retuned_at is not None:
            self._blame_retune(outputs, self._retuned_at)
        self._deliver(outputs)

    def _blame_retune(self, outputs: list[Output], position: int) -> None:
        assert self.receiver.settings
        traits = self.receiver.settings.traits
        near = max(_BLAME_SYMBOLS * traits.symbol_seconds, _GLIDE_SECONDS) * self._rate
        starts = [output.input_index for output in outputs if not output.continues]
        if traits.fixed_constellation and any(abs(start - position) < near for start in starts):
            self.counts["runs_ended_by_retune"] += 1
            self._retuned_at = None
        elif outputs[-1].input_index > position + near:
            self._retuned_at = None


def carrier_of(output: Output) -> float | None:
    """Its measured carrier, in Hz from the middle of the input."""
    measured = (
        output.frame.carrier_offset
        if output.carrier_offset is None and output.frame
        else output.carrier_offset
    )
    return output.settings.center_offset + (measured or 0.0) if output.settings else None


def _moved(output: Output, factor: int, shift: int) -> Output:
    frames = tuple(
        frame if frame.input_index is None else replace(frame, input_index=frame.input_index * factor + shift)
        for frame in output.frames
    )
    return replace(output, input_index=output.input_index * factor + shift, frames=frames)
