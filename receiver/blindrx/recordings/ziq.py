"""SatDump's .ziq: a header, a note, then I and Q, which may be one Zstandard frame that is never ended."""

import struct

from blindrx.recordings.recording import FORMAT_FLAG, Given, Recording, RecordingError, Segment
from blindrx.recordings.source import Source
from blindrx.recordings.unpacking import Unpacked
from blindrx_transport.chunk import FORMATS

_HEADER = struct.Struct("<4s?BQQ")
_ENCODINGS = {8: FORMATS["cs8"], 16: FORMATS["cs16"], 32: FORMATS["cf32"]}
_LONGEST_NOTE = 1 << 20


def recognises(start: bytes) -> bool:
    return start[:4] == b"ZIQ_"


def read(source: Source, given: Given) -> Recording:
    _, compressed, bits, rate, note = _HEADER.unpack(source.read(_HEADER.size))
    encoding = given.encoding or _ENCODINGS.get(bits)
    if encoding is None:
        raise RecordingError(f"its .ziq header says {bits} bits, not 8, 16 or 32: give {FORMAT_FLAG}")
    if note > _LONGEST_NOTE:
        raise RecordingError(
            f"its .ziq annotation claims {note} bytes; the limit is {_LONGEST_NOTE >> 20} MiB"
        )
    source.skip(note)
    if compressed:
        source = Source(Unpacked(source, ".zst", source.remaining))
        source.peek(1)  # a frame that cannot be unpacked at all is an error, not a warning
    return Recording(source, encoding, given.antennas or 1, [Segment(source.remaining)], float(rate) or None)
