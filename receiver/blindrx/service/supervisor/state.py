"""What the supervisor knows of a stream: the one source for the metrics, the probes and the page."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace

from blindrx.service.config import StreamConfig
from blindrx.service.reports import Snapshot, StreamReport, StreamStatus, Tally
from blindrx.service.supervisor.child import Child
from blindrx.service.supervisor.history import History

_STALE_SECONDS = 10


class StreamState:
    """Safe to read from any thread."""

    def __init__(self, name: str, config: StreamConfig, worker: Child, parent: str | None = None) -> None:
        self.name, self.config, self.worker = name, config, worker
        self.parent = parent
        """The stream whose `all_signals` opened this one, and whose `config` it has."""
        self.outlets: dict[str, str] = {}
        self.rigctl: str | None = None
        """HOST:PORT."""
        self.is_open = False
        """Whether its worker has started it, so that the input's counts are its own."""
        self.last_lock = self.last_frame = 0.0
        """Unix times, or 0 for never."""
        self._lock = threading.Lock()
        self._tally, self._status = Tally(), StreamStatus(waveform=config.waveform)
        self._snapshot: Snapshot | None = None
        self.history = History()
        self._input_at = time.monotonic()

    @property
    def raw_output(self) -> str | None:
        return self.outlets.get("raw_output")

    @property
    def llr_output(self) -> str | None:
        return self.outlets.get("llr_output")

    @property
    def status(self) -> StreamStatus:
        """The worker's latest, without its measurements if the worker has died or fallen silent."""
        worker, status = self.worker, self._status
        if not worker.is_up and worker.fault:
            reason = f"the worker is restarting: {worker.fault}"
            status = StreamStatus(reason=reason, waveform=status.waveform)
        elif worker.is_up and (worker.is_stuck or worker.silent_seconds > _STALE_SECONDS):
            status = StreamStatus(reason="the worker does not answer", waveform=status.waveform)
        return replace(status, input_age=time.monotonic() - self._input_at)

    @property
    def tuning(self) -> tuple[float | None, float | None, float | None]:
        """The radio's frequency, the stream's offset and the sample rate, as last known."""
        status, config = self._status, self.config
        radio = config.input.frequency if status.frequency is None else status.frequency
        offset = config.checked.center_offset if status.center_offset is None else status.center_offset
        return radio, offset, status.sample_rate or config.sample_rate

    def tally(self) -> Tally:
        """Counts since the stream was added, over all of its workers. Unknown names read 0."""
        total = Tally()
        with self._lock:
            total.update(self._tally)
        return total

    def mer_history(self) -> list[tuple[float, float | None]]:
        """Unix time and MER in dB, or None while not locked, once a second for the last ten minutes."""
        return [(second.time, second.mer_db) for second in self.history.seconds()]

    def watch(self) -> Snapshot | None:
        """The latest look at the signals, and a request for more over the next few seconds.

        The first arrives within a second of the first call. While nobody calls, none is made.
        """
        self.worker.watch(self.name)
        return self._snapshot if self.worker.is_up else None

    def hear(self, common: Tally, report: StreamReport | None) -> None:
        """`common` holds the input's counts."""
        with self._lock:
            if self.is_open:
                self._tally.absorb(common)
            if common.get("input_samples"):
                self._input_at = time.monotonic() - ((report and report.status.input_age) or 0)
            if report:
                self._take(report)

    def lose_worker(self, restarts: bool) -> None:
        """The samples that waited in it are gone."""
        with self._lock:
            tally, self.is_open = self._tally, False
            waited = tally["input_samples"] - tally["processed_samples"] - tally["dropped_samples"]
            tally["dropped_samples"] += max(waited, 0)
            tally["worker_restarts"] += restarts
            if self.parent:
                self._status = StreamStatus(reason="closed: its worker was replaced")

    def _take(self, report: StreamReport) -> None:
        now = time.time()
        self._tally.absorb(report.tally)
        self._status, self._snapshot, self.is_open = report.status, report.snapshot, report.is_open
        if report.status.locked or report.tally["symbols"]:
            self.last_lock = now
        if report.tally["frames"]:
            self.last_frame = now
        self.history.add(now, report.status, report.tally)


class Overview:
    """What the HTTP routes show."""

    def __init__(self, streams: Callable[[], dict[str, StreamState]]) -> None:
        self.streams = streams
        self.reloads = {"applied": 0, "refused": 0}
        self.config_is_current = True
        """False while the latest config is one that was refused."""
        self.has_started = False

    def note_reload(self, applied: bool) -> None:
        self.reloads["applied" if applied else "refused"] += 1
        self.config_is_current = applied
