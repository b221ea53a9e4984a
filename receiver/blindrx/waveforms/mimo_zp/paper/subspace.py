"""The subspace method of Zeng and Ng, with which Chen and Lin compare theirs.

The J P - K M weakest eigenvectors of a block covariance are orthogonal to every shift of the channel.
With Π their projector, the stacked taps span the K weakest eigenvectors of Σₘ Π[m+i, m+j]. This is exact
without noise from K M blocks on, but only for a channel whose matrix H(z) keeps its rank for every z.
"""

import numpy as np

from blindrx.arrays import Array
from blindrx.waveforms.mimo_zp.layout import power_profile
from blindrx.waveforms.mimo_zp.paper.equalization import block_response
from blindrx.waveforms.mimo_zp.paper.identification import partitioned, unstacked


def subspace_channel(covariance: Array, antennas: int, layers: int, powers: Array) -> Array:
    """Taps of shape (antennas, layers, len(powers)), up to a mixing of the layers.

    The method leaves any invertible mixing. As a departure, the layers are then scaled to be white, which
    makes that mixing unitary to within the sampling error, as it is for the other estimators.
    """
    period, taps = len(partitioned(covariance, antennas)), len(powers)
    size = period - taps
    amplitudes = np.sqrt(power_profile(powers, period)[:size])
    if not 1 <= layers <= antennas:
        raise ValueError(f"layers = {layers}: the subspace method allows 1 to {antennas}, the antennas")
    values, vectors = np.linalg.eigh(covariance)
    spare = antennas * period - layers * size
    projector = partitioned(vectors[:, :spare] @ vectors[:, :spare].conj().T, antennas)
    cost = np.sum([projector[m : m + taps, m : m + taps] for m in range(size)], axis=0)
    basis = np.linalg.eigh(cost.swapaxes(1, 2).reshape(taps * antennas, -1))[1][:, :layers]

    inverse = np.linalg.pinv(block_response(unstacked(basis, antennas), amplitudes, period))
    signal = covariance - values[:spare].mean() * np.eye(len(values))
    outputs = partitioned(inverse @ signal @ inverse.conj().T, layers)
    strengths, directions = np.linalg.eigh(np.trace(outputs) / size)
    return unstacked(basis @ directions * np.sqrt(abs(strengths)), antennas)
