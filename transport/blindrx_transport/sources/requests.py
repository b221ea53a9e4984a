"""What a REQ socket asks for: a little-endian u32, the most items wanted.

GNU Radio's REP *message* sink aborts its flowgraph unless that number is 1, while its stream sink sends no
more than it is asked for. Nothing tells them apart beforehand. So each connection asks for one item at a
time, until a reply cannot be a message. srsRAN takes any request.
"""

import math
import struct

from blindrx_transport import gnuradio, pmt
from blindrx_transport.chunk import MessageError

_ONE, _MANY = struct.pack("<I", 1), struct.pack("<I", 32_768)
_WIDEST_SAMPLE = 8  # bytes of cf32; taking a multiple keeps I before Q even if `format` is only a guess


class Requests:
    """Serves one connection."""

    def __init__(self, sample_bytes: int) -> None:
        self._least = math.lcm(sample_bytes, _WIDEST_SAMPLE)
        self._is_stream = False
        self._header = self._held = b""
        self.next = _ONE

    def hear(self, frames: list[memoryview]) -> list[memoryview]:
        """Takes a reply and returns its frames, or none while they are only part of a sample.

        An item may be half a sample, as with interleaved shorts. Those are joined, since dropping one would
        swap I and Q from then on.
        """
        if self.next == _MANY or len(frames) != 1:
            return frames
        body = frames[0]
        if not _is_message(body):
            self._is_stream = True
        elif len(body) > 1:  # a lone byte may be PMT's true, false or nil, or an item of a stream of bytes
            self._header = self._held = b""
            return frames
        data = gnuradio.read_tags(body)[2] if body[:3] == gnuradio.MAGIC else body
        if not self._held:
            self._header = bytes(body[: len(body) - len(data)])
        self._held += data
        if len(self._held) < self._least:
            return []
        whole, self._held = self._header + self._held, b""
        self.next = _MANY if self._is_stream else _ONE
        return [memoryview(whole)]


def _is_message(body: memoryview) -> bool:
    """Whether it is exactly one PMT value, or one too large to follow to its end."""
    reader = pmt.Reader(body)
    try:
        reader.value()
    except MessageError as error:
        return error.reason != "bad_header"
    return reader.position == len(body)
