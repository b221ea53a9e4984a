"""Blind acquisition on one window: a start, the carrier, soft decisions, the best delay, and feedback."""

import math

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp import evidence
from blindrx.dsp.carrier import follow_line
from blindrx.dsp.classify import Match
from blindrx.dsp.decide import CERTAIN, TAPS, efficiency
from blindrx.dsp.patterns import looks_like_data
from blindrx.waveforms.single_carrier.acquire import dfe, starts
from blindrx.waveforms.single_carrier.acquire.capture import Capture
from blindrx.waveforms.single_carrier.acquire.clock import Clock, clock_of
from blindrx.waveforms.single_carrier.acquire.handover import Acquired, designs_for, starts_from
from blindrx.waveforms.single_carrier.acquire.impostors import CLEAN, beats, fits_between, off_centre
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
)
from blindrx.waveforms.single_carrier.acquire.wiener import (
    LOADING,
    Designer,
    estimate_channel,
    weights_of,
)
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import preconditioner

_FAINTEST_LINE = 5.0  # the strength of a carrier's line that is worth a fit
_OFF_CENTRE = 0.2  # cycles a symbol between carrier and band: MSK fits BPSK at a quarter
_BEYOND = 0.1  # the range
_ALIAS_MARGIN = 0.02
_WEAK, _MOST_CHANCE = 0.7, 0.12  # below this efficiency, a window should be long enough for so little chance
_BRIEF, _PLAIN = 48, 0.95  # symbols a tap, and an efficiency, below which a matched filter is tried too
_SURE = 0.99  # an efficiency
_MISFIT = 15.0  # nats


