"""The tables of docs/protocols.md. They need Dire Wolf and GNU Radio."""

import re
import subprocess
import tempfile
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from blindrx import Receiver
from blindrx.codes import convolutional
from tests.helpers import receive
from tests.protocols import senders
from tests.protocols.senders import Line, bpsk, noisy, qpsk

_GNURADIO = ["/usr/bin/python3", Path(__file__).with_name("gnuradio_dvb_t.py")]
_GENERATED = re.compile(rb",The quick brown fox jumps over the lazy dog!  0\d\d\d of 0100")
PACKET_RADIO = {1200: {"center_offset": 1700}, 9600: {"discriminated": True}}


def gnuradio(*words):
    return float(
        subprocess.check_output([*_GNURADIO, *map(str, words)], stderr=subprocess.DEVNULL).split()[-1]
    )


def _frames(outputs):
    return [frame.data for output in outputs for frame in output.frames]


def generated_packets(baud, rate):
    """Of `gen_packets -n 100`: atest's count, ours without repairs and with, and our false frames."""
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/packets.wav"
        command = ["gen_packets", "-n", "100", "-B", str(baud), "-r", str(rate), "-o", path]
        subprocess.run(command, check=True, capture_output=True)
        said = subprocess.run(["atest", "-B", str(baud), path], capture_output=True).stdout
        audio = wavfile.read(path)[1]
    settings = {"sample_rate": rate, "symbol_rate": baud, "protocol": "ax25", **PACKET_RADIO[baud]}
    frames = [frame for output in receive(Receiver("fsk", **settings), audio) for frame in output.frames]
    right = [frame for frame in frames if _GENERATED.fullmatch(frame.data[16:])]
    theirs = int(found[1]) if (found := re.search(rb"(\d+) packets decoded", said)) else "fails"
    return theirs, sum(not frame.corrected for frame in right), len(right), len(frames) - len(right)


def dire_wolf(_):
    yield "Bd", "Audio, S/s", "atest", "blindrx, `repairs = 0`", "blindrx", "False"
    for baud, rates in (
        (1200, (8000, 11025, 22050, 44100, 48000, 96000)),
        (9600, (22050, 44100, 48000, 96000)),
    ):
        for rate in rates:
            yield tuple(map(str, (baud, rate, *generated_packets(baud, rate))))


