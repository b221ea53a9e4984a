"""Prakriya's direct blind equalizers for blocks whose guard is shorter than the channel.

With two or more branches that share no zero, and a channel of order L, zero-forcing equalizers of n taps
exist for every delay from 0 to n + L − 1 once n (branches − 1) ≥ L. The right one puts out zeros during
the guard. Asking for zeros at the phases r to r + G − 1 selects the delays that equal r modulo P, with r
counted from the start of a sent guard. Whichever delay that is, the output's blocks begin at phase r, so
it is synchronized. All are exact without noise, up to a complex gain.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from blindrx.arrays import Array
from blindrx.waveforms.sync_equalizer.paper.windows import Windows

_NEGLIGIBLE = 1e-11  # of the strongest eigenvalue: the left null space of the channel, without noise


@dataclass(frozen=True, eq=False)
class Equalizer:
    """z[t] = Σ taps[b, i] · samples[b, t − i]."""

    taps: Array
    """(branches, length)."""
    phase: int
    """The guards of z begin at this instant of each block."""
    residual: float
    """The power left in the guard, relative to the data's: a blind estimate of the mean squared error."""

    def apply(self, samples: Array) -> Array:
        """z, as long as the (branches, n) samples. Its first `length - 1` values lack earlier samples."""
        if np.ndim(samples) != 2 or len(samples) != len(self.taps):
            raise ValueError(f"samples must be ({len(self.taps)}, n), not {np.shape(samples)}")
        filtered = (np.convolve(row, taps)[: len(row)] for row, taps in zip(samples, self.taps, strict=True))
        return np.asarray(sum(filtered))


def weights_of(equalizer: Equalizer) -> Array:
    """The w for which z[t] = wᴴ Y[t]."""
    return equalizer.taps[:, ::-1].T.ravel().conj()


def power(weights: Array, covariance: Array) -> float:
    return max(float(np.vdot(weights, covariance @ weights).real), 0.0)


def equalizer_of(windows: Windows, weights: Array, phase: int, data_power: float | None = None) -> Equalizer:
    """Wraps w. Unless its output's power is known to be right, that is scaled to 1 over the data."""
    if data_power is None:
        weights = weights / np.sqrt(power(weights, windows.plain(windows.data_phases(phase))) + 1e-300)
    residual = power(weights, windows.folded(windows.guard_phases(phase))) / (data_power or 1.0)
    taps = weights.conj().reshape(-1, windows.branches).T[:, ::-1]
    return Equalizer(taps, phase % windows.period, residual)


def whitener(covariance: Array, rank: int | None = None) -> Array:
    """T with Tᴴ R T = I, over the strongest `rank` directions of R that are not negligible."""
    values, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(values > _NEGLIGIBLE * values[-1])[-(rank or len(values)) :]
    if not len(kept):
        raise np.linalg.LinAlgError("the windows hold no signal")
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def weakest(matrix: Array, count: int = 1) -> tuple[Array, Array]:
    """The smallest eigenvalues of a Hermitian matrix, and their eigenvectors."""
    last = min(count, len(matrix)) - 1
    values, vectors = linalg.eigh(matrix, subset_by_index=(0, last), check_finite=False)
    return values, vectors


def _rank(windows: Windows, order: int | None) -> int | None:
    if order is not None and order < 0:
        raise ValueError(f"order = {order}: it cannot be negative")
    return None if order is None else windows.length + order


def signal_whitener(windows: Windows, order: int | None) -> Array:
    """The whitener of all windows, confined to the signal's subspace if the channel's order is given."""
    return whitener(windows.folded(range(windows.period)), _rank(windows, order))


def quadratic_equalizer(
    windows: Windows, phase: int, *, order: int | None = None, data_phases: int | None = None
) -> Equalizer:
    """Theorem 1 under the quadratic constraint: the least guard power (10) for a given data power (11).

    The delay is unique unless `phase + P` is a possible delay too; with n = P, for phases L to P − 1.
    `data_phases` is the paper's Q, by default the whole block. An upper bound on the channel's `order`
    confines the solution to the signal's subspace, a departure that helps when blocks are few.
    """
    count = windows.block_symbols if data_phases is None else data_phases
    if not 1 <= count <= windows.block_symbols:
        raise ValueError(f"data_phases = {count}: it should be 1 to {windows.block_symbols}")
    # Guard plus data has the same minimizer as data alone, and keeps its rank with fewer blocks.
    white = whitener(windows.folded(range(phase - count, phase + windows.guard)), _rank(windows, order))
    guard = white.conj().T @ windows.folded(windows.guard_phases(phase)) @ white
    return equalizer_of(windows, white @ weakest(guard)[1][:, 0], phase)


