"""Symbol timing from the guards: a prefix repeats what comes M samples later, and a silent guard is weak."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from blindrx.arrays import Array, Samples, spans
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import C8_1D, C8_2D, I8_1D
from blindrx.dsp.lines import vertex
from blindrx.waveforms.cp_ofdm.acquire.timing import Timing
from blindrx.waveforms.cp_ofdm.layout import Layout

MOST_CLOCK_ERROR = 250e-6
_CHANCE_DEVIATIONS = 3.7  # of the contrast, which noise exceeds about once in a thousand windows
_MOST_DRIFT = 0.5  # of the prefix, at the largest clock error, over the symbols that are folded
_FEWEST_FOLDED = 16


class Guess(NamedTuple):
    timing: Timing
    mean_delay: float
    noise_share: float


@entry
def _fold(window: C8_2D, lag: int, starts: I8_1D, products: C8_1D, powers: C8_1D) -> None:
    """Sums r[t + lag]·conj(r[t]) and the two samples' power, by the time t since each of the starts."""
    period = len(products)
    for first in range(0, period, 8):
        at = min(first, period - 8)
        product, power = v.zeros(), v.zeros()
        for row in range(window.shape[0]):
            for start in starts:
                early, late = v.load(window, (row, start + at)), v.load(window, (row, start + at + lag))
                product += v.multiply_conjugate(late, early)
                power += early * early + late * late
        v.store(products, at, product)
        v.store(powers, at, power)


