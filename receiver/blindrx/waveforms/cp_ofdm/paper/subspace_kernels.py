"""The subspace estimator of Muquet et al. as a compiled recursion, for each of several antennas.

Every symbol enters the covariance R, by a forgetting factor (eq. 17) or a sliding window (eq. 18). Where
the paper then decomposes R afresh, this takes one step of inverse iteration from the last noise subspace,
G ← orth(R⁻¹·G), which costs a Cholesky factorisation and follows the same subspace.

The kernels hold the complex conjugates of R and G, so that snapshots can stay in rows.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.types import C8_2D, C8_3D, C16_1D, C16_2D, I8_1D
from blindrx.dsp.linalg import cholesky, matrices
from blindrx.waveforms.cp_ofdm.paper.subspace import SubspaceModel, blind_channel

_LOADING = 1e-6  # of R's mean diagonal: about its rounding error
_BISECTIONS = 10


class Workshop(NamedTuple):
    """A model's matrices, and room to work in. Several memories may share it, one at a time."""

    dimension: int
    vectors: int
    lift: C8_2D
    coupling: C8_2D
    delays: C8_2D
    upper: C8_2D
    lifted: C8_2D
    projector: C8_2D
    half: C8_2D
    whole: C8_2D
    form: C16_2D
    lower: C16_2D


class Memory(NamedTuple):
    """The first axis of each array is the antenna."""

    forgetting_factor: float
    covariance: C8_3D
    noise: C8_3D
    prior: C8_3D
    """The first covariance, which leaves a sliding window as snapshots enter."""
    recent: C8_3D
    """The ring of a sliding window. It has no rows where the forgetting factor applies."""
    seen: I8_1D
    taps: C16_2D


def workshop(model: SubspaceModel) -> Workshop:
    size, vectors = model.dimension, model.dimension - model.rank
    taps, bins = model.prefix + 1, len(model.lift)
    constants = map(matrices.padded, (model.lift.T, model.coupling.conj(), model.delays.conj()))
    shapes = (size, size), (vectors, bins), (bins, bins), (bins, taps), (taps, taps)
    work = [*(matrices.zeros(*shape) for shape in shapes), *np.zeros((2, taps, taps), complex)]
    return Workshop(size, vectors, *constants, *work)


def memory(model: SubspaceModel, covariances: Array, factor: float | None, window: int | None) -> Memory:
    """Starts from a covariance for each antenna, by a full eigendecomposition."""
    antennas, noise = len(covariances), np.array([model.noise_subspace(each) for each in covariances])
    prior = matrices.padded(covariances.conj())
    factor, seen = factor or max(1 - 0.75 / model.rank, 0.95), np.zeros(antennas, np.int64)
    recent = np.zeros((antennas, window or 0, prior.shape[2]), np.complex64)
    taps = np.array([blind_channel(model.quadratic_form(each)) for each in noise])
    return Memory(factor, matrices.padded(prior), matrices.padded(noise.conj()), prior, recent, seen, taps)


def copied(state: Memory) -> Memory:
    covariance, noise = matrices.padded(state.covariance), matrices.padded(state.noise)
    rest = state.recent.copy(), state.seen.copy(), state.taps.copy()
    return Memory(state.forgetting_factor, covariance, noise, state.prior, *rest)


@inline
def _copy_row(source: Samples, row: int, gain: float, target: Samples, to: int) -> None:
    for column in range(0, source.shape[1], 8):
        v.store(target, (to, column), v.load(source, (row, column)) * v.splat(gain))


@kernel
def _slide(state: Memory, antenna: int, rows: Samples) -> None:
    covariance, prior, ring = state.covariance[antenna], state.prior[antenna], state.recent[antenna]
    done = 0
    while done < len(rows):
        at = state.seen[antenna] % len(ring)
        count = min(len(rows) - done, len(ring) - at)
        part = ring[at : at + count]
        matrices.multiply(part, True, part, -1.0, covariance)  # old − R, and then new − (old − R)
        for n in range(count):
            _copy_row(rows, done + n, 1 / math.sqrt(len(ring)), part, n)
        matrices.multiply(part, True, part, -1.0, covariance)
        if at + count == len(ring):  # sum afresh, so that rounding errors cannot gather
            matrices.multiply(ring, True, ring, 0.0, covariance)
        elif state.seen[antenna] < len(ring):
            for n in range(0, covariance.size, 8):
                v.store(covariance, n, v.load(covariance, n) - v.load(prior, n) * v.splat(count / len(ring)))
        state.seen[antenna] += count
        done += count


