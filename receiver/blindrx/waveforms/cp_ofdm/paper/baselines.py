"""The estimators that Muquet et al. compare theirs with (section V): training only, and decision directed.

Both measure each carrier and then *denoise*: they fit L + 1 taps of equal expected power, so that the
carriers share what they know. Spectra are (symbols, carriers), and `carriers` their signed indices.
"""

import numpy as np
from numpy.typing import ArrayLike

from blindrx.arrays import Array
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.ofdm import delay_response


class Carriers:
    """The used carriers of one OFDM format, data and pilots together."""

    def __init__(self, fft_size: int, prefix: int, indices: ArrayLike) -> None:
        self._size, self._prefix, self._indices = fft_size, prefix, np.asarray(indices, int)
        self._paths = delay_response(self._indices, fft_size, np.arange(prefix + 1))

    def spectra(self, samples: ArrayLike) -> Array:
        """Of the whole symbols in samples that start with a prefix."""
        stream, period = np.asarray(samples), self._size + self._prefix
        bodies = stream[: len(stream) // period * period].reshape(-1, period)[:, self._prefix :]
        return np.fft.fft(bodies, norm="ortho")[:, self._indices]

    def response(self, taps: ArrayLike) -> Array:
        """(..., carriers), from (..., L + 1) taps."""
        return np.asarray(np.asarray(taps) @ self._paths.T)

    def denoiser(self, noise: float) -> Array:
        """W, such that response @ W are the taps, if `noise` is each carrier's error over the mean power."""
        taps = self._prefix + 1
        gram = self._paths.conj().T @ self._paths + (noise + 1e-12) * taps * np.eye(taps)
        return np.linalg.solve(gram, self._paths.conj().T).T


def training_channel(carriers: Carriers, spectra: ArrayLike, known: ArrayLike, noise: float) -> Array:
    """The taps from the spectra of `known` symbols (eq. 22). `noise` is N0/Es."""
    seen, sent = np.atleast_2d(spectra), np.atleast_2d(known)
    if seen.shape != sent.shape or not sent.any(0).all():
        raise ValueError("give one known symbol for each spectrum; together they must fill every carrier")
    energy = np.sum(abs(sent) ** 2, axis=0)
    measured = np.sum(seen * sent.conj(), axis=0) / energy
    return np.asarray(measured @ carriers.denoiser(noise / energy.mean()))


def decision_directed(
    carriers: Carriers,
    spectra: ArrayLike,
    taps: ArrayLike,
    constellation: str,
    noise: float,
    known: ArrayLike = 0,
    blocks: int = 20,
) -> Array:
    """(symbols, L + 1): the taps with which each symbol is equalized, starting from `taps` (V-B).

    The estimate is the mean of spectrum over decision in the last `blocks` symbols. Where `known`, which
    broadcasts against the spectra, is not zero, it replaces the decision, as for pilots.
    """
    seen, points = np.asarray(spectra), alphabet_of(constellation)
    given, current = np.broadcast_to(known, seen.shape), np.asarray(taps, complex)
    ratios, denoiser = np.tile(carriers.response(current), (blocks, 1)), carriers.denoiser(noise / blocks)
    history = np.empty((len(seen), len(current)), complex)
    for n, spectrum in enumerate(seen):
        history[n] = current
        decided = points.decide(spectrum / carriers.response(current))
        ratios[n % blocks] = spectrum / np.where(given[n] == 0, decided, given[n])
        current = ratios.mean(0) @ denoiser
    return history
