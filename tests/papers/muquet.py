"""The HIPERLAN/2 experiments of Muquet, de Courville and Duhamel: channel A, still and at 3 m/s."""

from functools import cache
from typing import NamedTuple

import numpy as np

from blindrx import Receiver
from blindrx.codes import wlan
from blindrx.dsp import ofdm
from blindrx.dsp.alphabet import alphabet_of
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from blindrx.waveforms.cp_ofdm import muquet
from blindrx.waveforms.cp_ofdm.settings import Settings
from tests.helpers import noise as gaussian
from tests.helpers import receive
from tests.papers.presentation import curves, panels, save, table

DELAYS_NS = (0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 110, 140, 170, 200, 240, 290, 340, 390)
LOSSES_DB = (0, 0.9, 1.7, 2.6, 3.5, 4.3, 5.2, 6.1, 6.9, 7.8, 4.7, 7.3, 9.9, 12.5, 13.7, 18, 22.4, 26.7)
PROFILE = np.bincount(np.round(np.array(DELAYS_NS) / 50).astype(int), 10 ** (-np.array(LOSSES_DB) / 10))
"""Table I, at the nearest samples."""
DOPPLER = 52.0  # Hz: 3 m/s at 5.2 GHz
SYMBOLS, RENEWAL, PERIOD, SNRS_DB = 500, 50, 80, (10, 15, 20, 25, 30, 35, 40)
NAMES = ("qpsk", "16qam", "64qam")

USED = np.array(wlan.USED_CARRIERS)
PILOTS = np.array([wlan.PILOTS.get(k, 0) for k in USED])
TRAINING = np.array([[wlan.LONG_TRAINING[k] for k in USED]] * 2)
CARRIERS = muquet.Carriers(64, 16, USED)


class Frame(NamedTuple):
    samples: np.ndarray
    """Two training symbols, and then the data."""
    sent: np.ndarray
    """(symbols, used carriers)."""
    taps: np.ndarray
    """(symbols, 17), in the middle of each data symbol."""
    noise: float


@cache
def model(fold):
    return muquet.SubspaceModel(64, 16, wlan.DATA_CARRIERS, wlan.PILOTS, polarity=True, fold=fold)


def frame(seed, name, snr_db, doppler):
    """The channel has unit energy over the frame, and depends only on the seed."""
    rng, times = np.random.default_rng(seed), np.arange((SYMBOLS + 2) * PERIOD)
    shifts, phases = np.cos(np.pi * rng.random((len(PROFILE), 32))), rng.random((len(PROFILE), 32))
    knots = times[::PERIOD] + PERIOD // 2
    paths = (
        np.exp(2j * np.pi * (doppler / 20e6 * knots[:, None, None] * shifts + phases)).sum(2) * PROFILE**0.5
    )
    paths /= np.sqrt(np.mean(np.sum(abs(paths) ** 2, axis=1)))
    signs = np.resize(wlan.POLARITY, SYMBOLS)[:, None]
    sent = np.where(PILOTS, PILOTS * signs, rng.choice(alphabet_of(name).points, (SYMBOLS, len(USED))))
    bins = np.zeros((SYMBOLS + 2, 64), complex)
    bins[:, USED] = np.vstack([TRAINING, sent])
    x, noise = ofdm.modulate(bins, 16), 10 ** (-snr_db / 10)
    clean = sum(np.interp(times, knots, path) * np.roll(x, lag) for lag, path in enumerate(paths.T))
    taps = np.pad(paths[2:], ((0, 0), (0, 17 - len(PROFILE))))
    return Frame(clean + noise**0.5 * gaussian(seed, len(x)), sent, taps, noise)


def subspace(signal, spectra, first, fold, moving, blind=False):
    """Starts from training, and renews the estimate every 50 symbols from those before."""
    own = model(fold)
    # Less noise favours a shorter memory. These were chosen coarsely, at 15, 25 and 35 dB.
    memory = np.interp(-10 * np.log10(signal.noise), (15, 25, 35), (100, 33, 17)) * (1 if fold else 2)
    rule = {"forgetting_factor": 1 - 1 / memory} if moving else {"window": SYMBOLS}
    tracker = muquet.SubspaceTracker(own, own.channel_covariance(first), **rule)
    snapshots, taps = own.snapshots(signal.samples[2 * PERIOD :]), np.tile(first, (SYMBOLS, 1))
    ratios = (spectra / signal.sent)[:, PILOTS != 0]  # only the pilots, which the receiver knows
    for now in range(RENEWAL, SYMBOLS, RENEWAL):
        tracker.update(snapshots[max(now - RENEWAL - 1, 0) : now - 1])
        gains = ratios[now - 20 if moving else 0 : now].mean(0)
        if blind:
            taps[now:] = muquet.scale_to_pilots(own, tracker.blind_channel(), gains)
        else:
            taps[now:] = tracker.semi_blind_channel(gains)
    return taps


