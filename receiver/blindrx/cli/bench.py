"""`blindrx bench`: how many samples a second one core of this machine receives."""

from __future__ import annotations

import argparse
import json
from dataclasses import asdict
from typing import Any

from blindrx import waveforms
from blindrx.cli import options, simulation
from blindrx.cli.main import Failure
from blindrx.cli.terminal import progress

EXAMPLES = """\
blindrx bench
blindrx bench --sample-rate 2.4M --symbol-rate 500k --constellation qpsk"""

_LEAST_DELIVERED = 0.8
_COLUMNS = "waveform", "MS/s", "Msym/s", "on noise", "start-up", "true MER", "real time"
_ROW = "{:16}{:>8}{:>9}{:>11}{:>11}{:>10}{:>10}"
_LEGEND = """
MS/s is input samples for each second of one core's time, once locked; on noise
is the same while searching. Start-up is the time to compile the kernels, or to
load them from the cache. Kernels that waveforms share count for the first."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--samples", type=options.count, default=1 << 22, help="how many to time (default: 4M)")
    add("--chunk", type=options.count, default=1 << 14, help="samples a call (default: 16384)")
    add("--json", action="store_true", help="print the results as JSON")
    simulation.add_flags(parser)


def run(args: argparse.Namespace) -> int:
    from blindrx.sim.benchmark import measure, processor

    radios = [simulation.build_lifelike_radio(args, name) for name in _chosen(options.receiver_values(args))]
    results = []
    if not args.json:
        print(f"processor: {processor()}\n")
        print(_ROW.format(*_COLUMNS), flush=True)
    for radio in radios:
        with progress(None) as show:
            show(0, f"{radio.waveform} (the first run compiles its kernels)")
            result = asdict(measure(radio, args.samples, args.chunk))
        results.append({"settings": options.as_json(radio.waveform, radio.settings), **result})
        if not args.json:
            print(_row(results[-1]), flush=True)
    print(json.dumps({"v": 1, "processor": processor(), "results": results}) if args.json else _LEGEND)
    if unlocked := [r["settings"]["waveform"] for r in results if r["delivered"] < _LEAST_DELIVERED]:
        raise Failure(f"{', '.join(unlocked)} did not stay locked, so the speed is not that of receiving")
    return 0


def _chosen(values: dict[str, Any]) -> list[str]:
    """The waveform that was named, or all that the given settings fit."""
    if "waveform" in values:
        return [values["waveform"]]
    names = sorted(waveforms.names(), key=lambda name: name != "single-carrier")
    return [name for name in names if _fits(name, values)] or names[:1]


def _fits(name: str, values: dict[str, Any]) -> bool:
    try:
        waveforms.parse_settings(name, waveforms.with_example(name, values))
    except ValueError:
        return False
    return True


def _row(result: dict[str, Any]) -> str:
    return _ROW.format(
        result["settings"]["waveform"],
        f"{result['samples_per_second'] / 1e6:.1f}",
        f"{result['symbols_per_second'] / 1e6:.1f}",
        f"{result['searching_samples_per_second'] / 1e6:.1f}",
        f"{result['start_up_seconds']:.1f} s",
        "no lock" if result["mer_db"] is None else f"{result['mer_db']:.1f} dB",
        f"{result['samples_per_second'] / result['settings']['sample_rate']:.1f}x",
    )
