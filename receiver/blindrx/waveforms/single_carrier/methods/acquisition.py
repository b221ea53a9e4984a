"""Finds the sampling instants and the carrier at which a paper's method opens the eye.

The paper assumes a sampler that runs in step with the symbols and meets the channel's strong first tap. So
the samples are tried as they come, and that is the method as published. They are also tried *retimed*, for
a clock that is off. Interpolation then gives the first tap faint precursors, to which the unloaded methods
would lock: a sixteenth of a sample can cost 20 dB. Diagonal loading hides them, and makes that about 3 dB.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp import classify, evidence
from blindrx.dsp.lines import ramp_fit, rotation, strongest
from blindrx.dsp.resample import lead, resample
from blindrx.waveforms.single_carrier.acquire.clock import Clock
from blindrx.waveforms.single_carrier.methods.loop import DIFFERENTIATOR, GLIMPSE, INTERPOLATOR
from blindrx.waveforms.single_carrier.methods.renewal import Renewed
from blindrx.waveforms.single_carrier.methods.tracker import Acquired, Shape, first_glimpsed
from blindrx.waveforms.single_carrier.paper import direct
from blindrx.waveforms.single_carrier.paper.adaptive import CMA, CyclicLMS, CyclicRLS, Equalizer
from blindrx.waveforms.single_carrier.paper.notation import equalize
from blindrx.waveforms.single_carrier.paper.statistics import Statistics
from blindrx.waveforms.single_carrier.settings import Settings

DESIGNS = {"zf": direct.zero_forcing, "mmse": direct.mmse, "zf-mmse": direct.zf_mmse}
_LOADINGS = (0.1, 0.03)
_CMA_STEPS = (0.2, 0.1, 0.05, 0.02)  # over the number of taps
_CMA_SYMBOLS = 16_384  # at each step
_GAUSSIAN_KURTOSIS = 2.0


class Grid(NamedTuple):
    """Sampling instants `first + step * k`, in the window's own samples."""

    first: float
    step: float


class Trial(NamedTuple):
    grid: Grid
    new_equalizer: Callable[[], Equalizer]
    taps: Array
    z: Array
    """The outputs whose windows are whole."""

    @property
    def kurtosis(self) -> float:
        """Least where the eye is most open, whatever the carrier."""
        power = np.abs(self.z) ** 2
        return float(np.nan_to_num(np.mean(power**2) / np.mean(power) ** 2, nan=np.inf))


class Decided(NamedTuple):
    trial: Trial
    frequency: float
    carrier: Array
    """With the output's gain: z = carrier · symbols."""
    symbols: Array
    decisions: Array
    noise: float


def _most_open(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.kurtosis)


