"""`blindrx decode`: a recording in, and symbols, bits or packets out."""

from __future__ import annotations

import argparse
import json
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blindrx import waveforms
from blindrx.bits.settings import BitsSettings
from blindrx.cli import options
from blindrx.cli.main import Failure
from blindrx.cli.terminal import Stop, counted, progress, say, scaled
from blindrx.constellations import UNKNOWN
from blindrx.protocols.text import describe
from blindrx.results import FRAME_OUTCOMES, Status, listed_points
from blindrx.service.settings import StreamSettings
from blindrx.settings import Settings, SettingsError, fold_case, wrong
from blindrx.timeline import Stamp, iso_time

if TYPE_CHECKING:
    from blindrx.bits.demapper import Demapper
    from blindrx.channels.playback import Playback
    from blindrx.cli.plot import Plot
    from blindrx.recordings.recording import Excerpt, Recording
    from blindrx.recordings.staging import Staging
    from blindrx.recordings.writers import ResultWriter
    from blindrx.results import Output

EXAMPLES = """\
blindrx decode pass.wav -o symbols.cf32
blindrx decode a.cs16 --sample-rate 2.4M --waveform single-carrier --symbol-rate 500k -o a.cf32 -o a.bits
blindrx decode capture.sigmf-meta --waveform wifi -o packets.pcap
blindrx decode pass.wav --protocol ax25 -o frames.kiss
blindrx decode saved/*.sigmf-meta --signal-frequency 435.275M --protocol ax25 -o frames.kiss
blindrx decode band.sigmf-meta --all-signals -o signal.cf32
blindrx decode tv.cs16 --sample-rate 10M --protocol dvb-t -o programme.ts"""

_NOTHING_WRITTEN = "blindrx decode: stopped before the end of the input, so nothing was written"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_recording_arguments(parser, several=True)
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
    add("--start", type=options.seconds, default=0.0, metavar="SECONDS", help="skip this much of each file")
    options.add_flags(parser, {name: StreamSettings.model_fields[name] for name in options.BAND_SETTINGS})
    add("--config", metavar="TOML", help="take the settings from a config file of the service")
    add("--stream", metavar="NAME", help="which of its streams, if it has several")
    add("--plot", type=Path, metavar="PNG", help="draw what the live page would show")
    add("--json", action="store_true", help="print the runs and the summary as JSON")
    add("-q", "--quiet", action="store_true", help="no progress bar and no summary")
    options.add_receiver_flags(parser)
    options.add_flags(parser.add_argument_group("bits"), BitsSettings.model_fields)


def run(args: argparse.Namespace) -> int:
    from numba.core import event

    started, job, compiling = time.perf_counter(), None, event.TimingListener()
    try:
        with (
            ExitStack() as resources,
            Stop() as stop,
            event.install_listener("numba:compiler_lock", compiling),
        ):
            job = _Job(args, resources)
            if not job.receive(stop):
                say(_NOTHING_WRITTEN)
                return stop.exit_code
            report = job.finish()
    except (SystemExit, KeyboardInterrupt):  # a second signal
        if not (job and job.is_written):
            say(_NOTHING_WRITTEN)
        raise
    for warning in report["warnings"]:
        say(f"blindrx decode: warning: {warning}")
    if args.json:
        print(json.dumps(report))
    if not job.is_written and not stop.signal:
        raise Failure(job.explain_no_lock())
    if not job.is_written:
        say("blindrx decode: stopped before any lock, so nothing was written")
    elif not args.quiet:
        say(
            job.summary(report, time.perf_counter() - started - (compiling.duration if compiling.done else 0))
        )
    return 0


class _Result:
    """What one signal gives, from all the files."""

    def __init__(self, writer: ResultWriter, paths: list[Path]) -> None:
        self.writer, self.paths = writer, paths
        self.settings: Settings | None = None
        """Those of its first run."""
        self._described: tuple[Settings | None, dict[str, Any] | None] = None, None

    def describe(self, output: Output) -> dict[str, Any] | None:
        """Runs that have the same settings share one copy."""
        if output.settings is not self._described[0] and output.settings and output.waveform:
            self._described = output.settings, options.as_json(output.waveform, output.settings)
        return self._described[1]

    def report(self) -> dict[str, Any]:
        writer = self.writer
        totals = {name: getattr(writer, name) for name in ("symbols", "layers", "frames", "mer_db", "runs")}
        settings = writer.runs[0]["settings"] if writer.runs else None
        return {"settings": settings, **totals} | ({"bit_runs": writer.bit_runs} if writer.bit_runs else {})


