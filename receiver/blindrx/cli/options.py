"""Flags and environment variables for the settings, derived from the settings' own classes."""

from __future__ import annotations

import argparse
import math
import os
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from pydantic.fields import FieldInfo

from blindrx import waveforms
from blindrx.cli.terminal import scaled
from blindrx.settings import Settings, SettingsError, parse_hertz

if TYPE_CHECKING:
    from blindrx.recordings.recording import Recording

_PREFIX = "setting:"
BAND_SETTINGS = ("signal_frequency", "all_signals", "max_signals")
"""Those of a stream that `decode` takes too."""


def add_flags(group: Any, fields: Mapping[str, FieldInfo]) -> None:
    """Adds `--some-name` for each field to a parser or group. Values stay text, for the model to read."""
    for name, field in fields.items():
        switch = {"nargs": "?", "const": "true"} if field.annotation in (bool, bool | None) else {}
        text = field.description or ""
        if type(field.default) in (int, float, str) and field.default != "" and not _states_default(text):
            text += f" (default: {field.default:{'g' if type(field.default) is float else ''}})"
        metavar = "BOOL" if switch else name.split("_")[-1].upper()
        group.add_argument(
            _flag(name), dest=_PREFIX + name, metavar=metavar, help=text.replace("%", "%%"), **switch
        )


def add_receiver_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("receiver settings (also BLINDRX_* variables)")
    add_flags(group, {"waveform": FieldInfo(description=", ".join(waveforms.names()))})
    add_flags(group, Settings.model_fields)
    own = {name: field for name, field in waveforms.all_fields().items() if name not in Settings.model_fields}
    add_flags(parser.add_argument_group("settings of some waveforms"), own)
    table = "\n".join(_describe(name) for name in waveforms.names())
    heading = "waveforms, their settings ([optional]) and their methods"
    parser.epilog = f"{heading}:\n{table}\n\n{parser.epilog or ''}".strip()


def _describe(waveform: str) -> str:
    model = waveforms.settings_class(waveform)
    flags = [
        _flag(name) if field.is_required() else f"[{_flag(name)}]"
        for name, field in model.model_fields.items()
        if name not in Settings.model_fields
    ]
    methods = ", ".join(model.METHODS)
    rows = {f"  {waveform:16}": " ".join(flags) or "no settings of its own", " " * 18: f"--method {methods}"}
    return "\n".join(
        textwrap.fill(text, 78, initial_indent=start, subsequent_indent=" " * 20, break_on_hyphens=False)
        for start, text in rows.items()
    )


def _states_default(text: str) -> bool:
    return "default" in text or text.endswith(")")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def flags_among(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := vars(args).get(_PREFIX + name)) is not None}


def given_values(args: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    """Those of these settings that were given: flags over the environment. Other variables are ignored."""
    environment = {name: value for name in names if (value := os.environ.get(f"BLINDRX_{name.upper()}"))}
    return environment | flags_among(args, names)


def receiver_values(args: argparse.Namespace) -> dict[str, Any]:
    """`waveform` and the receiver's settings: flags over the environment."""
    return given_values(args, ["waveform", *Settings.model_fields, *waveforms.all_fields()])


def config_values(path: str, stream: str | None) -> dict[str, Any]:
    """The settings that a service's config file gives to one of its streams."""
    from blindrx.service import parse_config, read_config_file

    streams = {config.name: config for config in parse_config(read_config_file(path)).streams}
    if (stream or len(streams) > 1) and stream not in streams:
        raise SettingsError(f"choose one of the streams in {path} with --stream: {', '.join(streams)}")
    config = streams[stream or next(iter(streams))]
    values = config.receiver | config.bits.model_dump(exclude_unset=True)
    values |= config.input.model_dump(include={"format"}, exclude_unset=True)
    values |= config.settings.model_dump(include=set(BAND_SETTINGS), exclude_none=True, exclude_unset=True)
    return values | ({"waveform": config.waveform} if config.waveform else {})


def add_recording_arguments(parser: argparse.ArgumentParser, several: bool = False) -> None:
    parser.add_argument(
        "input",
        nargs="+" if several else None,
        metavar="INPUT",
        help="raw IQ, WAV, SigMF, .sdriq or .npy, or - for standard input",
    )
    formats = "cf32, cs16, cs8, cu8, cs24, cs32, or real f32, s16; needed if the name does not tell"
    add_flags(parser, {"format": FieldInfo(description=formats)})


def open_input(args: argparse.Namespace, values: Mapping[str, Any], name: str | None = None) -> Recording:
    """Opens a recording of `add_recording_arguments`, with the `format` and `antennas` given."""
    from blindrx.recordings.reader import open_recording

    name = args.input if name is None else name
    if "://" in name:
        raise SettingsError(f"{name} is not a file; `blindrx serve --input` takes live inputs")
    values = {**values, **given_values(args, ["format"])}
    return open_recording(name, values.get("format"), values.get("antennas"))


def with_recording(values: Mapping[str, Any], recording: Recording) -> dict[str, Any]:
    """The given settings over the recording's own."""
    merged = recording.settings | dict(values)
    if "sample_rate" not in merged:
        causes = "".join(f" ({warning})" for warning in recording.warnings)
        remedy = "give --sample-rate, such as 2.4M"
        raise SettingsError(f"the input does not tell its sample rate{causes}: {remedy}")
    return merged


def summary(settings: Settings, spell: Callable[[str], str] = str) -> list[str]:
    """The constellation and the symbol rate, where the waveform has them."""
    name, rate = settings.traits.fixed_constellation, settings.traits.symbol_rate
    return ([spell(name)] if name else []) + ([scaled(rate, "Bd")] if rate else [])


def as_json(waveform: str, settings: Settings) -> dict[str, Any]:
    """A receiver's settings, with its waveform, as values that JSON can hold."""
    return {"waveform": waveform, **settings.model_dump(mode="json", exclude_none=True)}


def as_flags(values: Mapping[str, Any]) -> list[str]:
    """The flags that give these settings."""

    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return ",".join(f"{key}:{text(item)}" for key, item in value.items())
        if isinstance(value, list | tuple):
            return ",".join(map(text, value))
        return f"{value:.12g}" if isinstance(value, float) else str(value)

    return [f"{_flag(name)}={text(value)}" for name, value in values.items()]


def positive(text: str) -> float:
    """An argument's type: a number above zero, which may end in k or M."""
    try:
        if 0 < (value := float(parse_hertz(text))) < 1e18:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} should be a number above zero, such as 5, 2e6 or 250k")


def seconds(text: str) -> float:
    """An argument's type: as `positive`, or zero."""
    return 0.0 if text.strip("0.") == "" and text else positive(text)


def count(text: str) -> int:
    return math.ceil(positive(text) - 1e-6) or 1
