"""Prints the tables of docs/single-carrier.md: python -m tests.waveforms.single_carrier.study"""

import numpy as np

from blindrx import Receiver
from blindrx.sim.scoring import score
from tests.helpers import noise, receive, runs
from tests.waveforms.single_carrier.theory import RATE, decode, echoes, radio, wiener_db

OPEN_EYE_DB = {"bpsk": 7, "qpsk": 11, "8psk": 16, "16qam": 18, "64qam": 24, "256qam": 30}
BLOCK = 500  # symbols over which a fading channel is compared with the bound


def channels(snr_db, low, high, count):
    rng = np.random.default_rng(7)
    while count:
        if low <= (bound := wiener_db(taps := echoes(rng), snr_db)) < high:
            count -= 1
            yield taps, bound


def trials(name, snr_db, symbols, low, high, count):
    """(bound, score) for random channels, carriers and clocks."""
    rng = np.random.default_rng(8)
    for seed, (taps, bound) in enumerate(channels(snr_db, low, high, count)):
        offsets = {
            "carrier_offset": rng.uniform(-0.1, 0.1) * RATE,
            "clock_offset_ppm": rng.uniform(-5e3, 5e3),
        }
        result = decode(radio(name, taps=taps, snr_db=snr_db, seed=seed, **offsets), symbols)
        yield bound, result if result.symbols > 0.9 * symbols else None


def acquisition():
    print("| Signal | Es/N0 | Symbols | Within 1 dB | Median loss |\n|---|---|---|---|---|")
    for name, snr_db, symbols in [
        ("bpsk", 12, 1000),
        ("qpsk", 18, 1000),
        ("8psk", 23, 2000),
        ("16qam", 28, 2000),
        ("64qam", 33, 5000),
        ("256qam", 40, 10_000),
    ]:
        found = trials(name, snr_db, symbols, OPEN_EYE_DB[name], 99, 100)
        losses = np.array([bound - result.mer_db if result else np.inf for bound, result in found])
        print(
            f"| {name} | {snr_db} dB | {symbols} | {np.mean(losses <= 1):.0%} | {np.median(losses):.2f} dB |"
        )


def weak():
    print("\n| Signal | MER | Symbols to lock | Most held back | Loss |\n|---|---|---|---|---|")
    for name, levels in [
        ("bpsk", (12, 4, -1)), ("qpsk", (18, 6, 1.5)), ("8psk", (22, 7.5)),
        ("16qam", (25, 9)), ("64qam", (30, 15.5)),
    ]:  # fmt: skip
        for snr_db in levels:
            lock, held, loss = zip(*(streamed(name, snr_db, seed) for seed in range(9)), strict=True)
            print(
                f"| {name} | {snr_db} dB | {np.median(lock):,.0f} | {max(held):,.0f} |",
                f"{np.median(loss):.2f} dB |",
            )


def streamed(name, snr_db, seed, symbols=60_000):
    """Symbols sent until the first came out, the most that waited after that, and the loss."""
    source = radio(name, 4, snr_db=snr_db, multipath=False, carrier_offset=0.02 * RATE, seed=seed)
    (samples, sent), receiver = source.read(4 * symbols), Receiver("single-carrier", **source.values)
    outputs, waiting = [], []
    for end in range(512, 4 * symbols, 512):
        outputs += receiver.process(samples[:, end - 512 : end])
        if outputs:
            waiting.append(((end - outputs[-1].input_index) // 4 - outputs[-1].symbols.size, end // 4))
    if not waiting:
        return np.inf, 0, np.inf
    return waiting[0][1], max(waiting)[0], snr_db - score(outputs, sent).mer_db


def feedback():
    print("\n| Best linear MER | Decoded | Our median MER | Our median error rate |\n|---|---|---|---|")
    for low in (12, 15, 18, 21):
        found = [result for _, result in trials("64qam", 33, 20_000, low, low + 3, 20) if result]
        mer, errors = np.median([(result.mer_db, result.error_rate) for result in found], axis=0)
        print(f"| {low} to {low + 3} dB | {len(found)} of 20 | {mer:.1f} dB | {errors:.2g} |")


def fading_losses(name, snr_db, doppler, seed, symbols=40_000):
    """For each block whose eye is open, the loss against the Wiener equalizer of that instant."""
    rng, source = np.random.default_rng(seed), radio(name, multipath=False, snr_db=np.inf, seed=seed)
    clean, sent = source.read(2 * symbols)
    delays, time = rng.choice(9, 4, replace=False), np.arange(2 * symbols) / 2
    shifts = doppler * np.cos(rng.uniform(0, np.pi, (4, 16, 1)))
    gains = np.exp(2j * np.pi * (shifts * time + rng.random((4, 16, 1)))).sum(1) / 8
    x = sum(gain * np.roll(clean[0], delay) for gain, delay in zip(gains, delays, strict=True))
    x = x + noise(seed, len(x)) * np.sqrt(2 * 10 ** (-snr_db / 10))
    errors = np.full(symbols, np.nan)
    for index, (z,) in runs(receive(Receiver("single-carrier", **source.values), x)):
        first = max(index // 2 - 64, 0)
        match = np.correlate(np.pad(sent[0, first:][: len(z) + 128], (0, 256)), z)[:128]
        at, turn = (
            first + abs(match).argmax(),
            1j ** np.rint(np.angle(match[abs(match).argmax()]) / (np.pi / 2)),
        )
        errors[at : at + len(z)] = abs(z[: symbols - at] * turn - sent[0, at : at + len(z)]) ** 2
    for block in range(4, symbols // BLOCK):
        taps = np.zeros((1, 1, 9), complex)
        taps[..., delays] = gains[:, (2 * block + 1) * BLOCK]
        if (bound := wiener_db(taps, snr_db)) >= OPEN_EYE_DB[name]:
            own = errors[block * BLOCK :][:BLOCK]
            yield bound + 10 * np.log10(np.nanmean(own)) if np.isfinite(own).mean() > 0.9 else np.nan


def fading():
    print("\n| Doppler / symbol rate | QPSK, 18 dB | 16-QAM, 26 dB |\n|---|---|---|")
    for doppler in (1e-6, 1e-5, 6e-5, 1e-4, 2e-4, 4e-4, 8e-4):
        cells = []
        for name, snr_db in (("qpsk", 18), ("16qam", 26)):
            losses = np.array([x for seed in range(8) for x in fading_losses(name, snr_db, doppler, seed)])
            locked = np.isfinite(losses)
            cells.append(f"{np.median(np.where(locked, losses, np.inf)):.1f} dB, {locked.mean():.0%} locked")
        print(f"| {doppler:.0e} | {' | '.join(cells)} |")


if __name__ == "__main__":
    acquisition()
    weak()
    feedback()
    fading()
