"""First guesses of the channel: from training symbols, from pilots and moments, and from the subspace.

Spectra here are (antennas, symbols, K), free of carrier and clock offset, with equal noise on all antennas.
"""

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.lines import power_of
from blindrx.waveforms.cp_ofdm.acquire.ambiguity import Measurement
from blindrx.waveforms.cp_ofdm.acquire.synchronise import combine_blindly, without_modulation
from blindrx.waveforms.cp_ofdm.layout import Cells, Layout

_TELLING_REACH = 0.3  # cycles from one carrier to the next, at a delay of the whole prefix


def find_training(layout: Layout, spectra: Array) -> Array:
    """For each symbol, which training symbol it is, or -1.

    With the right values divided out, neighbouring carriers agree. Training symbols that differ only by a
    delay look alike in this, so the test is on the whole sequence.
    """
    rows, count = len(layout.training), spectra.shape[1]
    found = np.full(count, -1)
    if not 0 < rows < count or layout.grid.has_weak_training:  # that fits as data, and data may pass for it
        return found
    agreement = np.zeros(count - rows + 1)
    for row, values in enumerate(layout.training):
        filled = np.flatnonzero(values)
        gains = spectra[:, row : row + len(agreement), filled] / values[filled]
        pairs = np.sum(gains[..., 1:] * gains[..., :-1].conj(), axis=0)
        # Data that differ from it in every second sign agree too, as through a delay far beyond the prefix.
        reach = np.median(np.diff(layout.used[filled])) * layout.prefix / layout.fft_size
        is_near = (reach > _TELLING_REACH) | ((pairs.sum(1) * np.exp(1j * np.pi * reach)).real > 0)
        agreement += is_near * (abs(pairs.sum(1)) / (abs(pairs).sum(1) + 1e-30)) ** 2 / rows
    least = max(0.45, 10 / (rows * np.count_nonzero(layout.training, axis=1).min()))
    while agreement.max() > least:
        first = int(agreement.argmax())
        found[first : first + rows] = np.arange(rows)
        agreement[max(first - rows + 1, 0) : first + rows] = 0
    return found


def from_training(layout: Layout, spectra: Array, training: Array) -> tuple[Array, Array]:
    """As `from_pilots`."""
    known = layout.training[training[training >= 0]]
    return from_pilots(spectra[:, training >= 0], Cells(known, known != known, known == known))


def follow_pilots(layout: Layout, spectra: Array, noise: float, is_data: Array) -> tuple[Array, Array]:
    """Each symbol's phase and its pilots' sign. Phases are zero unless they clearly exceed the noise."""
    count = spectra.shape[1]
    if not len(layout.piloted) or layout.rows > 1:
        return np.zeros(count), np.ones(count)
    rows = np.hstack(list(spectra[:, is_data][..., layout.piloted]))
    left, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    common = left[:, 0] * np.exp(-0.5j * np.angle(np.sum(left[:, 0] ** 2)))
    phases = np.unwrap(np.angle(common**2)) / 2
    phases -= np.pi * np.round(np.median(phases) / np.pi)
    scatter = len(rows) * noise / (2 * sizes[0] ** 2 + 1e-30)
    if scatter > 0.02 or np.var(phases) < 3 * scatter + 0.003:
        phases[:] = 0
    signs = np.zeros(count)
    signs[is_data] = np.copysign(1, (common * np.exp(-1j * phases)).real)
    signs = -signs if agreement(layout, signs) < 0 else signs
    return np.interp(np.arange(count), np.flatnonzero(is_data), phases), signs


def too_few_signs(layout: Layout, signs: Array) -> bool:
    """Whether these leave the channel's sign open, though more of the polarity sequence would settle it."""
    telling = len(layout.polarity) and agreement(layout, layout.polarity)
    return bool(telling and not agreement(layout, signs))


def agreement(layout: Layout, signs: Array) -> float:
    """How much better the signs follow the polarity sequence than its negative, from any place in it."""
    polarity = layout.polarity if len(layout.polarity) else np.ones(1)
    folded = np.bincount(np.arange(len(signs)) % len(polarity), signs, len(polarity))
    matches = np.fft.ifft(np.fft.fft(polarity) * np.fft.fft(folded).conj()).real.round()
    return float(matches.max() + matches.min())


def from_pilots(spectra: Array, cells: Cells) -> tuple[Array, Array]:
    """The least-squares channel, and the energy that it rests on at each carrier."""
    energy = np.sum(power_of(cells.values), axis=0)
    return np.sum(spectra * cells.values.conj(), axis=1) / (energy + 1e-9), energy


def from_moments(layout: Layout, spectra: Array, cells: Cells) -> Measurement:
    """Each carrier's size from its power, and its phase, up to 1/m of a turn, from its mth power."""
    alphabet, count = layout.alphabet, np.maximum(cells.is_data.sum(0), 1e-3)
    noise = 1.0  # the spectra are scaled to make it so
    symbols, directions = combine_blindly(spectra)
    power = np.sum(power_of(symbols) * cells.is_data, axis=0) / count
    power = np.maximum(power - noise, 0.1 * noise / np.sqrt(count + 1))
    raised = without_modulation(layout, symbols, cells) * cells.is_data
    mean = raised.sum(0) / count
    coherence = np.clip(
        abs(mean) ** 2 * count / (np.sum(power_of(raised), axis=0) + 1e-30) - 1.5 / count, 1e-6, 1
    )
    phase_variance = np.minimum((1 - coherence) / (2 * count * alphabet.harmonic**2 * coherence), 0.5)
    kurtosis = alphabet.kurtosis - 1
    power_variance = (kurtosis * power**2 + 2 * power * noise + noise**2) / count
    variance = power * (phase_variance + 1e-3) + power_variance / (4 * power + np.sqrt(power_variance))
    variance += np.where(count < 1, 1e3 * power.mean(), noise / (2 * count))
    channel = directions * np.sqrt(power) * np.exp(1j * np.angle(mean.astype(complex)) / alphabet.harmonic)
    measured, energy = from_pilots(spectra, cells)
    certain = energy > 0
    channel[:, certain] = measured[:, certain]
    variance[certain] = 1.5 * noise / energy[certain] + 1e-3 * power_of(measured[:, certain]).sum(0)
    return Measurement(channel, variance, certain)


def scale_to_moments(shapes: Array, moments: Array, symmetry: int) -> Array:
    """Gives each antenna's blind channel, a row of `shapes`, the gain that agrees with the moments."""
    ratios = moments * shapes.conj()
    best = int(abs(ratios).sum(1).argmax())
    turn = np.angle(np.sum(abs(ratios[best]) * np.exp(1j * symmetry * np.angle(ratios[best])))) / symmetry
    # Each carrier's unknown turn is the same on all antennas, so the best antenna gives it to the others.
    aligned = ratios * np.exp(1j * (turn - np.angle(ratios[best])))
    return np.asarray(shapes * (aligned.sum(1) / np.sum(abs(shapes) ** 2, axis=1))[:, None])
