"""What every live input offers."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import urlsplit

from blindrx_transport.chunk import Chunk
from blindrx_transport.sockets import Closing

ZEROMQ_SCHEMES = ("tcp", "ipc")
PLAIN_SCHEMES = ("rtl_tcp", "raw_tcp", "raw_tcp_listen", "udp")
_HOST = re.compile(r"[\w.:%-]{1,253}|\*", re.ASCII)


def split_authority(text: str) -> tuple[str, int | None]:
    """Reads HOST:PORT, of which either may be missing. A port of * is 0, and a malformed text has neither."""
    text = text.removesuffix("/").replace(":*", ":0")
    try:
        url = urlsplit(f"//{text}")
        # `hostname` is in lower case, which an interface's name may not be.
        host, port = text.lstrip("[")[: len(url.hostname or "")], url.port
    except ValueError as error:
        if "out of range" in str(error):
            raise ValueError("the port should be at most 65535") from None
        return "", None
    whole = url.netloc == text and "@" not in text
    return (host, port) if whole and (not host or _HOST.fullmatch(host)) else ("", None)


class Address(NamedTuple):
    scheme: str
    host: str
    """For ipc, the path."""
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Reads SCHEME://HOST:PORT or ipc://PATH. A bare HOST:PORT is ZeroMQ's tcp."""
        scheme, _, rest = text.strip().rpartition("://")
        scheme = scheme.lower().replace("-", "_") or "tcp"
        if scheme == "ipc" and rest:
            return cls(scheme, rest, 0)
        if scheme in ZEROMQ_SCHEMES + PLAIN_SCHEMES:
            host, port = split_authority(rest)
            port = 1234 if port is None and scheme == "rtl_tcp" else port
            if host and port is not None:
                return cls(scheme, host, port)
        others = ", ".join(f"{name}://" for name in PLAIN_SCHEMES)
        raise ValueError(f"give tcp://HOST:PORT or ipc://PATH for ZeroMQ, or {others} and HOST:PORT")

    def __str__(self) -> str:
        if self.scheme == "ipc":
            return f"ipc://{self.host}"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


@dataclass(frozen=True)
class SourceOptions:
    """How to read a live input. Each kind of input ignores what does not concern it."""

    socket: str = "sub"
    """For ZeroMQ: sub, pull or req."""
    topic: str = ""
    """For a SUB socket, the prefix of the keys or topics to take."""
    format: str = "cf32"
    antennas: int | None = None
    """By default 1, or what a native header says."""
    server_key: str | None = None
    secret_key: str | None = field(default=None, repr=False)
    """The sender's public CURVE key, and our own secret one."""
    sample_rate: float | None = None
    frequency: float | None = None
    gain_db: float | None = None
    ppm: int | None = None
    bias_tee: bool | None = None
    """These five tune an rtl_tcp radio. With no gain it is automatic."""
    reconnect_after: float = 5.0
    max_message_bytes: int = 32 << 20


class Source(Closing):
    """A live input. It receives in the background, and reconnects by itself."""

    trouble: str | None = None
    """Why nothing arrives, as far as can be told, in plain words. None while samples flow."""
    reconnects = 0

    def read(self, timeout: float) -> list[Chunk]:
        """The next message's chunks, or none after `timeout` seconds.

        An unreadable message raises a `MessageError`, and reading can go on. Connections are looked after
        only in calls with a timeout above 0.
        """
        raise NotImplementedError

    def retune(self, options: SourceOptions) -> None:
        """Gives a radio that this input controls their `frequency`, `gain_db`, `ppm` and `bias_tee`."""
