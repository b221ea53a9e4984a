"""Chen and Lin's Simulations 1 to 5: QPSK on random channels of order 2, with 2 layers and 2 antennas."""

from typing import NamedTuple

import numpy as np

from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms.mimo_zp import chen
from blindrx.waveforms.mimo_zp.settings import Settings
from tests.papers.prakriya import gaussian
from tests.papers.presentation import curves, panels, save, table
from tests.waveforms._blocks.links import MIMO, over_channels

SEQUENCES = {
    "S0, optimal": (1.8, 0.6, 0.6),
    "S1": (0.6, 1.8, 0.6),
    "S2": (0.6, 0.6, 1.8),
    "SA": (0.6, 1.0, 1.4),
    "SB, none": (1.0, 1.0, 1.0),
}
BLOCKS, SNRS_DB, TAUS = (20, 50, 100, 200, 500), (0, 5, 10, 15, 20, 25), (0.2, 0.4, 0.6, 0.8, 0.9, 1.0)
EXCESSES = range(7)


class Burst(NamedTuple):
    samples: np.ndarray
    symbols: np.ndarray
    channel: np.ndarray
    powers: np.ndarray
    size: int
    noise: float

    def covariance(self):
        return chen.block_covariance(self.samples, self.size + len(self.powers))


def burst(rng, powers, blocks=100, snr_db=10.0, antennas=2, layers=2, order=2, symbols=None, name="qpsk"):
    """Blocks of nine periods of the precoder, from their first sample. Taps beyond `order` are zero."""
    powers = np.asarray(powers)
    guard, size = len(powers), 9 * len(powers)
    channel = gaussian(rng, antennas, layers, guard) * (np.arange(guard) <= order)
    if symbols is None:
        symbols = rng.choice(alphabet_of(name).points, (layers, blocks, size))
    sent = np.pad(symbols * np.sqrt(np.tile(powers, 9)), ((0, 0), (0, 0), (0, guard))).reshape(layers, -1)
    clean = sum(channel[:, :, lag] @ np.roll(sent, lag, axis=1) for lag in range(order + 1))
    noise = np.mean(abs(clean) ** 2) / 10 ** (snr_db / 10)
    samples = clean + np.sqrt(noise) * gaussian(rng, *clean.shape)
    return Burst(samples, symbols.reshape(layers, -1), channel, powers, size, noise)


def white_symbols(layers, size):
    """Blocks whose sample covariance is exactly the identity, as the method assumes of the true one."""
    count = layers * size
    return np.exp(2j * np.pi * np.outer(range(count), range(count)) / count).reshape(layers, size, -1).mT


def identify(signal, rows=None, debias=False):
    """The published method, or that of Appendix A on so many rows."""
    (antennas, layers, _), covariance = signal.channel.shape, signal.covariance()
    noise = chen.estimate_noise(covariance, antennas) if debias else 0.0
    if rows is None:
        products = chen.triangular_products(covariance, antennas, signal.powers, noise)
    else:
        products = chen.least_squares_products(covariance, antennas, signal.powers, noise, rows)
    return aligned(chen.channel_from_products(products, antennas, layers), signal.channel)


def identify_by_subspace(signal):
    estimate = chen.subspace_channel(signal.covariance(), *signal.channel.shape[:2], signal.powers)
    return aligned(estimate, signal.channel, unitary=False)


def aligned(estimate, truth, unitary=True):
    """Removes the mixing of layers that no second-order method can know, and nothing more."""
    ours, true = (taps.transpose(0, 2, 1).reshape(-1, taps.shape[1]) for taps in (estimate, truth))
    left, _, right = np.linalg.svd(ours.conj().T @ true)
    return chen.remix(estimate, left @ right if unitary else np.linalg.lstsq(ours, true)[0])


def bit_errors(signal, channel):
    """The share of Gray-coded QPSK bits that the MMSE equalizer gets wrong."""
    outputs = chen.equalize(signal.samples, channel, signal.powers, signal.size, signal.noise)
    return np.mean([outputs.real * signal.symbols.real < 0, outputs.imag * signal.symbols.imag < 0])


