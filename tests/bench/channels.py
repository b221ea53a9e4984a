"""Many narrow streams on one input of 2.4 MS/s, played in real time."""

import time

import numpy as np
import psutil
from scipy import fft

from blindrx.service import Service, parse_config
from blindrx.sim.channel import gaussian
from blindrx_transport import IqPublisher, Subscriber

RATE, BAUD, MESSAGE = 2_400_000, 9600, 16_000
OFFSETS = range(-40 * 25_000, 40 * 25_000, 25_000)
SETTLING, MEASURED = 10, 8  # seconds


def band(rng, is_idle):
    """Some seconds that repeat with no seam: noise, and 20 dB above it QPSK on every offset."""
    seconds = 8 if is_idle else 1
    samples = gaussian(rng, seconds * RATE) * np.sqrt(RATE / BAUD / 100)
    hertz, spectrum = np.arange(-BAUD, BAUD), np.zeros(RATE, complex)
    pulse = np.sqrt(np.sin(np.pi / 2 * np.clip((0.675 - abs(hertz) / BAUD) / 0.35, 0, 1)) ** 2)
    for offset in () if is_idle else OFFSETS:
        spectrum[offset + hertz] = pulse * fft.fft(1j ** (rng.integers(4, size=BAUD) + 0.5))[hertz]
    return ((samples + np.tile(fft.ifft(spectrum), seconds) * RATE / BAUD) / 200).astype(np.complex64)


def done(state):
    tally = state.tally()
    return tally["processed_samples"] + tally["dropped_samples"] + tally["missing_samples"]


def measure(count, workers, samples):
    """Beyond 80 streams, several receive the same signal."""
    with IqPublisher("tcp://127.0.0.1:0", RATE) as radio:
        values = {
            "input": radio.endpoint,
            "output": "tcp://127.0.0.1:0",
            "http": "127.0.0.1:0",
            "max_delay": 60,
        }
        values |= {"waveform": "single-carrier", "sample_rate": RATE, "symbol_rate": BAUD, "idle_flush": 60}
        streams = {
            f"s{n}": {"center_offset": OFFSETS[n % len(OFFSETS)], "worker": f"w{n % workers}"}
            for n in range(count)
        }
        with (
            Service(parse_config(values | {"streams": streams})) as service,
            Subscriber(service.output, "s0/sy"),
        ):
            service.wait_until_ready()
            radio.wait_for_subscriber(10)
            states = service.streams.values()
            time.sleep(1)  # for every worker's subscription
            processes = [psutil.Process(service.streams[f"s{n}"].worker.pid) for n in range(workers)]

            def play(seconds):
                """The workers' processor time so far, and the samples that each has dealt with."""
                began, first = time.monotonic(), radio.index
                while (sent := radio.index - first) < seconds * RATE:
                    time.sleep(max(began + sent / RATE - time.monotonic(), 0))
                    radio.send(samples[radio.index % len(samples) :][:MESSAGE])
                while min(map(done, states)) < radio.index - RATE // 2:
                    time.sleep(0.1)
                return sum(sum(one.cpu_times()[:2]) for one in processes), np.mean(
                    [done(state) for state in states]
                )

            before, after = play(SETTLING), play(MEASURED)
            cores = (after[0] - before[0]) * RATE / (after[1] - before[1])
            locked = sum(state.status.locked for state in states)
            lost = max(
                state.tally()["dropped_samples"] + state.tally()["missing_samples"] for state in states
            )
            return (
                f"{locked:,}",
                f"{lost / radio.index:.0%}",
                f"{cores:.2f}",
                f"{sum(one.memory_info().rss for one in processes) / 1e6:.0f} MB",
            )


def many(_):
    yield "Streams", "Workers", "Input", "Locked", "Samples lost", "Their cores", "Their memory"
    for is_idle in (False, True):
        samples = band(np.random.default_rng(0), is_idle)
        for count, workers in ((8, 1), (64, 1), (256, 1), (512, 1), (1024, 2)):
            yield (
                f"{count:,}",
                str(workers),
                "noise" if is_idle else "signals",
                *measure(count, workers, samples),
            )
