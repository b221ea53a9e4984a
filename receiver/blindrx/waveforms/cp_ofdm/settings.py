"""Settings of the CP-OFDM receiver."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from blindrx import settings
from blindrx.settings import (
    Complex,
    Folded,
    Multicarrier,
    Rate,
    Traits,
    fold_case,
    split_list,
    split_map,
    wrong,
)

LARGEST_FFT = 2048
LEAST_TRAINING_CARRIERS = 12
MOST_TRAINING_SYMBOLS = 8
LONGEST_POLARITY = 1 << 15
SUBSPACE_METHODS = ("blind", "semi-blind")
LARGEST_SUBSPACE_PERIOD = 640


def _on_scale(value: complex) -> complex:
    if max(abs(value.real), abs(value.imag)) > 100:
        raise ValueError("give a value of at most 100, on the scale of data of unit power")
    return value


def _parse_carriers(value: Any) -> Any:
    """Reads a list in which "-26..-1" stands for every carrier from -26 to -1."""
    items = split_list(value)
    if not isinstance(items, list | tuple | range | set):
        return items
    carriers: list[Any] = []
    for item in items:
        if isinstance(item, str) and ".." in item:
            try:
                first, last = map(int, item.split(".."))
            except ValueError:
                raise ValueError("write a range as FIRST..LAST, such as -26..-1") from None
            if not -LARGEST_FFT <= first <= last <= LARGEST_FFT:
                raise ValueError(f"a range should ascend, within ±{LARGEST_FFT // 2}")
            carriers += range(first, last + 1)
        else:
            carriers.append(item)
        if len(carriers) > LARGEST_FFT:
            raise ValueError(f"there can be at most {LARGEST_FFT} carriers")
    return carriers


def _parse_training(value: Any) -> Any:
    """Reads one symbol or several, each a map or a list. In text, a semicolon separates symbols."""
    if isinstance(value, str):
        return [(split_map if ":" in text else split_list)(text) for text in value.split(";") if text.strip()]
    value = split_list(value)
    if isinstance(value, list | tuple) and all(isinstance(x, Mapping | list | tuple) for x in value):
        return value
    return [value]


def _parse_polarity(value: Any) -> Any:
    if isinstance(value, str) and fold_case(value) in ("802.11", "hiperlan2"):
        from blindrx.codes.wlan import POLARITY  # here, because it brings NumPy

        return POLARITY
    return split_list(value)


def _hiperlan2() -> dict[str, Any]:
    from blindrx.codes import wlan

    # The preamble ends with a double prefix and two copies of one symbol. On the grid of the data that
    # is two ordinary symbols, the first delayed cyclically by a prefix, which is a quarter of its length.
    delayed = {k: value * (1, -1j, -1, 1j)[k % 4] for k, value in wlan.LONG_TRAINING.items()}
    return {
        "sample_rate": wlan.SAMPLE_RATE,
        "subcarrier_spacing": wlan.SAMPLE_RATE / wlan.FFT_SIZE,
        "fft_size": wlan.FFT_SIZE,
        "prefix": wlan.PREFIX,
        "carriers": wlan.DATA_CARRIERS,
        "pilots": wlan.PILOTS,
        "pilot_polarity": wlan.POLARITY,
        "training": (delayed, wlan.LONG_TRAINING),
    }


Value = Annotated[Complex, AfterValidator(_on_scale)]


class Settings(settings.Settings):
    METHODS = ("auto", *SUBSPACE_METHODS, "training", "decision-directed")
    USED_BY = {
        "forgetting_factor": (*SUBSPACE_METHODS, "decision-directed"),
        "covariance_window": SUBSPACE_METHODS,
        "fold": SUBSPACE_METHODS,
        "pilot_weight": ("semi-blind",),
    }
    EXAMPLE = {
        "sample_rate": 1e6,
        "fft_size": 64,
        "prefix": 16,
        "carriers": "-26..-22,-20..-8,-6..-1,1..6,8..20,22..26",
        "pilots": "-21:1,-7:1,7:1,21:-1",
        "constellation": "16qam",
    }

    preset: Annotated[Literal["hiperlan2"] | None, Folded] = Field(
        None, description="a standard's OFDM settings, which the others override: hiperlan2"
    )
    fft_size: int = Field(ge=8, le=LARGEST_FFT, description="samples in an OFDM symbol without its prefix")
    prefix: int = Field(ge=1, le=LARGEST_FFT, description="samples in the cyclic prefix")
    carriers: Annotated[tuple[int, ...], BeforeValidator(_parse_carriers)] = Field(
        min_length=2, description="signed indices of the carriers that hold data, such as -26..-1,1..26"
    )
    pilots: Annotated[dict[int, Value], BeforeValidator(split_map)] = Field(
        {}, max_length=LARGEST_FFT, description="pilot carriers and their values, such as -21:1,21:-1"
    )
    pilot_polarity: Annotated[tuple[int, ...], BeforeValidator(_parse_polarity)] = Field(
        (),
        max_length=LONGEST_POLARITY,
        description="the repeating signs that multiply all pilots, one for each OFDM symbol, or 802.11",
    )
    training: Annotated[
        tuple[dict[int, Value] | tuple[Value, ...], ...], BeforeValidator(_parse_training)
    ] = Field(
        (),
        max_length=MOST_TRAINING_SYMBOLS,
        description="known OFDM symbols that start a frame, as carrier:value pairs, with ; between them",
    )
    subcarrier_spacing: Rate | None = Field(
        None, description="Hz between carriers (default sample_rate / fft_size)"
    )
    forgetting_factor: float | None = Field(
        None, ge=0.5, lt=1, description="memory of a paper's recursive method (default: its own choice)"
    )
    covariance_window: int | None = Field(
        None, ge=8, le=4096, description="OFDM symbols in a sliding covariance, in place of forgetting"
    )
    pilot_weight: float = Field(10.0, ge=1e-6, le=1e6, description="β of the semi-blind criterion")
    fold: bool = Field(True, description="fold the prefix before the subspace step; false is as published")

    @property
    def rate(self) -> float:
        """The signal's own sample rate."""
        return min(self.fft_size * (self.subcarrier_spacing or self.sample_rate), self.sample_rate)

    @property
    def traits(self) -> Traits:
        rate, used, spacing = self.rate, self.used_carriers, self.rate / self.fft_size
        band = (used[0] - 0.5) * spacing, (used[-1] + 0.5) * spacing
        seconds = (self.fft_size + self.prefix) / len(self.carriers) / rate
        ofdm = Multicarrier(self.fft_size, self.prefix, self.carriers, len(self.pilots))
        return Traits(rate, band, 1 / rate, seconds, self.constellation, ofdm=ofdm)

    @property
    def used_carriers(self) -> list[int]:
        """Data and pilot carriers, ascending."""
        return sorted({*self.carriers, *self.pilots})

    @property
    def least_snapshots(self) -> int:
        """For a covariance to be of use: half as many again as its rank."""
        return 3 * (len(self.carriers) * (1 if self.fold else 2) + 2) // 2

    @property
    def training_symbols(self) -> list[dict[int, complex]]:
        """`training`, with each symbol as a map."""
        used = self.used_carriers
        return [row if isinstance(row, dict) else dict(zip(used, row, strict=True)) for row in self.training]

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, values: Any) -> Any:
        if not isinstance(values, dict) or fold_case(values.get("preset")) != "hiperlan2":
            return values
        preset = _hiperlan2()
        if "pilots" in values and not split_map(values["pilots"]):
            del preset["pilot_polarity"]
        return preset | values

    @model_validator(mode="after")
    def _layout_is_possible(self) -> Self:
        if self.prefix > self.fft_size:
            raise wrong("prefix", self.prefix, f"it should be at most fft_size, {self.fft_size}")
        if self.subcarrier_spacing is not None:
            most = self.sample_rate / self.fft_size
            if not most / 1e4 <= self.subcarrier_spacing <= most * (1 + 1e-9):
                remedy = f"at sample_rate {self.sample_rate:g} it should be {most / 1e4:g} to {most:g}"
                raise wrong("subcarrier_spacing", self.subcarrier_spacing, remedy)
        low, high = -(self.fft_size // 2), (self.fft_size - 1) // 2
        for name, indices in (("carriers", self.carriers), ("pilots", self.pilots)):
            if outside := [k for k in indices if not low <= k <= high]:
                raise wrong(name, outside, f"indices are signed, from {low} to {high} at this fft_size")
        if len(set(self.carriers)) < len(self.carriers):
            raise wrong("carriers", self.carriers, "list each carrier once")
        if both := sorted(set(self.carriers) & set(self.pilots)):
            raise wrong("carriers", both, "these are pilots too; list only the carriers that hold data")
        return self

    @model_validator(mode="after")
    def _known_symbols_are_usable(self) -> Self:
        if any(abs(value) < 0.01 for value in self.pilots.values()):
            raise wrong("pilots", self.pilots, "a pilot cannot be zero; leave an empty carrier out")
        if self.pilot_polarity and not self.pilots:
            raise wrong("pilot_polarity", self.pilot_polarity, "it needs pilots")
        if set(self.pilot_polarity) - {1, -1}:
            raise wrong("pilot_polarity", self.pilot_polarity, "give a list of 1 and -1, or 802.11")
        used = self.used_carriers
        for row in self.training:
            if isinstance(row, tuple) and len(row) != len(used):
                raise wrong("training", row, f"give carrier:value pairs, or all {len(used)} used carriers")
        for symbol in self.training_symbols:
            if sum(abs(symbol.get(k, 0)) >= 0.01 for k in used) < LEAST_TRAINING_CARRIERS:
                remedy = f"a training symbol should fill at least {LEAST_TRAINING_CARRIERS} used carriers"
                raise wrong("training", symbol, remedy)
        return self

    @model_validator(mode="after")
    def _method_has_its_needs(self) -> Self:
        if self.method == "training" and not self.training:
            raise wrong("method", self.method, "it needs training, or a preset")
        if self.method == "semi-blind" and not self.pilots:
            raise wrong("method", self.method, "it needs pilots; without them use blind or auto")
        if self.method in SUBSPACE_METHODS and self.fft_size + self.prefix > LARGEST_SUBSPACE_PERIOD:
            most = f"fft_size + prefix may be at most {LARGEST_SUBSPACE_PERIOD}"
            raise wrong("method", self.method, f"its cost is cubic, so {most}; use auto")
        if self.covariance_window and self.forgetting_factor:
            raise wrong("covariance_window", self.covariance_window, "give it or forgetting_factor, not both")
        if self.covariance_window and self.covariance_window < self.least_snapshots:
            remedy = f"for these carriers it should be at least {self.least_snapshots}"
            raise wrong("covariance_window", self.covariance_window, remedy)
        return self
