"""Prakriya's experiment: the error of a blind equalizer against the number of blocks that it sees."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms.sync_equalizer import prakriya
from tests.papers.presentation import curves, panels, save, table
from tests.waveforms._blocks.links import SYNC, over_channels

CHANNEL = np.array(
    [
        [0.5956, -0.3843 - 0.5020j, -0.3145 - 0.1178j, 0.1838 + 0.3148j],
        [-0.7619 - 0.1887j, 0.4166 + 0.0618j, 0.1797 + 0.3201j, -0.1815 - 0.1970j],
    ]
)
SIZE, GUARD, PERIOD, ORDER, SNR_DB = 6, 2, 8, 3, 25.0
BLOCKS = (8, 12, 16, 25, 50, 100, 200)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


class Burst(NamedTuple):
    """Received and sent samples. Both begin with a guard, and earlier blocks echo into them."""

    samples: np.ndarray
    sent: np.ndarray
    noise: float
    size: int
    guard: int
    kind: str

    def windows(self, length, blocks=None, start=0, **more):
        """The statistics of the samples from `start` on, or of just `blocks` windows at each phase."""
        end = None if blocks is None else start + blocks * (self.size + self.guard) + length - 1
        framing = {"block_symbols": self.size, "guard": self.guard, "guard_kind": self.kind}
        return prakriya.Windows.of(self.samples[:, start:end], length=length, **framing, **more)


def burst(rng, blocks, snr_db=SNR_DB, kind="zero", channel=CHANNEL, size=SIZE, guard=GUARD):
    """16-QAM on OFDM. The SNR is that of each antenna, guard included."""
    period, earlier = size + guard, channel.shape[1]
    body = np.fft.ifft(rng.choice(alphabet_of("16qam").points, (earlier + blocks, size)), norm="ortho")
    sent = np.hstack([body[:, -guard:] * (kind == "cyclic"), body]).ravel()
    clean = np.array([np.convolve(sent, taps)[earlier * period : len(sent)] for taps in channel])
    noise = np.mean(abs(clean) ** 2) / 10 ** (snr_db / 10)
    samples = clean + np.sqrt(noise) * gaussian(rng, *clean.shape)
    return Burst(samples, sent[earlier * period :], noise, size, guard, kind)


def error(equalizer, signal, delay, fit_gain=True):
    """Eq. (13) for one realization: the relative error of the data samples, at the stated delay."""
    period = signal.size + signal.guard
    at = np.arange(equalizer.taps.shape[1], len(signal.sent) - delay)
    at = at[at % period >= signal.guard]
    output, sent = equalizer.apply(signal.samples)[at + delay], signal.sent[at]
    gain = np.vdot(output, sent) / np.vdot(output, output) if fit_gain else 1
    return np.sum(abs(gain * output - sent) ** 2) / np.sum(abs(sent) ** 2)


def delay_of(equalizer, channel):
    return int(abs(sum(map(np.convolve, equalizer.taps, channel))).argmax())


def wiener(signal, length, delay, channel=CHANNEL):
    """The MMSE equalizer that knows the channel, and takes the sent stream to be white."""
    mixing = np.hstack([linalg.convolution_matrix(taps, length) for taps in channel])
    gram = mixing.conj().T @ mixing + signal.noise / np.mean(abs(signal.sent) ** 2) * np.eye(mixing.shape[1])
    return prakriya.Equalizer(np.linalg.solve(gram, mixing[delay].conj()).reshape(-1, length), delay, 0.0)


def semi_blind(signal, windows, blocks, known=2, delay=ORDER, order=ORDER):
    """Knows the first `known` data samples of one block."""
    first = 2 * windows.period + signal.guard
    seen = signal.samples[:, first + delay - windows.length + 1 : first + delay + known]
    sent = signal.sent[first : first + known]
    return prakriya.semi_blind_equalizer(windows, delay, seen, sent, blocks=blocks, order=order)


def against_blocks(rng, counts=BLOCKS, trials=100):
    """Mean error in dB for each method and number of blocks, in the paper's setting."""
    errors = {}
    for _ in range(trials):
        zero, cyclic = (burst(rng, max(counts) + 50, kind=kind) for kind in ("zero", "cyclic"))
        for count in counts:
            windows, folded = zero.windows(PERIOD, count), cyclic.windows(PERIOD, count + 1)
            for name, signal, equalizer in [
                ("As published (Q = 1)", zero, prakriya.quadratic_equalizer(windows, ORDER, data_phases=1)),
                ("Q = M, signal subspace", zero, prakriya.quadratic_equalizer(windows, ORDER, order=ORDER)),
                ("Semi-blind, 2 known", zero, semi_blind(zero, windows, count)),
                ("Theorem 3", zero, prakriya.synchronizer_equalizer(windows, ORDER, ORDER)),
                ("Cyclic prefix", cyclic, prakriya.quadratic_equalizer(folded, ORDER, order=ORDER)),
                ("Known channel", zero, wiener(zero, PERIOD, ORDER)),
            ]:
                errors.setdefault(name, []).append(error(equalizer, signal, ORDER))
    return {name: 10 * np.log10(np.reshape(e, (trials, -1)).mean(0)) for name, e in errors.items()}


