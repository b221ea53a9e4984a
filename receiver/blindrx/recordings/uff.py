"""The .uff files of Qt-DAB and other DAB programs: XML, padded with zero bytes, then the samples."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from blindrx.arrays import Array
from blindrx.recordings import wav
from blindrx.recordings.recording import FORMAT_FLAG, Given, Recording, RecordingError, Segment
from blindrx.recordings.source import Source
from blindrx_transport.chunk import Format

_LONGEST_HEADER = 1 << 16
_USUAL_OFFSETS = (5000, 2048)  # Qt-DAB's, which it does not state; and the format's own
_CONTAINERS = {"uint8": "u1", "int8": "i1", "int16": "i2", "int24": "i3", "int32": "i4", "float32": "f4"}
_UNITS = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_START = re.compile(rb"(\xef\xbb\xbf)?(<\?xml |<SDR>)")


@dataclass(frozen=True)
class _QFirst(Format):
    stored: Format = Format("<f4")  # noqa: RUF009

    def decode(self, data: bytes | memoryview, antennas: int) -> Array:
        swapped: Array = np.complex64(1j) * self.stored.decode(data, antennas).conj()
        return swapped


def recognises(start: bytes) -> bool:
    return bool(_START.match(start))


def read(source: Source, given: Given) -> Recording:
    start = source.peek(_LONGEST_HEADER)
    root, length = _parse(start)
    encoding = given.encoding or _encoding(root.find("Sample/Channels"))
    blocks = root.findall("Datablocks/Datablock") or [Element("Datablock")]
    sizes = [_bytes_in(block, encoding) for block in blocks]
    if blocks[0].get("Offset"):
        offset = int(_number(blocks[0], "Offset"))
    else:
        by_count = (source.remaining or 0) - sum(sizes)
        offset = _unstated_offset(length, len(start) - len(start[length:].lstrip(b"\0\r\n\t ")), by_count)
    if not length <= offset <= _LONGEST_HEADER:
        raise RecordingError(f"its samples start at byte {offset}, not from {length} to {_LONGEST_HEADER}")
    source.skip(offset)
    segments, left = [], source.remaining
    for block, size in zip(blocks, sizes, strict=True):
        # The last count is not believed: a recorder that crashed never wrote it, and some count in 32 bits.
        held = left if block is blocks[-1] else size if left is None else min(size, left)
        segments.append(Segment(held, frequency=_hertz(block.find("Frequency"))))
        left = None if left is None else left - (held or 0)
    stated = _hertz(root.find("Sample/Samplerate")), segments[0].frequency, _seconds(root.find("Time"))
    return Recording(source, encoding, given.antennas or 1, segments, *stated)


def _parse(start: bytes) -> tuple[Element, int]:
    """The XML, and its length in bytes."""
    text, end, _ = start.partition(b"</SDR>")
    if not end:
        raise RecordingError(
            f"it starts as XML, but no .uff header ends in its first {_LONGEST_HEADER} bytes"
        )
    if b"<!DOCTYPE" in text or b"\0" in text:  # entities could expand without bound
        raise RecordingError("its .uff header has a DOCTYPE or zero bytes, which the format does not use")
    try:
        # Qt-DAB declares UTF-8 and writes Latin-1. Nothing that is used here lies outside ASCII.
        return ElementTree.fromstring((text + end).decode("ascii", "ignore")), len(text + end)
    except ElementTree.ParseError as error:
        raise RecordingError(f"its .uff header is not valid XML: {error}") from None


def _unstated_offset(xml_end: int, padding_end: int, by_count: int) -> int:
    """The samples may begin with zeros, so the end of the padding alone does not tell."""
    for offset in (*_USUAL_OFFSETS[:1], by_count, *_USUAL_OFFSETS[1:]):
        if xml_end <= offset <= padding_end:
            return offset
    raise RecordingError("its .uff header does not say where the samples start: add Offset to its Datablock")


def _encoding(channels: Element | None) -> Format:
    container = "" if channels is None else channels.get("Container", "").lower()
    if channels is None or container not in _CONTAINERS:
        raise RecordingError(
            f"its .uff Container is {container[:40]!r}, which is unknown: give {FORMAT_FLAG}"
        )
    order = "".join(channel.get("Value", "") for channel in channels.findall("Channel")).upper() or "IQ"
    if order not in ("IQ", "QI", "I", "Q"):
        raise RecordingError(f"its .uff channels are {order[:40]!r}, not I and Q: give {FORMAT_FLAG}")
    number = (">" if channels.get("Ordering", "").upper() == "MSB" else "<") + _CONTAINERS[container]
    bits = int(_number(channels, "Bits"))
    stored = wav.format_of(number, len(order) == 2, bits if 1 < bits < 8 * int(number[2]) else None)
    return _QFirst(number, stored=stored) if order == "QI" else stored


def _bytes_in(block: Element, encoding: Format) -> int:
    each = int(encoding.number[2:]) if block.get("Unit", "Channel").lower() == "channel" else encoding.size
    return int(_number(block, "Count")) * each


def _number(element: Element, name: str) -> float:
    """0 if it is left out."""
    with suppress(ValueError):
        if 0 <= (value := float(element.get(name) or 0)) < math.inf:
            return value
    raise RecordingError(f"in its .uff header, {element.tag} has {name} = {element.get(name, '')[:40]!r}")


def _hertz(element: Element | None) -> float | None:
    if element is None:
        return None
    if (unit := element.get("Unit", "Hz").lower()) not in _UNITS:
        raise RecordingError(
            f"in its .uff header, {element.tag} has the Unit {unit[:40]!r}, not Hz, kHz or MHz"
        )
    return _number(element, "Value") * _UNITS[unit] or None


def _seconds(element: Element | None) -> float | None:
    if element is not None and element.get("Unit", "UTC").upper() == "UTC":
        with suppress(ValueError):
            time = datetime.fromisoformat(element.get("Value", ""))
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    return None
