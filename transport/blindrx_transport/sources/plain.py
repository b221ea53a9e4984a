"""Unframed samples over plain TCP or UDP, as SDR++ and SDRangel send them.

The kernel's buffer lasts only milliseconds, so a thread keeps reading while the caller is busy.
"""

import errno
import queue
import select
import socket
import threading
import time
from contextlib import suppress

from blindrx_transport.chunk import FORMATS, Chunk, MessageError
from blindrx_transport.sockets import listening_address
from blindrx_transport.sources.base import Address, Source, SourceOptions

_GATHER_SECONDS = 0.002  # packets are tiny, so those of this long make one chunk
_LARGEST_CHUNK = 1 << 17
_MOST_CHUNKS = 1024
_TICK = 0.1


class ThreadedSource(Source):
    def __init__(self, address: Address, options: SourceOptions) -> None:
        self._address, self._options = address, options
        self._format, self._antennas = options.format, options.antennas or 1
        self._queue: queue.Queue[Chunk | Exception] = queue.Queue(_MOST_CHUNKS)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._guard, name=str(address), daemon=True)
        self.trouble = f"nothing has arrived from {address}"

    def read(self, timeout: float) -> list[Chunk]:
        try:
            item = self._queue.get(timeout > 0, timeout)
        except queue.Empty:
            return []
        if isinstance(item, Exception):
            raise item
        return [item]

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2)

    def _run(self) -> None:
        raise NotImplementedError

    def _guard(self) -> None:
        try:
            self._run()
        except Exception as error:  # the reader must hear of it, rather than wait for ever
            self._put(error)

    def _put(self, item: Chunk | Exception) -> None:
        while not self._closing.is_set():
            with suppress(queue.Full):
                return self._queue.put(item, timeout=_TICK)

    def _readable(self, link: socket.socket, patience: float) -> bool:
        poller, deadline = select.poll(), time.monotonic() + patience
        poller.register(link, select.POLLIN)
        while not self._closing.is_set() and (left := deadline - time.monotonic()) > 0:
            if poller.poll(1000 * min(left, _TICK)):
                return True
        return False

    def _bound(self, kind: socket.SocketKind) -> socket.socket:
        family, host = listening_address(self._address.host)
        link = socket.socket(family, kind)
        if host == "::":
            link.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
        try:
            link.bind((host, self._address.port))
        except OSError as error:
            link.close()
            cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
            raise OSError(f"cannot listen on {self._address}: {cause}") from None
        return link


class UdpSource(ThreadedSource):
    """Binds the address. Each datagram holds whole samples."""

    def __init__(self, address: Address, options: SourceOptions) -> None:
        super().__init__(address, options)
        self._link = self._bound(socket.SOCK_DGRAM)
        self._link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        self._link.setblocking(False)
        self._thread.start()

    def _run(self) -> None:
        with self._link:
            while not self._closing.is_set():
                if not self._readable(self._link, self._options.reconnect_after):
                    self.trouble = f"no datagrams arrive at {self._address}"
                elif data := self._gather():
                    self.trouble = None
                    self._put(Chunk.of(memoryview(data), self._format, self._antennas, "udp"))

    def _gather(self) -> bytearray:
        size, data = FORMATS[self._format].size * self._antennas, bytearray()
        deadline = time.monotonic() + _GATHER_SECONDS
        while len(data) < _LARGEST_CHUNK and not self._closing.is_set():
            try:
                datagram = self._link.recv(65_536)
            except BlockingIOError:
                if self._readable(self._link, deadline - time.monotonic()):
                    continue
                break
            if len(datagram) % size:
                cause = f"a datagram of {len(datagram)} bytes does not hold whole {self._format} samples"
                self._put(MessageError("partial_sample", cause))
            else:
                data += datagram
        return data


class TcpSource(ThreadedSource):
    """Connects to a server, or for raw_tcp_listen waits for one client at a time."""

    framing = "raw_tcp"

    def __init__(self, address: Address, options: SourceOptions) -> None:
        super().__init__(address, options)
        self._server = self._bound(socket.SOCK_STREAM) if address.scheme == "raw_tcp_listen" else None
        if self._server:
            self._server.listen(1)
        self._thread.start()

    def _greet(self, link: socket.socket) -> None:
        """Whatever the protocol does before the samples flow. Raises an `OSError` to give up."""

    def _describe(self, chunk: Chunk) -> None:
        """Adds what the protocol knows about the samples."""

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                with self._dial() as link:
                    link.settimeout(self._options.reconnect_after)
                    self._greet(link)
                    self._stream(link)
            except (OSError, UnicodeError) as error:
                self.trouble = f"{self._address}: {getattr(error, 'strerror', None) or error}"
            self.reconnects += 1
            self._closing.wait(0 if self._server else 0.5)
        if self._server:
            self._server.close()

    def _dial(self) -> socket.socket:
        if not self._server:
            return socket.create_connection((self._address.host, self._address.port), 2)
        if not self._readable(self._server, float("inf")):
            raise OSError("closed")
        return self._server.accept()[0]

    def _stream(self, link: socket.socket) -> None:
        size, rest, first = FORMATS[self._format].size * self._antennas, b"", True
        while self._readable(link, self._options.reconnect_after) or self._keeps_waiting():
            if not self._readable(link, _TICK):
                continue
            data = rest + link.recv(_LARGEST_CHUNK)
            if len(data) == len(rest):
                raise OSError("the sender closed the connection")
            whole = len(data) - len(data) % size  # a read may end between I and Q
            chunk = Chunk.of(memoryview(data)[:whole], self._format, self._antennas, self.framing)
            rest, self.trouble = data[whole:], None
            if whole:
                chunk.interrupted, first = first, False
                self._describe(chunk)
                self._put(chunk)
            if len(data) < _LARGEST_CHUNK // 4:
                time.sleep(_GATHER_SECONDS)

    def _keeps_waiting(self) -> bool:
        """After silence we dial again. A client cannot be made to, so it stays until another calls."""
        self.trouble = f"{self._address} is connected, but sends nothing"
        if self._server is None or self._closing.is_set():
            return False
        return not self._readable(self._server, 0.001)
