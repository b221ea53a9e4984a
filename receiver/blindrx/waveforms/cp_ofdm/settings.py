"""Settings of the CP-OFDM receiver."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    model_validator,
)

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
from blindrx.waveforms.cp_ofdm.grid import LARGEST_FFT, MOST_CELLS, SMALLEST_FFT, ResourceGrid, read_grid

LEAST_TRAINING_CARRIERS = 12
MOST_TRAINING_SYMBOLS = 8
LONGEST_POLARITY = 1 << 15
SUBSPACE_METHODS = ("blind", "semi-blind")
LARGEST_SUBSPACE_PERIOD = 640
DVB_T_SIZES, DVB_T_GUARDS, DVB_T_WIDTHS = (2048, 8192), (4, 8, 16, 32), (5e6, 6e6, 7e6, 8e6)

_DAB_RATE = 2.048e6
_SAME_RATE = 1e-6  # a rate that is written with a few digits, such as 9.142857M, needs no resampling
_LEAST_EXCESS = 1.03  # of the sample rate over the carriers' width, for the filter that raises the rate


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


def _parse_prefix(value: Any) -> int | tuple[int, ...]:
    """One length, or one for each symbol."""
    items = split_list(value)
    try:
        lengths = TypeAdapter(tuple[int, ...]).validate_python(
            items if isinstance(items, list | tuple) else [items]
        )
    except ValueError:
        lengths = ()
    if not lengths or not 1 <= min(lengths) <= max(lengths) <= LARGEST_FFT:
        raise ValueError(f"give a whole number from 1 to {LARGEST_FFT}, or one for each symbol of the grid")
    return lengths if len(lengths) > 1 else lengths[0]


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
Size = Annotated[int, Field(ge=SMALLEST_FFT, le=LARGEST_FFT)]
Prefix = Annotated[int | tuple[int, ...], PlainValidator(_parse_prefix), PlainSerializer(lambda value: value)]
Carriers = Annotated[tuple[int, ...], Field(min_length=2), BeforeValidator(_parse_carriers)]
GridCells = Annotated[ResourceGrid, PlainValidator(read_grid), PlainSerializer(ResourceGrid.shown)]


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

    preset: Annotated[Literal["hiperlan2", "dvb-t", "dab"] | None, Folded] = Field(
        None, description="a standard's OFDM settings: hiperlan2, dvb-t or dab"
    )
    grid: GridCells | None = Field(
        None, description="a .npy file of one frame's cells: NaN for data, 0 if empty, or a pilot's value"
    )
    fft_size: Size | None = Field(description="samples in an OFDM symbol without its prefix")
    prefix: Prefix | None = Field(description="samples in the prefix, or a list with one for each symbol")
    prefix_kind: Annotated[Literal["cyclic", "zero"], Folded] = Field(
        "cyclic", description="cyclic, or zero for a silent guard"
    )
    channel_width: Rate | None = Field(None, description="of dvb-t (default 8M) or wifi (default 20M), in Hz")
    carriers: Carriers | None = Field(
        description="signed indices of the carriers that hold data, such as -26..-1,1..26"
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

    @classmethod
    def example_for(cls, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """A grid or a broadcast has a frame of its own, which the example's would contradict."""
        if fold_case(values.get("preset")) in ("dvb-t", "dab"):
            return {}
        kept = ("sample_rate", "prefix", "constellation") if values.get("grid") is not None else cls.EXAMPLE
        return {name: cls.EXAMPLE[name] for name in kept}

    @property
    def numerology(self) -> tuple[int, int]:
        """The FFT size and the shortest prefix. Where DVB-T's are left open, 2k with a guard of 1/8."""
        size = self.fft_size or (8192 if self.prefix in (1024, 2048) else 2048)
        return size, min(self.prefix) if isinstance(self.prefix, tuple) else self.prefix or size // 8

    @property
    def rate(self) -> float:
        """The signal's own sample rate. Only a broadcast's may be above the input's."""
        if not self.is_broadcast:
            return min(self.numerology[0] * (self.subcarrier_spacing or self.sample_rate), self.sample_rate)
        own = _DAB_RATE if self.preset == "dab" else (self.channel_width or 8e6) * 8 / 7
        return self.sample_rate if abs(self.sample_rate / own - 1) < _SAME_RATE else own

    @property
    def is_broadcast(self) -> bool:
        return self.preset in ("dvb-t", "dab")

    @property
    def traits(self) -> Traits:
        (size, prefix), rate, used = self.numerology, self.rate, self.used_carriers
        carriers, pilots = self.carriers or tuple(used), len(self.pilots)
        cells: float = len(carriers)
        if self.grid:
            is_data = self.grid.cells != self.grid.cells
            carriers = tuple((is_data.any(0).nonzero()[0] - size // 2).tolist())
            cells = float(is_data.sum(1).mean())
            pilots = int(((self.grid.cells != 0) & ~is_data).any(0).sum())
        elif self.preset == "dvb-t":
            cells = 1512 * size / 2048
        period = size + (sum(self.prefix) / len(self.prefix) if isinstance(self.prefix, tuple) else prefix)
        period = 196_608 / 76 if self.preset == "dab" else period
        band = (used[0] - 0.5) * rate / size, (used[-1] + 0.5) * rate / size
        fixed = None if self.preset == "dvb-t" else self.constellation
        ofdm = Multicarrier(size, prefix, carriers, pilots)
        return Traits(rate, band, 1 / rate, period / cells / rate, fixed, ofdm=ofdm)

    @property
    def used_carriers(self) -> list[int]:
        """Data and pilot carriers, ascending."""
        size = self.numerology[0]
        if self.grid:
            return list(((self.grid.cells != 0).any(0).nonzero()[0] - size // 2).tolist())
        if self.is_broadcast:
            edge = 768 if self.preset == "dab" else 852 * size // 2048
            return [k for k in range(-edge, edge + 1) if k or self.preset == "dvb-t"]
        return sorted({*(self.carriers or ()), *self.pilots})

    @property
    def least_snapshots(self) -> int:
        """For a covariance to be of use: half as many again as its rank."""
        return 3 * (len(self.carriers or self.used_carriers) * (1 if self.fold else 2) + 2) // 2

    @property
    def training_symbols(self) -> list[dict[int, complex]]:
        """`training`, with each symbol as a map."""
        used = self.used_carriers
        return [row if isinstance(row, dict) else dict(zip(used, row, strict=True)) for row in self.training]

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        name = fold_case(values.get("preset"))
        if name == "dab":
            return {"sample_rate": _DAB_RATE, "fft_size": 2048, "prefix": 504, "carriers": None} | values
        if name == "dvb-t":
            return {"sample_rate": 64e6 / 7, "fft_size": None, "prefix": None, "carriers": None} | values
        if values.get("grid") is not None and name is None:
            return {"fft_size": None, "carriers": None} | values
        if name != "hiperlan2":
            return values
        preset = _hiperlan2()
        if "pilots" in values and not split_map(values["pilots"]):
            del preset["pilot_polarity"]
        return preset | values

    @model_validator(mode="after")
    def _frame_is_described_once(self) -> Self:
        if self.channel_width and (self.preset != "dvb-t" or self.channel_width not in DVB_T_WIDTHS):
            raise wrong("channel_width", self.channel_width, "it needs preset dvb-t, and 5M, 6M, 7M or 8M")
        owner = f"preset {self.preset}" if self.is_broadcast else "grid" if self.grid else None
        for name in ("fft_size", "prefix", "carriers"):
            if getattr(self, name) is None and not self.is_broadcast and (name == "prefix" or not owner):
                raise wrong(name, None, f"give the {type(self).model_fields[name].description}")
        barred = ["carriers", "pilots", "pilot_polarity", "training"]
        barred += ["grid", "subcarrier_spacing", "prefix_kind"] if self.is_broadcast else ["preset"]
        for name in barred if owner else ():
            if getattr(self, name) not in (None, (), {}, "cyclic"):
                raise wrong(name, getattr(self, name), f"the {owner} describes the frame; leave this out")
        if self.grid:
            if self.fft_size not in (None, columns := self.grid.cells.shape[1]):
                raise wrong("fft_size", self.fft_size, f"the grid has {columns} columns")
            vars(self)["fft_size"] = columns
        if isinstance(self.prefix, tuple):
            if not self.grid or len(self.grid.cells) not in (1, len(self.prefix)):
                raise wrong("prefix", self.prefix, "a list needs a grid, and one length for each of its rows")
            if len(self.prefix) * self.numerology[0] > MOST_CELLS:
                raise wrong("prefix", self.prefix, f"a frame may have at most {MOST_CELLS} cells")
        return self

    @model_validator(mode="after")
    def _suits_the_standard(self) -> Self:
        if not self.is_broadcast:
            return self
        is_dab = self.preset == "dab"
        sizes = (2048,) if is_dab else DVB_T_SIZES
        if self.fft_size not in (None, *sizes):
            raise wrong("fft_size", self.fft_size, f"{self.preset} has {' or '.join(map(str, sizes))}")
        sizes = (self.fft_size,) if self.fft_size else sizes
        prefixes = [504] if is_dab else sorted({size // guard for size in sizes for guard in DVB_T_GUARDS})
        if self.prefix not in (None, *prefixes):
            raise wrong("prefix", self.prefix, f"{self.preset} has {', '.join(map(str, prefixes))}")
        names = ("qpsk",) if is_dab else ("qpsk", "16qam", "64qam", "unknown")
        if self.constellation not in names:
            raise wrong("constellation", self.constellation, f"{self.preset} has {', '.join(names[:3])}")
        if self.constellation == "unknown":  # the signalling states it
            vars(self)["constellation"] = "qpsk"
        least = 2 * self.traits.band[1] * _LEAST_EXCESS
        if not least <= self.sample_rate <= 1e4 * self.rate:
            remedy = f"to hold this channel it should be {least:.3g} to {1e4 * self.rate:.3g}"
            raise wrong("sample_rate", self.sample_rate, remedy)
        return self

    @model_validator(mode="after")
    def _layout_is_possible(self) -> Self:
        size, carriers = self.numerology[0], self.carriers or ()
        if max(self.prefix if isinstance(self.prefix, tuple) else [self.prefix or 0]) > size:
            raise wrong("prefix", self.prefix, f"it should be at most fft_size, {size}")
        if self.subcarrier_spacing is not None:
            most = self.sample_rate / size
            if not most / 1e4 <= self.subcarrier_spacing <= most * (1 + 1e-9):
                remedy = f"at sample_rate {self.sample_rate:g} it should be {most / 1e4:g} to {most:g}"
                raise wrong("subcarrier_spacing", self.subcarrier_spacing, remedy)
        low, high = -(size // 2), (size - 1) // 2
        for name, indices in (("carriers", carriers), ("pilots", self.pilots)):
            if outside := [k for k in indices if not low <= k <= high]:
                raise wrong(name, outside, f"indices are signed, from {low} to {high} at this fft_size")
        if len(set(carriers)) < len(carriers):
            raise wrong("carriers", self.carriers, "list each carrier once")
        if both := sorted(set(carriers) & set(self.pilots)):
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
        if self.method != "auto" and (self.is_broadcast or self.prefix_kind == "zero"):
            raise wrong("method", self.method, "a broadcast or a silent guard needs auto")
        if self.method in SUBSPACE_METHODS and isinstance(self.prefix, tuple) and len(set(self.prefix)) > 1:
            raise wrong("method", self.method, "it needs equal prefixes; use auto")
        if self.method == "training" and not self.training:
            raise wrong("method", self.method, "it needs training, or a preset")
        if self.method == "semi-blind" and not (self.traits.ofdm and self.traits.ofdm.pilots):
            raise wrong("method", self.method, "it needs pilots; without them use blind or auto")
        if self.method in SUBSPACE_METHODS and sum(self.numerology) > LARGEST_SUBSPACE_PERIOD:
            most = f"fft_size + prefix may be at most {LARGEST_SUBSPACE_PERIOD}"
            raise wrong("method", self.method, f"its cost is cubic, so {most}; use auto")
        if self.covariance_window and self.forgetting_factor:
            raise wrong("covariance_window", self.covariance_window, "give it or forgetting_factor, not both")
        if self.covariance_window and self.covariance_window < self.least_snapshots:
            remedy = f"for these carriers it should be at least {self.least_snapshots}"
            raise wrong("covariance_window", self.covariance_window, remedy)
        return self