def estimates(signal, name, moving):
    """The data's spectra, and each method's taps for each symbol."""
    training, spectra = np.split(CARRIERS.spectra(signal.samples), [2])
    first = muquet.training_channel(CARRIERS, training, TRAINING, signal.noise)
    pilots = np.where(PILOTS, signal.sent, 0)
    return spectra, {
        "Training only": np.tile(first, (SYMBOLS, 1)),
        "Decision directed": muquet.decision_directed(CARRIERS, spectra, first, name, signal.noise, pilots),
        "Semi-blind": subspace(signal, spectra, first, False, moving),
        "Semi-blind, folded": subspace(signal, spectra, first, True, moving),
        "Blind, folded": subspace(signal, spectra, first, True, moving, blind=True),
        "Known channel": signal.taps,
    }


def bit_errors(symbols, sent, name):
    """The share of wrong bits in each row, with a Gray code on each axis."""
    points = alphabet_of(name)
    side = round(points.size**0.5)

    def labels(z):
        levels = np.stack([z.real, z.imag]) / points.spacing + (side - 1) / 2
        index = np.clip(levels.round(), 0, side - 1).astype(int)
        return index ^ index >> 1

    return np.bitwise_count(labels(symbols) ^ labels(sent)).mean((0, 2)) / np.log2(side)


def errors(name, snr_db, moving, frames):
    """For each method, (3, symbols): TMSE (eq. 24), FMSE (eq. 25) and bit error rate, over all frames."""
    totals, data = {}, PILOTS == 0

    def relative(estimate, truth):
        return np.sum(abs(estimate - truth) ** 2, axis=1) / np.mean(np.sum(abs(truth) ** 2, axis=1))

    for seed in range(frames):
        signal = frame(seed, name, snr_db, DOPPLER * moving)
        spectra, found = estimates(signal, name, moving)
        for method, taps in found.items():
            response, truth = (CARRIERS.response(each)[:, data] for each in (taps, signal.taps))
            wrong = bit_errors(spectra[:, data] / response, signal.sent[:, data], name)
            figures = np.array([relative(taps, signal.taps), relative(response, truth), wrong])
            totals[method] = totals.get(method, 0) + figures / frames
    return totals


def receiver_errors(name, snr_db, moving, frames):
    """The bit error rate of `auto`, which has to synchronise itself, and its share of symbols."""
    rates = []
    for seed in range(frames):
        signal = frame(seed, name, snr_db, DOPPLER * moving)
        pilots = {"pilots": wlan.PILOTS, "pilot_polarity": "802.11", "training": []}
        receiver = Receiver("cp-ofdm", preset="hiperlan2", constellation=name, **pilots)
        for output in receive(receiver, np.pad(signal.samples[2 * PERIOD :], PERIOD)):
            rows, first = output.symbols.reshape(-1, 48), round(output.input_index / PERIOD) - 1
            sent = signal.sent[:, PILOTS == 0].take(first + np.arange(len(rows)), 0, mode="clip")
            rates += list(bit_errors(rows, sent, name))
    return np.mean(rates), len(rates) / (frames * SYMBOLS)


def decibels(values):
    return 10 * np.log10(values)


def without_noise():
    """Rows of the blind estimate's error in dB, with as many snapshots as the rank and with one fewer."""
    signal = frame(0, "qpsk", np.inf, 0)
    truth = signal.taps[0] / np.linalg.norm(signal.taps[0])
    for fold in (False, True):
        own, cells = model(fold), []
        for count in (own.rank, own.rank - 1):
            covariance = own.covariance(signal.samples[2 * PERIOD :][: (count + 1) * PERIOD])
            taps = muquet.blind_channel(own.quadratic_form(own.noise_subspace(covariance)))
            cells.append(float(decibels(np.sum(abs(taps * np.vdot(taps, truth) - truth) ** 2))))
        yield ["Folded" if fold else "As published", own.dimension, own.rank, *cells]


def streaming(channels=10):
    """Rows of true MER and the share of symbols delivered, for each `method`."""
    for method in Settings.METHODS:
        cells = []
        for doppler in (0, 10, DOPPLER):
            scores = []
            for seed in range(channels):
                taps = PROFILE**0.5 * (1 if doppler else gaussian(seed, len(PROFILE)))
                values = {
                    "preset": "hiperlan2",
                    "sample_rate": 20e6,
                    "constellation": "16qam",
                    "method": method,
                }
                conditions = {"snr_db": 28, "carrier_offset": 5e4, "doppler": doppler, "seed": seed}
                radio = Radio("cp-ofdm", values, taps=taps / np.linalg.norm(taps), **conditions)
                samples, sent = radio.read(1500 * PERIOD)
                result = score(receive(Receiver("cp-ofdm", **radio.values), samples), sent)
                scores.append((result.mer_db, result.symbols / sent.size))
            cells.append(f"{np.median(scores, axis=0)[0]:.1f} dB, {np.mean(scores, axis=0)[1]:.0%}")
        yield [f"`{method}`", *cells]


