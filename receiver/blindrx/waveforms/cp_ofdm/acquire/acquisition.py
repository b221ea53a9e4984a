"""From a window of samples to a verified timing and channel.

The prefix gives symbol timing and the fractional carrier offset; null carriers and pilots give the integer
offset; the symbols' mth powers give what is left of both, and the clock. The channel then starts from
training, from pilots and moments, or from the folded subspace: the first that leads to a fit is kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp import misfit as misfits
from blindrx.waveforms.cp_ofdm.acquire import first_channel
from blindrx.waveforms.cp_ofdm.acquire.ambiguity import Measurement, unwrap
from blindrx.waveforms.cp_ofdm.acquire.prefix_check import Prefixes
from blindrx.waveforms.cp_ofdm.acquire.refine import LEAST_NOISE, Fit
from blindrx.waveforms.cp_ofdm.acquire.synchronise import (
    PrefixCorrelation,
    combine_blindly,
    integer_offset,
    longest_steady,
    residual_rates,
)
from blindrx.waveforms.cp_ofdm.acquire.timing import Timing, read_stream, read_symbols
from blindrx.waveforms.cp_ofdm.delays import Delays, Modes
from blindrx.waveforms.cp_ofdm.layout import Layout
from blindrx.waveforms.cp_ofdm.paper.subspace import SubspaceModel, blind_channel, semi_blind_channel
from blindrx.waveforms.cp_ofdm.settings import Settings

_FEWEST_SYMBOLS = 4
_LARGEST_SUBSPACE = 320  # samples in a period, beyond which its eigendecomposition takes too long


@dataclass(frozen=True)
class Acquired:
    """What holds for a window. Positions count from the window's start."""

    timing: Timing
    fit: Fit
    modes: Modes
    signed_pilots: bool
    """Whether the pilots change sign."""
    misfit: float


@dataclass(frozen=True)
class Symbols:
    """The synchronised symbols of a window, before the channel is known."""

    window: Samples
    timing: Timing
    spectra: Array
    noise: Array
    mean_delay: float
    training: Array
    phases: Array
    signs: Array

    @property
    def is_data(self) -> Array:
        return self.training < 0

    @cached_property
    def level(self) -> Array:
        """The spectra without their phases, and with noise of unit power."""
        turned = self.spectra * np.exp(-1j * self.phases)[:, None]
        return np.asarray(turned / np.sqrt(self.noise)[:, None, None])


