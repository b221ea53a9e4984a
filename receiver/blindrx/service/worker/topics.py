"""Turns a receiver's results into the messages of one stream."""

import time
from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.results import Frame, Output
from blindrx.service.config import StreamConfig
from blindrx.service.reports import StreamStatus, Tally
from blindrx.service.worker.outlets import Outlets
from blindrx.timeline import Stamp
from blindrx_transport.publisher import Publisher
from blindrx_transport.sockets import Socket

if TYPE_CHECKING:
    from blindrx.bits.demapper import Demapper

_SUBSCRIPTION_SECONDS = 0.02
_RUNS_FOR_EACH_WORKER = 1 << 32
_FRAMES_ON_THE_PAGE = 12
_FRAME_HEADER = ("bit_rate", "mer_db", "level_db", "carrier_offset", "protocol", "corrected")
_BITS_HEADER = ("continues", "bits_per_symbol", "resolved", "sync_positions")


class Topics:
    """`generation` counts the workers that this stream has had, so that no run's number is used twice."""

    def __init__(self, stream: StreamConfig, publisher: Publisher, tally: Tally, generation: int = 0) -> None:
        self._publisher, self._tally = publisher, tally
        self.constellation: str | None = None
        """That of the latest symbols."""
        self._run = generation * _RUNS_FOR_EACH_WORKER - 1
        self.raw: Socket | None = None
        self.llrs: Socket | None = None
        """The sockets for bare symbols and bare log-likelihood ratios."""
        self.outlets: Outlets | None = None
        self.latest_frames: deque[tuple[float, Frame]] = deque(maxlen=_FRAMES_ON_THE_PAGE)
        """Each with its Unix time."""
        self.configure(stream)

    def configure(self, stream: StreamConfig) -> None:
        """The numbers of runs and messages carry on."""
        self._stream = stream
        self._demapper: Demapper | None = None
        self._bits_wanted, self._next_look = False, 0.0
        if stream.settings.bits != "off":
            self._new_demapper()  # so that its kernels are among those compiled before the start

    def symbols(self, output: Output, stamp: Stamp) -> None:
        self._run += not output.continues
        symbols = output.symbols
        self._send("symbols", symbols, stamp, continues=output.continues, constellation=output.constellation)
        self._tally["symbols"] += symbols.size
        self._tally["runs"] += not output.continues
        self._tally["error_power"] += float(output.noise.sum())
        self.constellation = output.constellation
        if self.raw:
            self.raw.send(symbols.T.tobytes())
        if output.frames:
            self._frames(output, stamp)
        if self.read_subscriptions() or self.llrs:
            self._bits(output, stamp)

    def channel(self, channel: Samples, stamp: Stamp, tap_spacing: float) -> None:
        self._send("channel", channel, stamp, tap_spacing=tap_spacing)

    def status(self, status: StreamStatus) -> None:
        if self.outlets:
            self.outlets.tend()
        self._publisher.send("status", {"time": time.time(), **vars(status)})

    def read_subscriptions(self) -> bool:
        """Says whether bits are wanted. They cost as much as the symbols, so they are made on demand."""
        if (now := time.monotonic()) >= self._next_look:
            self._next_look = now + _SUBSCRIPTION_SECONDS
            self._bits_wanted = self._publisher.is_wanted("bits") and self._stream.settings.bits != "off"
            if not (self._bits_wanted or self.llrs):
                self._demapper = None
        return self._bits_wanted

    def _new_demapper(self) -> "Demapper":
        from blindrx.bits.demapper import Demapper

        return Demapper(self._stream.bits)

    def _frames(self, output: Output, stamp: Stamp) -> None:
        self._tally["frames"] += len(output.frames)
        if self.outlets:
            self.outlets.send(output.frames)
        for frame in output.frames[-_FRAMES_ON_THE_PAGE:]:
            self.latest_frames.append((stamp.later(output.offset_of(frame)).time or time.time(), frame))
        is_flood = output.frames[0].protocol.startswith("dvb")  # up to 20,000 a second, so only on demand
        for frame in output.frames if not is_flood or self._publisher.is_wanted("frames") else ():
            details = {name: getattr(frame, name) for name in _FRAME_HEADER}
            self._send(
                "frames", np.frombuffer(frame.data, np.uint8), stamp.later(output.offset_of(frame)), **details
            )

    def _bits(self, output: Output, stamp: Stamp) -> None:
        if self._demapper is None:
            self._demapper, output = self._new_demapper(), replace(output, continues=False)
        bits = self._demapper.process(output)
        if self.llrs:  # with layers interleaved symbol by symbol
            by_symbol = bits.llrs.reshape(len(bits.llrs), -1, bits.bits_per_symbol)
            self.llrs.send(by_symbol.transpose(1, 0, 2).tobytes())
        if self._bits_wanted:
            values = bits.llrs if self._stream.settings.bits == "soft" else bits.hard
            self._send("bits", values, stamp, **{name: getattr(bits, name) for name in _BITS_HEADER})

    def _send(self, kind: str, array: Array, stamp: Stamp, **more: object) -> None:
        heard = {
            "time": stamp.time,
            "frequency": stamp.frequency,
            "run": self._run if self._run >= 0 else None,
        }
        self._publisher.send_array(kind, array, stamp.input_index, **heard, **more)
