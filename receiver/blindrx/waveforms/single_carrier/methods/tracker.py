"""Runs one of the paper's equalizers over a stream, tile by tile."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import signal

from blindrx.arrays import Array, Samples
from blindrx.dsp import classify
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.buffer import SLACK, View
from blindrx.dsp.jit.threads import one_thread
from blindrx.dsp.lines import rotation
from blindrx.dsp.lock import LOST
from blindrx.dsp.loops import fixed_position, new_sampler
from blindrx.dsp.resample import ONE, lead, outputs_within
from blindrx.waveforms.contract import Estimates, Stretch
from blindrx.waveforms.single_carrier.acquire.wiener import estimate_channel
from blindrx.waveforms.single_carrier.methods import loop
from blindrx.waveforms.single_carrier.methods.loop import DIFFERENTIATOR, INTERPOLATOR
from blindrx.waveforms.single_carrier.paper.adaptive import Equalizer
from blindrx.waveforms.single_carrier.track.banks import STRIDE
from blindrx.waveforms.single_carrier.track.dfe import new_table
from blindrx.waveforms.single_carrier.track.follower import new_follower, restart_follower
from blindrx.waveforms.single_carrier.track.state import GROUP, OUTPUT

_KEPT_TILES = 8  # for the channel estimate
_STALE = 2.0  # with this much more error than the adapting equalizer, the clock's anchor is renewed
_LARGEST_JUMP = 0.4  # of the gain in a tile; without retiming, more means that the first tap has changed
_SLIPPED = -1  # lost, though the symbols still fit
_NO_FEEDBACK = new_table(0)


def first_glimpsed(cursor: float) -> int:
    """The first of the frames in which `has_slipped` looks for the channel."""
    return max(round(cursor) - 3, 0)


@dataclass(frozen=True)
class Shape:
    """What the settings fix."""

    alphabet: Alphabet
    symbol_rate: float
    antennas: int
    oversampling: int
    order: int

    @property
    def samples_per_symbol(self) -> int:
        """Of the working samples. A clock cannot be followed with fewer than two."""
        return max(self.oversampling, 2)

    @property
    def stride(self) -> int:
        return self.antennas * self.oversampling

    @property
    def size(self) -> int:
        return (self.order + 1) * self.stride

    @property
    def tile(self) -> int:
        return 256 * math.ceil((self.order + 1) / 32)

    def channel(self, frames: Array, targets: Array, frequency: float, cursor: float) -> Samples:
        """From (n, stride) frames, and the decisions on the windows that start there, both on the carrier.

        `cursor` is the frame of a window that holds most of its symbol.
        """
        lags, phases = max(self.order + 1, 4), self.oversampling
        rows = frames.reshape(-1, self.antennas).T * rotation(-frequency / phases, len(frames) * phases)
        branches = rows.reshape(self.antennas, -1, phases).transpose(0, 2, 1).reshape(self.stride, -1)
        steady, shift = targets * rotation(-frequency, len(targets)), round(cursor) - lags // 2
        branches, steady = branches[:, max(shift, 0) :], steady[max(-shift, 0) :]
        response = estimate_channel(branches, steady[: branches.shape[1]], lags, phases)
        return np.asarray(signal.resample_poly(response, 2, phases, axis=2), np.complex64)


@dataclass(frozen=True)
class Acquired:
    """A `Solution`. The equalizer's samples are taken at `first + step * k`."""

    shape: Shape
    new_equalizer: Callable[[], Equalizer]
    first: float
    step: float
    retimed: bool
    frequency: float
    gain: float
    """What makes the equalizer's output unbiased."""
    noise: float
    worst_noise: float
    """Beyond this, a new acquisition would do better."""
    cursor: float
    response: Array
    """(GLIMPSE, stride): correlation coefficients of decisions and frames, from `first_glimpsed`."""
    channel: Samples

    def __call__(self, start: int) -> "Tracker":
        return Tracker(self, start)


