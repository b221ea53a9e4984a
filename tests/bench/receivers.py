"""Whole receivers in one process, with default settings, in chunks of 16,384 samples."""

import json
import os
import subprocess
import sys
import time

import numpy as np

from blindrx import Receiver
from blindrx.dsp.lines import rotation
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from tests.bench import peers
from tests.bench.peers import QPSK
from tests.helpers import noise, receive

CHUNK, COUNT, PASSES = 16_384, 3_000_000, 3
OFDM = {"sample_rate": 20e6, "constellation": "qpsk"}
BLOCKS = {"sample_rate": 1e6, "symbol_rate": 1e6}
MIMO = BLOCKS | {"antennas": 2, "block_symbols": 27, "guard": 3}

# Name: waveform, settings, conditions and peer.
CHAINS = {
    "single-carrier, QPSK": ("single-carrier", QPSK, {"snr_db": 20}, peers.symtrack),
    "single-carrier, 16-QAM, 2.4 samples a symbol": (
        "single-carrier",
        QPSK | {"sample_rate": 2.4e6, "constellation": "16qam"},
        {"snr_db": 28, "clock_offset_ppm": 20},
        peers.symtrack,
    ),
    "single-carrier, QPSK with decision feedback": (
        "single-carrier",
        QPSK,
        {"snr_db": 20, "taps": [0.72, 0, 0.69j]},
        peers.symtrack,
    ),
    "cp-ofdm, 64/16, 52 Hz Doppler": (
        "cp-ofdm",
        OFDM,
        {"snr_db": 25, "doppler": 52},
        peers.ofdmframesync,
    ),
    "cp-ofdm, semi-blind, subspace updated by every symbol": (
        "cp-ofdm",
        OFDM | {"method": "semi-blind"},
        {"snr_db": 25},
        peers.ofdmframesync,
    ),
    "zero-padded, 16 + 4": (
        "zero-padded",
        BLOCKS | {"block_symbols": 16, "guard": 4},
        {},
        peers.symtrack,
    ),
    "sync-equalizer, 2 antennas": ("sync-equalizer", BLOCKS, {}, peers.symtrack),
    "mimo-zp, 2x2": ("mimo-zp", MIMO, {}, peers.symtrack),
}


def timed(waveform, settings, samples):
    """The best rate over whole passes, and the outputs. The first fifth, with acquisition, is not timed."""
    rates, lead = [], samples.shape[1] // 5
    for _ in range(PASSES):
        receiver = Receiver(waveform, **settings)
        receiver.warm_up()
        outputs, start = receiver.process(samples[:, :lead]), time.process_time()
        for at in range(lead, samples.shape[1], CHUNK):
            outputs += receiver.process(samples[:, at : at + CHUNK])
        rates.append((samples.shape[1] - lead) / (time.process_time() - start) / 1e6)
    return max(rates), outputs


def measure(waveform, settings, conditions, count=COUNT):
    """The rate and the true MER. A receiver that does not deliver the symbols has no rate."""
    radio = Radio(waveform, settings, **{"carrier_offset": 300} | conditions)
    samples, sent = radio.read(count)
    rate, outputs = timed(waveform, radio.values, samples)
    result = score(outputs, sent)
    if result.symbols < 0.9 * sent.size or result.error_rate > 0.02:
        raise RuntimeError(f"{waveform} with {settings} did not decode: {result}")
    return rate, result.mer_db


def wifi(captures):
    """On cs16 captures at 20 MS/s, repeated; or with none, on simulated frames."""
    if captures:
        once = (
            np.hstack([np.fromfile(path, "<i2") for path in captures]).astype(np.float32).view(np.complex64)
        )
        samples = np.resize(once, (1, COUNT))
    else:
        samples = Radio("wifi").read(COUNT)[0]
    rate, outputs = timed("wifi", {"sample_rate": 20e6}, samples)
    return rate, np.median([output.frame.mer_db for output in outputs])


def chains(args):
    def row(name, rate, mer_db, peer):
        mer = "" if mer_db is None else f"{mer_db:.1f} dB"
        return name, f"{rate:.0f}", peers.against(rate, peer), mer

    yield "Receiver", "MS/s", "Against", "MER"
    for name, (*link, peer) in CHAINS.items():
        yield row(name, *measure(*link), peer)
    yield row(f"wifi, {'real captures' if args.wifi else 'simulated'}", *wifi(args.wifi), peers.ofdmframesync)
    searching, _ = timed("single-carrier", QPSK, noise(1, 1, 3 * COUNT))
    yield row("single-carrier, searching in noise", searching, None, peers.symtrack)


