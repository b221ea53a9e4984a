"""One connection to a radio, shared by several streams' workers.

The relay is a process of its own. It never waits for a worker: what one has no room for is counted as
dropped for that stream alone. Its sockets lie in a folder that only this user can enter.
"""

import pickle
import time
from contextlib import closing

import zmq

from blindrx.service.reports import REPORT_SECONDS, RelayOrders, Report, Tally
from blindrx.service.worker.intake import Intake
from blindrx.service.worker.link import Link
from blindrx_transport import Chunk
from blindrx_transport.sockets import Context, Socket
from blindrx_transport.sources.zeromq import Inlet

_QUEUE = 512
_FIRST_FRAME = int(zmq.SNDMORE | zmq.DONTWAIT)


class _Outlet:
    def __init__(self, socket: Socket, endpoint: str) -> None:
        self._socket, socket.sndhwm = socket, _QUEUE
        socket.connect(endpoint)
        self.untold = Tally()

    def send(self, chunk: Chunk | None, intake: Intake) -> None:
        fields = [getattr(chunk, name) for name in Chunk.__slots__[1:]] if chunk else None
        news = fields, dict(self.untold), intake.trouble, intake.message_samples
        try:
            self._socket.send(pickle.dumps(news), _FIRST_FRAME)
        except zmq.Again:
            self.untold["dropped_samples"] += chunk.count if chunk else 0
        else:
            self._socket.send(chunk.data if chunk else b"")
            self.untold.clear()


def run_relay(orders: RelayOrders, link: Link) -> None:
    tally, next_report = Tally(), 0.0
    context: Context = zmq.Context()
    outlets = [_Outlet(context.socket(zmq.PUSH), endpoint) for endpoint in orders.workers]
    with closing(Intake.open(orders.stream, tally)) as intake:
        while not link.stopping:
            chunks: list[Chunk | None] = [*(intake.read(0.05) or ())]
            if time.monotonic() >= next_report:
                next_report = time.monotonic() + REPORT_SECONDS
                link.report(Report())
                chunks = chunks or [None]
            for chunk in chunks:
                for outlet in outlets:
                    outlet.untold.absorb(tally)
                    outlet.send(chunk, intake)
                tally.clear()
    context.destroy(linger=0)


class RelayedIntake:
    """A worker's end of a relay, used as an `Intake`."""

    def __init__(self, endpoint: str, tally: Tally) -> None:
        self._context: Context = zmq.Context()
        self._inlet, self._tally = Inlet(self._context.socket(zmq.PULL), _QUEUE), tally
        self._inlet.socket.bind(endpoint)
        self.trouble: str | None = "waiting for the other streams on this input to start"
        self.message_samples = 0

    def read(self, timeout: float) -> list[Chunk] | None:
        frames = self._inlet.receive(timeout)
        if not frames:
            return None
        fields, counts, self.trouble, self.message_samples = pickle.loads(frames[0])
        self._tally.absorb(counts)
        return [Chunk(frames[1], *fields)] if fields else []

    def close(self) -> None:
        self._context.destroy(linger=0)