def acquire(
    layout: Layout, window: Samples, start: int, clock: Clock, last: Acquired | None, patient: bool
) -> Acquired | None:
    """`start` is the index of the window's first sample. If `patient`, a longer window may follow."""
    best, own = _best_attempt(layout, window, clock, last)
    if best and not looks_like_data(best.fit.symbols, layout.alphabet):
        # Noise hid that this is a lead, whose carrier is the steadiest. The data comes after it.
        end = math.floor(best.fit.capture.first + 2 * best.fit.capture.symbols * best.fit.capture.step)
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
        if is_brief and own.visible and fit.worth < _PLAIN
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
        or kurtosis_of(best.fit.symbols, layout.alphabet.is_real)
        > least + 0.12 + 8 * layout.size / capture.symbols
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
        self._condition(capture)
        self._steers = steers and capture.symbols >= SYMBOLS_PER_TAP * layout.size
        self._wandered = 0
        self.fit = self._refined(capture, start, noise)

    @classmethod
    def begin(cls, capture: Capture, taps: Array, ramp: float) -> "_Attempt | None":
        """Finds the carrier, and the noise from the kurtosis."""
        alphabet = capture.layout.alphabet
        z = capture.filtered(taps)
        gaussian = 3 if alphabet.is_real else 2
        share = math.sqrt(
            max(gaussian - kurtosis_of(z, alphabet.is_real), 1e-3) / (gaussian - alphabet.kurtosis)
        )
        noise = min(
            max((1 / share - 1) * (gaussian - 1), min(alphabet.spacing**2 / 8, 0.03)),
            0.6 * alphabet.spacing**2,
        )
        if alphabet.is_real:
            return cls(capture, taps, noise, ramp)
        scale = math.sqrt(1 + noise)
        line = follow_line(alphabet.strip(z * scale, max(noise, 0.02))[None])
        if line.strength < _FAINTEST_LINE:
            return None
        # Where the line is at a higher harmonic than the symmetry, several carriers and phases have it.
        m, extra, options = alphabet.harmonic, alphabet.harmonic // alphabet.symmetry, []
        for alias in range(-(extra // 2), extra - extra // 2):
            carrier = line._replace(frequency=line.frequency + alias).over(m)
            tuned, turned = tuned_to(capture, carrier), modulated(taps, carrier.frequency)
            z = tuned.filtered(turned) * scale
            for axis in alphabet.axes(z, max(noise, 0.02)):
                likelihood = alphabet.soften(z * axis, noise)[2].mean() if extra > 1 else 0.0
                options.append((likelihood, tuned, turned * axis))
        _, tuned, turned = max(options, key=lambda option: option[0])
        return cls(tuned, turned, noise, line.ramp / m)

    def unsteered(self, fit: Fit) -> "_Attempt":
        """On the same columns, with the matched filter in place of the taps."""
        taps = starts.matched_filter(self._layout, fit.capture.covariance)
        turn = np.vdot(fit.capture.filtered(taps), fit.decisions)
        return _Attempt(fit.capture, taps * np.exp(1j * np.angle(turn)), fit.noise, self._ramp, steers=False)

    @property
    def score(self) -> float:
        return self.fit.evidence * self.fit.capture.symbols - self._layout.size * self._steers

    def _condition(self, capture: Capture) -> None:
        self._covariance, layout = capture.covariance, self._layout
        self._inverse = preconditioner(self._covariance, layout.lags, layout.alphabet.is_real, LOADING)

    def _refined(self, capture: Capture, taps: Array, noise: float, rounds: int = 40) -> Fit:
        return refine(capture, taps, noise, self._inverse, rounds, self._steers)

    def _recaptured(self, capture: Capture, taps: Array, rounds: int = 40) -> None:
        # R of a real alphabet turns with the carrier.
        if self._layout.alphabet.is_real or capture.symbols < self.fit.capture.symbols:
            self._condition(capture)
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
                self._steady, self._wandered = min(self._steady, 64 / self.fit.worth), self._wandered + 1
            if self._steers and self.fit.worth > 0.3:
                self._best_delay()
            if self.fit.noise > 0.9 * before.noise:
                break

    def _trim(self) -> None:
        """Leaves out what does not fit at either end."""
        fit = self.fit
        gains = evidence.in_even_noise(fit.symbols, fit.noise / 2, self._layout.alphabet.slicer)[0]
        first, end = evidence.best_part(gains)
        if end - first < len(gains) and gains[first:end].sum() - _MISFIT > gains.sum() > 0.2 * len(gains):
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
            were_sure, self.fit = self.fit.worth > _SURE, moved
            if were_sure and abs(design.shift) < self._layout.lags // 2:
                return  # the same decisions would choose the same delay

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
        ours, theirs = weights_of(layout, fit.taps), weights_of(layout, plain)
        covariance = self._covariance[:, : len(ours)]
        gain = complex(np.vdot(weighted := covariance @ theirs, ours) / np.vdot(weighted, theirs))
        gain = gain.real if layout.alphabet.is_real else gain
        distance = max(float(np.vdot(apart := ours - gain * theirs, covariance @ apart).real), 1e-12)
        ceiling = fit.noise + 4 * distance * (1 + layout.alphabet.is_real)
        for _ in range(8):
            honest, before = min(fit.noise / max(1 - self._chance(honest, count), 0.3), ceiling), honest
            if abs(honest - before) < 0.005 * before:
                break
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
        tuned, taps = fit.capture.tuned(frequency), modulated(fit.taps, frequency)
        turn = np.angle(tuned.filtered(taps)[0] / fit.symbols[0])
        self._condition(tuned)
        self.fit = self._refined(tuned, taps * np.exp(1j * (2 * np.pi * phase - turn)), fit.noise)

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
        apart, sector = off_centre(self.fit, channel, clock), 1 / alphabet.symmetry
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
        if fit.noise > CLEAN * alphabet.spacing**2 and (
            beats(fit.symbols, fit.noise, alphabet, 5 if clock.visible else 1)
            or (not clock.visible and (design or patient))
        ):
            return None
        # With feedback, the linear eye may be closed at any instant.
        if fits_between(layout, self.fit.capture.rows, self.fit.taps, self.fit.noise, 4 if design else 0):
            return None
        if design and dfe.decodes_between(design, fit):
            return None
        known = fit.capture.symbols / max(self._freedom, 0.1)
        error = layout.samples_per_symbol / 2 / fit.capture.step - 1
        ways = starts_from(start, fit, designs_for(fit, design, self._covariance, fitted), channel)
        return Acquired(*ways, 2 * np.pi * self._ramp, self._steady, known, error, channel)
