"""The running service."""

import logging
import os
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Self

from blindrx.service.config import OUTLETS, Config, Feed, StreamConfig
from blindrx.service.settings import output_queue, split_host
from blindrx.service.supervisor.child import Child
from blindrx.service.supervisor.crew import Crew
from blindrx.service.supervisor.hub import Hub
from blindrx.service.supervisor.rigctl import RigctlServer
from blindrx.service.supervisor.state import Overview, StreamState
from blindrx.service.supervisor.web.routes import is_ready, make_routes
from blindrx.service.supervisor.web.server import HttpServer
from blindrx.settings import SettingsError
from blindrx_transport import open_source
from blindrx_transport.sockets import Closing, Listener
from blindrx_transport.sources.rtl_tcp import require_tunable

log = logging.getLogger("blindrx.service")
_STOP_SECONDS = 2
_LONGEST_FOLDER_NAME = 60  # a Unix socket's whole path has room for 107 bytes
_FIXED = ("output", "http", "output_secret_key", "output_client_keys")
_Place = tuple[str, str, str]
"""A configured address, and for a port of 0 the stream and the setting whose own it is."""


class Service(Closing):
    """Runs in the background from `start`, or the start of a `with` block, until `close`.

    A port of 0 in the config picks a free one, which `output`, `url` and each stream's `raw_output`,
    `llr_output` and `rigctl` give.

    A lone worker binds the output itself, which saves each symbol a trip through a socket. With `reloadable`
    the supervisor does, so that `apply` can change the inputs too.
    """

    def __init__(self, config: Config, reloadable: bool = False) -> None:
        self.config, self._reloadable = config, reloadable
        self.output = self.url = ""
        self._crews: dict[Feed, Crew] = {}
        self._overview = Overview(lambda: self.streams)
        self._collection_point: str | None = None
        self._endpoints: dict[_Place, str] = {}
        self._rigs: dict[_Place, RigctlServer] = {}
        self._starts: Counter[str] = Counter()
        self._changing, self._is_running = threading.Lock(), False
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        self.start()
        return self

    @property
    def streams(self) -> dict[str, StreamState]:
        """In the config's order, with those that `all_signals` has opened after their own."""
        states = [state for crew in self._crews.values() for state in crew.streams.values()]
        places = {stream.name: n for n, stream in enumerate(self.config.streams)}
        states.sort(
            key=lambda state: (places.get(state.parent or state.name, 0), len(state.name), state.name)
        )
        return {state.name: state for state in states}

    def start(self) -> None:
        """Raises an `OSError` if a port is in use."""
        try:
            self._open_output()
            server = HttpServer(self.config.settings.http, make_routes(self._overview))
            self._resources.callback(server.close)
            self._resources.callback(self._stop)
            self.url = server.url
            self._change(self.config)
            self._is_running = True
        except BaseException:
            self.close()
            raise

    def wait_until_ready(self, timeout: float | None = None) -> bool:
        """Says whether it is ready. Raises what stopped a worker from starting, such as a busy port."""
        deadline = None if timeout is None else time.monotonic() + timeout
        while not is_ready(self._overview):
            for crew in self._crews.values():
                if crew.worker.refusal:
                    raise crew.worker.refusal
            if deadline is not None and time.monotonic() >= deadline:
                return False
            time.sleep(0.02)
        return True

    def apply(self, config: Config) -> None:
        """Adds, changes and removes streams. The others lose nothing, and subscribers stay connected.

        If it raises a `SettingsError` or an `OSError`, nothing has changed.
        """
        with self._changing:
            if not self._is_running:
                raise SettingsError("the service is not running")
            before, after = self.config.settings, config.settings
            if fixed := [name for name in _FIXED if getattr(before, name) != getattr(after, name)]:
                raise SettingsError(f"{', '.join(fixed)} cannot change while the service runs: restart it")
            if (
                not self._collection_point
                and {stream.feed for stream in config.streams} != self._crews.keys()
            ):
                raise SettingsError("to change inputs, it needs reloadable and a writable TMPDIR")
            self._change(config)

    def reload(self, read: Callable[[], Config]) -> bool:
        """Applies the config that `read` returns, and says whether it could, also in log and metrics."""
        try:
            self.apply(read())
        except (ValueError, OSError) as error:
            log.error("the new config is refused, and the old one runs on: %s", error)
            self._overview.note_reload(False)
            return False
        log.info("reloaded the config: %d streams", len(self.config.streams))
        self._overview.note_reload(True)
        return True

    def close(self) -> None:
        """Publishes what the receivers still hold, and stops."""
        with self._changing:
            self._resources.close()

    def _open_output(self) -> None:
        settings, streams = self.config.settings, self.config.streams
        folder = None
        if len({stream.feed for stream in streams}) > 1:
            folder = _private_folder()
        elif self._reloadable:
            with suppress(OSError):  # its streams can still change, if not its input
                folder = _private_folder()
        if folder is None:
            self.output = _reserve(settings.output)
            return
        self._collection_point = f"ipc://{self._resources.enter_context(folder)}/output"
        hub = Hub(settings, self._collection_point, output_queue(len(streams)))
        self.output = self._resources.enter_context(hub).endpoint

    def _change(self, config: Config) -> None:
        """All that can be refused comes first."""
        groups: dict[Feed, list[StreamConfig]] = {}
        for stream in config.streams:
            groups.setdefault(stream.feed, []).append(stream)
        _require_folder(config.settings.save_folder)
        for feed, (first, *_) in groups.items():
            if self._crews:  # at the start, the worker itself refuses
                _try_input(first, is_new=feed not in self._crews)
        endpoints = {
            place: self._endpoints.get(place) or _reserve(place[0])
            for stream in config.streams
            for name in OUTLETS
            if (place := _place(stream, name))
        }
        for address in _kiss_outputs(config) - _kiss_outputs(self.config) if self._crews else ():
            host, port = split_host(address)
            _reserve(f"tcp://{f'[{host}]' if ':' in host else host}:{port}")
        rigs = self._open_rigs(config.streams)
        known, is_start, self._endpoints = self.streams, not self._crews, endpoints
        _stop_all(crew.worker for feed, crew in self._crews.items() if feed not in groups)
        output = self._collection_point or self.output, not self._collection_point
        crews = {
            feed: self._crews.get(feed) or Crew(config.settings, *output, self._starts, is_start)
            for feed in groups
        }
        for feed, crew in crews.items():
            crew.assign(config.settings, [(stream, self._outlets(stream)) for stream in groups[feed]], known)
        fresh, self._crews, self.config = crews.keys() - self._crews.keys(), crews, config
        self._connect_rigs(rigs)
        for feed in fresh:
            crews[feed].worker.start()

    def _outlets(self, stream: StreamConfig) -> dict[str, str]:
        return {name: self._endpoints[place] for name in OUTLETS if (place := _place(stream, name))}

    def _open_rigs(self, streams: Iterable[StreamConfig]) -> dict[_Place, RigctlServer]:
        with ExitStack() as unless_all_open:
            rigs = {}
            for place in filter(None, (_place(stream, "rigctl") for stream in streams)):
                rigs[place] = self._rigs.get(place) or RigctlServer(place[0])
                if place not in self._rigs:
                    unless_all_open.callback(rigs[place].close)
            unless_all_open.pop_all()
        return rigs

    def _connect_rigs(self, rigs: dict[_Place, RigctlServer]) -> None:
        for unwanted in self._rigs.keys() - rigs.keys():
            self._rigs[unwanted].close()
        self._rigs = rigs
        for stream in self.config.streams:
            crew, place, name = self._crews[stream.feed], _place(stream, "rigctl"), stream.name
            rig = rigs[place] if place else None
            crew.streams[name].rigctl = rig.authority if rig else None
            if rig:
                rig.stream = name
                rig.frequency = partial(crew.frequency, name)
                rig.tune = partial(crew.tune, name)

    def _stop(self) -> None:
        self._is_running = False
        _stop_all(crew.worker for crew in self._crews.values())
        while self._rigs:
            self._rigs.popitem()[1].close()


