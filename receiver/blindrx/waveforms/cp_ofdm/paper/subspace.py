"""The subspace channel estimator of Muquet, de Courville and Duhamel, in batch form.

A *snapshot* is the body of one OFDM symbol and all of the next (eq. 4): 2M + L samples that depend on only
2M symbols. So its covariance has a noise subspace G, and the L + 1 taps h satisfy Gᴴ·H(h) = 0 (eq. 6).
That fixes h up to a complex gain, whatever the constellation, unless a channel zero lies on a carrier.

Departures from the paper:

- Null carriers enter through the real carrier indices (eq. 21), and the pilots count as the one signal that
  they are. The paper counts each as data, which misjudges the rank and spoils the estimate.
- The form Q of eq. 9 is built through a DFT rather than from Hankel blocks, so M ≥ 2L is not needed.
- `fold` first subtracts from each sample the one M later. The prefix cancels and leaves a zero-padded
  block: half the dimension and half the rank, so half as many symbols suffice.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from blindrx.arrays import Array
from blindrx.dsp.ofdm import delay_response


class SubspaceModel:
    """The signal structure of one OFDM format. Building it and each estimate take time cubic in M.

    `carriers` are the signed indices that hold data (default: all but the pilots). `polarity` says that the
    pilots change sign together from symbol to symbol.
    """

    def __init__(
        self,
        fft_size: int,
        prefix: int,
        carriers: Iterable[int] | None = None,
        pilots: Mapping[int, complex] | None = None,
        *,
        polarity: bool = False,
        fold: bool = False,
    ) -> None:
        if not 0 < prefix <= fft_size:
            raise ValueError(f"prefix is {prefix}, and should be from 1 to fft_size, {fft_size}")
        self.fft_size, self.prefix, self.fold = fft_size, prefix, fold
        self.pilots = dict(sorted((pilots or {}).items()))
        taken = [k % fft_size for k in self.pilots]
        data = np.setdiff1d(np.arange(fft_size), taken) if carriers is None else np.array([*carriers], int)
        used = np.concatenate([data % fft_size, np.array(taken, int)])
        if not len(data) or len(np.unique(used)) < len(used):
            raise ValueError("there should be data carriers, and no carrier may be listed twice")
        source = self._source(data, polarity)
        size, period = fft_size, fft_size + prefix
        if fold:
            difference = np.eye(period, size + period) - np.eye(period, size + period, size)
            source = np.pad(source[:size] - source[size : 2 * size], ((0, prefix), (0, 0)))
            # Null carriers give noise vectors that say nothing about h, so they are projected out.
            nulls = delay_response(np.setdiff1d(np.arange(size), used), size, np.arange(period))
            whitener = linalg.inv(linalg.cholesky(difference @ difference.T, lower=True))
            kept = linalg.null_space(nulls @ linalg.inv(whitener)) if len(nulls) else np.eye(period)
            reduction = kept.conj().T @ whitener
        else:
            reduction = np.eye(size + period, dtype=complex)
        self.reduction, self.dimension = reduction, len(reduction)
        self.rank = int(np.linalg.matrix_rank(source, tol=1e-9))
        """Of the signal subspace. Without noise, this many snapshots give the channel exactly."""
        self.lift = np.fft.fft(reduction.conj().T, len(source), axis=0, norm="ortho")
        self._spectrum = np.fft.fft(source, axis=0, norm="ortho")
        self.coupling = self._spectrum.conj() @ self._spectrum.T
        self.delays = delay_response(np.arange(len(source)), len(source), np.arange(prefix + 1))
        self.at_pilots = delay_response(np.array([*self.pilots]), size, np.arange(prefix + 1))

    def _source(self, data: Array, polarity: bool) -> Array:
        """(2P, signals): two sent symbols, from the first one's body, with its prefix wrapped to the end."""
        size, times = self.fft_size, np.arange(-self.prefix, self.fft_size)
        waves = delay_response(times, size, -data) / np.sqrt(size)
        pilot = delay_response(times, size, -np.array([*self.pilots])) @ np.array([*self.pilots.values()])
        both = linalg.block_diag(waves, waves)
        if self.pilots:
            column = pilot[:, None] / np.sqrt(size)
            both = np.hstack([both, np.kron(np.eye(2) if polarity else np.ones((2, 1)), column)])
        return np.asarray(np.roll(both, -self.prefix, axis=0))

    def snapshots(self, samples: ArrayLike) -> Array:
        """(symbols − 1, dimension), from samples that start with a prefix and have no carrier offset."""
        stream, period = np.asarray(samples), self.fft_size + self.prefix
        if stream.ndim != 1 or len(stream) < 2 * period:
            raise ValueError(f"samples should be one row of at least two symbols, {2 * period} samples")
        windows = np.lib.stride_tricks.sliding_window_view(stream[self.prefix :], self.fft_size + period)
        rows = windows[::period]
        if self.fold:
            rows = (rows[:, :period] - rows[:, self.fft_size :]) @ self.reduction.T
        return rows

    def covariance(self, samples: ArrayLike, chosen: Array | slice = slice(None)) -> Array:
        """The mean outer product of the snapshots (eq. 10), or of those `chosen`."""
        rows = self.snapshots(samples)[chosen]
        return np.asarray(rows.T @ rows.conj() / max(len(rows), 1))

    def channel_covariance(self, taps: ArrayLike) -> Array:
        """The noiseless covariance that these taps give, with which training starts a recursion (IV-B)."""
        mixing = self.lift.conj().T @ ((self.delays @ np.asarray(taps))[:, None] * self._spectrum)
        return np.asarray(mixing @ mixing.conj().T)

    def noise_subspace(self, covariance: Array, zeros: int = 0) -> Array:
        """(dimension, vectors), by a full eigendecomposition.

        `zeros` counts the channel zeros on data carriers, each of which adds a vector unless folded (III-B).
        """
        return np.linalg.eigh(covariance)[1][:, : self.dimension - self.rank + zeros]

    def quadratic_form(self, noise: Array) -> Array:
        """Q, such that hᴴ·Q·h = ‖Gᴴ·H(h)‖² for the noise subspace G."""
        lifted = self.lift @ noise
        return self.delays.conj().T @ ((lifted @ lifted.conj().T) * self.coupling) @ self.delays

    def pilot_rows(self, gains: ArrayLike) -> tuple[Array, Array]:
        """F_pil of eq. 14, and the measured gains as an array, once checked against it."""
        measured = np.asarray(gains)
        if not self.pilots or measured.shape != (len(self.pilots),):
            raise ValueError(f"the model has {len(self.pilots)} pilots, and needs a gain for each, ascending")
        return self.at_pilots, measured


