"""The real command in processes of its own, seen from outside: throughput, delay, start-up and memory."""

import gc
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
from prometheus_client.parser import text_string_to_metric_families

from blindrx import waveforms
from blindrx.sim.radio import Radio
from blindrx_transport import IqPublisher, Subscriber
from tests.bench import peers
from tests.bench.peers import QPSK
from tests.bench.receivers import CHAINS

BLINDRX = str(Path(sys.executable).with_name("blindrx"))
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def flags(settings):
    return [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


class Service:
    def __init__(self, radio, push, environment):
        self.sender = IqPublisher("tcp://127.0.0.1:0", radio.settings.sample_rate, push=push)
        self.http, output, began = free_address(), f"tcp://{free_address()}", time.monotonic()
        where = {"input": self.sender.endpoint, "socket": "pull" if push else "sub", "output": output}
        settings = where | radio.values | {"http": self.http, "waveform": radio.waveform}
        command = [BLINDRX, "serve", *flags(settings)]
        self.process = psutil.Popen(command, stderr=subprocess.DEVNULL, env=os.environ | environment)
        self.subscriber = Subscriber(output, "rx0/symbols")
        while self.process.poll() is None and time.monotonic() < began + 300:
            with suppress(OSError):
                self.get("/readyz")
                break
            time.sleep(0.02)
        self.seconds_to_ready = time.monotonic() - began

    def get(self, path):
        return DIRECT.open(f"http://{self.http}{path}", timeout=5).read().decode()

    def metric(self, name):
        families = text_string_to_metric_families(self.get("/metrics"))
        return sum(s.value for family in families for s in family.samples if s.name == f"blindrx_{name}")

    def family(self):
        return [self.process, *self.process.children(recursive=True)]

    def cpu_seconds(self):
        return sum(sum(process.cpu_times()[:2]) for process in self.family())

    def megabytes(self):
        return sum(process.memory_info().rss for process in self.family()) / 1e6


@contextmanager
def serving(radio, push=False, **environment):
    service = Service(radio, push, environment)
    try:
        if not service.sender.wait_for_subscriber(10):
            raise RuntimeError("the service did not connect")
        time.sleep(0.5)
        yield service
    finally:
        service.process.terminate()
        service.process.wait()
        service.subscriber.close()
        service.sender.close()


def qpsk(sample_rate=2e6, samples_per_symbol=2):
    rates = {"sample_rate": sample_rate, "symbol_rate": sample_rate / samples_per_symbol}
    return Radio("single-carrier", QPSK | rates, snr_db=20, carrier_offset=1e-4 * sample_rate)


def flat_out(service, samples, repeats):
    """MS/s for each CPU-second of all the service's processes, and the symbols that came back."""
    began, symbols, size = service.cpu_seconds(), 0, 16_384
    for at in list(range(0, samples.shape[1], size)) * repeats:
        service.sender.send(samples[:, at : at + size])
        while message := service.subscriber.receive(0):
            symbols += message.array.size
    while message := service.subscriber.receive(0.3):
        symbols += message.array.size
    return repeats * samples.shape[1] / (service.cpu_seconds() - began) / 1e6, symbols


def throughput(_):
    radio, repeats = qpsk(20e6), 20
    samples = radio.read(1 << 24)[0]
    with serving(radio, push=True) as service:
        rates, symbols = np.transpose([flat_out(service, samples, repeats) for _ in range(3)])
    if min(symbols) < 0.49 * repeats * samples.size:
        raise RuntimeError(f"only {min(symbols)} symbols came back")
    yield "The whole service, QPSK", "MS/s", "Against"
    for peer in (peers.symtrack, peers.gnuradio):
        yield "All processes and threads", f"{max(rates):.0f}", peers.against(max(rates), peer)


def page(_):
    """The page's work does not grow with the sample rate, so a slow input shows it best."""

    def shares(service, radio, watched, seconds):
        worker, own, began = service.cpu_seconds(), sum(service.process.cpu_times()[:2]), time.monotonic()
        for step in range(10 * seconds):
            service.sender.send(radio.read(16_384)[0])
            if watched and step % 5 == 0:  # as often as the page asks
                service.get("/view")
            time.sleep(0.1)
        own = sum(service.process.cpu_times()[:2]) - own
        return np.array([service.cpu_seconds() - worker - own, own]) / (time.monotonic() - began)

    yield "Share of a core for the live page", "Worker", "Supervisor"
    for waveform in ("single-carrier", "cp-ofdm", "mimo-zp"):
        radio = Radio(waveform)
        with serving(radio) as service:
            plan = (False, 1), (False, 10), (True, 2), (True, 10)
            _, alone, _, watched = (shares(service, radio, *part) for part in plan)
        yield f"`{waveform}`", *(f"{share:.1%}" for share in watched - alone)


def sizing(_):
    yield "Waveform", "MS/s for each core", "Worker", "Supervisor"
    links = {link[0]: link[:3] for link in reversed(CHAINS.values())}
    for waveform, settings, conditions in [*reversed(links.values()), ("wifi", {}, {})]:
        radio = Radio(waveform, settings, **conditions)
        samples, sent = radio.read(1 << 24)
        with serving(radio, push=True) as service:
            rate, symbols = flat_out(service, samples, 6)
            worker, own = service.metric("worker_resident_bytes"), service.process.memory_info().rss
        if symbols < 0.9 * 6 * sent.size:
            raise RuntimeError(f"only {symbols} symbols of {waveform} came back")
        yield f"`{waveform}`", f"{rate:.0f}", f"{worker / 1e6:.0f} MB", f"{own / 1e6:.0f} MB"


def paced(sample_rate, samples_per_symbol, size, seconds):
    """Sends in real time. Returns the delays of symbols in the last two thirds, and the samples lost."""
    radio = qpsk(sample_rate, samples_per_symbol)
    messages = [radio.read(size)[0] for _ in range(int(seconds * sample_rate / size))]
    sent, received = [], []
    gc.freeze()  # a full collection here takes some 80 ms, which would count as the service's delay
    with serving(radio) as service:
        began = time.perf_counter()
        for n, samples in enumerate(messages, 1):
            sent.append(time.perf_counter())
            service.sender.send(samples)
            due = began + n * size / sample_rate
            while True:  # what has come is read even when sending is late, or it would seem late too
                if message := service.subscriber.receive(max(due - time.perf_counter() - 0.001, 0)):
                    received.append((time.perf_counter(), message.header["input_index"], message.array.size))
                elif time.perf_counter() >= due:
                    break
        lost = service.metric("dropped_samples_total") + service.metric("missing_samples_total")
    delays = [
        at - np.array(sent)[(index + samples_per_symbol * np.arange(0, count, 16)) // size]
        for at, index, count in received[len(received) // 3 :]
    ]
    return 1e3 * np.concatenate(delays), lost


def delay(_):
    yield "Input", "Message", "Median", "99th percentile", "Samples lost, acquisition included"
    for name, *link in [
        ("9600 baud at 48 kS/s", 48e3, 5, 4096, 6),
        ("2 MS/s", 2e6, 2, 4096, 5),
        ("10 MS/s", 10e6, 2, 16_384, 3),
        ("20 MS/s", 20e6, 2, 16_384, 3),
    ]:
        delays, lost = paced(*link)
        median, worst = np.percentile(delays, [50, 99])
        yield name, str(link[2]), f"{median:.1f} ms", f"{worst:.1f} ms", f"{lost:.0f}"


def start_up(_):
    yield "Seconds until ready", "Cold cache", "Warm cache", "Memory after a cold start"
    unknown = Radio("single-carrier")
    unknown.waveform, unknown.values = "auto", {"sample_rate": 1e6}
    for radio in [*map(Radio, waveforms.names()), unknown]:
        with tempfile.TemporaryDirectory() as cache:
            times, sizes = [], []
            for _ in range(2):
                with serving(radio, BLINDRX_CACHE_DIR=cache) as service:
                    times.append(f"{service.seconds_to_ready:.1f}")
                    sizes.append(service.megabytes())
        yield radio.waveform, *times, f"{sizes[0]:.0f} MB"
    began = time.monotonic()
    subprocess.run([BLINDRX, "serve", "--help"], check=True, stdout=subprocess.DEVNULL)
    yield "`blindrx serve --help`", "", f"{time.monotonic() - began:.1f}", ""


def decode(_):
    """A process reports its own peak, since a child's `ru_maxrss` starts from its parent's."""
    program = "import sys; from blindrx.cli.main import main; main(); print(open('/proc/self/status').read())"
    yield "`decode`, samples", "CPU-seconds", "Peak memory"
    with tempfile.TemporaryDirectory() as folder:
        source, samples = Path(folder, "in.cs8"), qpsk().read(20_000_000)[0]
        piece = (30 * samples.view(np.float32)).round().astype(np.int8).tobytes()
        for repeats in (5, 50):
            with source.open("wb") as file:
                file.writelines([piece] * repeats)
            arguments = [
                "decode",
                source,
                "-o",
                Path(folder, "out.cf32"),
                "--waveform=single-carrier",
                *flags(QPSK),
            ]
            began = sum(os.times()[2:4])
            said = subprocess.run(
                [sys.executable, "-c", program, *arguments], capture_output=True, check=True
            )
            peak = int(said.stdout.split(b"VmHWM:")[1].split()[0]) * 1024 / 1e6
            yield f"{repeats * samples.size:.0e}", f"{sum(os.times()[2:4]) - began:.1f}", f"{peak:.0f} MB"
