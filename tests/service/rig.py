"""A real service on loopback, with a subscriber that keeps everything."""

import urllib.error
import urllib.request
from contextlib import contextmanager

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from blindrx import Output
from blindrx.service import Service, parse_config
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from blindrx_transport import Subscriber
from tests.transport.wire import PATIENCE, until

COLD_START = 600
QPSK = {"sample_rate": 1e6, "symbol_rate": 250e3, "constellation": "qpsk"}
BASE = {"output": "tcp://127.0.0.1:0", "http": "127.0.0.1:0", "waveform": "single-carrier", **QPSK}
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def signal(count=80_000, seed=1, level_db=0, **settings):
    """Samples, and the symbols in them."""
    return Radio("single-carrier", QPSK | settings, snr_db=25, seed=seed, level_db=level_db).read(count)


def parts(samples, size=4096):
    return [(start, samples[:, start : start + size]) for start in range(0, samples.shape[1], size)]


def send(radio, samples):
    for _, part in parts(samples):
        radio.send(part)


def get(url):
    try:
        with _DIRECT.open(url, timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def as_output(message):
    header, symbols = message.header, message.array
    return Output(symbols, header["input_index"], header["continues"], None, header["constellation"])


class Rig:
    def __init__(self, service, subscriber):
        self.service, self.subscriber, self.heard = service, subscriber, []

    def drain(self):
        while message := self.subscriber.receive(0):
            self.heard.append(message)

    def messages(self, kind, stream="rx0"):
        self.drain()
        return [message for message in self.heard if (message.stream, message.kind) == (stream, kind)]

    def forget(self):
        self.drain()
        self.heard.clear()

    def status(self, stream="rx0"):
        return self.service.streams[stream].status

    def metric(self, name, stream="rx0", **labels):
        """None if it has no sample."""
        families = text_string_to_metric_families(get(f"{self.service.url}/metrics")[1])
        wanted = f"blindrx_{name}", {"stream": stream, **labels}
        return next((s.value for f in families for s in f.samples if (s.name, s.labels) == wanted), None)

    def count(self, key, stream="rx0"):
        return self.service.streams[stream].tally()[key]

    def await_symbols(self, count, stream="rx0"):
        until(lambda: sum(message.array.size for message in self.messages("symbols", stream)) >= count)
        return self.messages("symbols", stream)

    def await_flush(self, samples, stream="rx0"):
        """Until `samples` in all have been dealt with, and the last symbols have come out and arrived."""
        until(
            lambda: self.count("processed_samples", stream) + self.count("dropped_samples", stream) >= samples
        )
        until(lambda: self.status(stream).clipping is None)
        statuses = len(self.messages("status", stream))
        until(lambda: len(self.messages("status", stream)) > statuses)

    def expect(self, sent, stream="rx0", share=0.95):
        """Asserts that that share of the sent symbols comes back, and right."""
        result = score(map(as_output, self.await_symbols(share * sent.size, stream)), sent)
        assert result.error_rate < 2e-3
        assert result.mer_db > 15
        return result


def config_of(**values):
    return parse_config(BASE | {"idle_flush": 0.2, "status_interval": 0.05, "max_delay": 600} | values)


@contextmanager
def serving(keys=None, topics=(), reloadable=False, **values):
    with Service(config_of(**values), reloadable) as service:
        assert service.wait_until_ready(COLD_START)
        with Subscriber(service.output, *topics, **keys or {}) as subscriber:
            rig = Rig(service, subscriber)
            until(lambda: all(rig.messages("status", name) for name in service.streams))
            yield rig


def qpsk_error(symbols):
    """Mean squared distance to the nearest point."""
    return float(
        np.mean(np.abs(symbols - (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) / 2**0.5) ** 2)
    )
