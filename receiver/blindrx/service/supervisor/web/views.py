"""The answer to `/view`, which the live page polls.

It has the panels of the stream named by `stream`. Only that one is asked for its signals, and only while a
page polls without `brief`. With `most` it lists that many streams whose names hold `find`, the troubled ones
first; without, all of them in order. The sums are done here, in the supervising process, and at a limited
rate however many pages are open.
"""

import json
import math
import threading
import time
from base64 import b64encode
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from blindrx.constellations import UNKNOWN
from blindrx.protocols.text import describe
from blindrx.results import FRAME_OUTCOMES, LOSS_REASONS, Frame
from blindrx.service.reports import Snapshot, StreamStatus
from blindrx.service.settings import composed
from blindrx.service.supervisor.history import SECONDS, Second, state_of
from blindrx.service.supervisor.state import StreamState
from blindrx.service.supervisor.web.server import Response

_SAMPLES = ("input_samples", "missing_samples", "dropped_samples")
_COUNTS = (*_SAMPLES, "symbols", "frames", "runs", "worker_restarts")
_FRESH_SECONDS = 0.25
_STALE_SECONDS = 3  # of a worker's silence, after which its last word no longer counts as current
_SPARK_SECONDS = 60
_TONES = {"down": "bad", "no input": "bad", "stalled": "warn", "searching": "warn", "locked": "good"}
_URGENCY = {"bad": 0, "warn": 1}
_FOLLOW_THE_RADIO = ("sample_rate", "center_offset", "antennas")


class _Standing(NamedTuple):
    stream: StreamState
    status: StreamStatus
    state: str
    tone: str
    """bad, warn, good or calm."""
    silence: float | None
    """Seconds since the worker's last report, if that is too long."""


class Views:
    def __init__(self, streams: Callable[[], Iterable[StreamState]]) -> None:
        self._streams = streams
        self._kept: dict[tuple[str, ...], tuple[float, Any]] = {}
        self._lock = threading.Lock()

    def answer(self, query: Mapping[str, str]) -> Response:
        """With no name it shows the first stream. A name that is not known comes back as `unknown`."""
        name, most = composed(query.get("stream", "")), query.get("most", "")
        with self._lock:
            standings: list[_Standing] = self._recent(("all",), lambda: list(map(_standing, self._streams())))
            chosen = next((each for each in standings if name in ("", each.stream.name)), None)
            detail = {"name": None, "unknown": name[:80]}
            if chosen:
                watched = "brief" not in query
                key = "detail", chosen.stream.name, str(watched)
                detail = self._recent(key, lambda: plain(_detail(chosen, standings, watched)))
        find = composed(query.get("find", "")).casefold()
        found = listed = [each for each in standings if find in each.stream.name.casefold()]
        if most.isdecimal() and len(most) < 9:
            listed = sorted(found, key=_rank)[: int(most)]
        totals = {
            "streams": len(standings),
            "found": len(found),
            "troubled": sum(each.tone in _URGENCY for each in standings),
            "states": Counter(each.state for each in standings),
        }
        body = {"v": 1, "streams": plain([_summary(each) for each in listed]), "totals": totals, **detail}
        return Response(json.dumps(body, separators=(",", ":")), "application/json")

    def _recent(self, key: tuple[str, ...], make: Callable[[], Any]) -> Any:
        now = time.monotonic()
        self._kept = {key: kept for key, kept in self._kept.items() if now < kept[0]}
        if key not in self._kept:
            self._kept[key] = now + _FRESH_SECONDS, make()
        return self._kept[key][1]


def _standing(stream: StreamState) -> _Standing:
    status, silence = stream.status, stream.worker.silent_seconds
    state: str = state_of(status)
    if silence > _STALE_SECONDS and state not in ("down", "starting", "closed"):
        state = "stalled"
    tone = _TONES.get(state, "calm")
    tone = "warn" if status.warnings and tone != "bad" and state != "closed" else tone
    return _Standing(stream, status, state, tone, silence if state == "stalled" else None)


def _rank(standing: _Standing) -> tuple[int, bool, bool]:
    """One that fails comes before one that only warns, since an input's warning is on all its streams."""
    works = _TONES.get(standing.state) not in _URGENCY
    return _URGENCY.get(standing.tone, len(_URGENCY)), works, standing.state == "closed"


