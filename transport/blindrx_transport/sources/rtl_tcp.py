"""The rtl_tcp protocol: a 12-byte greeting, then endless cu8. A command is an opcode and a big-endian u32."""

import logging
import socket
import struct
from contextlib import suppress
from dataclasses import replace

from blindrx_transport.chunk import Chunk
from blindrx_transport.sources.base import Address, SourceOptions
from blindrx_transport.sources.plain import TcpSource

DEFAULT_RATE = 2_048_000
_FREQUENCY, _RATE, _MANUAL_GAIN, _GAIN, _PPM, _BIAS_TEE = 1, 2, 3, 4, 5, 14

log = logging.getLogger(__name__)


def rate_warnings(rate: float) -> tuple[str, ...]:
    """librtlsdr refuses these rates and keeps the one that it had, and rtl_tcp tells its client nothing."""
    if 225_000 < round(rate) <= 300_000 or 900_000 < round(rate) <= 3_200_000:
        return ()
    ranges = "225,001 to 300,000 or 900,001 to 3,200,000"
    return (f"an RTL-SDR dongle refuses sample_rate = {rate:.0f} and keeps its last rate: use {ranges}",)


def require_tunable(options: SourceOptions) -> None:
    for name in ("sample_rate", "frequency"):
        if not 0 <= (getattr(options, name) or 0) < 2**32 - 1:
            raise ValueError(f"{name} = {getattr(options, name):g}: rtl_tcp takes 0 to 4.29e9")


def _send(link: socket.socket, commands: list[tuple[int, float]]) -> None:
    link.sendall(b"".join(struct.pack(">BI", code, round(x) % 2**32) for code, x in commands))


class RtlTcpSource(TcpSource):
    """Tunes the radio again at each connection. It always sets the rate, since a server never reports it."""

    framing = "rtl_tcp"

    def __init__(self, address: Address, options: SourceOptions) -> None:
        require_tunable(options)
        self._rate = round(options.sample_rate or DEFAULT_RATE)
        for warning in rate_warnings(self._rate):  # not an error, since other radios speak this protocol too
            log.warning("%s", warning)
        self._link: socket.socket | None = None
        super().__init__(address, replace(options, format="cu8", antennas=1))

    def retune(self, options: SourceOptions) -> None:
        before, self._options = self._commands(), replace(options, format="cu8", antennas=1)
        if self._link:
            with suppress(OSError):  # the next connection tunes it
                _send(self._link, [command for command in self._commands() if command not in before])

    def _greet(self, link: socket.socket) -> None:
        greeting = b""
        while len(greeting) < 12 and (more := link.recv(12 - len(greeting))):
            greeting += more
        if greeting[:4] == b"SDRA":
            raise OSError("this is SDRangel's own protocol; set its Remote TCP Sink's protocol to RTL0")
        if len(greeting) < 12 or greeting[:4] != b"RTL0":
            raise OSError("the peer did not greet as rtl_tcp does, or it has another client")
        self._link = link
        _send(link, self._commands())

    def _commands(self) -> list[tuple[int, float]]:
        options = self._options
        wishes = {
            _RATE: self._rate,
            _PPM: options.ppm,
            _FREQUENCY: options.frequency,
            _MANUAL_GAIN: options.gain_db is not None,
            _GAIN: None if options.gain_db is None else 10 * options.gain_db,
            _BIAS_TEE: options.bias_tee,
        }
        return [(code, value) for code, value in wishes.items() if value is not None]

    def _describe(self, chunk: Chunk) -> None:
        chunk.sample_rate, chunk.frequency = float(self._rate), self._options.frequency
