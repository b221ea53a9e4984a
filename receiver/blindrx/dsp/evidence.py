"""The judge's tests on whole arrays: of an acquisition, of where a signal ends, and of what is spoiled."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from blindrx.arrays import Array, Floats
from blindrx.dsp import classify, lock
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.decide import CERTAIN, Slicer, soften
from blindrx.dsp.jit import lanes, scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.types import C8_1D, F4_1D
from blindrx.dsp.lines import energy_of, power_of, quantile
from blindrx.dsp.patterns import MOST_REPETITION, looks_like_data

_SEARCHED = 8.0  # nats that a search over carrier, clock and starts can gain by chance, besides ln(symbols)
_BENEFIT = 4.0  # nats by which the end of a signal may fall short of the likeliest place
_NEIGHBOURS = 9  # symbols over which damage is measured
_ENVELOPE = 128  # symbols over which the spread of the power is measured
_NOISIER = np.r_[0, 4.0 ** np.arange(1, 12)]  # what may have been added, over the usual noise


@kernel
def _weigh_all(z: C8_1D, noise: F4_1D, count: int, slicer: Slicer, out: F4_1D) -> None:
    """Last to first, so that what the first row spills into the second is overwritten."""
    floor = v.splat(lock.judged_noise(0.0, slicer))
    for n in range(len(z) - v.LANES, -1, -v.LANES):
        symbols, power = lanes.load(z, n), v.maximum(floor, v.load(noise, n))
        over_noise, over_phase = lock.evidence(symbols, soften(symbols, slicer, power)[2], power, slicer)
        v.store(out, n, over_noise)
        v.store(out, count + n, over_phase)


@entry(allocates=True)
def _weighed(z: C8_1D, noise: F4_1D, slicer: Slicer) -> Floats:
    count, size = len(z), -(-len(z) // v.LANES) * v.LANES
    symbols, powers = scratch.samples(1, size)[0], scratch.floats(1, size)[0]
    out: Floats = scratch.floats(1, 2 * size)[0]
    for n in range(count):
        symbols[n], powers[n] = z[n], noise[n]
    _weigh_all(symbols, powers, count, slicer, out)
    return out[: 2 * count].reshape((2, count))


@entry(allocates=True)
def in_even_noise(z: C8_1D, noise: float, slicer: Slicer) -> Floats:
    """As `of`, for kernels."""
    powers = scratch.floats(1, len(z))[0]
    powers[:] = noise
    return _weighed(z, powers, slicer)


def of(z: Array, noise: ArrayLike, alphabet: Alphabet) -> Floats:
    """(2, *z.shape): each symbol's evidence over the two rivals. The noise broadcasts against z."""
    symbols, powers = np.array(z, np.complex64, order="C").ravel(), np.empty(z.shape, np.float32)
    powers[...] = noise
    return _weighed(symbols, powers.ravel(), alphabet.slicer).reshape(2, *z.shape)


def verified(
    z: Array,
    noise: ArrayLike,
    alphabet: Alphabet,
    fitted: float = 0.0,
    moves: float = 0.0,
    patient: bool = False,
    refit: classify.Refit | None = None,
) -> bool:
    """Whether (layers, n) symbols justify a lock, given how many complex parameters each layer's fit had.

    Near the truth each parameter adds a nat to the evidence of its own samples. A blind search through noise
    reaches three, and half as much over any phase.
    `moves` counts those that let the phase wander. If `patient`, more symbols can settle any doubt.
    """
    rows, powers = z.reshape(-1, z.shape[-1]), np.asarray(noise)
    mean_noise = float(powers.sum()) / powers.size
    if not 2 * fitted < rows.shape[1] or not math.isfinite(energy_of(rows) + mean_noise):
        return False
    needed = lock.PROVEN + _SEARCHED + math.log(rows.shape[1])
    over_noise, over_phase = map(min, of(rows, powers, alphabet).sum(2).tolist())
    if min(over_noise, over_phase) > needed and mean_noise > 4 * CERTAIN * alphabet.spacing**2:
        share = _fresh_share(rows[0], alphabet)
        over_noise, over_phase = share * over_noise, share * over_phase
    if not (over_noise > needed + 4 * fitted + moves and over_phase > needed + 1.5 * fitted + moves):
        return False
    for layer, row in enumerate(rows):
        power, clearest, clear_noise = powers, row, mean_noise
        if powers.ndim:  # without faded carriers
            power = np.broadcast_to(powers, rows.shape)[layer]
            is_clear = power <= 2 * np.median(power)
            clearest, clear_noise = row[is_clear], power[is_clear].mean()
        if not looks_like_data(row, alphabet):
            return False
        if nearest_alias(row, power, alphabet).lead < lock.PROVEN + fitted / 4:
            return False
        is_noisy = clear_noise > CERTAIN * alphabet.spacing**2
        if is_noisy and classify.has_rival(clearest, alphabet, patient, fitted, refit):
            return False
    return True


