"""Every HTTP route of the service."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from importlib.resources import files

from prometheus_client import generate_latest

from blindrx.service.supervisor.state import Overview, StreamState
from blindrx.service.supervisor.web.metrics import make_registry
from blindrx.service.supervisor.web.server import Response, Route
from blindrx.service.supervisor.web.views import Views, plain

_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"
_SCRIPTS = ("page", "streams", "panels", "waterfall", "frames", "chart", "dom", "units")
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in _SCRIPTS},
}
_NOTHING_FROM_OUTSIDE = {"Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'"}


def make_routes(service: Overview) -> dict[str, Route]:
    registry = make_registry(service)
    return {
        **PAGE,
        "/view": Views(lambda: service.streams().values()).answer,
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
    statuses = {stream.name: plain(asdict(stream.status)) for stream in streams}
    return Response(json.dumps({"v": 1, "streams": statuses}), "application/json")


def _file(name: str, kind: str) -> Route:
    body = files(__package__).joinpath("page", name).read_bytes()
    return lambda _: Response(body, f"{kind}; charset=utf-8", headers=_NOTHING_FROM_OUTSIDE)


PAGE = {path: _file(*entry) for path, entry in _FILES.items()}