def adapting(_):
    """The whole signal is timed, acquisition included."""

    def link(settings=QPSK, waveform="single-carrier", count=4_000_000, **conditions):
        radio = Radio(waveform, settings, **{"carrier_offset": 300, "snr_db": 20} | conditions)
        return radio, *radio.read(count)

    def moving(made, gain, lag, frequency):
        radio, x, sent = made
        return radio, x + gain * rotation(frequency, x.shape[1]) * np.roll(x, lag, axis=1), sent

    def bursts():
        radio, x, sent = link(count=400_000, snr_db=np.inf)
        is_on = np.arange(400_000) % 8000 < 4000
        return radio, x * is_on + 0.14 * noise(1, *x.shape), sent

    padded = BLOCKS | {"block_symbols": 16, "guard": 4, "constellation": "qpsk"}
    yield "Signal", "MS/s", "Against"
    for name, (radio, samples, sent), chunk, share in [
        ("QPSK, an echo that moves", moving(link(count=1_000_000, multipath=False), 0.3, 3, 5e-5), CHUNK, 1),
        ("zero-padded, the same", moving(link(padded, "zero-padded", 400_000), 0.2, 1, 1e-4), CHUNK, 1),
        ("QPSK, bursts of 2,000 symbols", bursts(), CHUNK, 0.5),
        ("QPSK at 3 dB", link(snr_db=3, multipath=False), CHUNK, 1),
        ("16-APSK at 14 dB", link(QPSK | {"constellation": "16apsk"}, snr_db=14), CHUNK, 1),
        ("OQPSK at 8 dB", link(QPSK | {"constellation": "oqpsk", "sample_rate": 3e6}, snr_db=8), CHUNK, 1),
        ("QPSK, still", link(), CHUNK, 1),
        ("QPSK, still, 2,048 samples a call", link(), 2048, 1),
    ]:
        seconds = []
        for _ in range(PASSES):
            receiver, start = Receiver(radio.waveform, **radio.values), time.process_time()
            outputs = receive(receiver, samples, range(chunk, samples.shape[1], chunk))
            seconds.append(time.process_time() - start)
        if sum(output.symbols.size for output in outputs) < 0.97 * share * sent.size:
            raise RuntimeError(f"{name} did not decode")
        rate = samples.shape[1] / min(seconds) / 1e6
        yield name, f"{rate:.3g}", peers.against(rate, peers.symtrack)


def sizes(_):
    def ofdm(size):
        edge = size * 13 // 32
        pilots = dict.fromkeys(range(5 - edge, edge, 14), 1)
        carriers = [k for k in range(-edge, edge + 1) if k and k not in pilots]
        return OFDM | {"fft_size": size, "prefix": size // 4, "carriers": carriers, "pilots": pilots}

    yield "Waveform", "Setting", "MS/s for each value"
    for waveform, name, values, settings in [
        ("single-carrier", "equalizer_taps", (16, 32, 64, 128, 256), lambda n: QPSK | {"equalizer_taps": n}),
        ("single-carrier", "antennas", (1, 2, 4, 8), lambda n: QPSK | {"antennas": n}),
        ("single-carrier", "samples a symbol", (2, 4, 10, 100), lambda n: QPSK | {"sample_rate": n * 1e6}),
        ("cp-ofdm", "fft_size", (64, 256, 1024, 2048), ofdm),
        ("cp-ofdm", "antennas", (1, 2, 4, 8), lambda n: OFDM | {"antennas": n}),
        ("mimo-zp", "antennas", (2, 4, 8), lambda n: MIMO | {"antennas": n}),
    ]:
        cells = (f"{n}: {measure(waveform, settings(n), {})[0]:.0f}" for n in values)
        yield waveform, name, "; ".join(cells)


def targets(_):
    """Numba fixes its target when it is imported, so each gets a process."""
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2"}
    found = []
    for environment in ({}, avx2, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}):
        command = [sys.executable, "-m", __name__]
        found.append(json.loads(subprocess.check_output(command, env=os.environ | environment)))
    yield "MS/s, and MER", "This processor", "AVX2 only", "Generic (SSE2)"
    for name in found[0]:
        yield name, *(f"{rate:.0f}, {mer_db:.2f} dB" for rate, mer_db in (column[name] for column in found))


if __name__ == "__main__":
    links = {link[0]: link[:3] for link in reversed(CHAINS.values())}
    results = {name: measure(*link, COUNT // 2) for name, link in sorted(links.items())}
    print(json.dumps(results | {"wifi": wifi([])}))
