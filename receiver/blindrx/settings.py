"""The settings that every waveform has, and the one way in which settings are read and refused.

Values may be Python objects or the text of a flag or an environment variable.
This module and each waveform's `settings` stay free of NumPy and Numba, so that `--help` is quick.
"""

import cmath
import difflib
import re
import reprlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import pydantic
from pydantic import BeforeValidator, Field, PlainSerializer, ValidationError, ValidationInfo, model_validator

from blindrx import constellations
from blindrx.constellations import CUSTOM, MOST_POINTS, POINTS, RING_RATIOS, TURNED, UNKNOWN, Constellation

MOST_ANTENNAS = 8
MOST_SAMPLES_PER_SYMBOL = 100_000
_HIGHEST_RATE = 1e12
_CONSTELLATIONS = (*POINTS, *TURNED, UNKNOWN)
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


def parse_complex(value: Any) -> complex:
    """Reads 1, "-1", "0.7 + 0.7i", "(1-2j)" and [1, -2]."""
    try:
        if isinstance(value, str):
            number = complex(value.replace(" ", "").replace("i", "j").strip("[]()\"'"))
        elif isinstance(pair := split_list(value), list | tuple):
            real, imag = map(float, pair)
            number = complex(real, imag)
        else:
            number = complex(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError('give real or complex numbers, such as 0.5, "1-2j" or [1, -2]') from None
    if not cmath.isfinite(number):
        raise ValueError("a value cannot be NaN or Inf")
    return number


def show_complex(value: complex) -> float | str:
    """A form that JSON and TOML can hold, and that reads back the same."""
    return str(value).strip("()") if value.imag else value.real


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


def one_of(value: Any, names: Iterable[str]) -> str:
    """Refuses a name as a `Literal` does, for names that are listed elsewhere."""
    *others, last = map(repr, names)
    if repr(value) not in (*others, last):
        raise ValueError(f"it should be {', '.join(others)}{' or ' * bool(others)}{last}")
    return str(value)


def _read_constellation(value: Any) -> str:
    """Reads "16-QAM", and lists of points in any scale."""
    if isinstance(value, Constellation):
        return value
    if isinstance(value, str) and "," not in value:
        spelled = re.sub("[-_/ ]", "", fold_case(value)).replace("π", "pi")
        if name := next((name for name in _CONSTELLATIONS if name.replace("-", "") == spelled), None):
            return name
    if not isinstance(listed := split_list(value), list | tuple) or len(listed) < 2:
        raise ValueError(f"it should be one of {', '.join(_CONSTELLATIONS)}, or a list of points")
    if len(listed) > MOST_POINTS:
        raise ValueError(f"it has {len(listed)} points, and may have at most {MOST_POINTS}")
    points = [parse_complex(point) for point in listed]
    largest = max(max(abs(point.real), abs(point.imag)) for point in points) or 1.0
    scaled = [point / largest for point in points]
    if len({(round(point.real, 4), round(point.imag, 4)) for point in scaled}) < len(scaled):
        raise ValueError("a point is repeated")
    return Constellation(CUSTOM, constellations.unit_power(scaled))


def _show_constellation(value: str) -> str | list[float | str]:
    if isinstance(value, Constellation) and value not in RING_RATIOS:
        return [show_complex(point) for point in value.points]
    return str(value)


Hertz = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(parse_hertz)]
Rate = Annotated[float, Field(ge=1e-3, le=_HIGHEST_RATE, allow_inf_nan=False), BeforeValidator(parse_hertz)]
Complex = Annotated[complex, pydantic.PlainValidator(parse_complex), PlainSerializer(show_complex)]
Folded = BeforeValidator(fold_case)
ConstellationName = Annotated[
    str, pydantic.PlainValidator(_read_constellation), PlainSerializer(_show_constellation)
]


