"""Follows a burst back to where it began, and then forward, learning as it goes."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from blindrx.arrays import Array, Samples
from blindrx.dsp import evidence, lock
from blindrx.dsp.buffer import View
from blindrx.dsp.resample import length
from blindrx.waveforms.contract import Estimates, Stretch
from blindrx.waveforms.fsk import equalizer as eq
from blindrx.waveforms.fsk.acquire.acquisition import Acquired
from blindrx.waveforms.fsk.detector import detect, new_detector, period
from blindrx.waveforms.fsk.equalizer import CENTRE, FORWARD, HISTORY, OUTPUT, Moments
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

_BATCH = 1024  # symbols between designs
_MEMORY = 8192  # symbols
_CARRIER_SECONDS = 0.25  # over which the reported carrier is averaged
_IDLE, _ONE_SIDED = 48, 0.9  # so many symbols of one sign before a burst are a bare carrier
_TIMING_DOUBT = 0.04  # symbols, at each end of what was fitted


class _Place(NamedTuple):
    """A symbol, and what holds there."""

    position: float
    period: float
    baseline: float
    """Of complex samples, this is the carrier."""


class Tracker:
    def __init__(self, layout: Layout, found: Acquired, floor: int) -> None:
        self._layout, self._found, self._floor = layout, found, floor
        self._moments = found.fit.moments()
        self._follower: Follower | None = None
        self._filled = 0

    @property
    def needs_from(self) -> int:
        return self._follower.detector.sampling.sampler.whole - 1 if self._follower else self._floor

    def advance(self, view: View, final: bool) -> Stretch | None:
        if self._follower is None:
            self._follower = self._new_follower(view, self._onset(view), 1)
        follower, stretch = self._follower, None
        while True:
            begin = self._filled
            end = self._filled = follow(follower, *view, view.end, final, begin, _BATCH)
            if end == begin:
                return stretch
            latest = _stretch(follower, begin, end)
            stretch = stretch.then(latest) if stretch else latest
            if end < _BATCH or stretch.verdicts[-1] == lock.LOST:
                return stretch
            self._learn(follower)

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

    def _new_follower(self, view: View, place: _Place, direction: int) -> Follower:
        layout, fit = self._layout, self._found.fit
        baseline, centre = (place.baseline, 0.0) if layout.discriminated else (0.0, place.baseline)
        spacing, sign = direction * place.period, 1 if layout.discriminated else direction
        first = place.position - CENTRE / 2 * spacing
        detector = new_detector(layout, fit.tuning._replace(centre=centre), first, spacing)
        design, linear = fit.design if direction > 0 else fit.linear, fit.linear.taps.copy()
        linear[:FORWARD] = linear[:FORWARD][::direction]
        y = np.zeros(2 * (HISTORY + TILE), np.float32)
        detect(detector, *view, y, 0, HISTORY)
        return Follower(
            detector,
            eq.new_equalizer(
                design.taps if direction > 0 else linear, linear, sign * fit.gain, baseline, design.noise
            ),
            Clock.new(timing=_TIMING_DOUBT**2, rate=(2 * _TIMING_DOUBT * TILE / fit.length) ** 2),
            Carrier.new(rate=min(TILE / (_CARRIER_SECONDS * layout.symbol_rate), 1 / 8)),
            lock.Judge.new(most_coasted=MOST_COASTED),
            layout.alphabet.slicer,
            y,
            eq.new_results(_BATCH),
            np.zeros((5, _BATCH // TILE)),
        )

    def _onset(self, view: View) -> _Place:
        """The first symbol that fits and whose filters lie after the floor. A preamble is included."""
        fit, start = self._found
        inside = _Place(start + fit.first + TILE * fit.period, fit.period, fit.baseline + fit.tuning.centre)
        f = self._new_follower(view, inside, -1)
        earliest = (
            self._floor + (CENTRE / 2 + 1) * fit.period + length(f.detector.sampling.interpolator) / 2 + 2
        )
        symbols, logs = [], []
        while count := follow(f, *view, -math.ceil(earliest - fit.period), True, 0, _BATCH):
            symbols.append(f.results.rows[OUTPUT, :count].copy())
            logs.append(f.log[:, : -(-count // TILE)].copy())
            if count < _BATCH or logs[-1][VERDICT, -1] == lock.LOST:
                break
        if not symbols:
            return inside
        z, log = np.concatenate(symbols), np.hstack(logs)
        noise = np.repeat(log[NOISE], TILE)[: len(z)]
        last = max(evidence.extent(z[None] + 0j, noise[None], self._layout.alphabet) - 1, 0)
        is_busy = abs(ndimage.uniform_filter1d(np.sign(z[: last + 1]), _IDLE)) < _ONE_SIDED
        if is_busy[:-_IDLE].any() and not is_busy[-_IDLE - 1]:
            last = int(np.flatnonzero(is_busy[:-_IDLE])[-1])
        tile, sign = log[:, last // TILE], 1 if self._layout.discriminated else -1
        return _Place(-tile[POSITION] - last % TILE * tile[PERIOD], tile[PERIOD], sign * tile[BASELINE])

    def _learn(self, f: Follower) -> None:
        """New taps, from the batch that is complete and those before."""
        fit, count, state = self._found.fit, self._filled, f.equalizer.state
        is_sound = np.repeat(f.log[VERDICT, : count // TILE].astype(int) & lock.SPOILED == 0, TILE)
        weights = is_sound & eq.is_data(f.results.rows[OUTPUT, :count])
        self._filled = 0
        if weights.sum() >= TILE:
            keep = 1 - weights.sum() / _MEMORY
            self._moments = Moments.of(f.results, weights, state.noise).after(self._moments, keep)
            for taps, feedback in (f.equalizer.taps, fit.has_feedback), (f.equalizer.linear, False):
                taps[:] = eq.design(self._moments, fit.prior, state.noise, feedback).taps


def _stretch(f: Follower, begin: int, end: int) -> Stretch:
    log: Array = f.log[:, begin // TILE : -(-end // TILE)]
    return Stretch(
        f.results.rows[None, OUTPUT, begin:end].astype(np.complex64),
        np.repeat(log[NOISE].astype(np.float32), TILE)[None, : end - begin],
        log[VERDICT].astype(np.int64),
        np.minimum(TILE * np.arange(log.shape[1] + 1), end - begin),
        np.append(log[POSITION], position(f)),
    )
