"""Which bits each point stands for. A point's *label* is its bits as a number, the first bit highest."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.alphabet import alphabet_of


def gray_labels(name: str) -> Array:
    """Gray code around the circle for PSK. For a grid, I's bits then Q's, from the highest level down."""
    alphabet = alphabet_of(name)
    if alphabet.is_psk and alphabet.symmetry != 4:
        return np.arange(alphabet.size) ^ np.arange(alphabet.size) >> 1
    steps = np.arange(math.isqrt(alphabet.size))[::-1]
    axis = steps ^ steps >> 1
    return np.asarray((axis[:, None] * len(axis) + axis).ravel())


@dataclass(frozen=True, eq=False)
class BitMapping:
    points: Samples
    """The point of each label."""
    levels: Samples | None
    """The level of each label of one axis, if I and then Q carry half of the bits each, in the same way."""
    sectors: Array
    """For each label, how many turns of the symmetry lie between the first sector and its point."""
    turned: Array
    """(turns, labels): the label that a point has after so many turns."""
    mirrored: Array
    """The label that a point has after `mirror`."""

    @property
    def bits_per_symbol(self) -> int:
        return len(self.points).bit_length() - 1

    @property
    def symmetry(self) -> int:
        return len(self.turned)

    def mirror(self, symbols: Samples) -> Samples:
        """Inverts the spectrum, about the axis that leaves the first sector where it is."""
        return _mirror(symbols, self.symmetry)


def _mirror(symbols: Samples, symmetry: int) -> Samples:
    return symbols.conj() * np.complex64(1j if symmetry == 4 else 1)


@lru_cache(maxsize=64)
def bit_mapping(name: str, labels: tuple[int, ...] | None = None) -> BitMapping:
    """`labels` follow the order of the constellation's points; the default is Gray."""
    shape = alphabet_of(name)
    points = shape.points[np.argsort(labels or gray_labels(name))].astype(np.complex64)

    def labels_of(moved: Array) -> Array:
        return np.asarray(np.abs(moved[..., None] - points).argmin(-1), np.int64)

    turns = np.exp(2j * np.pi * np.arange(shape.symmetry) / shape.symmetry)
    sectors = np.floor(np.angle(points) * shape.symmetry / (2 * np.pi) + 1e-3).astype(np.int64)
    levels = points.real[:: math.isqrt(shape.size)]
    separate = shape.symmetry == 4 and np.allclose((levels[:, None] + 1j * levels).ravel(), points)
    turned, mirrored = labels_of(turns[:, None] * points), labels_of(_mirror(points, shape.symmetry))
    axis = levels.astype(np.complex64) if separate else None
    return BitMapping(points, axis, sectors % shape.symmetry, turned, mirrored)