class Model(pydantic.BaseModel):
    """Frozen, validated settings."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any], context: Any = None) -> Self:
        """Builds the settings, or raises a `SettingsError` with a line for each fault."""
        try:
            return cls.model_validate(dict(values), context=context)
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


class Multicarrier(NamedTuple):
    fft_size: int
    prefix: int
    carriers: tuple[int, ...]
    pilots: int


class Traits(NamedTuple):
    """What a waveform is like, for the layers above it, which do not know it by name."""

    rate: float
    """Symbols a second, or for OFDM the samples a second that enter the FFT."""
    band: tuple[float, float]
    """The edges in Hz from the centre. For pulses they are the half-power points."""
    tap_spacing: float
    """Seconds between the taps of a channel estimate."""
    symbol_seconds: float
    """The mean time from one output symbol to the next, guards included."""
    fixed_constellation: str | None = None
    """None where each frame names its own."""
    has_frames: bool = False
    layers: int = 1
    symbol_rate: float | None = None
    """Of a waveform that sends one symbol after another."""
    pulsed: bool = False
    """Whether the input has yet to pass a matched filter."""
    blocks: tuple[int, int] | None = None
    """The symbols in a block, and in its guard."""
    ofdm: Multicarrier | None = None


class ProtocolSettings(Model):
    """How symbols become frames. A variant that is not given is found by trial."""

    protocol: Annotated[Literal["ax25", "ccsds", "dvb-s", "dvb-t"] | None, Folded] = Field(
        None, description="decode frames: ax25, ccsds, dvb-s or dvb-t"
    )
    frame_bytes: int | None = Field(
        None, ge=8, le=223 * 8, description="ccsds: a frame's length, without marker and parity (223)"
    )
    scrambler: Annotated[Literal["none", "g3ruh", "ccsds", "ccsds-long"] | None, Folded] = Field(
        None, description="none; g3ruh for ax25; ccsds or ccsds-long for ccsds"
    )
    code_rate: Annotated[Literal["none", "1/2", "2/3", "3/4", "5/6", "7/8"] | None, Folded] = Field(
        None, description="of the convolutional code: 1/2, 2/3, 3/4, 5/6 or 7/8; none for Reed-Solomon alone"
    )
    convolutional: Annotated[
        Literal["ccsds", "nasa-dsn", "ccsds-uninverted", "nasa-dsn-uninverted"] | None, Folded
    ] = Field(None, description="ccsds at rate 1/2: ccsds or nasa-dsn, or either with -uninverted")
    precoding: Annotated[Literal["none", "differential"] | None, Folded] = Field(
        None, description="ccsds: none, or differential for NRZ-M"
    )
    polarity: Annotated[Literal["normal", "inverted"] | None, Folded] = Field(
        None, description="ccsds over fsk: normal if the higher frequency is a 1, else inverted"
    )
    rs_basis: Annotated[Literal["dual", "conventional"] | None, Folded] = Field(
        None, description="ccsds: dual or conventional"
    )
    interleaving: int | None = Field(None, description="ccsds: Reed-Solomon words in a frame: 1 to 5, or 8")
    repairs: int | None = Field(None, ge=0, le=64, description="ax25: most tries to mend a damaged frame (8)")

    @model_validator(mode="after")
    def _protocol_uses_its_settings(self) -> Self:
        users = {
            "repairs": ["ax25"],
            "scrambler": ["ax25", "ccsds"],
            "code_rate": ["ccsds", "dvb-s", "dvb-t"],
        }
        users |= {"g3ruh": ["ax25"]}
        for name in list(ProtocolSettings.model_fields)[1:]:
            value, needed = getattr(self, name), users.get(name, ["ccsds"])
            if (name, value) == ("code_rate", "none") or (name == "scrambler" and value != "none"):
                needed = users.get(value, ["ccsds"])
            if value is not None and self.protocol not in needed:
                raise wrong(name, value, f"it needs protocol {' or '.join(needed)}")
        if self.convolutional and self.code_rate not in (None, "1/2"):
            raise wrong("convolutional", self.convolutional, "only code_rate 1/2 has conventions")
        if not self.interleaving_depths:
            name = "frame_bytes" if self.interleaving is None else "interleaving"
            raise wrong(
                name, getattr(self, name), "frame_bytes should be 1 to 5, or 8, words of up to 223 bytes"
            )
        return self

    @property
    def interleaving_depths(self) -> list[int]:
        """Those that a CCSDS frame may have."""
        size = self.frame_bytes or 223
        depths = [n for n in (1, 2, 3, 4, 5, 8) if size % n == 0 and size <= 223 * n]
        return [n for n in depths if self.interleaving in (None, n)]


class Settings(ProtocolSettings):
    """What all waveforms share. Each extends it, and gives the class's constants and `traits`."""

    EXAMPLE: ClassVar[Mapping[str, Any]]
    """A complete set of values, for the demo, the benchmark and the contract tests."""
    METHODS: ClassVar[tuple[str, ...]] = ()
    """The names that `method` takes. While the waveform is unknown, any will do."""
    USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """Settings that are refused except with these methods."""
    TAKES_TURNS: ClassVar[bool] = False
    """Whether `constellation` may name a turned or staggered signal."""
    NOT_INHERITED: ClassVar[tuple[str, ...]] = ()
    """Settings that another waveform had in an earlier release. A named stream takes them only from its own
    table, since an existing config that has one at its top did not mean it for this waveform."""

    sample_rate: Rate = Field(description="input samples per second, in Hz")
    center_offset: Hertz = Field(0.0, description="the signal's nominal centre in the input, in Hz")
    antennas: int = Field(1, ge=1, le=MOST_ANTENNAS, description="number of input channels")
    constellation: ConstellationName = Field(
        "qpsk", description=", ".join(_CONSTELLATIONS) + ", or a list of points"
    )
    ring_ratios: Annotated[tuple[float, ...] | None, BeforeValidator(split_list)] = Field(
        None, description="APSK's outer radii over the inner one (default: DVB-S2's at code rate 3/4)"
    )
    method: Annotated[str, Folded] = Field(
        "auto", description="auto, or one of the papers' algorithms by name"
    )
    min_mer_db: float | None = Field(None, ge=-20, le=100, description="put out nothing poorer than this MER")
    swap_iq: bool = Field(False, description="exchange I and Q, for a radio that inverts the spectrum")

    @property
    def traits(self) -> Traits:
        """Of an unknown waveform, which may fill the input."""
        rate = self.sample_rate
        return Traits(rate, (-rate / 2, rate / 2), 1 / rate, 1 / rate)

    @classmethod
    def parse_without_rate(cls, values: Mapping[str, Any]) -> Self:
        """For an input that has yet to state its rate. `sample_rate` is derived from the other settings."""
        unbounded = {**values, "sample_rate": _HIGHEST_RATE}
        try:
            return cls.parse(unbounded, {"oversampling": 8})  # the most that any method asks for
        except SettingsError:
            with suppress(SettingsError):  # some settings suit only one sample a symbol
                return cls.parse(unbounded, {"oversampling": 1})
            raise

    @pydantic.field_validator("method")
    @classmethod
    def _method_exists(cls, method: str) -> str:
        return one_of(method, cls.METHODS or [method])

    @model_validator(mode="after")
    def _method_uses_its_settings(self) -> Self:
        for name, methods in self.USED_BY.items():
            if getattr(self, name) != type(self).model_fields[name].default and self.method not in methods:
                remedy = f"method {self.method} does not use it; leave it out, or choose {', '.join(methods)}"
                raise wrong(name, getattr(self, name), remedy)
        return self

    @model_validator(mode="after")
    def _constellation_fits(self) -> Self:
        name, ratios = self.constellation, self.ring_ratios
        if name in TURNED and self.METHODS and not (self.TAKES_TURNS and self.method == "auto"):
            raise wrong("constellation", name, "only single-carrier with method auto takes a turned one")
        if ratios is not None:
            if name not in RING_RATIOS:
                raise wrong("ring_ratios", ratios, f"it needs constellation {' or '.join(RING_RATIOS)}")
            rises = all(1.1 * inner < outer < 20 for inner, outer in zip((1, *ratios), ratios, strict=False))
            if len(ratios) != len(RING_RATIOS[name]) or not rises:
                usual = ",".join(map(str, RING_RATIOS[name]))
                raise wrong(
                    "ring_ratios", ratios, f"give each outer ring's, rising from 1.1 to 20, such as {usual}"
                )
            vars(self)["constellation"] = Constellation(name, constellations.apsk(ratios))
        return self

    @model_validator(mode="after")
    def _centre_is_in_band(self, info: ValidationInfo) -> Self:
        if info.context:  # from `parse_without_rate`; a waveform's own checks come after this one
            needed = max(info.context["oversampling"] * self.traits.rate, 2 * abs(self.center_offset))
            vars(self)["sample_rate"] = min(needed, _HIGHEST_RATE)
        if abs(self.center_offset) > self.sample_rate / 2:
            reach = f"it should be within ±{self.sample_rate / 2:g} Hz, half of sample_rate"
            raise wrong("center_offset", self.center_offset, reach)
        return self

    def require_oversampling(self, name: str, rate: float, least: float) -> None:
        """Refuses a setting `name` = `rate` that leaves too few or too many samples for each symbol."""
        if not least * (1 - 1e-9) <= self.sample_rate / rate <= MOST_SAMPLES_PER_SYMBOL:
            low, high = self.sample_rate / MOST_SAMPLES_PER_SYMBOL, self.sample_rate / least
            raise wrong(name, rate, f"at sample_rate {self.sample_rate:g} it should be {low:g} to {high:g}")
