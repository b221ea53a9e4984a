"""The adaptive equalizers (section IV of the paper) and CMA, as objects that own their kernels' state."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from blindrx.arrays import Array, Samples, aligned
from blindrx.constellations import POINTS
from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms.single_carrier.paper import gradient, rls
from blindrx.waveforms.single_carrier.paper.gradient import COLUMN, DELAYED, MASK, WEIGHTS
from blindrx.waveforms.single_carrier.paper.notation import as_rows, to_taps, to_weights, whole
from blindrx.waveforms.single_carrier.paper.statistics import Statistics

LEAST_FORGETTING_FACTOR = 0.95
_LARGEST_SAMPLE = 1e12  # times the usual amplitude; its square must fit in single precision


class Equalizer(ABC):
    """A filter that learns as it runs. It works on its input scaled to unit power."""

    def __init__(self, weights: Array, antennas: int, oversampling: int, power: float, delay: int) -> None:
        self._antennas, self._stride, self._size = antennas, antennas * oversampling, len(weights)
        self._gain, self._delay = 1 / math.sqrt(power), delay
        self._start = np.zeros((4, -(-self._size // 8) * 8), np.complex64)
        self._start[WEIGHTS, : self._size] = weights / self._gain
        self._start[MASK, : self._size] = 1 + 1j
        self._block = 1
        self.restarts = 0
        """How often the filter diverged, and began again from its start."""

    def reset(self) -> None:
        """Forgets all samples, and returns to the start."""
        self._restart()
        self._held: Samples = np.zeros(self._size - self._stride, np.complex64)
        self._filling = self._size // self._stride - 1  # windows that still reach back before the start
        self._sent = 0  # outputs already given for the held windows

    @property
    def taps(self) -> Array:
        """The present equalizer, as (antennas, taps)."""
        return to_taps(self._state[self._row, : self._size], self._antennas) * self._gain

    def process(self, samples: ArrayLike) -> Samples:
        """Takes (n,) or (antennas, n) samples, for any n, and gives an output for each whole symbol.

        Output n estimates symbol n − delay. NaN and Inf count as zero, and silence leaves the taps alone.
        """
        rows = as_rows("samples", samples)
        if len(rows) != self._antennas:
            raise ValueError(f"the samples have {len(rows)} antennas, but the equalizer has {self._antennas}")
        with np.errstate(all="ignore"):
            fresh = (rows.T.ravel() * self._gain).astype(np.complex64, copy=False)
            fresh[~(np.abs(fresh) < _LARGEST_SAMPLE)] = 0
        stride, length = self._stride, len(self._held) + len(fresh)
        x = np.concatenate([self._held, fresh, np.zeros(self.overhang, np.complex64)])
        count = (length - self._size) // stride + 1
        first = min(self._filling, count)
        done = count - (count - first) % self._block
        out = np.empty(count + 8, np.complex64)
        self.filter(x, 0, first, out)
        self.adapt(x, first * stride, done - first, out[first:])
        self.filter(x, done * stride, count - done, out[done:])
        self._held, self._filling = x[done * stride : length].copy(), self._filling - first
        sent, self._sent = self._sent, count - done
        return out[sent:count]

    @property
    def overhang(self) -> int:
        """How far kernels read past the last window."""
        return 8 * self._stride + 8

    @property
    def gain(self) -> float:
        """The scale of the samples that `filter` and `adapt` take."""
        return self._gain

    def frozen(self) -> Self:
        """A copy, for `filter` alone, that keeps the present taps."""
        twin = copy.copy(self)
        twin._state = self._state.copy()
        return twin

    def filter(self, x: Samples, at: int, count: int, out: Samples) -> None:
        """Filters `count` windows of scaled, interleaved samples from `at`. `out` has 8 places to spare."""
        self._check(x, at, count, out)
        gradient.filter_windows(x, at, count, self._stride, self._state, self._row, out)

    def adapt(self, x: Samples, at: int, count: int, out: Samples) -> None:
        """As `filter`, but learning. `count` is a whole number of blocks."""
        self._check(x, at, count, out)
        self._adapt(x, at, count, out)
        self._seen += count
        if not np.isfinite(self._state).all():
            out[:count][~np.isfinite(out[:count])] = 0
            self.restarts += 1
            self._restart()

    @property
    def _row(self) -> int:
        return DELAYED if self._delay else WEIGHTS

    def _check(self, x: Samples, at: int, count: int, out: Samples) -> None:
        end = at + (count - 1) * self._stride + self._size + self.overhang
        if at < 0 or end > len(x) or count + 8 > len(out):
            raise IndexError(f"{count} windows from {at} do not fit {len(x)} samples and {len(out)} outputs")

    def _restart(self) -> None:
        self._state = aligned(*self._start.shape)
        self._state[:] = self._start
        self._recent, self._seen = np.zeros(self._delay, np.complex64), 0

    @abstractmethod
    def _adapt(self, x: Samples, at: int, count: int, out: Samples) -> None: ...

    def _start_from(self, start: Statistics, delay: int) -> None:
        """Sets the batch solution (Remark 5): g_0 = R⁻¹p_0, and g_d = R⁻¹R_d·g_0."""
        column = start.first_column
        weights = np.linalg.solve(start.covariance, column)
        if start.first_tap is None:  # the scale that RLS keeps up as it follows the first tap
            scale = 1 / math.sqrt(np.vdot(column, weights).real)
            column, weights = column * scale, weights * scale
        shifted = start.lagged(start.correlation, whole("delay", delay, 0, start.max_delay)) @ weights
        self._start[WEIGHTS, : self._size] = weights / self._gain
        self._start[DELAYED, : self._size] = np.linalg.solve(start.covariance, shifted) / self._gain
        self._start[COLUMN, : self._size] = column * self._gain


class CyclicRLS(Equalizer):
    """The MMSE equalizer of all windows so far, each weighted by `forgetting_factor` to the power of its age.

    It goes on from the batch solution of `start`, and follows the first tap unless `start` was given it.
    """

    def __init__(self, start: Statistics, *, forgetting_factor: float = 0.9998, delay: int = 0) -> None:
        if not LEAST_FORGETTING_FACTOR <= forgetting_factor <= 1:
            reach = f"it should be {LEAST_FORGETTING_FACTOR} to 1"
            raise ValueError(f"forgetting_factor = {forgetting_factor}: {reach}")
        super().__init__(start.first_column, start.antennas, start.oversampling, start.power, delay)
        self._start_from(start, delay)
        count = min(start.symbols, 1 / max(1 - forgetting_factor, 1 / rls.LONGEST_MEMORY))
        values, vectors = np.linalg.eigh(start.covariance / start.power)
        self._first_root = vectors / np.sqrt(count * np.maximum(values, 1 / rls.RANGE))
        blind = start.first_tap is None
        self._first_memory = rls.Memory.new(
            stride=self._stride,
            forgetting=forgetting_factor,
            loading=start.loading,
            count=count,
            decay=1,
            blind=blind,
        )
        self._system = np.zeros((self._stride + 1, self._stride), np.complex128)
        self.reset()

    def _restart(self) -> None:
        super()._restart()
        width = self._state.shape[1]
        self._memory = self._first_memory.copied()
        self._root, self._scratch = aligned(width, width), aligned(3, width)
        self._root[: self._size, : self._size] = self._first_root

    def _adapt(self, x: Samples, at: int, count: int, out: Samples) -> None:
        work = self._memory, self._state, self._root, self._scratch, self._system
        rls.adapt_rls(x, at, count, *work, self._recent, self._seen, out)


class _Gradient(Equalizer):
    def _set_rule(self, step_size: float | None, modulus: float, loading: float, block: int) -> None:
        step_size = 0.01 / self._size if step_size is None else step_size
        if not 0 < step_size <= 1:
            raise ValueError(f"step_size = {step_size}: it should be above 0 and at most 1")
        if whole("block", block, 1) > 1 and (block % 8 or self._delay):
            raise ValueError(f"block = {block}: it should be 1, or at delay 0 a multiple of 8")
        step = step_size if modulus else step_size / 2
        self._rule = gradient.Rule(int(self._stride), float(step), float(modulus), float(loading))
        self._block, self._errors = int(block), aligned(block)
        self.reset()

    def _adapt(self, x: Samples, at: int, count: int, out: Samples) -> None:
        if self._block == 1:
            gradient.adapt_exact(x, at, count, self._rule, self._state, self._recent, self._seen, out)
        else:
            gradient.adapt_blocks(x, at, count // self._block, self._rule, self._state, self._errors, out)


class CyclicLMS(_Gradient):
    """g ← g − (μ/2)(y*z − p_0), from the batch solution of `start`, or from `taps`.

    `step_size` is μ for an input of unit power; the default, 0.01 over the number of taps, adds about 0.0025
    to the mean squared error. With `block` above 1, the taps move once for that many symbols.
    """

    def __init__(
        self,
        start: Statistics,
        *,
        step_size: float | None = None,
        delay: int = 0,
        block: int = 1,
        taps: ArrayLike | None = None,
    ) -> None:
        super().__init__(start.first_column, start.antennas, start.oversampling, start.power, delay)
        self._start_from(start, delay)
        if taps is not None:
            given = as_rows("taps", taps)
            if given.shape != (shape := (start.antennas, self._size // start.antennas)):
                raise ValueError(f"taps have shape {given.shape}, but the statistics are for {shape}")
            self._start[self._row, : self._size] = to_weights(given) / self._gain
        self._set_rule(step_size, 0, start.loading, block)


class CMA(_Gradient):
    """Godard's constant modulus algorithm, g ← g − μ·z(|z|² − R₂)·y*, from `taps` such as a centre spike.

    `power` is the input's, and `step_size` is μ for unit power: by default 0.01 over the number of taps. With
    `block` above 1, the taps move once for that many symbols. The output's delay and phase are unknown.
    """

    def __init__(
        self,
        taps: ArrayLike,
        oversampling: int = 2,
        *,
        constellation: str = "qpsk",
        step_size: float | None = None,
        block: int = 1,
        power: float = 1.0,
    ) -> None:
        given = as_rows("taps", taps)
        if given.shape[1] % whole("oversampling", oversampling, 1) or not 0 < np.linalg.norm(given) < np.inf:
            raise ValueError(f"taps should be finite, not all zero, and a multiple of {oversampling} long")
        if not 0 < power < math.inf:
            raise ValueError(f"power = {power}: it should be finite and above 0")
        if constellation not in POINTS:
            raise ValueError(f"constellation = {constellation!r}: use one of {', '.join(POINTS)}")
        super().__init__(to_weights(given), len(given), oversampling, power, 0)
        modulus = alphabet_of(constellation).kurtosis
        self._set_rule(step_size, modulus, 0, block)
