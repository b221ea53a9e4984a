"""`blindrx simulate`: writes a test signal to a file, or publishes it."""

from __future__ import annotations

import argparse
import math
import shlex
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blindrx.cli import options, simulation
from blindrx.cli.broadcast import Broadcast, BroadcastSettings
from blindrx.cli.terminal import counted, progress, say, scaled
from blindrx.settings import wrong

if TYPE_CHECKING:
    from blindrx.arrays import Samples
    from blindrx.sim.radio import Radio

EXAMPLES = """\
blindrx simulate -o test.sigmf-meta
blindrx simulate --constellation 8psk --snr-db 18 --doppler 5 -o a.cs16 --symbols sent.cf32
blindrx simulate --waveform cp-ofdm -o tcp://127.0.0.1:5555"""

_DEFAULT_SAMPLES = 1_000_000
_HEADROOM_DB = 14.0  # a Gaussian signal this far below full scale clips less than once in 1e11 samples


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help=".cf32, .cs16, .cs8, .cu8, .wav, .npy or .sigmf-meta; - for standard output; "
        "or a ZeroMQ endpoint, to be a live radio",
    )
    add("--format", type=str.lower, choices=("cf32", "cs16", "cs8", "cu8"), help="if the name does not tell")
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--samples", type=options.count, help="how many (default: 1M, or endless if live)")
    length.add_argument("--seconds", type=options.positive, help="or how long")
    add("--symbols", type=Path, metavar="FILE", help="also write the sent symbols, as cf32")
    simulation.add_flags(parser)
    options.add_flags(parser.add_argument_group("as a live radio"), BroadcastSettings.model_fields)


def run(args: argparse.Namespace) -> int:
    return _publish(args) if "://" in args.output else _write(args)


def _publish(args: argparse.Namespace) -> int:
    for name in ("symbols", "format"):
        if value := getattr(args, name):
            raise wrong(name, str(value), "it goes with a file, not with a live output")
    pacing = BroadcastSettings.parse(options.flags_among(args, BroadcastSettings.model_fields))
    radio = simulation.build_radio(args)
    with closing(Broadcast(args.output, radio.settings.sample_rate, pacing)) as broadcast:
        endpoint = broadcast.publisher.endpoint
        say(f"publishing on {endpoint}; receive it with")
        socket = {"socket": "pull"} if pacing.socket == "push" else {}
        values = {"input": endpoint, **socket, "waveform": radio.waveform, **radio.values}
        say("  " + _command(["serve"], values))
        broadcast.wait_for_reader()
        for samples, _ in _read(radio, _length(args, radio) or math.inf, broadcast.message_size):
            broadcast.send(samples)
    return 0


def _write(args: argparse.Namespace) -> int:
    from blindrx.recordings.samples_writer import SamplesWriter, encoding_for
    from blindrx.recordings.staging import Staging
    from blindrx_transport.chunk import FORMATS

    path, radio, clipped = Path(args.output), simulation.build_radio(args), 0
    encoding = encoding_for(path, args.format)
    if encoding != FORMATS["cf32"]:
        level_db = radio.conditions.level_db - radio.power_db - _HEADROOM_DB
        radio = simulation.build_radio(args, level_db=level_db)
    count = _length(args, radio) or _DEFAULT_SAMPLES
    with Staging() as staging, progress(count) as show:
        settings = options.as_json(radio.waveform, radio.settings)
        writer = SamplesWriter(staging, path, encoding, count, settings)
        truth = staging.open(args.symbols) if args.symbols else None
        for samples, symbols in _read(radio, count, 1 << 16):
            writer.write(samples)
            if truth:
                truth.write(FORMATS["cf32"].encode(symbols))
            if encoding != FORMATS["cf32"]:
                clipped += int(((abs(samples.real) > 1) | (abs(samples.imag) > 1)).sum())
            show(radio.input_index, "simulating")
        staging.commit()
    if clipped:
        say(f"blindrx simulate: warning: {counted(clipped, 'sample')} clipped; lower --level-db")
    values = {"waveform": radio.waveform, **radio.values}
    if writer.describes_itself:
        values = {name: value for name, value in values.items() if name not in ("sample_rate", "antennas")}
    elif args.format or args.output == "-":
        values["format"] = args.format or "cf32"
    say(f"wrote {counted(count, 'sample')} at {scaled(radio.settings.sample_rate, 'S/s')}; decode them with")
    say("  " + _command(["decode", args.output, "-o", "symbols.cf32"], values))
    return 0


def _length(args: argparse.Namespace, radio: Radio) -> int | None:
    count: int | None = math.ceil(args.seconds * radio.settings.sample_rate) if args.seconds else args.samples
    return count


def _read(radio: Radio, count: float, size: int) -> Iterator[tuple[Samples, Samples]]:
    while radio.input_index < count:
        yield radio.read(int(min(size, count - radio.input_index)))


def _command(words: list[str], values: dict[str, Any]) -> str:
    return shlex.join(["blindrx", *words, *options.as_flags(values)])
