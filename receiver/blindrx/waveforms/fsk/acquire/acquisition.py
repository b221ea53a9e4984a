"""Acquisition: find open eyes, fit the earliest burst, and verify it."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from blindrx.arrays import Array, Samples
from blindrx.dsp import evidence, lock
from blindrx.dsp.buffer import SLACK, View
from blindrx.waveforms.fsk import equalizer as eq
from blindrx.waveforms.fsk.acquire import channel
from blindrx.waveforms.fsk.acquire.eye import CELL, CLOCK_RANGE, FEWEST_DATA, Eye, find_eyes
from blindrx.waveforms.fsk.acquire.fit import Fit, Fitter
from blindrx.waveforms.fsk.detector import Tuning, detected, envelope
from blindrx.waveforms.fsk.equalizer import EVIDENCE, ON_TIME, OUTPUT, Prior
from blindrx.waveforms.fsk.layout import CARRIER_RANGE, Layout

# Integrate-and-dump, and the same with the treble raised for a narrow radio.
_PLAIN = Prior(eq.plain_taps((0.5, 0.25)), 0.15)
_SHARP = Prior(eq.plain_taps((0.72, 0.36, -0.08, -0.14)), 0.15)
_FAMILIAR = 0.04  # the spread of the taps from one burst to the next
_ENOUGH_DATA = 256  # symbols. With fewer, a burst that goes on is left to the next window
_ROUNDS, _FEEDBACK_ROUNDS = 10, 8
_MOST_TRIES = 4
_HOPELESS = 0.01  # nats a symbol
_WIDE, _WIDE_SKIRT = 0.44, 0.85  # symbol rates of deviation, and the share of it that the filter adds
_DEEP_FADE, _OFTEN = 0.2, 0.01  # of the mean power, and of the time
_CLEAN = 1e-3  # of the squared spacing: with less noise, a wider filter has nothing to gain
# In the variance of the amplitude. A narrow filter gives FSK up to 0.045, but only where its eye is clear.
_WEAK_EXCESS, _CLEAR_EXCESS = 0.025, 0.08
_NARROW, _DIP = 0.37, 0.2  # up to this deviation, the filter takes no more of FSK's power at its tones
_LEAST_SURPRISE, _PREDICTOR = 0.45, 12


class Lead(NamedTuple):
    eye: Eye
    tuning: Tuning
    prior: Prior


class Acquired(NamedTuple):
    fit: Fit
    start: int
    """The window's first sample."""


def _view(window: Samples) -> View:
    data = np.empty((len(window), window.shape[1] + SLACK), np.complex64)
    data[:, :-SLACK], data[:, -SLACK:] = window, 0
    return View(data, 0, window.shape[1])


def find_leads(layout: Layout, window: Samples, last: Acquired | None) -> list[Lead]:
    """Bursts in the order of time, and for each the ways of receiving it, the most promising first."""
    view, period = _view(window), layout.samples_per_symbol
    tunings = [Tuning()] if layout.discriminated else channel.tunings(layout, window)
    ways = {tuning: [_PLAIN, _SHARP] for tuning in tunings}
    if last:
        ways.setdefault(last.fit.tuning, []).append(Prior(last.fit.linear.taps, _FAMILIAR))
    leads: list[Lead] = []
    for tuning, priors in ways.items():
        y = detected(layout, view, tuning, 0.0, period, int(window.shape[1] / period))
        leads += [Lead(eye, tuning, prior) for prior in priors for eye in find_eyes(y, prior.taps)]
    ordered: list[Lead] = []
    while leads:
        end = min(lead.eye.first + len(lead.eye.data) for lead in leads) - CELL
        ordered += sorted((lead for lead in leads if lead.eye.first < end), key=lambda lead: -lead.eye.score)[
            :2
        ]
        leads = [lead for lead in leads if lead.eye.first >= end]
    return ordered


def can_wait(lead: Lead) -> bool:
    return lead.eye.at_end and lead.eye.data.sum() < _ENOUGH_DATA


def acquire(layout: Layout, window: Samples, start: int, leads: list[Lead]) -> Acquired | None:
    fitter = Fitter(layout, _view(window))
    for lead in leads[:_MOST_TRIES]:
        linear = _linear_fit(fitter, lead)
        if linear.evidence < _HOPELESS:
            continue
        linear = linear if layout.discriminated else _best_filter(fitter, linear)
        fit = _with_feedback(fitter, linear)
        if _verified(layout, fit, linear) and not _is_linear_modulation(fitter, fit):
            return Acquired(fit, start)
    return None


def _linear_fit(fitter: Fitter, lead: Lead) -> Fit:
    """On the burst from where its data begin. Its ends are known to a cell at first, and then to a symbol."""
    eye, samples = lead.eye, fitter.layout.samples_per_symbol
    skipped = max(int(eye.data.argmax()) - CELL, 0)
    first, period = (eye.first + skipped * eye.period) * samples, eye.period * samples
    fit = fitter.improve(fitter.begin(lead.tuning, first, period, len(eye.data) - skipped, lead.prior), 2)
    begin, end = evidence.best_part(fit.results.rows[EVIDENCE])
    begin = max(begin, int(fit.data.argmax()) - CELL)
    if FEWEST_DATA <= end - begin < fit.length - 8 and fit.evidence > 10 * _HOPELESS:
        fit = fitter.begin(lead.tuning, fit.first + begin * fit.period, fit.period, end - begin, lead.prior)
    return fitter.improve(fit, _ROUNDS)


