"""From a window of samples to a verified timing and channel.

The guards give symbol timing and the fractional carrier offset; empty cells and pilots give the integer
offset and the place in the frame; the cells' mth powers give what is left of the offset, and the clock. The
channel then starts from dense pilots, from training, from few pilots and moments, or from the folded
subspace. Soft decisions refine it, and the judge has the last word.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp import evidence
from blindrx.dsp.lines import power_of
from blindrx.dsp.patterns import looks_like_data
from blindrx.waveforms.cp_ofdm.acquire import first_channel
from blindrx.waveforms.cp_ofdm.acquire.ambiguity import Measurement, unwrap
from blindrx.waveforms.cp_ofdm.acquire.guards import Guards, Guess, longest_steady
from blindrx.waveforms.cp_ofdm.acquire.prefix_check import Prefixes
from blindrx.waveforms.cp_ofdm.acquire.refine import LEAST_NOISE, Fit
from blindrx.waveforms.cp_ofdm.acquire.synchronise import (
    Placer,
    combine_blindly,
    fractional_offset,
    residual_rates,
)
from blindrx.waveforms.cp_ofdm.acquire.timing import Timing, needs_resampling, read_stream, read_symbols
from blindrx.waveforms.cp_ofdm.delays import Delays, Modes
from blindrx.waveforms.cp_ofdm.layout import Cells, Layout
from blindrx.waveforms.cp_ofdm.paper.subspace import SubspaceModel, blind_channel, semi_blind_channel

_FEWEST_SYMBOLS = 4
_LARGEST_SUBSPACE = 320  # samples in a period, beyond which its eigendecomposition takes too long
_ENOUGH_CELLS, _FEWEST_FITTED = 40_000, 12  # for a fit that starts from dense pilots; and symbols
_FEWEST_BLIND = 64
_SURE = 1600.0  # symbols times the squared spacing over the noise, before fades are bridged blindly
_CLEARLY_LESS, _GUARD_DOUBT = 0.75, 4.0  # ratios of noise: the second over the root of the prefix
_BRIEF, _BRIEF_BLIND = 6, 20  # symbols, for a channel that moves too fast for that
_UNSEARCHED = 0.4  # what a parameter adds to the evidence if pilots gave its start, and no blind search
_JUDGED_CELLS = 1 << 15
_NEAR_EDGE = 0.25  # of the prefix: with less room than this for the echoes, each window is tried


@dataclass(frozen=True)
class Acquired:
    """What holds for a window. Positions count from the window's start."""

    timing: Timing
    fit: Fit
    modes: Modes
    is_settled: bool = True
    """False if parts of the band may be turned against each other by the constellation's symmetry."""


@dataclass(frozen=True)
class Placed:
    """Whole symbols of a window, with the carrier offset known to a fraction of the spacing."""

    window: Samples
    timing: Timing
    count: int
    noise: Array
    mean_delay: float


@dataclass(frozen=True)
class Symbols:
    """The synchronised symbols of a window, before the channel is known."""

    window: Samples
    timing: Timing
    spectra: Array
    noise: Array
    mean_delay: float
    training: Array
    cells: Cells
    """With the training in them."""
    phases: Array
    signs: Array
    signed: bool
    """Whether the pilots change sign."""

    @property
    def is_data(self) -> Array:
        return self.training < 0

    @cached_property
    def level(self) -> Array:
        """The spectra without their phases, and with noise of unit power."""
        scales = np.exp(-1j * self.phases)[:, None] / np.sqrt(self.noise)[:, None, None]
        return np.asarray(self.spectra * scales.astype(np.complex64))


