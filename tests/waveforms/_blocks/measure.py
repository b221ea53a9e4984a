"""`python -m tests.waveforms._blocks.measure` prints the tables of docs/block-tracking.md."""

import numpy as np

from blindrx import Receiver
from blindrx.dsp.jit.threads import one_thread
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from tests.papers.presentation import table
from tests.waveforms._blocks.links import LINKS, rayleigh, receive

_CHANNELS, _CHUNK = range(7), 64


def weak(waveform, name, snr_db):
    """Medians: the MER, the share of the symbols in the first run, when it locks, and the most held back."""
    (settings, shape), rows = LINKS[waveform], []
    for seed in _CHANNELS:
        values = settings | {"constellation": name}
        radio = Radio(
            waveform, values, taps=rayleigh(*shape, seed), seed=seed, snr_db=snr_db, carrier_offset=1e3
        )
        (samples, sent), receiver = radio.read(40_000), Receiver(waveform, **radio.values)
        outputs, count, backlog, locked = [], 0, [], np.inf
        for end in range(_CHUNK, samples.shape[1], _CHUNK):
            new = receiver.process(samples[:, end - _CHUNK : end])
            outputs, count = outputs + new, count + sum(out.symbols.shape[1] for out in new)
            if outputs:
                arrived = end * sent.shape[1] / samples.shape[1]
                locked = min(locked, arrived)
                backlog.append(arrived - count)
        result = score(outputs + receiver.flush(), sent)
        share = result.symbols / sent.size / max(result.runs, 1)
        rows.append((result.mer_db, share, locked, np.percentile(backlog, 99) if backlog else np.inf))
    mer_db, _, locked, held = np.median(rows, 0)
    return (
        f"{mer_db:.1f}",
        f"{sum(row[1] > 0.95 for row in rows)} of {len(rows)}",
        f"{locked:.0f}",
        f"{held:.0f}",
    )


def fading(waveform, name, doppler):
    """The median MER and runs, and the mean share of the symbols that come out."""
    settings, shape = LINKS[waveform]
    values, conditions = settings | {"constellation": name}, {"snr_db": 25, "doppler": 1e6 * doppler}
    trials = [
        receive(waveform, values, 1500, taps=rayleigh(*shape, n), seed=n, **conditions) for n in _CHANNELS
    ]
    share = np.mean([trial.score.symbols / trial.sent.size for trial in trials])
    mer_db, runs = np.median([(trial.score.mer_db, trial.score.runs) for trial in trials], 0)
    return f"{mer_db:.1f} dB, {share:.0%}" + (f", {runs:.0f} runs" if runs > 1 else "")


def main():
    cases = [("zero-padded", "qpsk", snr_db) for snr_db in (3, 6, 12, 22)]
    cases += [("zero-padded", *case) for case in [("bpsk", 0), ("8psk", 11), ("16qam", 12), ("64qam", 19)]]
    cases += [("sync-equalizer", "qpsk", 1), ("sync-equalizer", "16qam", 9)]
    cases += [("mimo-zp", "qpsk", 3), ("mimo-zp", "16qam", 11)]
    rows = [
        [f"`{waveform}`", name, snr_db, *weak(waveform, name, snr_db)] for waveform, name, snr_db in cases
    ]
    print(table(["Waveform", "Points", "SNR, dB", "MER, dB", "In one run", "Lock after", "Held back"], rows))
    dopplers = 1e-5, 1e-4, 2e-4, 4e-4
    rows = [
        [f"`{waveform}`", name, *(fading(waveform, name, doppler) for doppler in dopplers)]
        for waveform in LINKS
        for name in ("qpsk", "16qam")
    ]
    print("", table(["Waveform", "Points", *(f"{doppler:.0e}" for doppler in dopplers)], rows), sep="\n")


if __name__ == "__main__":
    with one_thread:
        main()
