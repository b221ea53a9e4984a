"""Reads the setting `grid`: one period of an OFDM frame, as an array or a .npy file."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blindrx.settings import parse_complex, show_complex

if TYPE_CHECKING:
    from blindrx.arrays import Array

SMALLEST_FFT, LARGEST_FFT = 8, 8192
MOST_CELLS = 1 << 21
WEAKEST_PILOT, STRONGEST_PILOT = 0.01, 100


class ResourceGrid:
    """(symbols, fft_size) cells from carrier −fft_size/2 up: NaN for data, 0 if empty, or a pilot's value."""

    def __init__(self, cells: Array, path: str | None) -> None:
        self.cells, self.path = cells, path

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ResourceGrid) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return self.path or "{} symbols of {} cells".format(*self.cells.shape)

    def _key(self) -> tuple[tuple[int, ...], bytes]:
        return self.cells.shape, self.cells.tobytes()

    def shown(self) -> str | list[list[float | str]]:
        """A form that JSON and TOML can hold, and that reads back the same."""
        rows = [] if self.path else self.cells.tolist()
        return self.path or [[show_complex(cell) if cell == cell else "nan" for cell in row] for row in rows]


def read_grid(value: Any) -> ResourceGrid:
    import numpy as np  # here, so that --help needs none

    if isinstance(value, ResourceGrid):
        return value
    path = str(Path(value).absolute()) if isinstance(value, str | os.PathLike) else None
    if isinstance(value, list | tuple):
        value = _from_rows(value)
    cells = _mapped(path) if path else np.asarray(value)
    if cells.dtype.kind not in "iufc" or cells.ndim != 2:
        found = f"shape {cells.shape} and type {cells.dtype}"
        raise ValueError(f"it should be numbers of shape (symbols, fft_size), and has {found}")
    if not SMALLEST_FFT <= cells.shape[1] <= LARGEST_FFT:
        raise ValueError(f"it has {cells.shape[1]} columns, and should have {SMALLEST_FFT} to {LARGEST_FFT}")
    if cells.size > MOST_CELLS:
        raise ValueError(f"it has {cells.size} cells, and may have at most {MOST_CELLS}")
    cells = np.array(cells, complex, order="C")
    is_data = np.isnan(cells)
    cells[is_data] = math.nan
    if is_data.any(0).sum() < 2:
        raise ValueError("it needs data cells, which are NaN, on at least two carriers")
    sizes = abs(cells[~is_data & (cells != 0)])
    if ((sizes < WEAKEST_PILOT) | (sizes > STRONGEST_PILOT)).any():
        scale = "on the scale of data of unit power"
        raise ValueError(f"a pilot's size should be {WEAKEST_PILOT} to {STRONGEST_PILOT}, {scale}")
    cells.flags.writeable = False
    return ResourceGrid(cells, path)


def _from_rows(rows: list[Any] | tuple[Any, ...]) -> list[list[complex]]:
    if not all(hasattr(row, "__len__") and not isinstance(row, str) for row in rows):
        raise ValueError("give a list of cells for each symbol")
    if len({len(row) for row in rows}) > 1:
        raise ValueError("its rows differ in length")
    if sum(map(len, rows)) > MOST_CELLS:
        raise ValueError(f"it may have at most {MOST_CELLS} cells")
    return [
        [math.nan if x != x or str(x).lower() == "nan" else parse_complex(x) for x in row] for row in rows
    ]


def _mapped(path: str) -> Array:
    """Mapped rather than read, so that an oversized file costs nothing to refuse."""
    from numpy.lib.format import open_memmap

    if not Path(path).is_file():
        raise ValueError("there is no such file")
    try:
        cells: Array = open_memmap(path, mode="r")
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror}") from None
    except Exception as error:  # NumPy's header parser raises several kinds
        raise ValueError(f"it is not a whole .npy file of numbers: {error}") from None
    return cells
