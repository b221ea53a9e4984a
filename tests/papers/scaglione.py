"""Examples 1 to 5 of Scaglione, Giannakis and Barbarossa, and exact recovery without noise."""

import numpy as np

from blindrx.dsp.alphabet import alphabet_of
from blindrx.sim.channel import gaussian
from blindrx.waveforms.zero_padded import scaglione
from blindrx.waveforms.zero_padded.paper.subspace import convolution
from tests.helpers import raised_cosine
from tests.papers.presentation import curves, panels, save, table

SHAPES = {
    "minimum phase": (0.8, -0.8, 0.5j, -0.5j),
    "zeros on the circle": (1, -1, 0.7j, -0.7j),
    "non-minimum phase": (1.2, -1.2, 0.7j, -0.7j),
}
SYNC_CHANNELS = {"a": (1.2, -0.9, 0.7j, -0.7j), "b": SHAPES["minimum phase"]}
TABLE_I = np.array([-1.023 - 0.501j, 0.106 + 1.164j, 1.477 + 1.850j, -0.482 - 0.523j])
ORDER_6 = np.array([-0.1426 - 0.0833j, -0.1824 - 0.0334j, -0.2914 + 0.1942j, -0.0880 + 0.1998j,
                    0.5926 + 0.8055j, 0.3663 - 0.0710j, -0.0171 - 0.1990j])  # fmt: skip
SECOND_SENSOR = np.array([-0.7619 - 0.1887j, 0.4166 + 0.0618j, 0.1797 + 0.3201j, -0.1815 - 0.1970j])
ESTIMATION = {
    "Table I, M = 7": (TABLE_I, 7, 3),
    "order 6, M = 12": (ORDER_6, 12, 6),
    "order 6 taken as 8": (ORDER_6, 12, 8),
}
VEHICULAR_DB = np.array([0, -2.5, -6.5, -9.5, -12.5, -13, -15.5, -25.5, -21.5, -25.5])
VEHICULAR_CHIPS = 4.096 * np.array([0, 0.25, 0.5, 0.75, 1, 1.2, 1.7, 1.9, 2.4, 2.7])
SIZE, GUARD, BLOCKS = 32, 12, 88  # of Examples 4 and 5, for which the paper gives none


def decibels(power):
    return 10 * np.log10(np.maximum(power, 1e-32))


def transmit(rng, taps, precoder, guard, blocks, snr_db=np.inf, name="qpsk"):
    """Received blocks, the symbols in them, and the noise's power. The SNR is over whole blocks."""
    size = len(precoder)
    symbols = rng.choice(alphabet_of(name).points, (blocks, size))
    mixing = convolution(np.pad(taps, (0, guard + 1 - len(taps))), size) @ precoder
    noise = np.linalg.norm(mixing) ** 2 / len(mixing) / 10 ** (snr_db / 10)
    return symbols @ mixing.T + np.sqrt(noise) * gaussian(rng, blocks, len(mixing)), symbols, noise


def rescaled(estimate, truth):
    """Removes the complex gain that no blind method knows, without shrinking the noise."""
    return estimate * np.vdot(truth, truth) / np.vdot(truth, estimate)


def error(estimate, truth):
    """The share of the truth that the best multiple of the estimate leaves."""
    rest = truth - estimate * np.vdot(estimate, truth) / np.vdot(estimate, estimate)
    return np.linalg.norm(rest) ** 2 / np.linalg.norm(truth) ** 2


def blind_outputs(blocks, precoder):
    """The symbols from each of the paper's batch receivers."""
    covariance, size = scaglione.block_covariance(blocks), len(precoder)
    taps, noise = scaglione.subspace_channel(covariance, size)
    matrices = {
        "subspace ZF": scaglione.block_equalizer(taps, precoder),
        "subspace MMSE": scaglione.block_equalizer(taps, precoder, noise),
        "direct": scaglione.direct_equalizer(scaglione.direct_taps(covariance, size), precoder),
        "dual": scaglione.direct_equalizer(scaglione.direct_taps(covariance, size, True), precoder, True),
        "best delay": scaglione.delayed_equalizer(taps, precoder, scaglione.best_delay(covariance, size)),
    }
    return {name: blocks @ matrix.T for name, matrix in matrices.items()}


