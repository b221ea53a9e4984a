"""Ogg, FLAC and Wave64, through libsndfile. Their channels mean what a WAV file's do."""

import os
from contextlib import ExitStack

from blindrx.recordings import wav
from blindrx.recordings.recording import Given, Recording, RecordingError, Segment
from blindrx.recordings.source import Source
from blindrx.recordings.unpacking import most_unpacked, overgrown
from blindrx_transport.chunk import Format

_KINDS = {b"OggS\0": "Ogg", b"fLaC\0": "FLAC", b"fLaC\x80": "FLAC", b"riff.": "Wave64"}
_UNKNOWN_LENGTH = (1 << 63) - 1


def recognises(start: bytes) -> bool:
    return start[:5] in _KINDS


def read(source: Source, given: Given, resources: ExitStack) -> Recording:
    kind = _KINDS[source.peek(5)]
    stream = _Decoded(source.file.fileno(), kind, source.need_plain_file(f"{kind} audio"), resources)
    antennas, pairs = wav.layout(stream.channels, given.antennas)
    warnings = [f"--format is ignored, since {kind} audio states its own"] if given.encoding else []
    encoding, rate = Format("<f4", pairs), float(stream.rate) or None
    return Recording(stream, encoding, antennas, [Segment(stream.size)], rate, warnings=warnings)


class _Decoded:
    """The channels, interleaved, as 32-bit floats."""

    def __init__(self, descriptor: int, kind: str, packed: int, resources: ExitStack) -> None:
        import soundfile  # here, because it loads libsndfile

        class Forwards(soundfile.SoundFile):  # type: ignore[misc]
            def seekable(self) -> bool:
                return False  # or each read ends with a seek, which fails in a file of unknown length

        os.lseek(descriptor, 0, os.SEEK_SET)
        try:
            self._file = resources.enter_context(Forwards(os.dup(descriptor)))
        except soundfile.LibsndfileError as error:
            raise RecordingError(f"its {kind} audio cannot be read: {error.error_string}") from None
        self.channels, self.rate = self._file.channels, self._file.samplerate
        self._width, self._most, self._done = 4 * self.channels, most_unpacked(packed), 0
        self.size = None if self._file.frames == _UNKNOWN_LENGTH else self._file.frames * self._width
        if (self.size or 0) > self._most:
            raise overgrown()

    def read1(self, size: int) -> bytes:
        if self._done > self._most:
            raise overgrown()
        try:
            data: bytes = self._file.read(max(size // self._width, 1), "float32").astype("<f4").tobytes()
        except RuntimeError as error:
            raise RecordingError(getattr(error, "error_string", error)) from None
        if not data and self._done < (self.size or 0):
            raise EOFError("it ends before its stated length")
        self._done += len(data)
        return data
