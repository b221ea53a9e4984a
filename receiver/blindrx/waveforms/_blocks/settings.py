"""Settings that the block waveforms share."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from blindrx import settings
from blindrx.constellations import UNKNOWN
from blindrx.settings import (
    MOST_SAMPLES_PER_SYMBOL,
    Complex,
    Rate,
    Traits,
    fold_case,
    show_complex,
    split_list,
    wrong,
)

MOST_BLOCK_SYMBOLS = 256
MOST_GUARD = 64
_MOST_ROWS = 768  # of the covariance that a paper's method keeps
FORGETTING = "the share of its statistics that a paper's method keeps at each update"
PRECODERS = ("identity", "ofdm", "hadamard")

Matrix = tuple[tuple[complex, ...], ...]
if TYPE_CHECKING:
    from blindrx.waveforms._blocks.pilot import Pilot

LEAST_INTERVAL, MOST_INTERVAL = 4, 256
_MOST_VALUES = 4 * MOST_BLOCK_SYMBOLS


def _read_precoder(value: Any) -> str | Matrix:
    if isinstance(value, str) and fold_case(value) in PRECODERS:
        return str(fold_case(value))
    from blindrx.waveforms._blocks.precoder_text import read_matrix  # imports NumPy

    return read_matrix(value, MOST_BLOCK_SYMBOLS, PRECODERS)


def _write_precoder(value: str | Matrix) -> Any:
    return value if isinstance(value, str) else [[*map(show_complex, row)] for row in value]


Forgetting = Annotated[float, Field(ge=0.5, le=1, description=FORGETTING)]
Precoder = Annotated[str | Matrix, PlainValidator(_read_precoder), PlainSerializer(_write_precoder)]


class BlockSettings(settings.Settings):
    EXAMPLE = {"sample_rate": 1e6, "symbol_rate": 250e3, "block_symbols": 32, "guard": 8}
    symbol_rate: Rate = Field(description="symbols per second, in Hz")
    block_symbols: int = Field(
        ge=2, le=MOST_BLOCK_SYMBOLS, description="symbols in a block, without its guard"
    )
    guard: int = Field(ge=1, le=MOST_GUARD, description="length of the guard between blocks, in symbols")

    @property
    def phases(self) -> int:
        """Working samples a symbol: 1 for matched-filtered input, 2 for pulse-shaped input."""
        return 1 if math.isclose(self.sample_rate, self.symbol_rate, rel_tol=1e-9) else 2

    @property
    def traits(self) -> Traits:
        rate, size, guard = self.symbol_rate, self.block_symbols, self.guard
        traits = Traits(rate, (-rate / 2, rate / 2), 1 / rate, (1 + guard / size) / rate, self.constellation)
        return traits._replace(symbol_rate=rate, pulsed=self.phases == 2, blocks=(size, guard))

    def checked_pilot(self, layers: int) -> "Pilot | None":
        return None

    def likely_mistakes(self) -> list[tuple[str, str | float]]:
        """Other values of one setting each, to try on a signal that does not fit these."""
        lengths = ("guard", self.guard, 1), ("block_symbols", self.block_symbols, 2)
        return [(name, n) for name, own, least in lengths for n in (own - 1, own + 1) if n >= least]

    def require_small_covariance(self, instants: int) -> None:
        if (rows := instants * self.antennas * self.phases) > _MOST_ROWS:
            remedy = f"these sizes need a covariance of {rows} rows, and it allows {_MOST_ROWS}; use auto"
            raise wrong("method", self.method, remedy)

    @model_validator(mode="after")
    def _rates_agree(self) -> Self:
        rate = self.sample_rate
        if self.phases == 2 and not 2 - 1e-9 <= rate / self.symbol_rate <= MOST_SAMPLES_PER_SYMBOL:
            shaped = f"{rate / MOST_SAMPLES_PER_SYMBOL:g} to {rate / 2:g} for pulse-shaped input"
            remedy = f"it should equal sample_rate, {rate:g}, for matched-filtered input, or be {shaped}"
            raise wrong("symbol_rate", self.symbol_rate, remedy)
        return self


class PrecodedSettings(BlockSettings):
    precoder: Precoder = Field(
        "identity",
        description="identity, ofdm, hadamard, a matrix such as '1,1;1,-1', or a file that holds one",
    )

    def likely_mistakes(self) -> list[tuple[str, str | float]]:
        size = self.block_symbols
        resizes, names = self.precoder in PRECODERS[:2], PRECODERS[:2] if size & (size - 1) else PRECODERS
        lengths = [change for change in super().likely_mistakes() if resizes or change[0] == "guard"]
        return [*lengths, *(("precoder", name) for name in names if name != self.precoder)]

    @model_validator(mode="after")
    def _precoder_fits(self) -> Self:
        size = self.block_symbols
        if self.precoder == "hadamard" and size & (size - 1):
            raise wrong("block_symbols", size, "the hadamard precoder needs a power of two")
        if not isinstance(self.precoder, str) and len(self.precoder) != size:
            rows = len(self.precoder)
            raise wrong("block_symbols", size, f"the precoder is {rows} by {rows}, so it should be {rows}")
        return self


def _read_symbols(value: Any) -> Any:
    """Reads "1+1j,-1+1i", a list, or a list with a row for each layer."""
    if value is None:
        return None
    rows = split_list(value.replace(";", ",") if isinstance(value, str) else value)
    if isinstance(rows, list | tuple):
        lists = ([row] if isinstance(row, str) else split_list(row) for row in rows[: _MOST_VALUES + 1])
        items = [item for row in lists for item in (row if isinstance(row, list | tuple) else [row])]
        if 0 < len(items) <= _MOST_VALUES:
            return items
    example = "such as 1+1j,-1+1j, one layer after another"
    raise ValueError(f"give up to {_MOST_VALUES} complex numbers, {example}")


class PilotSettings(BlockSettings):
    """For a known block that recurs among the data."""

    pilot_interval: int | None = Field(
        None, ge=LEAST_INTERVAL, le=MOST_INTERVAL, description="one block in so many is a known pilot block"
    )
    pilot_block: Annotated[tuple[Complex, ...] | None, BeforeValidator(_read_symbols)] = Field(
        None, description="the pilot block's symbols, one layer after another, if not the built-in ones"
    )

    def checked_pilot(self, layers: int) -> "Pilot | None":
        """The pilot, if there is one. Only then does this import NumPy and Numba."""
        size, given = self.block_symbols, self.pilot_block
        if self.pilot_interval is None:
            if given:
                raise wrong("pilot_block", given, "it needs pilot_interval, to say how often it is sent")
            return None
        if self.constellation == UNKNOWN:
            raise wrong("pilot_interval", self.pilot_interval, "a pilot block needs a known constellation")
        if size < 2 * layers:
            remedy = f"a pilot block for {layers} layers needs {2 * layers} or more"
            raise wrong("block_symbols", size, remedy)
        if given and len(given) != layers * size:
            raise wrong("pilot_block", given, f"it should have {layers * size} symbols, not {len(given)}")
        from blindrx.waveforms._blocks.pilot import Pilot

        try:
            return Pilot.of(self.constellation, layers, size, self.pilot_interval, given)
        except ValueError as error:
            raise wrong("pilot_block", given, str(error)) from None
