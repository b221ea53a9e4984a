"""From a rough channel or rough symbols to a verified fit, by least squares on decisions.

Each round decides the symbols, encodes them again, and fits the taps, the carrier and the clock to the
received samples. Rounds go on only while the residual falls, which is to say while decisions help.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp import misfit as misfits
from blindrx.dsp.lines import ramp_fit
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.carrier import find_carrier
from blindrx.waveforms._blocks.equalizer import Equalizer, Method, design
from blindrx.waveforms._blocks.layout import SPARE_TAPS, BlockLink
from blindrx.waveforms._blocks.taps import TapFit, best_start, fit_taps, trimmed

Separate = Callable[[Array], Array]
"""Turns (layers, blocks, M) mixtures of the layers into the layers, in any order, scale and phase."""

LEAST_BLOCKS = 6
_MOST_ROUNDS = 30
_PROGRESS, _SLOW_PROGRESS = 0.97, 0.995
_AMPLE_PERIODS = 2


@dataclass(frozen=True, eq=False)
class Fit:
    """`equalizer` gives `symbols` from `capture.derotated(frequency)`, from the block at `offset` on."""

    capture: Capture
    link: BlockLink
    offset: int
    frequency: float
    """Cycles a symbol."""
    equalizer: Equalizer
    symbols: Array
    noise: float
    """The power of the noise on each branch, or NaN if a paper's method made the equalizer."""
    method: Method | None = None

    @property
    def taps(self) -> Array:
        return self.equalizer.taps

    @property
    def misfit(self) -> float:
        return misfits.misfit(self.symbols, self.link.alphabet)

    def remixed(self, matrix: Array) -> Self:
        """The same fit with layers that are `matrix` times these."""
        symbols = np.tensordot(matrix, self.symbols, 1)
        return replace(self, equalizer=self.equalizer.remixed(matrix), symbols=symbols)

    def verified(self) -> bool:
        """Whether the symbols justify a lock."""
        layers, alphabet = len(self.symbols), self.link.alphabet
        rows = self.symbols.reshape(layers, -1)
        if not misfits.verified(rows, alphabet, layers * self.link.taps):
            return False
        # One symbol out of step, a block without a precoder fits well, but an end of it is empty.
        ends = np.mean(abs(self.symbols[..., [0, -1]]) ** 2, 1)
        likeness = abs(rows @ rows.conj().T) / rows.shape[1]
        return bool(ends.min() > 0.4 and np.triu(likeness, 1).max() < 0.5)


def from_channel(
    capture: Capture,
    link: BlockLink,
    offset: int,
    taps: Array,
    noise: float,
    separate: Separate | None = None,
) -> Fit | None:
    """Refines (rows, layers, L) taps, which belong to `capture.branches` or to `capture.matched`."""
    rows = capture.branches if len(taps) == len(capture.branches) else capture.matched
    symbols, offset = design(link.format, taps, noise).apply(rows, offset, link.format.period)
    if symbols.shape[1] < LEAST_BLOCKS:
        return None
    return from_symbols(capture, link, offset, separate(symbols) if separate else symbols)


def from_symbols(capture: Capture, link: BlockLink, offset: int, symbols: Array) -> Fit | None:
    """Refines (layers, blocks, M) symbols of any scale, phase and carrier offset.

    The first block's response begins near column `offset`, give or take the channel's order.
    """
    if symbols.shape[1] < LEAST_BLOCKS or not np.isfinite(symbols).all():
        return None
    format, decide = link.format, link.alphabet.decide
    frequency, symbols = find_carrier(symbols, format, link.alphabet)
    if not np.isfinite(symbols).all():
        return None
    branches, decided = capture.derotated(frequency), decide(symbols)
    offset = _centred(branches, offset, format.encode(decided), link)
    last_noise = np.inf
    for _ in range(_MOST_ROUNDS):
        fitted = fit_taps(branches, offset, format.encode(decided), link.taps)
        frequency += ramp_fit(fitted.residual, 2j * np.pi * fitted.model)
        if capture.phases == 2:
            capture = capture.retimed(_clock_error(fitted, capture))
        branches = capture.derotated(frequency)
        equalizer = design(format, trimmed(fitted.taps, fitted.variance), fitted.noise)
        symbols, offset = equalizer.apply(branches, offset, format.period)
        if symbols.shape[1] < LEAST_BLOCKS:
            return None
        fit = Fit(capture, link, offset, frequency, equalizer, symbols, fitted.noise)
        patchy = _patchy(fit)
        if not fitted.noise < (_SLOW_PROGRESS if patchy else _PROGRESS) * last_noise:
            break
        decided, last_noise = decide(symbols), fitted.noise
    # More blocks give a better start. If they do not help, the cause is an interferer, and the fit stands.
    if patchy and symbols.shape[1] < _AMPLE_PERIODS * format.period:
        return None
    return fit if fit.verified() else None


def _patchy(fit: Fit) -> bool:
    """Whether some positions of the block hold guesses, where the channel predicts good symbols.

    Decisions can sustain a wrong channel: a band of OFDM carriers may sit a quarter turn from the others.
    """
    alphabet = fit.link.alphabet
    errors = np.mean(abs(fit.symbols - alphabet.decide(fit.symbols)) ** 2, 1)
    ratios = errors / fit.equalizer.noise
    return bool(np.any((ratios > 5 * np.median(ratios)) & (errors > alphabet.spacing**2 / 12)))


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
