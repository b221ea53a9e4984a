"""Theorems 2 to 4: equalizers and block timing straight from the covariance, with no channel estimate.

The causal inverse γ of the channel turns a received block back into the sent one, whose last G samples are
zero. Those G conditions on every block leave only γ. The dual is the same with time reversed.
"""

import numpy as np
from scipy import linalg

from blindrx.arrays import Array
from blindrx.waveforms.zero_padded.paper.likelihood import double_covariance
from blindrx.waveforms.zero_padded.paper.subspace import check_covariance, convolution


def shifted_sum(covariance: Array, guard: int) -> Array:
    """Eq. (60): the sum of a covariance delayed by 0 to G − 1 samples."""
    total = np.array(covariance, complex)
    for delay in range(1, guard):
        total[delay:, delay:] += covariance[:-delay, :-delay]
    return total


def direct_taps(
    covariance: Array, size: int, dual: bool = False, noise_covariance: Array | None = None
) -> Array:
    """The P taps of the direct equalizer, or of its dual, at unit norm and in the order that they convolve.

    `size` is M. Exact without noise, if the block's first sample (for the dual, its last) holds signal.
    The noise is always whitened, as in (62): even white noise would bias the eigenvector of (24).
    """
    period = check_covariance(covariance, size)
    colour = np.eye(period) if noise_covariance is None else noise_covariance
    order = slice(None, None, -1 if dual else 1)
    signals, noises = (shifted_sum(matrix[order, order], period - size) for matrix in (covariance, colour))
    # The paper takes the eigenvector itself, which is right only for a real channel.
    taps = linalg.eigh(signals, noises, subset_by_index=(0, 0))[1][::-1, 0].conj()
    return np.asarray(taps / np.linalg.norm(taps))


def direct_equalizer(taps: Array, precoder: Array, dual: bool = False) -> Array:
    """Eq. (27): the M × P matrix from a block to its symbols, up to a complex gain."""
    size = len(precoder)
    inverse = linalg.toeplitz(taps[:size], np.zeros(len(taps)))
    return np.linalg.solve(precoder, inverse[::-1, ::-1] if dual else inverse)


def channel_of(taps: Array, size: int, dual: bool = False) -> Array:
    """The G + 1 taps that a direct equalizer inverts."""
    if not taps[0]:
        raise np.linalg.LinAlgError("the equalizer has no first tap")
    impulse = np.eye(len(taps) - size + 1)[0]
    matrix = linalg.toeplitz(taps[: len(impulse)], 0 * impulse)
    response = linalg.solve_triangular(matrix, impulse, lower=True, check_finite=False)
    return np.asarray(response[::-1] if dual else response)


def best_delay(covariance: Array, size: int) -> int:
    """Theorem 3: the delay, 0 to G, whose equalizer adds least noise.

    For long blocks it is the number of the channel's zeros outside the unit circle. Eq. (40) inverts a matrix
    that is not square, so this takes the M rows whose least singular value is greatest.
    """
    delays = range(check_covariance(covariance, size) - size + 1)
    return int(np.argmax([np.linalg.eigvalsh(covariance[d : d + size, d : d + size])[0] for d in delays]))


def delayed_equalizer(taps: Array, precoder: Array, delay: int) -> Array:
    """Eq. (31): the M × P zero-forcing matrix that reads M samples from `delay` on, for G + 1 taps."""
    size, matrix = len(precoder), convolution(taps, len(precoder))
    if not 0 <= delay <= len(matrix) - size:
        raise ValueError(f"delay = {delay}: it should be 0 to {len(matrix) - size}, the channel's order")
    return np.linalg.solve(matrix[delay : delay + size] @ precoder, np.eye(size, len(matrix), delay))


def rank_metric(samples: Array, size: int, guard: int, whiten: bool = True, dual: bool = False) -> Array:
    """Theorem 4: λ(d) of (41) for each offset d into (n,) samples. It is least where a block begins.

    The paper has `whiten=False`, which noise can mislead however many blocks there are. `dual` adds the
    metric of the dual equalizer, which is sharp on the side where the first is flat. Cost: O(P⁴).
    """
    period = size + guard
    whole = double_covariance(np.asarray(samples, complex).reshape(1, -1), period)
    scale = np.minimum(np.arange(1, period + 1), guard) ** (-0.5 if whiten else 0)
    metric = np.zeros(period)
    for offset in range(period):
        covariance = whole[offset : offset + period, offset : offset + period]
        for matrix in (covariance, covariance[::-1, ::-1])[: 1 + dual]:
            metric[offset] += np.linalg.eigvalsh(scale[:, None] * shifted_sum(matrix, guard) * scale)[0]
    return metric