def _stop_all(workers: Iterable[Child]) -> None:
    deadline, children = time.monotonic() + _STOP_SECONDS, list(workers)
    for child in children:
        child.ask_to_stop()
    for child in children:
        child.wait_until_stopped(deadline)


def _place(stream: StreamConfig, setting: str) -> _Place | None:
    if not (address := getattr(stream.settings, setting)):
        return None
    return (address, stream.name, setting) if address.rpartition(":")[2] == "0" else (address, "", "")


def _kiss_outputs(config: Config) -> set[str]:
    return {stream.settings.kiss_output for stream in config.streams if stream.settings.kiss_output}


def _try_input(stream: StreamConfig, is_new: bool) -> None:
    """Raises what a worker would. Only an input that listens can be tried without disturbing a radio."""
    options = stream.input.source_options(stream.sample_rate, stream.antennas)
    if stream.input.default_rate:
        require_tunable(options)
    elif is_new and stream.input.input.startswith(("udp://", "raw_tcp_listen://")):
        open_source(stream.input.input, options).close()


def _require_folder(folder: str | None) -> None:
    if folder:
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError as error:
            raise OSError(f"save_folder: cannot make {folder}: {error.strerror}") from None
        if not os.access(folder, os.W_OK | os.X_OK):
            raise OSError(f"save_folder: cannot write to {folder}")


def _reserve(endpoint: str) -> str:
    """Checks that a worker will be able to bind it, and fixes its port, which restarts must keep."""
    with Listener(endpoint) as listener:
        return listener.endpoint


def _private_folder() -> "tempfile.TemporaryDirectory[str]":
    for parent in (os.environ.get("TMPDIR"), "/tmp", "/dev/shm"):
        if parent and len(os.fsencode(parent)) <= _LONGEST_FOLDER_NAME and os.access(parent, os.W_OK):
            return tempfile.TemporaryDirectory(prefix="blindrx-", dir=parent)
    raise OSError("several inputs need a writable folder for their sockets: set TMPDIR to one")
