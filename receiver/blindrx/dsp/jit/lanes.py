"""Arithmetic on whole vectors: 16 complex numbers as a `Pair`, and the elementary functions.

A *batch* is a float32 array (rows, 32) with a pair in each row: real parts from column RE, imaginary from IM.
"""

import math

import numpy as np

from blindrx.arrays import Floats, Samples, aligned
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline

RE, IM = 0, v.LANES

Pair = tuple[v.Vector, v.Vector]
"""A vector of real parts and one of imaginary parts."""

NUMBERS = np.arange(v.LANES, dtype=np.float32)
"""0 to 15."""
COUNTING = np.repeat(np.arange(8, dtype=np.float32), 2)
"""0 to 7, each in both halves of a complex number."""

_S1, _S3, _S5, _S7, _S9 = (
    (-1) ** n * (2 * math.pi) ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(5)
)
_E1, _E2, _E3, _E4 = (math.log(2) ** n / math.factorial(n) for n in range(1, 5))


def batch(rows: int) -> Floats:
    return aligned(rows, 2 * v.LANES, dtype=np.float32)


@inline
def get(rows: Floats, row: int) -> Pair:
    return v.load(rows, (row, RE)), v.load(rows, (row, IM))


@inline
def put(rows: Floats, row: int, z: Pair) -> None:
    v.store(rows, (row, RE), z[0])
    v.store(rows, (row, IM), z[1])


@inline
def get_lane(rows: Floats, row: int, lane: int) -> complex:
    return complex(rows[row, RE + lane], rows[row, IM + lane])


@inline
def put_lane(rows: Floats, row: int, lane: int, z: complex) -> None:
    rows[row, RE + lane], rows[row, IM + lane] = z.real, z.imag


@inline
def split(first: v.Vector, second: v.Vector) -> Pair:
    """From twice 8 complex numbers."""
    return v.evens(first, second), v.odds(first, second)


@inline
def load(samples: Samples, at: int) -> Pair:
    """`at` counts through the flat array."""
    return split(v.load(samples, at), v.load(samples, at + 8))


@inline
def store(samples: Samples, at: int, z: Pair) -> None:
    v.store(samples, at, v.zip_low(*z))
    v.store(samples, at + 8, v.zip_high(*z))


@inline
def spread(z: complex) -> Pair:
    """The same number in every lane."""
    return v.splat(z.real), v.splat(z.imag)


@inline
def times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def times_conjugate(a: Pair, b: Pair) -> Pair:
    """a·conj(b)."""
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@inline
def plus(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


@inline
def minus(a: Pair, b: Pair) -> Pair:
    return a[0] - b[0], a[1] - b[1]


@inline
def scaled(z: Pair, gain: v.Vector) -> Pair:
    return z[0] * gain, z[1] * gain


@inline
def power(z: Pair) -> v.Vector:
    return z[0] * z[0] + z[1] * z[1]


@inline
def total(z: Pair) -> complex:
    return complex(v.complex_total(v.zip_low(*z) + v.zip_high(*z)))


@inline
def _sine(cycles: v.Vector) -> v.Vector:
    """sin(2π·cycles), to 4e-6."""
    t = cycles - v.nearest(cycles)
    t = v.copysign(v.minimum(v.absolute(t), v.splat(0.5) - v.absolute(t)), t)
    u = t * t
    return t * (
        v.splat(_S1) + u * (v.splat(_S3) + u * (v.splat(_S5) + u * (v.splat(_S7) + u * v.splat(_S9))))
    )


@inline
def phasors(cycles: v.Vector) -> v.Vector:
    """exp(j2π·cycles) as 8 complex numbers, for cycles given in both halves of each."""
    return _sine(cycles + v.splat_complex(0.25))  # a cosine is the sine a quarter of a cycle later


@inline
def cis(cycles: v.Vector) -> Pair:
    """exp(j2π·cycles) for 16."""
    return _sine(cycles + v.splat(0.25)), _sine(cycles)


@inline
def exp(x: v.Vector) -> v.Vector:
    return exp2(x * v.splat(1 / math.log(2)))


@inline
def exp2(x: v.Vector) -> v.Vector:
    """To 6e-5, for x below 115. It stops at 2⁻⁵⁰, so that products stay clear of slow denormal numbers."""
    octaves = v.maximum(x, v.splat(-50))
    whole = v.nearest(octaves)
    f = octaves - whole
    return v.ldexp(
        v.splat(1) + f * (v.splat(_E1) + f * (v.splat(_E2) + f * (v.splat(_E3) + f * v.splat(_E4)))), whole
    )


@inline
def log(x: v.Vector) -> v.Vector:
    """To 2e-6, for positive x."""
    whole = v.exponent(x * v.splat(math.sqrt(2)))
    rest = v.ldexp(x, v.zeros() - whole)
    s = (rest - v.splat(1)) / (rest + v.splat(1))
    return whole * v.splat(math.log(2)) + s * (v.splat(2) + s * s * (v.splat(2 / 3) + s * s * v.splat(2 / 5)))