def exact_recovery(rng):
    """Symbol error in dB from P blocks of 16-QAM without noise, for each channel and receiver."""
    precoder, results = scaglione.precoder_matrix("ofdm", 8), {}
    for name, zeros in SHAPES.items():
        taps = np.poly(np.multiply(zeros, np.exp(0.4j)))  # turned, since real taps would hide a conjugate
        blocks, symbols, _ = transmit(rng, taps, precoder, 4, 12, name="16qam")
        results[name] = {m: decibels(error(z, symbols)) for m, z in blind_outputs(blocks, precoder).items()}
    return results


def rank_curve(rng, zeros, trials, snr_db=np.inf):
    """Example 1: the mean of λ(d) for d = −10 to 9."""
    precoder, total = scaglione.precoder_matrix("ofdm", 16), 0
    for _ in range(trials):
        samples = transmit(rng, np.poly(zeros), precoder, 4, 21, snr_db)[0].ravel()
        total += scaglione.rank_metric(samples, 16, 4, whiten=False)
    return np.roll(total / trials, 10)


def sync_errors(rng, zeros, snr_db, trials):
    """Example 1: how often each synchronizer misses, with N = P = 12."""
    precoder, misses = scaglione.precoder_matrix("ofdm", 8), []
    for _ in range(trials):
        samples = transmit(rng, np.poly(zeros), precoder, 4, 13, snr_db)[0].ravel()
        options = ({"whiten": False}, {}, {"dual": True})
        offsets = [scaglione.rank_metric(samples, 8, 4, **option).argmin() for option in options]
        misses.append(np.array([*offsets, scaglione.synchronize(samples, 8, 4, precoder)]) != 0)
    return dict(
        zip(("as published", "whitened", "with the dual", "likelihood"), np.mean(misses, 0), strict=True)
    )


def channel_error(rng, taps, size, guard, snr_db, trials):
    """Example 2: the mean error of the subspace estimate in dB, from N = P blocks."""
    precoder, truth, errors = (
        scaglione.precoder_matrix("ofdm", size),
        np.pad(taps, (0, guard + 1 - len(taps))),
        [],
    )
    for _ in range(trials):
        blocks = transmit(rng, taps, precoder, guard, size + guard, snr_db)[0]
        errors.append(
            error(scaglione.subspace_channel(scaglione.block_covariance(blocks), size)[0][0], truth)
        )
    return decibels(np.mean(errors))