def against_phase(rng, blocks=200, trials=100):
    """Mean error in dB at each synchronization point r."""
    errors = {"Theorem 3": [], "Searched phase": [], "Known channel": []}
    for _ in range(trials):
        signal = burst(rng, blocks + 2)
        for r in range(PERIOD):
            windows = signal.windows(PERIOD, blocks, start=r)
            searched = prakriya.searched_equalizer(windows, ORDER)
            errors["Theorem 3"].append(error(prakriya.synchronizer_equalizer(windows, ORDER), signal, r))
            errors["Searched phase"].append(error(searched, signal, delay_of(searched, CHANNEL)))
            errors["Known channel"].append(error(wiener(signal, PERIOD, r), signal, r))
    return {name: 10 * np.log10(np.reshape(e, (trials, -1)).mean(0)) for name, e in errors.items()}


def without_noise(rng, kind):
    """The worst error over the delays that each theorem claims, from 16 blocks."""
    signal = burst(rng, 40, np.inf, kind)
    windows, last = signal.windows(PERIOD, 16), PERIOD + ORDER - 1
    channel = gaussian(rng, 2, 11)
    long = burst(rng, 60, np.inf, kind, channel)

    def pairs(signal, windows, phases, spacing):
        for r in phases:
            early, late = prakriya.paired_equalizers(windows, r, spacing)
            yield max(error(early, signal, r), error(late, signal, r + spacing))

    unique = range(ORDER, PERIOD)
    errors = {
        "Theorem 1, quadratic, delays 3 to 7": (
            error(prakriya.quadratic_equalizer(windows, r), signal, r) for r in unique
        ),
        "Theorem 1, one known sample, no gain fitted": (
            error(semi_blind(signal, windows, 16, 1, r, None), signal, r, fit_gain=False) for r in unique
        ),
        f"Theorem 2, delays 0 to 2 and 8 to {last}": pairs(signal, windows, range(ORDER), PERIOD),
        "Theorem 2, order 10 with blocks of 8": pairs(long, long.windows(12, 32), range(PERIOD), 14),
        "Theorem 3, every r": (
            error(prakriya.synchronizer_equalizer(signal.windows(PERIOD, 16, r), ORDER), signal, r)
            for r in range(PERIOD)
        ),
    }
    return {name: max(values) for name, values in errors.items()}


def _eyes(rng, before, after):
    signal = burst(rng, 150)
    equalizer = prakriya.quadratic_equalizer(signal.windows(PERIOD, 8), ORDER, order=ORDER)
    output = equalizer.apply(signal.samples)[ORDER:]
    output *= np.vdot(output, signal.sent[:-ORDER]) / np.vdot(output, output)
    for axis, stream, title in [(before, signal.samples[0], "Antenna 1"), (after, output, "From 8 blocks")]:
        symbols = np.fft.fft(
            stream[PERIOD : 149 * PERIOD].reshape(-1, PERIOD)[:, GUARD:], norm="ortho"
        ).ravel()
        axis.plot(symbols.real, symbols.imag, ".", ms=2)
        axis.set(aspect="equal", xlim=(-2, 2), ylim=(-2, 2))
        axis.set_title(title, fontsize=10)


