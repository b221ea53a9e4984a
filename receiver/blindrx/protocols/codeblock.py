"""A CCSDS codeblock: the randomizer, and interleaved Reed-Solomon (255, 223) words (CCSDS 131.0-B).

The code's own check is not enough. Unshortened, it is cyclic and has every constant word, so a block that is
inverted, or read some bytes early, decodes to a frame that was never sent. Callers must see to that.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.codes import reed_solomon, scrambler
from blindrx.settings import Settings

PARITY, DATA = 32, 223
_FIELD = 0x187
_CODE = reed_solomon.code(_FIELD, PARITY, first=112, step=11)
_TO_DUAL = reed_solomon.dual_basis(_FIELD, 117)
_FROM_DUAL = np.argsort(_TO_DUAL).astype(np.uint8)
_RANDOMIZERS = {
    "ccsds": ((1, 3, 5, 8), "11111111"),
    "ccsds-long": ((3, 17), "00011100011100011"),
    "none": None,
}
"""The taps of each, and its first bits."""
_EVIDENT = 8.0  # standard deviations from random bytes


class Form(NamedTuple):
    interleaving: int
    rs_basis: str
    scrambler: str


class Block(NamedTuple):
    data: bytes
    form: Form
    errors: Array
    """What was added to each byte of the block to mend it."""


@cache
def randomizer(name: str, count: int) -> Array:
    if (known := _RANDOMIZERS[name]) is None:
        return np.zeros(count, np.uint8)
    taps, opening = known
    rest = scrambler.sequence(taps, int(opening, 2), 8 * count - len(opening))
    return np.packbits(np.r_[[int(bit) for bit in opening], rest])


class Codeblocks:
    """Tries each form that the settings allow, the last one that worked first."""

    def __init__(self, settings: Settings) -> None:
        self.frame_bytes = settings.frame_bytes or DATA
        self._forms = [
            Form(depth, basis, name)
            for depth in settings.interleaving_depths
            for basis in ([settings.rs_basis] if settings.rs_basis else ["dual", "conventional"])
            for name in ([settings.scrambler] if settings.scrambler else _RANDOMIZERS)
        ]
        self.is_told: bool | None = None
        """Whether any frame has shown if it was randomized, once that has been in doubt."""
        self.longest = max(map(self.length, self._forms))

    @property
    def kept(self) -> Form:
        return self._forms[0]

    def keep(self, form: Form) -> None:
        self._forms.sort(key=lambda each: each != form)

    def length(self, form: Form) -> int:
        return self.frame_bytes + PARITY * form.interleaving

    def is_cyclic(self, form: Form) -> bool:
        return self.frame_bytes == DATA * form.interleaving

    def decode(self, received: Array, only_kept: bool) -> Block | None:
        """`received` is what follows a marker, and at least as long as any block to be tried."""
        block = next(self._blocks(received, self._forms[:1] if only_kept else self._forms), None)
        if block and self.is_cyclic(block.form):
            # The randomizer may itself be a codeword. Then only the frame's own redundancy can tell.
            rivals = [form for form in self._forms if form != block.form and form[:2] == block.form[:2]]
            twins = list(self._blocks(received, [form for form in rivals if self._is_twin(form, block.form)]))
            clearest = max([block, *twins], key=lambda each: _redundancy(each.data))
            if twins and _redundancy(clearest.data) > _EVIDENT:
                block, self.is_told = clearest, True
            elif twins and self.is_told is None:
                self.is_told = False
        return block

    def _is_twin(self, form: Form, other: Form) -> bool:
        return _differ_by_a_codeword(form, other.scrambler, self.length(form))

    def _blocks(self, received: Array, forms: list[Form]) -> Iterator[Block]:
        for form in forms:
            length = self.length(form)
            plain = received[:length] ^ randomizer(form.scrambler, length)
            if (mended := _correct(plain, form)) is None:
                continue
            errors = mended ^ plain
            on_air = received[:length] ^ errors
            idle = (on_air == on_air[0]).all()
            too_long = errors[-1] and not mended[-1]  # a shorter codeword, and zeros after it, is one too
            if not (idle or too_long):
                yield Block(mended[: self.frame_bytes].tobytes(), form, errors)


def _correct(block: Array, form: Form) -> Array | None:
    dual = form.rs_basis == "dual"
    words = (_FROM_DUAL[block] if dual else block).reshape(-1, form.interleaving).T.copy()
    if reed_solomon.correct(_CODE, words).min() < 0:
        return None
    return np.asarray(_TO_DUAL[words.T.ravel()] if dual else words.T.ravel())


@cache
def _differ_by_a_codeword(form: Form, other: str, length: int) -> bool:
    return _correct(randomizer(form.scrambler, length) ^ randomizer(other, length), form) is not None


def _redundancy(data: bytes) -> float:
    """How far the histogram's χ² is from that of random bytes: above for idle fill, below for a count."""
    counts, mean = np.bincount(np.frombuffer(data, np.uint8), minlength=256), len(data) / 256
    return float(abs(((counts - mean) ** 2).sum() / mean - 255) / (2 * 255) ** 0.5)
