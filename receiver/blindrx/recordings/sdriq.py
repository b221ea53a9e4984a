"""SDRangel's .sdriq: a 32-byte header, then 16-bit samples, or 24-bit samples in 32."""

import struct
import zlib

from blindrx.recordings.recording import FORMAT_FLAG, Given, Recording, RecordingError, Segment
from blindrx.recordings.source import Source
from blindrx_transport.chunk import FORMATS

_HEADER = struct.Struct("<IQQIII")
_ENCODINGS = {16: FORMATS["cs16"], 24: FORMATS["cs24"]}
_LATEST_SECOND = 1e11  # newer versions count milliseconds, which gives a larger number


def recognises(start: bytes) -> bool:
    if len(start) < _HEADER.size:
        return False
    *_, bits, _, checksum = _HEADER.unpack_from(start)
    return bits in _ENCODINGS and checksum == zlib.crc32(start[:28])


def read(source: Source, given: Given) -> Recording:
    start = source.read(_HEADER.size)
    rate, frequency, time, bits, *_ = _HEADER.unpack(start)
    encoding = given.encoding or _ENCODINGS.get(bits)
    if encoding is None:
        raise RecordingError(f"its .sdriq header says {bits} bits a sample, not 16 or 24: give {FORMAT_FLAG}")
    recording = Recording(source, encoding, given.antennas or 1, [Segment(source.remaining)])
    if recognises(start):
        recording.sample_rate, recording.frequency = float(rate), float(frequency)
        recording.start_time = time / 1000 if time > _LATEST_SECOND else float(time)
    else:
        warning = f"the .sdriq header fails its checksum, so its rate, {rate} Hz, is not used"
        recording.warnings.append(warning)
    return recording
