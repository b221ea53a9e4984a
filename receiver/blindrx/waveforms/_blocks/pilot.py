"""A known block that recurs among the data: its default symbols, and finding it in a stream.

The receiver joins at any moment, so it does not know which blocks are pilots. It looks for the place in
the interval where the blocks are a mixture of the pilot's rows, and nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from blindrx.arrays import Array
from blindrx.dsp.alphabet import Alphabet, alphabet_of

LEAST_REPEATS = 2
_MOST_REPEATS = 8
_FINENESS = 8  # carrier offsets tried for each cycle a block
_LEAST_MATCH = 0.8  # of the correlation with the pilot; a locked receiver's symbols reach 0.9


def _built_in(alphabet: Alphabet, layers: int, size: int) -> Array:
    """Points chosen by x ← 75 x mod 65537 from x = 1: the first such block that tells the layers apart."""
    state = 1
    while True:
        states = [state := 75 * state % 65537 for _ in range(layers * size)]
        block = alphabet.points[np.array(states) // 16 % alphabet.size].reshape(layers, size)
        if _tells_layers_apart(block):
            return np.asarray(block)


def _as_points(values: Array, alphabet: Alphabet) -> Array:
    """Takes points of unit mean power, or on the grid of odd whole numbers."""
    if np.isfinite(values).all():
        for scaled in (values, values * alphabet.spacing / 2):
            points = alphabet.decide(scaled)
            if abs(points - scaled).max() < 0.01:
                return points
    raise ValueError(f"each symbol should be a point of {alphabet.name}, such as {alphabet.points[1]:.3f}")


def _tells_layers_apart(block: Array) -> bool:
    gains = np.linalg.svd(block, compute_uv=False)
    return bool(gains[-1] > gains[0] / 4)


class Sighting(NamedTuple):
    place: int
    """Of the pilot among the candidates."""
    frequency: float
    """Of the turn within a block, in cycles a sample."""
    share: float
    """Of the energy there that the pilot explains."""


def sight(candidates: Array, known: Array) -> Sighting:
    """Searches (layers, repeats, places, M) values for a mixture of the `known` rows, turning at any rate."""
    size = fft.next_fast_len(_FINENESS * known.shape[1])
    explained = np.zeros((candidates.shape[2], size))
    for basis in np.linalg.qr(known.conj().T)[0].T:
        for layer in candidates:
            explained += (abs(fft.fft(layer * basis, size)) ** 2).sum(0)
    shares = explained / ((abs(candidates) ** 2).sum((0, 1, 3))[:, None] + 1e-300)
    place, peak = np.unravel_index(shares.argmax(), shares.shape)
    return Sighting(int(place), float(fft.fftfreq(size)[peak]), float(shares[place, peak]))


@dataclass(frozen=True, eq=False)
class Pilot:
    block: Array
    """(layers, M) symbols."""
    interval: int
    """Blocks from one pilot to the next."""

    @classmethod
    def of(cls, name: str, layers: int, size: int, interval: int, given: Sequence[complex] | None) -> Self:
        """With the `given` symbols, or else built-in ones. `size` is at least twice `layers`."""
        alphabet = alphabet_of(name)
        if given is None:
            return cls(_built_in(alphabet, layers, size), interval)
        block = _as_points(np.reshape(given, (layers, size)), alphabet)
        if not _tells_layers_apart(block):
            raise ValueError("the layers' rows are too much alike to tell the layers apart")
        return cls(block, interval)

    def separate(self, symbols: Array) -> Array:
        """Unmixes (layers, blocks, M) symbols that may turn at a carrier offset, and orders the layers."""
        candidates = self._candidates(symbols)
        place, frequency, _ = sight(candidates, self.block)
        turning = self.block * np.exp(2j * np.pi * frequency * np.arange(self.block.shape[1]))
        mixings = candidates[:, :, place].swapaxes(0, 1) @ np.linalg.pinv(turning)
        # Each repeat shows the same mixing at another carrier phase.
        common = np.linalg.svd(mixings.reshape(len(mixings), -1), full_matrices=False)[2][0]
        return np.tensordot(np.linalg.inv(common.reshape(mixings.shape[1:])), symbols, 1)

    def anchor(self, symbols: Array, symmetry: int) -> Array | None:
        """The matrix that gives each layer its true place and rotation, or None if the pilot is not there."""
        candidates = self._candidates(symbols)
        layers, repeats = candidates.shape[:2]
        products = np.einsum("krpm,jm->pjk", candidates, self.block.conj()) / repeats
        powers = (abs(candidates) ** 2).sum(3).mean(1).T[:, None] * (abs(self.block) ** 2).sum(1)[:, None]
        matches = abs(products) / np.sqrt(powers)
        place = matches.max(2).min(1).argmax()
        rows, source = np.arange(layers), matches[place].argmax(1)
        if len(set(source)) < layers or not matches[place, rows, source].min() > _LEAST_MATCH:
            return None
        steps = np.round(np.angle(products[place, rows, source]) * symmetry / (2 * np.pi))
        return np.asarray(np.exp(-2j * np.pi * steps / symmetry)[:, None] * np.eye(layers)[source])

    def _candidates(self, symbols: Array) -> Array:
        repeats = min(symbols.shape[1] // self.interval, _MOST_REPEATS)
        if repeats < LEAST_REPEATS:
            raise np.linalg.LinAlgError("too few blocks to find the pilot")
        return symbols[:, : repeats * self.interval].reshape(len(symbols), repeats, self.interval, -1)
