"""NumPy's .npy. The longer axis is time; a real array with two columns or rows is I and Q."""

import math
import tokenize
from typing import Any

import numpy as np
from numpy.lib import format as npy

from blindrx.recordings.recording import Given, Recording, RecordingError, Segment, Stream
from blindrx.recordings.source import Source
from blindrx.settings import MOST_ANTENNAS
from blindrx_transport.chunk import Format

_LONGEST_HEADER = 10_000


def recognises(start: bytes) -> bool:
    return start.startswith(npy.MAGIC_PREFIX)


def read(source: Source, given: Given) -> Recording:
    shape, fortran, dtype = _header(source)
    axes = [size for size in (shape[::-1] if fortran else shape) if size != 1] or [1]
    if dtype.kind not in "cfiu" or len(axes) > 2 or min(axes) < 0:
        raise RecordingError(f"it holds {dtype} in shape {shape}, not numbers along one or two axes")
    channels = max(min(axes), 1) if len(axes) == 2 else 1
    if channels > 2 * MOST_ANTENNAS:
        raise RecordingError(f"neither axis of its shape, {shape}, is short enough to be the antennas")
    is_complex = dtype.kind == "c"
    antennas = given.antennas or (1 if channels == 2 and not is_complex else channels)
    if channels not in (antennas, antennas if is_complex else 2 * antennas):
        raise RecordingError(f"its shape, {shape}, does not fit antennas = {antennas}")
    number = f"{dtype.str[0]}f{dtype.itemsize // 2}" if is_complex else dtype.str
    encoding = given.encoding or Format(number, pairs=is_complex or channels > antennas)
    size, held = math.prod(axes) * dtype.itemsize, source.remaining
    warnings = []
    if held is not None and held < size:
        warnings.append(f"the array is cut off: {held} of its {size} bytes are there")
    stream: Stream = source
    if axes[-1] != channels and channels > 1:
        if held is None:
            raise RecordingError(f"its rows, {shape}, lie one after another, which needs a plain file")
        stream = _Interleaved(source, channels, size // channels, dtype.itemsize)
    return Recording(stream, encoding, antennas, [Segment(min(size, held or size))], warnings=warnings)


def _header(source: Source) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        old = npy.read_magic(source)[0] == 1
        if not old and int.from_bytes(source.peek(4), "little") > _LONGEST_HEADER:
            raise ValueError(f"it is over {_LONGEST_HEADER} bytes long")
        return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(source)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise RecordingError(f"its .npy header cannot be read: {str(error)[:200]}") from None


class _Interleaved:
    """Rows that lie one after another in a file, read as if they took turns."""

    def __init__(self, source: Source, rows: int, row_size: int, item_size: int) -> None:
        self._source, self._rows, self._row_size, self._item_size = source, rows, row_size, item_size
        self._at = 0

    def read1(self, size: int) -> bytes:
        items = max(size // (self._rows * self._item_size), 1)
        size = min(items * self._item_size, self._row_size - self._at)
        rows = [self._source.read_at(row * self._row_size + self._at, size) for row in range(self._rows)]
        count = len(rows[-1]) // self._item_size
        self._at += count * self._item_size
        return np.stack([np.frombuffer(row, f"V{self._item_size}", count) for row in rows], 1).tobytes()
