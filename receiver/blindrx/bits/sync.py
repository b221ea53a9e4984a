"""Finds a sync word under every rotation and inversion, and decides which of them is true.

A short word also turns up by chance, so an orientation is believed only once its matches are so many, or
so exact, that random bits would seldom give them, and no other orientation does nearly as well.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from blindrx.arrays import Array
from blindrx.bits.mapping import BitMapping
from blindrx.bits.settings import BitsSettings, chance_of_match
from blindrx.dsp.jit.kernel import entry, inline
from blindrx.dsp.jit.types import I8_1D, U1_1D

_BELIEVED, _SETTLED = 1e-2, 1e-9  # the chance that random bits give some orientation such matches
_LAST_BITS, _SEEN, _MATCHES, _FEWEST_ERRORS = range(4)  # the state of one orientation's search


class Orientation(NamedTuple):
    """What puts symbols right: a mirroring, and then some turns."""

    mirror: bool = False
    turns: int = 0


class SyncSearch:
    """One layer of one run."""

    def __init__(self, settings: BitsSettings, mapping: BitMapping, known: bool) -> None:
        """`known` says that the symbols already have their true orientation."""
        self._length, self._errors = len(settings.word), settings.allowed_errors
        self._word = int.from_bytes(int(settings.word, 2).to_bytes(8), signed=True)
        self._size = mapping.bits_per_symbol
        has_image = bool(len(mapping.mirrored) and mapping.points.imag.any())
        if has_image and settings.differential:  # a point on a sector's edge is mirrored into the next sector
            has_image = not mapping.sectors[mapping.mirrored[mapping.sectors == 0]].any()
        mirrors = (False, True) if has_image and not known else (False,)
        turns = range(1 if known or settings.differential else mapping.symmetry)
        self._labels = {
            Orientation(mirror, turn): mapping.turned[turn][mapping.mirrored if mirror else slice(None)]
            for mirror in mirrors
            for turn in turns
        }
        self._states = {each: np.array([0, 0, 0, self._length], np.int64) for each in self._labels}
        self.orientation = Orientation()
        self.resolved = len(self._labels) == 1

    def process(self, hard: Array) -> list[int]:
        """Takes bits that were decided in `orientation`, and may change it. Returns where words start."""
        received = np.argsort(self._labels[self.orientation])
        starts, found = np.empty(len(hard), np.int64), {}
        for orientation, labels in self._labels.items():
            state = self._states[orientation]
            word = self._word, self._length, self._errors
            count = _scan(hard, self._size, labels[received], *word, state, starts)
            found[orientation] = starts[:count].tolist()
        if len(self._labels) > 1 and any(found.values()):
            self._judge()
        return found[self.orientation] if self.resolved else []

    def _judge(self) -> None:
        chances = {orientation: self._by_chance(self._states[orientation]) for orientation in self._labels}
        best, rival = sorted(chances, key=chances.__getitem__)[:2]
        # A word that looks like its own rotation matches twice, and proves nothing.
        doubt = len(chances) * chances[best] / chances[rival] if chances[rival] else 1.0
        if doubt < _BELIEVED:
            self.orientation, self.resolved = best, True
        if doubt < _SETTLED:
            self._labels = {best: self._labels[best]}

    def _by_chance(self, state: Array) -> float:
        """How likely random bits are to give as many matches (Poisson), or one as good."""
        seen, matches, fewest = (int(state[field]) for field in (_SEEN, _MATCHES, _FEWEST_ERRORS))
        as_many = gammainc(matches, seen * chance_of_match(self._length, self._errors)) if matches else 1.0
        return float(min(as_many, seen * chance_of_match(self._length, fewest)))


@inline
def _ones(x: np.uint64) -> np.uint64:
    """Counts set bits, in a form that LLVM turns into one instruction."""
    x = x - (x >> np.uint64(1) & np.uint64(0x5555555555555555))
    x = (x & np.uint64(0x3333333333333333)) + (x >> np.uint64(2) & np.uint64(0x3333333333333333))
    x = x + (x >> np.uint64(4)) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return x * np.uint64(0x0101010101010101) >> np.uint64(56)


@entry
def _scan(
    hard: U1_1D, size: int, relabel: I8_1D, word: int, length: int, errors: int, state: I8_1D, starts: I8_1D
) -> int:
    """Writes where each match starts, and counts them."""
    register, spare, count = state[_LAST_BITS], 64 - length, 0
    for at in range(0, len(hard), size):
        label = 0
        for bit in range(size):
            label = label << 1 | hard[np.uint64(at + bit)]
        label = relabel[np.uint64(label)]
        for bit in range(size):
            register = register << 1 | label >> (size - 1 - bit) & 1
            wrong = np.int64(_ones(np.uint64((register ^ word) << spare)))
            if wrong <= errors and state[_SEEN] + at + bit + 1 >= length:
                starts[count] = at + bit + 1 - length
                state[_FEWEST_ERRORS] = min(state[_FEWEST_ERRORS], wrong)
                count += 1
    state[_LAST_BITS] = register
    state[_SEEN] += len(hard)
    state[_MATCHES] += count
    return count