class _Job:
    """Each file has a receiver of its own, and all go to the same outputs."""

    def __init__(self, args: argparse.Namespace, resources: ExitStack) -> None:
        from blindrx.recordings.staging import Staging, is_stream
        from blindrx.recordings.writers import kind_of

        self._args, self._kinds = args, {kind_of(path) for path in args.output}
        self._values, self._bits, self._band = _given(args)
        if args.json and Path("-") in args.output:
            raise wrong("output", "-", "--json needs standard output for itself")
        if args.plot and (len(args.input) > 1 or self._band.all_signals):
            raise wrong("plot", str(args.plot), "it shows one signal of one file")
        for path in filter(is_stream, args.output if self._band.all_signals else ()):
            raise wrong("output", str(path), "all_signals writes a file for each signal")
        self._first = resources.enter_context(options.open_input(args, self._values, args.input[0]))
        inputs = list(self._first.paths)
        for name in args.input[
            1:
        ]:  # so that a wrong name is refused before the work, and none is overwritten
            if name == "-" or not self._first.is_file or is_stream(Path(name)):
                raise SettingsError("a pipe cannot be one of several inputs")
            with options.open_input(args, self._values, name) as recording:
                _receiver_values(self._values, recording, self._band.signal_frequency)
                inputs += recording.paths
        self._staging: Staging = resources.enter_context(Staging(inputs))
        self._results: dict[int, _Result] = {}
        self._plot: Plot | None = None
        self._name, self._rate, self._status = "", 1.0, Status()
        self._settings: dict[str, Any] | None = None  # the last receiver's
        self._samples, self._seconds = 0, 0.0
        self._counts: Counter[str] = Counter()
        self._warnings: list[str] = []
        self.is_written = False

    def receive(self, stop: Stop) -> bool:
        """Says whether it reached the end, which for a pipe a signal is."""
        for n, name in enumerate(self._args.input):
            self._name = name
            with options.open_input(self._args, self._values, self._name) if n else self._first as recording:
                self._receive(recording, stop)
                if stop.signal and recording.is_file:
                    return False
        return True

    def finish(self) -> dict[str, Any]:
        """Writes the files, if there is anything to write."""
        parts = {number: result.report() for number, result in sorted(self._results.items())}
        if heard := [number for number, part in parts.items() if part["runs"]]:
            for number in heard:
                self._results[number].writer.finish(parts[number]["settings"])
            self._staging.commit()
            self.is_written = True
        report: dict[str, Any] = {"v": 1, "samples": self._samples} | (
            _joined(parts) if self._band.all_signals else parts[0]
        )
        report["settings"] = report["settings"] or self._settings
        if blanked := self._counts["blanked_samples"]:
            self._warnings = [text for text in self._warnings if "blanked" not in text]
            self._warnings.append(f"spikes, NaN or Inf were blanked in {counted(blanked, 'sample')}")
        report |= {name: self._counts[name] for name in ("retunes", "runs_ended_by_retune")}
        if (report["settings"] or {}).get("protocol"):
            report |= {name: self._counts[name] for name in FRAME_OUTCOMES} | {
                "variant": self._status.variant
            }
        report["warnings"] = list(dict.fromkeys(self._warnings))
        if self._plot:
            self._plot.save(report)
        return report

    def explain_no_lock(self) -> str:
        reason = "no signal could be named" if self._band.all_signals else self._status.reason
        cause = f"no lock in {counted(self._samples, 'sample')} at {scaled(self._rate, 'S/s')}: {reason}"
        cause += f"\nOnly the plot {self._args.plot} was written." if self._plot else "\nNothing was written."
        if self._settings is None:
            return f"{cause} Give --waveform and its settings, if you know them."
        return f"{cause} Check the settings against what `blindrx inspect` finds."

    def summary(self, report: dict[str, Any], seconds: float) -> str:
        files = f" in {len(self._args.input)} files" if len(self._args.input) > 1 else ""
        amount = (
            f"{counted(self._samples, 'sample')} at {scaled(self._rate, 'S/s')}{files}, {self._seconds:.3g} s"
        )
        lines = [("input", f"{amount}, decoded in {seconds:.2f} s")]
        for number, result in sorted(self._results.items()):
            paths = result.paths + ([self._args.plot] if self._plot else [])
            assert result.settings
            lines += _summary(result.report() if number else report, result.settings, paths).items()
        return "\n".join(f"{name:8}{text}" for name, text in lines if text)

    def _receive(self, recording: Recording, stop: Stop) -> None:
        from blindrx.channels.playback import Playback
        from blindrx.cli.plot import Plot

        args, band = self._args, self._band
        values = _receiver_values(self._values, recording, band.signal_frequency)
        follows = band.signal_frequency if recording.frequency is not None else None
        playback = Playback(
            values, recording.frequency, self._write, follows, band.max_signals * band.all_signals
        )
        self._rate, before = playback.sample_rate, self._samples
        if lone := playback.channels.get(0):
            _check_outputs(lone.receiver.waveform, lone.receiver.settings, self._kinds, self._bits)
            self._result(0)
            self._plot = Plot(args.plot, recording, lone.receiver, self._rate) if args.plot else None
        with progress(recording.length, args.quiet) as show:
            show(0, "starting (the first run compiles the kernels)")
            for excerpt in stop.watch(_from(recording, round(args.start * self._rate), self._rate)):
                playback.play(excerpt)
                if self._plot:
                    self._plot.digest.add_samples(excerpt.samples, excerpt.input_index)
                self._samples += excerpt.samples.shape[1]
                writers = [result.writer for result in self._results.values()]
                symbols, runs = sum(w.symbols for w in writers), sum(len(w.runs) for w in writers)
                show(self._samples - before, f"{counted(symbols, 'symbol')} in {counted(runs, 'run')}")
            if not (stop.signal and recording.is_file):
                playback.end()
        if args.start and self._samples == before and not stop.signal:
            raise wrong("start", args.start, f"{self._name} ends before that")
        self._seconds += (self._samples - before) / self._rate
        self._take_stock(playback, recording)

    def _take_stock(self, playback: Playback, recording: Recording) -> None:
        warnings = [*recording.warnings, *(playback.scanner.status.warnings if playback.scanner else ())]
        self._counts.update(playback.counts)
        for channel in playback.channels.values():
            self._status, receiver = channel.status, channel.receiver
            warnings += self._status.warnings
            self._counts.update({name: self._status.counts.get(name, 0) for name in FRAME_OUTCOMES})
            if receiver.waveform and receiver.settings:
                self._settings = options.as_json(receiver.waveform, receiver.settings)
        self._counts["blanked_samples"] += self._status.counts.get("blanked_samples", 0)
        self._warnings += [
            f"{self._name}: {text}" if len(self._args.input) > 1 else text for text in warnings
        ]

    def _result(self, number: int) -> _Result:
        from blindrx.recordings.writers import ResultWriter

        if number not in self._results:
            paths = [
                path.with_suffix(f".{number}{path.suffix}") if number else path for path in self._args.output
            ]
            writer = ResultWriter(self._staging, paths, _demapper(self._bits, self._kinds))
            self._results[number] = _Result(writer, paths)
        return self._results[number]

    def _write(self, number: int, output: Output, stamp: Stamp) -> None:
        result = self._result(number)
        result.writer.write(output, stamp)
        if "settings" not in (run := result.writer.runs[-1]):
            run |= {"file": self._name, "settings": result.describe(output)}
            if output.settings and output.settings.constellation == UNKNOWN:
                run |= {
                    "constellation": str(output.constellation),
                    "points": listed_points(output.constellation),
                }
        if result.settings is None:
            result.settings = output.settings
            if not number:
                _check_outputs(output.waveform, output.settings, self._kinds, self._bits)
        if self._plot:
            self._plot.digest.add_output(output)
        for frame in () if self._args.output or self._args.json or output.frame else output.frames:
            began = stamp.later(output.offset_of(frame))
            print(
                f"{began.input_index / self._rate:9.3f}  {describe(frame.protocol, frame.data)}", flush=True
            )