class Acquirer:
    def __init__(self, settings: Settings, layout: Layout, delays: Delays) -> None:
        self._settings, self._layout, self._delays = settings, layout, delays
        self._models: dict[tuple[bool, bool], SubspaceModel] = {}

    def acquire(self, window: Samples) -> Acquired | None:
        symbols = self.synchronise(window)
        if symbols is None:
            return None
        if symbols.is_data.all() and first_channel.too_few_signs(self._layout, symbols.signs):
            return None
        for channel, profile in self._starts(symbols):
            fit = self._refine(symbols, channel, profile)
            if self._misfit(fit) < misfits.LOST_MISFIT - 0.05:
                found = self._polish(symbols, self._untwist(symbols, fit))
                if self._verified(found):
                    return found
        return None

    def _refine(self, symbols: Symbols, channel: Array, profile: Array) -> Fit:
        start = channel * np.sqrt(symbols.noise)[:, None]
        fit = Fit(self._layout, symbols.spectra, start, symbols.noise, symbols.phases, symbols.training)
        fit.improve(self._delays.modes(profile), 12, 0.05 * self._layout.alphabet.spacing**2)
        return fit

    def _untwist(self, symbols: Symbols, fit: Fit) -> Fit:
        """Starts again where the prefixes show carriers that are turned wrongly, if that helps."""
        layout, delays = self._layout, self._delays
        profile = delays.measure(fit.channel)
        tail = np.interp(np.arange(layout.prefix), delays.grid, 1 - np.cumsum(profile))
        prefixes, symmetry = Prefixes(symbols.window, symbols.timing, fit, tail), layout.alphabet.symmetry
        profiles = [*delays.guesses(symbols.mean_delay), delays.widened(profile)]
        changed = False
        for done, test in enumerate([prefixes.local_twists, prefixes.wide_twists, prefixes.local_twists]):
            if done == 2 and not changed:
                break
            twists = test(fit)
            if twists.significant():
                given = twists.correct(self._moments(symbols), fit.channel, symmetry)
                other = self._refine(symbols, *unwrap(delays, profiles, given, symmetry))
                if np.mean(other.noise / fit.noise) < 1.1 and prefixes.cost(other) < prefixes.cost(fit):
                    fit, changed = other, True
        return fit

    def _moments(self, symbols: Symbols) -> Measurement:
        data = symbols.is_data
        return first_channel.from_moments(self._layout, symbols.level[:, data], symbols.signs[data])

    def synchronise(self, window: Samples, fine: bool = True) -> Symbols | None:
        """Without `fine`, it makes no use of the constellation, and leaves the clock as it is."""
        layout = self._layout
        size, period = layout.fft_size, layout.period
        timing, mean_delay, noise_share = PrefixCorrelation(layout, window).estimate()
        count = int(window.shape[1] - size - timing.position) // period + 1
        if count < _FEWEST_SYMBOLS:
            return None
        bins = read_symbols(layout, window, timing, count, np.arange(size))
        steady = longest_steady(np.mean(abs(bins) ** 2, axis=(0, 2)))
        bins, timing, count = bins[:, steady], timing.moved(steady.start * period), steady.stop - steady.start
        if count < _FEWEST_SYMBOLS:
            return None
        power = np.mean(abs(bins) ** 2, axis=(1, 2))
        # The prefix gives the noise of all antennas together; the weakest carriers bound each one's.
        weakest = np.quantile(np.mean(abs(bins) ** 2, axis=1)[:, layout.used % size], 0.3, axis=1)
        noise = np.maximum(np.minimum(noise_share * power.mean(), weakest), LEAST_NOISE)
        timing = replace(timing, frequency=timing.frequency + integer_offset(layout, bins) / size)
        spectra = read_symbols(layout, window, timing, count, layout.used)
        training = first_channel.find_training(layout, spectra)
        if np.sum(training < 0) < 2:
            return None
        if fine:
            joined = combine_blindly(spectra / np.sqrt(noise)[:, None, None])[0]
            rates = residual_rates(layout, joined * (training < 0)[:, None])
            timing = timing.retuned(*rates, period, (count - 1) / 2)
            spectra = read_symbols(layout, window, timing, count, layout.used)
        phases, signs = first_channel.follow_pilots(layout, spectra, float(noise.mean()), training < 0)
        return Symbols(window, timing, spectra, noise, mean_delay, training, phases, signs)

    def _starts(self, symbols: Symbols) -> Iterator[tuple[Array, Array]]:
        """Channels, on the scale of unit noise, each with a delay profile."""
        layout, delays, is_data = self._layout, self._delays, symbols.is_data
        symmetry, profiles = layout.alphabet.symmetry, delays.guesses(symbols.mean_delay)
        if not is_data.all():
            channel, energy = first_channel.from_training(layout, symbols.level, symbols.training)
            variance = 1 / (energy + 1e-9) + 1e-3 * np.mean(abs(channel) ** 2, axis=0)
            yield unwrap(delays, profiles, Measurement(channel, variance, energy >= 0), symmetry)
        moments = self._moments(symbols)
        yield unwrap(delays, profiles, moments, symmetry)
        if layout.period <= _LARGEST_SUBSPACE and is_data.sum() > len(layout.used) + 2:
            yield self._from_subspace(symbols, moments), delays.flat

    def _from_subspace(self, symbols: Symbols, moments: Measurement) -> Array:
        layout, model = self._layout, self.model(self.signed(symbols), fold=True)
        stream = read_stream(layout, symbols.window, symbols.timing, len(symbols.phases))
        response = layout.delayed(np.arange(layout.prefix + 1))
        both_data = symbols.is_data[1:] & symbols.is_data[:-1]
        forms = [model.quadratic_form(model.noise_subspace(model.covariance(x, both_data))) for x in stream]
        if model.pilots:
            gains = moments.channel[:, layout.piloted]
            taps = [semi_blind_channel(model, *pair) for pair in zip(forms, gains, strict=True)]
            return taps @ response
        shapes = np.array([blind_channel(form) for form in forms]) @ response
        return first_channel.scale_to_moments(shapes, moments.channel, layout.alphabet.symmetry)

    def model(self, signed: bool, fold: bool) -> SubspaceModel:
        settings = self._settings
        if (signed, fold) not in self._models:
            format_ = settings.fft_size, settings.prefix, settings.carriers, settings.pilots
            self._models[signed, fold] = SubspaceModel(*format_, polarity=signed, fold=fold)
        return self._models[signed, fold]

    def signed(self, symbols: Symbols) -> bool:
        """Whether the pilots change sign."""
        signs = symbols.signs[symbols.is_data]
        return bool((self._layout.polarity < 0).any() or np.mean(signs < 0) > 0.15)

    def _polish(self, symbols: Symbols, fit: Fit) -> Acquired:
        """Moves the FFT window and the rates to where the fit says they are, and fits again."""
        layout, delays, timing = self._layout, self._delays, symbols.timing
        for last in (False, True):
            timing, phases = self._retimed(timing, fit, last)
            fit.reread(read_symbols(layout, symbols.window, timing, len(phases), layout.used), phases)
            modes = delays.modes(delays.widened(delays.measure(fit.channel)))
            fit.improve(modes, 4)
        return Acquired(timing, fit, modes, self.signed(symbols), self._misfit(fit))

    def _retimed(self, timing: Timing, fit: Fit, last: bool) -> tuple[Timing, Array]:
        layout, times = self._layout, fit.times
        phases = np.unwrap(fit.phases[fit.usable])
        rate, mean = np.polyfit(times[fit.usable], phases, 1)
        drift = self._delays.drift(fit.channel, fit.slope, fit.noise)
        clock = drift.clock
        if last and abs(timing.step - 1 + clock) < 4 * drift.clock_error / np.sqrt(times @ times):
            clock = 1 - timing.step  # an exact rate needs no interpolation
        timing = timing.retuned(rate / (2 * np.pi) + drift.turn, clock, layout.period, -times[0])
        timing = replace(timing, phase=timing.phase + mean / (2 * np.pi))
        shift: float = self._delays.best_shift(self._delays.measure(fit.channel))
        shift += round(timing.position) - timing.position if timing.step == 1 else 0
        return timing.moved(shift), fit.phases - mean - rate * times

    def _strong_symbols(self, fit: Fit) -> Array:
        """The equalized data, without the weakest quarter of the carriers."""
        data, gains = self._layout.data, fit.gains[self._layout.data]
        strong = data[gains >= np.quantile(gains, 0.25, method="lower")]
        return fit.equalized()[fit.usable & (fit.training < 0)][:, strong]

    def _misfit(self, fit: Fit) -> float:
        return misfits.misfit(self._strong_symbols(fit), self._layout.alphabet)

    def _verified(self, found: Acquired) -> bool:
        fit, layout, alphabet = found.fit, self._layout, self._layout.alphabet
        z = self._strong_symbols(fit)
        parameters = min(found.modes.basis[..., 0].size, len(layout.used)) + len(z) / 2
        fitted = parameters * z.size / (fit.usable.sum() * len(layout.used))
        # Read carrier by carrier too, since a comb of tones repeats from symbol to symbol.
        return misfits.verified(z.ravel(), alphabet, fitted) and misfits.looks_like_data(
            z.T.ravel(), alphabet
        )