def viterbi(_):
    yield "Decoder", "Mb for each CPU-second", "Bit error rate at Eb/N0 = 3 dB"
    bits = np.random.default_rng(0).integers(0, 2, 1 << 23, np.uint8)
    soft = np.ascontiguousarray(noisy(bpsk(senders.convolve(bits)), 0).real)
    decoder, layout, llrs = (
        convolutional.Decoder(),
        convolutional.Layout.punctured("1/2", np.arange(96)),
        4 * soft,
    )
    seconds = []
    for _ in range(3):
        start = time.process_time()
        ours = decoder.decode(llrs, 0, layout, 0, len(bits) // 8)
        seconds.append(time.process_time() - start)
    with tempfile.TemporaryDirectory() as folder:
        (-soft).tofile(f"{folder}/soft")
        peer = min(gnuradio("viterbi", f"{folder}/soft", f"{folder}/bits") for _ in range(3))
        theirs = np.fromfile(f"{folder}/bits", np.uint8)
    for name, got, cost in (
        ("blindrx", np.unpackbits(ours), min(seconds)),
        ("GNU Radio's `cc_decoder`", theirs, peer),
    ):
        errors = min(np.mean(got[delay:] != bits[: len(got) - delay]) for delay in range(8))
        yield name, f"{len(got) / cost / 1e6:.0f}", f"{errors:.1e}"


def dvb_t(_):
    yield "Mode", "blindrx, MS for each CPU-second", "GNU Radio", "Ratio", "Packets, ours and theirs"
    for size, guard, name, rate in (
        (2048, 8, "16qam", "3/4"),
        (8192, 32, "64qam", "2/3"),
        (8192, 4, "qpsk", "1/2"),
    ):
        mode, bits = (size, size // guard, name, rate), {"qpsk": 2, "16qam": 4, "64qam": 6}[name]
        count = int(46e6 / (1 + 1 / guard) * 189 / 256 * bits * Fraction(rate) / 1632)
        packets = senders.transport_packets(np.random.default_rng(0), count)
        with tempfile.TemporaryDirectory() as folder:
            packets.tofile(f"{folder}/sent")
            gnuradio("send", f"{folder}/sent", f"{folder}/air", *mode)
            clean = np.fromfile(f"{folder}/air", np.complex64)[100_001:]
            parts = np.array_split(clean / clean[: 1 << 20].std(), 40)
            samples = np.concatenate([noisy(part, 28, seed) for seed, part in enumerate(parts)])
            samples.tofile(f"{folder}/air")
            ours, theirs = [], []
            for _ in range(2):
                theirs.append(gnuradio("receive", f"{folder}/air", f"{folder}/got", *mode))
                receiver, got, start = (
                    Receiver(protocol="dvb-t", sample_rate=64e6 / 7),
                    [],
                    time.process_time(),
                )
                for at in range(0, len(samples), 1 << 18):
                    got += _frames(receiver.process(samples[at : at + (1 << 18)]))
                got += _frames(receiver.flush())
                ours.append(time.process_time() - start)
            peers = np.fromfile(f"{folder}/got", "V188").tolist()
        sent, (speed, peer) = (
            set(packets.view("V188").ravel().tolist()),
            len(samples) / 1e6 / np.min([ours, theirs], 1),
        )
        right = " and ".join(f"{len(sent.intersection(each)):,}" for each in (got, peers))
        yield (
            f"{size // 1024}k, guard 1/{guard}, {name} {rate}",
            f"{speed:.1f}",
            f"{peer:.1f}",
            f"{speed / peer:.1f}",
            right,
        )


def frames_from_noise(_):
    yield "Protocol", "Input", "Frames"
    rng = np.random.default_rng(0)
    for protocol, name, millions in (("ax25", "bpsk", 500), ("ccsds", "bpsk", 20), ("dvb-s", "qpsk", 50)):
        for kind, level, esn0_db in (("noise", 0, 0), ("random symbols", 1, 20)):
            line, mapped = Line(protocol, name, esn0_db), {"bpsk": bpsk, "qpsk": qpsk}[name]
            for _ in range(millions):
                line.run(
                    level * mapped(rng.integers(0, 2, 10**6 * (1 + (name == "qpsk")), np.uint8)), 1 << 17
                )
            yield protocol, f"{millions} million symbols: {kind}", str(len(line.frames))


def false_frames(_):
    yield "Protocol", "Input", "Right frames", "False frames"
    rng = np.random.default_rng(0)
    ax25 = [senders.ax25_frame(rng.bytes(60)) for _ in range(1000)]
    ccsds, packets = [rng.bytes(223) for _ in range(500)], senders.transport_packets(rng, 2000)
    for protocol, settings, sent, symbols, esn0_db, times in (
        ("ax25", {}, ax25, bpsk(senders.ax25(ax25, between=4)), 5, 200),
        ("ax25", {"repairs": 0}, ax25, bpsk(senders.ax25(ax25, between=4)), 5, 200),
        ("ccsds", {}, ccsds, bpsk(senders.ccsds(ccsds)), -2, 20),
        (
            "dvb-s",
            {"constellation": "qpsk"},
            packets.view("V188").ravel().tolist(),
            qpsk(senders.dvb(packets, "1/2")),
            1.2,
            50,
        ),
    ):
        line, known, right, false = Line(protocol, esn0_db=esn0_db, **settings), set(sent), 0, 0
        for _ in range(times):
            good = sum(data in known for data in line.run(symbols, 1 << 17, lost=5000).data)
            right, false, line.frames = right + good, false + len(line.frames) - good, []
        name = protocol + ", `repairs = 0`" * ("repairs" in settings)
        yield name, f"{times * len(sent):,} frames at Es/N0 = {esn0_db} dB", f"{right:,}", str(false)
