"""Single-precision matrix kernels for subspace tracking. Every dimension is padded to a multiple of 8."""

import math

import numpy as np

from blindrx.arrays import Array, Samples, aligned
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline
from blindrx.dsp.jit.types import C8_2D


def zeros(*shape: int) -> Samples:
    """A matrix, or a stack of them."""
    *stack, rows, columns = shape
    return aligned(*stack, -(-rows // 8) * 8, -(-columns // 8) * 8)


def padded(matrix: Array) -> Samples:
    result = zeros(*matrix.shape)
    result[..., : matrix.shape[-2], : matrix.shape[-1]] = matrix
    return result


@inline
def _add(sums: lanes.Pair, x: v.Vector, factor: complex) -> lanes.Pair:
    """Keeps Σ x·Re(factor) and Σ x·Im(factor) apart, so that the loop has no shuffles."""
    return sums[0] + x * v.splat(factor.real), sums[1] + x * v.splat(factor.imag)


@inline
def _finish(out: Samples, row: int, column: int, sums: lanes.Pair, conjugate: bool, keep: float) -> None:
    total = v.minus_j(sums[0], sums[1]) if conjugate else v.plus_j(sums[0], sums[1])
    v.store(out, (row, column), total + v.load(out, (row, column)) * v.splat(keep))


@entry
def multiply(a: C8_2D, adjoint: bool, b: C8_2D, keep: float, out: C8_2D) -> None:
    """out = a·b + keep·out, with aᴴ in place of a if `adjoint`. The inner dimension is b's rows."""
    for i in range(0, out.shape[0], 4 if v.WIDE else 2):
        for column in range(0, out.shape[1], 8):
            p = q = r = s = lanes.spread(0j)
            if adjoint:
                for k in range(len(b)):
                    x = v.load(b, (k, column))
                    p, q = _add(p, x, a[k, i]), _add(q, x, a[k, i + 1])
                    r, s = _add(r, x, a[k, i + 2]), _add(s, x, a[k, i + 3])
            else:
                for k in range(len(b)):
                    x = v.load(b, (k, column))
                    p, q = _add(p, x, a[i, k]), _add(q, x, a[i + 1, k])
                    r, s = _add(r, x, a[i + 2, k]), _add(s, x, a[i + 3, k])
            _finish(out, i, column, p, adjoint, keep)
            _finish(out, i + 1, column, q, adjoint, keep)
            if v.WIDE:  # otherwise the compiler drops these sums
                _finish(out, i + 2, column, r, adjoint, keep)
                _finish(out, i + 3, column, s, adjoint, keep)


@inline
def _above(upper: Samples, i: int, x: Samples, column: int) -> v.Vector:
    """Σ conj(upper[k, i])·x[k] over k < i."""
    sums = lanes.spread(0j)
    for k in range(i):
        sums = _add(sums, v.load(x, (k, column)), upper[k, i])
    return v.minus_j(sums[0], sums[1])


@entry
def factor(matrix: C8_2D, size: int, loading: float, upper: C8_2D) -> None:
    """U with Uᴴ·U = matrix + loading·I. No pivot falls below the loading, whatever rounding has done."""
    for i in range(size):
        for column in range(i // 8 * 8, matrix.shape[1], 8):
            v.store(upper, (i, column), v.load(matrix, (i, column)) - _above(upper, i, upper, column))
        root = math.sqrt(max(upper[i, i].real + loading, loading))
        for column in range(i // 8 * 8, matrix.shape[1], 8):
            v.store(upper, (i, column), v.load(upper, (i, column)) * v.splat(1 / root))
        upper[i, i] = root


@entry
def solve(upper: C8_2D, size: int, x: C8_2D) -> None:
    """x ← (Uᴴ·U)⁻¹·x."""
    for i in range(size):
        scale = v.splat(1 / upper[i, i].real)
        for column in range(0, x.shape[1], 8):
            v.store(x, (i, column), (v.load(x, (i, column)) - _above(upper, i, x, column)) * scale)
    for i in range(size - 1, -1, -1):
        scale = v.splat(1 / upper[i, i].real)
        for column in range(0, x.shape[1], 8):
            sums = lanes.spread(0j)
            for k in range(i + 1, size):
                sums = _add(sums, v.load(x, (k, column)), upper[i, k])
            v.store(x, (i, column), (v.load(x, (i, column)) - v.plus_j(sums[0], sums[1])) * scale)


@entry
def orthonormalise(x: C8_2D, count: int, scratch: C8_2D) -> None:
    """Modified Gram-Schmidt on the first `count` columns. `scratch` has a row as long as x's."""
    for own in range(count):
        first = own // 8 * 8
        for column in range(first, x.shape[1], 8):
            sums = lanes.spread(0j)
            for k in range(len(x)):
                sums = _add(sums, v.load(x, (k, column)), x[k, own])
            v.store(scratch, (0, column), v.minus_j(sums[0], sums[1]))
        energy = scratch[0, own].real + 1e-30
        for column in range(first, x.shape[1]):
            scratch[0, column] = scratch[0, column] / energy if column > own else 0
        scale = np.float32(1 / math.sqrt(energy))
        for k in range(len(x)):
            value = x[k, own]
            for column in range(first, x.shape[1], 8):
                share = v.multiply(v.load(scratch, (0, column)), v.splat_complex(value))
                v.store(x, (k, column), v.load(x, (k, column)) - share)
            x[k, own] = value * scale
