"""Opens any recording, by what its first bytes say and then by its name."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path

from blindrx.recordings import npy, raw, sdriq, sigmf, wav
from blindrx.recordings.recording import (
    FORMAT_FLAG,
    UNPACKING_ERRORS,
    Given,
    Recording,
    RecordingError,
    format_named,
)
from blindrx.recordings.source import COMPRESSIONS, Source
from blindrx.settings import MOST_ANTENNAS, SettingsError, wrong

_LOSSY_OR_PACKED = {b"OggS\0": "Ogg", b"fLaC\0": "FLAC", b"ID3\3\0": "MP3", b"ID3\4\0": "MP3"}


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
                recording = _read(Source(sys.stdin.buffer), given, "")
            else:
                recording = _open(Path(path), given, resources)
            if recording.antennas > MOST_ANTENNAS:
                raise RecordingError(f"it has {recording.antennas} antennas; the limit is {MOST_ANTENNAS}")
            if recording.length == 0:
                raise RecordingError("it is empty: it holds no samples")
        except SettingsError as error:
            raise SettingsError(f"{name}: {error}") from None
        # zipfile has RuntimeError for encryption and unknown methods, and ValueError for a bad directory.
        except (OSError, RuntimeError, ValueError, *UNPACKING_ERRORS) as error:
            raise RecordingError(f"{name}: {getattr(error, 'strerror', None) or error}") from None
        recording.resources = resources.pop_all()
    return recording


def _count(antennas: int | str | None) -> int | None:
    if antennas is not None and str(antennas).strip() not in map(str, range(1, MOST_ANTENNAS + 1)):
        raise wrong("antennas", antennas, f"it should be a whole number from 1 to {MOST_ANTENNAS}")
    return None if antennas is None else int(antennas)


def _open(path: Path, given: Given, resources: ExitStack) -> Recording:
    name = path.name.lower()
    for archive in (path, *path.parents):
        if archive.name.lower().endswith(sigmf.ARCHIVES) and archive.is_file():
            choice = None if archive == path else path.relative_to(archive).as_posix()
            return sigmf.read_archive(archive, choice, given, resources)
    if name.endswith(sigmf.META):
        return sigmf.read_pair(path, given, resources)
    if name.endswith(sigmf.DATA) or not path.exists():
        stem = path.name[: -len(sigmf.DATA)] if name.endswith(sigmf.DATA) else path.name
        if meta := sigmf.beside(path, stem + sigmf.META):
            return sigmf.read_pair(meta, given, resources)
        if path.exists() and not given.encoding:
            raise SettingsError(f"{stem}{sigmf.META} is missing: restore it, or give {FORMAT_FLAG}")
    compression = path.suffix.lower() if path.suffix.lower() in COMPRESSIONS else None
    source = Source(resources.enter_context(path.open("rb")), compression)
    recording = _read(source, given, path.stem if compression else path.name)
    recording.paths = [path]
    recording.frequency = recording.frequency or raw.frequency_in(path.name)
    return recording


def _read(source: Source, given: Given, name: str) -> Recording:
    start, suffix = source.peek(32), Path(name).suffix.lower()
    if not start:
        raise RecordingError("it is empty: it holds no samples")
    if wav.recognises(start):
        return wav.read(source, given)
    if npy.recognises(start):
        return npy.read(source, given)
    if sdriq.recognises(start) or suffix == ".sdriq":
        return sdriq.read(source, given)
    if kind := _LOSSY_OR_PACKED.get(start[:5]):
        raise RecordingError(f"it is {kind} audio; convert it to WAV first, as `sox IN OUT.wav` does")
    if suffix in (".wav", ".rf64", ".npy") and not given.encoding:
        raise RecordingError(f"it has no {suffix} header; if it is bare samples, give {FORMAT_FLAG}")
    return raw.read(source, given, name)