def longest_steady(layout: Layout, power: Array) -> slice:
    """The longest stretch of symbols near the usual power, which leaves out what surrounds a burst."""
    if layout.steady_symbols > 1:
        power = ndimage.maximum_filter1d(power, layout.steady_symbols + 1)
    usual = np.sort(power)[3 * len(power) // 4] if len(power) else 0
    steady = spans((power > usual / 6) & (power < 4 * usual))
    return slice(*max(steady, key=lambda span: span[1] - span[0], default=(0, 0)))


def _box(values: Array, width: int) -> Array:
    """The mean of each `width` values from each one on, cyclically."""
    sums = np.cumsum(np.r_[0, values, values[: width - 1]])
    return np.asarray((sums[width:] - sums[:-width]) / width)


class Guards:
    """The samples of a window, folded onto one period."""

    def __init__(self, layout: Layout, window: Samples, near: Timing | None = None) -> None:
        """`near` is a symbol whose place in the frame is known, and its position to within a prefix."""
        self._layout, size, period = layout, layout.fft_size, layout.fft_size + layout.prefix
        periods = window.shape[1] // period
        values = window[:, : periods * period].view(np.float32).reshape(len(window), periods, 2 * period)
        steady = longest_steady(layout, np.einsum("anp,anp->n", values, values))
        first, self._row = steady.start * period, 0
        if not layout.is_regular and periods:
            first, self._row = self._align(window, first, near)
        reach = 0 if layout.tail else int(size * MOST_CLOCK_ERROR + 0.6)
        end = min(steady.stop * period + size, window.shape[1]) - reach
        count = layout.symbols_within(self._row, end - first - period - size) + 1
        if size > 256:
            count = min(
                count, max(int(_MOST_DRIFT * layout.prefix / period / MOST_CLOCK_ERROR), _FEWEST_FOLDED)
            )
        self._first, self._count = first, max(count, 0)
        starts = first + layout.distance(self._row, np.arange(self._count))
        # A clock error changes the lag too, by up to two samples in the largest FFT.
        lags = np.arange(-reach - bool(reach), reach + bool(reach) + 1)
        folds = np.zeros((len(lags), 2, period), np.complex64)
        for lag, fold in zip(lags.tolist(), folds, strict=True):
            _fold(
                window,
                0 if layout.tail else size + lag,
                starts[starts + period + size + lag <= window.shape[1]],
                *fold,
            )
        boxes = abs(np.array([_box(fold[0] - fold[0].mean(), layout.prefix) for fold in folds]))
        best, peak = np.unravel_index(boxes.argmax(), boxes.shape)
        self._step = 1 + (vertex(boxes[:, peak], int(best)) + lags[0]) / size if abs(lags[best]) else 1.0
        self._products = folds[best, 0].astype(complex)
        self._powers = (folds[best, 1].real + folds[best, 1].imag).astype(float) / 2 + 1e-30

    def _align(self, window: Samples, first: int, near: Timing | None) -> tuple[int, int]:
        """Slides the pattern's guards along the window. Returns a sample in mid-symbol, and the next row."""
        layout, size, prefix = self._layout, self._layout.fft_size, self._layout.prefix
        late = window if layout.tail else window[:, size:]
        seen = np.sum(late * window[:, : late.shape[1]].conj(), axis=0)
        length = int(layout.distance(0, layout.rows))
        seen = np.pad(seen - seen.mean(), (0, -len(seen) % length)).reshape(-1, length).sum(0)
        # A body begins where its prefix ends, or a silent guard where its body does.
        bodies, guards = layout.distance(0, np.arange(layout.rows)), layout.pattern.prefixes
        begins = bodies + size if layout.tail else bodies - guards
        template = np.zeros(length, np.float32)
        for begin, guard in zip(begins, guards, strict=True):
            template[np.arange(begin, begin + guard) % length] = 1
        match = abs(fft.ifft(fft.fft(seen) * fft.fft(template).conj()))
        if near is not None:
            allowed = round(near.position) - bodies[near.row % layout.rows] + np.arange(-prefix, 2 * prefix)
            origin = int(allowed[match[allowed % length].argmax()])
        else:
            origin = int(match.argmax())
        symbol = layout.symbols_within(0, first - origin + size // 2 + prefix - 1) + 1
        return origin + int(layout.distance(0, symbol)) - size // 2 - prefix, symbol % layout.rows

    def contrast(self) -> float:
        """How far the guards stand out, over the least that counts.

        Tones and DC correlate everywhere, so the test is on the excess over the period's mean.
        """
        prefix, ratio = self._layout.prefix, self._products / self._powers.mean()
        share = 1 - prefix / len(ratio)
        excess = _box(ratio - ratio.mean(), prefix) / share
        contrast = -excess.real.min() if self._layout.tail else abs(excess).max()
        # Few carriers, and noise that the front end has narrowed, make neighbouring samples alike.
        chance = _CHANCE_DEVIATIONS / math.sqrt(self._count * prefix * share + 1)
        return float(contrast / min(max(chance, 0.15), 0.6))

    def estimate(self) -> Guess:
        guess = self._from_silence() if self._layout.tail else self._from_prefix()
        timing, period = guess.timing, len(self._powers)
        # The fold shows the middle of its symbols.
        position = self._first + timing.position % period - (self._step - 1) * self._count * period / 2
        timing = Timing(position, self._step, timing.frequency, row=self._row)
        earliest = self._layout.symbols_within(self._row, -position - 1e-6) + 1
        return guess._replace(timing=timing.later(self._layout, max(earliest, -2)))

    def _from_silence(self) -> Guess:
        """The weakest L samples end at the median delay. Echoes fall off, so more room is left after it."""
        prefix = self._layout.prefix
        lead = prefix // 3
        quietest = ndimage.uniform_filter1d(self._powers, 2 * (prefix // 12) + 1, mode="wrap").min()
        start = int(_box(self._powers, prefix).argmin()) + prefix - lead
        return Guess(Timing(start), lead, float(quietest / self._powers.mean()))

    def _from_prefix(self) -> Guess:
        """The window starts in the middle of the samples that repeat best, which no other symbol reaches."""
        prefix, period = self._layout.prefix, len(self._powers)
        products = ndimage.uniform_filter1d(self._products, 2 * (prefix // 12) + 1, mode="wrap")
        powers = ndimage.uniform_filter1d(self._powers, 2 * (prefix // 12) + 1, mode="wrap")
        unlike = np.maximum(1 - abs(products) / powers, 1e-5)
        near = int(unlike.argmin()) + np.arange(-prefix, prefix + 1)
        # In much noise little is unlike, and the correlation itself must mark the prefix.
        floor = max(0.4, 1 - 0.6 * (1 - unlike.min()))
        weights = np.maximum(unlike.min() / unlike[near % period] - floor, 0) + 1e-30
        start = math.floor(weights @ near / weights.sum() + 1)
        turn = np.angle(weights @ self._products[near % period])
        # Each path adds its power to the correlation for the length of its own prefix.
        reach = min(prefix + 2, (period - 1) // 2)
        near = start + np.arange(-reach, reach + 1)
        shape = (self._products[near % period] * np.exp(-1j * turn)).real
        delay = np.nan_to_num(shape @ near / shape.sum()) + (prefix + 1) / 2 - start
        timing = Timing(start, frequency=float(turn) / (2 * np.pi * self._layout.fft_size * self._step))
        return Guess(timing, float(np.clip(delay, 0, prefix)), float(unlike.min()))
