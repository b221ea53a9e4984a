"""What the OFDM waveforms share: modulation, and channels as paths.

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


def impulse_response(response: Array, carriers: Array, fft_size: int, delays: Array) -> Array:
    """The taps at `delays` that best explain a response (..., carriers).

    Null carriers leave some combinations of taps unobserved; a light ridge keeps those near zero.
    """
    paths = delay_response(carriers, fft_size, delays)
    gram = paths.conj().T @ paths + 1e-3 * len(carriers) * np.eye(len(delays))
    return np.linalg.solve(gram, (response @ paths.conj())[..., None])[..., 0]
