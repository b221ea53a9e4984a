"""The tables of docs/broadcast.md and docs/cp-ofdm.md. DVB-T's need GNU Radio."""

import tempfile
import time
from fractions import Fraction

import numpy as np

from blindrx import Receiver
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from tests.bench.protocols import gnuradio
from tests.helpers import noise, receive
from tests.protocols import senders

_RATE = 64e6 / 7
_BITS = {"qpsk": 2, "16qam": 4, "64qam": 6}


def _on_air(folder, mode, count):
    """About `count` samples of unit power from GNU Radio, 1.3 kHz off tune, and the packets in them."""
    size, prefix, name, rate = mode
    packets = int(count / (size + prefix) * size * 189 / 256 * _BITS[name] * Fraction(rate) / 1632)
    packets = senders.transport_packets(np.random.default_rng(0), packets)
    packets.tofile(f"{folder}/sent")
    gnuradio("send", f"{folder}/sent", f"{folder}/air", *mode)
    clean = np.fromfile(f"{folder}/air", np.complex64)[100_001:]
    turns = np.exp(2j * np.pi * 1300 / _RATE * np.arange(len(clean))).astype(np.complex64)
    return clean / clean.std() * turns, set(packets.view("V188").ravel().tolist())


def _noisy(clean, cn_db):
    return (clean + noise(0, len(clean)) * np.float32((2048 / 1705 * 10 ** (-cn_db / 10)) ** 0.5)).astype(
        np.complex64
    )


def dvb_t_speed(_):
    yield "Mode", "To cells, MS for each CPU-second", "GNU Radio, to packets", "Ratio"
    for mode in ((8192, 256, "64qam", "2/3"), (2048, 256, "16qam", "3/4")):
        with tempfile.TemporaryDirectory() as folder:
            samples = _noisy(_on_air(folder, mode, 36e6)[0], 24)
            samples.tofile(f"{folder}/air")
            theirs = gnuradio("receive", f"{folder}/air", f"{folder}/got", *mode)
        Receiver("cp-ofdm", preset="dvb-t").warm_up()
        start, receiver = time.process_time(), Receiver("cp-ofdm", preset="dvb-t")
        for at in range(0, len(samples), 1 << 18):
            receiver.process(samples[at : at + (1 << 18)])
        ours = time.process_time() - start
        assert receiver.status.locked
        speeds = (f"{len(samples) / 1e6 / seconds:.1f}" for seconds in (ours, theirs))
        yield f"{mode[0] // 1024}k, guard 1/{mode[0] // mode[1]}, {mode[2]}", *speeds, f"{theirs / ours:.1f}"


def dvb_t_threshold(_):
    """The lowest C/N, in whole dB, with 99.9% of the packets that the receiver gets from a clean signal."""
    yield "Mode", "Echo of −10 dB", "blindrx, C/N in dB", "GNU Radio"
    for mode, delay, count in (
        ((2048, 256, "16qam", "3/4"), 0, 1.6e6),
        ((2048, 256, "16qam", "3/4"), 90, 1.6e6),
    ):
        with tempfile.TemporaryDirectory() as folder:
            clean, sent = _on_air(folder, mode, count)
            heard = (clean + 0.316 * np.roll(clean, delay)) / 1.049 if delay else clean

            def ours(samples, sent=sent):
                outputs = receive(Receiver(protocol="dvb-t", sample_rate=_RATE), samples[None])
                return len(sent.intersection(frame.data for output in outputs for frame in output.frames))

            def theirs(samples, mode=mode, sent=sent, folder=folder):
                samples.tofile(f"{folder}/air")
                gnuradio("receive", f"{folder}/air", f"{folder}/got", *mode)
                return len(sent.intersection(np.fromfile(f"{folder}/got", "V188").tolist()))

            lowest = [_lowest(run, heard, 0.999 * run(_noisy(clean, 40))) for run in (ours, theirs)]
        yield f"2k, guard 1/8, {mode[2]} {mode[3]}", f"at {delay} samples" if delay else "none", *lowest


def _lowest(run, heard, needed):
    bad, good = 8, 32
    if run(_noisy(heard, good)) < needed:
        return f"over {good}"
    while good - bad > 1:
        middle = (good + bad) // 2
        bad, good = (bad, middle) if run(_noisy(heard, middle)) >= needed else (middle, good)
    return str(good)


def fading(_):
    yield "Doppler, Hz", "Of the symbol rate", "Trials in one run", "Median symbol errors", "Worst"
    for doppler in (100, 300, 1000, 3000):
        results = []
        for seed in range(10):
            settings = {"preset": "hiperlan2", "sample_rate": 20e6, "training": []}
            radio = Radio("cp-ofdm", settings, snr_db=25, doppler=doppler, rice_factor=0, seed=seed)
            samples, sent = radio.read(160_000)
            results.append(score(receive(Receiver("cp-ofdm", **radio.values), samples), sent))
        whole, rates = sum(result.runs == 1 for result in results), [result.error_rate for result in results]
        yield (
            str(doppler),
            f"{doppler / 250e3:.2%}",
            f"{whole} of 10",
            f"{np.median(rates):.1%}",
            f"{max(rates):.1%}",
        )