def cma(rng, taps, count=20_000, length=30, step=0.56e-4):
    """Example 3's baseline, on 8-PSK without blocks or noise: its last outputs, and their symbols."""
    symbols = rng.choice(alphabet_of("8psk").points, count)
    rows = np.lib.stride_tricks.sliding_window_view(np.convolve(symbols, taps)[:count], length)[:, ::-1]
    weights = np.eye(length, dtype=complex)[length // 2] / np.linalg.norm(taps)
    for row in rows:
        output = weights @ row
        weights -= step * (abs(output) ** 2 - 1) * output * row.conj()
    delay = abs(np.convolve(weights, taps)).argmax()
    return rows[-2000:] @ weights, symbols[count - 2000 - delay : count - delay]


def example_3(rng, taps, size, snr_db, name):
    """One burst of P blocks: each receiver's outputs, and the symbols."""
    precoder = scaglione.precoder_matrix("ofdm", size)
    blocks, symbols, noise = transmit(rng, taps, precoder, 3, size + 3, snr_db, name)
    known = blocks @ scaglione.block_equalizer(taps, precoder, noise).T
    plain = blocks[:, :size] @ precoder.conj()
    return {"unequalized": plain, **blind_outputs(blocks, precoder), "known-channel MMSE": known}, symbols


def median_errors(rng, trials, *setup):
    bursts = [example_3(rng, *setup) for _ in range(trials)]
    return {m: decibels(np.median([error(z[m], sent) for z, sent in bursts])) for m in bursts[0][0]}


def vehicular(rng, rice=False):
    """Eq. (66) on a raised cosine of roll-off 0.22, cut to the guard's length and of unit energy."""
    rays = gaussian(rng, len(VEHICULAR_DB)) * 10 ** (VEHICULAR_DB / 20)
    if rice:
        rays[0] *= np.sqrt(10) * np.linalg.norm(rays[1:]) / abs(rays[0])
    taps = raised_cosine(np.arange(GUARD + 1)[:, None] - VEHICULAR_CHIPS, 0.22) @ rays
    return taps / np.linalg.norm(taps)


def wrong_bits(outputs, symbols):
    return np.mean((rescaled(outputs, symbols).ravel().view(float) * symbols.ravel().view(float)) < 0)


def bit_error_rates(rng, esn0_db, channels, precoder_name="ofdm", rice=False):
    """Examples 4 and 5: each receiver's QPSK bit error rate over fading channels."""
    precoder, rates = scaglione.precoder_matrix(precoder_name, SIZE), []
    for _ in range(channels):
        taps = vehicular(rng, rice)
        snr_db = esn0_db + decibels(SIZE / (SIZE + GUARD))
        blocks, symbols, noise = transmit(rng, taps, precoder, GUARD, BLOCKS, snr_db)
        outputs = blind_outputs(blocks, precoder)
        del outputs["dual"]
        if precoder_name == "hadamard":
            outputs["RAKE, known channel"] = blocks @ (convolution(taps, SIZE) @ precoder).conj()
        else:
            response = np.fft.fft(taps, SIZE)
            carriers = symbols * response + np.sqrt(noise) * gaussian(rng, *symbols.shape)
            estimate = scaglione.subspace_channel(scaglione.block_covariance(blocks), SIZE)[0][0]
            outputs["OFDM, known channel"] = carriers / response
            outputs["OFDM, blind channel"] = carriers / np.fft.fft(rescaled(estimate, taps), SIZE)
        rates.append({name: wrong_bits(z, symbols) for name, z in outputs.items()})
    return {name: np.mean([rate[name] for rate in rates]) for name in rates[0]}


def sweep(values, measure):
    """From a function that gives a figure for each label, to a curve for each label."""
    points = [measure(value) for value in values]
    return {label: [point[label] for point in points] for label in points[0]}


def exact_text(rng):
    results = exact_recovery(rng)
    rows = [[name, *errors.values()] for name, errors in results.items()]
    return f"""### Exact recovery

The paper proves that P blocks are enough without noise, wherever the channel's zeros lie. This is the
symbol error in dB from 12 blocks of 16-QAM (M = 8, L = 4), on Example 1's channels turned by 0.4 rad.

{table(["Channel", *next(iter(results.values()))], rows, ".0f")}

What remains is rounding, which an equalizer of the wrong delay amplifies. Theorem 2 takes an eigenvector
where a complex channel needs its conjugate; the paper's real channels hide that."""


def sync_text(rng, figures):
    figure, (shape, *rates) = panels(3)
    lines = {name: rank_curve(rng, zeros, 100) for name, zeros in SHAPES.items()}
    curves(shape, np.arange(-10, 10), lines, "Offset d", "Mean λ(d)", title="No noise, M = 16")
    snrs, rows = (0, 5, 10, 15, 20), []
    for axis, (name, zeros) in zip(rates, SYNC_CHANNELS.items(), strict=True):
        misses = sweep(snrs, lambda snr, zeros=zeros: sync_errors(rng, zeros, snr, 400))
        curves(axis, snrs, misses, "SNR (dB)", "Share of wrong offsets", title=f"Channel {name}, N = P = 12")
        rows += [[name, snrs[at], *(100 * line[at] for line in misses.values())] for at in (2, 4)]
    return f"""### Example 1: block synchronization

{save(figure, figures / "scaglione-sync.png", "The rank metric, and synchronization errors against SNR")}

Wrong offsets in 400 trials (%), with M = 8 and L = 4. Channel a has zeros 1.2, −0.9 and ±0.7j, and
channel b has ±0.8 and ±0.5j.

{table(["Channel", "SNR (dB)", *misses], rows, ".1f")}

As the paper says, λ(d) vanishes at d = 0, is almost flat on one side for the minimum-phase channel, and
the more selective channel a is the easier. Its "satisfactory error rates also at low SNR" do not appear
with (41) as printed: noise adds unequally to the rows of the shifted matrix, and on the flat side that
decides. Whitening as in (64) removes the bias, and the dual's metric sharpens the flat side. The
likelihood is what `auto` uses."""


def estimation_text(rng, figures):
    snrs = (10, 15, 20, 25, 30)
    errors = sweep(snrs, lambda snr: {k: channel_error(rng, *v, snr, 300) for k, v in ESTIMATION.items()})
    figure, (axis,) = panels()
    curves(axis, snrs, errors, "SNR (dB)", "Channel error (dB)")
    gap = np.max(np.abs(np.subtract(errors["order 6 taken as 8"], errors["order 6, M = 12"])))
    return f"""### Example 2: channel estimation

{save(figure, figures / "scaglione-channel.png", "Error of the subspace estimate against SNR")}

The mean error of the subspace estimate from only N = P blocks, after the best complex gain, over 300 trials.
The paper says that an overestimated order does no harm, and here two taps too many change the error by at
most {gap:.1f} dB. Its "second column" of Table I is read as the second channel, h₂. Its comparison with
the multichannel method of Xu, Liu, Tong and Kailath is not repeated."""


def scatter_text(rng, figures):
    setups = {
        "Zeros 0.9, ±j; 8-PSK, 25 dB": (np.poly([0.9, 1j, -1j]), 16, 25, "8psk"),
        "Second sensor; QPSK, 20 dB": (SECOND_SENSOR, 12, 20, "qpsk"),
    }
    first = next(iter(setups.values()))
    outputs, symbols = example_3(rng, *first)
    baseline = cma(rng, first[0])
    shown = {name: (outputs[name], symbols) for name in ("unequalized", "direct", "subspace MMSE")}
    figure, axes = panels(4)
    for axis, (name, pair) in zip(axes, (shown | {"CMA, no noise": baseline}).items(), strict=True):
        points = rescaled(*pair).ravel()[:304]
        axis.plot(points.real, points.imag, ".", ms=3)
        axis.set(xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect="equal")
        axis.set_title(name, fontsize=10)
    errors = {name: median_errors(rng, 200, *setup) for name, setup in setups.items()}
    rows = [[method, *(column[method] for column in errors.values())] for method in outputs]
    return f"""### Example 3: direct equalization

{save(figure, figures / "scaglione-scatter.png", "Symbols before and after equalization, and after CMA")}

The plots are for the first channel. The table is the median symbol error in dB, from N = P blocks,
in 200 trials.

{table(["Receiver", *errors], rows, ".1f")}

As published, 361 samples are enough on a channel with zeros on the unit circle, where CMA (30 taps, the
paper's step, 20,000 samples and no noise) is left at {decibels(error(*baseline)):.1f} dB. The paper's
two-sensor baseline for the second channel is not repeated."""


def fading_text(rng, figures):
    levels = (5, 10, 15, 20, 25)
    setups = {"Rayleigh": ("ofdm", False), "Rice": ("ofdm", True), "CDMA downlink": ("hadamard", False)}
    figure, axes = panels(3)
    results = {}
    for axis, (title, setup) in zip(axes, setups.items(), strict=True):
        # The same channels at every level.
        seed = rng.integers(1 << 31)
        results[title] = sweep(
            levels, lambda x, s=setup, n=seed: bit_error_rates(np.random.default_rng(n), x, 100, *s)
        )
        curves(axis, levels, results[title], "Es/N0 (dB)", "Bit error rate", title=title, log_y=True)
    names = dict.fromkeys(name for lines in results.values() for name in lines)
    rows = [
        [name, *(lines[name][3] if name in lines else None for lines in results.values())] for name in names
    ]
    return f"""### Examples 4 and 5: fading channels and the CDMA downlink

{save(figure, figures / "scaglione-fading.png", "Bit error rates on the vehicular channel")}

QPSK over 100 "Vehicular A" channels of unit energy. The paper states no block sizes, so these are
M = {SIZE}, L = {GUARD} and N = {BLOCKS}, with all {SIZE} codes in use for CDMA.
It lists eleven powers for ten rays, and the −50 dB one is left out.
OFDM has a cyclic prefix, whose energy is not counted. Bit error rates at 20 dB:

{table(["Receiver", *results], rows, ".2g")}

The paper's findings hold. In Rayleigh fading at high SNR, zero forcing on the blind estimate beats even OFDM
that knows the channel, because no carrier can fade out. The direct equalizer of delay 0 is worst, since many
channels are not minimum phase, and Theorem 3's delay removes its error floor. With a line of sight it is as
good as any; the paper has it best, but here the receivers are too close to rank at high SNR. For CDMA the
RAKE receiver leads at low SNR, and then stalls on the other users' interference."""


def section(figures):
    rng = np.random.default_rng(1999)
    heading = """## Scaglione, Giannakis and Barbarossa: zero-padded blocks

"Redundant Filterbank Precoders and Equalizers, Part II". Its results are plots,
so its claims are given in words."""
    parts = (text(rng, figures) for text in (sync_text, estimation_text, scatter_text, fading_text))
    return "\n\n".join([heading, exact_text(rng), *parts])
