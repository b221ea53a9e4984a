"""Settings of a known block that recurs among the data."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, Field

from blindrx.settings import Complex, split_list, wrong
from blindrx.waveforms._blocks.settings import MOST_BLOCK_SYMBOLS, BlockSettings

if TYPE_CHECKING:
    from blindrx.waveforms._blocks.pilot import Pilot

LEAST_INTERVAL, MOST_INTERVAL = 4, 256
_MOST_VALUES = 4 * MOST_BLOCK_SYMBOLS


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
    raise ValueError(
        f"give up to {_MOST_VALUES} complex numbers, such as 1+1j,-1+1j, one layer after another"
    )


class PilotSettings(BlockSettings):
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
