"""The members of a tar or zip file, read in place, whatever sizes its headers claim."""

import os
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from blindrx.recordings.recording import RecordingError
from blindrx.recordings.unpacking import Unpacked

_MOST_MEMBERS = 10_000
_LONGEST_HEADER, _MOST_HEADER_BYTES = 16 << 10, 16 << 20  # a long name or extended attributes; all headers
_MOST_GLOBAL_FIELDS = 64  # tarfile copies them into every member
_MAGIC = {b"\x1f\x8b\x08": ".gz", b"BZh": ".bz2", b"\xfd7z": ".xz"}
_DEFLATED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # zipfile expands the others without a bound


class Member(NamedTuple):
    size: int
    open: Callable[[], Any]


def members(file: Any, kind: str, resources: ExitStack) -> Iterator[tuple[str, Member]]:
    """The plain files by name, as far as they are asked for. `kind` says what the archive should be."""
    return _zipped(file, resources) if file.peek(4).startswith(b"PK\3\4") else _tarred(file, kind, resources)


def _zipped(file: Any, resources: ExitStack) -> Iterator[tuple[str, Member]]:
    bundle = resources.enter_context(zipfile.ZipFile(file))
    for info in bundle.infolist()[:_MOST_MEMBERS]:
        if info.compress_type not in _DEFLATED:
            raise RecordingError("its zip method is not deflate: unzip it first")
        yield info.filename, Member(info.file_size, partial(bundle.open, info))


def _tarred(file: Any, kind: str, resources: ExitStack) -> Iterator[tuple[str, Member]]:
    compression = _MAGIC.get(file.peek(3)[:3])
    metered: Any = _Metered(
        Unpacked(file, compression, os.fstat(file.fileno()).st_size) if compression else file
    )
    try:
        tar = resources.enter_context(tarfile.TarFile(fileobj=metered))
    except (tarfile.ReadError, EOFError):
        raise RecordingError(f"it is not {kind}, which is a tar or zip file") from None

    def extract(info: tarfile.TarInfo) -> Any:
        metered.listing = False
        return tar.extractfile(info)

    try:
        for info in islice(tar, _MOST_MEMBERS):
            if info.issparse():
                raise RecordingError(f"its member {info.name[:100]!r} is sparse: unpack the archive first")
            if len(tar.pax_headers) > _MOST_GLOBAL_FIELDS:
                raise RecordingError(f"its global tar header has over {_MOST_GLOBAL_FIELDS} fields")
            if info.isfile():
                yield info.name, Member(info.size, partial(extract, info))
    except (tarfile.ReadError, EOFError):
        return  # an archive that was cut off still has its first members


class _Metered:
    """A tar file's bytes. tarfile reads a header whole, at whatever length that header claims."""

    def __init__(self, file: Any) -> None:
        self._file, self._spent = file, 0
        self.tell, self.seek, self.seekable = file.tell, file.seek, file.seekable
        self.listing = True

    def read(self, size: int) -> bytes:
        if self.listing:
            self._spent += size
            if not 0 <= size <= _LONGEST_HEADER:
                raise RecordingError(
                    f"a tar header claims {size} bytes; the limit is {_LONGEST_HEADER >> 10} KiB"
                )
            if self._spent > _MOST_HEADER_BYTES:
                raise RecordingError(f"its tar headers are over the limit of {_MOST_HEADER_BYTES >> 20} MiB")
        return bytes(self._file.read(size))
