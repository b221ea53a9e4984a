"""`blindrx record`: saves a live input as SigMF."""

from __future__ import annotations

import argparse
import json
import logging
import math
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blindrx.cli import options
from blindrx.cli.main import Failure
from blindrx.cli.terminal import Stop, counted, progress, say, scaled
from blindrx.service.settings import InputSettings
from blindrx.settings import Settings, SettingsError, wrong

if TYPE_CHECKING:
    from blindrx.service.worker.intake import Intake
    from blindrx_transport import Chunk

EXAMPLES = """\
blindrx record tcp://127.0.0.1:5555 -o pass.sigmf-meta
blindrx record rtl_tcp://127.0.0.1:1234 --frequency 435.3M --sample-rate 1.024M --seconds 600 -o pass"""

_SOURCE = {name: field for name, field in InputSettings.model_fields.items() if name != "input"}
_SHAPE = {name: Settings.model_fields[name] for name in ("sample_rate", "antennas")}
_SUFFIXES = (".sigmf-meta", ".sigmf-data")
_TICK = 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="INPUT", help="tcp://, ipc://, rtl_tcp://, raw_tcp://, raw_tcp_listen:// or udp://")
    add(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="OUT",
        help="the recording's name, or NAME.sigmf-meta",
    )
    add(
        "--seconds", type=options.positive, help="stop after this much signal (default: at Ctrl-C or SIGTERM)"
    )
    add("--samples", type=options.count, help="stop after this many samples")
    add("--timeout", type=options.positive, metavar="SECONDS", help="stop after this long without input")
    add("--json", action="store_true", help="print the summary as JSON")
    add("-q", "--quiet", action="store_true", help="no progress bar and no summary")
    options.add_flags(parser, _SHAPE | _SOURCE)


def run(args: argparse.Namespace) -> int:
    from blindrx.recordings.staging import Staging
    from blindrx.service.reports import Tally
    from blindrx.service.worker.intake import Intake

    source = InputSettings.parse({"input": args.input} | options.given_values(args, _SOURCE))
    given = options.given_values(args, _SHAPE)
    shape, path, tally = Settings.parse({"sample_rate": 1} | given), _meta_path(args.output), Tally()
    rate = shape.sample_rate if "sample_rate" in given else source.default_rate
    if rate is None and not source.is_zeromq:
        raise SettingsError(f"sample_rate (--sample-rate) is missing: {source.input} cannot state it")
    with Staging() as trial:
        trial.open(path)
    logging.basicConfig(format="blindrx record: %(message)s")
    try:
        intake = Intake(source, rate, shape.antennas if "antennas" in given else None, tally)
    except ValueError as error:
        raise SettingsError(str(error)) from None
    with closing(intake), Stop() as stop:
        files = _record(args, path, intake, rate, _chunks(intake, stop, args.timeout))
        trouble = intake.trouble
    if not files and stop.signal:
        say("blindrx record: stopped before any samples came, so nothing was written")
        return stop.exit_code
    if not files:
        raise Failure(f"no samples from {source.input} in {args.timeout:g} s: {trouble}")
    samples, missing = sum(file["samples"] for file in files), int(tally["missing_samples"])
    if args.json:
        print(json.dumps({"v": 1, "samples": samples, "missing_samples": missing, "files": files}))
    for file in () if args.quiet else files:
        length = f"{counted(file['samples'], 'sample')}, {file['samples'] / file['sample_rate']:.4g} s"
        say(f"wrote {file['path']}: {length} at {scaled(file['sample_rate'], 'S/s')}")
    if missing and not args.quiet:
        say(f"{counted(missing, 'sample')} never arrived; the captures show where")
    return 0


def _meta_path(path: Path) -> Path:
    if path.suffix.lower() in _SUFFIXES:
        return path if path.suffix.lower() == _SUFFIXES[0] else path.with_suffix(_SUFFIXES[0])
    if path.suffix[1:2].isalpha() or path.name in ("", "-"):
        raise wrong("output", str(path), "it writes SigMF, so end the name in .sigmf-meta, or in nothing")
    return path.with_name(path.name + _SUFFIXES[0])


def _chunks(intake: Intake, stop: Stop, timeout: float | None) -> Iterator[Chunk]:
    heard = time.monotonic()
    while not stop.signal and time.monotonic() - heard < (timeout or math.inf):
        if chunks := intake.read(_TICK):
            yield from chunks
            heard = time.monotonic()


def _record(
    args: argparse.Namespace, path: Path, intake: Intake, rate: float | None, chunks: Iterator[Chunk]
) -> list[dict[str, Any]]:
    """SigMF has one rate and format for a recording, so a change of either starts another."""
    from blindrx.recordings.capture import CaptureWriter
    from blindrx.recordings.staging import Staging

    files: list[dict[str, Any]] = []
    samples, seconds, stated = args.samples or math.inf, args.seconds or math.inf, None  # what remains
    chunk = next(chunks, None)
    while chunk:
        if not (rate := rate * chunk.sample_rate / stated if rate and stated and chunk.sample_rate else rate):
            rate = chunk.sample_rate
        if not rate:
            raise SettingsError(f"sample_rate (--sample-rate) is missing: {args.input} does not state it")
        intake.sample_rate, stated, form = rate, chunk.sample_rate, (chunk.format, chunk.antennas)
        name = path.with_stem(f"{path.stem}-{len(files) + 1}") if files else path
        most = min(samples, seconds * rate)
        most = max(round(most), 1) if most < math.inf else None
        with Staging() as staging, progress(most, args.quiet) as show:
            writer, fault = CaptureWriter(staging, name, chunk, rate), None
            while chunk and (chunk.format, chunk.antennas) == form and stated in (None, chunk.sample_rate):
                part = (
                    chunk.part(0, most - writer.count)
                    if most and chunk.count > most - writer.count
                    else chunk
                )
                try:
                    writer.write(part, intake.timeline.at(chunk.index or 0, rate))
                except OSError as error:
                    fault = error
                    writer.salvage()
                show(writer.count, f"{writer.count / rate:.1f} s")
                stated = chunk.sample_rate
                chunk = None if fault or writer.count == most else next(chunks, None)
            writer.finish(f"Recorded from {args.input}")
            staging.commit()
        if fault:
            raise Failure(f"{fault.strerror}; {name} holds the first {counted(writer.count, 'sample')}")
        files.append({"path": str(name), "samples": writer.count, "sample_rate": rate})
        samples, seconds = samples - writer.count, seconds - writer.count / rate
    return files
