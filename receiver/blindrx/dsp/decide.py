"""Hard and soft decisions, a vector at a time.

For z = s + noise of power N, point p has the weight w = exp(−|z − p|²/N). The posterior mean is Σ w·p / Σ w,
and the likelihood is the mean of w over N (π times the density). A square grid factors into its two axes.
"""

import math
from typing import NamedTuple

from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import either, entry, inline
from blindrx.dsp.jit.lanes import Pair
from blindrx.dsp.jit.types import C8_1D, F4_1D, F4_2D

SIGNS, GRID, OCTAGON, TABLE = range(4)
"""How the nearest point is found: by the signs, by rounding, by 8PSK's sectors, or by trying them all."""

_HALF_ROOT = math.sqrt(0.5)
_TAN_EIGHTH = math.tan(math.pi / 8)
_NEGLIGIBLE = 7.0  # a level whose weight is below exp(−this) of the nearest one's is left out
CERTAIN = 0.03
"""With less noise than this share of the squared spacing, one decision in 20,000 is in doubt."""
PHASE, LEVEL, TAPS = range(3)
"""The rows of `Slicer.efficiencies`. Its columns are half an octave of noise apart, from CERTAIN up."""


class Slicer(NamedTuple):
    """What kernels know of an `Alphabet`."""

    kind: int
    is_real: bool
    is_psk: bool
    symmetry: int
    spacing: float
    edge: float
    """The outermost level of a grid."""
    between: complex
    """The rotation that puts the points half-way between their own angles."""
    points: C8_1D
    efficiencies: F4_2D
    """The table that `efficiency` reads."""


@inline
def nearest_level(x: v.Vector, spacing: float, edge: float) -> v.Vector:
    """On one axis of a grid."""
    if edge < spacing:
        return v.copysign(v.splat(edge), x)
    levels = v.floor(x * v.splat(1 / spacing)) * v.splat(spacing) + v.splat(spacing / 2)
    return v.maximum(v.minimum(levels, v.splat(edge)), v.splat(-edge))


@inline
def _level(x: v.Vector, slicer: Slicer) -> v.Vector:
    return nearest_level(x, slicer.spacing, slicer.edge)


@inline
def decide_vector(z: v.Vector, slicer: Slicer) -> v.Vector:
    """The nearest points to 8 complex numbers."""
    if slicer.kind <= GRID:
        return _level(z, slicer) * v.splat_complex(1 + 0j if slicer.is_real else 1 + 1j)
    if slicer.kind == OCTAGON:
        own, tangent = v.absolute(z), v.splat(_TAN_EIGHTH)
        size = v.where_less(v.swap(own), tangent * own, v.splat(1), v.splat(_HALF_ROOT))
        return v.copysign(v.where_less(own, tangent * v.swap(own), v.zeros(), size), z)
    nearest, least = v.splat_complex(slicer.points[0]), v.splat(math.inf)
    for point in slicer.points:
        distance = v.power(z - v.splat_complex(point))
        nearest = v.where_less(distance, least, v.splat_complex(point), nearest)
        least = v.minimum(distance, least)
    return nearest


@inline
def decide(z: Pair, slicer: Slicer) -> Pair:
    """The nearest points to 16."""
    if slicer.kind <= GRID:
        return _level(z[0], slicer), v.zeros() if slicer.is_real else _level(z[1], slicer)
    return lanes.split(decide_vector(v.zip_low(*z), slicer), decide_vector(v.zip_high(*z), slicer))


@inline
def _soften_axis(x: v.Vector, slicer: Slicer, precision: v.Vector, noise: float) -> tuple[v.Vector, ...]:
    """The mean, the variance, Σ w over the nearest level's w, and the squared distance to that level."""
    nearest, one = _level(x, slicer), v.splat(1)
    if slicer.kind == SIGNS:
        other = lanes.exp(v.absolute(x) * precision * v.splat(-4 * slicer.edge))
        mean = nearest * (one - other) / (one + other)
        return mean, nearest * nearest - mean * mean, one + other, (x - nearest) * (x - nearest)
    total, first, second, limit = one, v.zeros(), v.zeros(), v.splat(slicer.edge + slicer.spacing / 2)
    pull, step = (x - nearest) * v.splat(2), slicer.spacing
    while step < 2.01 * slicer.edge and step * (step - slicer.spacing) < _NEGLIGIBLE * noise:
        for offset in (v.splat(step), v.splat(-step)):
            weight = lanes.exp(offset * (pull - offset) * precision)
            weight = v.where_less(v.absolute(nearest + offset), limit, weight, v.zeros())
            total, first, second = total + weight, first + weight * offset, second + weight * offset * offset
        step += slicer.spacing
    share = one / total
    shift = first * share
    return nearest + shift, second * share - shift * shift, total, (x - nearest) * (x - nearest)


