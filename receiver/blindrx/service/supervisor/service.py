"""The running service."""

import os
import tempfile
import threading
import time
from contextlib import ExitStack
from typing import Self

from blindrx.service.config import Config
from blindrx.service.reports import RelayOrders, WorkerOrders
from blindrx.service.supervisor.child import Child
from blindrx.service.supervisor.hub import Hub
from blindrx.service.supervisor.state import StreamState
from blindrx.service.supervisor.web.routes import is_ready, make_routes
from blindrx.service.supervisor.web.server import HttpServer
from blindrx_transport.sockets import Closing, Listener

_STOP_SECONDS = 2
_LONGEST_FOLDER_NAME = 60  # a Unix socket's whole path has room for 107 bytes


class Service(Closing):
    """Runs in the background from `start`, or the start of a `with` block, until `close`.

    A port of 0 in the config picks a free one, which `output`, `url` and each stream's `raw_output` give.
    """

    def __init__(self, config: Config) -> None:
        self.config = config
        self.streams: dict[str, StreamState] = {}
        self.output = self.url = ""
        self._relays: list[Child] = []
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        self.start()
        return self

    def start(self) -> None:
        """Raises an `OSError` if a port is in use."""
        try:
            self._plan()
            server = HttpServer(self.config.settings.http, make_routes(list(self.streams.values())))
        except BaseException:
            self.close()
            raise
        self._resources.callback(server.close)
        self._resources.callback(self._stop_children)
        self.url = server.url
        for stream in self.streams.values():
            stream.worker.start()
        for relay in self._relays:
            threading.Thread(target=self._start_relay, args=[relay], daemon=True).start()

    def wait_until_ready(self, timeout: float | None = None) -> bool:
        """Says whether it is ready. Raises what stopped a worker from starting, such as a busy port."""
        deadline = None if timeout is None else time.monotonic() + timeout
        while not is_ready(list(self.streams.values())):
            for child in self._children():
                if child.refusal:
                    raise child.refusal
            if deadline is not None and time.monotonic() >= deadline:
                return False
            time.sleep(0.02)
        return True

    def close(self) -> None:
        """Publishes what the receivers still hold, and stops."""
        self._resources.close()

    def _plan(self) -> None:
        settings, configs = self.config.settings, self.config.streams
        alone = len(configs) == 1
        folder = "" if alone else self._resources.enter_context(_private_folder())
        if alone:  # the worker binds the output itself, which saves each symbol a trip through a socket
            self.output = collection_point = _reserve(settings.output)
        else:
            collection_point = f"ipc://{folder}/output"
            self.output = self._resources.enter_context(Hub(settings, collection_point)).endpoint
        feeds = [config.feed for config in configs]
        sharing: dict[tuple[str, str], dict[str, StreamState]] = {}
        for n, config in enumerate(configs):
            relay = f"ipc://{folder}/input{n}" if feeds.count(config.feed) > 1 else None
            raw = config.settings.raw_output and _reserve(config.settings.raw_output)
            orders = WorkerOrders(config, settings, collection_point, alone, raw, relay)
            self.streams[config.name] = StreamState(orders)
            if relay:
                sharing.setdefault(config.feed, {})[relay] = self.streams[config.name]
        for streams in sharing.values():
            config = next(iter(streams.values())).config
            relaying = RelayOrders(config, tuple(streams))
            self._relays.append(Child(config.input.input, relaying, settings.stuck_after, lambda _: None))
            for stream in streams.values():
                stream.relay = self._relays[-1]

    def _start_relay(self, relay: Child) -> None:
        """Only after its workers, so that none of them loses the first samples."""
        for stream in self.streams.values():
            if stream.relay is relay:
                stream.worker.settled.wait()
        relay.start()

    def _children(self) -> list[Child]:
        return [*self._relays, *(stream.worker for stream in self.streams.values())]

    def _stop_children(self) -> None:
        deadline = time.monotonic() + _STOP_SECONDS
        for child in self._children():
            child.ask_to_stop()
        for child in self._children():
            child.wait_until_stopped(deadline)


def _reserve(endpoint: str) -> str:
    """Checks that a worker will be able to bind it, and fixes its port, which restarts must keep."""
    with Listener(endpoint) as listener:
        return listener.endpoint


def _private_folder() -> "tempfile.TemporaryDirectory[str]":
    for parent in (os.environ.get("TMPDIR"), "/tmp", "/dev/shm"):
        if parent and len(os.fsencode(parent)) <= _LONGEST_FOLDER_NAME and os.access(parent, os.W_OK):
            return tempfile.TemporaryDirectory(prefix="blindrx-", dir=parent)
    raise OSError("several streams need a writable folder for their sockets: set TMPDIR to one")
