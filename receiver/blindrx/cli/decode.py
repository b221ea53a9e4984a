"""`blindrx decode`: a recording in, and symbols, bits or packets out."""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blindrx import waveforms
from blindrx.bits.settings import BitsSettings
from blindrx.cli import options
from blindrx.cli.main import Failure
from blindrx.cli.terminal import Stop, counted, progress, say, scaled
from blindrx.protocols.text import describe
from blindrx.results import FRAME_OUTCOMES
from blindrx.settings import Settings, SettingsError, fold_case, wrong
from blindrx.timeline import Stamp

if TYPE_CHECKING:
    from blindrx.bits.demapper import Demapper
    from blindrx.cli.plot import Plot
    from blindrx.pipeline import AnyReceiver
    from blindrx.recordings.recording import Recording
    from blindrx.recordings.writers import ResultWriter
    from blindrx.results import Output

EXAMPLES = """\
blindrx decode pass.wav -o symbols.cf32
blindrx decode a.cs16 --sample-rate 2.4M --waveform single-carrier --symbol-rate 500k -o a.cf32 -o a.bits
blindrx decode capture.sigmf-meta --waveform wifi -o packets.pcap
blindrx decode pass.wav --protocol ax25 -o frames.kiss
blindrx decode tv.cs16 --sample-rate 10M --protocol dvb-t -o programme.ts"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_recording_arguments(parser)
    add(
        "-o",
        "--output",
        action="append",
        default=[],
        type=Path,
        metavar="OUT",
        help="symbols (.cf32, .sigmf-meta, or - for standard output), frames (.pcap, .kiss), "
        "transport packets (.ts), bits (.bits) or log-likelihood ratios (.llr); may be repeated",
    )
    add("--config", metavar="TOML", help="take the settings from a config file of the service")
    add("--stream", metavar="NAME", help="which of its streams, if it has several")
    add("--plot", type=Path, metavar="PNG", help="draw what the live page would show")
    add("--json", action="store_true", help="print the runs and the summary as JSON")
    add("-q", "--quiet", action="store_true", help="no progress bar and no summary")
    options.add_receiver_flags(parser)
    options.add_flags(parser.add_argument_group("bits"), BitsSettings.model_fields)


def run(args: argparse.Namespace) -> int:
    from blindrx.cli.plot import Plot
    from blindrx.factory import make_receiver
    from blindrx.recordings.staging import Staging
    from blindrx.recordings.writers import ResultWriter, kind_of

    kinds = {kind_of(path) for path in args.output}
    if args.json and Path("-") in args.output:
        raise wrong("output", "-", "--json needs standard output for itself")
    values = options.config_values(args.config, args.stream) if args.config else {}
    values |= options.receiver_values(args) | options.given_values(args, BitsSettings.model_fields)
    bits = {name: values.pop(name) for name in BitsSettings.model_fields if name in values}
    with options.open_input(args, values) as recording, Staging(recording.paths) as staging:
        values = _receiver_values(values, recording)
        demapper = _demapper(bits, kinds)
        receiver = make_receiver(**values)
        _check_outputs(receiver, kinds, demapper)
        band = Settings.parse({key: values[key] for key in ("sample_rate", "center_offset") if key in values})
        frequency = recording.frequency + band.center_offset if recording.frequency else None
        origin = Stamp(0, recording.start_time, frequency, band.sample_rate)
        writer = ResultWriter(staging, args.output, demapper)
        plot = Plot(args.plot, recording, receiver, origin.sample_rate) if args.plot else None
        started = time.perf_counter()
        with Stop() as stop:
            samples = _receive(recording, receiver, writer, origin, stop, args, plot)
            if stop.signal and recording.is_file:
                say("blindrx decode: stopped before the end of the file, so nothing was written")
                return stop.exit_code
            report = _report(receiver, recording, writer, samples)
            if writer.runs:
                _check_outputs(receiver, kinds, demapper)
                writer.finish(report["settings"])
                staging.commit()
            if plot:
                plot.save(report)
    for warning in report["warnings"]:
        say(f"blindrx decode: warning: {warning}")
    if args.json:
        print(json.dumps(report))
    if not writer.runs and not stop.signal:
        raise Failure(_no_lock(receiver, samples, origin.sample_rate, args.plot))
    if not args.quiet:
        paths = args.output + ([args.plot] if plot else [])
        say(_summary(report, receiver.settings, paths, time.perf_counter() - started))
    return 0


def _receiver_values(given: dict[str, Any], recording: Recording) -> dict[str, Any]:
    values = options.with_recording(given, recording)
    values.pop("format", None)
    if fold_case(values.get("waveform")) == "auto":
        del values["waveform"]
    if (signal := values.pop("signal_frequency", None)) is not None and "center_offset" not in values:
        if recording.frequency is None:
            remedy = "give --center-offset"
            raise SettingsError(f"signal_frequency needs a recording that states its tuning: {remedy}")
        values["center_offset"] = signal - recording.frequency
    return values if recording.encoding.pairs else waveforms.for_real_input(values.get("waveform"), values)


def _demapper(given: dict[str, Any], kinds: set[str]) -> Demapper | None:
    if not given and not kinds & {"bits", "llrs"}:
        return None
    from blindrx.bits.demapper import Demapper

    return Demapper(BitsSettings.parse(given))


def _check_outputs(receiver: AnyReceiver, kinds: set[str], demapper: Demapper | None) -> None:
    """Refuses what the waveform cannot give, as soon as the waveform is known."""
    if not receiver.settings:
        return
    traits = receiver.settings.traits
    protocol = receiver.settings.protocol
    if "transport" in kinds and protocol not in ("dvb-s", "dvb-t"):
        raise SettingsError("a .ts file holds transport packets: give --protocol dvb-s or dvb-t")
    if kinds & {"packets", "kiss"} and not (traits.has_frames or protocol):
        remedy = f"give --protocol, or write {receiver.waveform} to .cf32 or .bits"
        raise SettingsError(f"only wifi has packets of its own for a .pcap or .kiss file; {remedy}")
    if demapper and traits.fixed_constellation:
        demapper.settings.require_fit(traits.fixed_constellation)


def _receive(
    source: Recording,
    receiver: AnyReceiver,
    writer: ResultWriter,
    origin: Stamp,
    stop: Stop,
    args: argparse.Namespace,
    plot: Plot | None,
) -> int:
    """Runs the recording through the receiver, and returns the number of samples."""
    lists_frames = not (args.output or args.json)

    def put(outputs: list[Output]) -> None:
        for output in outputs:
            writer.write(output, origin.later(output.input_index))
            if plot:
                plot.digest.add_output(output)
            for frame in output.frames if lists_frames and not output.frame else ():
                seconds = (output.input_index + output.offset_of(frame)) / origin.sample_rate
                print(f"{seconds:9.3f}  {describe(frame.protocol, frame.data)}", flush=True)

    samples = expected = 0
    with progress(source.length, args.quiet) as show:
        show(0, "starting (the first run compiles the kernels)")
        for chunk in stop.watch(source.chunks()):
            put([] if chunk.continues else receiver.skip(chunk.input_index - expected))
            put(receiver.process(chunk.samples))
            if plot:
                plot.digest.add_samples(chunk.samples, chunk.input_index)
            samples += chunk.samples.shape[1]
            expected = chunk.input_index + chunk.samples.shape[1]
            show(samples, f"{counted(writer.symbols, 'symbol')} in {counted(len(writer.runs), 'run')}")
        put(receiver.flush())
    return samples


def _report(
    receiver: AnyReceiver, recording: Recording, writer: ResultWriter, samples: int
) -> dict[str, Any]:
    status, settings = receiver.status, None
    if receiver.waveform and receiver.settings:
        settings = options.as_json(receiver.waveform, receiver.settings)
    warnings = [*recording.warnings, *status.warnings]
    if blanked := status.counts.get("blanked_samples"):
        warnings = [text for text in warnings if "blanked" not in text]
        warnings.append(f"spikes, NaN or Inf were blanked in {counted(blanked, 'sample')}")
    report: dict[str, Any] = {
        "v": 1,
        "settings": settings,
        "samples": samples,
        "symbols": writer.symbols,
        "layers": writer.layers,
        "frames": writer.frames,
        "mer_db": writer.mer_db,
        "warnings": warnings,
        "runs": writer.runs,
    }
    if receiver.settings and receiver.settings.protocol:
        report |= {name: status.counts.get(name, 0) for name in FRAME_OUTCOMES} | {"variant": status.variant}
    return report | ({"bit_runs": writer.bit_runs} if writer.bit_runs else {})


def _no_lock(receiver: AnyReceiver, samples: int, rate: float, plot: Path | None) -> str:
    cause = f"no lock in {counted(samples, 'sample')} at {scaled(rate, 'S/s')}: {receiver.status.reason}"
    cause += f"\nOnly the plot {plot} was written." if plot else "\nNothing was written."
    if receiver.waveform is None:
        return f"{cause} Give --waveform and its settings, if you know them."
    return f"{cause} Check the settings against what `blindrx inspect` finds."


def _summary(report: dict[str, Any], settings: Settings | None, paths: list[Path], seconds: float) -> str:
    if not (settings and report["runs"]):
        return "stopped before any lock, so nothing was written"
    samples, signal = report["samples"], [report["settings"]["waveform"], *options.summary(settings)]
    layers = f" on each of {report['layers']} layers" if report["layers"] > 1 else ""
    lines = {
        "input": f"{counted(samples, 'sample')} at {scaled(settings.sample_rate, 'S/s')}, "
        f"{samples / settings.sample_rate:.3g} s, decoded in {seconds:.2f} s",
        "signal": f"{', '.join(signal)}, centred on {scaled(settings.center_offset, 'Hz')}",
        "symbols": f"{report['symbols']:,}{layers} in {counted(len(report['runs']), 'run')}",
        "MER": f"{report['mer_db']:.1f} dB, estimated" if report["mer_db"] is not None else "",
        "frames": _frames_summary(report, settings),
        "bits": _bits_summary(report["bit_runs"]) if "bit_runs" in report else "",
        "wrote": ", ".join(map(str, paths)) or "nothing: name a file with -o",
    }
    return "\n".join(f"{name:8}{text}" for name, text in lines.items() if text)


def _frames_summary(report: dict[str, Any], settings: Settings) -> str:
    if not settings.protocol:
        return f"{report['frames']:,} with a good checksum" if settings.traits.has_frames else ""
    found = ", ".join(f"{name} {value}" for name, value in report["variant"].items())
    counts = f"{report['frames_corrected']:,} of them corrected, and {report['frames_failed']:,} failed"
    return f"{report['frames']:,} of {settings.protocol}, {counts}" + (f"; {found}" if found else "")


def _bits_summary(runs: list[dict[str, Any]]) -> str:
    total, resolved = sum(run["count"] for run in runs), sum(run["count"] for run in runs if run["resolved"])
    words = sum(len(positions) for run in runs for positions in run["sync_positions"])
    if not resolved:
        return f"{total:,}, of unknown rotation: --differential or a --sync-word that occurs resolves it"
    found = f"; {counted(words, 'sync word')}" if words else ""
    return f"{total:,}, of which {resolved:,} resolved{found}"
