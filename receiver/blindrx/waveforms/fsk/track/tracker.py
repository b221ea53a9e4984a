"""Follows a burst back to where it began, and then forward, learning as it goes."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from blindrx.arrays import Array, Samples
from blindrx.dsp import evidence, lock
from blindrx.dsp.buffer import View
from blindrx.dsp.jit.threads import one_thread
from blindrx.dsp.resample import length
from blindrx.waveforms.contract import Estimates, Stretch
from blindrx.waveforms.fsk import equalizer as eq
from blindrx.waveforms.fsk.acquire.acquisition import Acquired
from blindrx.waveforms.fsk.detector import detect, new_detector, period
from blindrx.waveforms.fsk.equalizer import CENTRE, FORWARD, HISTORY, ON_TIME, OUTPUT, Moments
from blindrx.waveforms.fsk.layout import Layout
from blindrx.waveforms.fsk.track.follower import (
    BASELINE,
    MOST_COASTED,
    NOISE,
    PERIOD,
    POSITION,
    TILE,
    VERDICT,
    Carrier,
    Clock,
    Follower,
    carrier_of,
    follow,
    position,
)

_BATCH, _EARLY_BATCH = 1024, 256  # symbols between designs; the latter until the memory is full
_MEMORY = 4096  # symbols
_CARRIER_SECONDS = 0.25  # over which the reported carrier is averaged
_IDLE, _ONE_SIDED = 48, 0.9  # so many symbols of one sign before a burst are a bare carrier
_FEEDBACK_GAIN = 0.97
_BENEFIT = 8.0  # nats by which the end of a burst may fall short of the likeliest place
# Symbols for a unit of noise. A weak burst fades in and out, and a code may recover what no evidence shows.
_GRACE, _MOST_GRACE = 200, 48
_TIMING_DOUBT = 0.04  # symbols, at each end of what was fitted


class _Place(NamedTuple):
    """A symbol, and what holds there."""

    position: float
    period: float
    baseline: float
    """Of complex samples, this is the carrier."""
    noise: float
    """Without feedback."""


class Tracker:
    def __init__(self, layout: Layout, found: Acquired, floor: int) -> None:
        self._layout, self._found, self._floor = layout, found, floor
        self._moments = found.fit.moments()
        self._follower: Follower | None = None
        self._filled, self._due, self._learned = 0, _EARLY_BATCH, 0
        self._onsets: list[_Place] = []
        self._held, self._on_time = _nothing(floor, lock.DOUBTFUL), np.zeros(0, np.float32)
        self._has_released = False

    @property
    def needs_from(self) -> int:
        if self._follower and self._has_released:
            return self._follower.detector.sampling.sampler.whole - 1
        return self._floor

    @one_thread
    def advance(self, view: View, final: bool) -> Stretch | None:
        """Doubtful tiles stay here, since only the clock's evidence tells a weak signal from noise."""
        if self._follower is None:
            self._onsets = self._retrace(view)
        stretch = None
        while True:
            f = self._follower = self._follower or self._new_follower(view, self._onsets.pop(), 1)
            begin = self._filled
            end = self._filled = follow(f, *view, view.end, final, begin, self._due)
            if end > begin:
                latest = _stretch(f, begin, end)
                self._held = self._held.then(latest) if len(self._on_time) else latest
                self._on_time = np.concatenate([self._on_time, f.results.rows[ON_TIME, begin:end]])
            is_lost = end > begin and self._held.verdicts[-1] == lock.LOST
            if proven := self._proven():
                stretch = stretch.then(proven) if stretch else proven
            if is_lost and not self._has_released and self._onsets:  # it set out too early
                self._follower, self._filled, self._on_time = None, 0, self._on_time[:0]
            elif is_lost or (final and end < self._due):
                rest = self._rest(lock.LOST if is_lost else lock.DOUBTFUL)
                return stretch.then(rest) if stretch else rest
            elif end < self._due:
                return stretch
            else:
                self._learn(f)

    def estimates(self) -> Estimates:
        fit, layout = self._found.fit, self._layout
        noise, carrier, spacing = fit.design.noise, fit.tuning.centre, fit.period
        if f := self._follower:
            noise, spacing = f.equalizer.state.noise, period(f.detector)
            carrier = carrier_of(f) if f.carrier.tiles else carrier
        clock_ppm = (layout.samples_per_symbol / spacing - 1) * 1e6
        return Estimates(-10 * math.log10(2 * noise), carrier * layout.symbol_rate, clock_ppm)

    def channel(self) -> Samples:
        """From symbols to the detector's output, which all antennas share."""
        response = self._moments.xs[:FORWARD] / self._moments.ss
        return np.tile(response.astype(np.complex64), (self._layout.antennas, 1, 1))

    def _proven(self) -> Stretch | None:
        """What is held up to the last good tile, less any noise before the run's first symbol."""
        held = self._held
        ends = np.flatnonzero(held.verdicts & lock.DOUBTFUL == 0) + 1
        if not (len(ends) and len(self._on_time)):
            return None
        proven, on_time = held.tiles(0, ends[-1]), self._on_time
        self._held, self._on_time = held.tiles(ends[-1], len(held.verdicts)), on_time[held.bounds[ends[-1]] :]
        if self._has_released:
            return proven
        self._has_released, first = True, int(held.bounds[ends[0]])
        back = slice(first - 1, None, -1)
        kept = self._extent(held.symbols[0, back], held.noise[0, back], on_time[back])
        return proven.part(first - max(kept, 1), int(proven.bounds[-1]))

    def _rest(self, verdict: int) -> Stretch:
        held, count = self._held, 0
        if len(self._on_time) and (self._has_released or np.cumsum(self._on_time).max() > lock.PROVEN):
            count = self._extent(held.symbols[0], held.noise[0], self._on_time)
        self._on_time = self._on_time[:0]
        if not count:
            return _nothing(held.positions[0], verdict)
        rest = held.part(0, count)
        return rest._replace(verdicts=np.append(rest.verdicts[:-1], verdict))

    def _extent(self, z: Array, noise: Array, on_time: Array) -> int:
        """How many of these symbols still belong to the signal that came before them."""
        sums = np.concatenate([[0.0], np.cumsum(on_time)])
        end = np.flatnonzero(sums >= sums.max() - _BENEFIT)[-1]
        if end:
            end = evidence.extent(z[None, :end] + 0j, noise[None, :end], self._layout.alphabet)
        return min(int(end + min(_GRACE * noise[end - 1], _MOST_GRACE)), len(z)) if end else 0

    def _new_follower(self, view: View, place: _Place, direction: int) -> Follower:
        layout, fit = self._layout, self._found.fit
        baseline, centre = (place.baseline, 0.0) if layout.discriminated else (0.0, place.baseline)
        spacing, sign = direction * place.period, 1 if layout.discriminated else direction
        first = place.position - CENTRE / 2 * spacing
        detector = new_detector(layout, fit.tuning._replace(centre=centre), first, spacing)
        linear, benefit = fit.linear.taps.copy(), fit.benefit if direction > 0 else 1.0
        linear[:FORWARD] = linear[:FORWARD][::direction]
        y = np.zeros(2 * (HISTORY + TILE), np.float32)
        detect(detector, *view, y, 0, HISTORY)
        return Follower(
            detector,
            eq.new_equalizer(
                fit.design.taps if direction > 0 else linear,
                linear,
                sign * fit.gain,
                baseline,
                place.noise / benefit,
                benefit,
            ),
            Clock.new(timing=_TIMING_DOUBT**2, rate=(2 * _TIMING_DOUBT * TILE / fit.length) ** 2),
            Carrier.new(rate=min(TILE / (_CARRIER_SECONDS * layout.symbol_rate), 1 / 8)),
            lock.Judge.new(most_coasted=MOST_COASTED),
            layout.alphabet.slicer,
            y,
            eq.new_results(_BATCH),
            np.zeros((5, _BATCH // TILE)),
            np.zeros(eq.SIZE, np.float32),
        )

    def _retrace(self, view: View) -> list[_Place]:
        """Places to set out from. The last is the first symbol that fits, a preamble included."""
        fit, start = self._found
        baseline = fit.baseline + fit.tuning.centre
        inside = _Place(start + fit.first + TILE * fit.period, fit.period, baseline, fit.linear.noise)
        f = self._new_follower(view, inside, -1)
        # Nothing may depend on samples before the floor, which the buffer may or may not still hold.
        earliest = self._floor + CENTRE / 2 * fit.period + length(f.detector.sampling.interpolator) / 2 + 2
        rows, logs = [], []
        while count := follow(f, *view, -math.ceil(earliest), True, 0, _BATCH):
            rows.append(f.results.rows[[OUTPUT, ON_TIME], :count])
            logs.append(f.log[:, : -(-count // TILE)].copy())
            if count < _BATCH or logs[-1][VERDICT, -1] == lock.LOST:
                break
        if not rows:
            return [inside]
        (z, on_time), log = np.hstack(rows), np.hstack(logs)
        last = max(self._extent(z, np.repeat(log[NOISE], TILE), on_time) - 1, 0)
        # Noise flips a few decisions of a bare carrier, so busy symbols are counted against idle ones.
        is_busy = abs(ndimage.uniform_filter1d(np.sign(z[: last + 1]), _IDLE)) < _ONE_SIDED
        last = int(np.cumsum(np.where(is_busy, 1, -1)).argmax())

        def place(n: int) -> _Place:
            tile, sign = log[:, n // TILE], 1 if self._layout.discriminated else -1
            at = -tile[POSITION] - n % TILE * tile[PERIOD]
            return _Place(at, tile[PERIOD], sign * tile[BASELINE], tile[NOISE] / 2)

        return [place(n) for n in sorted({min(TILE, last), last // 2, last})]

    def _learn(self, f: Follower) -> None:
        """New taps, from the batch that is complete and those before."""
        count, equalizer, noise = self._filled, f.equalizer, f.equalizer.state.noise
        is_sound = np.repeat(f.log[VERDICT, : count // TILE].astype(int) & lock.SPOILED == 0, TILE)
        weights = is_sound & eq.is_data(f.results.rows[OUTPUT, :count])
        self._learned += count
        self._filled, self._due = 0, _EARLY_BATCH if self._learned < _MEMORY else _BATCH
        if weights.sum() < TILE or f.results.rows[ON_TIME, :count] @ weights < 0:
            return
        self._moments = Moments.of(f.results, weights, noise).after(
            self._moments, 1 - weights.sum() / _MEMORY
        )
        linear, fed_back = (
            eq.design(self._moments, self._found.fit.prior, noise, on) for on in (False, True)
        )
        helps = fed_back.noise < _FEEDBACK_GAIN * linear.noise
        is_better = helps and self._layout.alphabet.may_feed_back(2 * max(fed_back.noise, noise / 1.5))
        equalizer.taps[:], equalizer.linear[:] = fed_back.taps if is_better else linear.taps, linear.taps
        equalizer.state.benefit = linear.noise / fed_back.noise if is_better else 1.0


def _nothing(position: float, verdict: int) -> Stretch:
    """A tile of no symbols."""
    empty = np.zeros((1, 0), np.complex64)
    return Stretch(empty, empty.real, np.array([verdict]), np.zeros(2, np.int64), np.full(2, float(position)))


def _stretch(f: Follower, begin: int, end: int) -> Stretch:
    log: Array = f.log[:, begin // TILE : -(-end // TILE)]
    return Stretch(
        f.results.rows[None, OUTPUT, begin:end].astype(np.complex64),
        np.repeat(log[NOISE].astype(np.float32), TILE)[None, : end - begin],
        log[VERDICT].astype(np.int64),
        np.minimum(TILE * np.arange(log.shape[1] + 1), end - begin),
        np.append(log[POSITION], position(f)),
    )
