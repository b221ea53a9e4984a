"""Opens any recording, by what its first bytes say and then by its name."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from blindrx.recordings import archive, audio, gnuradio_meta, names, npy, raw, sdriq, sigmf, uff, wav, ziq
from blindrx.recordings.recording import (
    FORMAT_FLAG,
    UNPACKING_ERRORS,
    Given,
    Recording,
    RecordingError,
    Segment,
    format_named,
)
from blindrx.recordings.source import Source
from blindrx.recordings.unpacking import COMPRESSIONS
from blindrx.settings import MOST_ANTENNAS, SettingsError, wrong
from blindrx_transport.chunk import FORMATS

_MP3 = (b"ID3\3\0", b"ID3\4\0")
_HEADED = (".wav", ".rf64", ".npy", ".ogg", ".flac", ".w64", ".ziq", ".uff")


def open_recording(
    path: str | os.PathLike[str], format: str | None = None, antennas: int | str | None = None
) -> Recording:
    """Opens a file, or standard input for "-". `format` and `antennas` beat what the file says.

    Raises a `SettingsError` if the format cannot be known, and a `RecordingError` for a bad file.
    """
    given = Given(format_named(format) if format else None, _count(antennas))
    name = "standard input" if path == "-" else os.fspath(path)
    with ExitStack() as resources:
        try:
            if path == "-":
                recording = _read(Source.of(sys.stdin.buffer), given, "", resources)
            else:
                recording = _open(Path(path), given, resources)
            if recording.antennas > MOST_ANTENNAS:
                raise RecordingError(f"it has {recording.antennas} antennas; the limit is {MOST_ANTENNAS}")
            if recording.length == 0:
                raise RecordingError("it is empty: it holds no samples")
        except SettingsError as error:
            raise SettingsError(f"{name}: {error}") from None
        except MemoryError:
            raise RecordingError(f"{name}: opening it needs more memory than there is") from None
        # zipfile has RuntimeError for encryption and unknown methods, and ValueError for a bad directory.
        except (OSError, RuntimeError, ValueError, OverflowError, *UNPACKING_ERRORS) as error:
            raise RecordingError(f"{name}: {getattr(error, 'strerror', None) or error}") from None
        recording.resources = resources.pop_all()
    return recording


def _count(antennas: int | str | None) -> int | None:
    if antennas is not None and str(antennas).strip() not in map(str, range(1, MOST_ANTENNAS + 1)):
        raise wrong("antennas", antennas, f"it should be a whole number from 1 to {MOST_ANTENNAS}")
    return None if antennas is None else int(antennas)


def _open(path: Path, given: Given, resources: ExitStack) -> Recording:
    name = path.name.lower()
    for bundle in (path, *path.parents):
        if bundle.name.lower().endswith(sigmf.ARCHIVES) and bundle.is_file():
            choice = None if bundle == path else path.relative_to(bundle).as_posix()
            return sigmf.read_archive(bundle, choice, given, resources)
    if name.endswith(sigmf.META):
        return sigmf.read_pair(path, given, resources)
    if name.endswith(sigmf.DATA) or not path.exists():
        stem = path.name[: -len(sigmf.DATA)] if name.endswith(sigmf.DATA) else path.name
        if meta := sigmf.beside(path, stem + sigmf.META):
            return sigmf.read_pair(meta, given, resources)
        if path.exists() and not given.encoding:
            raise SettingsError(f"{stem}{sigmf.META} is missing: restore it, or give {FORMAT_FLAG}")
    if name.endswith(gnuradio_meta.DETACHED) and path.with_suffix("").is_file():
        path = path.with_suffix("")
    file, suffix = resources.enter_context(path.open("rb")), path.suffix.lower()
    paths, name = [path], path.stem if suffix in COMPRESSIONS else path.name
    if suffix == ".coco":
        recording = _read_coco(file, given, resources)
        names.complete(recording, name, has_header=False)
    elif headers := _detached_headers(path, paths, resources):
        recording = gnuradio_meta.read(Source.of(file), given, headers)
        names.complete(recording, name, has_header=True)
    else:
        recording = _read(Source.of(file, suffix if suffix in COMPRESSIONS else None), given, name, resources)
    recording.paths = paths
    return recording


def _detached_headers(path: Path, paths: list[Path], resources: ExitStack) -> Source | None:
    beside = f"{path}{gnuradio_meta.DETACHED}"
    if not os.path.isfile(beside):
        return None
    headers = Source.of(resources.enter_context(open(beside, "rb")))  # noqa: SIM115
    if not gnuradio_meta.recognises(headers.peek(gnuradio_meta.HEADER_BYTES)):
        return None
    paths.append(Path(beside))
    return headers


def _read_coco(file: BinaryIO, given: Given, resources: ExitStack) -> Recording:
    """Universal Radio Hacker's compressed file: an archive of one member, cf32 unless its name says else."""
    for name, member in archive.members(file, "a .coco file", resources):
        encoding = given.encoding or raw.EXTENSIONS.get(Path(name).suffix.lower(), FORMATS["cf32"])
        stream = resources.enter_context(member.open())
        return Recording(stream, encoding, given.antennas or 1, [Segment(member.size)])
    raise RecordingError("it is empty: it holds no samples")


def _read(source: Source, given: Given, name: str, resources: ExitStack) -> Recording:
    headed = _read_headed(source, given, Path(name).suffix.lower(), resources)
    recording = headed or raw.read(source, given, name)
    names.complete(recording, name, has_header=bool(headed))
    return recording


def _read_headed(source: Source, given: Given, suffix: str, resources: ExitStack) -> Recording | None:
    """None for bare samples."""
    start = source.peek(gnuradio_meta.HEADER_BYTES)
    if not start:
        raise RecordingError("it is empty: it holds no samples")
    for kind in (wav, npy, ziq, uff, gnuradio_meta):
        if kind.recognises(start):
            recording: Recording = kind.read(source, given)
            return recording
    if sdriq.recognises(start) or suffix == ".sdriq":
        return sdriq.read(source, given)
    if audio.recognises(start):
        return audio.read(source, given, resources)
    if start.startswith(_MP3):
        raise RecordingError("it is MP3 audio, or has its tags; convert it to WAV, as `sox IN OUT.wav` does")
    if suffix in _HEADED and not given.encoding:
        raise RecordingError(f"it has no {suffix} header; if it is bare samples, give {FORMAT_FLAG}")
    return None