class Acquisition:
    """One attempt on one window."""

    def __init__(self, settings: Settings, shape: Shape, window: Samples, clock: Clock) -> None:
        self._settings, self._shape, self._window, self._clock = settings, shape, window, clock
        self._nominal = shape.samples_per_symbol / shape.oversampling
        self._margin = lead(INTERPOLATOR) + shape.samples_per_symbol
        usable = (window.shape[1] - 2 * self._margin) * min(1 + clock.error, 1)
        self._frames = int(usable / shape.samples_per_symbol) - 1

    def run(self, start: int) -> Acquired | None:
        """`start` is the index of the window's first sample."""
        if self._frames - self._shape.order < 2 * self._shape.size + GLIMPSE:
            return None
        grid = Grid(self._margin, self._nominal / (1 + self._clock.error))
        if self._settings.method == "cma":
            retimed = self._retimed(self._constant_modulus(grid), self._constant_modulus)
            return self._conclude(retimed, start, True) if retimed else None
        given = self._settings.loading
        loadings = _LOADINGS if given is None else (given,)
        best = self._best_instants(grid, loadings)
        retimed = self._retimed(best, partial(self._second_order, loadings=loadings))
        phases = range(self._margin, self._margin + self._shape.samples_per_symbol)
        as_they_come = (self._second_order(Grid(at, self._nominal), (given or 0,)) for at in phases)
        plain = self._decide(_most_open(as_they_come))
        # Loading also hides the scatter of a short window, an advantage that does not last.
        if plain and (not retimed or plain.noise < 1.4 * retimed.noise):
            worst_noise = 3 * max(plain.noise, retimed.noise) if retimed else math.inf
            return self._conclude(plain, start, False, worst_noise)
        return self._conclude(retimed, start, True) if retimed else None

    def _samples(self, grid: Grid, table: Array = INTERPOLATOR) -> Samples:
        return resample(self._window, *grid, self._frames * self._shape.oversampling, table)

    def _filter(self, samples: Samples, taps: Array) -> Array:
        return equalize(samples, taps, self._shape.oversampling)[self._shape.order :]

    def _second_order(self, grid: Grid, loadings: Iterable[float]) -> Trial:
        settings, samples = self._settings, self._samples(grid)
        plain = Statistics.estimate(
            samples,
            self._shape.order,
            self._shape.oversampling,
            channel_order=settings.channel_order,
            noise_colour=settings.noise_colour,
        )
        trials = []
        for statistics in (replace(plain, loading=loading) for loading in loadings):
            # A poor first tap misleads the paper's choice of delay, so it has to beat delay 0 in fact.
            chooses = settings.delay is None and settings.method in DESIGNS
            for delay in sorted({0, direct.best_delay(statistics)}) if chooses else [settings.delay or 0]:
                new_equalizer = partial(self._new_equalizer, settings, statistics, delay)
                taps = new_equalizer().taps
                trials.append(Trial(grid, new_equalizer, taps, self._filter(samples, taps)))
        return _most_open(trials)

    @staticmethod
    def _new_equalizer(settings: Settings, start: Statistics, delay: int) -> Equalizer:
        forgetting = settings.forgetting_factor or 0.9998
        if settings.method == "cyclic-rls":
            return CyclicRLS(start, forgetting_factor=forgetting, delay=delay)
        if settings.method == "cyclic-lms":
            return CyclicLMS(start, step_size=settings.step_size, delay=delay)
        return Renewed(start, DESIGNS[settings.method], delay, forgetting)

    def _best_instants(self, grid: Grid, loadings: tuple[float, ...]) -> Trial:
        """Tries a symbol period in eighths with the heaviest loading, then closes in."""

        def tried(firsts: Iterable[float], loadings: Iterable[float]) -> list[Trial]:
            return [self._second_order(grid._replace(first=first), loadings) for first in firsts]

        spacing = self._shape.samples_per_symbol / 8
        best = _most_open(tried(grid.first + spacing * np.arange(8), loadings[:1]))
        for share in (0.5, 0.25, 0.125) if self._is_promising(best) else ():
            best = _most_open([best, *tried(best.grid.first + spacing * share * np.array([-1, 1]), loadings)])
        return best

    def _constant_modulus(self, grid: Grid) -> Trial:
        """Passes over the window with falling steps, from a spike at each of a few places."""
        shape, samples = self._shape, self._samples(grid)
        length = shape.size // shape.antennas
        power, name = float(np.mean(np.abs(samples) ** 2)), shape.alphabet.name
        make = partial(CMA, oversampling=shape.oversampling, constellation=name, power=power)
        trials = []
        for place in sorted({length // 2, length // 3, 2 * length // 3, (length - 1) // 2}):
            taps = np.zeros((shape.antennas, length), complex)
            taps[np.argmax(np.linalg.norm(samples, axis=1)), place] = 1
            for step in _CMA_STEPS:
                equalizer = make(taps, step_size=step / shape.size)
                equalizer.process(np.tile(samples, math.ceil(_CMA_SYMBOLS / self._frames)))
                taps = equalizer.taps
            new_equalizer = partial(make, taps, step_size=self._settings.step_size)
            trials.append(Trial(grid, new_equalizer, taps, self._filter(samples, taps)))
        if shape.alphabet.is_real:  # s[k] + j·s[k − 1] has a constant modulus too, but no line in z²
            return max(trials, key=lambda trial: strongest(trial.z**2).strength)
        return _most_open(trials)

    def _is_promising(self, trial: Trial) -> bool:
        return trial.kurtosis < 0.9 * _GAUSSIAN_KURTOSIS

    def _decide(self, trial: Trial) -> Decided | None:
        """Removes carrier and gain; None unless the symbols then justify a lock."""
        if not self._is_promising(trial):
            return None
        alphabet, scale = self._shape.alphabet, np.sqrt(np.mean(np.abs(trial.z) ** 2))
        # The short channels that suit second-order methods are too lopsided for the band's centre to tell.
        near, sector = self._clock.centre if self._settings.method == "cma" else 0.0, 1 / alphabet.harmonic
        frequency = strongest(alphabet.strip(trial.z / scale)).frequency * sector
        alias = frequency + round((near - frequency) / sector) * sector
        frequency = alias if abs(alias - near) < sector / 4 else frequency
        turning = rotation(frequency, len(trial.z))
        found = classify.match(trial.z / turning, alphabet)
        carrier = turning / found.gain
        symbols = trial.z / carrier
        if not evidence.verified(
            symbols, found.noise, alphabet, self._shape.size * (self._settings.method == "cma")
        ):
            return None
        return Decided(trial, frequency, carrier, symbols, alphabet.decide(symbols), found.noise)

    def _retimed(self, trial: Trial, again: Callable[[Grid], Trial]) -> Decided | None:
        """Corrects the clock by regressing the error on time · the output's derivative."""
        best = self._decide(trial)
        if best is None:
            return None
        first, step = trial.grid
        slope = self._filter(self._samples(trial.grid, DIFFERENTIATOR), trial.taps) / best.carrier
        slope -= best.symbols * np.vdot(best.symbols, slope) / np.vdot(best.symbols, best.symbols)
        change = ramp_fit(best.decisions - best.symbols, slope) / self._shape.oversampling
        middle = self._frames * self._shape.oversampling / 2
        if not abs(change * middle) < 1:
            return best
        better = self._decide(again(Grid(first - change * middle, step + change)))
        return better if better and better.noise < 1.1 * best.noise else best

    def _conclude(self, found: Decided, start: int, retimed: bool, worst_noise: float = math.inf) -> Acquired:
        shape, trial = self._shape, found.trial
        frames = self._samples(trial.grid).T.reshape(-1, shape.stride)
        targets = found.decisions * found.carrier
        count = len(targets) - GLIMPSE
        lags = range(shape.order + GLIMPSE)
        response = np.array([targets[:count].conj() @ frames[k : k + count] for k in lags])
        shares = np.linalg.norm(response[: shape.order + 1], axis=1)
        cursor = float(np.average(np.arange(len(shares)), weights=(shares / shares.max()) ** 4))
        return Acquired(
            shape,
            trial.new_equalizer,
            start + trial.grid.first,
            trial.grid.step,
            retimed,
            found.frequency,
            float(1 / abs(found.carrier[0])),
            found.noise,
            worst_noise,
            cursor,
            response[first_glimpsed(cursor) :][:GLIMPSE] / (np.linalg.norm(targets) * np.linalg.norm(frames)),
            shape.channel(frames, targets, found.frequency, cursor),
        )
