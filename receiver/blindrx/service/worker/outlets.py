"""Frames for other programs: KISS over TCP, and a transport stream over UDP. Neither ever waits."""

import socket
from collections.abc import Sequence
from contextlib import ExitStack, suppress

import zmq

from blindrx.protocols import kiss
from blindrx.results import Frame
from blindrx.service.reports import Tally
from blindrx.service.settings import StreamSettings, split_host
from blindrx_transport.sockets import Closing, Listener

MOST_CLIENTS = 32
_QUEUE = 256  # batches of frames that wait for each client, beyond the system's own buffer
_MOST_READS = 1000
_PACKETS_IN_A_DATAGRAM = 7  # 1316 bytes, which players expect and Ethernet carries whole


class KissServer(Closing):
    """A TNC that only receives: what clients send is read and ignored."""

    def __init__(self, address: str, tally: Tally) -> None:
        host, port = split_host(address)
        self._listener = Listener(
            f"tcp://{f'[{host}]' if ':' in host else host}:{port}", zmq.STREAM, queue=_QUEUE
        )
        self._socket, self._tally = self._listener.socket, tally
        self._clients: set[bytes] = set()

    def tend(self) -> None:
        """An empty message says that a client has come, or gone."""
        for _ in range(_MOST_READS):
            if not self._socket.poll(0):
                return
            client, data = self._socket.recv_multipart()
            if data:
                continue
            if client in self._clients or len(self._clients) < MOST_CLIENTS:
                self._clients ^= {client}
            else:
                with suppress(zmq.ZMQError):  # it has gone already
                    self._socket.send_multipart([client, b""], zmq.DONTWAIT)

    def send(self, frames: Sequence[Frame]) -> None:
        self.tend()
        data = b"".join(map(kiss.encode, frames)) if self._clients else b""
        for client in list(self._clients):
            try:
                self._socket.send_multipart([client, data], zmq.DONTWAIT)
            except zmq.ZMQError as error:
                self._tally["undelivered_frames", "kiss"] += len(frames)
                if error.errno == zmq.EHOSTUNREACH:
                    self._clients.remove(client)

    def close(self) -> None:
        self._listener.close()


class TransportSender(Closing):
    def __init__(self, address: str, tally: Tally) -> None:
        self._tally = tally
        try:
            family, kind, _, _, peer = socket.getaddrinfo(*split_host(address), type=socket.SOCK_DGRAM)[0]
            with ExitStack() as stack:
                self._socket = stack.enter_context(socket.socket(family, kind))
                self._socket.setblocking(False)
                self._socket.connect(peer)  # so that the system reports a player that has gone
                stack.pop_all()
        except OSError as error:
            raise OSError(f"cannot send the transport stream to {address}: {error.strerror}") from None

    def send(self, frames: Sequence[Frame]) -> None:
        for at in range(0, len(frames), _PACKETS_IN_A_DATAGRAM):
            packets = [frame.data for frame in frames[at : at + _PACKETS_IN_A_DATAGRAM]]
            try:
                self._socket.send(b"".join(packets))
            except OSError:
                self._tally["undelivered_frames", "ts"] += len(packets)

    def close(self) -> None:
        self._socket.close()


class Outlets(Closing):
    """Those that a stream's settings ask for. Raises an `OSError` if one cannot be opened."""

    def __init__(self, settings: StreamSettings, tally: Tally) -> None:
        with ExitStack() as stack:
            served, sent = settings.kiss_output, settings.ts_output
            self._kiss = stack.enter_context(KissServer(served, tally)) if served else None
            self._ts = stack.enter_context(TransportSender(sent, tally)) if sent else None
            self._opened = stack.pop_all()

    def send(self, frames: Sequence[Frame]) -> None:
        for outlet in (self._kiss, self._ts):
            if outlet:
                outlet.send(frames)

    def tend(self) -> None:
        if self._kiss:
            self._kiss.tend()

    def close(self) -> None:
        self._opened.close()
