"""A constellation, and all that receivers derive from its points."""

import cmath
import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import spatial, special

from blindrx.arrays import Array, Samples
from blindrx.constellations import POINTS, Constellation, Points, output_name, points_of
from blindrx.dsp import decide
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import C8_1D

_SAME = 1e-3  # of the spacing: points this near count as one
_ROUNDED = 0.05  # the same, for the symmetry of points that were typed with two or three digits
_HIGHEST_HARMONIC = 64
_NOISE_STEPS, _TRIALS, _LEAST_EFFICIENCY = 14, 8192, 0.003
_RADII, _RADIUS_STEP = 96, 1 / 32  # the table of `strip` reaches three times the rms amplitude


@dataclass(frozen=True, eq=False)
class Alphabet:
    name: str
    points: Array
    """Distinct, equally likely, and of unit mean power."""

    @cached_property
    def size(self) -> int:
        return len(self.points)

    @cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(_plane(self.points))

    @cached_property
    def spacing(self) -> float:
        """The least distance between points."""
        return float(self._tree.query(_plane(self.points), 2)[0][:, 1].min())

    @cached_property
    def symmetry(self) -> int:
        """Turning by 1/symmetry of a circle maps it onto itself."""
        orders = range(min(self.size, _HIGHEST_HARMONIC), 0, -1)
        return next(n for n in orders if self.holds(self.points * np.exp(2j * np.pi / n), _ROUNDED))

    @cached_property
    def kurtosis(self) -> float:
        """E|s|⁴: 1 for PSK, and 2 for Gaussian noise."""
        return float(np.mean(abs(self.points) ** 4))

    @cached_property
    def is_real(self) -> bool:
        return bool(abs(self.points.imag).max() < _SAME * self.spacing)

    @cached_property
    def is_psk(self) -> bool:
        return self.symmetry == self.size

    @cached_property
    def slicer(self) -> decide.Slicer:
        side = self.size if self.is_real else math.isqrt(self.size)
        levels = self.spacing * (np.arange(side) - (side - 1) / 2)
        grid = levels if self.is_real else np.add.outer(levels, 1j * levels).ravel()
        kind = decide.TABLE
        if side % 2 == 0 and len(grid) == self.size and self.holds(grid):
            kind = decide.SIGNS if side == 2 else decide.GRID
        elif self.size == 8 and self.holds(np.array(POINTS["8psk"])):
            kind = decide.OCTAGON
        shape = self.is_real, self.is_psk, self.symmetry, self.spacing, float(levels[-1])
        between, table = complex(np.exp(1j * np.pi / self.harmonic)), np.ones((3, _NOISE_STEPS), np.float32)
        slicer = decide.Slicer(kind, *shape, between, self.points.astype(np.complex64), table)
        for column in range(1, _NOISE_STEPS):
            table[:, column] = _efficiencies(slicer, decide.CERTAIN * self.spacing**2 * 2 ** (column / 2))
        return slicer

    def may_feed_back(self, noise: float) -> bool:
        """Whether few enough decisions are wrong in this noise to feed them back: about one in 30."""
        return noise < self.spacing**2 / 9

    def holds(self, points: Array, tolerance: float = _SAME) -> bool:
        """Whether all of these are among its own."""
        return bool(self._tree.query(_plane(points))[0].max() < tolerance * self.spacing)

    def decide(self, z: Array) -> Array:
        """The nearest points."""
        flat = whole_vectors(z, np.complex64)
        decide.decide_all(flat, self.slicer)
        return flat[: np.size(z)].reshape(np.shape(z))

    def soften(self, z: Array, noise: ArrayLike) -> tuple[Samples, Array, Array]:
        """`decide.soften` on an array. The noise broadcasts against it."""
        means, powers = whole_vectors(z, np.complex64), whole_vectors(z, np.float32, noise)
        likelihoods = np.empty_like(powers)
        decide.soften_all(means, powers, likelihoods, self.slicer)
        count, shape = np.size(z), np.shape(z)
        return means[:count].reshape(shape), powers[:count].reshape(shape), likelihoods[:count].reshape(shape)

    @cached_property
    def harmonic(self) -> int:
        """The m whose line `strip` makes strongest: 4 for QAM, 8 for 8PSK. A multiple of the symmetry."""
        orders = range(self.symmetry, _HIGHEST_HARMONIC + 1, self.symmetry)
        return max(orders, key=lambda m: _harmonic_table(self, m, self._marginal_noise)[1])

    def strip(self, z: Array, noise: float | None = None) -> Samples:
        """Takes the modulation off z = (symbol + noise)·exp(jθ), and leaves a mean of phase m·θ.

        The result is c(|z|)·exp(jm·arg z), where c(r) = E[exp(−jm·arg z) given |z| = r and θ = 0]. That
        weighs each radius by what it says of the phase, which is best for a faint line.
        """
        stripped = np.array(z, np.complex64, order="C")
        _strip(stripped.reshape(-1), self.harmonic, self._radii(noise))
        return stripped

    def axes(self, z: Array, noise: float | None = None) -> list[complex]:
        """The turns that may take the θ of `strip` off a row, but for those that the symmetry repeats."""
        m = self.harmonic
        line = cmath.phase(_strip(np.array(z, np.complex64), m, self._radii(noise)))
        return [cmath.rect(1, -(line + 2 * math.pi * n) / m) for n in range(m // self.symmetry)]

    def _radii(self, noise: float | None) -> Samples:
        return _harmonic_table(self, self.harmonic, 2.0 ** round(math.log2(noise or self._marginal_noise)))[0]

    @property
    def _marginal_noise(self) -> float:
        """At which about one decision in ten is wrong; or what a rough equalizer leaves, if that is more."""
        return max(self.spacing**2 / 6, 0.03)


def alphabet_of(constellation: str) -> Alphabet:
    """Of the symbols that come out."""
    name = output_name(constellation)
    return _alphabet(name, points_of(name) if isinstance(name, Constellation) else None)


@lru_cache(maxsize=64)
def _alphabet(name: str, own: Points | None) -> Alphabet:
    points = np.array(own or points_of(name))
    points.flags.writeable = False
    return Alphabet(name, points)


def _plane(points: Array) -> Array:
    return np.column_stack([points.real, points.imag])


def whole_vectors(like: Array, dtype: type, values: ArrayLike | None = None) -> Array:
    """A flat copy of `like`, or of `values` in its shape, padded with ones to a multiple of 16."""
    like = np.asarray(like)
    flat: Array = np.empty(-(-like.size // 16) * 16, dtype)
    flat[: like.size].reshape(like.shape)[...] = like if values is None else values
    flat[like.size :] = 1
    return flat


@cache
def _trials(count: int) -> tuple[Array, Samples]:
    """Numbers below 1, and unit Gaussian noise, from Kronecker's evenly spread sequence."""
    choice, radius, angle = (np.outer([0.8191725134, 0.6710436067, 0.5497004779], np.arange(count)) + 0.5) % 1
    return choice, (np.sqrt(-np.log1p(-radius)) * np.exp(2j * np.pi * angle)).astype(np.complex64)


def _efficiencies(slicer: decide.Slicer, noise: float) -> Array:
    """Fisher's information, E[(log-likelihood's derivative)²], over that of known symbols."""
    choice, unit_noise = _trials(_TRIALS if len(slicer.points) <= 256 else _TRIALS // 8)
    z = slicer.points[(choice * len(slicer.points)).astype(int)] + np.float32(math.sqrt(noise)) * unit_noise
    means, variances = z.copy(), np.full(len(z), noise, np.float32)
    decide.soften_all(means, variances, np.empty_like(variances), slicer)
    products, error = z * means.conj(), noise / 2 if slicer.is_real else noise
    level = products.real - abs(means) ** 2 - variances
    miss = means * (1 + error) - (z.real if slicer.is_real else z)
    found = (
        2 * np.mean(products.imag**2) / noise,
        2 * np.mean(level**2) / noise,
        np.mean(abs(miss) ** 2) / (error + error**2),
    )
    return np.asarray(np.clip(found, _LEAST_EFFICIENCY, 1))


@lru_cache(maxsize=256)
def _harmonic_table(alphabet: Alphabet, m: int, noise: float) -> tuple[Samples, float]:
    """c(r) on a grid of radii, and the mean of |c|².

    A point p adds exp(−(r² + |p|²)/N)·Iₘ(2r|p|/N)·exp(−jm·arg p) to the mth harmonic of the density at r.
    """
    rings, ring_of = np.unique((abs(alphabet.points) * 128).round() / 128, return_inverse=True)
    turns = np.zeros(len(rings), complex)
    np.add.at(turns, ring_of, np.exp(-1j * m * np.angle(alphabet.points)))
    r = (np.arange(_RADII)[:, None] + 0.5) * _RADIUS_STEP
    nearness, argument = np.exp(-((r - rings) ** 2) / noise), 2 * r * rings / noise
    density = nearness * special.ive(0, argument) @ np.bincount(ring_of)
    # The floor fades out radii that the noise cannot explain, such as an impulse's.
    table = nearness * special.ive(m, argument) @ turns / (density + 1e-3 * density.max())
    return table.astype(np.complex64), float(np.average(abs(table) ** 2, weights=density * r[:, 0]))


@entry
def _strip(z: C8_1D, m: int, table: C8_1D) -> complex:
    """Returns the sum of the results."""
    total = 0j
    for n in range(len(z)):
        radius = math.sqrt(z[n].real * z[n].real + z[n].imag * z[n].imag)
        if not 0 < radius < _RADII * _RADIUS_STEP:
            z[n] = 0
            continue
        unit = complex(z[n].real / radius, z[n].imag / radius)
        raised, bits = table[int(radius * (1 / _RADIUS_STEP))], m
        while bits:
            raised, unit, bits = raised * unit if bits & 1 else raised, unit * unit, bits >> 1
        z[n], total = raised, total + raised
    return total
