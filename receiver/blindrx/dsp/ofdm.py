"""What the OFDM waveforms share: modulation, and channel smoothing.

Carriers are signed indices, with 0 at the centre; `carrier % fft_size` is the FFT bin.
"""

import numpy as np

from blindrx.arrays import Array


def spectrum(values: dict[int, complex] | dict[int, int], fft_size: int = 64) -> Array:
    """All the bins of a block, from the values of some carriers."""
    bins = np.zeros(fft_size, np.complex128)
    bins[np.array(list(values), int) % fft_size] = list(values.values())
    return bins


def modulate(bins: Array, prefix: int) -> Array:
    """The samples of blocks (..., fft_size), each after its cyclic prefix. The transform is unitary."""
    body = np.fft.ifft(bins, norm="ortho")
    return np.concatenate([body[..., body.shape[-1] - prefix :], body], axis=-1).ravel()


def delay_response(carriers: Array, fft_size: int, delays: Array) -> Array:
    """(carriers, delays): the response at each carrier of a path at each delay, in samples."""
    return np.asarray(np.exp(-2j * np.pi * np.outer(carriers, delays) / fft_size))


def delay_basis(carriers: Array, fft_size: int, first: float, last: float) -> tuple[Array, Array]:
    """The principal components of channels whose paths lie evenly between two delays.

    Paths fall between samples too, so the correlation of two carriers Δ apart is a sinc,
    sinc(Δ·(last − first)/N), turned by the mean delay. Returns its eigenvectors (carriers, rank) and
    eigenvalues, largest first, down to 1e-7 of their sum, which is the number of carriers.
    """
    apart = np.subtract.outer(carriers, carriers) / fft_size
    powers, vectors = np.linalg.eigh(np.sinc(apart * (last - first)))
    kept = np.flatnonzero(powers > 1e-7 * len(powers))[::-1]
    centre = delay_response(carriers, fft_size, np.array([(first + last) / 2]))
    return centre * vectors[:, kept], powers[kept]


def smoothing_matrix(carriers: Array, fft_size: int, first: float, last: float, noise: float) -> Array:
    """W, such that W @ estimate is the linear MMSE estimate of such a channel.

    `noise` is the variance of each carrier's estimate, over the channel's mean power.
    """
    basis, powers = delay_basis(carriers, fft_size, first, last)
    return np.asarray(basis * (powers / (powers + noise)) @ basis.conj().T)


def impulse_response(response: Array, carriers: Array, fft_size: int, delays: Array) -> Array:
    """The taps at `delays` that best explain a response (..., carriers).

    Null carriers leave some combinations of taps unobserved; a light ridge keeps those near zero.
    """
    paths = delay_response(carriers, fft_size, delays)
    gram = paths.conj().T @ paths + 1e-3 * len(carriers) * np.eye(len(delays))
    return np.asarray(np.linalg.solve(gram, (response @ paths.conj())[..., None])[..., 0])
