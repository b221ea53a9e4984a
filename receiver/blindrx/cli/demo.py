"""`blindrx demo`: a simulated radio feeds the real service, and a subscriber checks what comes out."""

from __future__ import annotations

import argparse
import json
import math
import sys
import time
from contextlib import ExitStack, closing, suppress
from typing import TYPE_CHECKING, Any

from blindrx.cli import options, simulation
from blindrx.cli.broadcast import Broadcast, BroadcastSettings
from blindrx.cli.main import Failure
from blindrx.cli.terminal import Stop, counted, say, scaled
from blindrx.service.settings import ServiceSettings

if TYPE_CHECKING:
    from blindrx.service.supervisor.service import Service
    from blindrx.sim.audience import Audience
    from blindrx.sim.radio import Radio
    from blindrx.sim.scoring import Score

EXAMPLES = """\
blindrx demo
blindrx demo --constellation 64qam --snr-db 24 --doppler 2 --rice-factor 10
blindrx demo --waveform cp-ofdm --seconds 10"""

_ADDRESSES = {name: ServiceSettings.model_fields[name] for name in ("output", "http")}
_USUAL_PORTS = {name: field.default for name, field in _ADDRESSES.items()}
_ANY_PORT = {"output": "tcp://127.0.0.1:0", "http": "127.0.0.1:0"}
_FASTEST_PACE = 2e6  # samples a second; the simulator is far slower than the receiver
_UNATTENDED_SECONDS = 10.0
_PATIENCE_SECONDS = 30
_ROW = "{:>6}  {:10}{:>9}{:>10}{:>12}{:>12}{:>12}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds",
        type=options.positive,
        help=f"end after this long (default: at Ctrl-C, or after {_UNATTENDED_SECONDS:g} s with no terminal)",
    )
    parser.add_argument("--json", action="store_true", help="print only the final result, as JSON")
    options.add_flags(parser, _ADDRESSES)
    simulation.add_flags(parser)


def run(args: argparse.Namespace) -> int:
    from blindrx.sim.audience import Audience

    radio = simulation.build_lifelike_radio(args)
    rate = radio.settings.sample_rate
    pacing = BroadcastSettings.parse({"speed": min(_FASTEST_PACE / rate, 1)})
    seconds = args.seconds or (math.inf if sys.stdout.isatty() else _UNATTENDED_SECONDS)
    tell = say if args.json else lambda text: print(text, flush=True)
    with ExitStack() as resources:
        broadcast = resources.enter_context(closing(Broadcast(_ANY_PORT["output"], rate, pacing)))
        service = _start_service(args, radio, broadcast.publisher.endpoint)
        resources.callback(service.close)
        tell(_introduction(radio, broadcast.publisher.endpoint, service, pacing.speed))
        service.wait_until_ready()
        audience = resources.enter_context(closing(Audience(service.output, radio.layers)))
        if not (
            audience.wait_for_status(_PATIENCE_SECONDS)
            and broadcast.publisher.wait_for_subscriber(_PATIENCE_SECONDS)
        ):
            raise Failure("the service started, but its sockets do not answer")
        with Stop() as stop:
            _play(radio, broadcast, audience, seconds, stop, quiet=args.json)
        _let_finish(service, audience, radio.input_index)
    score = audience.scorer.finish()
    if args.json:
        print(json.dumps(_report(radio, service, score)))
    elif score.symbols:
        totals = f"{counted(score.symbols, 'symbol')} in {counted(score.runs, 'run')}"
        errors = f"{counted(score.errors, 'error')} (rate {score.error_rate:.2g})"
        print(f"\n{totals}, against those sent: {errors}, true MER {score.mer_db:.1f} dB")
    if not score.symbols and not stop.signal:
        raise Failure(f"the receiver never locked: {audience.status.get('reason')}")
    return 0