def _given(args: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Any], StreamSettings]:
    """The settings of the receiver, of the bits, and of the choice of signals."""
    stored = options.config_values(args.config, args.stream) if args.config else {}
    given = options.receiver_values(args)
    given |= options.given_values(args, [*BitsSettings.model_fields, *options.BAND_SETTINGS])
    if len(centres := given.keys() & {"signal_frequency", "center_offset"}) > 1:
        raise SettingsError("give signal_frequency or center_offset, not both")
    for name in ("signal_frequency", "center_offset") if centres else ():
        stored.pop(name, None)
    values = stored | given
    bits = {name: values.pop(name) for name in BitsSettings.model_fields if name in values}
    band = StreamSettings.parse({name: values.pop(name) for name in options.BAND_SETTINGS if name in values})
    if band.all_signals and (band.signal_frequency is not None or "center_offset" in values):
        raise SettingsError(
            "all_signals finds each signal's centre: leave signal_frequency and center_offset out"
        )
    return values, bits, band


def _receiver_values(given: dict[str, Any], recording: Recording, signal: float | None) -> dict[str, Any]:
    values = options.with_recording(given, recording)
    values.pop("format", None)
    if fold_case(values.get("waveform")) == "auto":
        del values["waveform"]
    if signal is not None and recording.frequency is not None:
        values["center_offset"] = signal - recording.frequency
    elif signal is not None and "center_offset" not in values:
        remedy = "give --center-offset"
        raise SettingsError(f"signal_frequency needs a recording that states its tuning: {remedy}")
    return values if recording.encoding.pairs else waveforms.for_real_input(values.get("waveform"), values)


