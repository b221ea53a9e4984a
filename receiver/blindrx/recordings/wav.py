"""WAV and RF64: one channel is a real signal, and two are I and Q."""

import re
import struct
from datetime import UTC, datetime

import numpy as np

from blindrx.arrays import Array
from blindrx.recordings.recording import Given, Recording, RecordingError, Segment
from blindrx.recordings.source import Source
from blindrx_transport.chunk import Format

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_NUMBERS = {
    (_PCM, 1): "|u1",
    (_PCM, 2): "<i2",
    (_PCM, 3): "<i3",
    (_PCM, 4): "<i4",
    (_FLOAT, 4): "<f4",
    (_FLOAT, 8): "<f8",
}
_UNKNOWN_SIZE = 0xFFFFFFFF
_MOST_CHUNKS = 1000
_LONGEST_AUXI = 1 << 16
_AUXI = struct.Struct("<HH2xHHHHH16xI")  # the start as a Windows SYSTEMTIME, the end likewise, and the tuning
_CHUNK_NAME = re.compile(rb"[\w ]{4}")


class _Packed24(Format):
    def decode(self, data: bytes | memoryview, antennas: int) -> Array:
        """Each number's three bytes become the top of four."""
        order = self.number[0]
        wide = np.pad(
            np.frombuffer(data, np.uint8).reshape(-1, 3), ((0, 0), (1, 0) if order == "<" else (0, 1))
        )
        return Format(f"{order}i4", self.pairs, self.bits and self.bits + 8).decode(wide.tobytes(), antennas)


def format_of(number: str, pairs: bool, bits: int | None = None) -> Format:
    """As `Format`, but also for numbers of three bytes."""
    return (_Packed24 if number[1:] == "i3" else Format)(number, pairs, bits)


def layout(channels: int, antennas: int | None) -> tuple[int, bool]:
    """The antennas in so many audio channels, and whether those are I and Q."""
    antennas = antennas or (channels if channels % 2 else channels // 2)
    if not channels or channels not in (antennas, 2 * antennas):
        raise RecordingError(f"its {channels} channels are neither real nor IQ for antennas = {antennas}")
    return antennas, channels == 2 * antennas


def recognises(start: bytes) -> bool:
    return start[:4] in (b"RIFF", b"RF64", b"BW64") and start[8:12] == b"WAVE"


def read(source: Source, given: Given) -> Recording:
    headers, declared = _walk_to_data(source)
    form = headers.get(b"fmt ", b"")
    if len(form) < 16:
        raise RecordingError("its WAV header has no whole fmt chunk before the samples")
    code, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", form)
    if code == _EXTENSIBLE and len(form) >= 26:
        (code,) = struct.unpack_from("<H", form, 24)
    if declared == _UNKNOWN_SIZE and len(headers.get(b"ds64", b"")) >= 16:
        (declared,) = struct.unpack_from("<Q", headers[b"ds64"], 8)
    if given.encoding:
        encoding, antennas = given.encoding, given.antennas or layout(channels, None)[0]
    else:
        antennas, pairs = layout(channels, given.antennas)
        encoding = format_of(_number(code, bits), pairs)
    size, warnings = source.remaining, []
    if size is not None and _only_chunks_follow(source, declared, size):
        size = declared
    elif size is not None:
        warnings.append(f"the WAV header says {declared} bytes of samples, but {size} follow; all were read")
    stated = float(rate) or None, *_tuning_and_time(headers.get(b"auxi", b""))
    return Recording(source, encoding, antennas, [Segment(size)], *stated, warnings)


def header(rate: int, channels: int, size: int) -> bytes:
    """The start of a file with `size` bytes of 16-bit samples. One too large to state says "unknown"."""
    form = struct.pack("<HHIIHH", _PCM, channels, rate, rate * channels * 2 % 2**32, channels * 2, 16)
    riff, data = (struct.pack("<I", min(n, _UNKNOWN_SIZE)) for n in (size + 36, size))
    return b"RIFF" + riff + b"WAVEfmt " + struct.pack("<I", len(form)) + form + b"data" + data


def _walk_to_data(source: Source) -> tuple[dict[bytes, bytes], int]:
    """The start of each chunk before the samples, and the size declared for those."""
    source.skip(12)
    headers: dict[bytes, bytes] = {}
    for _ in range(_MOST_CHUNKS):
        name, size = struct.unpack("<4sI", source.read(8))
        if name == b"data":
            return headers, size
        headers[name] = source.peek(min(size, _LONGEST_AUXI if name == b"auxi" else 64))
        source.skip(size)
        # Some writers forget the byte that pads a chunk to an even length.
        if size % 2 and not source.peek(1).isalnum():
            source.skip(1)
    raise RecordingError(f"its WAV header has over {_MOST_CHUNKS} chunks, and no samples among them")


def _only_chunks_follow(source: Source, at: int, end: int) -> bool:
    """Whether the declared size is right. After a crash, or past 4 GiB, more samples follow instead."""
    for _ in range(_MOST_CHUNKS):
        if at >= end or at + at % 2 == end:
            return at <= end
        start = source.read_at(at, 9)
        at += start[:1] == b"\0"
        start = start.removeprefix(b"\0")
        if len(start) < 8 or not _CHUNK_NAME.match(start):
            return False
        at += 8 + int.from_bytes(start[4:8], "little")
    return False


def _number(code: int, bits: int) -> str:
    number = _NUMBERS.get((code, -(-bits // 8)))
    if number is None:
        found = f"its samples have WAV format {code:#x} with {bits} bits"
        raise RecordingError(f"{found}; convert it to PCM or floating point")
    return number


def _tuning_and_time(auxi: bytes) -> tuple[float | None, float | None]:
    """From SpectraVue's record, which HDSDR, SDRuno and SDRangel write too, or from SDR Console's XML."""
    if b"<?xml" in (text := auxi.replace(b"\0", b""))[:8]:
        found = (re.search(rb'\b%b="(\d{1,15})"' % key, text) for key in (b"RadioCenterFreq", b"UTCSeconds"))
        tuning, time = (float(match[1]) or None if match else None for match in found)
        return tuning, time
    if len(auxi) < _AUXI.size:
        return None, None
    year, month, day, hour, minute, second, milliseconds, hertz = _AUXI.unpack_from(auxi)
    try:
        time = datetime(year, month, day, hour, minute, second, 1000 * milliseconds, UTC).timestamp()
    except ValueError:
        time = None
    return float(hertz) or None, time
