"""From a rough channel or rough symbols to a fit, by least squares on soft decisions.

Each round encodes the symbols' extrinsic means, and fits the taps, the carrier and the clock to the received
samples. If the residual shows that the channel moves, the taps gain a slope and then a curvature. Rounds go
on while the evidence grows.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from blindrx.arrays import Array
from blindrx.dsp import lock
from blindrx.dsp.lines import power_of, ramp_fit
from blindrx.waveforms._blocks.acquire.aliases import carrier_error
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.carrier import find_carrier
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.acquire.levels import fine_levels
from blindrx.waveforms._blocks.equalizer import Equalizer, design
from blindrx.waveforms._blocks.extrinsic import extrinsic
from blindrx.waveforms._blocks.layout import SPARE_TAPS, BlockFormat, BlockLink
from blindrx.waveforms._blocks.taps import TapFit, best_start, fit_taps, trimmed

Separate = Callable[[Array], Array]
"""Turns (layers, blocks, M) mixtures of the layers into the layers, in any order, scale and phase."""

LEAST_BLOCKS = 6
_MOST_ROUNDS = 24
_PROGRESS, _SLOW_PROGRESS = 0.01, 0.002  # of the evidence
_HOPE, _LEAST_EVIDENCE = 8, 4.0  # more rounds as good as the last must give so many nats for each unknown
_AMPLE_PERIODS = 2
_MOST_ALIASES = 3
_LEAST_NOISE = 0.1  # of the residual, whatever share the decisions' doubt should explain
_MOST_TERMS, _SAMPLES_PER_UNKNOWN = 3, 6
_MOTION = 0.03  # of the residual, that another term must explain
_SMEAR, _MOST_PIECES = 0.1, 12  # the share of the noise that the taps' change may add within one piece


class Start(NamedTuple):
    """Blindly equalized (layers, blocks, M) symbols, whose layers may still be mixed."""

    offset: int
    symbols: Array


def from_channel(rows: Array, format: BlockFormat, offset: int, taps: Array, noise: float) -> Start:
    """For (rows, layers, L) taps."""
    symbols, offset = design(format, taps, noise).apply(rows, offset, format.period)
    if symbols.shape[1] < LEAST_BLOCKS or not np.isfinite(symbols).all():
        raise np.linalg.LinAlgError("the rough channel gives too few symbols")
    return Start(offset, symbols)


def from_symbols(capture: Capture, link: BlockLink, offset: int, symbols: Array) -> Fit | None:
    """Refines (layers, blocks, M) symbols of any scale, phase and carrier offset. The fit is not verified.

    The first block's response begins near column `offset`, give or take the channel's order.
    """
    if symbols.shape[1] < LEAST_BLOCKS or not np.isfinite(symbols).all():
        return None
    format = link.format
    frequency, symbols, errors = find_carrier(symbols, format, link.alphabet)
    sent = format.encode(extrinsic(symbols, errors, link.alphabet)[0])
    offset = _centred(capture.derotated(frequency), offset, sent, link)
    fit = _refined(capture, link, offset, frequency, symbols, errors)
    if not (fit and fit.evidence * fit.symbols.size > lock.PROVEN):
        return None
    if fit and not format.mixes and not format.cyclic and (step := fit.empty_end()):
        symbols, errors = (np.roll(rows, step, 2) for rows in (fit.symbols, fit.errors))
        errors[..., (step - 1) // 2] = np.inf  # that symbol was taken for a part of the guard
        fit = _refined(fit.capture, link, fit.offset - step, fit.frequency, symbols, np.minimum(errors, 1e3))
    for _ in range(_MOST_ALIASES):
        if not fit or (error := carrier_error(fit)) == 0:
            break
        if error is None:
            return None
        # The symbols have been decided at the alias, so they turn only by whole symmetries.
        times = format.period * np.arange(fit.symbols.shape[1])[:, None]
        within = np.arange(format.size) * round(error * link.alphabet.symmetry) / link.alphabet.symmetry
        symbols = fit.symbols * np.exp(-2j * np.pi * (error * times + within))
        fit = _refined(fit.capture, link, fit.offset, fit.frequency + error, symbols, fit.errors)
    else:
        return None
    # More blocks give a better start. If they do not help, the cause is an interferer, and the fit stands.
    return None if fit and _patchy(fit) and fit.symbols.shape[1] < _AMPLE_PERIODS * format.period else fit


def _refined(
    capture: Capture, link: BlockLink, offset: int, frequency: float, symbols: Array, errors: Array
) -> Fit | None:
    format, alphabet, terms, best = link.format, link.alphabet, 1, None
    branches = capture.derotated(frequency)
    for round in range(_MOST_ROUNDS):
        known, power = extrinsic(symbols, errors, alphabet)
        if not power.max((1, 2)).min() > 0:
            return None
        sent, grows, sure = format.encode(known), False, round > 0 and power.min() == 1
        fitted = fit_taps(branches, offset, sent, link.taps, terms)
        while round > 0 and (sure or not grows) and _moves(fitted, capture.columns):
            terms, grows = terms + 1, True
            fitted = fit_taps(branches, offset, sent, link.taps, terms)
        if terms == 1:
            frequency += ramp_fit(fitted.residual, 2j * np.pi * fitted.model)
            if capture.phases == 2:
                capture = capture.retimed(_clock_error(fitted, capture))
            branches = capture.derotated(frequency)
        taps = trimmed(fitted.taps, fitted.variance)
        motion = fitted.motion * taps.any((0, 1))
        noise = max(fitted.noise - _doubt(taps, format, power.mean(1)), _LEAST_NOISE * fitted.noise)
        equalizer = design(format, taps, noise)
        symbols, errors, offset = _equalized(equalizer, motion, noise, format, branches, offset)
        if symbols.shape[1] < LEAST_BLOCKS:
            return None
        gains, level = fine_levels(symbols, errors, alphabet)
        if not np.isfinite(gains.sum() + level) or not gains.all():
            return None
        equalizer = equalizer._replace(noise=equalizer.noise * level)
        fit = Fit(capture, link, offset, frequency, equalizer, symbols, errors * level, noise * level, motion)
        fit = replace(fit.remixed(np.diag(gains)), errors=fit.errors, residual=fitted.noise)
        symbols, errors = fit.symbols, fit.errors * fit.excess[:, None]
        needed = abs(fit.evidence) * (_SLOW_PROGRESS if _patchy(fit) else _PROGRESS) + 1 / symbols.size
        settled = best is not None and not grows and not fit.evidence > best.evidence + needed
        if (
            best
            and (fit.evidence + _HOPE * (fit.evidence - best.evidence)) * symbols.size
            < _LEAST_EVIDENCE * motion[:, 0].size
        ):
            return None
        best = fit
        if settled or sure:
            break
    return best


def _doubt(taps: Array, format: BlockFormat, power: Array) -> float:
    """What the residual holds of the symbols, if their extrinsic means have this (layers, M) power."""
    size = 2 * format.period + taps.shape[2]
    channels, pulses = power_of(np.fft.fft(taps, size)).mean(0), power_of(np.fft.fft(format.shaping, size, 0))
    return float(np.sum((1 - power) * (channels @ pulses)) / (size * format.period))


def _moves(fitted: TapFit, columns: int) -> bool:
    """Whether one more term in time would explain a real part of the residual, and more than by chance."""
    (count, unknowns), terms = fitted.regressors.shape, len(fitted.motion)
    if terms == _MOST_TERMS or count < _SAMPLES_PER_UNKNOWN * unknowns * (terms + 1):
        return False
    basis = legendre.Legendre.basis(terms)((fitted.first + np.arange(count)) * (2 / columns) - 1)
    products = (fitted.residual * basis).conj() @ fitted.regressors
    explained = power_of(products).mean(0).sum() * fitted.variance / (fitted.noise**2 * np.mean(basis**2))
    chance = unknowns * (1 + 5 / math.sqrt(products.size))
    return bool(explained > max(chance, unknowns + _MOTION * count))


def _equalized(
    middle: Equalizer, motion: Array, noise: float, format: BlockFormat, branches: Array, offset: int
) -> tuple[Array, Array, int]:
    """The symbols, their noise and their offset. A moving channel has an equalizer for each piece."""
    symbols, offset = middle.apply(branches, offset, format.period)
    if len(motion) == 1 or not symbols.size:
        return symbols, middle.noise[:, None], offset
    change = 4 * power_of(legendre.legder(motion)).sum() / len(branches)  # squared, from end to end
    pieces = min(math.ceil(math.sqrt(change / (12 * _SMEAR * noise))), _MOST_PIECES, symbols.shape[1])
    errors, room = np.empty(symbols.shape), 2 * (motion.shape[3] + format.period)
    padded = np.pad(branches, ((0, 0), (room, room)))
    for blocks in np.array_split(np.arange(symbols.shape[1]), max(pieces, 1)):
        time = (offset + (blocks.mean() + 0.5) * format.period) * (2 / branches.shape[1]) - 1
        own = design(format, legendre.legval(time, motion), noise)
        first = room + offset + own.start + blocks[0] * format.period
        part = padded[:, first : first + (len(blocks) - 1) * format.period + own.weights.shape[3]]
        symbols[:, blocks] = own.apply(part, -own.start, format.period)[0]
        errors[:, blocks] = own.noise[:, None]
    return symbols, errors, offset


def _patchy(fit: Fit) -> bool:
    """Whether some positions of the block hold guesses, where the channel predicts good symbols.

    Decisions can sustain a wrong channel: a band of OFDM carriers may sit a quarter turn from the others.
    """
    errors = fit.excess * fit.errors.mean(1)
    return bool(np.any((fit.excess > 3) & (errors > fit.link.alphabet.spacing**2 / 12)))


def _centred(branches: Array, offset: int, sent: Array, link: BlockLink) -> int:
    """The offset at which `link.taps` taps have the response in their middle."""
    reach = link.order + 2 * SPARE_TAPS
    length, start = link.taps + 2 * reach - 2 * SPARE_TAPS, offset - reach
    padded = np.pad(branches, ((0, 0), (max(-start, 0), length)))[:, max(start, 0) :]
    count = min(sent.shape[1], padded.shape[1] - length, 4096)
    # The samples are nearly white, so their correlation with the input shows where the response lies.
    response = [[np.correlate(y[: count + length - 1], u[:count]) for u in sent] for y in padded]
    return start + best_start(np.array(response), link.taps)


def _clock_error(fitted: TapFit, capture: Capture) -> float:
    """By what share the step should grow."""
    residual, model = (
        rows.reshape(-1, 2, rows.shape[1]).transpose(0, 2, 1).reshape(len(rows) // 2, -1)
        for rows in (fitted.residual, fitted.model)
    )
    # The derivative for each symbol of time, by a difference of fourth order.
    derivative = (8 * (model[:, 3:-1] - model[:, 1:-3]) - (model[:, 4:] - model[:, :-4])) / 6
    limit = 1 / capture.columns
    return float(np.clip(-2 * ramp_fit(residual[:, 2:-2], derivative), -limit, limit))
