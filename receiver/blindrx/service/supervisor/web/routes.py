"""Every HTTP route of the service."""

import json
from collections.abc import Sequence
from dataclasses import asdict

from prometheus_client import generate_latest

from blindrx.service.supervisor.state import StreamState
from blindrx.service.supervisor.web.metrics import make_registry
from blindrx.service.supervisor.web.page.routes import page_routes, plain
from blindrx.service.supervisor.web.server import Response, Route

_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"


def make_routes(streams: Sequence[StreamState]) -> dict[str, Route]:
    registry = make_registry(streams)
    return {
        **page_routes(streams),
        "/status": lambda _: _statuses(streams),
        "/metrics": lambda _: Response(generate_latest(registry), _EXPOSITION),
        "/healthz": lambda _: _health(streams),
        "/readyz": lambda _: _readiness(streams),
    }


def is_ready(streams: Sequence[StreamState]) -> bool:
    """All have had their turn to start, and some work: one stream's failure must not cut off the others."""
    children = [child for stream in streams for child in (stream.worker, stream.relay) if child]
    started = all(child.settled.is_set() and not child.refusal for child in children)
    return started and any(stream.worker.is_up for stream in streams)


def _readiness(streams: Sequence[StreamState]) -> Response:
    return Response("ready\n") if is_ready(streams) else _overview(streams)._replace(status=503)


def _health(streams: Sequence[StreamState]) -> Response:
    stuck = [s.name for s in streams if s.worker.is_stuck or (s.relay and s.relay.is_stuck)]
    return Response(f"stuck: {', '.join(stuck)}\n", status=503) if stuck else Response("ok\n")


def _overview(streams: Sequence[StreamState]) -> Response:
    return Response("".join(f"{stream.name}: {stream.status.reason}\n" for stream in streams))


def _statuses(streams: Sequence[StreamState]) -> Response:
    statuses = {stream.name: plain(asdict(stream.status)) for stream in streams}
    return Response(json.dumps({"v": 1, "streams": statuses}), "application/json")
