"""The LLRs that a decoder may still want, on one time axis across the breaks between runs."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Floats


class Span(NamedTuple):
    llrs: Floats
    start: int
    """The position of the first."""


class Tape:
    """Positions count LLRs. Symbols that were lost between two runs are there as zeros."""

    def __init__(self, symbol_bits: int) -> None:
        self.symbol_bits = symbol_bits
        self.start = self.end = 0
        self.breaks: list[int] = []
        """Where each run but the first begins, as far as the tape reaches back."""
        self._data, self._origin = np.empty(0, np.float32), 0

    def append(self, llrs: Floats) -> None:
        if self.end + len(llrs) - self._origin > len(self._data):
            kept = self.span().llrs
            if 2 * (len(kept) + len(llrs)) > len(self._data):
                self._data = np.empty(4 * (len(kept) + len(llrs)), np.float32)
            self._data[: len(kept)], self._origin = kept, self.start
        self._data[self.end - self._origin :][: len(llrs)] = llrs
        self.end += len(llrs)

    def splice(self, lost_symbols: int) -> None:
        """A new run follows."""
        self.append(np.zeros(lost_symbols * self.symbol_bits, np.float32))
        self.breaks.append(self.end)

    def forget(self, before: int) -> None:
        self.start = min(max(self.start, before), self.end)
        while self.breaks and self.breaks[0] < self.start:
            del self.breaks[0]

    def span(self, start: int = 0, end: int | None = None) -> Span:
        """As much of it as the tape has, lent until the next `append`."""
        start = min(max(start, self.start), self.end)
        end = self.end if end is None else min(max(end, start), self.end)
        return Span(self._data[start - self._origin : end - self._origin], start)

    def mended(self, start: int, end: int, most_slip: int) -> Iterator[Span]:
        """If one break lies inside: each way in which the later run may carry on from the earlier.

        It may have turned, and have begun up to `most_slip` symbols sooner or later than its index says.
        """
        inside = [at for at in self.breaks if start < at < end]
        if len(inside) != 1:
            return
        before, first = self.span(start, inside[0])
        after, size = self.span(inside[0], end).llrs, self.symbol_bits
        turns = [after, -after]
        if size == 2:
            turned = (after[: len(after) // 2 * 2].view(np.complex64) * np.complex64(1j)).view(np.float32)
            turns += [turned, -turned]
        for slip, rest in itertools.product(sorted(range(-most_slip, most_slip + 1), key=abs), turns):
            if slip or rest is not after:
                kept, filler = before[: len(before) + min(slip, 0) * size], max(slip, 0) * size
                yield Span(np.concatenate([kept, np.zeros(filler, np.float32), rest]), first)
