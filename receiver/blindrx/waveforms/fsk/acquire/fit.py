"""Fits the equalizer and the clock to a stretch of a burst, by expectation-maximisation."""

from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats
from blindrx.dsp import decide
from blindrx.dsp.buffer import View
from blindrx.waveforms.fsk import equalizer as eq
from blindrx.waveforms.fsk.detector import Tuning, detected
from blindrx.waveforms.fsk.equalizer import (
    CENTRE,
    EVIDENCE,
    HISTORY,
    MEAN,
    OUTPUT,
    SLOPE,
    Design,
    Moments,
    Prior,
)
from blindrx.waveforms.fsk.layout import Layout

_PATTERN_WEIGHT = 0.02
_FIRST_SYMBOLS = 48  # that give the baseline at the start
_LONGEST_STEP = 3.0  # times that of plain EM
_MOST_TIMING_STEP = 0.15  # symbols
_SETTLING = 4  # symbols
_LEAK = 0.55
_PROGRESS = 0.002  # nats a symbol


class Fit(NamedTuple):
    tuning: Tuning
    first: float
    """The working sample of the first symbol, in the window."""
    period: float
    length: int
    gain: float
    baseline: float
    """At the first symbol."""
    prior: Prior
    design: Design
    linear: Design
    """The last one without feedback."""
    y: Floats
    results: eq.Results
    data: Array
    """For each symbol, whether it is no pattern."""

    @property
    def evidence(self) -> float:
        """A symbol's mean, less what the fit gained by chance."""
        total = self.results.rows[EVIDENCE] @ self.data - self.design.fitted / 2
        return float(total / max(self.data.sum(), 1))

    @property
    def centre(self) -> float:
        """The carrier, in symbol rates."""
        return self.tuning.centre + float(self.y.mean() - self.results.rows[MEAN].mean() / self.gain)

    @property
    def deviation(self) -> float:
        """The frequency of level 1, in symbol rates, from means over a few symbols."""
        count = self.length // _SETTLING * _SETTLING
        y = self.y[CENTRE - 1 :][: 2 * count].reshape(-1, 2 * _SETTLING).mean(1)
        levels = self.results.rows[MEAN, :count].reshape(-1, _SETTLING).mean(1)
        return float((y - y.mean()) @ levels / (len(levels) * levels.var() + 1e-9))

    @property
    def benefit(self) -> float:
        """By how much feedback divides the noise."""
        return max(self.linear.noise / self.design.noise, 1.0)

    def moments(self) -> Moments:
        return Moments.of(self.results, np.maximum(self.data, _PATTERN_WEIGHT), self.design.noise)


class Fitter(NamedTuple):
    layout: Layout
    view: View

    def begin(self, tuning: Tuning, first: float, period: float, count: int, prior: Prior) -> Fit:
        """With the prior's forward taps, at the level and noise that they give."""
        y, taps = self._detect(tuning, first, period, count), prior.taps.copy()
        taps[eq.FEEDBACK] = 0
        z = np.correlate(y - np.median(y[::7]), taps[: eq.FORWARD])[: 2 * count : 2]
        z -= z.mean()
        points = self.layout.alphabet.points.real
        gain = float(abs(points).mean() / (abs(z).mean() + 1e-20))
        noise = float(np.mean((gain * z - self.layout.alphabet.decide(gain * z).real) ** 2))
        baseline = float(y[HISTORY : HISTORY + 2 * _FIRST_SYMBOLS].mean())
        blank = eq.new_results(0), np.zeros(0, bool)
        found = Design(taps, 1.3 * noise + 1e-4, 0.0)
        return self._equalized(
            Fit(tuning, first, period, count, gain, baseline, prior, found, found, y, *blank)
        )

    def improve(self, fit: Fit, rounds: int, feedback: bool = False) -> Fit:
        """The best of up to so many rounds."""
        best = None
        for _ in range(rounds):
            fit = self._round(fit, feedback)
            has_stalled = best is not None and fit.evidence < best.evidence + _PROGRESS
            best = fit if best is None or fit.evidence > best.evidence - _PROGRESS else best
            if has_stalled:
                break
        return best or fit

    def integrated(self, fit: Fit) -> Fit:
        """A linear fit, with past errors added back: z + Σ aᵏ·(z − ŝ)[n − k].

        A discriminator differentiates the noise in phase, so this sum nearly cancels it. The gain is that of
        a coherent detector, but a weak signal has too many wrong decisions for EM to find it unaided.
        """
        taps, forward = fit.linear.taps.copy(), fit.linear.taps[: eq.FORWARD]
        for k in range(1, CENTRE // 2 + 1):
            taps[: eq.FORWARD - 2 * k] += _LEAK**k * forward[2 * k :]
            taps[eq.FEEDBACK.start + k - 1] = -(_LEAK**k)
        return self._equalized(
            fit._replace(design=fit.linear._replace(taps=taps, noise=fit.linear.noise / 2))
        )

    def retuned(self, fit: Fit, width: float, softness: float = 0.0) -> Fit:
        """Behind another channel filter, centred on the carrier."""
        tuning = Tuning(fit.centre, width, softness)
        y = self._detect(tuning, fit.first, fit.period, fit.length)
        baseline = fit.baseline + fit.tuning.centre - tuning.centre
        return self._equalized(fit._replace(tuning=tuning, y=y, baseline=baseline))

    def _detect(self, tuning: Tuning, first: float, period: float, count: int) -> Floats:
        return detected(self.layout, self.view, tuning, first - CENTRE / 2 * period, period, count + HISTORY)

    def _equalized(self, fit: Fit) -> Fit:
        results = eq.new_results(fit.length)
        equalizer = eq.new_equalizer(
            fit.design.taps, fit.linear.taps, fit.gain, fit.baseline, fit.design.noise, fit.benefit
        )
        eq.equalize(equalizer, fit.y, fit.length, self.layout.alphabet.slicer, results, 0)
        return fit._replace(results=results, data=eq.is_data(results.rows[OUTPUT]))

    def _round(self, fit: Fit, feedback: bool) -> Fit:
        """New taps from the present decisions, and then the clock from what they leave."""
        old, rows = fit.design, fit.results.rows
        new = eq.design(fit.moments(), fit.prior, old.noise, feedback)
        efficiency = decide.efficiency(self.layout.alphabet.slicer, decide.TAPS, 2 * new.noise)
        step = min(1 / efficiency, _LONGEST_STEP)
        z = fit.results.regressors @ new.taps.astype(np.float32)
        errors = rows[MEAN] - (1 - eq.timing_shrink(new.noise)) * z
        ramp = np.linspace(-0.5, 0.5, fit.length)
        tilted = rows[SLOPE] * ramp
        drift = np.clip(
            step * (errors @ tilted) / (tilted @ tilted + 1e-9), -_MOST_TIMING_STEP, _MOST_TIMING_STEP
        )
        first, period = fit.first - drift / 2 * fit.period, fit.period * (1 + drift / fit.length)
        if not feedback:
            new = new._replace(taps=old.taps + step * (new.taps - old.taps))
            fit = fit._replace(linear=new)
        early = (
            fit.y[CENTRE : CENTRE + 2 * _FIRST_SYMBOLS].mean() - rows[MEAN, :_FIRST_SYMBOLS].mean() / fit.gain
        )
        y = self._detect(fit.tuning, first, period, fit.length)
        return self._equalized(
            fit._replace(first=first, period=period, baseline=float(early), design=new, y=y)
        )
