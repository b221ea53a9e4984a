"""Sends blindrx's own messages."""

import time
from collections.abc import Iterable
from typing import Any

import msgpack
import numpy as np
import zmq
from numpy.typing import ArrayLike, NDArray

from blindrx_transport.envelope import VERSION
from blindrx_transport.sockets import Closing, Listener, Socket

_MORE = int(zmq.SNDMORE)
_MOST_SUBSCRIPTIONS_AT_ONCE = 1000


class Publisher:
    """Numbers and sends the messages of one stream, on an XPUB or PUSH socket that the caller owns.

    Publishers on one socket must be given the same set of `subscriptions`, since each is announced once.
    """

    def __init__(self, socket: Socket, stream: str, subscriptions: set[bytes] | None = None) -> None:
        self._socket, self._prefix = socket, f"{stream}/".encode()
        self._pack = msgpack.Packer(default=_plain).pack
        self._shared = subscriptions is not None
        self._subscriptions = set() if subscriptions is None else subscriptions
        self.sent: dict[str, int] = {}
        """The next `seq` of each kind of message."""

    def send(self, kind: str, header: dict[str, Any], payload: Any = b"") -> None:
        seq = self.sent.get(kind, 0)
        packed = self._pack({"v": VERSION, "seq": seq, **header})
        self._socket.send(self._prefix + kind.encode(), _MORE)
        self._socket.send(packed, _MORE)
        self._socket.send(payload)  # copying is cheaper than the thread with which pyzmq tracks a loan
        self.sent[kind] = seq + 1

    def send_array(self, kind: str, array: NDArray[Any], input_index: int, **more: Any) -> None:
        header = {"dtype": array.dtype.str, "shape": array.shape, "input_index": input_index, **more}
        self.send(kind, header, np.ascontiguousarray(array))

    def is_wanted(self, kind: str, timeout: float = 0.0) -> bool:
        """Whether anyone subscribes to this kind of message, or does within `timeout` seconds."""
        topic, deadline = self._prefix + kind.encode(), time.monotonic() + timeout
        while True:
            self._read_subscriptions()
            if any(topic.startswith(prefix) for prefix in self._subscriptions):
                return True
            left = deadline - time.monotonic()
            if left <= 0 or not self._socket.poll(int(1000 * left) + 1):
                return False

    def _read_subscriptions(self) -> None:
        for _ in range(_MOST_SUBSCRIPTIONS_AT_ONCE):
            if not self._socket.poll(0):
                return
            event = self._socket.recv()
            prefix = event[1:]
            if event[:1] == b"\0":
                self._subscriptions.discard(prefix)
            elif event[:1] == b"\1" and (self._shared or prefix.startswith(self._prefix[: len(prefix)])):
                self._subscriptions.add(prefix)


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, and complex numbers, as msgpack can hold them."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


class IqPublisher(Closing):
    """Publishes samples as a radio would, in the native framing, on the topic `<name>/iq`.

    It binds `endpoint`, where a port of 0 picks a free one. With `lossless`, `send` waits for a slow
    subscriber instead of dropping messages. With `push` it is a PUSH socket, which waits for its reader.
    """

    def __init__(
        self,
        endpoint: str,
        sample_rate: float,
        *,
        name: str = "radio",
        frequency: float | None = None,
        lossless: bool = False,
        push: bool = False,
        secret_key: str | None = None,
        client_keys: Iterable[str] = (),
    ) -> None:
        kind = zmq.PUSH if push else zmq.XPUB
        self._listener = Listener(endpoint, kind, secret_key=secret_key, client_keys=client_keys)
        if lossless and not push:
            self._listener.socket.xpub_nodrop = 1
        if lossless or push:
            self._listener.socket.linger = 10_000
        self._publisher, self._push = Publisher(self._listener.socket, name), push
        self.endpoint = self._listener.endpoint
        self.sample_rate, self.frequency = sample_rate, frequency
        self.index = 0
        """The number of the next sample. Add to it to mark a gap."""

    def wait_for_subscriber(self, timeout: float) -> bool:
        if self._push:
            return bool(self._listener.socket.poll(int(1000 * timeout), zmq.POLLOUT))
        return self._publisher.is_wanted("iq", timeout)

    def send(self, samples: ArrayLike, time: float | None = None) -> None:
        """Sends real or complex samples of shape (n,) or (antennas, n) as one message.

        `time` is that of the first sample, in Unix seconds.
        """
        rows = np.atleast_2d(samples)
        wire = np.ascontiguousarray(rows.T, "<c8" if rows.dtype.kind == "c" else "<f4")
        stated = {"sample_rate": self.sample_rate, "frequency": self.frequency, "time": time}
        header = {name: float(value) for name, value in stated.items() if value is not None}
        self._publisher.send_array("iq", wire, self.index, **header)
        self.index += len(wire)

    def close(self) -> None:
        self._listener.close()