def _summary(standing: _Standing) -> dict[str, Any]:
    history = standing.stream.history
    recent = [
        each.mer_db if each.heard_db is None else each.heard_db for each in history.seconds(_SPARK_SECONDS)
    ]
    last = history.last
    return {
        "name": standing.stream.name,
        "status": vars(standing.status),
        "state": standing.state,
        "tone": standing.tone,
        "silence": standing.silence,
        "recent_mer": np.array(recent, float),
        "last": last and {"age": time.time() - last.end, "mer_db": last.mer_db, "symbols": last.symbols},
    }


def _detail(chosen: _Standing, standings: list[_Standing], watched: bool) -> dict[str, Any]:
    stream = chosen.stream
    tally, snapshot = stream.tally(), stream.watch() if watched else None
    settings = vars(snapshot.settings) if snapshot and snapshot.settings else {}
    settings = {name: value for name, value in settings.items() if isinstance(value, str | int | float)}
    if snapshot and snapshot.constellation and settings.get("constellation") == UNKNOWN:
        settings["constellation"] = str(snapshot.constellation)
    feed = stream.config.feed
    neighbours = [each for each in standings if each.stream.config.feed == feed]
    rejected = sum(n for key, n in tally.items() if isinstance(key, tuple) and key[0] == "rejected_messages")
    return {
        "name": stream.name,
        "chosen": _summary(chosen),
        "input": stream.config.input.input,
        "settings": settings,
        "detected": _detected(stream, settings),
        "counts": {name: tally[name] for name in _COUNTS} | {"rejected_messages": rejected},
        "lock_losses": {reason: tally["lock_losses", reason] for reason in LOSS_REASONS},
        "history": _history(stream),
        "bands": [_band(each) for each in neighbours if each is chosen or each.state != "closed"],
        "view": _panels(chosen.status, snapshot) if snapshot else None,
        "frames": [_frame(*heard) for heard in snapshot.frames] if snapshot else [],
        "frame_outcomes": {name: tally["receiver_events", name] for name in FRAME_OUTCOMES},
    }


def _frame(heard: float, frame: Frame) -> dict[str, Any]:
    about = {"time": heard, "bytes": len(frame.data), "mer_db": frame.mer_db, "corrected": frame.corrected}
    return about | {"text": describe(frame.protocol, frame.data)}


def _detected(stream: StreamState, settings: dict[str, Any]) -> list[str]:
    """The settings in force that came from the signal, and not from the config or the radio."""
    config = stream.config
    if config.waveform is None:
        return ["waveform", *(name for name in settings if name not in config.receiver)]
    given = vars(config.checked)
    return [
        name for name, value in settings.items() if name not in _FOLLOW_THE_RADIO and value != given.get(name)
    ]


def _history(stream: StreamState) -> dict[str, Any]:
    now, seconds = time.time(), stream.history.seconds()
    receptions = stream.history.receptions(now - SECONDS)
    return {
        "seconds": np.array([each.time - now for each in seconds]),
        "mer_db": np.array([each.mer_db for each in seconds], float),
        "tones": [_tone_of(each) for each in seconds],
        "runs": {
            "seconds": np.array([each.start - now for each in receptions]),
            "mer_db": np.array([each.mer_db for each in receptions], float),
            "count": sum(each.runs for each in receptions),
        },
    }


def _tone_of(second: Second) -> str:
    if second.state == "closed":  # no more reports are due
        return "closed"
    return _TONES.get(second.state, "calm") if second.heard_db is None else "good"


def _band(standing: _Standing) -> dict[str, Any]:
    """Where a stream lies, in Hz from its input's centre. One that finds its own waveform is only a point."""
    config, centre = standing.stream.config, standing.status.center_offset
    centre = config.checked.center_offset if centre is None else centre
    low, high = config.checked.traits.band if config.waveform and config.sample_rate else (0, 0)
    return {"name": config.name, "tone": standing.tone, "low": centre + low, "high": centre + high}


def _panels(status: StreamStatus, snapshot: Snapshot) -> dict[str, Any]:
    from blindrx.display.view import make_view  # SciPy is loaded only once someone looks

    signals = snapshot.samples, snapshot.symbols, snapshot.channel
    return vars(
        make_view(
            status.sample_rate, snapshot.settings, *signals, status.carrier_offset, snapshot.constellation
        )
    )


def plain(value: Any) -> Any:
    """As JSON can hold it. An array is {"f4": base64 of little-endian floats}, with I and Q in turn."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, dict) or hasattr(value, "__dataclass_fields__"):
        return {key: plain(item) for key, item in (value if isinstance(value, dict) else vars(value)).items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 1):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return {"f4": b64encode(value.astype("<c8" if value.dtype.kind == "c" else "<f4").tobytes()).decode()}
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
