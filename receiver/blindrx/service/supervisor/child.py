"""Starts a child process, listens to it, and starts it again when it dies or stays stuck."""

import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from blindrx.service.reports import (
    WATCH,
    Compiled,
    LogLine,
    Orders,
    Refusal,
    Report,
    WorkerOrders,
)

log = logging.getLogger("blindrx.service")
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Without these, glibc returns each message's memory to the kernel and faults it in again for the next.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(4 << 20), "MALLOC_TRIM_THRESHOLD_": str(16 << 20)}
_LONGEST_START = 900
_COMPILED = "it had compiled its kernels"
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 30.0


class Child:
    """One job, done by one process after another, and watched by a thread of its own."""

    def __init__(self, name: str, orders: Orders, stuck_after: float, hear: Callable[[Report], None]) -> None:
        self.name, self._orders, self._stuck_after, self._hear = name, orders, stuck_after, hear
        self._process: subprocess.Popen[bytes] | None = None
        self._heard_at = 0.0
        self._watch_wanted = False
        self._stopping, self._spawning = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._keep_running, name=name, daemon=True)
        self.is_up = False
        self.settled = threading.Event()
        """Set once the first process has become ready or has died."""
        self.refusal: Exception | None = None
        """Why the first process would not start, if the user must mend it."""
        self.fault: str | None = None
        """How the last process ended."""
        self.restarts = 0

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    @property
    def is_stuck(self) -> bool:
        return self._process is not None and self._silence() > 1

    @property
    def resident_bytes(self) -> int | None:
        with suppress(OSError):
            return int(Path(f"/proc/{self.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        return None

    def start(self) -> None:
        self._thread.start()

    def watch(self) -> None:
        """Asks for snapshots in the next few seconds' reports."""
        self._watch_wanted = True

    def ask_to_stop(self) -> None:
        with self._spawning:
            self._stopping.set()
            if process := self._process:
                process.terminate()

    def wait_until_stopped(self, deadline: float) -> None:
        if self._thread.is_alive():
            self._thread.join(max(deadline - time.monotonic(), 0))
            if process := self._process:
                process.kill()
            self._thread.join(1)

    def _silence(self) -> float:
        """As a share of what is allowed."""
        return (time.monotonic() - self._heard_at) / (self._stuck_after if self.is_up else _LONGEST_START)

    def _keep_running(self) -> None:
        pause = _FIRST_PAUSE
        while True:
            started = time.monotonic()
            try:
                fault = self._run_once()
                self.fault = self._run_once() if fault == _COMPILED else fault
            except OSError as error:
                self.fault = f"it could not be started: {error}"
            self.settled.set()
            if self._stopping.is_set() or self.refusal:
                return
            pause = _FIRST_PAUSE if time.monotonic() - started > 2 * _LONGEST_PAUSE else pause
            log.error("%s: the worker is down (%s); restarting it in %g s", self.name, self.fault, pause)
            if self._stopping.wait(pause):
                return
            self.restarts, pause = self.restarts + 1, min(2 * pause, _LONGEST_PAUSE)

    def _run_once(self) -> str:
        ours, theirs = socket.socketpair()
        with Connection(ours.detach()) as connection:
            with theirs, self._spawning:
                if self._stopping.is_set():
                    return "stopped"
                self._heard_at = time.monotonic()
                process = self._process = _spawn(theirs.fileno())
            try:
                fault = self._listen(connection)
            finally:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.2)
                process.kill()
                code = process.wait()
                self._process, self.is_up = None, False
        return fault or (signal.strsignal(-code) or "a signal" if code < 0 else f"exit code {code}").lower()

    def _listen(self, connection: Connection) -> str | None:
        with suppress(EOFError, OSError):
            connection.send((self._orders, self.restarts))
            while self._silence() < 2:  # a probe gets the time to see it stuck, before it is replaced
                message = connection.recv() if connection.poll(0.25) else None
                if isinstance(message, Report):
                    self._hear(message)
                    self._heard_at, self.is_up = time.monotonic(), True
                    self.settled.set()
                    if self._watch_wanted:
                        self._watch_wanted = False
                        connection.send(WATCH)
                elif isinstance(message, LogLine):
                    log.log(message.level, "%s: %s", self.name, message.text)
                elif isinstance(message, Compiled) and isinstance(self._orders, WorkerOrders):
                    self._orders = self._orders._replace(ends_if_cold=False)
                    return _COMPILED
                elif isinstance(message, Refusal):
                    self.refusal = None if self.settled.is_set() else message.error
                    return str(message.error)
            return "it was stuck"
        return None


def _spawn(descriptor: int) -> "subprocess.Popen[bytes]":
    """-P keeps a user's files off the import path, and a session of its own keeps Ctrl-C for the parent."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "blindrx.service", str(descriptor)],
        pass_fds=[descriptor],
        stdin=subprocess.DEVNULL,
        env=_KEEP_MEMORY | dict(os.environ) | _ONE_THREAD,
        start_new_session=True,
    )
