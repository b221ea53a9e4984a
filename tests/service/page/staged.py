"""The real HTTP server and page in front of streams whose reports a test makes up."""

import time
from contextlib import closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from blindrx.service import parse_config
from blindrx.service.reports import Snapshot, StreamStatus, Tally
from blindrx.service.supervisor.history import History
from blindrx.service.supervisor.web.routes import PAGE
from blindrx.service.supervisor.web.server import HttpServer
from blindrx.service.supervisor.web.views import Views
from tests.helpers import noise

LINK = {"waveform": "single-carrier", "sample_rate": 1e6, "symbol_rate": 2e3, "constellation": "qpsk"}
FLOWING = StreamStatus(
    waveform="single-carrier", constellation="qpsk", sample_rate=1e6, clipping=0.0, input_age=0.1
)
LOCKED = replace(FLOWING, locked=True, reason="the symbols fit qpsk", mer_db=21.0)
WAITING = replace(FLOWING, reason="waiting for a signal: the last one faded or ended")
SEARCHING = replace(FLOWING, reason="there is a signal, but it does not fit qpsk")
CLIPPING = replace(LOCKED, clipping=0.16, warnings=("the input is clipping: lower the radio's gain",))
SILENT = StreamStatus(reason="the input has paused", input_age=200.0)
SAMPLES = noise(0, 1, 4096) / 100 + np.exp(0.5j * np.arange(4096)).astype(np.complex64) / 10


class Staged:
    """Stands in for a `StreamState`. Its worker reports whenever it is looked at."""

    def __init__(self, name, status=LOCKED, **values):
        self.config = parse_config(LINK | {"name": name} | values).streams[0]
        self.name, self.said, self.history, self.counts = name, status, History(), Tally()
        self.snapshot = Snapshot(SAMPLES, noise(1, 1, 500), None, self.config.checked)
        self.worker, self.watched = SimpleNamespace(silent_seconds=0), 0

    @property
    def status(self):
        self.history.add(time.time(), self.said, Tally())
        return self.said

    def tally(self):
        return self.counts

    def watch(self):
        self.watched += 1
        return self.snapshot


@contextmanager
def staged(streams):
    """Yields the page's address."""
    with closing(HttpServer("127.0.0.1:0", {**PAGE, "/view": Views(lambda: streams).answer})) as server:
        yield server.url
