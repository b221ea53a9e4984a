"""Gauss and Jordan's elimination, which solves a least-squares problem on its covariance.

Sweeping the first variables turns [[R, P], [Pᴴ, T]] into [[R⁻¹, R⁻¹·P], [−Pᴴ·R⁻¹, T − Pᴴ·R⁻¹·P]]: the
inverse, the best filters for the other variables, and the covariance of their errors. For the few dozen taps
of an equalizer, that takes less time than a call to LAPACK.
"""

import math

from blindrx.arrays import Samples
from blindrx.dsp.jit import scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import complex64, squared
from blindrx.dsp.jit.types import C8_2D

_ROUNDING = 2e-7  # for each variable: the least share of the power that float32 can resolve


@entry
def sweep(matrix: C8_2D, count: int, share: float) -> bool:
    """In place, on rows of whole vectors, after adding this share of R's mean power to its diagonal.

    No pivot falls below that, whatever rounding has done. False if R has no power, or is not finite.
    """
    loading = 0.0
    for p in range(count):
        loading += matrix[p, p].real * max(share / count, _ROUNDING)
    if not 1e-30 < loading < math.inf:
        return False
    for p in range(count):
        # Its imaginary part is only rounding, but dropping that would make the errors grow at each step.
        pivot = complex(max(matrix[p, p].real, 0.0) + loading, matrix[p, p].imag)
        inverse = complex64(pivot.conjugate() * (1 / squared(pivot)))
        for k in range(0, matrix.shape[1], 8):
            v.store(matrix, (p, k), v.multiply(v.load(matrix, (p, k)), v.splat_complex(inverse)))
        for i in range(len(matrix)):
            if i != p:
                factor = matrix[i, p]
                straight, crossed = v.splat(factor.real), v.splat(factor.imag) * v.splat_complex(-1 + 1j)
                for k in range(0, matrix.shape[1], 8):
                    own = v.load(matrix, (p, k))
                    v.store(matrix, (i, k), v.load(matrix, (i, k)) - own * straight - v.swap(own) * crossed)
                matrix[i, p] = -factor * inverse
        matrix[p, p] = inverse
    return True


@entry(allocates=True)
def swept(covariance: C8_2D, count: int, share: float) -> Samples:
    """A copy of what `fir.covariance` gives, with the first `count` variables swept, or else all NaN."""
    size = len(covariance)
    matrix = scratch.samples(size, -(-size // 8) * 8)
    for i in range(size):
        for k in range(size):
            matrix[i, k] = covariance[i, k]
    if not sweep(matrix, count, share):
        matrix[:] = math.nan  # an exception would leak the arrays
    return matrix
