"""`blindrx inspect`: what is in a recording or a live input, and how to decode it."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

from blindrx.cli import findings, options
from blindrx.cli.main import Failure
from blindrx.cli.terminal import counted, progress, say, scaled
from blindrx.service.settings import InputSettings
from blindrx.settings import Settings, SettingsError, wrong

if TYPE_CHECKING:
    from blindrx.arrays import Array
    from blindrx.detect.survey import Signal
    from blindrx.recordings.recording import Excerpt

EXAMPLES = """\
blindrx inspect pass.wav
blindrx inspect capture.cs16 --sample-rate 2.4M --start 30 --json
blindrx inspect rtl_tcp://127.0.0.1:1234 --frequency 437.5M --sample-rate 1.024M"""

_LIVE_SECONDS, _LIVE_PATIENCE = 2.0, 5.0
_LIVE_FIELDS = {k: v for k, v in InputSettings.model_fields.items() if k not in ("input", "format")}


@dataclass
class _Input:
    chunks: Iterable[Excerpt]
    values: dict[str, Any]
    """The receiver's settings, as far as they are known."""
    source: dict[str, Any]
    """What another command needs to read it."""
    tuning: float | None
    length: int | None = None
    warnings: list[str] = field(default_factory=list)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_recording_arguments(parser)
    add("--start", type=options.seconds, default=0.0, metavar="SECONDS", help="skip this much of a file")
    add(
        "--duration",
        type=options.positive,
        metavar="SECONDS",
        help="look no further than this (default: until a signal is named, or 2 s of a live input)",
    )
    add("--json", action="store_true", help="print the signals and the settings as JSON")
    live = parser.add_argument_group("when INPUT is live: tcp://, ipc://, rtl_tcp://, raw_tcp://, udp://")
    options.add_flags(live, _LIVE_FIELDS)
    options.add_receiver_flags(parser)


def run(args: argparse.Namespace) -> int:
    values = options.receiver_values(args)
    with ExitStack() as resources:
        found = _live(args, values) if "://" in args.input else _file(args, values, resources)
        from blindrx.detect.known import Known

        shared = Known(found.values).shared
        span, signals = _scan(found, shared, args)
    for warning in found.warnings:
        say(f"blindrx inspect: warning: {warning}")
    rate = shared.sample_rate
    if args.json:
        print(json.dumps(_report(found, span, signals, rate)))
        return 0
    when = f"{span[0] / rate:.6g} to {span[1] / rate:.6g} s"
    print(f"{counted(len(signals), 'signal')} in {when} of the input, at {scaled(rate, 'S/s')}")
    if not signals:
        print("unknown: nothing stands out from the noise")
    for number, signal in enumerate(signals, 1):
        print(f"\n{number}. {findings.describe(signal, found.source, span, rate, found.tuning)}")
    return 0


def _file(args: argparse.Namespace, values: dict[str, Any], resources: ExitStack) -> _Input:
    for name, value in options.flags_among(args, _LIVE_FIELDS).items():
        raise wrong(name, value, "it is only for a live input")
    recording = resources.enter_context(options.open_input(args, values))
    values = options.with_recording(values, recording)
    source = {"file": args.input} | options.given_values(args, ["format"])
    chunks = recording.chunks()
    return _Input(chunks, values, source, recording.frequency, recording.length, recording.warnings)


