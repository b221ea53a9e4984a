"""SUB, PULL and REQ inputs. libzmq's own thread receives while the caller is busy."""

import itertools
import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from blindrx_transport.chunk import FORMATS, Chunk, MessageError
from blindrx_transport.framing import Parser
from blindrx_transport.sockets import Context, Socket, connect, secure_client
from blindrx_transport.sources.base import Address, Source, SourceOptions
from blindrx_transport.sources.probe import probe
from blindrx_transport.sources.requests import Requests

_KINDS = {"sub": zmq.SUB, "pull": zmq.PULL, "req": zmq.REQ}
_QUEUES = {"sub": 512, "pull": 8, "req": 8}  # a sender that can wait would keep a long queue full
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_RETRY_SECONDS = 0.3  # libzmq announces a retry at once, if it is going to retry
_HEAD_START_SECONDS = 0.3  # for a sound connection to deliver what its standby already has
_PATIENCE = 3  # times `reconnect_after`, before a connection that shows no life is given up


class Inlet:
    """Receives whole messages from a socket that queues up to `queue` of them.

    That length cannot follow the messages' size: libzmq can stall for good if it changes in mid-stream.
    """

    def __init__(self, socket: Socket, queue: int) -> None:
        self.socket = socket
        self.socket.linger, self.socket.rcvhwm = 0, queue
        self._items = [(socket, int(zmq.POLLIN))]

    def receive(self, timeout: float) -> list[memoryview]:
        """The next message's frames, or none. Frames after the fourth are dropped."""
        if not zmq.zmq_poll(self._items, int(1000 * timeout + 0.999)):
            return []
        frames: list[memoryview] = []
        more = True
        while more:
            frame = self.socket.recv(copy=False)
            more = frame.more
            if len(frames) < 4:
                frames.append(frame.buffer)
        return frames


class _Connection:
    """A socket that is dialling or connected, and what its monitor has told of it."""

    _numbers = itertools.count()

    def __init__(self, context: Context, address: Address, options: SourceOptions, ipv6: bool | None) -> None:
        self.inlet = Inlet(context.socket(_KINDS[options.socket]), _QUEUES[options.socket])
        socket = self.inlet.socket
        socket.maxmsgsize = options.max_message_bytes
        secure_client(socket, options.server_key, options.secret_key)
        self.monitor = socket.get_monitor_socket(_EVENTS, f"inproc://monitor-{next(self._numbers)}")
        self.established = False
        self.hung_up_at: float | None = None
        self._requests: Requests | None = None
        if options.socket == "sub":
            socket.subscribe(options.topic)
        if options.socket == "req":
            self._requests = Requests(FORMATS[options.format].size * (options.antennas or 1))
            socket.heartbeat_ivl = round(1000 * options.reconnect_after)
            socket.heartbeat_timeout = round(1000 * options.reconnect_after * (_PATIENCE - 1))
        connect(socket, str(address), ipv6)
        if self._requests:
            socket.send(self._requests.next)

    def receive(self, timeout: float) -> list[memoryview]:
        frames = self.inlet.receive(timeout)
        if not frames or not self._requests:
            return frames
        try:
            return self._requests.hear(frames)
        finally:
            self.inlet.socket.send(self._requests.next)

    def close(self) -> None:
        self.inlet.socket.disable_monitor()
        self.monitor.close(0)
        self.inlet.socket.close()


