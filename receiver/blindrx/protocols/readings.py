"""The ways in which a stream of LLRs may hold a code's bits, among which a protocol chooses by trial."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.codes import convolutional
from blindrx.codes.convolutional import Decoder, Layout
from blindrx.protocols.contract import Variant
from blindrx.protocols.tape import Span

_LEAST_PERIOD = 96  # LLRs: a multiple of every puncturing period, and long enough for a loop to pay
_CONVENTIONS = {  # whether Y (133 octal) goes first, and whether it is inverted
    "ccsds": (False, True),
    "nasa-dsn": (True, True),
    "ccsds-uninverted": (False, False),
    "nasa-dsn-uninverted": (True, False),
}
CONVENTIONS = tuple(_CONVENTIONS)


class Orientation(NamedTuple):
    """How to undo a quarter turn or an inverted spectrum. A half turn only inverts the decoded bits."""

    swap: bool = False
    """Exchange each pair of LLRs."""
    negate: bool = False
    """Then negate the second of each pair."""

    def describe(self, symbol_bits: int, inverted: bool) -> Variant:
        spectrum = "inverted" if self.swap != self.negate else "normal"
        if symbol_bits == 2:
            return {"rotation": 90 * self.swap + 180 * inverted, "spectrum": spectrum}
        return {"polarity": "inverted" if inverted else "normal"} | (
            {"spectrum": spectrum} if self.negate else {}
        )


UPRIGHT = Orientation()
QPSK = (UPRIGHT, Orientation(True, True), Orientation(False, True), Orientation(True, False))


@dataclass(frozen=True, eq=False)
class Reading:
    """Numbers the data bits of a tape, from bit 0 at position `origin`."""

    layout: Layout
    origin: int
    variant: Variant
    orientation: Orientation = UPRIGHT
    grain: int = 1
    """LLRs that are interleaved among themselves, so that none can be used before all have come."""

    @property
    def code_rate(self) -> float:
        return self.layout.bits / self.layout.period

    def position(self, bit: int) -> int:
        return self.origin + bit * self.layout.period // self.layout.bits

    def bit(self, position: int) -> int:
        return (position - self.origin) * self.layout.bits // self.layout.period

    def settled(self, end: int) -> int:
        """The bits before this one will not change when more than `end` LLRs have come."""
        return self.bit(end - (end - self.origin) % self.grain) - convolutional.MARGIN

    def read(self, decoder: Decoder, span: Span, first: int, count: int) -> Array:
        """`count` bytes from bit `first` on."""
        if self.code_rate < 1:
            return decoder.decode(span.llrs, self.origin - span.start, self.layout, first, count)
        periods, within = np.divmod(np.arange(first, first + 8 * count), self.layout.period)
        at = self.origin - span.start + periods * self.layout.period + self.layout.places[2 * within]
        inside = (at >= 0) & (at < len(span.llrs))
        llrs = np.zeros(len(at), np.float32)
        llrs[inside] = span.llrs[at[inside]]
        return np.packbits(llrs * self.layout.gains[2 * within] > 0)


def serial(
    rate: str, orientations: tuple[Orientation, ...], convention: str | None = None, step: int = 1
) -> Iterator[Reading]:
    """Of coded bits that are sent one after another, where a puncturing period may start at every `step`-th.

    A `rate` of "none" is no code at all.
    """
    period = 1 if rate == "none" else int(convolutional.sent(rate).sum())
    y_first, y_inverted = _CONVENTIONS[convention or "ccsds-uninverted"]
    coded = np.arange(_LEAST_PERIOD)
    variant = {"code_rate": rate} | ({"convolutional": convention} if convention else {})
    for orientation in orientations:
        for origin in range(0, math.lcm(period, step), step):
            at = origin + (coded ^ y_first)
            signs = np.where(at % 2 & orientation.negate ^ coded % 2 & y_inverted, -1, 1)
            places = (at ^ orientation.swap) - origin
            if rate == "none":
                layout = Layout(len(coded), places.repeat(2), -signs.repeat(2).astype(np.float32))
            else:
                layout = Layout.punctured(rate, places, signs)
            yield Reading(layout, origin, variant, orientation)


def distinct(readings: list[Reading]) -> list[Reading]:
    """Without those that give an earlier one's bits, or their inverse."""
    first: dict[tuple[int, bytes, bytes], Reading] = {}
    for each in readings:
        gains = each.layout.gains * each.layout.gains[0] + 0.0
        first.setdefault((each.origin, each.layout.places.tobytes(), gains.tobytes()), each)
    return list(first.values())