def _live(args: argparse.Namespace, values: dict[str, Any]) -> _Input:
    from blindrx.detect.survey import MOST_SAMPLES
    from blindrx.recordings.recording import Excerpt
    from blindrx_transport.sources import capture

    if args.start:
        raise wrong("start", args.start, "it is only for a file")
    given = {"input": args.input} | options.given_values(args, ["format", *_LIVE_FIELDS])
    source = InputSettings.parse(given)
    if source.default_rate:
        values = {"sample_rate": source.default_rate} | values
    known = {name: values[name] for name in ("sample_rate", "antennas") if name in values}
    shared = Settings.parse({"sample_rate": 1} | known)
    rate = shared.sample_rate if "sample_rate" in values else None
    reading = source.source_options(rate, shared.antennas if "antennas" in values else None)
    seconds, most = args.duration or _LIVE_SECONDS, MOST_SAMPLES // shared.antennas
    count = min(math.ceil(seconds * rate), most) if rate else most
    try:
        patience = seconds + (_LIVE_PATIENCE if rate else 1)
        samples, stated, tuning = capture(source.input, count, reading, patience)
    except ValueError as error:
        raise SettingsError(str(error)) from None
    if not (rate := rate or stated):
        raise SettingsError("the input does not tell its sample rate: give --sample-rate, such as 2.4M")
    values = {"antennas": len(samples)} | values | {"sample_rate": rate}
    public = {name: value for name, value in given.items() if name != "input_secret_key"}
    return _Input([Excerpt(samples, 0, True)], values, public, tuning or source.frequency)


def _windows(chunks: Iterable[Excerpt], first: int, end: float, size: int) -> Iterator[tuple[int, Array]]:
    """Samples `first` to `end` in windows of `size`, each with its index. A gap ends a window early."""
    import numpy as np

    pieces: list[Array] = []
    start = count = 0
    for samples, index, continues, *_ in chunks:
        rest = samples[:, max(first - index, 0) : int(np.clip(end - index, 0, samples.shape[1]))]
        at = max(first, index)
        while rest.shape[1]:
            if pieces and (count == size or not continues):
                window, pieces, count = np.hstack(pieces), [], 0
                yield start, window
            start, continues = start if pieces else at, True
            piece, rest = np.split(rest, [size - count], axis=1)
            pieces.append(piece)
            count, at = count + piece.shape[1], at + piece.shape[1]
        if index + samples.shape[1] >= end:
            break
    if pieces:
        yield start, np.hstack(pieces)


def _scan(found: _Input, shared: Settings, args: argparse.Namespace) -> tuple[tuple[int, int], list[Signal]]:
    """The first window with a signal that can be named; failing that, the one with the strongest signal."""
    from blindrx.detect.survey import MOST_SAMPLES, find_signals

    first = round(args.start * shared.sample_rate)
    end = first + math.ceil(args.duration * shared.sample_rate) if args.duration else math.inf
    if not args.duration and found.source.get("file") == "-":
        end = first + MOST_SAMPLES // shared.antennas  # a pipe may never end
    best: list[Signal] = []
    span = None
    with progress(found.length, args.json) as show:
        show(0, "looking (the first run compiles the kernels)")
        for start, window in _windows(found.chunks, first, end, MOST_SAMPLES // shared.antennas):
            signals, last = find_signals(window, **found.values), start + window.shape[1]
            named = any(signal.settings for signal in signals)
            if named or (signals and (not best or signals[0].level_db > best[0].level_db)):
                best = [replace(s, bursts=[(start + a, start + b) for a, b in s.bursts]) for s in signals]
                span = start, last
            elif not best:
                span = first, last
            if named:
                break
            show(last, "looking")
    if span is None:
        raise Failure(f"the input ends before --start, {args.start:g} s")
    return span, best


def _report(found: _Input, span: tuple[int, int], signals: list[Signal], rate: float) -> dict[str, Any]:
    def entry(signal: Signal) -> dict[str, Any]:
        settings = signal.settings
        return asdict(signal) | {
            "bursts": [{"start": start / rate, "end": end / rate} for start, end in signal.bursts],
            "command": findings.command(found.source, settings) if settings else None,
            "toml": findings.toml(found.source, settings) if settings else None,
        }

    entries = [entry(signal) for signal in signals]
    return {
        "v": 1,
        "sample_rate": rate,
        "frequency": found.tuning,
        "examined": {"start": span[0] / rate, "end": span[1] / rate},
        "warnings": found.warnings,
        "signals": entries,
        "settings": entries[0]["settings"] if entries else None,
    }