class ZeroMQSource(Source):
    """A connection can stay up and yet deliver nothing, as behind a tunnel or proxy that has hung.

    ZeroMQ's heartbeats expose that, but only REQ can afford them. On a socket whose queue may be full,
    libzmq 4.3.5 aborts the process if the sender closes (`!_io_error`), and a ping to a sender that has
    finished resets the connection with its last messages unread. So a silent SUB gets a standby connection,
    which takes over if it hears what the first does not, and a silent PULL, whose sender waits, dials again.
    """

    def __init__(self, address: Address, options: SourceOptions) -> None:
        if options.socket not in _KINDS:
            raise ValueError(f"socket = {options.socket!r}: use one of {', '.join(_KINDS)}")
        self._address, self._options = address, options
        self._parser = Parser(options.format, options.antennas)
        self._context: Context = zmq.Context()
        self._interrupted = False
        self._quiet_since: float | None = None
        self._ipv6: bool | None = None  # how the peer was last found
        self._standby: _Connection | None = None
        self._standby_due = 0.0
        self._standby_heard_at: float | None = None
        self.trouble = f"connecting to {address}"
        try:
            self._connection = self._dial()
        except (OSError, ValueError):
            self.close()
            raise

    def read(self, timeout: float) -> list[Chunk]:
        frames = self._connection.receive(timeout)
        if not frames:
            if timeout:
                self._look_after()
            return []
        self._quiet_since, self.trouble = None, None
        self._drop_standby()
        chunks = self._parser.parse(frames)
        if self._interrupted:
            chunks[0].interrupted, self._interrupted = True, False
        return chunks

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _dial(self) -> _Connection:
        return _Connection(self._context, self._address, self._options, self._ipv6)

    def _reopen(self, successor: _Connection | None = None) -> None:
        self._connection.close()
        self._drop_standby()
        self._connection, self._quiet_since = successor or self._dial(), None
        self.reconnects += 1

    def _drop_standby(self) -> None:
        if self._standby:
            self._standby.close()
        self._standby = self._standby_heard_at = None

    def _look_after(self) -> None:
        """libzmq gives up for good on a peer of the wrong type, and on one that sent too large a frame."""
        now, request_lost, hung_up_at = time.monotonic(), self._read_events(), self._connection.hung_up_at
        self._quiet_since = self._quiet_since or now
        if hung_up_at and now - hung_up_at > _RETRY_SECONDS:
            self._reopen()
            limit = self._options.max_message_bytes
            raise MessageError("too_large", f"a frame was over max_message_bytes = {limit}, or was not ZMTP")
        if request_lost:
            self._reopen()
        elif now - self._quiet_since < self._options.reconnect_after:
            return
        elif self._connection.established:
            topic = f" whose topic starts with {self._options.topic!r}" if self._options.topic else ""
            self.trouble = f"{self._address} is connected, but sends nothing{topic}"
            self._doubt(now, now - self._quiet_since)
        else:
            peer = probe(self._address, 0.5)
            advice = peer.advice(self._address, self._options.socket, bool(self._options.server_key))
            self.trouble, self._ipv6 = f"{peer.description}: {advice or 'connecting again'}", peer.ipv6
            self._reopen()

    def _doubt(self, now: float, silence: float) -> None:
        """Tests a connection that is up but silent."""
        options, standby = self._options, self._standby
        if options.socket == "pull" and silence > _PATIENCE * options.reconnect_after:
            self._interrupted = True
            self._reopen()
        elif standby and standby.inlet.socket.poll(0):
            self._standby_heard_at = self._standby_heard_at or now
            if now - self._standby_heard_at > _HEAD_START_SECONDS and not self._connection.inlet.socket.poll(
                0
            ):
                self._standby, self._interrupted = None, True
                self._reopen(standby)
        elif options.socket == "sub" and (not standby or now > self._standby_due):  # a standby can hang too
            self._drop_standby()
            self._standby, self._standby_due = self._dial(), now + _PATIENCE * options.reconnect_after

    def _read_events(self) -> bool:
        """Follows the connection's state, and says whether a REQ socket's request went down with it."""
        connection, retrying, hung_up = self._connection, False, False
        while connection.monitor.poll(0):
            event = recv_monitor_message(connection.monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                connection.established = True
                if self.trouble and "sends nothing" not in self.trouble:
                    self.trouble = f"{self._address} is connected, and has yet to send"
            elif event == zmq.EVENT_CONNECT_RETRIED and connection.hung_up_at:
                connection.hung_up_at, retrying = None, True
            elif event == zmq.EVENT_DISCONNECTED and connection.established:
                connection.established, connection.hung_up_at = False, time.monotonic()
                hung_up, self.trouble = True, f"{self._address} closed the connection"
        # If it is back already, the break may lie anywhere among the messages that have been read.
        self._interrupted |= hung_up and not connection.established
        return retrying and self._options.socket == "req"