def _plots(figures, results):
    def estimated(errors):
        return {method: values for method, values in errors.items() if method != "Known channel"}

    figure, axes = panels(2)
    for row, (axis, title) in enumerate(zip(axes, ("Time domain", "Frequency domain"), strict=True)):
        along = {m: decibels(e[row]) for m, e in estimated(results[True, "64qam", 25]).items()}
        curves(axis, np.arange(SYMBOLS), along, "OFDM symbol", "Error (dB)", title=title)
    images = [save(figure, figures / "muquet-frame.png", "Channel error along a frame")]
    for moving, word in ((True, "moving"), (False, "still")):
        figure, axes = panels(3)
        means = {
            m: np.array([results[moving, "16qam", s][m].mean(1) for s in SNRS_DB]).T
            for m in results[True, "16qam", 25]
        }
        for row, title in enumerate(("Time domain", "Frequency domain")):
            series = {m: decibels(e[row]) for m, e in estimated(means).items()}
            curves(axes[row], SNRS_DB, series, "Es/N0 (dB)", "Error (dB)", title=f"{title}, {word}")
            axes[row].get_legend().remove()
        series, bound = (
            {m: e[2] for m, e in estimated(means).items()},
            {"Known channel": means["Known channel"][2]},
        )
        curves(axes[2], SNRS_DB, series, "Es/N0 (dB)", "Bit error rate", log_y=True, bounds=bound)
        images.append(save(figure, figures / f"muquet-{word}.png", f"Errors against SNR on a {word} channel"))
    return images


def _at_25_db(results, moving, frames):
    rows = []
    for method in results[moving, "qpsk", 25]:
        means = [results[moving, name, 25][method].mean(1) for name in NAMES]
        channel = ["– / –" if not e[0] else "{:.1f} / {:.1f}".format(*decibels(e[:2])) for e in means]
        rows.append(
            [method, *(f"{text} / {1000 * e[2]:.1f}" for text, e in zip(channel, means, strict=True))]
        )
    own = (receiver_errors(name, 25, moving, frames) for name in NAMES)
    rows.append(["`auto`, with no training", *(f"– / – / {1000 * e:.1f} ({share:.0%})" for e, share in own)])
    return table(["3 m/s" if moving else "Still", "QPSK", "16-QAM", "64-QAM"], rows)


def section(figures, frames=60):
    cases = [(name, 25) for name in NAMES] + [("16qam", snr) for snr in SNRS_DB if snr != 25]
    results = {(moving, *case): errors(*case, moving, frames) for moving in (True, False) for case in cases}
    along, moving, still = _plots(figures, results)
    header = ["Blind error (dB)", "Dimension", "Rank", "With that many snapshots", "With one fewer"]
    return f"""## Muquet, de Courville and Duhamel: subspace estimation for CP-OFDM

"Subspace-Based Blind and Semi-Blind Channel Estimation for OFDM Systems". The setting is the paper's:
HIPERLAN/2, channel A, frames of two training and 500 data symbols, perfect synchronisation, and a new
subspace estimate every 50 symbols. We round the paths to whole samples, and average {frames} frames of unit
energy.

### Without noise

{table(header, without_noise(), ".0f")}

The paper counts 104 signal dimensions. The four pilots change sign together and so are one signal, which
makes 98. *Folded* is our variant, described in [cp-ofdm.md](cp-ofdm.md#methods).

### At 25 dB

Each cell is the error of the taps (TMSE) and of the data carriers (FMSE) in dB, and the wrong bits in 1,000.
`auto` is the whole receiver, which also synchronises itself; the share of symbols that it delivers is in
brackets.

{_at_25_db(results, True, frames)}

{_at_25_db(results, False, frames)}

Along the frame, for 64-QAM at 3 m/s (the paper's Figs. 4 and 5):

{along}

### Against SNR

16-QAM at 3 m/s (Figs. 6 to 8), and still. The paper's still channel (Figs. 12 to 14) has random taps instead.

{moving}

{still}

The paper gives its results only as plots. These of its claims hold here, and the tests assert them:

- Training alone decays within a moving frame, and the subspace method does not.
- The subspace method's error does not depend on the constellation. That of decisions grows with it.
- For 64-QAM on the moving channel, the subspace method has the better taps, because it sees the guard band.
  Decisions have the better carriers and fewer bit errors.
- Both have an error floor on a moving channel. On a still one, training alone is nearly as good as either.

It finds the subspace method's taps better for 16-QAM too. Here that holds for the mean, but only through the
few frames in which wrong decisions propagate. The paper states neither its forgetting factor, its pilot
weight nor its denoiser, so the margins cannot be compared.

### The streaming receivers

`cp-ofdm` with the `hiperlan2` preset, 16-QAM at 28 dB and a carrier offset of 50 kHz, over 1,500 symbols.
Each cell is the median true MER of 10 draws of channel A, and the mean share of symbols delivered.

{table(["Method", "Still", "10 Hz Doppler", "52 Hz"], streaming())}
"""