def streaming():
    """Rows of MER for each `method`."""
    cases = [("zero", 0), ("cyclic", 0), ("zero", 10), ("zero", 100)]
    for method in ("auto", "quadratic", "semi-blind", "paired", "synchronizer"):
        settings = SYNC | {"method": method, "pilot_interval": 20 if method == "semi-blind" else None}
        cells = (
            over_channels("sync-equalizer", settings | {"guard_kind": kind}, (2, 1, 7), snr_db=25, doppler=hz)
            for kind, hz in cases
        )
        yield [f"`{method}`", *cells]


def section(figures):
    rng = np.random.default_rng(1)
    zero, cyclic = without_noise(rng, "zero"), without_noise(rng, "cyclic")
    blocks, phases = against_blocks(rng), against_phase(rng)
    rows = [[name, *values] for name, values in blocks.items()]

    figure, axes = panels(2)
    _eyes(rng, *axes)
    eyes = save(figure, figures / "prakriya-eyes.png", "The carriers before and after equalization")
    figure, (left, right) = panels(2)
    for axis, x, series, label in [(left, BLOCKS, blocks, "Blocks"), (right, range(PERIOD), phases, "r")]:
        series = dict(series)
        bound = {"Known channel": series.pop("Known channel")}
        curves(axis, list(x), series, label, "MSE (dB)", log_x=axis is left, bounds=bound)
    errors = save(figure, figures / "prakriya-error.png", "Error against blocks and synchronization point")
    third, published = phases["Theorem 3"], blocks["As published (Q = 1)"]
    return f"""## Prakriya: synchronizer-equalizers

"Equalization and Block-Synchronization for OFDM Signals". The setting is the paper's: its two channels of
order 3, 16-QAM on 6 carriers, a guard of 2, 8 taps on each antenna, delay 3, 25 dB, and 100 realizations.
The error is its eq. (13), after the best complex gain, on a record that extends beyond the blocks used.

### Without noise

The theorems claim exact equalization. These are the largest relative errors, which are those of rounding.

{table(["Case", "Zero prefix", "Cyclic prefix"], [[name, zero[name], cyclic[name]] for name in zero], ".0e")}

The Toeplitz equation (12) is imposed at every sample. At the one phase that the paper writes, both of its
sides can be zero, and it then selects nothing.

### Error against blocks (Fig. 1)

The paper shows an open eye from 8 blocks, and says that a small number of blocks suffices. Its text gives no
values. Ours, in dB:

{table(["Blocks", *BLOCKS], rows, ".1f")}

{eyes}

{errors}

- We agree that few blocks suffice, but the published form needs about twice the 8 that the paper uses:
  it gives {published[0]:.1f} dB from 8 blocks and {published[2]:.1f} dB from 16. Eight blocks make 16 guard
  equations for 16 taps, so the solution fits the noise.
- Confining the taps to the signal's subspace, which needs a bound on the order, gives
  {blocks["Q = M, signal subspace"][0]:.1f} dB from 8 blocks. The eye above is that form's.
- The paper does not simulate the cyclic prefix. Folding needs one block more, and it is given one here. At
  the same SNR its data samples are 1.25 dB weaker, since the prefix takes a quarter of the power.
- Nor does it simulate Theorem 3. The output is block-aligned for every r, as claimed, but r is also the
  delay, so from 200 blocks the error ranges from {third.min():.1f} to {third.max():.1f} dB (right).
  Searching the phases, as `auto` does first, gives {phases["Searched phase"].max():.1f} dB or better.

### The streaming receivers

`sync-equalizer` with QPSK on 16 carriers, a guard of 2, 2 antennas, Rayleigh channels of order 6, 25 dB and
1 MBd, over 2,000 blocks. Each cell is the median true MER of 10 channels, and the share of symbols delivered.

{table(["Method", "Zero guard", "Cyclic", "Zero, 10 Hz Doppler", "Zero, 100 Hz"], streaming())}
"""
