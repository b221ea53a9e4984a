"""The one description of an OFDM frame, to which carriers and pilots, a grid and the presets all come."""

from dataclasses import dataclass

from blindrx.arrays import Array


@dataclass(frozen=True, eq=False)
class Pattern:
    """A repeating sequence of symbols, each of which is a *row*."""

    cells: Array
    """(rows, fft_size), as in the setting `grid`."""
    prefixes: Array
    """(rows,)."""
    is_silent: bool = False
    """Whether the guards hold nothing, in place of a cyclic prefix."""
    ignored: Array | bool = False
    """Cells that may hold anything, such as signalling."""
    shown: Array | bool = False
    """Known cells that are put out with the data."""
    turns: Array | float = 0.0
    """Cycles by which each row's cells are turned on the air."""
    repeats: int = 1
    """How many times the rows come in a frame."""
