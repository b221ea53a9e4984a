"""From working samples to the frequency, twice a symbol, in step with the symbol clock.

Audio is only filtered and resampled. Complex samples are mixed down, pass a channel filter, and are taken M
times a symbol. A limiter-discriminator with integrate-and-dump follows:

    p[m] = Σ x[m]·conj(x[m − 1]) over antennas,        y[k] = Σ w[m]·arg p[m] / π over a half symbol

With w = 1 that is the mean frequency in symbol rates. But where noise cancels the signal, the phase may slip
by a turn, and at a large index such a click is a wrong symbol that looks certain. A soft limiter discounts
those moments: w = (1 + κ)·|p| / (|p| + κ·mean |p|).
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Floats, aligned
from blindrx.dsp import resample
from blindrx.dsp.buffer import SLACK, View
from blindrx.dsp.jit.kernel import either, entry
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_1D, Record
from blindrx.dsp.lines import power_of
from blindrx.dsp.loops import new_sampler
from blindrx.waveforms.fsk.layout import AUDIO_BAND, Layout
from blindrx.waveforms.single_carrier.sampling import Course, Sampling, fill

_COLUMNS = 128  # that `fill` makes at a time
_SKIRT = 0.3  # of the channel filter, on each side of its edge, as a share of its width
_WIDEST_SKIRT = 0.4  # symbol rates. Behind a soft limiter, a tone on the skirt would push the carrier away
_LEVEL_SYMBOLS = 8
_REJECTION_DB = 50.0
_PHASES_PER_SYMBOL = 256
_OVERSAMPLING = 2.8  # M over the filter's width, so that a step in phase stays below half a turn


class Tuning(NamedTuple):
    """The channel filter, in symbol rates. Audio has none."""

    centre: float = 0.0
    width: float = 0.0
    """On each side, at −6 dB."""
    softness: float = 0.0
    """κ of the limiter."""


class Limiter(Record):
    softness: float
    level: float
    """The running mean of |p|."""
    samples: int


class Detector(NamedTuple):
    sampling: Sampling
    per_symbol: int
    """M, which is 2 for audio and for nothing else."""
    limiter: Limiter
    rows: C8_2D
    previous: C8_1D
    """The last sample of each antenna."""


def _filter(layout: Layout, width: float) -> Floats:
    samples = layout.samples_per_symbol
    skirt = min(_SKIRT * width, _WIDEST_SKIRT)
    edges = (2 - AUDIO_BAND, AUDIO_BAND) if layout.discriminated else (width - skirt, width + skirt)
    passband = min(edges[0] / samples, 0.42)
    stopband = min(edges[1] / samples, 1 - passband)  # the first image begins there
    return resample.design(passband, stopband, math.ceil(_PHASES_PER_SYMBOL / samples), _REJECTION_DB)


def new_detector(layout: Layout, tuning: Tuning, first: float, period: float, origin: int = 0) -> Detector:
    """y[0] belongs to working sample `origin + first`. With a negative symbol period, it goes back in time.

    Going back, it reads every frequency of complex samples with the opposite sign.
    """
    per_symbol = 2 if layout.discriminated else 4 * math.ceil(_OVERSAMPLING * tuning.width / 4)
    table, step, sign = _filter(layout, tuning.width), abs(period) / per_symbol, 1 if period > 0 else -1
    position = sign * first - _delay(per_symbol, step, table)
    sampler = new_sampler(
        position, step, 0.0, sign * tuning.centre / layout.samples_per_symbol, sign * origin
    )
    span = math.ceil(2.2 * _COLUMNS * step) + resample.length(table) + SLACK
    scratch = aligned(layout.antennas, span // 8 * 8), aligned(layout.antennas, 2 * _COLUMNS + SLACK)
    sampling = Sampling(sampler, Course.new(backward=sign < 0), table, np.zeros(0, np.complex64), *scratch)
    rows = aligned(2 * layout.antennas, _COLUMNS + SLACK)
    return Detector(
        sampling,
        per_symbol,
        Limiter.new(softness=tuning.softness),
        rows,
        np.zeros(layout.antennas, np.complex64),
    )


@either
def _delay(per_symbol: int, step: float, table: Floats) -> float:
    """From the first sample under the filter to the instant that the next y belongs to."""
    return resample.lead(table) + (per_symbol / 4 - 1) * step * (per_symbol > 2)


@either
def instant(d: Detector) -> float:
    """Of the next y, in working samples. Going back in time, it is their negative."""
    sampler = d.sampling.sampler
    return sampler.whole + sampler.fraction + _delay(d.per_symbol, sampler.step, d.sampling.interpolator)


@either
def period(d: Detector) -> float:
    return d.sampling.sampler.step * d.per_symbol


@entry
def detect(d: Detector, data: C8_2D, origin: int, end: int, y: F4_1D, at: int, symbols: int) -> None:
    """Writes the next two values for each of so many symbols. Outside the samples there is silence."""
    rows, limiter, half = d.rows, d.limiter, d.per_symbol // 2
    columns, taken, total = symbols * half, 0, 0.0
    for done in range(0, columns, _COLUMNS):
        count = min(columns - done, _COLUMNS)
        fill(d.sampling, data, origin, end, rows, 0, count)
        for m in range(2 * count):
            if half == 1:
                y[at + 2 * done + m] = rows[m & 1, m >> 1].real
                continue
            product = np.complex64(0)
            for antenna in range(len(data)):
                x = rows[2 * antenna + (m & 1), m >> 1]
                product, d.previous[antenna] = product + x * d.previous[antenna].conjugate(), x
            step = math.atan2(product.imag, product.real) if product else 0.0
            if limiter.softness:
                size, limiter.samples = float(abs(product)), limiter.samples + 1
                limiter.level += (size - limiter.level) / min(limiter.samples, _LEVEL_SYMBOLS * d.per_symbol)
                step *= (1 + limiter.softness) * size / (size + limiter.softness * limiter.level + 1e-30)
            total += step
            taken += 1
            if taken == half:
                y[at], at, taken, total = total / math.pi, at + 1, 0, 0.0


def detected(layout: Layout, view: View, tuning: Tuning, first: float, period: float, symbols: int) -> Floats:
    """All at once, from a fresh detector."""
    y = np.empty(2 * symbols, np.float32)
    detect(new_detector(layout, tuning, first, period), *view, y, 0, symbols)
    return y


@entry
def _fill(s: Sampling, data: C8_2D, origin: int, end: int, rows: C8_2D, count: int) -> None:
    fill(s, data, origin, end, rows, 0, count)


def envelope(layout: Layout, view: View, tuning: Tuning, first: float, period: float, symbols: int) -> Floats:
    """(2, symbols): the power behind the channel filter, at the instants of the even and the odd y."""
    d = new_detector(layout, tuning, first, period)
    columns = symbols * d.per_symbol // 2
    rows = aligned(2 * layout.antennas, columns + SLACK)
    _fill(d.sampling, *view, rows, columns)
    power = power_of(rows[:, :columns]).reshape(-1, 2, columns).sum(0).T.ravel()
    return np.asarray(power[d.per_symbol // 4 - 1 :: d.per_symbol // 2].reshape(-1, 2).T)
