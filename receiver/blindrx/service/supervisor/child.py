"""Starts a child process, listens to it, and starts it again when it dies or stays stuck."""

import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Protocol

from blindrx.service.reports import Compiled, LogLine, Orders, Refusal, Report, Watch

log = logging.getLogger("blindrx.service")
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Without these, glibc returns each message's memory to the kernel and faults it in again for the next.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(4 << 20), "MALLOC_TRIM_THRESHOLD_": str(16 << 20)}
_LONGEST_START = 900
_COMPILED = "it had compiled its kernels"
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 30.0


class Job(Protocol):
    """Called on the child's thread."""

    @property
    def name(self) -> str: ...
    @property
    def stuck_after(self) -> float: ...
    def orders(self) -> Orders: ...
    def hear(self, report: Report) -> None: ...
    def lose_worker(self, restarts: bool) -> None: ...


class Child:
    """One job, done by one process after another, and watched by a thread of its own."""

    def __init__(self, job: Job, may_refuse: bool) -> None:
        """Without `may_refuse`, even a first process that will not start is tried again."""
        self._job, self._may_refuse, self._ends_if_cold = job, may_refuse, True
        self._process: subprocess.Popen[bytes] | None = None
        self._heard_at = 0.0
        self._watched: set[str] = set()
        self._has_news = False
        self._stopping, self._spawning = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._keep_running, name=job.name, daemon=True)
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
    def silent_seconds(self) -> float:
        return time.monotonic() - self._heard_at

    @property
    def resident_bytes(self) -> int | None:
        with suppress(OSError):
            return int(Path(f"/proc/{self.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        return None

    def start(self) -> None:
        self._thread.start()

    def watch(self, name: str) -> None:
        """Asks for a stream's snapshots in the next few seconds' reports."""
        self._watched.add(name)

    def renew_orders(self) -> None:
        """They are sent after the next report, when the process is known to listen."""
        self._has_news = True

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
        return self.silent_seconds / (self._job.stuck_after if self.is_up else _LONGEST_START)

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
            log.error("%s: the worker is down (%s); restarting it in %g s", self._job.name, self.fault, pause)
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
                was_up, self._process, self.is_up = self.is_up, None, False
                if was_up:
                    self._job.lose_worker(not self._stopping.is_set())
        return fault or (signal.strsignal(-code) or "a signal" if code < 0 else f"exit code {code}").lower()

    def _listen(self, connection: Connection) -> str | None:
        with suppress(EOFError, OSError):
            self._send_orders(connection)
            while self._silence() < 2:  # a probe gets the time to see it stuck, before it is replaced
                message = connection.recv() if connection.poll(0.25) else None
                if isinstance(message, Report):
                    self._job.hear(message)
                    self._heard_at, self.is_up = time.monotonic(), True
                    self.settled.set()
                    if self._watched:
                        watched, self._watched = self._watched, set()
                        connection.send(Watch(frozenset(watched)))
                    if self._has_news:
                        self._send_orders(connection)
                elif isinstance(message, LogLine):
                    log.log(
                        message.level, "%s%s", "" if message.is_named else f"{self._job.name}: ", message.text
                    )
                elif isinstance(message, Compiled):
                    self._ends_if_cold = False
                    return _COMPILED
                elif isinstance(message, Refusal):
                    self.refusal = message.error if self._may_refuse and not self.settled.is_set() else None
                    return str(message.error)
            return "it was stuck"
        return None

    def _send_orders(self, connection: Connection) -> None:
        self._has_news = False
        connection.send(self._job.orders()._replace(ends_if_cold=self._ends_if_cold))


def _spawn(descriptor: int) -> "subprocess.Popen[bytes]":
    """-P keeps a user's files off the import path, and a session of its own keeps Ctrl-C for the parent."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "blindrx.service", str(descriptor)],
        pass_fds=[descriptor],
        stdin=subprocess.DEVNULL,
        env=_KEEP_MEMORY | dict(os.environ) | _ONE_THREAD,
        start_new_session=True,
    )
