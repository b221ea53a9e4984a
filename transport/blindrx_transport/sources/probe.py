"""Finds out what listens at an address, without taking any of its messages.

It sends a ZMTP 3.0 greeting and reads the peer's, and the READY command that names the peer's socket type.
It never completes the handshake, so even a PUSH socket does not count it as a reader.
"""

import socket
import time
from contextlib import suppress
from typing import NamedTuple

from blindrx_transport.sources.base import Address

_GREETING = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")
_SOCKET_TYPE = b"\x0bSocket-Type\0\0\0"
_RTL_GREETINGS = (b"RTL0", b"SDRA")
SOCKET_FOR = {"PUB": "sub", "XPUB": "sub", "PUSH": "pull", "REP": "req", "ROUTER": "req"}


class Peer(NamedTuple):
    kind: str
    """A ZeroMQ socket type such as PUB, or: absent, mute, curve, rtl_tcp or bytes."""
    description: str
    ipv6: bool | None = None
    """Whether it answered over IPv6. None if it did not answer."""

    def advice(self, address: Address, using: str, encrypted: bool = False) -> str | None:
        """What to change so that a ZeroMQ socket `using` can read this peer; None if it can."""
        wanted = SOCKET_FOR.get(self.kind)
        if self.kind == "curve":
            return "check the CURVE keys" if encrypted else "give its public key"
        if wanted and encrypted:
            return "it does not use CURVE, so give no key"
        if wanted:
            return None if wanted == using else f"use --socket {wanted}"
        return {
            "absent": "start the sender, or check the address",
            "rtl_tcp": f"use {address._replace(scheme='rtl_tcp')}",
            "bytes": f"if they are samples, use {address._replace(scheme='raw_tcp')}",
        }.get(self.kind, "check the address")


def probe(address: Address, timeout: float = 1.0) -> Peer:
    try:
        with _dial(address, timeout) as link:
            peer = _identify(_listen(link, time.monotonic() + timeout))
            return peer._replace(ipv6=link.family == socket.AF_INET6)
    except (OSError, UnicodeError) as error:
        return Peer("absent", f"nothing answers at {address} ({getattr(error, 'strerror', None) or error})")


def _dial(address: Address, timeout: float) -> socket.socket:
    if address.scheme != "ipc":
        return socket.create_connection((address.host, address.port), timeout)
    link = socket.socket(socket.AF_UNIX)
    try:
        link.settimeout(timeout)
        link.connect(address.host)
    except OSError:
        link.close()
        raise
    return link


def _listen(link: socket.socket, deadline: float) -> bytes:
    """Never says more than the peer has: rtl_tcp would read a greeting as commands, and a peer that uses
    CURVE would hang up on our mechanism before naming its own."""
    heard, said = b"", 0
    with suppress(OSError):
        while len(heard) < 512 and time.monotonic() < deadline and (more := link.recv(512)):
            heard += more
            if _socket_type(heard) or heard[12:17] == b"CURVE" or heard[:4] in _RTL_GREETINGS:
                break
            if _is_zeromq(heard):
                said += link.send(_GREETING[said : 11 if len(heard) < 64 else 64])
    return heard


def _is_zeromq(heard: bytes) -> bool:
    return heard[:1] == b"\xff" and heard[9:10] == b"\x7f"


def _socket_type(heard: bytes) -> str:
    rest = heard.partition(_SOCKET_TYPE)[2]
    name = rest[1 : 1 + rest[0]] if rest and len(rest) > rest[0] else b""
    return name.decode() if name.isalpha() else ""


def _identify(heard: bytes) -> Peer:
    if _is_zeromq(heard):
        if heard[12:17] == b"CURVE":
            return Peer("curve", "the peer is a ZeroMQ socket protected by CURVE")
        kind = _socket_type(heard)
        return Peer(kind, f"the peer is a ZeroMQ {kind or 'unknown'} socket")
    if heard[:4] in _RTL_GREETINGS:
        return Peer("rtl_tcp", "the peer is an rtl_tcp server")
    if heard:
        return Peer("bytes", "the peer sends plain bytes, not ZeroMQ")
    return Peer("mute", "the peer accepts connections but says nothing, so it is not ZeroMQ")
