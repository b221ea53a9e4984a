"""The bytes of a file, a pipe or a compressed file, behind one interface."""

import os
import stat
from typing import Any

from blindrx.recordings.recording import RecordingError
from blindrx.recordings.unpacking import Unpacked


class Source:
    """Reads forwards, and can look ahead. Only a plain file knows its size and allows `read_at`."""

    def __init__(self, file: Any, size: int | None = None) -> None:
        self.file, self._size = file, size
        self._ahead = b""

    @classmethod
    def of(cls, file: Any, compression: str | None = None) -> "Source":
        """For an open file or pipe. `compression` is a suffix such as .gz."""
        status = os.fstat(file.fileno())
        size = status.st_size if stat.S_ISREG(status.st_mode) else None
        return cls(Unpacked(file, compression, size)) if compression else cls(file, size)

    @property
    def remaining(self) -> int | None:
        return None if self._size is None else self._size - self.file.tell() + len(self._ahead)

    def need_plain_file(self, kind: str) -> int:
        """What remains, for a kind of file that cannot be read in one pass."""
        if (remaining := self.remaining) is None:
            raise RecordingError(f"it is {kind}, which needs a plain file: save or unpack it first")
        return remaining

    def peek(self, size: int) -> bytes:
        """The next `size` bytes, or fewer at the end, without using them up."""
        if len(self._ahead) < size:
            self._ahead += self.file.read(size - len(self._ahead))
        return self._ahead[:size]

    def read1(self, size: int) -> bytes:
        if not self._ahead:
            return bytes(self.file.read1(size))
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        return data

    def read(self, size: int = 0, /) -> bytes:
        """Exactly `size` bytes of a header."""
        if len(self.peek(size)) < size:
            raise RecordingError("it ends inside its header")
        return self.read1(size) if size else b""

    def skip(self, size: int) -> None:
        while size:
            size -= len(self.read(min(size, 1 << 20)))

    def read_at(self, offset: int, size: int) -> bytes:
        """Bytes that lie `offset` ahead, without moving."""
        here = self.file.tell()
        self.file.seek(here - len(self._ahead) + offset)
        data: bytes = self.file.read(size)
        self.file.seek(here)
        return data