@entry
def absorb(state: Memory, antenna: int, rows: C8_2D) -> None:
    """Adds snapshots, oldest first, to the covariance. It spoils them."""
    if state.recent.shape[1]:
        _slide(state, antenna, rows)
        return
    factor, keep = state.forgetting_factor, 1.0
    for n in range(len(rows) - 1, -1, -1):
        _copy_row(rows, n, math.sqrt((1 - factor) * keep), rows, n)
        keep *= factor
    matrices.multiply(rows, True, rows, keep, state.covariance[antenna])


@entry
def iterate(shop: Workshop, state: Memory, antenna: int) -> None:
    """Takes one step towards the covariance's noise subspace."""
    covariance, noise, level = state.covariance[antenna], state.noise[antenna], 0.0
    for i in range(shop.dimension):
        level += covariance[i, i].real / shop.dimension
    if not 1e-12 < level < 1e12:
        return  # silence, or a level at which single precision would overflow
    matrices.factor(covariance, shop.dimension, _LOADING * level, shop.upper)
    matrices.solve(shop.upper, shop.dimension, noise)
    matrices.orthonormalise(noise, shop.vectors, shop.projector)


@kernel
def _quadratic_form(shop: Workshop, noise: Samples) -> None:
    """As `SubspaceModel.quadratic_form`."""
    matrices.multiply(noise, True, shop.lift, 0.0, shop.lifted)
    matrices.multiply(shop.lifted, True, shop.lifted[: shop.vectors], 0.0, shop.projector)
    for at in range(0, shop.projector.size, 8):
        v.store(shop.projector, at, v.multiply(v.load(shop.projector, at), v.load(shop.coupling, at)))
    matrices.multiply(shop.projector, False, shop.delays, 0.0, shop.half)
    matrices.multiply(shop.delays, True, shop.half, 0.0, shop.whole)
    for i in range(len(shop.form)):
        for j in range(len(shop.form)):
            shop.form[i, j] = (shop.whole[i, j].conjugate() + shop.whole[j, i]) / 2


@inline
def _least_eigenvalue(form: Array, lower: Array) -> float:
    """A close lower bound: the largest shift at which Cholesky still succeeds, by bisecting its logarithm."""
    high = np.inf
    for i in range(len(form)):
        high = min(high, form[i, i].real + 1e-30)
    low = 1e-6 * high
    if not cholesky.factor(form, -low, lower):
        return -10 * low
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if cholesky.factor(form, -middle, lower) else (low, middle)
    return float(low)


@entry
def solve_taps(
    shop: Workshop, state: Memory, antenna: int, rows: C16_2D, gains: C16_1D, weight: float
) -> None:
    """Sets the taps as `semi_blind_channel` does, or with no pilot `gains` as `blind_channel` does."""
    form, lower, taps = shop.form, shop.lower, state.taps[antenna]
    _quadratic_form(shop, state.noise[antenna])
    shift = _least_eigenvalue(form, lower)
    for i in range(len(taps)):
        taps[i] = 0 if len(gains) else taps[i] + 1e-3
        for p in range(len(gains)):
            taps[i] += weight * rows[p, i].conjugate() * gains[p]
            for j in range(len(taps)):
                form[i, j] += weight * rows[p, i].conjugate() * rows[p, j]
    if not cholesky.factor(form, -shift, lower):
        cholesky.factor(form, 1e-3, lower)
    if len(gains):
        cholesky.solve(lower, taps)
        return
    for _ in range(4):  # inverse iteration from the last taps
        cholesky.solve(lower, taps)
        energy = 0.0
        for tap in taps:
            energy += tap.real**2 + tap.imag**2
        for i in range(len(taps)):
            taps[i] /= math.sqrt(energy)
