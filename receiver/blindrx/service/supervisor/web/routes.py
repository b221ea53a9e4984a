"""Every HTTP route of the service.

The live page polls `/view?stream=NAME` for every stream's state, and the panels of the one named. Only that
one is asked for its signals, and only while a page polls. The sums are done here, in the supervising process,
and at a limited rate however many pages are open.
"""

import json
import math
import threading
import time
from base64 import b64encode
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from importlib.resources import files
from typing import Any

import numpy as np
from prometheus_client import generate_latest

from blindrx.protocols.text import describe
from blindrx.results import FRAME_OUTCOMES, LOSS_REASONS, Frame
from blindrx.service.reports import Snapshot
from blindrx.service.supervisor.state import Overview, StreamState
from blindrx.service.supervisor.web.metrics import make_registry
from blindrx.service.supervisor.web.server import Response, Route

_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
    **{
        f"/{name}.js": (f"{name}.js", "text/javascript")
        for name in ("page", "panels", "chart", "units", "frames")
    },
}
_NOTHING_FROM_OUTSIDE = {"Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'"}
_SAMPLES = ("input_samples", "missing_samples", "dropped_samples")
_COUNTS = (*_SAMPLES, "symbols", "frames", "runs", "worker_restarts")
_FRESH_SECONDS = 0.25
_SPARK_SECONDS = 60


def make_routes(service: Overview) -> dict[str, Route]:
    registry = make_registry(service)
    return {
        **{path: _file(*entry) for path, entry in _FILES.items()},
        "/view": _Views(service).answer,
        "/status": lambda _: _statuses(service.streams().values()),
        "/metrics": lambda _: Response(generate_latest(registry), _EXPOSITION),
        "/healthz": lambda _: _health(service.streams().values()),
        "/readyz": lambda _: _readiness(service),
    }


def is_ready(service: Overview) -> bool:
    """All have had their turn to start, and some work.

    Neither one worker's failure, nor one that a reload adds, may cut off the others.
    """
    workers = {stream.worker for stream in service.streams().values()}
    if workers and all(worker.settled.is_set() and not worker.refusal for worker in workers):
        service.has_started = True
    return service.has_started and any(worker.is_up for worker in workers)


def _readiness(service: Overview) -> Response:
    if is_ready(service):
        return Response("ready\n")
    return Response(
        "".join(f"{name}: {s.status.reason}\n" for name, s in service.streams().items()), status=503
    )


def _health(streams: Iterable[StreamState]) -> Response:
    stuck = [stream.name for stream in streams if stream.worker.is_stuck]
    return Response(f"stuck: {', '.join(stuck)}\n", status=503) if stuck else Response("ok\n")


def _statuses(streams: Iterable[StreamState]) -> Response:
    statuses = {stream.name: _plain(asdict(stream.status)) for stream in streams}
    return Response(json.dumps({"v": 1, "streams": statuses}), "application/json")


def _file(name: str, kind: str) -> Route:
    body = files(__package__).joinpath("page", name).read_bytes()
    return lambda _: Response(body, f"{kind}; charset=utf-8", headers=_NOTHING_FROM_OUTSIDE)


class _Views:
    def __init__(self, service: Overview) -> None:
        self._service = service
        self._answers: dict[str, tuple[float, Response]] = {}
        self._lock = threading.Lock()

    def answer(self, query: Mapping[str, str]) -> Response:
        """A name that is not known, as from an old bookmark, gets the first stream."""
        if not (streams := self._service.streams()):
            return Response("starting\n", status=503)
        stream = streams.get(query.get("stream", "")) or next(iter(streams.values()))
        with self._lock:
            now = time.monotonic()
            self._answers = {name: kept for name, kept in self._answers.items() if now < kept[0]}
            if stream.name not in self._answers:
                body = {"v": 1, "streams": [_summary(s) for s in streams.values()], **_detail(stream)}
                text = json.dumps(_plain(body), separators=(",", ":"))
                self._answers[stream.name] = now + _FRESH_SECONDS, Response(text, "application/json")
            return self._answers[stream.name][1]


def _summary(stream: StreamState) -> dict[str, Any]:
    recent = np.array([mer for _, mer in stream.mer_history()[-_SPARK_SECONDS:]], float)
    return {"name": stream.name, "status": asdict(stream.status), "recent_mer": recent}


def _detail(stream: StreamState) -> dict[str, Any]:
    tally, snapshot = stream.tally(), stream.watch()
    history = np.array(stream.mer_history(), float).reshape(-1, 2)
    settings = vars(snapshot.settings) if snapshot and snapshot.settings else {}
    rejected = sum(n for key, n in tally.items() if isinstance(key, tuple) and key[0] == "rejected_messages")
    return {
        "name": stream.name,
        "input": stream.config.input.input,
        "settings": {name: value for name, value in settings.items() if isinstance(value, str | int | float)},
        "counts": {name: tally[name] for name in _COUNTS} | {"rejected_messages": rejected},
        "lock_losses": {reason: tally["lock_losses", reason] for reason in LOSS_REASONS},
        "history": {"seconds": history[:, 0] - time.time(), "mer_db": history[:, 1]},
        "view": _panels(stream, snapshot) if snapshot else None,
        "frames": [_frame(*heard) for heard in snapshot.frames] if snapshot else [],
        "frame_outcomes": {name: tally["receiver_events", name] for name in FRAME_OUTCOMES},
    }


def _frame(heard: float, frame: Frame) -> dict[str, Any]:
    about = {"time": heard, "bytes": len(frame.data), "mer_db": frame.mer_db, "corrected": frame.corrected}
    return about | {"text": describe(frame.protocol, frame.data)}


def _panels(stream: StreamState, snapshot: Snapshot) -> dict[str, Any]:
    from blindrx.display.view import make_view  # SciPy is loaded only once someone looks

    status = stream.status
    signals = snapshot.samples, snapshot.symbols, snapshot.channel
    return asdict(make_view(status.sample_rate, snapshot.settings, *signals, status.carrier_offset))


def _plain(value: Any) -> Any:
    """As JSON can hold it. An array is {"f4": base64 of little-endian floats}, with I and Q in turn."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 1):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return {"f4": b64encode(value.astype("<c8" if value.dtype.kind == "c" else "<f4").tobytes()).decode()}
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
