"""Frames from recordings of BPSK with white noise added, against gr-satellites' demodulator.

    python -m tests.bench.psk LIST.json

The list is that of `tests.bench.fsk`, with `differential` where the data is in the changes of phase.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from tests.bench.fsk import frames, receive, with_noise

ADDED_DB, SEEDS = np.arange(14, -5, -2), 2
PEER_FLAGS = ([], ["--disable_fll"], ["--clk_bw=0.015", "--costas_bw=25", "--fll_bw=10"])


def symbols(entry, audio):
    x = np.hstack([[0, 0], *(out.symbols[0].real for out in receive(entry["settings"], audio))])
    if entry.get("differential"):  # a change of sign is as sure as the less sure of its two symbols
        return np.sign(x[1:] * x[:-1]) * np.minimum(abs(x[1:]), abs(x[:-1]))
    return x


def half_lost(counts, half):
    """The lowest level that still gives so many frames, interpolated towards the next."""
    if not len(enough := np.flatnonzero(counts >= half)):
        return "none received"
    pair = [min(enough[-1] + 1, len(counts) - 1), enough[-1]]
    return f"{np.interp(half, counts[pair], ADDED_DB[pair]):.1f} dB"


def main(listing):
    print("| Pass | Frames | gr-satellites | Half are lost at | gr-satellites |\n|---|---|---|---|---|")
    for entry in json.loads(listing.read_text()):
        if entry["settings"].pop("waveform") != "single-carrier":
            continue
        entry["settings"]["sample_rate"], audio = wavfile.read(listing.parents[1] / entry["file"])
        audio = audio.astype(np.float32) / 32768
        noisy = [audio] + [
            with_noise(entry["settings"], audio, db, n) for db in ADDED_DB for n in range(SEEDS)
        ]
        counts = [frames((entry, symbols(entry, x), None) for x in noisy)]
        counts += [frames((entry, x, flags) for x in noisy) for flags in PEER_FLAGS]
        clean, curves = (
            np.array(counts)[:, 0],
            np.array(counts)[:, 1:].reshape(len(counts), -1, SEEDS).mean(2),
        )
        half, cells = clean.max() / 2, [Path(entry["file"]).stem, clean[0], clean[1:].max()]
        print(
            "|",
            *(
                f"{cell} |"
                for cell in [*cells, half_lost(curves[0], half), half_lost(curves[1:].max(0), half)]
            ),
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