class Acquirer:
    def __init__(self, layout: Layout, delays: Delays) -> None:
        self._layout, self._delays, self._placer = layout, delays, Placer(layout)
        self._usual_count = max(_ENOUGH_CELLS // len(layout.used), _FEWEST_FITTED)
        self._models: dict[tuple[bool, bool], SubspaceModel] = {}

    def acquire(self, placed: Placed | None, patient: bool) -> Acquired | None:
        """A fit that the judge accepts. If it has more noise than the guards, fewer symbols are tried."""
        best = None
        for part in self._parts(placed) if placed else ():
            found = self._first_verified(part, patient and best is None)
            if found and (best is None or np.mean(found.fit.noise / best.fit.noise) < _CLEARLY_LESS):
                best = found
            elif best or (
                patient and not (self._layout.has_dense_pilots and part.count >= self._usual_count)
            ):
                break
            if best and np.mean(best.fit.noise / part.noise) < 1 + _GUARD_DOUBT / math.sqrt(
                self._layout.prefix
            ):
                break
        return best

    def _first_verified(self, placed: Placed, patient: bool) -> Acquired | None:
        layout, symbols = self._layout, self.synchronise(placed)
        if symbols is None or (symbols.is_data.all() and first_channel.too_few_signs(layout, symbols.signs)):
            return None
        for fit in self._fits(symbols):
            if evidence.of(*self._judged(fit), layout.alphabet)[0].sum() > 0:
                if patient and self._needs_more(fit):
                    return None
                fit, is_settled = self._untwist(symbols, fit)
                found = self._unwrapped_again(symbols, self._polish(symbols, fit))
                if self._verified(found, patient) and self._set_upright(found.fit):
                    return replace(found, is_settled=is_settled)
        return None

    def _unwrapped_again(self, symbols: Symbols, found: Acquired) -> Acquired:
        """A window that had to move far was among echoes that the first guesses left out."""
        layout, delays, fit = self._layout, self._delays, found.fit
        is_near = abs(found.timing.position - symbols.timing.position) <= max(layout.prefix / 4, 2)
        if is_near or layout.has_dense_pilots or not len(layout.piloted) or len(delays.spans) > 1:
            return found
        moved = replace(symbols, timing=found.timing, spectra=fit.spectra, phases=fit.phases, noise=fit.noise)
        other = self._unwrapped(moved, self._moments(moved), [delays.widened(delays.measure(fit.channel))])
        return replace(found, fit=other) if np.mean(other.noise / fit.noise) < 1.02 else found

    def _set_upright(self, fit: Fit) -> bool:
        """Settles the rotation on the symbols that fitted, since the others may have swayed it."""
        layout = self._layout
        if layout.grid.has_weak_training and not len(layout.piloted):
            matches = fit.symbols @ layout.training[0].conj() / power_of(layout.training[0]).sum()
            if abs(best := matches[abs(matches).argmax()]) > 0.9:
                fit.turn(best / abs(best))
        if not fit.signed or (fit.usable & (fit.training >= 0)).any():
            return True
        signs = np.sign(np.sum(fit.symbols * fit.cells.values.conj(), axis=1).real) * fit.usable
        if first_channel.agreement(self._layout, signs) < 0:
            fit.turn(-1)
        return not first_channel.too_few_signs(self._layout, signs)

    def _needs_more(self, fit: Fit) -> bool:
        """Whether the signal is so weak that a longer window would give a safer start."""
        layout, count = self._layout, len(fit.phases)
        clarity = float(np.median(fit.gains)) * layout.alphabet.spacing**2 * max(count, _FEWEST_BLIND)
        if layout.has_dense_pilots:
            return 2 * count * len(layout.used) < _ENOUGH_CELLS and clarity < _SURE / 3
        return bool((fit.training < 0).all()) and len(self._delays.spans) == 1 and clarity < _SURE

    def roughly_equalized(self, placed: Placed | None) -> Array:
        """The data cells of the stronger carriers, by pilots and moments, with no decisions."""
        if not (symbols := self.synchronise(next(self._parts(placed))) if placed else None):
            return np.zeros(0, np.complex64)
        if self._starts_from_pilots(symbols):
            fit = self._from_pilots(symbols)[0]
        else:
            profiles, m = self._delays.guesses(symbols.mean_delay), self._layout.alphabet.harmonic
            fit = self._new_fit(symbols, unwrap(self._delays, profiles, self._moments(symbols), m)[0])
        return np.asarray(fit.equalized()[symbols.cells.is_data & (fit.gains >= np.median(fit.gains))])

    def place(self, window: Samples) -> Placed | None:
        """Timing, whole carriers and the place in the pattern. It makes no use of the constellation."""
        layout = self._layout
        placed = self._place(window, Guards(layout, window).estimate())
        if placed and not layout.is_regular:  # the guards alone seldom tell the rows apart
            guess = Guards(layout, window, placed.timing).estimate()
            whole = round((placed.timing.frequency - guess.timing.frequency) * layout.fft_size)
            timing = replace(guess.timing, frequency=guess.timing.frequency + whole / layout.fft_size)
            timing = replace(timing, frequency=placed.timing.frequency) if layout.tail else timing
            placed = replace(
                placed, timing=timing, count=self._count(window, timing), mean_delay=guess.mean_delay
            )
        return placed if placed and placed.count >= _FEWEST_SYMBOLS else None

    def _count(self, window: Samples, timing: Timing) -> int:
        layout = self._layout
        room = (window.shape[1] - timing.position) / timing.step - layout.fft_size - layout.tail
        return layout.symbols_within(timing.row, room) + 1

    def _place(self, window: Samples, guess: Guess) -> Placed | None:
        layout, size, timing = self._layout, self._layout.fft_size, guess.timing
        if (count := self._count(window, timing)) < _FEWEST_SYMBOLS:
            return None
        if layout.tail:
            timing = replace(timing, frequency=fractional_offset(layout, window, timing, min(count, 256)))
        # The rows' own turns are not known yet, and the placer allows for them.
        read = (
            min(count, max(8 * _ENOUGH_CELLS // size // 2, layout.rows + 1, 16))
            if layout.has_dense_pilots
            else count
        )
        bins = read_symbols(layout, window, timing, read, np.arange(size))
        bins *= np.exp(2j * np.pi * layout.turns[(timing.row + np.arange(read)) % layout.rows, None])
        steady = longest_steady(layout, np.mean(power_of(bins), axis=(0, 2)))
        bins, timing = bins[:, steady], timing.later(layout, steady.start)
        count = (count if steady.stop == read else steady.stop) - steady.start
        if bins.shape[1] < _FEWEST_SYMBOLS:
            return None
        shift, row = self._placer.find(bins)
        timing = replace(timing, frequency=timing.frequency + shift / size / timing.step, row=row)
        # The guards give the noise of all antennas together; the weakest carriers bound each one's.
        power = np.mean(power_of(bins), axis=1, dtype=float)
        weakest = np.quantile(power[:, (layout.used + shift) % size], 0.3, axis=1)
        noise = np.maximum(np.minimum(guess.noise_share * power.mean(), weakest), LEAST_NOISE)
        return Placed(window, timing, count, noise, guess.mean_delay)

    def _parts(self, placed: Placed) -> Iterator[Placed]:
        """The symbols to fit, and then fewer, for a channel that moves.

        Dense pilots need few: the earliest that hold enough of them.
        """
        layout = self._layout
        if not layout.has_dense_pilots:
            yield placed
            while placed.count >= 3 * _BRIEF_BLIND:
                yield (placed := replace(placed, count=placed.count // 3))
            return
        energy = power_of(layout.cells.values).sum(1)[
            (placed.timing.row + np.arange(placed.count)) % layout.rows
        ]
        usual = min(placed.count, self._usual_count)
        is_wide = usual >= 2 * _BRIEF and len(layout.used) > 256
        for count in (
            [usual, _BRIEF] if is_wide else [usual, usual // 3] if usual >= 3 * _BRIEF_BLIND else [usual]
        ):
            sums = np.convolve(energy, np.hanning(count + 2)[1:-1], "valid")
            first = int(np.argmax(sums >= 0.8 * sums.max()))
            yield replace(placed, timing=placed.timing.later(layout, first), count=count)

    def synchronise(self, placed: Placed, fine: bool = True) -> Symbols | None:
        """Without `fine`, it makes no use of the constellation, and leaves the clock as it is."""
        layout = self._layout
        window = placed.window
        timing = placed.timing
        count = placed.count
        noise = placed.noise
        spectra = read_symbols(layout, window, timing, count, layout.used)
        training = first_channel.find_training(layout, spectra)
        if np.sum(training < 0) < 2:
            return None
        cells, is_training = layout.cells_from(timing.row, count), training >= 0
        cells.values[is_training], cells.is_data[is_training] = 0, False
        for _ in range(2 * fine):
            joined = combine_blindly(spectra / np.sqrt(noise).astype(np.float32)[:, None, None])[0]
            turn, clock = residual_rates(layout, joined, cells)
            timing = timing.retuned(turn, clock, layout.period, (count - 1) / 2)
            spectra = read_symbols(layout, window, timing, count, layout.used)
            if not needs_resampling(layout.grid, 1 + clock / 8):  # else the carriers leaked into each other
                break
        phases, signs = first_channel.follow_pilots(layout, spectra, float(noise.mean()), ~is_training)
        signed = bool((layout.polarity < 0).any() or np.mean(signs[~is_training] < 0) > 0.25)
        cells.values[is_training], cells.is_known[is_training] = layout.training[training[is_training]], True
        signs = signs if signed else np.ones(count)
        return Symbols(
            window, timing, spectra, noise, placed.mean_delay, training, cells, phases, signs, signed
        )

    def _new_fit(self, symbols: Symbols, channel: Array) -> Fit:
        start = channel * np.sqrt(symbols.noise)[:, None]
        given = symbols.phases, symbols.training, symbols.cells, symbols.signed
        return Fit(self._layout, symbols.spectra, start, symbols.noise, *given)

    def _refine(self, symbols: Symbols, channel: Array, profile: Array) -> Fit:
        fit = self._new_fit(symbols, channel)
        fit.improve(self._delays.modes(profile), 12, 0.05 * self._layout.alphabet.spacing**2)
        return fit

    def _starts_from_pilots(self, symbols: Symbols) -> bool:
        return self._layout.has_dense_pilots and not symbols.signed

    def _from_pilots(self, symbols: Symbols) -> tuple[Fit, Modes]:
        delays, channel = self._delays, first_channel.from_pilots(symbols.level, symbols.cells)[0]
        fit = self._new_fit(symbols, channel)
        modes = delays.modes(delays.widened(delays.from_pilots(channel)))
        fit.follow_pilots(modes)
        return fit, modes

    def _fits(self, symbols: Symbols) -> Iterator[Fit]:
        layout, delays, is_data = self._layout, self._delays, symbols.is_data
        if self._starts_from_pilots(symbols):
            fit, modes = self._from_pilots(symbols)
            fit.improve(modes, 3 if len(layout.used) > 256 else 8, 0.02 * layout.alphabet.spacing**2)
            yield fit
            return
        profiles = delays.guesses(symbols.mean_delay)
        if not is_data.all():
            channel, energy = first_channel.from_training(layout, symbols.level, symbols.training)
            variance = 1 / (energy + 1e-9) + 1e-3 * np.mean(abs(channel) ** 2, axis=0)
            yield self._unwrapped(
                symbols, Measurement(channel.astype(complex), variance, energy >= 0), profiles
            )
        moments = self._moments(symbols)
        yield self._unwrapped(symbols, moments, profiles)
        if self._suits_subspace and is_data.sum() > len(layout.used) + 2:
            yield self._refine(symbols, self._from_subspace(symbols, moments), delays.flat)

    @property
    def _suits_subspace(self) -> bool:
        return self._layout.period <= _LARGEST_SUBSPACE and self._layout.is_regular and not self._layout.tail

    def _unwrapped(self, symbols: Symbols, given: Measurement, profiles: list[Array]) -> Fit:
        alphabet = self._layout.alphabet
        channel, profile = unwrap(self._delays, profiles, given, alphabet.harmonic)
        # With no pilot, the mth power leaves more turns open than the constellation's symmetry does.
        turns = 1 if given.certain.any() else alphabet.harmonic // alphabet.symmetry
        fits = [
            self._refine(symbols, channel * np.exp(2j * np.pi * n / alphabet.harmonic), profile)
            for n in range(turns)
        ]
        return min(fits, key=lambda fit: float(fit.noise.sum()))

    def _untwist(self, symbols: Symbols, fit: Fit) -> tuple[Fit, bool]:
        """Starts again where carriers may be turned wrongly, and says whether any doubt is gone."""
        layout, delays, symmetry = self._layout, self._delays, self._layout.alphabet.symmetry
        if layout.has_dense_pilots or symmetry == 1:
            return fit, True
        if len(delays.spans) > 1:  # the few paths of a measured profile bridge fades that a guess cannot
            moments = self._moments(symbols)
            moments = moments._replace(variance=moments.variance * fit.excess)
            other = self._unwrapped(symbols, moments, [delays.widened(delays.measure(fit.channel))])
            fit = other if np.mean(other.noise / fit.noise) < 1.02 else fit
        if layout.tail or not layout.is_regular:
            return fit, not self._has_loose_part(fit, symbols)
        profile = delays.measure(fit.channel)
        tail = np.interp(np.arange(layout.prefix), delays.grid, 1 - np.cumsum(profile))
        prefixes = Prefixes(symbols.window, symbols.timing, fit, tail)
        profiles = [*delays.guesses(symbols.mean_delay), delays.widened(profile)]
        changed = False
        for done, test in enumerate([prefixes.local_twists, prefixes.wide_twists, prefixes.local_twists]):
            if done == 2 and not changed:
                break
            twists = test(fit)
            if twists.significant():
                given = twists.correct(self._moments(symbols), fit.channel, layout.alphabet.harmonic)
                other = self._unwrapped(symbols, given, profiles)
                if np.mean(other.noise / fit.noise) < 1.1 and prefixes.cost(other) < prefixes.cost(fit):
                    fit, changed = other, True
        return fit, prefixes.is_settled and not self._has_loose_part(fit, symbols, empty_only=True)

    def _has_loose_part(self, fit: Fit, symbols: Symbols, empty_only: bool = False) -> bool:
        """Whether carriers with no pilot among them lie beyond a gap that no channel is sure to bridge."""
        layout = self._layout
        is_solid = empty_only | (fit.gains * layout.alphabet.spacing**2 > 3)
        gaps = np.diff(layout.used[is_solid]) > max(2, layout.fft_size / layout.prefix)
        parts = np.r_[0, np.cumsum(gaps)]
        anchored = parts[: is_solid.sum()][power_of(symbols.cells.values[:, is_solid]).sum(0) > 0]
        return bool(gaps.any() and len(set(anchored.tolist())) <= parts[-1])

    def _moments(self, symbols: Symbols) -> Measurement:
        data = symbols.is_data
        cells = symbols.cells.part(data)
        cells = cells._replace(values=cells.values * symbols.signs[data, None].astype(np.float32))
        return first_channel.from_moments(self._layout, symbols.level[:, data], cells)

    def _from_subspace(self, symbols: Symbols, moments: Measurement) -> Array:
        layout, model = self._layout, self.model(symbols.signed, fold=True)
        stream = read_stream(layout, symbols.window, symbols.timing, len(symbols.phases))
        response = layout.delayed(np.arange(layout.prefix + 1))
        both_data = symbols.is_data[1:] & symbols.is_data[:-1]
        forms = [model.quadratic_form(model.noise_subspace(model.covariance(x, both_data))) for x in stream]
        if model.pilots:
            gains = moments.channel[:, layout.piloted]
            taps = [semi_blind_channel(model, *pair) for pair in zip(forms, gains, strict=True)]
            return taps @ response
        shapes = np.array([blind_channel(form) for form in forms]) @ response
        return first_channel.scale_to_moments(shapes, moments.channel, layout.alphabet.harmonic)

    def model(self, signed: bool, fold: bool) -> SubspaceModel:
        """Pilots that move or change span all that data would, and so count as data."""
        layout = self._layout
        if (signed, fold) not in self._models:
            values = layout.cells.values[0] * (layout.rows == 1)
            pilots = dict(zip(layout.used[values != 0].tolist(), values[values != 0].tolist(), strict=True))
            format_ = layout.fft_size, layout.prefix, layout.used[values == 0].tolist(), pilots
            self._models[signed, fold] = SubspaceModel(*format_, polarity=signed, fold=fold)
        return self._models[signed, fold]

    def _polish(self, symbols: Symbols, fit: Fit) -> Acquired:
        """Moves the FFT window and the rates to where the fit says they are, and fits again."""
        layout, delays, timing = self._layout, self._delays, symbols.timing
        for last in (False, True):
            timing, phases = self._retimed(timing, fit, last)
            timing = self._tried_nearby(symbols.window, timing, fit, phases) if last else timing
            fit.reread(read_symbols(layout, symbols.window, timing, len(phases), layout.used), phases)
            modes = delays.modes(delays.widened(delays.measure(fit.channel)))
            fit.restart(modes)
            fit.improve(modes, 4 if len(layout.used) <= 256 else 2)
        return Acquired(timing, fit, modes)

    def _retimed(self, timing: Timing, fit: Fit, last: bool) -> tuple[Timing, Array]:
        layout, times = self._layout, fit.times.astype(float)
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

    def _tried_nearby(self, window: Samples, timing: Timing, fit: Fit, phases: Array) -> Timing:
        """Few carriers blur the delays by a sample or two, which an echo at the prefix's end cannot spare."""
        layout, delays = self._layout, self._delays
        blur = round(2 * layout.fft_size / (np.ptp(layout.used) + 1))
        paths = delays.grid[delays.measure(fit.channel) > 1e-3]
        if len(layout.used) > 256 or np.ptp(paths) < (1 - _NEAR_EDGE) * layout.prefix:
            return timing
        known = fit.symbols * (fit.usable * np.exp(1j * phases))[:, None]

        def error(shift: int) -> float:
            spectra = read_symbols(layout, window, timing.moved(shift), len(phases), layout.used)[
                :, fit.usable
            ]
            match = np.sum(spectra * known[fit.usable].conj(), axis=1)
            left = power_of(spectra).sum() - np.sum(power_of(match) / (power_of(known).sum(0) + 1e-3))
            return float(left) * (1 + 0.01 * abs(shift))  # a window moves only for a clear gain

        reach = min(blur + 1, layout.prefix // 2, 8)
        return timing.moved(min(range(-reach, reach + 1), key=error))

    def _judged(self, fit: Fit) -> tuple[Array, Array]:
        """Equalized data cells from the middle symbols, and their noise."""
        rows = np.flatnonzero(fit.usable & fit.cells.is_data.any(1))
        spare = max(len(rows) - max(_JUDGED_CELLS // len(self._layout.used), 4), 0)
        rows = rows[spare // 2 :][: len(rows) - spare]
        is_data = fit.cells.is_data[rows]
        return fit.equalized()[rows][is_data], np.broadcast_to(fit.excess / fit.gains, is_data.shape)[is_data]

    def _verified(self, found: Acquired, patient: bool) -> bool:
        fit, layout, alphabet = found.fit, self._layout, self._layout.alphabet
        z, noise = self._judged(fit)
        parameters = found.modes.freedom(float(fit.gains.mean() * fit.usable.sum()))
        parameters *= _UNSEARCHED if layout.has_dense_pilots else 1
        share = len(z) / max(fit.cells.is_data[fit.usable].sum(), 1)
        moves = share * fit.usable.sum() / 2 * min(fit.freedom, 1)
        if not len(z) or not evidence.verified(z, noise, alphabet, parameters * share, moves, patient):
            return False
        equalized, noise = fit.equalized()[fit.usable], fit.excess / fit.gains
        # Data fit as well in a wrong place of the frame. Pilots do not.
        is_pilot = (fit.cells.values != 0)[fit.usable]
        misses = np.minimum(power_of(equalized - fit.symbols[fit.usable]) / (noise + 0.05), 20)[is_pilot]
        if misses.size and misses.mean() > 2:
            return False
        # Read carrier by carrier too, since a comb of tones repeats from symbol to symbol.
        is_clear = fit.cells.is_data[fit.usable] & (noise <= np.quantile(noise[layout.data], 0.75))
        return bool(is_clear.any()) and looks_like_data(equalized.T[is_clear.T], alphabet)
