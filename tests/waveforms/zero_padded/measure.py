"""Simulated links with known-channel bounds. `python -m tests.waveforms.zero_padded.measure` prints the
tables of docs/zero-padded.md."""

from typing import NamedTuple

import numpy as np

from blindrx import Receiver
from blindrx.dsp.alphabet import alphabet_of
from blindrx.sim.channel import gaussian
from blindrx.sim.scoring import score
from blindrx.waveforms._blocks.layout import BlockFormat, precoder_matrix
from blindrx.waveforms.zero_padded.paper.subspace import convolution
from blindrx.waveforms.zero_padded.settings import Settings
from tests.papers.presentation import table

ZEROS = {
    "minimum phase": (0.6, -0.5j, 0.3, -0.4),
    "maximum phase": (1.6, -2j, 3, -2.5),
    "mixed": (0.6, -0.5j, 2j, -2.5),
}


class Link(NamedTuple):
    settings: dict
    samples: np.ndarray
    sent: np.ndarray
    bound_db: float

    def outputs(self, **more):
        receiver = Receiver("zero-padded", **self.settings | more)
        return receiver.process(self.samples) + receiver.flush()

    def loss_db(self, **more):
        """Against the known-channel MMSE receiver; inf unless 95% of the symbols come out in one run."""
        result = score(self.outputs(**more), self.sent)
        whole = result.runs == 1 and result.symbols > 0.95 * self.sent.size
        return self.bound_db - result.mer_db if whole else np.inf


def link(seed, blocks, snr_db=20, zeros=None, doppler=0.0, colour=(1,), **settings):
    """One sample a symbol over five Rayleigh taps, or the given zeros. `doppler` is in cycles a symbol."""
    rng = np.random.default_rng(seed)
    settings = {"sample_rate": 1e6, "symbol_rate": 1e6, "block_symbols": 16, "guard": 4} | settings
    size, antennas = settings["block_symbols"], settings.get("antennas", 1)
    format = BlockFormat(precoder_matrix(settings.get("precoder", "identity"), size), settings["guard"])
    symbols = rng.choice(alphabet_of(settings.get("constellation", "qpsk")).points, (1, blocks, size))
    sent, times = format.encode(symbols)[0], np.arange(blocks * format.period)
    knots = np.linspace(0, times[-1], 400 if doppler else 2)
    turns = doppler * np.cos(rng.uniform(0, 2 * np.pi, (antennas, 5, 8, 1))) * knots
    taps = (gaussian(rng, antennas, 5, 8, 1) * np.exp(2j * np.pi * turns)).sum(2)
    if zeros is not None:
        taps = np.poly(zeros)[None, :, None] * np.ones(len(knots))
    taps = taps / np.sqrt(np.mean(abs(taps) ** 2) * taps.shape[1])
    clean = [
        sum(np.interp(times, knots, h) * np.roll(sent, lag) for lag, h in enumerate(row)) for row in taps
    ]
    noise = size / format.period / 10 ** (snr_db / 10)
    hiss = [np.convolve(gaussian(rng, len(times)), colour, "same") / np.linalg.norm(colour) for _ in clean]
    samples = np.array(clean) * np.exp(2j * np.pi * 1e-3 * times) + np.sqrt(noise) * np.array(hiss)
    errors = []
    for moment in np.moveaxis(taps, 2, 0):
        mixing = convolution(moment, size) @ format.precoder
        shrunk = np.linalg.inv(np.eye(size) + mixing.conj().T @ mixing / noise).diagonal().real
        errors.append(shrunk / (1 - shrunk))
    return Link(settings, samples[:, 7:], symbols.reshape(1, -1), -10 * np.log10(np.mean(errors)))


def main():
    def shown(losses):
        return "fails" if np.isinf(np.median(losses)) else f"{np.median(losses):z.1f}"

    links = {name: [link(seed, 2000, 25, zeros) for seed in range(5)] for name, zeros in ZEROS.items()}
    links["Rayleigh"] = [link(seed, 2000, 25) for seed in range(15)]
    rows = [
        [f"`{method}`", *(shown([one.loss_db(method=method) for one in column]) for column in links.values())]
        for method in Settings.METHODS
    ]
    print(table(["`method`", *links], rows), end="\n\n")
    dopplers = (1e-5, 3e-5, 1e-4, 2e-4)
    rows = [
        [
            f"`{method}`",
            *(shown([link(s, 2000, doppler=d).loss_db(method=method) for s in range(9)]) for d in dopplers),
        ]
        for method in ("auto", "subspace-mmse")
    ]
    print(table(["Doppler over symbol rate", *(f"{d:.0e}" for d in dopplers)], rows))


if __name__ == "__main__":
    main()
