"""Block timing and a first channel for `auto`, by the likelihood of Gaussian symbols.

No single statistic finds the block boundary on every channel. The guard's power fails when the channel
fills the guard, and the boundary's independence when the channel leaks beyond it. So both propose offsets,
and the one whose channel explains the covariance best is kept: log det C + tr(C⁻¹R), C = AAᴴ + σ²I.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from blindrx.arrays import Array
from blindrx.waveforms._blocks.equalizer import windows
from blindrx.waveforms._blocks.taps import trimmed
from blindrx.waveforms.zero_padded.paper.subspace import convolution, subspace_channel

_MOST_OFFSETS = 12
_PLAIN = 0.006  # of the power
_STRONG = 0.1  # of the strongest tap's power
_LONG_GUARD = 12  # from here on, most taps may well be empty, and their errors add up


class Candidate(NamedTuple):
    """A block offset, with the channel that goes with it."""

    cost: float
    offset: int
    taps: Array
    """(antennas, G + 1)."""
    noise: float


def double_covariance(samples: Array, period: int) -> Array:
    """Of 2P − 1 samples from each block, time-major: it holds the covariance at every offset."""
    rows = windows(samples, 0, period, 2 * period - 1).transpose(0, 2, 1)
    if not len(rows):
        raise ValueError(f"{samples.shape[1]} samples are too few: two blocks of {period} are the least")
    rows = rows.reshape(len(rows), -1)
    return np.asarray(rows.T @ rows.conj() / len(rows))


def likely_offsets(samples: Array, precoder: Array, guard: int) -> list[Candidate]:
    """The offsets that were tried on (antennas, n) samples, with their channels, the most likely first."""
    antennas, period = len(samples), len(precoder) + guard
    whole = double_covariance(samples, period)
    enough = samples.shape[1] // period - 1 >= len(precoder)  # for the blocks to span their subspace
    tried: dict[int, Candidate] = {}

    def cost(offset: int) -> float:
        offset %= period
        if offset not in tried:
            part = slice(offset * antennas, (offset + period) * antennas)
            covariance = whole[part, part]
            rough = _covariance_channel(covariance, len(precoder), antennas)
            estimates = [rough]
            if guard >= _LONG_GUARD:
                estimates.append(trimmed(rough[:, None], 2 * np.median(abs(rough) ** 2))[:, 0])
            if enough:
                estimates.append(subspace_channel(covariance, len(precoder), antennas)[0])
            candidates = (_judged(covariance, offset, taps, precoder) for taps in estimates)
            tried[offset] = min(candidates, key=lambda candidate: candidate.cost)
        return tried[offset].cost

    def is_plain(offset: int) -> bool:
        """Whether the channel there leaves so little unexplained that no other can do much better."""
        cost(offset)
        return bool(tried[offset % period].noise < _PLAIN * whole.diagonal().real.mean())

    proposals = _proposals(whole, period, guard, antennas)
    best = next(filter(is_plain, proposals), None) or min(proposals, key=cost)
    while not is_plain(best) and len(tried) < _MOST_OFFSETS:
        if (step := min(_moves(tried[best % period]), key=cost)) == best % period:
            break
        best = step
    return sorted(tried.values(), key=lambda candidate: candidate.cost)


def _moves(candidate: Candidate) -> list[int]:
    """The offset, its neighbours, and those that leave most room for an echo beyond some empty taps."""
    energy = (abs(candidate.taps) ** 2).sum(0)
    strong = np.flatnonzero(energy >= _STRONG * energy.max())
    steps = 0, -1, 1, -2, 2, strong[0], strong[-1] + 1 - len(energy)
    return [candidate.offset + int(step) for step in steps]


def _proposals(whole: Array, period: int, guard: int, antennas: int) -> list[int]:
    """Where the power is least, and where the samples on one side say least about those on the other."""
    power = whole.diagonal().real[: period * antennas].reshape(period, antennas).sum(1)
    around = np.convolve(np.tile(power, 2), np.ones(guard), "valid")[:period]
    side = min(guard, period // 2, max(32 // antennas, 1)) * antennas
    loaded = whole + 1e-6 * power.mean() * np.eye(len(whole))
    starts = range(0, period * antennas, antennas)
    both = np.array([loaded[at : at + 2 * side, at : at + 2 * side] for at in starts])
    parts = both[:, :side, :side], both[:, side:, side:], both
    left, right, joint = (np.linalg.slogdet(part)[1] for part in parts)
    return [int(around.argmin()) + guard // 2, int((left + right - joint).argmin()) + side // antennas]


def _judged(covariance: Array, offset: int, taps: Array, precoder: Array) -> Candidate:
    """Fits the gain and the noise for these taps. The QR factors of A split the cost into two parts."""
    size, total = len(precoder), np.trace(covariance).real
    basis, triangle = np.linalg.qr(convolution(taps, size) @ precoder)
    inside = basis.conj().T @ covariance @ basis
    spare = len(covariance) - size
    noise = max((total - np.trace(inside).real) / spare, 1e-9 * total / size)
    gain = max(total - noise * len(covariance), 1e-3 * total) / np.linalg.norm(triangle) ** 2
    model = gain * triangle @ triangle.conj().T + noise * np.eye(size)
    cost = np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, inside)).real + spare * np.log(noise)
    return Candidate(float(cost), offset, taps * np.sqrt(gain), float(noise))


def _covariance_channel(covariance: Array, size: int, antennas: int) -> Array:
    """From each diagonal of R, the same diagonal of h hᴴ, for white samples.

    It has an error floor, but needs far fewer blocks than the subspace does, and far less signal.
    """
    period = len(covariance) // antennas
    count = period - size + 1
    blocks = covariance.reshape(period, antennas, period, antennas)
    outer = np.zeros((count, antennas, count, antennas), complex)
    for lag, solver in enumerate(_diagonal_solvers(size, period)):
        rows, taps = np.arange(period - lag), np.arange(count - lag)
        outer[taps + lag, :, taps] = np.tensordot(solver, blocks[rows + lag, :, rows], 1)
    return np.linalg.eigh(outer.reshape(count * antennas, -1))[1][:, -1].reshape(-1, antennas).T


@lru_cache(maxsize=4)
def _diagonal_solvers(size: int, period: int) -> list[Array]:
    solvers = []
    for lag in range(period - size + 1):
        boxes = linalg.convolution_matrix(np.ones(size), period - size + 1 - lag)
        noise = np.ones((period - lag, int(lag == 0)))
        solvers.append(np.linalg.pinv(np.hstack([boxes, noise]))[: boxes.shape[1]])
    return solvers
