"""Blind acquisition on one window: a start, the carrier, soft decisions, the best delay, and feedback."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp import evidence, fir
from blindrx.dsp.carrier import follow_line
from blindrx.dsp.classify import Match
from blindrx.dsp.decide import CERTAIN, TAPS, efficiency
from blindrx.dsp.lines import power_of
from blindrx.dsp.loops import Sampler, new_sampler
from blindrx.dsp.resample import lead, length
from blindrx.waveforms.single_carrier.acquire import dfe, starts
from blindrx.waveforms.single_carrier.acquire.capture import Capture
from blindrx.waveforms.single_carrier.acquire.clock import Clock, clock_of
from blindrx.waveforms.single_carrier.acquire.impostors import beats, fits_between
from blindrx.waveforms.single_carrier.acquire.opening import (
    FEWEST_SYMBOLS,
    SYMBOLS_PER_TAP,
    kurtosis_of,
    modulated,
    openings,
    prepare,
    tuned_to,
)
from blindrx.waveforms.single_carrier.acquire.refine import (
    Fit,
    clock_stretch,
    refine,
    smoothing,
    wander,
    worth,
)
from blindrx.waveforms.single_carrier.acquire.wiener import (
    LOADING,
    Design,
    Designer,
    covariance_of,
    estimate_channel,
    regressors,
    steepness_of,
)
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import in_rows, in_time, preconditioner

_FAINTEST_LINE = 5.0  # the strength of a carrier's line that is worth a fit
_OFF_CENTRE = 0.2  # cycles a symbol between carrier and band: MSK fits BPSK at a quarter
_BEYOND = 0.1  # the range
_ALIAS_MARGIN = 0.02
_WEAK, _MOST_CHANCE = 0.7, 0.12  # below this efficiency, a window should be long enough for so little chance
_BRIEF, _PLAIN = 48, 0.95  # symbols a tap, and an efficiency, below which a matched filter is tried too
_MISFIT = 15.0  # nats
_CLEAN = 1 / 40  # noise, over the squared spacing
_EDGE_LEVEL = 10**-2.3


class Start(NamedTuple):
    """Where a tracker sets out from, in one direction of time."""

    design: Design
    sampler: Sampler
    column: int
    mirror: int | None
    gain: complex
    arrival: float
    """Samples from the start of a symbol's window to the middle of its energy."""
    past: Array
    """The K decisions before its first."""


@dataclass(frozen=True)
class Acquired:
    forward: Start
    backward: Start
    ramp: float
    """Of the carrier, in radians a symbol²."""
    steady: float
    worth: float
    """How many symbols the carrier and the taps are known from."""
    clock_error: float
    channel: Samples


