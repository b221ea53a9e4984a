"""The judge's tests on whole arrays: of an acquisition, of where a signal ends, and of what is spoiled."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from blindrx.arrays import Array, Floats
from blindrx.dsp import classify, lock
from blindrx.dsp.alphabet import Alphabet, whole_vectors
from blindrx.dsp.decide import CERTAIN, Slicer, soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import float32, squared
from blindrx.dsp.jit.types import C8_1D, F4_1D, F4_2D
from blindrx.dsp.lines import power_of

_SEARCHED = 8.0  # nats that a search over carrier, clock and starts can gain by chance, besides ln(symbols)
_COMPARED = 512  # symbols in which I and Q are compared
_MOST_REPETITION = 0.7  # correlation of the decisions with themselves
_BENEFIT = 4.0  # nats by which the end of a signal may fall short of the likeliest place
_NEIGHBOURS = 9  # symbols over which damage is measured
_ENVELOPE = 128  # symbols over which the spread of the power is measured
_NOISIER = 4.0 ** np.arange(1, 12)


@entry
def _weigh_all(z: C8_1D, noise: F4_2D, slicer: Slicer) -> None:
    """The evidence over noise replaces the powers in row 0, and that over any phase fills row 1."""
    for n in range(0, len(z), 16):
        symbols, power = lanes.load(z, n), v.load(noise, (0, n))
        over_noise, over_phase = lock.evidence(symbols, soften(symbols, slicer, power)[2], power, slicer)
        v.store(noise, (0, n), over_noise)
        v.store(noise, (1, n), over_phase)


def of(z: Array, noise: ArrayLike, alphabet: Alphabet) -> Floats:
    """(2, *z.shape): each symbol's evidence over the two rivals. The noise broadcasts against z."""
    symbols = whole_vectors(z, np.complex64)
    both = np.ones((2, len(symbols)), np.float32)
    both[0, : z.size].reshape(z.shape)[...] = np.maximum(noise, lock.judged_noise(0, alphabet.slicer))
    _weigh_all(symbols, both, alphabet.slicer)
    return both[:, : z.size].reshape(2, *z.shape)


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
    rows = np.atleast_2d(z)
    if not 2 * fitted < rows.shape[1] or not (np.isfinite(rows).all() and np.isfinite(noise).all()):
        return False
    powers = np.full(rows.shape, noise)
    needed = lock.PROVEN + _SEARCHED + math.log(rows.shape[1])
    over_noise, over_phase = of(rows, powers, alphabet).sum(2).min(1)
    if min(over_noise, over_phase) > needed and powers.mean() > 4 * CERTAIN * alphabet.spacing**2:
        over_noise, over_phase = np.array([over_noise, over_phase]) * _fresh_share(rows[0], alphabet)
    if not (over_noise > needed + 4 * fitted + moves and over_phase > needed + 1.5 * fitted + moves):
        return False
    for row, power in zip(rows, powers, strict=True):
        clearest = power <= 2 * np.median(power) if np.ndim(noise) else slice(None)  # without faded carriers
        if not looks_like_data(row, alphabet):
            return False
        if nearest_alias(row, power, alphabet).lead < lock.PROVEN + fitted / 4:
            return False
        if power[clearest].mean() > CERTAIN * alphabet.spacing**2 and classify.has_rival(
            row[clearest], alphabet, patient, fitted, refit
        ):
            return False
    return True


