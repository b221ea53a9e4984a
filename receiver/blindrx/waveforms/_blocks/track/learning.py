"""How a locked receiver keeps its equalizer up to date: from decisions, or by a paper's method.

A learner's `learn` gives the equalizer for the next tiles, if it has changed. Its `interval` is the tiles
until it wants the next lesson, and its `slips` the columns by which it has moved the blocks' offset, in all.
"""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp import misfit as misfits
from blindrx.waveforms._blocks.acquire.refine import Fit
from blindrx.waveforms._blocks.equalizer import Equalizer, Method, design, unmixed
from blindrx.waveforms._blocks.taps import TapFit, fit_taps, tap_energy, trimmed

_FIRST_INTERVAL = 3  # tiles: a trial of the lock, which is two tiles long, then costs no design
_LONGEST_INTERVAL, _LONGEST_METHOD_INTERVAL = 512, 16
_LEAST_GAIN, _MOST_GAIN = 1 / 12, 0.9
_MOST_INNOVATION = 20.0


class Lesson(NamedTuple):
    """A tile whose symbols are trusted."""

    branches: Array
    offset: int
    symbols: Array
    """(layers, blocks, M)."""
    elapsed: int
    """Tiles since the last lesson."""
    alarmed: bool
    """Whether the error has grown."""


class DecisionLearner:
    """Keeps two estimates of the taps: their average, and an α–β filter of their value and slope.

    A lesson's least-squares taps differ from a prediction by their own error and by the prediction's.
    The *innovation ratio* is that difference over the first part alone, so 1 − 1/ratio is the Kalman gain.
    While that ratio stays at 1 for the average, the channel is still: it is used, and lessons become rare.
    """

    def __init__(self, fit: Fit, tile_blocks: int) -> None:
        self.interval, self.slips = _FIRST_INTERVAL, 0
        self._link, self._noise, self._norm = fit.link, fit.noise, np.linalg.norm(fit.taps)
        self._average, self._taps, self._slope = fit.taps, fit.taps, np.zeros_like(fit.taps)
        self._evidence = fit.symbols.shape[1] / tile_blocks  # how many tiles the average is worth
        self._spread = 1 / np.sqrt(fit.taps.size)  # of one lesson's innovation
        self._innovation = self._average_innovation = 1.0

    def learn(self, lesson: Lesson) -> Equalizer | None:
        link = self._link
        sent = link.format.encode(link.alphabet.decide(lesson.symbols))
        fitted = fit_taps(lesson.branches, lesson.offset, sent, link.taps)
        gain = self._update_average(fitted)
        if self._average_innovation < 1.15 + self._spread:
            self._taps, self._slope = self._average, np.zeros_like(self._slope)
            self._innovation = self._average_innovation
            self._lengthen()
        else:
            gain = self._follow(fitted, lesson)
        self._noise += max(gain, 0.25) * (min(fitted.noise, 4 * self._noise) - self._noise)
        self._recentre()
        ahead = self._taps + self._slope * (self.interval + 1) / 2
        return design(link.format, trimmed(ahead, fitted.variance * gain), self._noise)

    def _update_average(self, fitted: TapFit) -> float:
        change, innovation = fitted.against(self._average)
        self._average_innovation += (min(innovation, _MOST_INNOVATION) - self._average_innovation) / 3
        self._evidence += 1
        gain = max(1 / self._evidence, _LEAST_GAIN)
        self._average = self._normalised(self._average + gain * change)
        return gain

    def _follow(self, fitted: TapFit, lesson: Lesson) -> float:
        """Updates the α–β filter and the interval, and returns α."""
        predicted = self._taps + self._slope * lesson.elapsed
        change, innovation = fitted.against(predicted)
        if innovation > 1.6 + 3 * self._spread:
            self.interval = max(min(self.interval, lesson.elapsed) // 4, 1)
        elif innovation < 1.2 + self._spread and not lesson.alarmed:
            self._lengthen()
        self._innovation += (min(innovation, _MOST_INNOVATION) - self._innovation) / 3
        gain = min(max(1 - 1 / self._innovation, 2 * _LEAST_GAIN), _MOST_GAIN)
        self._taps = self._normalised(predicted + gain * change)
        slope = self._slope + gain**2 / (2 - gain) / lesson.elapsed * change
        self._slope = slope - self._taps * np.vdot(self._taps, slope) / self._norm**2
        return gain

    def _lengthen(self) -> None:
        self.interval = min(self.interval + 1 + self.interval // 2, _LONGEST_INTERVAL)

    def _normalised(self, taps: Array) -> Array:
        """The tile kernel follows the gain. If the taps did too, the two could drift apart without limit."""
        return np.asarray(taps * (self._norm / np.linalg.norm(taps)))

    def _recentre(self) -> None:
        """Moves the blocks' offset after a response that is sliding out of the taps."""
        energy = tap_energy(self._taps)
        early, late, floor = energy[:3].sum(), energy[-3:].sum(), self._noise / 4
        shift = 1 if late > 8 * early + floor else -1 if early > 8 * late + floor else 0
        if shift:
            moved = np.pad([self._average, self._taps, self._slope], ((0, 0), (0, 0), (0, 0), (1, 1)))
            self._average, self._taps, self._slope = moved[..., 1 + shift : 1 + shift + len(energy)]
            self.slips += shift


class MethodLearner:
    """Shows every tile to a paper's method, and asks for its equalizer as often as the error calls for."""

    def __init__(self, fit: Fit, method: Method) -> None:
        self.interval, self.slips = 1, 0
        self._link, self._method, self._copied = fit.link, method, False
        self._level = np.log(fit.equalizer.noise).mean()
        self._pause = self._due = _FIRST_INTERVAL

    def learn(self, lesson: Lesson) -> Equalizer | None:
        if not self._copied:
            self._method, self._copied = deepcopy(self._method), True
        self._method.observe(lesson.branches, lesson.offset, lesson.symbols.shape[1])
        self._due -= 1
        if self._due > 0 and not lesson.alarmed:
            return None
        self._pause = self._due = 1 if lesson.alarmed else min(self._pause + 1, _LONGEST_METHOD_INTERVAL)
        alphabet, period = self._link.alphabet, self._link.format.period
        decided = alphabet.decide(lesson.symbols)
        blind = self._method.equalizer()
        equalizer, symbols, _ = unmixed(blind, lesson.branches, lesson.offset, decided, period)
        if not (symbols.size and misfits.misfit(symbols, alphabet) < misfits.GOOD_MISFIT):
            return None
        # A method's noise gives the shape over the block. The tracker measures the level.
        noise = equalizer.noise * np.exp(self._level - np.log(equalizer.noise).mean())
        # Only the product of the tracker's gain and the weights is set. This pulls the input to unit power.
        pull = np.mean(abs(lesson.branches) ** 2) ** 0.005
        return equalizer._replace(weights=equalizer.weights * pull, noise=noise)
