"""Decompresses as it is read, within limits on memory and on how far a small file may expand."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zstandard

from blindrx.recordings.recording import RecordingError

MOST_EXPANSION, FREE_BYTES = 2000, 256 << 20  # noise packs by under 10, and gzip's best is 1032
_LARGEST_WINDOW = 128 << 20  # twice that of `xz -9`
_ZSTD_STEP = 1024  # packed bytes, which expand to 32 MiB at most


def most_unpacked(packed: int) -> int:
    """The bytes that a file of this size may expand to."""
    return FREE_BYTES + MOST_EXPANSION * packed


def overgrown() -> RecordingError:
    limit = f"{FREE_BYTES >> 20} MiB and {MOST_EXPANSION} times its own size"
    return RecordingError(f"it expands to over the limit of {limit}")


def _xz(file: Any) -> Any:
    # lzma.open takes no limit, so the first block's header is tried with one. Damage will show in reading.
    try:
        lzma.LZMADecompressor(memlimit=_LARGEST_WINDOW + (1 << 20)).decompress(file.peek(1), 1)
    except lzma.LZMAError as error:
        if "limit" in str(error):
            raise RecordingError(
                f"its xz dictionary is over the limit of {_LARGEST_WINDOW >> 20} MiB"
            ) from None
    return lzma.open(file)


class _Zstandard:
    """The library's own reader drops the last block of a frame that was never ended, as SatDump's are not."""

    def __init__(self, file: Any) -> None:
        unpacker = zstandard.ZstdDecompressor(max_window_size=_LARGEST_WINDOW)
        self._file, self._unpacker = file, unpacker.decompressobj(read_across_frames=True)
        self._ready, self._position = memoryview(b""), 0

    def read1(self, size: int) -> bytes:
        while not self._ready and (packed := self._file.read1(_ZSTD_STEP)):
            try:
                self._ready = memoryview(self._unpacker.decompress(packed))
            except zstandard.ZstdError as error:
                raise RecordingError(str(error)) from None
        data, self._ready = self._ready[:size], self._ready[size:]
        self._position += len(data)
        return bytes(data)

    def tell(self) -> int:
        return self._position


COMPRESSIONS: dict[str, Callable[[Any], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": _xz,
    ".zst": _Zstandard,
}


class Unpacked:
    """A file's contents. `packed` is its size, or None for a pipe, which may be endless in any case."""

    def __init__(self, file: Any, compression: str, packed: int | None) -> None:
        self._file = COMPRESSIONS[compression](file)
        self._most = None if packed is None else most_unpacked(packed)

    def read1(self, size: int) -> bytes:
        self._require_within_limit(self.tell())
        try:
            return bytes(self._file.read1(size))
        except MemoryError:
            raise RecordingError("unpacking it needs more memory than there is") from None

    def read(self, size: int) -> bytes:
        """Fewer than `size` only at the end. What came before a cut is kept, and the next read raises."""
        data = bytearray(self.read1(size))
        with suppress(EOFError):
            while len(data) < size and (more := self.read1(size - len(data))):
                data += more
        return bytes(data)

    def tell(self) -> int:
        return int(self._file.tell())

    def seek(self, position: int) -> int:
        self._require_within_limit(position)
        return int(self._file.seek(position))

    def seekable(self) -> bool:
        return True

    def _require_within_limit(self, position: int) -> None:
        if self._most is not None and position > self._most:
            raise overgrown()
