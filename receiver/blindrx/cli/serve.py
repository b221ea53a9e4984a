"""`blindrx serve`: runs the service until it is told to stop."""

import argparse
import logging
import signal
import sys
import time

from blindrx.bits.settings import BitsSettings
from blindrx.cli import options
from blindrx.service.config import Config, parse_config, setting_names
from blindrx.service.config_file import read_config_file
from blindrx.service.settings import InputSettings, ServiceSettings, StreamSettings
from blindrx.settings import SettingsError

log = logging.getLogger("blindrx.service")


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
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, _: signals.append(number))
    given = options.given_values(args, sorted(setting_names()))
    config = parse_config(read_config_file(args.config) if args.config else {}, given)
    if args.check:
        print(_describe(config))
        return 0
    level = config.settings.log_level.upper()
    logging.basicConfig(stream=sys.stderr, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("blindrx").setLevel(level)
    try:
        _serve(config, signals)
    except ValueError as error:  # a worker found a setting unusable
        raise SettingsError(str(error)) from None
    return 0


def _serve(config: Config, signals: list[int]) -> None:
    from blindrx.service.supervisor.service import Service

    with Service(config) as service:
        log.info("starting; the first start on a machine compiles the kernels")
        while not signals and not service.wait_until_ready(0.1):
            pass
        if not signals:
            for stream in config.streams:
                log.info("%s: reading %s", stream.name, stream.input.input)
            log.info("ready: publishing on %s, live page and metrics at %s", service.output, service.url)
        while not signals:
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
