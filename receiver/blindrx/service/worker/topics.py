"""Turns a receiver's results into the messages of one stream."""

import time
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import numpy as np

from blindrx.arrays import Samples
from blindrx.results import Output
from blindrx.service.config import StreamConfig
from blindrx.service.reports import StreamStatus, Tally
from blindrx_transport.publisher import Publisher
from blindrx_transport.sockets import Socket

if TYPE_CHECKING:
    from blindrx.bits.demapper import Demapper

_SUBSCRIPTION_SECONDS = 0.02
_RUNS_FOR_EACH_WORKER = 1 << 32
_BITS_HEADER = ("continues", "bits_per_symbol", "resolved", "sync_positions")


class Topics:
    """`generation` counts the workers that this stream has had, so that no run's number is used twice."""

    def __init__(
        self, stream: StreamConfig, socket: Socket, raw: Socket | None, tally: Tally, generation: int = 0
    ) -> None:
        self._stream, self._raw, self._tally = stream, raw, tally
        self._publisher = Publisher(socket, stream.name)
        self._run = generation * _RUNS_FOR_EACH_WORKER - 1
        self._demapper: Demapper | None = None
        self._bits_wanted, self._next_look = False, 0.0
        if stream.settings.bits != "off":
            self._new_demapper()  # so that its kernels are among those compiled before the start

    def symbols(self, output: Output, input_index: int) -> None:
        self._run += not output.continues
        symbols = output.symbols
        about = {"continues": output.continues, "run": self._run, "constellation": output.constellation}
        self._publisher.send_array("symbols", symbols, input_index, **about)
        self._tally["symbols"] += symbols.size
        self._tally["runs"] += not output.continues
        if self._raw:
            self._raw.send(symbols.T.tobytes())
        if output.frame:
            details = asdict(output.frame)
            data = np.frombuffer(details.pop("data"), np.uint8)
            self._publisher.send_array("frames", data, input_index, run=self._run, **details)
            self._tally["frames"] += 1
        if self.read_subscriptions():
            self._bits(output, input_index)

    def channel(self, channel: Samples, input_index: int, tap_spacing: float) -> None:
        run = self._run if self._run >= 0 else None
        self._publisher.send_array("channel", channel, input_index, run=run, tap_spacing=tap_spacing)

    def status(self, status: StreamStatus) -> None:
        self._publisher.send("status", {"time": time.time(), **asdict(status)})

    def read_subscriptions(self) -> bool:
        """Says whether bits are wanted. They cost as much as the symbols, so they are made on demand."""
        if (now := time.monotonic()) >= self._next_look:
            self._next_look = now + _SUBSCRIPTION_SECONDS
            self._bits_wanted = self._publisher.is_wanted("bits") and self._stream.settings.bits != "off"
            if not self._bits_wanted:
                self._demapper = None
        return self._bits_wanted

    def _new_demapper(self) -> "Demapper":
        from blindrx.bits.demapper import Demapper

        return Demapper(self._stream.bits)

    def _bits(self, output: Output, input_index: int) -> None:
        if self._demapper is None:
            self._demapper, output = self._new_demapper(), replace(output, continues=False)
        bits = self._demapper.process(output)
        values = bits.llrs if self._stream.settings.bits == "soft" else bits.hard
        about = {name: getattr(bits, name) for name in _BITS_HEADER}
        self._publisher.send_array("bits", values, input_index, run=self._run, **about)
