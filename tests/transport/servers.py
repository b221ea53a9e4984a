"""Loopback stand-ins for radios."""

import socket
import threading
from contextlib import contextmanager, suppress

import zmq

from blindrx_transport.sockets import Closing
from tests.transport.wire import PATIENCE, until

RTL_GREETING = b"RTL0" + (5).to_bytes(4) + (29).to_bytes(4)


@contextmanager
def tcp_server(talk):
    """Calls `talk(link)` for one client after another, and yields HOST:PORT."""

    def serve():
        with suppress(OSError):
            while True:
                with server.accept()[0] as link, suppress(OSError):
                    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    talk(link)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield f"127.0.0.1:{server.getsockname()[1]}"
        server.shutdown(socket.SHUT_RDWR)


@contextmanager
def zmq_sender(kind, endpoint="tcp://127.0.0.1:0"):
    """Yields a bound socket and its endpoint. The port is free again when the block ends."""
    with zmq.Context() as context, context.socket(kind) as sender:
        sender.linger, sender.sndtimeo, sender.rcvtimeo = 1000, 1000 * PATIENCE, 1000 * PATIENCE
        sender.bind(endpoint)
        yield sender, sender.last_endpoint.decode()


def await_subscription(sender, meanwhile=lambda: None):
    until(lambda: meanwhile() or (sender.poll(0) and sender.recv()[:1] == b"\1"))


class Tunnel(Closing):
    """Forwards TCP connections to a port on loopback, until it is told to hang those that it has."""

    def __init__(self, endpoint):
        self._target = "127.0.0.1", int(endpoint.rpartition(":")[2])
        self._server = socket.create_server(("127.0.0.1", 0))
        self._links, self._hung = [], set()
        self.endpoint = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def hang(self):
        self._hung.update(self._links)

    def _accept(self):
        with suppress(OSError):
            while True:
                pair = self._server.accept()[0], socket.create_connection(self._target)
                self._links += pair
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self._forward, args=ends, daemon=True).start()

    def _forward(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65_536):
                if source not in self._hung:
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)

    def close(self):
        for link in (self._server, *self._links):
            with link, suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
