"""Tells the input framings apart, message by message."""

import math
import reprlib
from collections.abc import Sequence
from typing import Any

from blindrx_transport import envelope, gnuradio, pmt
from blindrx_transport.chunk import FORMATS, HIGHEST_RATE, LOWEST_RATE, Chunk, MessageError

MOST_ANTENNAS = 8
_NATIVE_FORMATS = {"<c8": "cf32", "<i2": "cs16", "|i1": "cs8", "|u1": "cu8", "<f4": "f32"}


class Parser:
    """Reads one sender's messages. `format` and `antennas` describe those that do not describe themselves."""

    def __init__(self, format: str = "cf32", antennas: int | None = None) -> None:
        self._format, self._antennas = format, antennas
        self._tagged = gnuradio.TaggedStream(format, antennas or 1)
        self._pdus = gnuradio.Pdus(antennas or 1)
        self._was_bare = False

    def parse(self, frames: Sequence[memoryview]) -> list[Chunk]:
        """The samples of one message. Raises a `MessageError`, and nothing else, whatever the bytes are."""
        if len(frames) == 3:
            return [self._native(*frames)]
        if len(frames) not in (1, 2):
            raise MessageError("frame_count", f"a message has {len(frames)} frames; it should have 1 to 3")
        body = frames[-1]
        if body[:3] == gnuradio.MAGIC:
            try:
                chunks = self._tagged.read(body)
            except MessageError:
                if not self._was_bare:  # one bare message in 2^24 begins like a header
                    raise
            else:
                self._was_bare = False
                return chunks
        elif body and body[0] == pmt.PAIR and (pdu := self._pdus.read(body)):
            return [pdu]
        chunk = Chunk.of(body, self._format, self._antennas or 1, "bare" if len(frames) == 1 else "keyed")
        self._was_bare = True
        return [chunk]

    def _native(self, topic: memoryview, packed: memoryview, payload: memoryview) -> Chunk:
        if bytes(topic[-3:]) != b"/iq":
            raise MessageError("not_samples", f"the topic {bytes(topic[:40])!r} does not end in /iq")
        header = envelope.read_header(packed)
        dtype, shape = envelope.array_layout(header, len(payload))
        format = header.get("format", _NATIVE_FORMATS.get(dtype.str))
        if not isinstance(format, str) or format not in FORMATS:
            raise MessageError("not_samples", f"dtype should be one of {', '.join(_NATIVE_FORMATS)}")
        if dtype.kind != "c" and FORMATS[format].pairs:
            shape = shape[:-1] if shape[-1:] == [2] else []  # I and Q have an axis, or all is flat
        chunk = Chunk.of(payload, format, self._antennas_in(shape), "native")
        chunk.index = header.get("input_index")
        if chunk.index is not None and not (type(chunk.index) is int and 0 <= chunk.index < 1 << 63):
            raise MessageError("bad_header", f"input_index = {reprlib.repr(chunk.index)} is not a count")
        chunk.sample_rate = _hertz(header, "sample_rate", least=LOWEST_RATE)
        chunk.frequency = _hertz(header, "frequency", least=-math.inf)
        time = header.get("time")  # samples are worth more than their date, so an unusable one is left out
        chunk.time = float(time) if isinstance(time, int | float) and math.isfinite(time) else None
        return chunk

    def _antennas_in(self, shape: list[int]) -> int:
        if len(shape) < 2:
            return self._antennas or 1
        rows, columns = shape[0], math.prod(shape[1:])
        if rows == 1 and (self._antennas == 1 or (not self._antennas and columns > MOST_ANTENNAS)):
            return 1
        if not 1 <= columns <= MOST_ANTENNAS or self._antennas not in (None, columns):
            wanted = self._antennas or f"up to {MOST_ANTENNAS}"
            raise MessageError("bad_header", f"shape {shape} should be [samples, antennas], with {wanted}")
        return columns


def _hertz(header: dict[str, Any], name: str, least: float) -> float | None:
    value = header.get(name)
    if value is None:
        return None
    if type(value) not in (int, float) or not (least <= value and abs(value) <= HIGHEST_RATE):
        raise MessageError("bad_header", f"{name} = {reprlib.repr(value)} is not a usable number of Hz")
    return float(value)
