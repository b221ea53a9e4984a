"""Which bits each point stands for. A point's *label* is its bits as a number, the first bit highest."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from blindrx.arrays import Array, Samples
from blindrx.constellations import POINTS
from blindrx.dsp.alphabet import Alphabet, alphabet_of

# DVB-S2's labels (ETSI EN 302 307-1, figures 11 and 12), in the order of our points.
_APSK_LABELS = {
    "16apsk": "12 14 15 13  4 0 8 10 2 6 7 3 11 9 1 5",
    "32apsk": "17 21 23 19  16 0 1 5 4 20 22 6 7 3 2 18  24 8 25 9 13 29 12 28 30 14 31 15 11 27 10 26",
}
_ABSENT = 1e3  # where the labels lie that no point has, if their number is no power of two


def _gray(count: int) -> Array:
    return np.arange(count) ^ np.arange(count) >> 1


def gray_labels(name: str) -> Array:
    """Gray code around the circle for PSK. For a grid, I's bits then Q's, from the highest level down.

    APSK has DVB-S2's labels, and points with no name are numbered as they are listed.
    """
    alphabet = alphabet_of(name)
    if name in _APSK_LABELS:
        return np.array(_APSK_LABELS[name].split(), int)
    if alphabet.name not in POINTS:
        return np.arange(alphabet.size)
    if alphabet.is_psk and alphabet.symmetry != 4:
        return _gray(alphabet.size)
    if alphabet.is_real:
        return _gray(alphabet.size)[::-1]
    i, q = (
        np.rint(2 * rail / alphabet.spacing).astype(int)
        for rail in (alphabet.points.real, alphabet.points.imag)
    )
    rows = 1 << (alphabet.size.bit_length() - 1) // 2
    columns = alphabet.size // rows
    # A cross is a rectangle whose outer columns were folded above and below it, which keeps it nearly Gray.
    moved, outer = abs(q) > rows, abs(i) > rows // 2
    i = np.where(moved, np.sign(i) * np.where(outer, abs(i) + rows, 2 * rows - abs(i)), i)
    q = np.where(moved, np.sign(q) * np.where(outer, 2 * rows - abs(q), abs(q) - rows), q)
    return np.asarray(_gray(columns)[(columns - 1 - i) // 2] * rows + _gray(rows)[(rows - 1 - q) // 2])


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
    """The label that a point has after `mirror`. It is empty if the mirror image is another alphabet."""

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


def bit_mapping(name: str, labels: tuple[int, ...] | None = None) -> BitMapping:
    """`labels` follow the order of the constellation's points; the default is Gray."""
    return _mapping(alphabet_of(name), labels)


@lru_cache(maxsize=64)
def _mapping(shape: Alphabet, labels: tuple[int, ...] | None) -> BitMapping:
    points = np.full(1 << (shape.size - 1).bit_length(), _ABSENT, np.complex64)
    points[np.array(labels or gray_labels(shape.name))] = shape.points
    tree = KDTree(np.stack([points.real, points.imag], -1))

    def labels_of(moved: Array) -> Array:
        found = tree.query(np.stack([moved.real, moved.imag], -1))[1]
        return np.where(abs(points) < _ABSENT, found, np.arange(len(points))).astype(np.int64)

    turns = np.exp(2j * np.pi * np.arange(shape.symmetry) / shape.symmetry)
    sectors = np.floor(np.angle(points) * shape.symmetry / (2 * np.pi) + 1e-3).astype(np.int64)
    side = math.isqrt(len(points))
    levels, image = points.real[::side], _mirror(shape.points, shape.symmetry)
    separate = shape.symmetry == 4 and side**2 == shape.size
    separate = separate and np.allclose((levels[:, None] + 1j * levels).ravel(), points)
    mirrored = labels_of(_mirror(points, shape.symmetry))[: len(points) * shape.holds(image)]
    axis = levels.astype(np.complex64) if separate else None
    return BitMapping(points, axis, sectors % shape.symmetry, labels_of(turns[:, None] * points), mirrored)