@inline
def _nearness(twice_z: Pair, p: complex) -> v.Vector:
    """|z|² − |z − p|²."""
    size = p.real * p.real + p.imag * p.imag
    return twice_z[0] * v.splat(p.real) + (twice_z[1] * v.splat(p.imag) - v.splat(size))


@inline
def soften(z: Pair, slicer: Slicer, noise: v.Vector) -> tuple[Pair, v.Vector, v.Vector]:
    """For 16 symbols, each in noise of its own power: the posterior mean and variance, and log-likelihood."""
    precision, worst, share = v.splat(1) / noise, v.largest(noise), v.splat(1 / len(slicer.points))
    if worst < CERTAIN * slicer.spacing**2:
        mean, peak = decide(z, slicer), lanes.log(precision * share)  # which a caller's loop computes once
        return mean, v.zeros(), peak - lanes.power(lanes.minus(z, mean)) * precision
    if slicer.kind <= GRID:
        x, variance, total, least = _soften_axis(z[0], slicer, precision, worst)
        y, more_variance, more_total, more_least = v.zeros(), v.zeros(), v.splat(1), z[1] * z[1]
        if not slicer.is_real:
            y, more_variance, more_total, more_least = _soften_axis(z[1], slicer, precision, worst)
        mean = x, y
        variance += more_variance
        total = total * more_total
        least += more_least
    else:
        pull, best = lanes.scaled(z, v.splat(2)), v.splat(-math.inf)
        for point in slicer.points:
            best = v.maximum(_nearness(pull, point), best)
        least, total, energy, mean = lanes.power(z) - best, v.zeros(), v.zeros(), lanes.spread(0j)
        octaves = precision * v.splat(1 / math.log(2))
        for point in slicer.points:
            weight = lanes.exp2((_nearness(pull, point) - best) * octaves)
            total, energy = (
                total + weight,
                energy + weight * v.splat(point.real * point.real + point.imag * point.imag),
            )
            mean = lanes.plus(mean, lanes.scaled(lanes.spread(point), weight))
        mean = lanes.scaled(mean, v.splat(1) / total)
        variance = v.maximum(energy / total - lanes.power(mean), v.zeros())
    return mean, variance, lanes.log(total * precision * share) - least * precision


@either
def efficiency(slicer: Slicer, row: int, noise: float) -> float:
    """What soft decisions say of a phase, a level or an equalizer, as a share of what known symbols would.

    An estimate from them needs 1/efficiency as many symbols, and Newton's step is EM's over this.
    """
    place = 2 * math.log2(max(noise / (CERTAIN * slicer.spacing**2), 1.0))
    column = min(int(place), slicer.efficiencies.shape[1] - 2)
    low, high = slicer.efficiencies[row, column], slicer.efficiencies[row, column + 1]
    return float(low + (high - low) * min(place - column, 1.0))


@entry
def decide_all(z: C8_1D, slicer: Slicer) -> None:
    """In place, on a multiple of 8."""
    for n in range(0, len(z), 8):
        v.store(z, n, decide_vector(v.load(z, n), slicer))


@entry
def soften_all(z: C8_1D, noise: F4_1D, likelihoods: F4_1D, slicer: Slicer) -> None:
    """On a multiple of 16. The means replace z, and the variances the noise."""
    for n in range(0, len(z), 16):
        mean, variance, likelihood = soften(lanes.load(z, n), slicer, v.load(noise, n))
        lanes.store(z, n, mean)
        v.store(noise, n, variance)
        v.store(likelihoods, n, likelihood)
