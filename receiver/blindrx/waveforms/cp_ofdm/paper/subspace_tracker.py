"""The recursive subspace estimator, for callers with synchronised samples of their own."""

import numpy as np
from numpy.typing import ArrayLike

from blindrx.arrays import Array
from blindrx.dsp.linalg import matrices
from blindrx.waveforms.cp_ofdm.paper import subspace_kernels
from blindrx.waveforms.cp_ofdm.paper.subspace import SubspaceModel

_NO_GAINS = np.zeros(0, complex)


class SubspaceTracker:
    """Follows the noise subspace of a `SubspaceModel`'s snapshots, from a first covariance.

    That is the model's `channel_covariance` of a training estimate (IV-B), or its `covariance` of past
    samples. Give a `forgetting_factor` (default 1 − 0.75/rank, and at least 0.95) or a `window` in symbols.
    """

    def __init__(
        self,
        model: SubspaceModel,
        covariance: ArrayLike,
        *,
        forgetting_factor: float | None = None,
        window: int | None = None,
    ) -> None:
        if window is not None and (forgetting_factor is not None or window < 1):
            raise ValueError("give a window of at least one symbol or a forgetting factor, not both")
        if forgetting_factor is not None and not 0 < forgetting_factor < 1:
            raise ValueError(f"forgetting_factor is {forgetting_factor}, and should be between 0 and 1")
        size, first = model.dimension, np.asarray(covariance, complex)
        if first.shape != (size, size) or not np.isfinite(first).all():
            raise ValueError(f"the covariance should be finite, and of shape {(size, size)}")
        self._model, self._shop = model, subspace_kernels.workshop(model)
        self._memory = subspace_kernels.memory(model, first[None], forgetting_factor, window)

    def update(self, snapshots: ArrayLike) -> None:
        """Adds (symbols, dimension) snapshots to the covariance, and takes one step towards its subspace."""
        rows, size = np.asarray(snapshots), self._model.dimension
        if rows.ndim != 2 or rows.shape[1] != size or not np.all(abs(rows) < 1e15):
            raise ValueError(f"snapshots should be finite, below 1e15, and of shape (symbols, {size})")
        subspace_kernels.absorb(self._memory, 0, matrices.padded(rows)[: len(rows)])
        subspace_kernels.iterate(self._shop, self._memory, 0)

    def covariance(self) -> Array:
        size = self._model.dimension
        return self._memory.covariance[0, :size, :size].conj()

    def noise_subspace(self) -> Array:
        """(dimension, vectors), orthonormal."""
        return self._memory.noise[0, : self._model.dimension, : self._shop.vectors].conj()

    def blind_channel(self) -> Array:
        """L + 1 taps of unit norm, whose gain is arbitrary."""
        subspace_kernels.solve_taps(self._shop, self._memory, 0, self._model.at_pilots, _NO_GAINS, 0.0)
        return np.array(self._memory.taps[0])

    def semi_blind_channel(self, pilot_gains: ArrayLike, weight: float = 10) -> Array:
        """L + 1 taps that also fit the channel measured on the pilot carriers (eq. 16)."""
        rows, gains = self._model.pilot_rows(pilot_gains)
        subspace_kernels.solve_taps(self._shop, self._memory, 0, rows, gains.astype(complex), float(weight))
        return np.array(self._memory.taps[0])
