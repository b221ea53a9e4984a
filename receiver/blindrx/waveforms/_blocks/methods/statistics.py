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
    """Of columns `start` to `start + span − 1` of each block. A block costs (span·branches)² / 2 products."""

    def __init__(self, branches: int, period: int, start: int, span: int, forgetting: float = 1.0) -> None:
        if min(branches, period, span) < 1 or not 0 < forgetting <= 1:
            raise ValueError(
                "branches, period and span must be positive, and forgetting above 0 and at most 1"
            )
        self.branches, self.period, self.start, self.span = branches, period, start, span
        self.forgetting = float(forgetting)
        self.weight = 0.0
        """How many blocks the covariance is worth."""
        self._sums = np.zeros((span * branches, span * branches), complex)

    def update(self, branches: Array, offset: int, blocks: int | None = None) -> None:
        """Adds `blocks` blocks from the one at `offset`, or else every block that lies within the columns."""
        rows = np.require(branches, complex, ["C", "A", "W"])
        if rows.ndim != 2 or len(rows) != self.branches:
            raise ValueError(f"branches have shape {rows.shape}, but ({self.branches}, n) is needed")
        first = offset + self.start if blocks is not None else (offset + self.start) % self.period
        room = max((rows.shape[1] - first - self.span) // self.period + 1, 0)
        count = room if blocks is None else blocks
        if first < 0 or not 0 <= count <= room:
            raise ValueError(f"{count} blocks from offset {offset} do not lie within {rows.shape[1]} columns")
        _accumulate(self._sums, rows, first, self.period, count, self.forgetting)
        self.weight = self.weight * self.forgetting**count + float(
            np.sum(self.forgetting ** np.arange(count))
        )

    def covariance(self, first: int | None = None, length: int | None = None) -> Array:
        """Of `length` columns from column `first` of a block, time-major: entry t·branches + b."""
        low = 0 if first is None else first - self.start
        high = self.span if length is None else low + length
        if not 0 <= low < high <= self.span:
            raise ValueError(f"only columns {self.start} to {self.start + self.span - 1} of a block are kept")
        part = slice(low * self.branches, high * self.branches)
        lower = self._sums[part, part] / max(self.weight, 1e-300)
        return np.asarray(lower + np.tril(lower, -1).conj().T)