def _fresh_share(z: Array, alphabet: Alphabet) -> float:
    """Less than 1 if even the errors repeat, as in a short recording on a loop: evidence counts only once."""
    errors = z - alphabet.decide(z)
    errors = errors.real if alphabet.is_real else errors
    correlation = abs(fft.ifft(power_of(fft.fft(errors, fft.next_fast_len(2 * len(z))))))
    lags = np.arange(_NEIGHBOURS, 3 * len(z) // 4)
    periods = lags[correlation[lags] > MOST_REPETITION * correlation[0] * (1 - lags / len(z))]
    return float(periods[0] / len(z)) if len(periods) else 1.0


class Alias(NamedTuple):
    lead: float
    """Nats by which the symbols fit better as they are."""
    frequency: float
    phase: float
    """What to add to them for this one, in cycles a symbol and cycles."""


def nearest_alias(z: Array, noise: ArrayLike, alphabet: Alphabet) -> Alias:
    """A turn by 1/harmonic keeps most of some alphabets in place, as it does the outer ring of 32-APSK.

    So a phase that is off by that much, or a carrier by that much at each symbol, fits nearly as well.
    """
    if (m := alphabet.harmonic) == alphabet.symmetry:
        return Alias(math.inf, 0.0, 0.0)
    n, turns = np.arange(len(z)), range(m // alphabet.symmetry)
    steps = [(f / m, p / m) for f in turns for p in turns]
    own, *fits = (
        float(of(z * np.exp(2j * np.pi * (f * np.arange(m) + p))[n % m], noise, alphabet)[0].sum())
        for f, p in steps
    )
    return Alias(own - max(fits), *steps[1 + int(np.argmax(fits))])


@entry
def _last_peak(gains: F4_1D, benefit: float) -> int:
    """The most of the first gains whose sum is within `benefit` of the largest such sum."""
    total, peak, count = 0.0, 0.0, 0
    for n in range(len(gains)):
        total += gains[n]
        peak = max(peak, total)
        count = n + 1 if total >= peak - benefit else count
    return count


def extent(z: Array, noise: Array, alphabet: Alphabet, least: float = -math.inf) -> int:
    """How many of (layers, n) symbols still belong to the signal that came before them.

    That is where their summed evidence peaks, or a little later: a burst's checksum lies at its very end. It
    is 0 unless the evidence there is at least `least`.
    """
    over_noise, over_phase = of(z, noise, alphabet).sum(1)
    # The second test cannot tell a fade from a signal, but it does show a lost carrier.
    end = min(_last_peak(over_phase, lock.PROVEN), _before_steady_envelope(z, noise, alphabet))
    end = _last_peak(over_noise[:end], _BENEFIT)
    return end if least == -math.inf or min(over_noise[:end].sum(), over_phase[:end].sum()) >= least else 0


def _before_steady_envelope(z: Array, noise: Array, alphabet: Alphabet) -> int:
    """FM on the middle ring of weak QAM is hardly evidence either way, but its power varies too little."""
    if alphabet.is_psk or alphabet.is_real or (blocks := z.shape[1] // _ENVELOPE) < 2:
        return int(z.shape[1])
    usual = float(np.median(noise))
    expected = (alphabet.kurtosis - 1 + usual * (2 + usual)) / (1 + usual) ** 2
    with np.errstate(over="ignore", invalid="ignore"):  # what is not the signal may be of any size
        power = power_of(z[0, : blocks * _ENVELOPE]).reshape(blocks, -1)
        is_steady = power.var(1) < 0.4 * expected * power.mean(1) ** 2
    return int(is_steady.argmax()) * _ENVELOPE if is_steady.any() else int(z.shape[1])


@entry
def best_part(gains: F4_1D) -> tuple[int, int]:
    """The first and the end of the consecutive values with the largest sum."""
    best, first, end, total, start = 0.0, 0, 0, 0.0, 0
    for n in range(len(gains)):
        total += gains[n]
        if total < 0:
            total, start = 0.0, n + 1
        elif total > best:
            best, first, end = total, start, n + 1
    return first, end


def owned_noise(z: Array, noise: Floats, alphabet: Alphabet, cell: int = 1) -> Floats:
    """The stated noise of (layers, n) symbols, raised around those that are spoiled.

    Each `cell` of consecutive symbols, such as a block behind a precoder, is taken to share its fate.
    """
    width, count = max(_NEIGHBOURS // cell, 1) | 1, z.shape[1]
    z = z.real + 0j if alphabet.is_real else z
    judged = np.maximum(noise, lock.judged_noise(0, alphabet.slicer))
    usual = quantile(judged.astype(np.float32).ravel(), 0.5)
    levels = usual * _NOISIER[: np.searchsorted(usual * _NOISIER, 100) + 1]
    likelihoods = alphabet.soften(z[None].repeat(len(levels), 0), judged + levels[:, None, None])[2]
    # The sums over the layers and over each cell, and then the means over neighbouring cells.
    sums = np.concatenate([likelihoods, power_of(z)[None]]).sum(1)
    sums = sums.take(np.arange(-(-count // cell) * cell), 1, mode="clip").reshape(len(sums), -1, cell).sum(2)
    nearby = ndimage.uniform_filter1d(sums, width) / (cell * len(z))
    fits, power = nearby[:-1], nearby[-1]
    fits += np.log(usual + levels)[:, None] / 2 if alphabet.is_real else 0  # the empty rail says nothing
    fits[0] -= lock.OUTLIER / (cell * width * len(z))
    added = levels[fits.argmax(0)]
    # Where the signal has faded away, its whole power is missing, however near a point the rest lies.
    added[(added > 0) & (power < 0.25)] = 1
    return np.asarray(noise + ndimage.maximum_filter1d(added, width).repeat(cell)[:count], np.float32)