def _with_feedback(fitter: Fitter, linear: Fit) -> Fit:
    """The linear fit itself, unless feedback is both safe and better."""
    alphabet = fitter.layout.alphabet
    starts = [linear] + (
        [] if alphabet.may_feed_back(6 * linear.design.noise) else [fitter.integrated(linear)]
    )
    fits = (fitter.improve(start, _FEEDBACK_ROUNDS, feedback=True) for start in starts)
    safe = [fit for fit in fits if alphabet.may_feed_back(2 * fit.design.noise)]
    return max([linear, *safe], key=lambda fit: fit.evidence)


def _may_click(fitter: Fitter, fit: Fit) -> bool:
    power = envelope(fitter.layout, fitter.view, fit.tuning, fit.first, fit.period, fit.length)
    return bool(np.mean(power < _DEEP_FADE * power.mean()) > _OFTEN)


def _best_filter(fitter: Fitter, fit: Fit) -> Fit:
    """Centres the channel filter, and then narrows or widens it for as long as that helps."""
    layout = fitter.layout
    fits = channel.room(layout, fitter.view.between(0, fitter.view.end))

    # A filter that cuts into a tone works only until the carrier or the echoes move.
    outermost = layout.alphabet.slicer.edge * fit.deviation
    if layout.alphabet.size == 2 and outermost > _WIDE and _may_click(fitter, fit):
        # The error power hardly shows clicks, so it cannot choose this filter.
        width = channel.rung(outermost + min(_WIDE_SKIRT * outermost, 1.0))
        if fits(Tuning(fit.centre, width)):
            soft = fitter.improve(fitter.retuned(fit, width, channel.SOFT), _ROUNDS)
            if layout.alphabet.may_feed_back(2 * soft.design.noise) or soft.evidence > fit.evidence:
                return soft

    def tried(fit: Fit, factor: float) -> Fit:
        return fitter.improve(fitter.retuned(fit, channel.rung(fit.tuning.width * factor)), 2)

    def error(fit: Fit) -> float:
        return max(fit.design.noise, _CLEAN * layout.alphabet.spacing**2)

    best = min(tried(fit, 1), fit, key=error)
    for factor in 1 / channel.RUNG, channel.RUNG:
        start = best
        while fits(Tuning(best.centre, best.tuning.width * factor)):
            if factor < 1 and best.tuning.width * factor < outermost:
                break
            other = tried(best, factor)
            if error(other) > error(best) * (1 if factor < 1 else 0.97):
                break
            best = other
        if best is not start:
            break
    return best


def _unexplained(target: Array, neighbours: Array) -> float:
    """The variance that least squares leaves."""
    weights = np.linalg.solve(neighbours.T @ neighbours + np.eye(neighbours.shape[1]), neighbours.T @ target)
    return float(np.var(target - neighbours @ weights))


def _is_linear_modulation(fitter: Fitter, fit: Fit) -> bool:
    """A discriminator makes a weak FSK of PSK or QAM, whose eye is open where they pass between their points.

    But there their power dips, and their envelope varies more than half a symbol away, while that of FSK
    varies as much or less.
    """
    if fitter.layout.discriminated:
        return False
    power = envelope(fitter.layout, fitter.view, fit.tuning, fit.first, fit.period, fit.length).astype(float)
    noise, alphabet, dip = fit.design.noise, fitter.layout.alphabet, 1 - power[0] / power[1].mean()
    is_suspect = fit.deviation < _NARROW and not alphabet.may_feed_back(8 * noise)
    if is_suspect and dip.mean() > _DIP + dip.std() / np.sqrt(len(dip)):
        return True
    is_high = fit.results.rows[OUTPUT] > 0
    for tone in is_high, ~is_high:  # they may differ in level
        power[:, tone] /= power[:, tone].mean(1, keepdims=True)
    excess = (np.sqrt(power[0]) - 1) ** 2 - (np.sqrt(power[1]) - 1) ** 2
    limit = _CLEAR_EXCESS if alphabet.may_feed_back(4 * noise) else _WEAK_EXCESS
    return bool(excess.mean() > limit + 2 * excess.std() / np.sqrt(len(excess)))


def _verified(layout: Layout, fit: Fit, linear: Fit) -> bool:
    data, rows, noise = fit.data, fit.results.rows, fit.design.noise
    if data.sum() < FEWEST_DATA or abs(fit.period / layout.samples_per_symbol - 1) > 1.2 * CLOCK_RANGE:
        return False
    if not layout.discriminated and abs(fit.centre) > 1.1 * CARRIER_RANGE * max(fit.deviation, 1):
        return False
    # A tone has two levels too, but each of its symbols follows from those before.
    signs = sliding_window_view(np.sign(rows[OUTPUT]), _PREDICTOR + 1)[data[_PREDICTOR:]]
    if _unexplained(signs[:, -1], signs[:, :-1]) < _LEAST_SURPRISE:
        return False
    # Noise, and a signal at a multiple of the rate, fit as well midway between the symbols.
    if linear.results.rows[ON_TIME] @ data < lock.PROVEN + linear.design.fitted / 2:
        return False
    return evidence.verified(rows[None, OUTPUT, data] + 0j, 2 * noise, layout.alphabet, fit.design.fitted / 2)
