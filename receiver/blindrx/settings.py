"""The settings that every waveform has, and the one way in which settings are read and refused.

Values may be Python objects or the text of a flag or an environment variable.
This module and each waveform's `settings` stay free of NumPy and Numba, so that `--help` is quick.
"""

import difflib
import reprlib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from blindrx.constellations import POINTS

MOST_ANTENNAS = 8
MOST_SAMPLES_PER_SYMBOL = 100_000
_MULTIPLIERS = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


class SettingsError(ValueError):
    """A setting is missing or wrong. The message gives its name, its value and what would work."""


def wrong(name: str, value: object, remedy: str) -> SettingsError:
    """The error for a bad value, for checks that involve several settings."""
    return SettingsError(f"{name} = {reprlib.repr(value)}: {remedy}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """Advice for a name that is not one of `known`."""
    names = sorted(known)
    close = difflib.get_close_matches(word[:100].lower(), names, 1)
    return f"did you mean {close[0]}?" if close else f"use one of {', '.join(names)}"


def parse_hertz(value: Any) -> Any:
    """Reads 2.4e6, "2.4M" and "250 kHz"."""
    advice = "give a number of Hz, such as 9600, 2.4e6, 2.4M or 250k"
    if isinstance(value, bool):
        raise ValueError(advice)
    if not isinstance(value, str):
        return value
    text = value.strip()
    text = text[:-2].rstrip() if text.lower().endswith("hz") else text
    scale = _MULTIPLIERS.get(text[-1:], 1.0)
    try:
        return float(text if scale == 1 else text[:-1]) * scale
    except ValueError:
        raise ValueError(advice) from None


def split_list(value: Any) -> Any:
    """Reads "-2,-1,1,2", and NumPy arrays, as a list."""
    if isinstance(value, str):
        return [item.strip() for item in value.strip("[]() ").split(",") if item.strip()]
    return value.tolist() if hasattr(value, "tolist") else value


def split_map(value: Any) -> Any:
    """Reads "-21:1,21:-1" as a map."""
    if not isinstance(value, str):
        return value
    pairs = [item.split(":") for item in split_list(value.strip("{} "))]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("give key:value pairs, such as -21:1,21:-1")
    return {key.strip(): item.strip() for key, item in pairs}


def fold_case(value: Any) -> Any:
    """Reads "QPSK" as "qpsk"."""
    return value.strip().lower() if isinstance(value, str) else value


def _constellation_name(value: Any) -> Any:
    name = fold_case(value).replace("-", "") if isinstance(value, str) else ""
    if name not in POINTS:
        raise ValueError(f"it should be one of {', '.join(POINTS)}")
    return name


Hertz = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(parse_hertz)]
Rate = Annotated[float, Field(ge=1e-3, le=1e12, allow_inf_nan=False), BeforeValidator(parse_hertz)]
ConstellationName = Annotated[str, BeforeValidator(_constellation_name)]


class Model(BaseModel):
    """Frozen, validated settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Builds the settings, or raises a `SettingsError` with a line for each fault."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            lines = dict.fromkeys(cls._explain(fault) for fault in error.errors()[:10])
            raise SettingsError("\n".join(lines)) from None

    @classmethod
    def _explain(cls, fault: Mapping[str, Any]) -> str:
        name = str(fault["loc"][0]) if fault["loc"] else ""
        cause = fault.get("ctx", {}).get("error")
        if fault["type"] == "missing" and name in cls.model_fields:
            flag = "--" + name.replace("_", "-")
            return f"{name} ({flag}) is missing: {cls.model_fields[name].description}"
        if isinstance(cause, SettingsError) or not name:
            return str(cause or fault["msg"])
        if fault["type"] == "extra_forbidden":
            remedy = f"no such setting; {suggestion(name, cls.model_fields)}"
        else:
            remedy = str(cause or fault["msg"].replace("Input should", "it should"))
        return str(wrong(name, fault["input"], remedy))


class Settings(Model):
    """What all waveforms share. Each extends it, and narrows `method` to its own names."""

    EXAMPLE: ClassVar[Mapping[str, Any]]
    """A complete set of values, for the demo, the benchmark and the contract tests."""

    sample_rate: Rate = Field(description="input samples per second, in Hz")
    center_offset: Hertz = Field(0.0, description="the signal's nominal centre in the input, in Hz")
    antennas: int = Field(1, ge=1, le=MOST_ANTENNAS, description="number of input channels")
    constellation: ConstellationName = Field("qpsk", description=", ".join(POINTS))
    method: str = Field("auto", description="auto, or one of the papers' algorithms by name")
    swap_iq: bool = Field(False, description="exchange I and Q, for a radio that inverts the spectrum")

    @model_validator(mode="after")
    def _centre_is_in_band(self) -> Self:
        if abs(self.center_offset) > self.sample_rate / 2:
            reach = f"it should be within ±{self.sample_rate / 2:g} Hz, half of sample_rate"
            raise wrong("center_offset", self.center_offset, reach)
        return self

    def require_oversampling(self, name: str, rate: float, least: float) -> None:
        """Refuses a setting `name` = `rate` that leaves too few or too many samples for each symbol."""
        if not least * (1 - 1e-9) <= self.sample_rate / rate <= MOST_SAMPLES_PER_SYMBOL:
            low, high = self.sample_rate / MOST_SAMPLES_PER_SYMBOL, self.sample_rate / least
            raise wrong(name, rate, f"at sample_rate {self.sample_rate:g} it should be {low:g} to {high:g}")
