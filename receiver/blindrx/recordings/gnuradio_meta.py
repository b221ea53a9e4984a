"""GNU Radio's File Meta Sink: segments of samples, each with a header of two PMT dictionaries.

A header precedes its samples, or all of them lie in a second file, NAME.hdr. The sink starts a segment at
every tag and after a fixed count, and a header repeats the last one's values except for what has changed.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from blindrx.recordings.recording import FORMAT_FLAG, Given, Recording, RecordingError, Segment
from blindrx.recordings.source import Source
from blindrx.settings import SettingsError
from blindrx_transport import pmt
from blindrx_transport.chunk import Format, MessageError, unix_time
from blindrx_transport.gnuradio import radio_value

DETACHED = ".hdr"
HEADER_BYTES = 149
"""Of the first dictionary. The second holds any other tags."""

_KIND = "from GNU Radio's File Meta Sink"
_LONGEST_HEADER, _MOST_SEGMENTS = 1 << 16, 100_000
_TYPES = dict(enumerate(("|i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")))  # its `long` has 32 bits


class _Header(NamedTuple):
    length: int
    size: int
    """Bytes of samples. It stays 0 until the segment is closed."""
    layout: tuple[Any, Any, Any]
    """The type of number, whether in pairs, and bytes in an item."""
    rate: float | None
    time: float | None
    frequency: float | None


def recognises(start: bytes) -> bool:
    """Before version 3.9, a dictionary was a list of pairs."""
    return start[:4] in (b"\x09\x07\x02\0", b"\x07\x07\x02\0") and b"\x02\0\4strt" in start


def read(source: Source, given: Given, detached: Source | None = None) -> Recording:
    left, warnings = source.need_plain_file(_KIND), list[str]()
    headers = list(_headers(detached or source, bool(detached), warnings))
    first = next((header for header in headers if header.size), headers[-1])
    encoding, antennas = _layout(first, given)
    segments: list[Segment] = []
    clock, width = _Clock(first.rate), encoding.size * antennas
    for n, header in enumerate(headers, 1):
        skipped = 0 if detached else header.length
        left -= skipped
        size = left if n == len(headers) and not header.size else min(header.size, left)
        if size and (header.rate, header.layout) != (first.rate, first.layout):
            warnings.append(f"its rate or type changes in segment {n}; it was read up to there")
            break
        if size < header.size:
            warnings.append(f"segment {n} is cut off: {size} of its {header.size} bytes are there")
        time, lost = clock.advance(header.time, size // width) if size else (None, None)
        segments.append(Segment(size, skipped, lost, header.frequency if size else None, time))
        if (left := left - size) <= 0:
            break
    stated = first.rate, first.frequency, unix_time(first.time)
    return Recording(source, encoding, antennas, segments, *stated, warnings)


def _headers(source: Source, detached: bool, warnings: list[str]) -> Iterator[_Header]:
    at, end = 0, source.need_plain_file(_KIND)
    for n in range(_MOST_SEGMENTS + 1):
        if at >= end:
            return
        try:
            header = _header(source, at, end)
        except RecordingError as error:
            if not n:
                raise
            warnings.append(f"after segment {n}, {error}; it was read up to there")
            return
        yield header
        at += header.length + (0 if detached else header.size)
        if not (detached or header.size or recognises(source.read_at(at, HEADER_BYTES))):
            return  # the flowgraph was killed, and the rest of the file is this segment
    raise RecordingError(f"it has over {_MOST_SEGMENTS} segments: remove the tags before the File Meta Sink")


def _header(source: Source, at: int, end: int) -> _Header:
    fields = _dictionary(source.read_at(at, HEADER_BYTES))
    length, size = fields.get("strt"), fields.get("bytes")
    if not (type(length) is type(size) is int and size >= 0):
        raise RecordingError("its GNU Radio header lacks strt or bytes")
    if not HEADER_BYTES <= length <= min(_LONGEST_HEADER, end - at):
        raise RecordingError(
            f"its GNU Radio header claims {length} bytes; the limit is 64 KiB or the file's end"
        )
    if length > HEADER_BYTES + 1:
        fields = _dictionary(source.read_at(at + HEADER_BYTES, length - HEADER_BYTES)) | fields
    layout = [
        value if isinstance(value := fields.get(key), int) else None for key in ("type", "cplx", "size")
    ]
    rate, time, frequency = (radio_value(key, fields.get(key)) for key in ("rx_rate", "rx_time", "rx_freq"))
    return _Header(length, size, (layout[0], layout[1], layout[2]), rate, time, frequency)


def _dictionary(data: bytes) -> dict[Any, Any]:
    try:
        value = pmt.Reader(memoryview(data)).value()
    except MessageError as error:
        raise RecordingError(f"its GNU Radio header cannot be read: {error}") from None
    if isinstance(value, tuple):
        pairs = [pair for pair in value if isinstance(pair, tuple) and len(pair) == 2]
        return {key: item for key, item in pairs if isinstance(key, str)}
    return value if isinstance(value, dict) else {}


def _layout(header: _Header, given: Given) -> tuple[Format, int]:
    """An item of several samples may be antennas or a batch of one, so that is left to `antennas`."""
    kind, pairs, item = header.layout
    if not given.encoding and kind not in _TYPES:
        raise RecordingError(f"its GNU Radio header has the unknown type {kind}: give {FORMAT_FLAG}")
    encoding = given.encoding or Format(_TYPES[kind], bool(pairs))
    if not (given.antennas or given.encoding) and (item or 0) > encoding.size:
        remedy = "give --antennas, which is 1 if they only batch one signal"
        raise SettingsError(f"its items hold {item // encoding.size} samples each: {remedy}")
    return encoding, given.antennas or 1


class _Clock:
    """Finds the radio's overflows, whose only trace is a time that runs ahead of the samples.

    A tag other than rx_time starts a segment without advancing the time, and the sink then counts on from
    that stale value. So a time that lags says nothing.
    """

    def __init__(self, rate: float | None) -> None:
        self._rate = rate
        self._time: float | None = None
        self._count = 0  # samples since that time

    def advance(self, time: float | None, count: int) -> tuple[float | None, int | None]:
        """For the next segment: its Unix time if that is news, and the samples lost before it."""
        since, self._count, lost = self._count, self._count + count, None
        if time is None or not self._rate:
            return None, None
        if self._time is not None and (unix_time(self._time) or not unix_time(time)):
            ahead = (time - self._time) * self._rate - since
            if not 2 + 1e-6 * self._rate < ahead < 1 << 62:  # a float holds a date to a quarter of a µs
                return None, None
            lost = round(ahead)
        self._time, self._count = time, count
        return unix_time(time), lost