def _start_service(args: argparse.Namespace, radio: Radio, source: str) -> Service:
    """On the usual ports if they are free, else on any. An address that the user gave is kept."""
    from blindrx.service import Service, parse_config

    values = {"waveform": radio.waveform, **radio.values, "input": source, "status_interval": 0.2}
    values["overload"] = "wait"  # the simulator may be slower than real time, which is no wrong sample_rate
    values |= options.given_values(args, _ADDRESSES)

    def start(*moved: str) -> Service:
        service = Service(parse_config(_USUAL_PORTS | {name: _ANY_PORT[name] for name in moved} | values))
        service.start()
        return service

    for moved in ((), ("http",), ("output",)):
        with suppress(OSError):
            return start(*moved)
    return start(*_ANY_PORT)


def _introduction(radio: Radio, source: str, service: Service, speed: float) -> str:
    settings, conditions = radio.settings, radio.conditions
    signal = ", ".join(filter(None, (radio.waveform, settings.traits.fixed_constellation)))
    slowed = f", played at {speed:.2g} of real time" if speed < 1 else ""
    paths = "echoes" if conditions.multipath else "one path"
    fading = f" fading at {scaled(conditions.doppler, 'Hz')}" if conditions.doppler else ""
    return (
        f"radio      {signal}, {scaled(settings.sample_rate, 'S/s')}{slowed}, on {source}\n"
        f"channel    {paths}{fading}, SNR {conditions.snr_db:g} dB, carrier off by "
        f"{scaled(conditions.carrier_offset, 'Hz')}, clock by {conditions.clock_offset_ppm:g} ppm\n"
        f"symbols    {service.output}\n"
        f"live page  {service.url}\n\n"
        "The service is told nothing of the channel or the data. Its first start compiles the kernels.\n"
    )


def _play(
    radio: Radio, broadcast: Broadcast, audience: Audience, seconds: float, stop: Stop, quiet: bool
) -> None:
    """Prints a row for each second."""
    if not quiet:
        print(_ROW.format("time", "lock", "MER", "true MER", "error rate", "carrier", "symbols"), flush=True)
    shown, before, pace = 0, audience.scorer.score, broadcast.pace
    while radio.input_index < seconds * pace and not stop.signal:
        samples, symbols = radio.read(broadcast.message_size)
        audience.scorer.expect(symbols, radio.input_index)
        broadcast.send(samples)
        audience.listen()
        if radio.input_index >= (shown + 1) * pace and not quiet:
            shown, now = shown + 1, audience.scorer.score
            print(_row(shown, audience.status, now - before, now.symbols), flush=True)
            before = now


def _let_finish(service: Service, audience: Audience, sent: int) -> None:
    """Waits for the service to take every sample, and then for the symbols that it still holds."""
    (stream,), deadline = service.streams.values(), time.monotonic() + _PATIENCE_SECONDS
    while stream.worker.is_up and stream.tally()["input_samples"] < sent and time.monotonic() < deadline:
        audience.listen(0.02)
    service.close()
    audience.listen(0.1)


def _row(second: int, status: dict[str, Any], recent: Score, total: int) -> str:
    def figure(value: float | None, form: str) -> str:
        return "-" if value is None else form.format(value)

    return _ROW.format(
        f"{second} s",
        "locked" if status.get("locked") else "searching",
        figure(status.get("mer_db"), "{:.1f} dB"),
        figure(recent.mer_db if recent.symbols else None, "{:.1f} dB"),
        figure(recent.error_rate if recent.symbols else None, "{:.1e}" if recent.errors else "0"),
        figure(status.get("carrier_offset"), "{:+.0f} Hz"),
        f"{total:,}",
    )


def _report(radio: Radio, service: Service, score: Score) -> dict[str, Any]:
    return {
        "v": 1,
        "settings": options.as_json(radio.waveform, radio.settings),
        "url": service.url,
        "samples": radio.input_index,
        "symbols": score.symbols,
        "runs": score.runs,
        "errors": score.errors,
        "error_rate": score.error_rate if score.symbols else None,
        "mer_db": score.mer_db if score.symbols else None,
    }