def semi_blind_equalizer(
    windows: Windows, phase: int, samples: Array, known: Array, *, blocks: float, order: int | None = None
) -> Equalizer:
    """Theorem 1 under the linear constraint (9): zeros in the guard, and `known` values elsewhere.

    `known` is what was sent at consecutive instants, and `samples`, (branches, length − 1 + len(known)),
    holds the windows that should give it. One known value is enough, and it also fixes gain and phase.
    Equations (8) and (9) are solved together by least squares, with those of `blocks` guards.
    """
    known = np.asarray(known, complex)
    wanted = (windows.branches, windows.length - 1 + known.size)
    if known.ndim != 1 or not known.any() or np.shape(samples) != wanted:
        raise ValueError(f"known must be a row that is not all zero, and samples must have shape {wanted}")
    if not blocks > 0:
        raise ValueError(f"blocks = {blocks}: it should be positive")
    white = signal_whitener(windows, order)
    seen = np.lib.stride_tricks.sliding_window_view(samples, windows.length, axis=1)
    seen = white.conj().T @ seen.transpose(2, 0, 1).reshape(-1, len(known))
    guard = blocks * windows.guard * white.conj().T @ windows.folded(windows.guard_phases(phase)) @ white
    solution = np.linalg.lstsq(guard + seen @ seen.conj().T, seen @ known.conj())[0]
    # Noise in the guards shrinks the solution; restore the gain that the known values ask for.
    weights = white @ solution * np.vdot(known, known) / np.vdot(solution.conj() @ seen, known)
    return equalizer_of(windows, weights, phase, power(weights, windows.plain(windows.data_phases(phase))))


def toeplitz_cost(windows: Windows, spacing: int, order: int | None = None) -> tuple[Array, Array]:
    """A whitener T, and the mean of |w₁ᴴ Y[t] − w₂ᴴ Y[t + C]|² as a form in (T⁻¹w₁, T⁻¹w₂): eq. (12).

    The paper asks this at one phase, where both sides may be zero. It is imposed here at every phase.
    """
    both = windows.folded(range(windows.period), (0, spacing))
    half = len(both) // 2
    white = whitener(both[:half, :half] + both[half:, half:], _rank(windows, order))
    difference = linalg.block_diag(white, -white)
    return white, difference.conj().T @ both @ difference


def solve_pair(windows: Windows, phase: int, spacing: int, white: Array, toeplitz: Array) -> Array:
    """The two w, as rows, with the least cost of (8) and (12) together."""
    guards = (windows.folded(windows.guard_phases(at)) for at in (phase, phase + spacing))
    _, vectors = weakest(toeplitz + linalg.block_diag(*(white.conj().T @ g @ white for g in guards)))
    return vectors.reshape(2, -1) @ white.T


def paired_equalizers(
    windows: Windows, phase: int, spacing: int, *, order: int | None = None
) -> tuple[Equalizer, Equalizer]:
    """Theorem 2: the equalizers of delays r = `phase` and r + C, for any channel order L.

    The second must put out what the first did C = `spacing` samples before. That rules out the delays
    r + P, r + 2P and so on, provided that n + L − P − r ≤ C ≤ n + L − 1 − r.
    """
    if spacing < 1:
        raise ValueError(f"spacing = {spacing}: it should be at least 1")
    early, late = solve_pair(windows, phase, spacing, *toeplitz_cost(windows, spacing, order))
    return equalizer_of(windows, early, phase), equalizer_of(windows, late, phase + spacing)


def synchronizer_equalizer(windows: Windows, order: int, phase: int = 0) -> Equalizer:
    """Theorem 3: an equalizer whose output blocks begin at `phase`, wherever the samples begin.

    C = n + L − P suits every r in Theorem 2; with the paper's n = P that is L. `order` must be exact for
    that: one too low fails at r = 0, and one too high at r = P − 1. In noise, the r that the samples
    happen to have decides the delay, and so the error.
    """
    spacing = windows.length + order - windows.period
    if spacing < 0:
        raise ValueError(f"length = {windows.length}: it should be at least {windows.period - order}")
    if spacing == 0:
        return quadratic_equalizer(windows, phase, order=order)
    return paired_equalizers(windows, phase, spacing, order=order)[0]
