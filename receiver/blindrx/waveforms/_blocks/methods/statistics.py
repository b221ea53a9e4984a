"""The recursive covariance of received blocks: R ← λR + y yᴴ, over the sum of the weights."""

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import C16_2D


@entry(allocates=True)
def _accumulate(
    sums: C16_2D, branches: C16_2D, first: int, period: int, blocks: int, forgetting: float
) -> None:
    """Updates the lower triangle. Old sums decay once for all blocks, which enter with what they keep."""
    count, size = branches.shape[0], sums.shape[0]
    decay = forgetting**blocks
    for i in range(size):
        for j in range(i + 1):
            sums[i, j] *= decay
    conjugates = np.empty(size, np.complex128)
    for block in range(blocks):
        weight = forgetting ** (blocks - 1 - block)
        for i in range(size):
            conjugates[i] = branches[i % count, first + block * period + i // count].conjugate()
        for i in range(size):
            sample, row = weight * conjugates[i].conjugate(), sums[i]
            for j in range(i + 1):
                row[j] += sample * conjugates[j]


class BlockStatistics:
    """Of columns `start` to `start + span − 1` of each block. A block costs (span·branches)² / 2 products.

    With an `equalizer`, a subclass is a `Method`.
    """

    def __init__(self, branches: int, period: int, start: int, span: int, forgetting: float = 1.0) -> None:
        self.branches, self.period, self.start, self.span = branches, period, start, span
        self.forgetting = float(forgetting)
        self.weight = 0.0
        """How many blocks the covariance is worth."""
        self._blocks = 0
        self._sums = np.zeros((span * branches, span * branches), complex)

    def observe(self, branches: Array, offset: int, blocks: int) -> None:
        """Adds `blocks` blocks from the one at `offset`."""
        rows, first = np.require(branches, complex, ["C", "A", "W"]), offset + self.start
        if rows.ndim != 2 or len(rows) != self.branches:
            raise ValueError(f"branches have shape {rows.shape}, but ({self.branches}, n) is needed")
        if first < 0 or not 0 <= blocks <= max((rows.shape[1] - first - self.span) // self.period + 1, 0):
            raise ValueError(f"{blocks} blocks from {offset} do not lie within {rows.shape[1]} columns")
        _accumulate(self._sums, rows, first, self.period, blocks, self.forgetting)
        added = float(np.sum(self.forgetting ** np.arange(blocks)))
        self.weight = self.weight * self.forgetting**blocks + added
        self._blocks += blocks

    def require_rank(self, rank: int) -> None:
        """With fewer blocks than the signal has dimensions, rounding would choose the noise subspace."""
        if self._blocks < rank:
            raise np.linalg.LinAlgError("too few blocks to span the signal subspace")

    def covariance(self, first: int | None = None, length: int | None = None) -> Array:
        """Of `length` columns from column `first` of a block, time-major: entry t·branches + b."""
        low = 0 if first is None else first - self.start
        high = self.span if length is None else low + length
        if not 0 <= low < high <= self.span:
            raise ValueError(f"only columns {self.start} to {self.start + self.span - 1} of a block are kept")
        part = slice(low * self.branches, high * self.branches)
        lower = self._sums[part, part] / max(self.weight, 1e-300)
        return lower + np.tril(lower, -1).conj().T
