"""How symbols become bits."""

import math
import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from blindrx.constellations import MOST_POINTS, UNKNOWN, points_of
from blindrx.settings import Model, fold_case, split_list, wrong

_SHORTEST_WORD, _LONGEST_WORD = 8, 64
_CHANCE_MATCHES = 1e-8  # per bit of random data, at the default sync_errors


def _read_mapping(value: Any) -> Any:
    return None if isinstance(value, str) and fold_case(value) == "gray" else split_list(value)


def _read_word(value: Any) -> Any:
    """Any spelling of a word, as 0b and its bits."""
    if value is None:
        return None
    text = re.sub(r"[\s_:]", "", value).lower() if isinstance(value, str) else ""
    if re.fullmatch("0b[01]+", text):
        bits = text[2:]
    elif re.fullmatch("(0x)?[0-9a-f]+", text) and not re.fullmatch("[01]+|0b.*", text):
        bits = "".join(f"{int(digit, 16):04b}" for digit in text.removeprefix("0x"))
    else:
        raise ValueError('give it as text, in hexadecimal ("0x1ACFFC1D") or in binary ("0b01111110")')
    if not _SHORTEST_WORD <= len(bits) <= _LONGEST_WORD:
        raise ValueError(f"it has {len(bits)} bits, and should have {_SHORTEST_WORD} to {_LONGEST_WORD}")
    return "0b" + bits


def chance_of_match(length: int, errors: int) -> float:
    """How often random bits come within `errors` of a word."""
    return sum(math.comb(length, n) for n in range(errors + 1)) / 2.0**length


class BitsSettings(Model):
    bit_mapping: Annotated[tuple[int, ...] | None, BeforeValidator(_read_mapping)] = Field(
        None, description="gray (the default), or the number that each point stands for, such as 3,2,1,0"
    )
    differential: bool = Field(False, description="the data is in the turn from one symbol to the next")
    differential_lag: int = Field(
        1, ge=1, le=1 << 16, description="how many symbols back the reference lies, such as one OFDM block"
    )
    sync_word: Annotated[str | None, BeforeValidator(_read_word)] = Field(
        None, description="known bits, such as 0x1ACFFC1D, that resolve rotation and inversion"
    )
    sync_errors: int | None = Field(
        None, ge=0, description="wrong bits allowed in a sync word (default: 1 in 32, 10 in 64)"
    )

    @field_validator("bit_mapping")
    @classmethod
    def _is_a_permutation(cls, labels: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if labels is not None and not 2 <= len(labels) <= MOST_POINTS:
            needed = "one for each point of the constellation"
            raise ValueError(f"it has {len(labels)} numbers, but needs {needed}")
        if labels is not None and sorted(labels) != list(range(len(labels))):
            raise ValueError(f"it should hold each of 0 to {len(labels) - 1} once")
        return labels

    @model_validator(mode="after")
    def _errors_fit_the_word(self) -> Self:
        if self.sync_errors is not None and not self.sync_word:
            raise wrong("sync_errors", self.sync_errors, "it needs a sync_word")
        if self.sync_errors is not None and self.sync_errors > len(self.word) // 4:
            raise wrong("sync_errors", self.sync_errors, f"it should be at most {len(self.word) // 4}")
        return self

    @property
    def word(self) -> str:
        """The sync word's bits in the order sent, or nothing."""
        return (self.sync_word or "")[2:]

    @property
    def allowed_errors(self) -> int:
        if self.sync_errors is not None:
            return self.sync_errors
        length = len(self.word)
        return max((n for n in range(length) if chance_of_match(length, n) < _CHANCE_MATCHES), default=0)

    def require_fit(self, constellation: str) -> None:
        """Refuses a mapping that is meant for another constellation."""
        if (
            constellation != UNKNOWN
            and self.bit_mapping
            and len(self.bit_mapping) != len(points_of(constellation))
        ):
            remedy = f"{constellation} needs {len(points_of(constellation))} numbers"
            raise wrong("bit_mapping", self.bit_mapping, remedy)
