"""What GNU Radio's ZeroMQ sinks send: the `pass_tags` header of a stream, and the PDU of a message sink."""

import math
import struct
from typing import Any, NamedTuple

import numpy as np

from blindrx_transport import pmt
from blindrx_transport.chunk import FORMATS, HIGHEST_RATE, LOWEST_RATE, Chunk, MessageError

MAGIC = b"\xf0\x5f\x01"  # 0x5FF0, then version 1
MOST_TAGS = 4096
_HEADER = struct.Struct("<3xQQ")
_FIELDS = {"rx_rate": "sample_rate", "rx_freq": "frequency", "rx_time": "time"}
_BURST_KEYS = {"sample_rate": "rx_rate", "burst_time": "rx_time"}  # Tags to PDU's, and its forerunner's
_PDU_FORMATS = {"c8": "cf32", "c16": "cf32", "f4": "f32", "i2": "cs16", "i1": "cs8", "u1": "cu8"}


class Tag(NamedTuple):
    offset: int
    key: Any
    value: Any
    source: Any


def read_tags(body: memoryview) -> tuple[int, list[Tag], memoryview]:
    """Splits a body that starts with `MAGIC` into the index of its first item, its tags and its samples."""
    if len(body) < _HEADER.size:
        raise MessageError("bad_header", f"a GNU Radio header is cut off after {len(body)} bytes")
    offset, count = _HEADER.unpack_from(body)
    if count > MOST_TAGS:
        raise MessageError("too_large", f"a header announces {count} tags; the limit is {MOST_TAGS}")
    reader = pmt.Reader(body, _HEADER.size)
    tags = [Tag(reader.unpack("<Q")[0], reader.value(), reader.value(), reader.value()) for _ in range(count)]
    return offset, tags, body[reader.position :]


class Pdus:
    """Reads a message sink's PDUs, which are either separate bursts or the pieces of one stream.

    Tags to PDU dates each burst and states its `sample_rate`. A stream that was merely cut up has only
    the radio's own tags, now and then.
    """

    def __init__(self, antennas: int) -> None:
        self._antennas = antennas
        self._rate: float | None = None
        self._due: float | None = None  # the time of the sample after the last

    def read(self, body: memoryview) -> Chunk | None:
        """The samples of a body that is exactly one (metadata, numeric vector) pair, or else None."""
        reader = pmt.Reader(body)
        try:
            metadata, *_, vector = reader.value()
        except MessageError:
            return None
        if reader.position != len(body) or not isinstance(vector, np.ndarray):
            return None
        format = _PDU_FORMATS.get(vector.dtype.str[1:])
        if format is None:
            raise MessageError("not_samples", f"a PDU holds {vector.dtype.name}, which is no sample format")
        with np.errstate(all="ignore"):
            samples = vector.astype("<c8" if format == "cf32" else FORMATS[format].number)
        chunk = Chunk.of(samples.view(np.uint8).data, format, self._antennas, "pdu")
        metadata = metadata if isinstance(metadata, dict) else {}
        for key, value in metadata.items():
            _note(chunk, _BURST_KEYS.get(key, key), value)
        chunk.interrupted = self._starts_afresh(chunk, "pdu_num" in metadata or "sample_rate" in metadata)
        return chunk

    def _starts_afresh(self, chunk: Chunk, is_burst: bool) -> bool:
        rate = self._rate = chunk.sample_rate or self._rate
        due, start = self._due, self._due if chunk.time is None else chunk.time
        self._due = start + chunk.count / rate if rate and start is not None else None
        if chunk.time is None or due is None or not rate:
            return is_burst or chunk.time is not None
        return abs(chunk.time - due) > 0.5 / rate + 5e-7  # a float holds today's date to a quarter of a µs


class TaggedStream:
    """Turns item numbers into sample numbers, and radio tags into a chunk's fields.

    An item may be one sample, a vector that batches many, or one short of an interleaved pair, and nothing
    on the wire says which. So its size is learned: bytes in a message over the step to the next index.
    Loss makes that quotient smaller, never larger.
    """

    def __init__(self, format: str, antennas: int) -> None:
        self._format, self._antennas = format, antennas
        self._sample_bytes = FORMATS[format].size * antennas
        self._least_item = 8 if format == "cf32" else np.dtype(FORMATS[format].number).itemsize
        self._item_bytes = self._sample_bytes
        self._agreements = 0
        self._quotient: int | None = None
        self._last: tuple[int, int] | None = None

    def read(self, body: memoryview) -> list[Chunk]:
        """One chunk, or several where the radio changed in mid-message."""
        offset, tags, data = read_tags(body)
        whole = Chunk.of(data, self._format, self._antennas, "tagged")
        whole.renumbered = self._learn_item_size(offset, len(data))
        whole.index = self._samples(offset)
        if whole.index >= 1 << 63:
            raise MessageError("bad_header", f"the index {offset} is beyond any stream's length")
        return self._split(whole, offset, tags) if tags and whole.count else [whole]

    def _samples(self, items: int) -> int:
        return items * self._item_bytes // self._sample_bytes

    def _learn_item_size(self, offset: int, size: int) -> bool:
        last, self._last = self._last, (offset, size)
        if last is None or offset <= last[0]:
            self._agreements = 0
            return False
        item, rest = divmod(last[1], offset - last[0])
        if rest or not item or item % self._least_item:
            return False
        previous, self._quotient = self._quotient, item
        if item == self._item_bytes:
            self._agreements += 1
            return False
        grows = item > self._item_bytes and self._agreements < 3
        # Half a sample an item looks just like one lost message, so after a restart it must show twice.
        shrinks = not self._agreements and (item >= self._sample_bytes or previous in (None, item))
        if grows or shrinks:
            self._item_bytes, self._agreements = item, 1
        return grows or shrinks

    def _split(self, whole: Chunk, offset: int, tags: list[Tag]) -> list[Chunk]:
        radio = [tag for tag in tags if isinstance(tag.key, str) and tag.key in _FIELDS]
        places = [min(max(self._samples(tag.offset - offset), 0), whole.count - 1) for tag in radio]
        starts = sorted({0, *places})
        parts = {a: whole.part(a, b) for a, b in zip(starts, [*starts[1:], whole.count], strict=True)}
        parts[0].renumbered = whole.renumbered
        for tag, place in zip(radio, places, strict=True):
            _note(parts[place], tag.key, tag.value)
        return list(parts.values())


def radio_value(key: Any, value: Any) -> float | None:
    """The value of an rx_rate, rx_freq or rx_time tag, unless it is not the number that it should be."""
    terms = value if key == "rx_time" and isinstance(value, tuple) else (value,)
    if key in _FIELDS and all(type(term) in (int, float) for term in terms):
        number = float(sum(terms))
        if math.isfinite(number) and (LOWEST_RATE <= number <= HIGHEST_RATE or key != "rx_rate"):
            return number
    return None


def _note(chunk: Chunk, key: Any, value: Any) -> None:
    if (number := radio_value(key, value)) is not None:
        setattr(chunk, _FIELDS[key], number)
