"""Solves small Hermitian systems inside kernels, where a call to LAPACK would cost more than the work."""

import math

from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C16_1D, C16_2D


@entry
def factor(matrix: C16_2D, loading: float, lower: C16_2D) -> bool:
    """L with L·Lᴴ = matrix + loading·I, storing the inverse of its diagonal. False if there is none."""
    size = len(matrix)
    for j in range(size):
        own = lower[j]
        pivot = matrix[j, j].real + loading
        for k in range(j):
            pivot -= squared(own[k])
        if not pivot > 0:
            return False
        scale = 1 / math.sqrt(pivot)
        own[j] = scale
        for i in range(j + 1, size, 2):  # two rows share the loads of `own`; an odd one out is done twice
            after = min(i + 1, size - 1)
            first, second, a, b = lower[i], lower[after], matrix[i, j], matrix[after, j]
            for k in range(j):
                a, b = a - first[k] * own[k].conjugate(), b - second[k] * own[k].conjugate()
            first[j], second[j] = a * scale, b * scale
    return True


@entry
def solve(lower: C16_2D, vector: C16_1D) -> None:
    """Replaces the vector b by (L·Lᴴ)⁻¹ b."""
    for i in range(len(vector)):
        total = vector[i]
        for k in range(i):
            total -= lower[i, k] * vector[k]
        vector[i] = total * lower[i, i].real
    for i in range(len(vector) - 1, -1, -1):
        known = vector[i] * lower[i, i].real
        vector[i] = known
        for k in range(i):
            vector[k] -= lower[i, k].conjugate() * known
