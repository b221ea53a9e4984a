"""A child process's line to its supervisor."""

import gc
import logging
import os
import signal
import threading
import time
from collections import deque
from contextlib import suppress
from multiprocessing.connection import Connection

from blindrx.service.reports import LogLine, Orders, Report, Watch

_WATCH_SECONDS = 5


class Link(logging.Handler):
    """Also a log handler, so that a child's lines go wherever the supervising program sends its own."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection, self._sending = connection, threading.Lock()
        self._cpu_seconds = 0.0
        self._watched_until: dict[str, float] = {}
        self._orders: deque[Orders] = deque(maxlen=1)
        self.stopping = self.is_ready = False
        threading.Thread(target=self._obey, daemon=True).start()

    @property
    def watched(self) -> list[str]:
        """The streams that someone is looking at."""
        return [name for name, until in self._watched_until.items() if time.monotonic() < until]

    def new_orders(self) -> Orders | None:
        """The latest, once."""
        return self._orders.pop() if self._orders else None

    def report(self, report: Report) -> None:
        if not self.is_ready:  # until now there was nothing to flush, and SIGTERM could simply end it
            signal.signal(signal.SIGTERM, self._stop)
            gc.freeze()  # a full collection over Numba's objects would stall the stream for 100 ms
            self.is_ready = True
        used = time.process_time()
        report.tally["worker_cpu_seconds"], self._cpu_seconds = used - self._cpu_seconds, used
        self.send(report)

    def emit(self, record: logging.LogRecord) -> None:
        self.send(LogLine(record.levelno, self.format(record), hasattr(record, "stream")))

    def send(self, message: object) -> None:
        with self._sending, suppress(OSError):
            self._connection.send(message)

    def _stop(self, *_: object) -> None:
        self.stopping = True

    def _obey(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                if isinstance(message := self._connection.recv(), Watch):
                    kept = {name: self._watched_until[name] for name in self.watched}
                    self._watched_until = kept | dict.fromkeys(
                        message.names, time.monotonic() + _WATCH_SECONDS
                    )
                else:
                    self._orders.append(message)
        os._exit(1)  # the supervisor is gone, and an orphan would keep its ports
