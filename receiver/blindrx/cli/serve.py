"""`blindrx serve`: runs the service until it is told to stop."""

import argparse
import logging
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from blindrx.bits.settings import BitsSettings
from blindrx.cli import options
from blindrx.service.config import Config, parse_config, setting_names
from blindrx.service.config_file import LARGEST_FILE, read_config_file
from blindrx.service.settings import InputSettings, ServiceSettings, StreamSettings
from blindrx.settings import SettingsError

log = logging.getLogger("blindrx.service")
_WATCH_SECONDS = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", nargs="?", metavar="CONFIG.toml", help="settings, and any number of streams")
    add("--check", action="store_true", help="check the settings, print them and exit")
    for model in (InputSettings, ServiceSettings, StreamSettings, BitsSettings):
        title = model.__name__.removesuffix("Settings").lower()
        options.add_flags(parser.add_argument_group(title), model.model_fields)
    options.add_receiver_flags(parser)


def run(args: argparse.Namespace) -> int:
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: signals.append(number))
    given = options.given_values(args, sorted(setting_names()))
    watch = _Watch(args.config) if args.config else None

    def read() -> Config:
        return parse_config(read_config_file(args.config) if args.config else {}, given)

    config = read()
    if config.settings.watch_config and not watch:
        raise SettingsError("watch_config needs a config file")
    if args.check:
        print(_describe(config))
        return 0
    logging.basicConfig(stream=sys.stderr, format="%(asctime)s %(levelname)s %(message)s")
    _set_log_level(config)
    try:
        _serve(config, read, watch, signals)
    except ValueError as error:  # a worker found a setting unusable
        raise SettingsError(str(error)) from None
    return 0


class _Watch:
    """Compares contents, since Kubernetes swaps a link and editors replace the file."""

    def __init__(self, path: str) -> None:
        self._path, self._next_look = path, 0.0
        self._taken = self._seen = self._contents()

    def has_changed(self) -> bool:
        """Only once two looks agree, so that a file is not taken while it is being written."""
        if time.monotonic() < self._next_look:
            return False
        self._next_look = time.monotonic() + _WATCH_SECONDS
        before, self._seen = self._seen, self._contents()
        return before == self._seen != self._taken

    def take(self) -> None:
        self._taken = self._contents()

    def _contents(self) -> bytes | None:
        with suppress(OSError):
            if os.path.isfile(self._path):  # reading a pipe would use it up
                with open(self._path, "rb") as file:
                    return file.read(LARGEST_FILE + 1)
        return None


def _set_log_level(config: Config) -> None:
    logging.getLogger("blindrx").setLevel(config.settings.log_level.upper())


def _serve(config: Config, read: Callable[[], Config], watch: _Watch | None, signals: list[int]) -> None:
    from blindrx.service.supervisor.service import Service

    def goes_on() -> bool:
        return set(signals) <= {signal.SIGHUP}

    with Service(config, reloadable=watch is not None) as service:
        log.info("starting; the first start on a machine compiles the kernels")
        while goes_on() and not service.wait_until_ready(0.1):
            pass
        if goes_on():
            for name, stream in service.streams.items():
                rigctl = f", and rigctl commands on {stream.rigctl}" if stream.rigctl else ""
                log.info("%s: reading %s%s", name, stream.config.input.input, rigctl)
            log.info("ready: publishing on %s, live page and metrics at %s", service.output, service.url)
        while goes_on():
            if is_asked := signal.SIGHUP in signals:
                signals.remove(signal.SIGHUP)
            if watch and (is_asked or (service.config.settings.watch_config and watch.has_changed())):
                watch.take()
                service.reload(read)
                _set_log_level(service.config)
            elif is_asked:
                log.warning("SIGHUP is ignored: there is no config file to read again")
            time.sleep(0.1)


def _describe(config: Config) -> str:
    """The settings that were given, as they were understood."""
    lines = [f"output {config.settings.output}, http {config.settings.http}"]
    for stream in config.streams:
        values: dict[str, object] = {"input": stream.input.input, "waveform": stream.waveform or "auto"}
        for model in (stream.input, stream.settings, stream.bits):
            values |= model.model_dump(exclude_unset=True, exclude={"name", "input_secret_key"})
        values |= {name: getattr(stream.checked, name, value) for name, value in stream.receiver.items()}
        values |= {"sample_rate": stream.sample_rate} if stream.sample_rate else {}
        lines += [f"stream {stream.name}", *(f"  {name} = {values[name]}" for name in sorted(values))]
    return "\n".join(lines)
