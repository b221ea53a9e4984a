"""ZeroMQ sockets with clear errors, and CURVE keys."""

import os
import re
import socket as plain
from collections.abc import Iterable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, Self

import zmq

from blindrx_transport.text import text_of

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


class Closing:
    """A context manager for anything with `close`."""

    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def listening_address(host: str) -> tuple[plain.AddressFamily, str]:
    """The family and host to bind. `::` is every interface of both families, or of IPv4 where that is all."""
    if host == "*" or (host == "::" and not plain.has_dualstack_ipv6()):
        return plain.AF_INET, "0.0.0.0"
    return plain.AF_INET6 if _needs_ipv6(host) else plain.AF_INET, host


def _needs_ipv6(host: str) -> bool:
    """Told to use IPv6, libzmq tries nothing else, so a name that has both kinds of address gets IPv4."""
    if ":" in host or host == "*":
        return ":" in host
    try:
        return {family for family, *_ in plain.getaddrinfo(host, None)} == {plain.AF_INET6}
    except (OSError, UnicodeError):
        return False


def _host_in(endpoint: str) -> str | None:
    return endpoint[6:].rpartition(":")[0].strip("[]") if endpoint.startswith("tcp://") else None


def bind(socket: Socket, endpoint: str) -> str:
    """Binds, and returns the endpoint with a port of 0 or * filled in. Raises an `OSError`."""
    if endpoint.startswith("ipc://") and _ipc_is_served(endpoint[6:]):  # libzmq would take the path over
        raise OSError(f"cannot listen on {endpoint}: another program is using it")
    wanted = endpoint
    if host := _host_in(endpoint):
        family, host = listening_address("127.0.0.1" if host == "localhost" else host)
        socket.ipv6 = family == plain.AF_INET6
        wanted = f"tcp://{f'[{host}]' if ':' in host else host}:{endpoint.rpartition(':')[2]}"
    try:
        socket.bind(wanted)
    except zmq.ZMQError as error:
        busy = "the port is in use; stop the program that has it, or choose another"
        cause = busy if error.errno == zmq.EADDRINUSE else zmq.strerror(error.errno or 0)
        raise OSError(f"cannot listen on {endpoint}: {cause}") from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _ipc_is_served(path: str) -> bool:
    with plain.socket(plain.AF_UNIX) as probe:
        probe.setblocking(False)
        return len(path) < 100 and probe.connect_ex(path) == 0


def connect(socket: Socket, endpoint: str, ipv6: bool | None = None) -> None:
    """Connects, with keepalive probes that expose a peer that vanished without closing.

    It uses IPv6 if told to, or by default if the host has no other address.
    """
    host = _host_in(endpoint)
    socket.ipv6 = bool(ipv6 or (host and _needs_ipv6(host)))
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 5
    socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 2, 3
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        cause = zmq.strerror(error.errno or 0)
        raise OSError(f"cannot connect to {endpoint}: {cause}; it should read tcp://HOST:PORT") from None


def read_key(key: str, secret: bool = False) -> bytes:
    """A CURVE key, given as 40 characters of Z85 or as a file of those or a ZeroMQ certificate."""
    kind = "secret" if secret else "public"
    if os.path.isfile(key):
        with open(key, "rb") as file:
            text = text_of(file.read(65_536))
        found = re.search(rf"{kind}-key\s*=\s*\"(.{{40}})\"", text)
        key = found[1] if found else text.strip()
    if _Z85_KEY.fullmatch(key):
        with suppress(zmq.ZMQError):  # not every 40 such characters decode
            zmq.curve_public(key.encode())
            return key.encode()
    raise ValueError(f"give a {kind} CURVE key: 40 characters of Z85, or a file that holds it")


def secure_client(socket: Socket, server_key: str | None, secret_key: str | None) -> None:
    """Encrypts, if there is a `server_key`. With no `secret_key` the client makes one up."""
    if server_key:
        secret = read_key(secret_key, secret=True) if secret_key else zmq.curve_keypair()[1]
        socket.curve_secretkey, socket.curve_publickey = secret, zmq.curve_public(secret)
        socket.curve_serverkey = read_key(server_key)


class Listener(Closing):
    """A bound publishing socket, in a context of its own so that closing frees the port at once.

    With a `secret_key` it speaks CURVE only. With `client_keys` too, it admits only those public keys.
    """

    def __init__(
        self,
        endpoint: str,
        kind: int = zmq.XPUB,
        *,
        queue: int = 512,
        secret_key: str | None = None,
        client_keys: Iterable[str] = (),
    ) -> None:
        self.context: Context = zmq.Context()
        self.socket = self.context.socket(kind)
        self.socket.sndhwm, self.socket.linger = queue, 500
        self.socket.maxmsgsize = 4096  # peers send only handshakes, subscriptions and requests
        self._gatekeeper: Any = None
        try:
            if secret_key:
                self._secure(secret_key, list(client_keys))
            self.endpoint = bind(self.socket, endpoint)
        except (OSError, ValueError):
            self.close()
            raise

    def _secure(self, secret_key: str, client_keys: list[str]) -> None:
        self.socket.curve_secretkey, self.socket.curve_server = read_key(secret_key, secret=True), True
        if client_keys:
            from zmq.auth.thread import ThreadAuthenticator

            keys = {read_key(key) for key in client_keys}
            known = SimpleNamespace(callback=lambda _domain, key: key in keys)
            self._gatekeeper = ThreadAuthenticator(self.context)
            self._gatekeeper.start()
            self._gatekeeper.configure_curve_callback("blindrx", known)
            self.socket.zap_domain = b"blindrx"

    def close(self) -> None:
        self.socket.close()
        if self._gatekeeper:
            self._gatekeeper.stop()
            self._gatekeeper = None
        self.context.term()
