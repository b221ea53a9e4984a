"""Frames from recordings of FSK with white noise added, against gr-satellites' demodulators.

    python -m tests.bench.fsk LIST.json

The list has an object for each mono WAV file: `file`, relative to the folder above the list's; our
`settings`; and gr-satellites' `framing` and its `options`. Both receivers feed the same deframer.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import signal
from scipy.io import wavfile

from blindrx import Receiver

ADDED_DB = (np.inf, 12, 9, 6, 3)
"""The bursts' power over that of the added noise in a band as wide as the symbol rate."""
PEER_FLAGS = ([], ["--clk_bw=0.01"], ["--clk_bw=0.01", "--disable_dc_block"])


def recordings(listing):
    for entry in json.loads(listing.read_text()):
        settings = dict(entry["settings"])
        if settings.pop("waveform") == "fsk":
            rate, audio = wavfile.read(listing.parents[1] / entry["file"])
            settings |= {"sample_rate": rate, "discriminated": "center_offset" not in settings}
            yield entry | {"settings": settings}, audio.astype(np.float32) / 32768


def receive(settings, audio):
    receiver = Receiver("single-carrier" if "constellation" in settings else "fsk", **settings)
    return receiver.process(audio) + receiver.flush()


def burst_power(settings, audio):
    """Within the signal's band, in the median stretch of those that are received with no noise added."""
    samples = settings["sample_rate"] / settings["symbol_rate"]
    edge = min((settings.get("center_offset", 0) / settings["symbol_rate"] + 0.75) / samples, 0.49)
    audio = signal.fftconvolve(audio, signal.firwin(101, 2 * edge), "same")
    spans = [(out.input_index, int(out.symbols.size * samples)) for out in receive(settings, audio)]
    bursts, size = (
        np.concatenate([audio[start : start + count] for start, count in spans]),
        int(128 * samples),
    )
    return np.median(bursts[: len(bursts) // size * size].reshape(-1, size).var(1))


def with_noise(settings, audio, added_db, seed=0):
    density = burst_power(settings, audio) / 10 ** (added_db / 10) / settings["symbol_rate"]
    noise = np.random.default_rng(len(audio) + seed).standard_normal(len(audio))
    return (audio + np.sqrt(density * settings["sample_rate"] / 2) * noise).astype(np.float32)


def frames(jobs):
    """Takes (entry, float32 values, the peer's flags or None for soft symbols)."""
    with tempfile.TemporaryDirectory() as folder:
        listed = []
        for n, (entry, values, flags) in enumerate(jobs):
            values.astype(np.float32).tofile(path := f"{folder}/{n}")
            audio = {} if flags is None else entry | {"flags": flags}
            listed.append({"path": path, "framing": entry["framing"], "options": entry["options"]} | audio)
        command = ["/usr/bin/python3", Path(__file__).with_name("gr_satellites.py")]
        done = subprocess.run(
            command, input=json.dumps(listed), stdout=subprocess.PIPE, text=True, check=True
        )
    return np.array(json.loads(done.stdout.splitlines()[-1]))


def ours(noisy):
    def symbols(entry, audio):
        return np.hstack([[0, 0], *(out.symbols[0].real for out in receive(entry["settings"], audio))])

    return frames((entry, symbols(entry, audio), None) for entry, audio in noisy)


def peers(noisy):
    """(settings, recordings)."""
    return frames((*one, flags) for flags in PEER_FLAGS for one in noisy).reshape(len(PEER_FLAGS), -1)


def main(listing):
    clean = list(recordings(listing))
    print("| Added noise, dB below the bursts | blindrx | gr-satellites | its best setting for each file |")
    print("|---|---|---|---|")
    for added_db in ADDED_DB:
        noisy = [(entry, with_noise(entry["settings"], audio, added_db)) for entry, audio in clean]
        theirs = peers(noisy)
        print(f"| {added_db} | {ours(noisy).sum()} | {theirs[0].sum()} | {theirs.max(0).sum()} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
