"""Finds where the input's spectrum changes: a burst begins or ends, or a preamble gives way to data.

Each hop gives the power P in a few bins, averaged over F frames. Against a running mean R of the hops before,
with x = P/R, the log-likelihood ratio of a change is F·Σ (x − 1 − ln x) over the bins. A CUSUM of that finds
a burst as weak as its own noise within two hops, and a stronger neighbour does not hide it.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.dsp import fft
from blindrx.dsp.buffer import View
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline
from blindrx.dsp.jit.pinned import new_box, pin, unpinner
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_2D, I8_1D, Record

_MOST_FRAMES = 24  # that count as independent: a longer hop must not mistake a signal's own structure
_MEMORY = 8  # hops in the running mean
_RANGE = 1e-4  # bins this far below the strongest hold its leakage
# In noise the ratio has a mean of half the bins, and a deviation of about their root.
_DRIFT_DEVIATIONS, _ALARM_DEVIATIONS = 2.0, 7.0
_LOUDER = 2.0  # in power
_POWER, _MEAN = range(2)


class _Cusum(Record):
    hops: int
    total: float
    rise: float
    """The last hop's power, over the mean of those before."""


class _Detector(NamedTuple):
    cusum: _Cusum
    plan: fft.Plan
    taper: C8_1D
    starts: I8_1D
    samples: F4_2D
    bins: F4_2D
    spectra: F4_2D


@inline
def _measure(d: _Detector, data: C8_2D, at: int, hop: int) -> None:
    size = len(d.taper)
    d.spectra[_POWER] = 0
    for first in range(at, at + hop, fft.LANES * size):
        for lane in range(fft.LANES):
            d.starts[lane] = first + lane * size
        for row in range(len(data)):
            fft.gather(data[row], d.starts, d.taper, d.samples)
            fft.transform(d.plan, d.samples, d.bins, False)
            for k in range(size):
                d.spectra[_POWER, k] += v.total(lanes.power(lanes.get(d.bins, k)))


_unpin = unpinner(_Detector)


@entry
def _pin(d: _Detector, box: I8_1D) -> None:
    pin(d, box)


@entry
def _steady_hops(box: I8_1D, data: C8_2D, at: int, hop: int, hops: int, forget: bool) -> int:
    d = _unpin(box)
    if forget:
        d.cusum.hops, d.cusum.total, d.spectra[_MEAN] = 0, 0.0, 1
    cusum, size = d.cusum, len(d.taper)
    frames = min(hop // size, _MOST_FRAMES)
    for done in range(hops):
        _measure(d, data, at + done * hop, hop)
        peak, ratio, now, before = v.splat(1e-30), v.zeros(), v.zeros(), v.zeros()
        for k in range(0, size, 16):
            peak = v.maximum(v.load(d.spectra, (_POWER, k)), peak)
            now, before = now + v.load(d.spectra, (_POWER, k)), before + v.load(d.spectra, (_MEAN, k))
        cusum.rise = v.total(now) / v.total(before)
        floor, cusum.hops = v.splat(_RANGE * v.largest(peak)), cusum.hops + 1
        share = v.splat(1 / min(cusum.hops, _MEMORY))
        for k in range(0, size, 16):
            power, mean = v.load(d.spectra, (_POWER, k)) + floor, v.load(d.spectra, (_MEAN, k))
            x = v.minimum(power / mean, v.splat(1e6))
            ratio += x - v.splat(1) - lanes.log(v.maximum(x, v.splat(1e-6)))
            v.store(d.spectra, (_MEAN, k), mean * (v.splat(1) - share) + power * share)
        if cusum.hops > 1:  # the mean of few hops is itself uncertain
            score = frames * v.total(ratio) / (1 + 1.3 / min(cusum.hops - 1, 2 * _MEMORY))
            cusum.total = max(cusum.total + score - size / 2 - _DRIFT_DEVIATIONS * math.sqrt(size), 0.0)
            if not cusum.total < _ALARM_DEVIATIONS * math.sqrt(size):
                return done
    return hops


class ChangeDetector:
    """`bins` is a power of two from 16 up. The hop is `least_hop`, rounded up to 16 whole frames."""

    def __init__(self, bins: int, least_hop: int) -> None:
        self.hop = math.ceil(least_hop / (fft.LANES * bins)) * fft.LANES * bins
        taper = np.sin(np.pi * (np.arange(bins) + 0.5) / bins).astype(np.complex64)
        scratch = (
            np.zeros(fft.LANES, np.int64),
            lanes.batch(bins),
            lanes.batch(bins),
            np.ones((2, bins), np.float32),
        )
        self._state = _Detector(_Cusum.new(), fft.plan(bins), taper, *scratch)
        self._box, self._forgets = new_box(), True
        _pin(self._state, self._box)

    def forget(self) -> None:
        """Takes the next hop as it is."""
        self._forgets = True

    @property
    def got_louder(self) -> bool:
        """Whether the change that it stopped at is that."""
        return self._state.cusum.rise > _LOUDER

    def steady_hops(self, view: View, start: int, hops: int) -> int:
        """Counts the hops from sample `start` that resemble those before, and stops at one that does not."""
        forgets, self._forgets = self._forgets, False
        return _steady_hops(self._box, view.data, start - view.origin, self.hop, hops, forgets)
