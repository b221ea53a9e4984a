"""What acquisition hands to a tracker, which sets out in both directions from the middle of the window."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.loops import Sampler, new_sampler
from blindrx.dsp.resample import lead, length
from blindrx.waveforms.single_carrier.acquire.refine import Fit
from blindrx.waveforms.single_carrier.acquire.wiener import TRACKING_LOADING, Design, Designer, steepness_of
from blindrx.waveforms.single_carrier.taps import (
    centre_of,
    in_rows,
    in_time,
    preconditioner,
    reversed_in_time,
)


class Start(NamedTuple):
    """Where a tracker sets out from, in one direction of time."""

    design: Design
    sampler: Sampler
    column: int
    mirror: int
    """See `sampling.Course`. It is −1 going forward."""
    gain: complex
    arrival: float
    """Samples from the start of a symbol's window to the middle of its energy."""
    past: Array
    """The K decisions before its first."""


class Acquired(NamedTuple):
    forward: Start
    backward: Start
    ramp: float
    """Of the carrier, in radians a symbol²."""
    steady: float
    worth: float
    """How many symbols the carrier and the taps are known from."""
    clock_error: float
    channel: Samples


def designs_for(fit: Fit, fed_back: Design | None, covariance: Samples, fitted: float) -> list[Design]:
    """Forward and backward, after so many parameters were `fitted`."""
    capture, layout = fit.capture, fit.capture.layout
    if fed_back:
        rows = in_rows(in_time(capture.rows[:, :-1])[:, ::-1])
        ahead, back = (
            Designer(layout, capture.rows, fit.decisions),
            Designer(layout, rows, fit.decisions[::-1]),
        )
        return [ahead.completed(fed_back), back.completed(back.design(feedback=True))]
    inverse = preconditioner(covariance, layout.lags, layout.alphabet.is_real, TRACKING_LOADING)
    noise, steepness = (
        fit.noise * (1 + 2 * fitted / capture.symbols),
        steepness_of(layout, covariance, fit.taps),
    )
    ways = (fit.taps, inverse), reversed_in_time(fit.taps, inverse)
    return [Design(0, taps, noise, own, steepness) for taps, own in ways]


def starts_from(start: int, fit: Fit, designs: list[Design], channel: Samples) -> tuple[Start, Start]:
    """Both set out between the two middle symbols. `start` is the index of the window's first sample."""
    capture, layout, (ahead, back) = fit.capture, fit.capture.layout, designs
    lags, middle, step = layout.lags, capture.symbols // 16 * 8, capture.step
    decided = layout.alphabet.decide(fit.decisions.take(np.arange(middle - lags, middle + lags), mode="clip"))

    # The wander's phase and slope in the middle go into the gain and the oscillator.
    gain, frequency, at = 1 + 0j, capture.frequency, middle + lags // 2
    if (wander := capture.wander) is not None:
        gain, turn = wander.item(at), np.vdot(wander[at - 9 : at + 7], wander[at - 8 : at + 8])
        frequency -= cmath.phase(turn) / (4 * math.pi * step)
    before = lead(layout.interpolator)
    pivot = capture.first + 2 * at * step + before

    def phase(instant: float) -> float:
        return capture.frequency * pivot + frequency * (instant - pivot)

    delay = centre_of(channel[:, 0]) - channel.shape[2] / 2 + lags
    column = middle + ahead.shift
    position = capture.first + 2 * column * step
    sampler = new_sampler(position, step, phase(position), frequency, start)
    arrival = before + (delay - 2 * ahead.shift) * step
    forward = Start(ahead, sampler, column, -1, gain, arrival, decided[:lags])

    column = middle + lags - 2 - back.shift
    instant = capture.first + (2 * column + 1) * step + before
    mirror = math.ceil(instant) + length(layout.interpolator)
    sampler = new_sampler(mirror - instant - before, step, phase(instant + before), -frequency)
    arrival = before + (2 * lags - 1 - delay - 2 * back.shift) * step
    return forward, Start(
        back, sampler, column, start + mirror, gain, arrival, decided[: lags - 1 : -1].copy()
    )
