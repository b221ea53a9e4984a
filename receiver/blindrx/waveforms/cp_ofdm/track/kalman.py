"""A bank of Kalman filters for the channel: one for the value and slope of each mode (see `delays.py`).

The channel is H = Σ x·B, over modes B with independent coefficients x of equal power. Any unitary mixing of
the modes is as good a basis, and the bank keeps the one that is orthogonal when each carrier is weighted by
the worth of its decisions. The filters are then independent, so a batch costs two small matrix products,
and yet strong carriers carry the estimate across faded ones as they would in one large filter.

Each x is a damped oscillator of frequency ω, driven by white noise that keeps its power constant. ω follows
the channel's speed: it rises while successive innovations agree, which they do when the filters lag.
The spring is no stiffer than the channel's own slopes show, or it would be the cause of such a lag.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C8_3D, F8_1D, F8_2D, I8_2D, Of, Record
from blindrx.waveforms.cp_ofdm.delays import Modes
from blindrx.waveforms.cp_ofdm.track import state as s

SLOWEST, MOST_TURN = 1e-5, 0.8
"""The range of ω: from so many radians a symbol, to so many a batch."""
_DAMPING = 0.25
_SHOWN_DAMPING = 0.5  # of it, in predictions: a few rays keep their Doppler shifts
_EAGERNESS = 0.12  # faded carriers need faster filters than the strong ones, whose innovations set ω
_PLAIN_LAG = 0.5  # the innovations' correlation, from which ω rises faster
_LEAST_SHARE = 0.7  # of the measured rate of change
_STALE = 0.25  # Σ (Δw/w)² over a band, at which its modes are made orthogonal again
_COUPLED = 0.003  # the squared correlation from which two modes are worth rotating

Moments = tuple[float, float, float]
"""Σ1, Σt and Σt² over the symbols learned from."""


class Mode(Record):
    value: complex
    slope: complex
    """Per symbol."""
    p00: float
    p01: float
    p11: float
    """The covariance of their errors."""
    innovation: complex
    """The last one, over its standard deviation."""


class Bank(NamedTuple):
    """Rows over a band's carriers are padded with zeros to whole vectors."""

    spans: I8_2D
    basis: C8_3D
    """(bands, modes, carriers)."""
    weights: C8_3D
    """(bands, 1, carriers): the worth that the basis is orthogonal under, in both halves of each number."""
    sizes: F8_2D
    """(bands, modes): Σ w·|B|²."""
    modes: Annotated[Array, Of(Mode.fields, 3)]
    """(antennas, bands, modes)."""
    own: C8_3D
    """(antennas·bands, 2, carriers): each band's channel and slope, which differ a little in overlaps."""
    levels: F8_1D
    """(antennas,): the channel's mean power."""
    speed: F8_1D
    """(2,): ω, and the channel's rms rate of change over its rms size."""


