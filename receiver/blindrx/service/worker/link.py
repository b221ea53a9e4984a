"""A child process's line to its supervisor."""

import gc
import logging
import os
import signal
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection

from blindrx.service.reports import WATCH, LogLine, Report

_WATCH_SECONDS = 5


class Link(logging.Handler):
    """Also a log handler, so that a child's lines go wherever the supervising program sends its own."""

    def __init__(self, connection: Connection, generation: int) -> None:
        super().__init__()
        self._connection, self._sending = connection, threading.Lock()
        self._watched_until = self._cpu_seconds = 0.0
        self.generation = generation
        """How many processes have had this job before."""
        self.stopping = self.is_ready = False
        threading.Thread(target=self._obey, daemon=True).start()

    @property
    def is_watched(self) -> bool:
        return time.monotonic() < self._watched_until

    def report(self, report: Report) -> None:
        if not self.is_ready:  # until now there was nothing to flush, and SIGTERM could simply end it
            signal.signal(signal.SIGTERM, self._stop)
            gc.freeze()  # a full collection over Numba's objects would stall the stream for 100 ms
            self.is_ready = True
        used = time.process_time()
        report.tally["worker_cpu_seconds"], self._cpu_seconds = used - self._cpu_seconds, used
        self.send(report)

    def emit(self, record: logging.LogRecord) -> None:
        self.send(LogLine(record.levelno, self.format(record)))

    def send(self, message: object) -> None:
        with self._sending, suppress(OSError):
            self._connection.send(message)

    def _stop(self, *_: object) -> None:
        self.stopping = True

    def _obey(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                if self._connection.recv() == WATCH:
                    self._watched_until = time.monotonic() + _WATCH_SECONDS
        os._exit(1)  # the supervisor is gone, and an orphan would keep its ports
