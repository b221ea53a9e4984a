"""The client of a service's output."""

import unicodedata
from collections.abc import Iterator
from dataclasses import replace

import zmq

from blindrx_transport.envelope import Message, read_message
from blindrx_transport.sockets import Closing, Socket, connect, secure_client


class Subscriber(Closing):
    """Receives the messages whose topics start with one of `topics`, or all if none is given.

    It connects, and reconnects, in the background. `server_key` is the service's public CURVE key,
    and `secret_key` this client's own, for a service that admits only known clients.
    """

    def __init__(
        self,
        endpoint: str = "tcp://127.0.0.1:5556",
        *topics: str,
        server_key: str | None = None,
        secret_key: str | None = None,
    ) -> None:
        self._socket: Socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._expected: dict[tuple[str, str], int] = {}
        try:
            secure_client(self._socket, server_key, secret_key)
            for topic in topics or ("",):
                self._socket.subscribe(unicodedata.normalize("NFC", topic))  # as streams are named
            connect(self._socket, endpoint)
        except (OSError, ValueError):
            self.close()
            raise

    def receive(self, timeout: float | None = None) -> Message | None:
        """The next message, or None after `timeout` seconds. Raises a `MessageError` for a foreign one."""
        if timeout is not None and not self._socket.poll(max(round(1000 * timeout), 0)):
            return None
        message = read_message(self._socket.recv_multipart())
        topic, seq = (message.stream, message.kind), message.header.get("seq")
        if not isinstance(seq, int):
            return message
        lost = seq - self._expected.get(topic, seq)
        self._expected[topic] = seq + 1
        return replace(message, lost=lost) if lost > 0 else message

    def __iter__(self) -> Iterator[Message]:
        while message := self.receive():
            yield message

    def close(self) -> None:
        self._socket.close()