class Tracker:
    def __init__(self, found: Acquired, start: int) -> None:
        self._found, self._shape, self._equalizer = found, found.shape, found.new_equalizer()
        shape, period = found.shape, found.step * found.shape.oversampling
        position = (found.first - lead(INTERPOLATOR) - start) % period
        self._sampler = new_sampler(position, found.step, 0, found.frequency / period, start)
        self._arrival = lead(INTERPOLATOR) + found.cursor * period
        self._follower = new_follower(shape.alphabet.slicer, shape.tile, 0)
        restart_follower(self._follower, found.gain, found.noise, shape.tile, 0.0)
        self._loops, self._noise = self._follower.now.loops, found.noise
        samples = (shape.tile + shape.order) * shape.oversampling
        self._rows = np.zeros((shape.antennas, samples + SLACK), np.complex64)
        self._x = np.zeros(samples * shape.antennas + self._equalizer.overhang, np.complex64)
        self._z = np.zeros((2, shape.tile + GROUP), np.complex64)
        self._anchor, self._anchor_noise = self._equalizer.frozen(), found.noise
        self._anchored = np.zeros_like(self._z)
        self._response = found.response.astype(np.complex64).ravel()
        self._recent: deque[tuple[Samples, Samples]] = deque(maxlen=_KEPT_TILES)

    @property
    def needs_from(self) -> int:
        return self._sampler.whole

    @one_thread
    def advance(self, view: View, final: bool) -> Stretch | None:
        tile, follower = self._shape.tile, self._follower
        parts, levels, verdicts, positions = [], [], [], [self._position()]
        while (count := min(self._available(view), tile)) >= (2 * GROUP if final else tile):
            verdict = self._do_tile(view, count)
            if verdict == _SLIPPED:
                verdict, count = LOST, 0
            symbols = follower.work[OUTPUT, :count]
            parts.append(
                symbols.real.astype(np.complex64) if self._shape.alphabet.is_real else symbols.copy()
            )
            levels.append(np.repeat(follower.noise, STRIDE)[:count])
            verdicts.append(verdict)
            positions.append(self._position())
            if verdict == LOST or count < tile:
                break
        if not verdicts:
            return None
        symbols, noise = np.concatenate(parts)[None], np.concatenate(levels)[None]
        bounds = np.cumsum([0, *map(len, parts)])
        return Stretch(symbols, noise, np.array(verdicts, np.uint8), bounds, np.array(positions))

    def estimates(self) -> Estimates:
        rate = self._shape.samples_per_symbol / self._period()
        return Estimates(
            -10 * math.log10(self._noise),
            self._frequency() * rate * self._shape.symbol_rate,
            1e6 * (rate - 1),
        )

    def channel(self) -> Samples:
        if len(self._recent) < _KEPT_TILES:
            return self._found.channel.copy()
        frames, targets = map(np.concatenate, zip(*self._recent, strict=True))
        frames = frames.reshape(-1, self._shape.stride)
        return self._shape.channel(frames, targets, self._frequency(), self._found.cursor)

    def _period(self) -> float:
        return self._sampler.step * self._shape.oversampling

    def _frequency(self) -> float:
        """Cycles a symbol."""
        return self._sampler.frequency * self._period()

    def _position(self) -> float:
        return self._sampler.whole + self._sampler.fraction + self._arrival

    def _available(self, view: View) -> int:
        """How many symbols the view allows, in whole groups."""
        samples = outputs_within(
            view.end - view.origin,
            fixed_position(self._sampler, view.origin, 0),
            round(self._sampler.step * ONE),
            INTERPOLATOR,
        )
        return (samples // self._shape.oversampling - self._shape.order) // GROUP * GROUP

    def _do_tile(self, view: View, count: int) -> int:
        shape, equalizer, x, z = self._shape, self._equalizer, self._x, self._z
        sampling = (count + shape.order) * shape.oversampling, equalizer.gain, self._rows, x
        if self._found.retimed:
            loop.sample(view.data, view.origin, self._sampler, DIFFERENTIATOR, *sampling)
            self._anchor.filter(x, 0, count, self._anchored[1])
        loop.sample(view.data, view.origin, self._sampler, INTERPOLATOR, *sampling)
        equalizer.adapt(x, 0, count, z[0])
        if not self._recent:
            steady = z[0, :count] * rotation(-self._frequency(), count)
            self._loops.gain = self._found.gain * np.exp(
                1j * np.angle(classify.match(steady, shape.alphabet).gain)
            )
        gain = self._loops.gain
        verdict = loop.decide(self._sampler, shape.oversampling, self._follower, z, _NO_FEEDBACK, count)
        self._noise = self._loops.noise * abs(self._loops.gain) ** 2
        if verdict == LOST or equalizer.restarts or self._noise > self._found.worst_noise:
            return LOST
        if not self._found.retimed and (
            self._loops.worsened or abs(self._loops.gain / gain - 1) > _LARGEST_JUMP
        ):
            return _SLIPPED
        glimpse = (
            x,
            first_glimpsed(self._found.cursor) * shape.stride,
            shape.stride,
            z[0],
            count,
            self._response,
        )
        if count == shape.tile and self._loops.sound and loop.has_slipped(*glimpse):
            return _SLIPPED
        self._recent.append((x[: count * shape.stride].copy(), z[0, :count].copy()))
        if self._loops.sound and self._found.retimed:
            self._retime(count)
        return verdict

    def _retime(self, count: int) -> None:
        self._anchor.filter(self._x, 0, count, self._anchored[0])
        error = loop.retime(self._sampler, self._z, self._anchored, count, count * self._shape.oversampling)
        self._anchor_noise += 0.1 * (error - self._anchor_noise)
        if self._anchor_noise > _STALE * self._noise:
            self._anchor, self._anchor_noise = self._equalizer.frozen(), self._noise