def acquire(
    layout: Layout, window: Samples, start: int, clock: Clock, last: Acquired | None, patient: bool
) -> Acquired | None:
    """`start` is the index of the window's first sample. If `patient`, a longer window may follow."""
    best, own = _best_attempt(layout, window, clock, last)
    if best and not evidence.looks_like_data(best.fit.symbols, layout.alphabet):
        # Noise hid that this is a lead, whose carrier is the steadiest. The data comes after it.
        end = int(best.fit.capture.sampler(best.fit.capture.symbols).whole)
        window, start = np.ascontiguousarray(window[:, end:]), start + end
        if window.shape[1] < FEWEST_SYMBOLS * layout.samples_per_symbol:
            return None
        best, own = _best_attempt(layout, window, clock_of(layout, window), last)
    if best is None:
        return None
    symbols, fit = int(window.shape[1] / layout.samples_per_symbol), best.fit
    if found := best.conclude(start, own, patient * symbols):
        return found
    # A carrier that wobbles holds for too few weak symbols to prove so many taps. A matched filter has none.
    is_brief = fit.capture.symbols < min(_BRIEF * layout.size, symbols // 2 if patient else symbols + 1)
    return (
        best.unsteered(fit).conclude(start, own, 0)
        if is_brief and own.visible and worth(fit) < _PLAIN
        else None
    )


def _best_attempt(
    layout: Layout, window: Samples, clock: Clock, last: Acquired | None
) -> tuple["_Attempt | None", Clock]:
    if (prepared := prepare(layout, window, clock, last.clock_error if last else None)) is None:
        return None, clock
    (capture, clock, ramp), best = prepared, None
    least = math.inf
    for kurtosis, taps in openings(capture, last.forward.design.taps if last else None):
        attempt, least = _Attempt.begin(capture, taps, ramp), min(least, kurtosis)
        if attempt and (best is None or attempt.score > best.score):
            best = attempt
        if best and best.fit.noise < 2 * CERTAIN * layout.alphabet.spacing**2:
            break
    # The sum of two symbols of QPSK can be 16-QAM. But a start has then found a lower kurtosis.
    if (
        not best
        or kurtosis_of(best.fit.symbols, layout.alphabet) > least + 0.12 + 8 * layout.size / capture.symbols
    ):
        return None, clock
    return best, clock


class _Attempt:
    """One start, and the stages that improve its fit."""

    def __init__(
        self, capture: Capture, start: Array, noise: float, ramp: float, steers: bool = True
    ) -> None:
        self._layout = layout = capture.layout
        self._ramp, self._steady, self._freedom = ramp, float(capture.symbols), 1.0
        self._covariance = covariance_of(layout, capture.rows)
        self._inverse = self._preconditioner(LOADING)
        self._steers = steers and capture.symbols >= SYMBOLS_PER_TAP * layout.size
        self._wandered = 0
        self.fit = self._refined(capture, start, noise)

    @classmethod
    def begin(cls, capture: Capture, taps: Array, ramp: float) -> "_Attempt | None":
        """Finds the carrier, and the noise from the kurtosis."""
        alphabet = capture.layout.alphabet
        z = fir.apply(capture.rows, taps)[: capture.symbols]
        gaussian = 3 if alphabet.is_real else 2
        share = math.sqrt(max(gaussian - kurtosis_of(z, alphabet), 1e-3) / (gaussian - alphabet.kurtosis))
        noise = min(
            max((1 / share - 1) * (gaussian - 1), min(alphabet.spacing**2 / 8, 0.03)),
            0.6 * alphabet.spacing**2,
        )
        if alphabet.is_real:
            return cls(capture, taps, noise, ramp)
        scale = np.float32(math.sqrt(1 + noise))
        line = follow_line(alphabet.strip(z * scale, max(noise, 0.02))[None])
        if line.strength < _FAINTEST_LINE:
            return None
        # Where the line is at a higher harmonic than the symmetry, several carriers and phases have it.
        m, extra, options = alphabet.harmonic, alphabet.harmonic // alphabet.symmetry, []
        for alias in range(-(extra // 2), extra - extra // 2):
            carrier = line._replace(frequency=line.frequency + alias).over(m)
            tuned, turned = tuned_to(capture, carrier), modulated(taps, carrier.frequency)
            z = fir.apply(tuned.rows, turned)[: tuned.symbols] * scale
            phase = np.angle(alphabet.strip(z, max(noise, 0.02)).sum())
            for axis in np.exp(-1j * (phase + 2 * np.pi * np.arange(extra)) / m):
                likelihood = alphabet.soften(z * axis, noise)[2].mean() if extra > 1 else 0.0
                options.append((likelihood, tuned, turned * axis))
        _, tuned, turned = max(options, key=lambda option: option[0])
        return cls(tuned, turned, noise, line.ramp / m)

    def unsteered(self, fit: Fit) -> "_Attempt":
        """On the same columns, with the matched filter in place of the taps."""
        taps = starts.matched_filter(self._layout, covariance_of(self._layout, fit.capture.rows))
        turn = np.vdot(fir.apply(fit.capture.rows, taps)[: len(fit.decisions)], fit.decisions)
        return _Attempt(fit.capture, taps * np.exp(1j * np.angle(turn)), fit.noise, self._ramp, steers=False)

    @property
    def score(self) -> float:
        return self.fit.evidence * self.fit.capture.symbols - self._layout.size * self._steers

    def _preconditioner(self, loading: float) -> Floats:
        return preconditioner(self._covariance, self._layout.lags, self._layout.alphabet.is_real, loading)

    def _refined(self, capture: Capture, taps: Array, noise: float, rounds: int = 40) -> Fit:
        return refine(capture, taps, noise, self._inverse, rounds, self._steers)

    def _recaptured(self, capture: Capture, taps: Array, rounds: int = 40) -> None:
        if (
            self._layout.alphabet.is_real or capture.symbols < self.fit.capture.symbols
        ):  # R turns with a real one's carrier
            self._covariance = covariance_of(self._layout, capture.rows)
            self._inverse = self._preconditioner(LOADING)
        self.fit = self._refined(capture, taps, self.fit.noise, rounds)

    def _polish(self) -> None:
        """Corrects the clock, lets phase and gain move, and takes the best delay, while that helps."""
        for _ in range(4):
            before = self.fit
            self._trim()
            if stretch := clock_stretch(self.fit):
                self._recaptured(self.fit.capture.stretched(stretch), self.fit.taps)
            if (factors := wander(self.fit)) is not None:
                self._recaptured(self.fit.capture.times(factors), self.fit.taps, 8)
                self._steady, self._wandered = min(self._steady, 64 / worth(self.fit)), self._wandered + 1
            if self._steers and worth(self.fit) > 0.3:
                self._best_delay()
            if self.fit.noise > 0.9 * before.noise:
                break

    def _trim(self) -> None:
        """Leaves out what does not fit at either end."""
        fit = self.fit
        gains = evidence.of(fit.symbols, fit.noise / 2, self._layout.alphabet)[0]
        first, end = evidence.best_part(gains)
        if gains[first:end].sum() > gains.sum() + _MISFIT and gains.mean() > 0.2:
            self._recaptured(fit.capture.around(first, end, FEWEST_SYMBOLS), fit.taps)

    def _best_delay(self) -> None:
        """A start settles on the nearest delay. The decisions show what every other one would give."""
        for _ in range(3):
            designer = Designer(self._layout, self.fit.capture.rows, self.fit.decisions)
            design = designer.design(feedback=False)
            if not design.shift or design.noise > 0.995 * designer.design(False, 0).noise:
                return
            moved = self._refined(self.fit.capture, design.taps, self.fit.noise)
            if moved.evidence < self.fit.evidence:
                return
            self.fit = moved

    def _chance(self, noise: float, symbols: int) -> float:
        """The share of the noise that free taps take off their own symbols, and add to fresh ones."""
        alphabet = self._layout.alphabet
        error, known = noise / (1 + alphabet.is_real), symbols * efficiency(alphabet.slicer, TAPS, noise)
        return len(self._covariance) * (1 + error) / known

    def _shrink(self) -> float:
        """Keeps only as much of the way from the matched filter as chance does not explain (James and Stein).

        On a clean channel a short burst then loses nothing to the noise of its taps. Returns the noise that
        the best taps would leave, which the fit's own flatters.
        """
        layout, fit, count = self._layout, self.fit, len(self.fit.symbols)
        self._freedom, honest = float(self._steers), fit.noise
        if not self._steers or self._chance(honest, count) < 0.005:
            return honest
        plain = starts.matched_filter(layout, self._covariance)
        ours, theirs = (regressors(layout, taps.conj()).conj().ravel() for taps in (fit.taps, plain))
        gain = np.vdot(theirs, self._covariance @ ours) / np.vdot(theirs, self._covariance @ theirs)
        gain = gain.real if layout.alphabet.is_real else gain
        distance = np.vdot(ours - gain * theirs, self._covariance @ (ours - gain * theirs)).real
        ceiling = fit.noise + 4 * distance * (1 + layout.alphabet.is_real)
        for _ in range(8):
            honest = min(fit.noise / max(1 - self._chance(honest, count), 0.3), ceiling)
        error = honest / (1 + layout.alphabet.is_real)
        chance = self._chance(honest, count) * error * (1 + fit.noise) / (1 + honest)
        if distance < 20 * chance:
            self._freedom = max(1 - chance / distance, 0.0)
            taps = gain * plain + self._freedom * (fit.taps - gain * plain)
            self.fit = refine(fit.capture, taps, fit.noise, self._inverse, 6, steers=False)
        return honest if self._freedom else self.fit.noise

    def _refit(self, rival: Match) -> float:
        fit = self.fit
        if rival.alphabet.is_real != self._layout.alphabet.is_real:
            return -math.inf
        taps, steers = fit.taps * rival.gain, self._freedom > 0.5
        return (
            refine(fit.capture, taps, rival.noise, self._inverse, 40, steers, rival.alphabet).evidence
            - fit.evidence
        )

    def _retune(self, frequency: float, phase: float = 0.0) -> None:
        """Takes so many more cycles a symbol off, and turns the first symbol by `phase` cycles."""
        fit = self.fit
        tuned = replace(fit.capture, frequency=fit.capture.frequency + frequency / (2 * fit.capture.step))
        taps = modulated(fit.taps, frequency)
        turn = np.angle(fir.apply(tuned.rows, taps)[0] / fit.symbols[0])
        self._covariance = covariance_of(self._layout, tuned.rows)
        self._inverse = self._preconditioner(LOADING)
        self.fit = self._refined(tuned, taps * np.exp(1j * (2 * np.pi * phase - turn)), fit.noise)

    def _off_centre(self, channel: Samples, clock: Clock) -> float:
        """How far above the carrier the middle of the band lies, in cycles a symbol.

        It is half-way between the points at which the response sinks from sight, which echoes hardly move.
        """
        layout, fit = self._layout, self.fit
        coarse = clock.centre - fit.capture.frequency * layout.samples_per_symbol
        frequencies = np.arange(-128, 128) / 128
        level = (
            power_of(np.fft.fft(layout.with_turn(channel)[:, 0], 256))
            .sum(0)
            .take(np.rint(frequencies * 128).astype(int), mode="wrap")
        )
        if layout.is_staggered:  # its clock gives the carrier, unless it is plain BPSK a quarter away
            for side in (frequencies, -frequencies):
                beyond, opposite = level[abs(side - 0.62) < 0.1].mean(), level[abs(side + 0.55) < 0.1].mean()
                if beyond > max(6 * opposite, level[abs(side) < 0.25].mean() / 8):
                    return 0.25
            return coarse
        floor = 12 * channel.shape[2] * (fit.noise + 0.02) / (len(fit.symbols) * worth(fit) ** 0.5)
        above = frequencies[level > max(_EDGE_LEVEL, floor) * level[abs(frequencies) < 0.5].mean()]
        if floor > 0.05 or not len(above) or above[-1] - above[0] > 1.65:
            return coarse
        return float(above[0] + above[-1]) / 2

    def conclude(self, start: int, clock: Clock, patient: int) -> Acquired | None:
        """`patient` is the length of the window, or 0 if no longer one will follow."""
        layout, alphabet = self._layout, self._layout.alphabet
        if not self.score > 0:
            return None
        self._polish()
        if (other := evidence.nearest_alias(self.fit.symbols, self.fit.noise, alphabet)).lead < 0:
            self._retune(-other.frequency, other.phase)
            self._polish()
        channel = estimate_channel(self.fit.capture.rows, self.fit.decisions, layout.lags)
        # A carrier that is off by 1/symmetry gives a perfect constellation, and wrong symbols.
        apart, sector = self._off_centre(channel, clock), 1 / alphabet.symmetry
        alias = round(apart / sector) * sector
        if abs(apart - alias) > min(
            sector / 2 - _ALIAS_MARGIN * (1 + bool(patient)) * min(4 * sector + 0.2, 1), _OFF_CENTRE
        ):
            return None
        if (
            abs(self.fit.capture.frequency * layout.samples_per_symbol + alias)
            > layout.carrier_range + _BEYOND
        ):
            return None
        if alias:
            self._retune(alias)
            channel = estimate_channel(self.fit.capture.rows, self.fit.decisions, layout.lags)
        honest = self._shrink()
        fit, fed_back = self.fit, None
        is_weak = efficiency(alphabet.slicer, TAPS, honest) < _WEAK
        if patient and is_weak and self._chance(honest, patient) > _MOST_CHANCE:
            return None
        if self._steers and dfe.linear_errs(fit.noise, alphabet):
            fed_back = dfe.acquire_feedback(fit)
        design, fit = fed_back or (None, fit)
        fitted = 3 + (design.taps.size if design else self._freedom * (2 - self._freedom) * layout.size)
        moves = math.sqrt(self._wandered) * len(fit.symbols) / smoothing(fit)
        if not evidence.verified(fit.symbols, fit.noise, alphabet, fitted, moves, bool(patient), self._refit):
            return None
        linear, sure = self.fit, clock.visible or fit.noise < _CLEAN * alphabet.spacing**2
        if beats(fit.symbols, fit.noise, alphabet, 5 if sure else 1) or (not sure and (design or patient)):
            return None
        # With feedback, the linear eye may be closed at any instant.
        if fits_between(layout, linear.capture.rows, linear.taps, linear.noise, 4 if design else -1):
            return None
        if design and dfe.decodes_between(design, fit):
            return None
        return self._starts(start, fit, design, channel, fitted)

    def _starts(
        self, start: int, fit: Fit, fed_back: Design | None, channel: Samples, fitted: float
    ) -> Acquired:
        """Both directions set out between the two middle symbols."""
        layout, capture, lags = self._layout, fit.capture, self._layout.lags
        middle, decided = capture.symbols // 16 * 8, layout.alphabet.decide(fit.decisions)
        if fed_back:
            rows = in_rows(in_time(capture.rows[:, : capture.symbols + lags - 1])[:, ::-1])
            designers = (
                Designer(layout, capture.rows, fit.decisions),
                Designer(layout, rows, fit.decisions[::-1]),
            )
            ahead = designers[0].completed(fed_back)
            back = designers[1].completed(designers[1].design(feedback=True))
        else:
            noise = fit.noise * (1 + 2 * fitted / capture.symbols)
            steepness = steepness_of(layout, self._covariance, fit.taps)
            ahead = Design(0, fit.taps, noise, self._preconditioner(1e-4), steepness)
            order = in_rows(in_time(np.arange(layout.size).reshape(-1, lags))[:, ::-1]).ravel()
            pairs = (2 * order[:, None] + np.arange(2)).ravel()
            inverse = np.zeros_like(ahead.inverse)
            inverse[: len(pairs), : len(pairs)] = ahead.inverse.take(pairs, 0).take(pairs, 1)
            back = ahead._replace(taps=fit.taps.ravel()[order].reshape(-1, lags), inverse=inverse)

        # The wander's phase and slope in the middle go into the gain and the oscillator.
        gain, frequency, at = 1 + 0j, capture.frequency, middle + lags // 2
        if capture.wander is not None:
            gain = complex(capture.wander[at])
            frequency -= np.angle(
                np.vdot(capture.wander[at - 9 : at + 7], capture.wander[at - 8 : at + 8])
            ) / (4 * np.pi * capture.step)
        before, step = lead(layout.interpolator), capture.step
        pivot = capture.first + 2 * at * step + before

        def phase(instant: float) -> float:
            return capture.frequency * pivot + frequency * (instant - pivot)

        energy = power_of(channel).sum((0, 1)) ** 2
        delay = float(energy @ np.arange(len(energy)) / (energy.sum() + 1e-30)) - len(energy) / 2 + lags
        column = middle + ahead.shift
        position = capture.first + 2 * column * step
        sampler = new_sampler(position, step, phase(position), frequency, start)
        arrival = before + (delay - 2 * ahead.shift) * step
        forward = Start(ahead, sampler, column, None, gain, arrival, decided[middle - lags : middle])

        column = middle + lags - 2 - back.shift
        instant = capture.first + (2 * column + 1) * step + before
        mirror = math.ceil(instant) + length(layout.interpolator)
        sampler = new_sampler(mirror - instant - before, step, phase(instant + before), -frequency)
        arrival = before + (2 * lags - 1 - delay - 2 * back.shift) * step
        backward = Start(
            back, sampler, column, start + mirror, gain, arrival, decided[middle : middle + lags][::-1]
        )
        error, known = layout.samples_per_symbol / 2 / step - 1, capture.symbols / max(self._freedom, 0.1)
        return Acquired(forward, backward, 2 * np.pi * self._ramp, self._steady, known, error, channel)