def _fresh_share(z: Array, alphabet: Alphabet) -> float:
    """Less than 1 if even the errors repeat, as in a short recording on a loop: evidence counts only once."""
    errors = z - alphabet.decide(z)
    errors = errors.real if alphabet.is_real else errors
    correlation = abs(fft.ifft(power_of(fft.fft(errors, fft.next_fast_len(2 * len(z))))))
    lags = np.arange(_NEIGHBOURS, 3 * len(z) // 4)
    periods = lags[correlation[lags] > _MOST_REPETITION * correlation[0] * (1 - lags / len(z))]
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
    m, n = alphabet.harmonic, np.arange(len(z))
    steps = [(f / m, p / m) for f in range(m // alphabet.symmetry) for p in range(m // alphabet.symmetry)]
    if len(steps) == 1:
        return Alias(math.inf, 0.0, 0.0)
    own, *fits = (
        float(of(z * np.exp(2j * np.pi * (f * np.arange(m) + p))[n % m], noise, alphabet)[0].sum())
        for f, p in steps
    )
    return Alias(own - max(fits), *steps[1 + int(np.argmax(fits))])


def looks_like_data(z: Array, alphabet: Alphabet) -> bool:
    """Whether a row of symbols uses the whole constellation, in no fixed pattern.

    A tone fits one point or walks round a ring, and BPSK fits half of QPSK.
    """
    decided = alphabet.decide(z[: max(4096, 16 * alphabet.size)])
    count, size = len(decided), alphabet.size
    share = np.unique(decided.view(np.int64), return_counts=True)[1] / count
    # A fair source falls short of log(size) by about (size - 1) / (2 count), and half an alphabet by 0.69.
    if -share @ np.log(share) < math.log(min(size, count)) - 0.45 - min(size / count, 0.6):
        return False
    if (
        not alphabet.is_psk and np.var(power_of(decided)) < 0.3 * (alphabet.kurtosis - 1) - 1e-3
    ):  # PSK fits a ring of QAM
        return False
    if alphabet.is_psk and size > 2 and count >= 16 * size and _has_memory(decided, size):
        return False
    if count >= 64 and _is_repeated(decided):
        return False
    if not alphabet.is_psk and _is_coloured(decided):
        return False
    limit = _MOST_REPETITION * np.vdot(decided, decided).real
    return all(abs(np.vdot(decided[:-lag], decided[lag:])) < limit for lag in (1, 2, 4, 8, 16))


def _is_coloured(decided: Array) -> bool:
    """Whether a dense alphabet is made of a small one: 2·s[k] + s[k − d] of QPSK is 16-QAM."""
    spectrum = np.fft.fft(decided[: 4 * _COMPARED] - decided.mean(), 8 * _COMPARED)
    correlation = abs(np.fft.ifft(power_of(spectrum))[: _COMPARED // 4])
    return bool(correlation[1:].max() > (0.2 + 3 / math.sqrt(len(decided))) * correlation[0])


@entry
def _is_repeated(decided: C8_1D) -> bool:
    """Whether each symbol comes two or three times, as at a multiple of its rate. Manchester code may."""
    count, energy = min(len(decided) - 8, _COMPARED) // 6 * 6, 0.0
    for n in range(count):
        energy += squared(decided[n])
    for times, lag in ((2, 1), (2, 3), (2, 5), (2, 7), (3, 1), (3, 2)):
        for first in range(times):
            total = 0j
            for n in range(first, count, times):
                total += decided[n].conjugate() * decided[n + lag]
            if (
                squared(total) > (_MOST_REPETITION * energy / times) ** 2
                and total.real > -0.5 * energy / times
            ):
                return True
    return False


def _has_memory(decided: Array, size: int) -> bool:
    """Whether PSK is made of something with fewer bits: MSK, or s[k] + j·s[k − d] of BPSK.

    Then some steps in phase never occur, or I repeats Q at some delay.
    """
    steps = np.rint(np.angle(decided[1:] * decided[:-1].conj()) * (size / (2 * np.pi))).astype(int) % size
    if np.bincount(steps, minlength=size).min() < 0.35 * len(steps) / size:
        return True
    return _rails_repeat(np.sign(decided[:_COMPARED].real), np.sign(decided[:_COMPARED].imag))


@entry
def _rails_repeat(i: F4_1D, q: F4_1D) -> bool:
    for lag in range(len(i) // 4 + 1):
        late_i, late_q, ahead, behind = i[lag:], q[lag:], float32(0), float32(0)
        for n in range(len(late_i)):
            ahead, behind = ahead + late_i[n] * q[n], behind + late_q[n] * i[n]
        if max(abs(ahead), abs(behind)) > 0.85 * len(late_i):
            return True
    return False


@np.errstate(over="ignore", invalid="ignore")  # what is not the signal may be of any size
def extent(z: Array, noise: Array, alphabet: Alphabet, least: float = -math.inf) -> int:
    """How many of (layers, n) symbols still belong to the signal that came before them.

    That is where their summed evidence peaks, or a little later: a burst's checksum lies at its very end. It
    is 0 unless the evidence there is at least `least`.
    """
    sums = np.zeros((2, z.shape[1] + 1))
    np.cumsum(of(z, noise, alphabet).sum(1), axis=1, out=sums[:, 1:])
    # The second test cannot tell a fade from a signal, but it does show a lost carrier.
    end = np.flatnonzero(sums[1] >= sums[1].max() - lock.PROVEN)[-1] + 1
    end = min(end, _before_steady_envelope(z, noise, alphabet) + 1)
    end = np.flatnonzero(sums[0, :end] >= sums[0, :end].max() - _BENEFIT)[-1]
    return int(end) if sums[:, end].min() >= least else 0


def _before_steady_envelope(z: Array, noise: Array, alphabet: Alphabet) -> int:
    """FM on the middle ring of weak QAM is hardly evidence either way, but its power varies too little."""
    if alphabet.is_psk or alphabet.is_real or (blocks := z.shape[1] // _ENVELOPE) < 2:
        return int(z.shape[1])
    power, usual = power_of(z[0, : blocks * _ENVELOPE]).reshape(blocks, -1), float(np.median(noise))
    expected = (alphabet.kurtosis - 1 + usual * (2 + usual)) / (1 + usual) ** 2
    is_steady = power.var(1) < 0.4 * expected * power.mean(1) ** 2
    return int(is_steady.argmax()) * _ENVELOPE if is_steady.any() else int(z.shape[1])


def best_part(gains: Array) -> tuple[int, int]:
    """The first and the end of the consecutive values with the largest sum."""
    sums = np.concatenate([[0.0], np.cumsum(gains)])
    end = int((sums - np.minimum.accumulate(sums)).argmax())
    return int(sums[: end + 1].argmin()), end


def owned_noise(z: Array, noise: Floats, alphabet: Alphabet, cell: int = 1) -> Floats:
    """The stated noise of (layers, n) symbols, raised around those that are spoiled.

    Each `cell` of consecutive symbols, such as a block behind a precoder, is taken to share its fate.
    """
    width = max(_NEIGHBOURS // cell, 1) | 1

    def nearby(values: Array) -> Array:
        padded = np.pad(values.mean(0), (0, -z.shape[1] % cell), "edge")
        return np.asarray(ndimage.uniform_filter1d(padded.reshape(-1, cell).mean(1), width))

    z = z.real + 0j if alphabet.is_real else z
    judged = np.maximum(noise, lock.judged_noise(0, alphabet.slicer))
    usual = float(np.median(judged))
    levels = np.r_[0, usual * _NOISIER[: np.searchsorted(usual * _NOISIER, 100) + 1]]
    fits = np.array([nearby(alphabet.soften(z, judged + level)[2]) for level in levels])
    fits += np.log(usual + levels)[:, None] / 2 if alphabet.is_real else 0  # the empty rail says nothing
    fits[0] -= lock.OUTLIER / (cell * width * len(z))
    added = levels[fits.argmax(0)]
    # Where the signal has faded away, its whole power is missing, however near a point the rest lies.
    added[(added > 0) & (nearby(power_of(z)) < 0.25)] = 1
    added = ndimage.maximum_filter1d(added, width)
    return np.asarray(noise + np.repeat(added, cell)[: z.shape[1]], np.float32)