def _from(recording: Recording, first: int, rate: float) -> Iterator[Excerpt]:
    """Its excerpts from the index `first` on."""
    began = None  # the time of index 0, until an excerpt has been given it
    for excerpt in recording.chunks():
        skipped = max(first - excerpt.input_index, 0)
        began = began if excerpt.time is None else excerpt.time - excerpt.input_index / rate
        if skipped < excerpt.samples.shape[1]:
            index = excerpt.input_index + skipped
            time, began = None if began is None else began + index / rate, None
            yield excerpt._replace(samples=excerpt.samples[:, skipped:], input_index=index, time=time)


def _joined(parts: dict[int, dict[str, Any]]) -> dict[str, Any]:
    """Each signal's own report, and their totals."""
    runs = [run | {"signal": number} for number, part in parts.items() for run in part["runs"]]
    totals = {name: sum(part[name] for part in parts.values()) for name in ("symbols", "frames")}
    signals = [{"signal": number} | part for number, part in parts.items()]
    return {"settings": runs[0]["settings"] if runs else None, **totals, "runs": runs, "signals": signals}


def _demapper(given: dict[str, Any], kinds: set[str]) -> Demapper | None:
    if not given and not kinds & {"bits", "llrs"}:
        return None
    from blindrx.bits.demapper import Demapper

    return Demapper(BitsSettings.parse(given))


def _check_outputs(
    waveform: str | None, settings: Settings | None, kinds: set[str], bits: dict[str, Any]
) -> None:
    """Refuses what the waveform cannot give, as soon as the waveform is known."""
    if not settings:
        return
    traits, protocol = settings.traits, settings.protocol
    if "transport" in kinds and protocol not in ("dvb-s", "dvb-t"):
        raise SettingsError("a .ts file holds transport packets: give --protocol dvb-s or dvb-t")
    if kinds & {"packets", "kiss"} and not (traits.has_frames or protocol):
        remedy = f"give --protocol, or write {waveform} to .cf32 or .bits"
        raise SettingsError(f"only wifi has packets of its own for a .pcap or .kiss file; {remedy}")
    if traits.fixed_constellation:
        BitsSettings.parse(bits).require_fit(traits.fixed_constellation)


def _summary(report: dict[str, Any], settings: Settings, paths: list[Path]) -> dict[str, str]:
    signal, first = [report["settings"]["waveform"], *options.summary(settings)], report["runs"][0]
    layers = f" on each of {report['layers']} layers" if report["layers"] > 1 else ""
    heard = [iso_time(first["time"]), first["frequency"] and f"at {first['frequency']:,.0f} Hz"]
    ended = f", of which {report['runs_ended_by_retune']:,} ended a run" if report.get("retunes") else ""
    return {
        "signal": f"{', '.join(signal)}, centred on {scaled(settings.center_offset, 'Hz')}",
        "heard": ", ".join(filter(None, heard)),
        "retunes": f"{report['retunes']:,}{ended}" if ended else "",
        "symbols": f"{report['symbols']:,}{layers} in {counted(len(report['runs']), 'run')}",
        "MER": f"{report['mer_db']:.1f} dB, estimated" if report["mer_db"] is not None else "",
        "frames": _frames_summary(report, settings),
        "bits": _bits_summary(report["bit_runs"]) if "bit_runs" in report else "",
        "wrote": ", ".join(map(str, paths)) or "nothing: name a file with -o",
    }


def _frames_summary(report: dict[str, Any], settings: Settings) -> str:
    if not settings.protocol:
        return f"{report['frames']:,} with a good checksum" if settings.traits.has_frames else ""
    if "variant" not in report:
        return f"{report['frames']:,} of {settings.protocol}"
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
