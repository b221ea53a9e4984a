"""Keeps a paper's method at work while locked."""

from copy import deepcopy

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp import evidence
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.equalizer import Equalizer, Method, unmixed
from blindrx.waveforms._blocks.extrinsic import extrinsic

_FIRST_PAUSE = 3  # tiles: a trial of the lock, which is two tiles long, then costs no solution
_LONGEST_PAUSE = 16
_ALARM = 1.2  # the growth of the noise that calls for a new equalizer at once
_PULL = 0.005  # of the input's level toward unit power, at each renewal


class Renewal:
    """Shows every sound tile to the method, and asks for its equalizer as often as the error calls for."""

    def __init__(self, fit: Fit, method: Method) -> None:
        self._link, self._method, self._copied = fit.link, method, False
        self._level, self._noise = np.log(fit.equalizer.noise).mean(), np.inf
        self._pause = self._due = _FIRST_PAUSE

    def learn(self, branches: Array, offset: int, symbols: Array, noise: Array) -> Equalizer | None:
        """Takes (layers, blocks, M) symbols and their noise. Returns the next equalizer, if it is new."""
        if not self._copied:
            self._method, self._copied = deepcopy(self._method), True
        self._method.observe(branches, offset, symbols.shape[1])
        self._due -= 1
        noise, level = noise[:, :1], float(noise[:, 0].mean())
        alarmed = level > _ALARM * self._noise
        if self._due > 0 and not alarmed:
            return None
        self._noise = level
        self._pause = self._due = 1 if alarmed else min(self._pause + 1, _LONGEST_PAUSE)
        alphabet, period = self._link.alphabet, self._link.format.period
        known = extrinsic(symbols, noise, alphabet)[0]
        equalizer, symbols, _ = unmixed(self._method.equalizer(), branches, offset, known, period)
        if not (symbols.size and evidence.of(symbols, noise, alphabet)[0].sum() > 0):
            return None
        # A method's noise gives the shape over the block. The tracker measures the level.
        shape = equalizer.noise * np.exp(self._level - np.log(equalizer.noise).mean())
        # Only the product of the tracker's gain and the weights is set.
        pull = np.mean(abs(branches) ** 2) ** _PULL
        return equalizer._replace(weights=equalizer.weights * pull, noise=shape)