def score(estimator, powers, trials, bits=False, **setting):
    """The paper's NRMSE in dB, and the bit error rate. Every call meets the same channels."""
    errors, norms, wrong = [], [], []
    for trial in range(trials):
        signal = burst(np.random.default_rng(trial), powers, **setting)
        estimate = estimator(signal)
        errors.append(np.linalg.norm(estimate - signal.channel) ** 2)
        norms.append(np.linalg.norm(signal.channel))
        wrong.append(bit_errors(signal, estimate) if bits else np.nan)
    return 20 * np.log10(np.sqrt(np.mean(errors)) / np.mean(norms)), np.mean(wrong)


def against_snr(estimator, tau, trials, snrs, bits):
    powers = chen.optimal_powers(3, tau)
    return np.transpose([score(estimator, powers, trials, bits, snr_db=snr) for snr in snrs])


def simulation_1(trials=100, counts=BLOCKS):
    return {name: [score(identify, g, trials, blocks=n)[0] for n in counts] for name, g in SEQUENCES.items()}


def simulation_2(trials=1000, snrs=SNRS_DB, taus=TAUS):
    return {f"τ = {tau}": against_snr(identify, tau, trials, snrs, True) for tau in taus}


def simulation_3(trials=100, excesses=EXCESSES, taus=(0.4, 0.6, 0.8, 1.0)):
    return {
        f"τ = {tau}": [
            score(identify, chen.optimal_powers(3 + excess, tau), trials)[0] for excess in excesses
        ]
        for tau in taus
    }


def simulation_4(trials=100, snrs=SNRS_DB):
    methods = {
        "Published": identify,
        "Subspace": identify_by_subspace,
        "All rows, debiased": lambda signal: identify(signal, 30, debias=True),
    }
    return {name: against_snr(method, 0.7, trials, snrs, True) for name, method in methods.items()}


def simulation_5(trials=100, snrs=SNRS_DB):
    methods = {f"{rows} rows": lambda signal, rows=rows: identify(signal, rows) for rows in (3, 15, 30)}
    methods["30 rows, debiased"] = lambda signal: identify(signal, 30, debias=True)
    return {name: against_snr(method, 0.7, trials, snrs, False)[0] for name, method in methods.items()}


def without_noise(rng):
    """Relative channel errors from exactly white blocks, and from 100 random ones."""
    cases = {
        "Triangular solve": (identify, 3, {}),
        "All rows": (lambda signal: identify(signal, 30), 3, {}),
        "Triangular solve, order overestimated by 3": (identify, 6, {}),
        "Triangular solve, 4 layers on 2 antennas": (identify, 3, {"layers": 4}),
        "Subspace": (identify_by_subspace, 3, {}),
    }
    errors = {}
    for name, (estimator, guard, more) in cases.items():
        errors[name] = []
        for symbols in (white_symbols(more.get("layers", 2), 9 * guard), None):
            signal = burst(rng, chen.optimal_powers(guard, 0.7), snr_db=np.inf, symbols=symbols, **more)
            errors[name].append(
                np.linalg.norm(estimator(signal) - signal.channel) / np.linalg.norm(signal.channel)
            )
    return errors


def _plots(figures, first, second, third, fourth, fifth):
    figure, axes = panels(2, 2)
    nrmse = {name: values[0] for name, values in second.items()}
    curves(axes[0], BLOCKS, first, "Blocks", "NRMSE (dB)", title="1: sequences, 10 dB", log_x=True)
    axes[0].set_xticks(BLOCKS, map(str, BLOCKS))
    axes[0].minorticks_off()
    curves(axes[1], SNRS_DB, nrmse, "SNR (dB)", "NRMSE (dB)", title="2: the choice of τ")
    curves(axes[2], list(EXCESSES), third, "Excess order", "NRMSE (dB)", title="3: overestimates, 10 dB")
    curves(axes[3], SNRS_DB, fifth, "SNR (dB)", "NRMSE (dB)", title="5: more rows")
    channel = save(figure, figures / "chen-channel.png", "Channel error in Simulations 1, 2, 3 and 5")
    figure, axes = panels(2)
    for axis, results, title in [(axes[0], second, "2: the choice of τ"), (axes[1], fourth, "4: subspace")]:
        rates = {name: values[1] for name, values in results.items()}
        curves(axis, SNRS_DB, rates, "SNR (dB)", "Bit error rate", title=title, log_y=True)
    return channel, save(figure, figures / "chen-bits.png", "Bit error rate in Simulations 2 and 4")


