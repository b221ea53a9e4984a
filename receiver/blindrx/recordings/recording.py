"""An open recording: what its file says about it, and its samples."""

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

from blindrx.arrays import Array
from blindrx.settings import fold_case, suggestion, wrong
from blindrx_transport.chunk import FORMATS, Format

FORMAT_FLAG = "--format (such as cf32, cs16, cs8 or cu8)"
UNPACKING_ERRORS = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)
_MOST_BYTES = 1 << 22


def format_named(name: str) -> Format:
    if fold_case(name) not in FORMATS:
        raise wrong("format", name, f"no such format; {suggestion(name, FORMATS)}")
    return FORMATS[fold_case(name)]


class RecordingError(OSError):
    """A file cannot be read as a recording. The message gives the cause."""


class Stream(Protocol):
    def read1(self, size: int, /) -> bytes:
        """Up to `size` bytes, and none only at the end."""


class Given(NamedTuple):
    """What the user said, which beats what a file says."""

    encoding: Format | None = None
    antennas: int | None = None


class Segment(NamedTuple):
    """Samples that lie together in a stream."""

    size: int | None
    """In bytes; None for all that remain."""
    header: int = 0
    """Bytes before them that are not samples."""
    lost: int | None = None
    """Samples missing before them; 0 for a break of unknown length, None for no break."""
    frequency: float | None = None
    time: float | None = None
    """The tuning, and the Unix time of the first of them, where those are stated anew."""


class Excerpt(NamedTuple):
    samples: Array
    """(antennas, n): complex64, or float32 for a real signal. It may be read-only and strided."""
    input_index: int
    """Counts from the start of the recording, lost samples included."""
    continues: bool
    """False after a gap or a retune."""
    frequency: float | None = None
    """Where the radio was tuned, in Hz."""
    time: float | None = None
    """The Unix time of the first sample, in those excerpts for which the recording states it."""
    retuned: bool = False
    """Whether a retune is all that parts it from the samples before."""


@dataclass
class Recording:
    """Use it in a `with` statement. It can be read once."""

    stream: Stream
    encoding: Format
    antennas: int
    segments: list[Segment]
    sample_rate: float | None = None
    frequency: float | None = None
    """Where the radio was tuned, in Hz."""
    start_time: float | None = None
    """Seconds since 1970, UTC."""
    warnings: list[str] = field(default_factory=list)
    """Faults that were worked around. Reading may add more."""
    paths: list[Path] = field(default_factory=list)
    """The files that it is read from."""
    resources: ExitStack = field(default_factory=ExitStack)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.resources.close()

    @property
    def settings(self) -> dict[str, Any]:
        """The receiver's settings that the recording gives."""
        return {"antennas": self.antennas} | ({"sample_rate": self.sample_rate} if self.sample_rate else {})

    @property
    def is_file(self) -> bool:
        """False for a pipe, which may never end and cannot be read again."""
        return bool(self.paths) and self.paths[0].is_file()

    @property
    def length(self) -> int | None:
        """Samples of each antenna, or None for a pipe or a compressed file."""
        sizes = [segment.size for segment in self.segments if segment.size is not None]
        whole = len(sizes) == len(self.segments)
        return sum(sizes) // (self.encoding.size * self.antennas) if whole else None

    def chunks(self, most: int = 1 << 16) -> Iterator[Excerpt]:
        """The samples, at most `most` at a time. Raises a `RecordingError` if there are none."""
        width, index, continues = self.encoding.size * self.antennas, 0, True
        frequency, time, retuned = self.frequency, self.start_time, False
        for segment in self.segments:
            for _ in self._pieces(segment.header, _MOST_BYTES):
                pass
            if segment.lost is not None and index:
                index, continues, retuned = index + segment.lost, False, False
            if segment.frequency not in (None, frequency):
                frequency = segment.frequency
                if continues and index:
                    continues, retuned = False, True
            time = time if segment.time is None else segment.time
            rest = b""
            for piece in self._pieces(segment.size, most * width):
                data = rest + piece
                whole = len(data) // width * width
                data, rest = data[:whole], data[whole:]
                if data:
                    samples = self.encoding.decode(data, self.antennas)
                    yield Excerpt(samples, index, continues, frequency, time, retuned)
                    index, continues, time, retuned = index + whole // width, True, None, False
            if rest:
                self.warnings.append(f"the input ends in mid-sample; its last {len(rest)} bytes were ignored")
        if not index:
            raise RecordingError("the input is empty: it holds no samples")

    def _pieces(self, size: int | None, most: int) -> Iterator[bytes]:
        while size is None or size > 0:
            try:
                piece = self.stream.read1(most if size is None else min(size, most))
            except (OSError, *UNPACKING_ERRORS) as error:
                if getattr(error, "errno", None):  # a fault of the disk, rather than of the contents
                    raise
                self.warnings.append(f"the input is cut off or damaged ({error}); it was read up to there")
                return
            if not piece:
                return
            size = None if size is None else size - len(piece)
            yield piece
