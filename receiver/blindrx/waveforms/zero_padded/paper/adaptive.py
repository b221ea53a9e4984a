"""Remark 2: the direct equalizer by LMS or RLS.

With γ(0) = 1, each guard sample i of a block gives one linear equation, y(i) + Σ γ(k) y(i − k) = 0 for
k = 1 to i. Unlike the whitened eigenvector, its least-squares solution shrinks a little in noise.
"""

from typing import Literal

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.jit.kernel import entry, inline
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C16_1D, C16_2D
from blindrx.waveforms.zero_padded.paper.direct import shifted_sum

_LOADING = 1e-9  # of the mean power


@inline
def _output(taps: Array, block: Array, i: int) -> complex:
    total = 0j
    for k in range(i + 1):
        total += taps[k] * block[i - k]
    return total


@entry
def _lms(taps: C16_1D, blocks: C16_2D, size: int, step: float) -> None:
    """The step is normalised by the block's energy."""
    for block in blocks:
        energy = 1e-30
        for sample in block:
            energy += squared(sample)
        for i in range(size, len(taps)):
            error = _output(taps, block, i) * (step / energy)
            for k in range(1, i + 1):
                taps[k] -= error * block[i - k].conjugate()


@entry
def _rls(
    taps: C16_1D,
    inverse: C16_2D,
    gain: C16_1D,
    blocks: C16_2D,
    size: int,
    forgetting: float,
    most_trace: float,
) -> None:
    """`inverse` is of the regressors' covariance, over taps 1 to P − 1."""
    count = len(gain)
    for block in blocks:
        trace = 0.0
        for a in range(count):
            trace += inverse[a, a].real
        growth = 1 / forgetting if trace < most_trace else 1.0  # silence would wind it up for ever
        for a in range(count):
            inverse[a, a] = inverse[a, a].real * growth
            for b in range(a):  # rounding errors grow unless it is kept Hermitian
                inverse[a, b] *= growth
                inverse[b, a] = inverse[a, b].conjugate()
        for i in range(size, len(taps)):
            power = 1.0
            for a in range(count):
                total = 0j
                for b in range(i):
                    total += inverse[a, b] * block[i - 1 - b].conjugate()
                gain[a] = total
                power += (total * block[i - 1 - a]).real if a < i else 0.0
            error = _output(taps, block, i)
            for a in range(count):
                scaled = gain[a] * (1 / power)
                taps[a + 1] -= scaled * error
                for b in range(count):
                    inverse[a, b] -= scaled * gain[b].conjugate()


class AdaptiveDirect:
    """The direct equalizer, or its dual, updated by every block.

    It starts from the least-squares solution for the blocks of its first update, or without `batch_start`
    from a single tap. A block costs O(G·P) by LMS and O(G·P²) by RLS. Blocks that are not finite are skipped.
    """

    def __init__(
        self,
        size: int,
        guard: int,
        rule: Literal["lms", "rls"] = "rls",
        *,
        dual: bool = False,
        step_size: float = 0.02,
        forgetting_factor: float = 0.995,
        batch_start: bool = True,
    ) -> None:
        if rule not in ("lms", "rls"):
            raise ValueError(f"rule = {rule!r}: it should be lms or rls")
        if min(size, guard) < 1 or not (0 < step_size <= 1 and 0 < forgetting_factor <= 1):
            raise ValueError("size and guard must be positive, and step_size and forgetting_factor in (0, 1]")
        self._size, self._rule, self._dual, self._batch_start = size, rule, dual, batch_start
        self._step, self._forgetting = float(step_size), float(forgetting_factor)
        self._taps = np.eye(1, size + guard, dtype=complex)[0]
        self._inverse: Array | None = None
        self._most_trace = 0.0

    @property
    def taps(self) -> Array:
        """As `direct_taps` gives them, but with a first tap of 1."""
        return np.array(self._taps)

    def update(self, blocks: Array) -> None:
        """Takes (n, P) received blocks."""
        rows = np.asarray(blocks, complex)
        if rows.ndim != 2 or rows.shape[1] != len(self._taps):
            raise ValueError(f"blocks have shape {rows.shape}, but (n, {len(self._taps)}) is needed")
        rows = np.ascontiguousarray(rows[np.isfinite(rows).all(1), :: -1 if self._dual else 1])
        if self._inverse is None:
            if not rows.any():
                return
            self._inverse = self._start(rows)
            if self._batch_start:
                return
        if self._rule == "lms":
            _lms(self._taps, rows, self._size, self._step)
        else:
            gain = np.empty(len(self._inverse), complex)
            _rls(self._taps, self._inverse, gain, rows, self._size, self._forgetting, self._most_trace)

    def _start(self, rows: Array) -> Array:
        """Sets the taps, and returns the inverse covariance."""
        period, power = rows.shape[1], float(np.mean(abs(rows) ** 2))
        self._most_trace = 1e6 * period / power
        if not self._batch_start:
            return np.eye(period - 1, dtype=complex) * 1e3 / power
        normal = shifted_sum(rows.conj().T @ rows, period - self._size)[::-1, ::-1]
        inverse = np.linalg.inv(normal[1:, 1:] + _LOADING * power * len(rows) * np.eye(period - 1))
        self._taps[1:] = -inverse @ normal[1:, 0]
        return np.ascontiguousarray(inverse)
