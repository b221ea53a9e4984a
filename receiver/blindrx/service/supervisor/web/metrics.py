"""The Prometheus metrics, made from the streams' states at each scrape."""

import itertools
import math
from collections.abc import Iterator, Mapping
from importlib.metadata import version

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from blindrx.results import FRAME_OUTCOMES, LOSS_REASONS
from blindrx.service.reports import DELAY_BUCKETS, StreamStatus, Tally
from blindrx.service.supervisor.state import Overview
from blindrx_transport.chunk import REJECTION_REASONS

_COUNTERS = {
    "input_samples": "Samples received, counted once for all antennas",
    "input_messages": "Messages received and read",
    "missing_samples": "Samples that the sender's index shows never arrived",
    "dropped_samples": "Samples shed under overload",
    "processed_samples": "Samples given to the receiver",
    "input_restarts": "Times that the sender's index went backwards",
    "radio_time_jumps": "Times that rx_time ran ahead of the samples, as after an overflow in the radio",
    "reconnects": "Times that the input was connected afresh",
    "processing_seconds": "Time spent receiving and publishing",
    "symbols": "Symbols published",
    "frames": "Packets published",
    "runs": "Runs of symbols started",
    "worker_restarts": "Times that the stream's worker was started again",
    "stream_failures": "Times that an exception stopped this stream alone",
    "retunes": "Times that the radio or the stream was retuned",
    "runs_ended_by_retune": "Retunes that ended a run",
    "saved_recordings": "Recordings of missed signals that the stream's worker has saved",
    "unsaved_recordings": "Such recordings that a full or slow disk did not take",
    "worker_cpu_seconds": "Processor time of the worker, all threads included",
}
_LABELLED_COUNTERS = {
    "rejected_messages": ("Messages that could not be read", "reason", REJECTION_REASONS),
    "lock_losses": ("Runs that ended other than by a flush", "reason", LOSS_REASONS),
    "receiver_events": (
        "Other events that the receiver counts",
        "event",
        ("blanked_samples", *FRAME_OUTCOMES),
    ),
    "undelivered_frames": ("Frames that a slow or vanished client lost", "output", ("kiss", "ts")),
}
_GAUGES = {  # by the field of the status
    "locked": ("locked", "1 while the receiver is locked"),
    "mer_db": ("mer_decibels", "Modulation error ratio, estimated from decisions"),
    "carrier_offset": ("carrier_offset_hertz", "The carrier's distance from center_offset"),
    "clock_offset_ppm": ("clock_offset_ppm", "Positive when symbols arrive faster than the nominal rate"),
    "delay_spread": ("delay_spread_seconds", "RMS delay spread of the channel estimate"),
    "level_db": ("level_decibels", "Input power without DC, relative to full scale"),
    "clipping": ("clipping_ratio", "Share of I and Q values that sit on a rail"),
    "sample_rate": ("sample_rate_hertz", "The sample rate in force"),
    "input_age": ("input_age_seconds", "Time since samples last arrived, or since the start"),
    "loss_visible": ("loss_visible", "1 if the input's framing has an index, so that loss can be counted"),
    "load": ("load_ratio", "Seconds of processing for each second of signal; over 1 it cannot keep up"),
    "inbox_bytes": ("inbox_bytes", "Input that waits for the receiver"),
}


def make_registry(service: Overview) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Streams(service))
    ProcessCollector(registry=registry)
    return registry


class _Streams(Collector):
    def __init__(self, service: Overview) -> None:
        self._service, self._version = service, version("blindrx")

    def collect(self) -> Iterator[Metric]:
        streams = self._service.streams().values()
        tallies = {stream.name: stream.tally() for stream in streams}
        statuses = {stream.name: stream.status for stream in streams}
        yield from _counters(tallies)
        yield _delay(tallies)
        for field, (name, text) in _GAUGES.items():
            yield _gauge(name, text, {stream: getattr(status, field) for stream, status in statuses.items()})
        yield _gauge("warnings", "Warnings in the status", {n: len(s.warnings) for n, s in statuses.items()})
        workers = {stream.name: stream.worker for stream in streams}
        up = {name: worker.is_up and not worker.is_stuck for name, worker in workers.items()}
        yield _gauge("worker_up", "1 while the stream's worker is ready and answers", up)
        resident = {worker: worker.resident_bytes for worker in set(workers.values())}
        memory = {name: resident[worker] for name, worker in workers.items()}
        yield _gauge("worker_resident_bytes", "Resident memory of the stream's worker", memory)
        for event in ("lock", "frame"):
            times = {stream.name: getattr(stream, f"last_{event}") for stream in streams}
            yield _gauge(f"last_{event}_timestamp_seconds", f"Unix time of the last {event}, or 0", times)
        yield self._info(statuses)
        yield from self._reloads()

    def _reloads(self) -> Iterator[Metric]:
        family = CounterMetricFamily("blindrx_config_reloads", "Reloads of the config", labels=["result"])
        for result, count in self._service.reloads.items():
            family.add_metric([result], count)
        yield family
        text = "0 while the latest config is one that was refused"
        yield GaugeMetricFamily(
            "blindrx_config_last_reload_successful", text, self._service.config_is_current
        )

    def _info(self, statuses: dict[str, StreamStatus]) -> Metric:
        labels = ["stream", "waveform", "constellation", "framing", "version"]
        family = GaugeMetricFamily("blindrx_stream_info", "What each stream receives", labels=labels)
        for name, status in statuses.items():
            described = (status.waveform, status.constellation, status.framing)
            family.add_metric([name, *(text or "" for text in described), self._version], 1)
        return family


def _gauge(name: str, text: str, values: Mapping[str, float | None]) -> Metric:
    """A measurement that does not exist has no sample, rather than its last value."""
    family = GaugeMetricFamily(f"blindrx_{name}", text, labels=["stream"])
    for stream, value in values.items():
        if value is not None and math.isfinite(value):
            family.add_metric([stream], float(value))
    return family


def _counters(tallies: dict[str, Tally]) -> Iterator[Metric]:
    for name, text in _COUNTERS.items():
        family = CounterMetricFamily(f"blindrx_{name}", text, labels=["stream"])
        for stream, tally in tallies.items():
            family.add_metric([stream], tally[name])
        yield family
    for name, (text, label, known) in _LABELLED_COUNTERS.items():
        family = CounterMetricFamily(f"blindrx_{name}", text, labels=["stream", label])
        for stream, tally in tallies.items():
            seen = [key[1] for key in tally if isinstance(key, tuple) and key[0] == name]
            for value in dict.fromkeys([*known, *seen]):
                family.add_metric([stream, value], tally[name, value])
        yield family


def _delay(tallies: dict[str, Tally]) -> Metric:
    text = "For each symbol, the time from its samples' arrival to its publication"
    family = HistogramMetricFamily("blindrx_delay_seconds", text, labels=["stream"])
    bounds = [*map(str, DELAY_BUCKETS), "+Inf"]
    for stream, tally in tallies.items():
        counts = itertools.accumulate(tally["delay_bucket", n] for n in range(len(bounds)))
        family.add_metric([stream], list(zip(bounds, counts, strict=True)), tally["delay_seconds"])
    return family