def blind_channel(form: Array) -> Array:
    """The L + 1 taps of unit norm that minimise the quadratic form (III-A). Their gain is arbitrary."""
    return np.linalg.eigh(form)[1][:, 0]


def scale_to_pilots(model: SubspaceModel, taps: Array, pilot_gains: ArrayLike) -> Array:
    """Gives blind taps the gain that best fits the channel measured on the pilot carriers (eq. 14)."""
    rows, measured = model.pilot_rows(pilot_gains)
    predicted = rows @ taps
    return np.asarray(taps * np.vdot(predicted, measured) / np.vdot(predicted, predicted))


def semi_blind_channel(
    model: SubspaceModel, form: Array, pilot_gains: ArrayLike, weight: float = 10
) -> Array:
    """The taps that minimise hᴴ·Q·h + weight·‖F_pil·h − pilot_gains‖² (eq. 16).

    Q first loses its least eigenvalue, which is not in the paper: noise puts it there, and it would shrink
    the taps towards zero.
    """
    rows, measured = model.pilot_rows(pilot_gains)
    floor = np.linalg.eigvalsh(form)[0] - 1e-14 * np.trace(form).real
    gram = form - floor * np.eye(len(form)) + weight * rows.conj().T @ rows
    return np.linalg.solve(gram, weight * measured @ rows.conj())