def _findings(first, second, third, fourth, fifth):
    at_10, at_20 = SNRS_DB.index(10), SNRS_DB.index(20)
    ranking = ", ".join(f"{name.split(',')[0]} {values[2]:.1f}" for name, values in first.items())
    low, high = (second[f"τ = {tau}"][0][at_10] for tau in (0.2, 1.0))
    best = [min(second, key=lambda name: second[name][1][at]) for at in (at_10, at_20)]
    rise = {name: values[3] - values[0] for name, values in third.items()}
    ahead = np.flatnonzero(fourth["Subspace"][1] < fourth["Published"][1])[0]
    rows = ", ".join(f"{fifth[f'{count} rows'][at_20]:.1f}" for count in (3, 15, 30))
    return [
        [1, "The optimal sequence has the least error", f"At 100 blocks: {ranking} dB"],
        [2, "The error falls with τ", f"At 10 dB: {high:.1f} dB for τ = 1, {low:.1f} dB for τ = 0.2"],
        [2, "τ = 0.8 is a good choice for bit errors", f"Fewest at 10 dB: {best[0]}. At 20 dB: {best[1]}"],
        [3, "3 excess taps cost about 7 dB with τ = 1", f"{rise['τ = 1.0']:.1f} dB"],
        [3, "They cost about 3 dB with τ = 0.8", f"{rise['τ = 0.8']:.1f} dB"],
        [
            4,
            "Subspace has fewer bit errors above 10 dB",
            f"From between {SNRS_DB[ahead - 1]} and {SNRS_DB[ahead]} dB",
        ],
        [5, "3, 15 and 30 rows: more are better", f"At 20 dB: {rows} dB"],
    ]


def streaming():
    """Rows of MER for each `method`."""
    cases = [(12, 0), (25, 0), (25, 5), (25, 50)]
    for method in Settings.METHODS:
        settings = MIMO | {"method": method}
        cells = (over_channels("mimo-zp", settings, (3, 2, 3), snr_db=snr, doppler=hz) for snr, hz in cases)
        yield [f"`{method}`", *cells]


def section(figures):
    exact = [[name, *errors] for name, errors in without_noise(np.random.default_rng(1)).items()]
    results = simulation_1(), simulation_2(), simulation_3(), simulation_4(), simulation_5()
    channel, bits = _plots(figures, *results)
    return f"""## Chen and Lin: MIMO identification with periodic precoding

"Blind-Channel Identification for MIMO Single-Carrier Zero-Padding Block-Transmission Systems". The setting is
the paper's: QPSK, 2 layers and 2 antennas, Rayleigh taps of order 2, blocks of 27 symbols and a guard of 3,
100 blocks, and 100 channels, or 1,000 in Simulation 2.

### Without noise

{table(["Relative channel error", "Exactly white symbols", "100 random blocks"], exact, ".0e")}

The method is exact for the true covariance, as the paper derives. It is not exact for a finite record of
random symbols, whose covariance is not quite white. That floor is why its curves flatten at high SNR, and why
the subspace method overtakes it.

### Simulations 1 to 5

The paper's text gives few values, so its claims stand here in words.

{table(["Simulation", "The paper", "Ours"], _findings(*results))}

{channel}

{bits}

- The paper removes the mixing of layers "by the least squares method". We allow only a unitary matrix, which
  is all that the method leaves open, since a general one would also remove real error. The subspace method's
  ambiguity is any invertible matrix, and it is allowed that.
- The bit error rates use that alignment with the true channel, and the true noise power.
- Overestimates cost 1 to 2 dB more here than the paper's round figures. The alignment is not the cause, and
  we have found no other.
- The subspace method overtakes at a higher SNR than in the paper. It has to find 54 dimensions of signal from
  100 blocks, which is close to its limit. The paper gives no details of its baseline to compare ours with.
- The published estimate keeps a bias from the noise. The curves marked *debiased* subtract the power of each
  block's last sample. `auto` starts from that estimate, and then refines it on decisions.

### The streaming receivers

`mimo-zp` with the blocks above, τ = 0.8, 2 layers, 3 antennas and 1 MBd, over 2,000 blocks. Each cell is the
median true MER of 10 Rayleigh channels, and the share of symbols delivered.

{table(["Method", "12 dB", "25 dB", "25 dB, 5 Hz Doppler", "25 dB, 50 Hz"], streaming())}
"""
