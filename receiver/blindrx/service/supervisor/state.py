"""What the supervisor knows of a stream: the one source for the metrics, the probes and the page."""

import threading
import time
from collections import deque
from dataclasses import replace

from blindrx.service.reports import Report, Snapshot, StreamStatus, Tally, WorkerOrders
from blindrx.service.supervisor.child import Child

_STALE_SECONDS = 10
_HISTORY_SECONDS = 600


class StreamState:
    """Safe to read from any thread."""

    def __init__(self, orders: WorkerOrders) -> None:
        self.config, self.name, self.raw_output = orders.stream, orders.stream.name, orders.raw_output
        self.worker = Child(self.name, orders, orders.service.stuck_after, self._hear)
        self.relay: Child | None = None
        self._lock = threading.Lock()
        self._tally, self._status = Tally(), StreamStatus(waveform=self.config.waveform)
        self._snapshot: Snapshot | None = None
        self._history: deque[tuple[float, float | None]] = deque(maxlen=_HISTORY_SECONDS)
        self._heard_at = self._input_at = time.monotonic()
        self._stale_after = min(_STALE_SECONDS, orders.service.stuck_after)

    @property
    def status(self) -> StreamStatus:
        """The worker's latest, without its measurements if the worker has died or fallen silent."""
        now, worker, status = time.monotonic(), self.worker, self._status
        if not worker.is_up and worker.fault:
            reason = f"the worker is restarting: {worker.fault}"
            status = StreamStatus(reason=reason, waveform=status.waveform)
        elif worker.is_up and now - self._heard_at > self._stale_after:
            status = StreamStatus(reason="the worker does not answer", waveform=status.waveform)
        return replace(status, input_age=now - self._input_at)

    def tally(self) -> Tally:
        """Counts since the service started, over all of the stream's workers. Unknown names read 0."""
        total = Tally()
        with self._lock:
            total.update(self._tally)
        total["worker_restarts"] = self.worker.restarts + (self.relay.restarts if self.relay else 0)
        return total

    def mer_history(self) -> list[tuple[float, float | None]]:
        """Unix time and MER in dB, or None while not locked, once a second for the last ten minutes."""
        with self._lock:
            return list(self._history)

    def watch(self) -> Snapshot | None:
        """The latest look at the signals, and a request for more over the next few seconds.

        The first arrives within a second of the first call. While nobody calls, none is made.
        """
        self.worker.watch()
        return self._snapshot if self.worker.is_up else None

    def _hear(self, report: Report) -> None:
        assert report.status
        with self._lock:
            self._tally.absorb(report.tally)
            self._status, self._snapshot, self._heard_at = report.status, report.snapshot, time.monotonic()
            if report.tally["input_samples"]:
                self._input_at = self._heard_at - (report.status.input_age or 0)
            now = time.time()
            if not self._history or int(now) != int(self._history[-1][0]):
                self._history.append((now, report.status.mer_db))