def new_bank(modes: Modes, antennas: int) -> Bank:
    bands, count, width = modes.basis.shape
    padded = -(-width // 8) * 8
    basis = np.zeros((bands, count, padded), np.complex64)
    basis[..., :width] = modes.basis
    weights, sizes = np.zeros((bands, 1, padded), np.complex64), np.zeros((bands, count))
    states = np.zeros((antennas, bands, count), Mode.fields)
    own = np.zeros((antennas * bands, 2, padded), np.complex64)
    return Bank(modes.spans, basis, weights, sizes, states, own, np.ones(antennas), np.full(2, SLOWEST))


@inline
def _inner(bank: Bank, band: int, i: int, j: int) -> complex:
    """Σ w·conj(Bᵢ)·Bⱼ."""
    total = v.zeros()
    for k in range(0, bank.basis.shape[2], 8):
        product = v.multiply_conjugate(v.load(bank.basis, (band, j, k)), v.load(bank.basis, (band, i, k)))
        total += product * v.load(bank.weights, (band, 0, k))
    return complex(v.complex_total(total))


@inline
def _rotate(bank: Bank, band: int, i: int, j: int, inner: complex) -> None:
    """The Jacobi rotation that makes two modes orthogonal. It leaves the channel as it is."""
    size = math.sqrt(squared(inner))
    ratio = (bank.sizes[band, j] - bank.sizes[band, i]) / (2 * size)
    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
    kept = 1 / (1 + tangent * tangent)
    cos = math.sqrt(kept)
    sin = inner * (cos * tangent / size)
    bank.sizes[band, i] -= tangent * size
    bank.sizes[band, j] += tangent * size
    for k in range(0, bank.basis.shape[2], 8):
        x, y = v.load(bank.basis, (band, i, k)), v.load(bank.basis, (band, j, k))
        v.store(bank.basis, (band, i, k), x * v.splat(cos) - v.multiply_conjugate(y, v.splat_complex(sin)))
        v.store(bank.basis, (band, j, k), y * v.splat(cos) + v.multiply(x, v.splat_complex(sin)))
    for antenna in range(len(bank.modes)):
        a, b = bank.modes[antenna, band, i], bank.modes[antenna, band, j]
        a.value, b.value = cos * a.value - sin * b.value, cos * b.value + sin.conjugate() * a.value
        a.slope, b.slope = cos * a.slope - sin * b.slope, cos * b.slope + sin.conjugate() * a.slope
        mixed = 1 - kept
        d00, d01, d11 = mixed * (b.p00 - a.p00), mixed * (b.p01 - a.p01), mixed * (b.p11 - a.p11)
        a.p00, a.p01, a.p11 = a.p00 + d00, a.p01 + d01, a.p11 + d11
        b.p00, b.p01, b.p11 = b.p00 - d00, b.p01 - d01, b.p11 - d11


@entry
def reweight(bank: Bank, carriers: s.Carriers) -> None:
    """One Jacobi sweep over each band whose carriers' worth has changed, or whose `sizes` are negative."""
    count = bank.basis.shape[1]
    for band in range(len(bank.spans)):
        first, width = bank.spans[band, 0], bank.spans[band, 1] - bank.spans[band, 0]
        change = np.float32(0)
        for k in range(width):
            old, new = bank.weights[band, 0, k].real, carriers.figures[s.WORTH, first + k]
            change += ((new - old) / (new + old + np.float32(0.03))) ** 2
        if change < _STALE and bank.sizes[band, 0] >= 0:
            continue
        for k in range(width):
            bank.weights[band, 0, k] = complex(1, 1) * carriers.figures[s.WORTH, first + k]
        for i in range(count):
            bank.sizes[band, i] = _inner(bank, band, i, i).real
        for i in range(count):
            for j in range(i + 1, count):
                inner = _inner(bank, band, i, j)
                if squared(inner) > _COUPLED * abs(bank.sizes[band, i] * bank.sizes[band, j]) + 1e-30:
                    _rotate(bank, band, i, j, inner)
        for i in range(count):
            bank.sizes[band, i] = _inner(bank, band, i, i).real + 1e-20


@entry
def synthesise(bank: Bank, carriers: s.Carriers) -> None:
    """Sets the channel from the modes."""
    for antenna in range(len(bank.modes)):
        for band in range(len(bank.spans)):
            row, first = antenna * len(bank.spans) + band, bank.spans[band, 0]
            for k in range(0, bank.basis.shape[2], 8):
                a, b, c, d = v.zeros(), v.zeros(), v.zeros(), v.zeros()
                for i in range(bank.basis.shape[1]):
                    shape, mode = v.load(bank.basis, (band, i, k)), bank.modes[antenna, band, i]
                    a, b = a + shape * v.splat(mode.value.real), b + shape * v.splat(mode.value.imag)
                    c, d = c + shape * v.splat(mode.slope.real), d + shape * v.splat(mode.slope.imag)
                v.store(bank.own, (row, 0, k), v.plus_j(a, b))
                v.store(bank.own, (row, 1, k), v.plus_j(c, d))
            for part in range(2):
                for k in range(bank.spans[band, 2], bank.spans[band, 3]):
                    carriers.channel[antenna, part, k] = bank.own[row, part, k - first]


@inline
def _innovations(bank: Bank, carriers: s.Carriers, antenna: int, band: int, moments: Moments) -> None:
    """Overwrites the band's `own` rows with the gradient at its own channel."""
    row, first = antenna * len(bank.spans) + band, bank.spans[band, 0]
    n, sum_t, sum_tt = v.splat(moments[0]), v.splat(moments[1]), v.splat(moments[2])
    for k in range(0, bank.basis.shape[2], 8):
        weights = v.load(bank.weights, (band, 0, k))
        value = weights * (v.load(carriers.channel, (antenna, 0, first + k)) - v.load(bank.own, (row, 0, k)))
        slope = weights * (v.load(carriers.channel, (antenna, 1, first + k)) - v.load(bank.own, (row, 1, k)))
        level = v.load(carriers.gradient, (antenna, 0, first + k))
        tilt = v.load(carriers.gradient, (antenna, 1, first + k))
        v.store(bank.own, (row, 0, k), level + n * value + sum_t * slope)
        v.store(bank.own, (row, 1, k), tilt + sum_t * value + sum_tt * slope)


@inline
def _inform(mode: Mode, moments: Moments, size: float) -> float:
    """Adds a batch's information J to the covariance, P ← (P⁻¹ + J)⁻¹. Returns 1 / the gradient's spread."""
    j00, j01, j11 = moments[0] * size, moments[1] * size, moments[2] * size
    spread = math.sqrt(j00 * (1 + j00 * mode.p00))
    det = mode.p00 * mode.p11 - mode.p01 * mode.p01
    scale = 1 / (1 + mode.p00 * j00 + 2 * mode.p01 * j01 + mode.p11 * j11 + det * (j00 * j11 - j01 * j01))
    mode.p00, mode.p01 = (mode.p00 + det * j11) * scale, (mode.p01 - det * j01) * scale
    mode.p11 = (mode.p11 + det * j00) * scale
    return 1 / spread


@kernel
def update(bank: Bank, carriers: s.Carriers, moments: Moments, span: int, again: bool) -> float:
    """Corrects the channel by `carriers.gradient`. Returns the change's mean power over the noise's.

    `again` says that the batch has been counted already, so that only the estimate moves.
    """
    if not again:
        reweight(bank, carriers)
    agreement, total, moved = 0.0, 1e-30, 0.0
    for antenna in range(len(bank.modes)):
        precision = 1 / np.float64(carriers.noise[antenna])
        for band in range(len(bank.spans)):
            _innovations(bank, carriers, antenna, band, moments)
            row = antenna * len(bank.spans) + band
            for i in range(bank.basis.shape[1]):
                level, tilt = v.zeros(), v.zeros()
                for k in range(0, bank.basis.shape[2], 8):
                    shape = v.load(bank.basis, (band, i, k))
                    level += v.multiply_conjugate(v.load(bank.own, (row, 0, k)), shape)
                    tilt += v.multiply_conjugate(v.load(bank.own, (row, 1, k)), shape)
                g0, g1 = v.complex_total(level) * precision, v.complex_total(tilt) * precision
                mode, size = bank.modes[antenna, band, i], bank.sizes[band, i] * precision
                if not again:
                    innovation = g0 * _inform(mode, moments, size)
                    agreement += size * (innovation * mode.innovation.conjugate()).real
                    total += size * (squared(innovation) + squared(mode.innovation)) / 2
                    mode.innovation = innovation
                change = mode.p00 * g0 + mode.p01 * g1
                mode.value += change
                mode.slope += mode.p01 * g0 + mode.p11 * g1
                moved += squared(change) * size
    synthesise(bank, carriers)
    if not again:
        lag = agreement / total
        speed = bank.speed[0] * math.exp(0.25 * (lag + _EAGERNESS) + max(lag - _PLAIN_LAG, 0.0))
        speed = max(speed, _LEAST_SHARE * bank.speed[1])
        bank.speed[0] = min(max(speed, SLOWEST), MOST_TURN / span)
    return float(moved / (bank.own.shape[0] * bank.own.shape[2]))


@inline
def _oscillate(rows: Samples, span: float, pull: float, keep: float) -> None:
    for row in range(len(rows)):
        for k in range(0, rows.shape[2], 8):
            slope = v.load(rows, (row, 1, k))
            value = v.load(rows, (row, 0, k)) + slope * v.splat(span)
            v.store(rows, (row, 0, k), value)
            v.store(rows, (row, 1, k), slope * v.splat(keep) - value * v.splat(pull))


@entry
def predict(bank: Bank, carriers: s.Carriers, span: float) -> None:
    """Moves the modes and the channel on by so many symbols."""
    speed, slopes, levels = bank.speed[0], 0.0, 1e-30
    for antenna in range(len(bank.modes)):
        energy, change = v.zeros(), v.zeros()
        for k in range(0, carriers.channel.shape[2], 8):
            value = v.load(carriers.channel, (antenna, 0, k))
            slope = v.load(carriers.channel, (antenna, 1, k))
            energy, change = energy + value * value, change + slope * slope
        level = v.total(energy) / bank.spans[-1, 1] + 0.1 * carriers.noise[antenna]
        bank.levels[antenna] += (level - bank.levels[antenna]) / 32
        slopes, levels = slopes + v.total(change) / bank.spans[-1, 1], levels + bank.levels[antenna]
    bank.speed[1] += (math.sqrt(slopes / levels) - bank.speed[1]) / 4
    natural = min(speed, bank.speed[1])
    pull, keep = natural * natural * span, 1 - 2 * _DAMPING * natural * span * _SHOWN_DAMPING
    for antenna in range(len(bank.modes)):
        drive = 4 * _DAMPING * speed**3 * bank.levels[antenna]
        for band in range(len(bank.spans)):
            for i in range(bank.basis.shape[1]):
                mode = bank.modes[antenna, band, i]
                mode.value += span * mode.slope
                mode.slope = keep * mode.slope - pull * mode.value
                p00 = mode.p00 + span * (2 * mode.p01 + span * mode.p11) + drive * (span**3 / 3)
                p01 = mode.p01 + span * mode.p11 + drive * (span**2 / 2)
                mode.p11 = keep * keep * (mode.p11 + drive * span) + pull * (pull * p00 - 2 * keep * p01)
                mode.p00, mode.p01 = p00, keep * p01 - pull * p00
    _oscillate(bank.own, span, pull, keep)
    _oscillate(carriers.channel, span, pull, keep)
