"""`blindrx replay`: publishes a recording as a radio would."""

from __future__ import annotations

import argparse
from contextlib import closing
from typing import TYPE_CHECKING

from blindrx.cli import options
from blindrx.cli.broadcast import Broadcast, BroadcastSettings
from blindrx.cli.terminal import counted, progress, say, scaled
from blindrx.settings import Settings, SettingsError

if TYPE_CHECKING:
    from blindrx.recordings.recording import Recording

EXAMPLES = """\
blindrx replay pass.wav
blindrx replay a.cs16 --sample-rate 2.4M --loop -o tcp://127.0.0.1:6000"""

_OVERRIDES = {name: Settings.model_fields[name] for name in ("sample_rate", "antennas")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_recording_arguments(parser)
    options.add_flags(parser, _OVERRIDES)
    add("-o", "--output", default="tcp://127.0.0.1:5555", metavar="ENDPOINT", help="default: %(default)s")
    add("--loop", action="store_true", help="start again at the end, as a restarted radio")
    options.add_flags(parser, BroadcastSettings.model_fields)


def run(args: argparse.Namespace) -> int:
    pacing = BroadcastSettings.parse(options.flags_among(args, BroadcastSettings.model_fields))
    values = options.given_values(args, _OVERRIDES)
    with options.open_input(args, values) as recording:
        if args.loop and not recording.is_file:
            raise SettingsError("--loop needs a file, since a pipe can be read only once")
        rate = Settings.parse(options.with_recording(values, recording)).sample_rate
        with closing(Broadcast(args.output, rate, pacing, recording.frequency)) as broadcast:
            waiting = ", once a reader connects" if pacing.wait else ""
            say(f"publishing {scaled(rate, 'S/s')} on {broadcast.publisher.endpoint}{waiting}")
            broadcast.wait_for_reader()
            count = _play(recording, broadcast)
            for warning in recording.warnings:
                say(f"blindrx replay: warning: {warning}")
            while args.loop:
                with options.open_input(args, values) as again:
                    _play(again, broadcast)
    say(f"sent {counted(count, 'sample')}")
    return 0


def _play(recording: Recording, broadcast: Broadcast) -> int:
    count = 0
    with progress(recording.length) as show:
        for chunk in recording.chunks(broadcast.message_size):
            broadcast.publisher.index, broadcast.publisher.frequency = chunk.input_index, chunk.frequency
            broadcast.send(chunk.samples, chunk.time)
            count += chunk.samples.shape[1]
            show(count, counted(count, "sample"))
    return count
