"""The sampling clock and the carrier oscillator of every tracker, and the second-order loops that steer them.

A loop is updated once a tile, with an error e that the tracker has measured over that tile:

    position or phase += α·e,        rate += β·e / (samples since the last update)

With β = 0.3·α² it is damped by ζ = 0.9, and its noise bandwidth is about α/3 of the update rate.
"""

import math

from blindrx.dsp.jit.kernel import either
from blindrx.dsp.jit.types import Record
from blindrx.dsp.resample import ONE

_INTEGRAL = 0.3  # β/α²
_MOST_TIMING_ERROR = 0.25  # samples; a detector is linear no further
_MOST_CLOCK_ERROR = 0.02  # of the nominal step


class Sampler(Record):
    """The next output is taken at working sample `whole + fraction`, which stays exact for ever."""

    whole: int
    fraction: float
    step: float
    """Working samples from one output to the next."""
    nominal_step: float
    phase: float
    """Of the carrier at that position, in cycles."""
    frequency: float
    """Cycles a working sample."""


def new_sampler(position: float, step: float, phase: float, frequency: float, origin: int = 0) -> Sampler:
    """`position` counts from sample `origin`."""
    whole, fraction = divmod(position, 1)
    values = {"step": step, "nominal_step": step, "phase": phase % 1, "frequency": frequency}
    return Sampler.new(whole=origin + int(whole), fraction=fraction, **values)


@either
def fixed_position(sampler: Sampler, origin: int, later: float) -> int:
    """For `resample`, in a buffer that starts at sample `origin`, `later` samples after the next output.

    The origin depends on how the input was cut, so it takes no part in the rounding.
    """
    return (sampler.whole - origin) * ONE + round((sampler.fraction + later) * ONE)


@either
def advance(sampler: Sampler, samples: float) -> None:
    """Moves on, or back, with the carrier."""
    whole = math.floor(sampler.fraction + samples)
    sampler.whole, sampler.fraction = sampler.whole + whole, sampler.fraction + samples - whole
    phase = sampler.phase + sampler.frequency * samples
    sampler.phase = phase - math.floor(phase)


@either
def steer_clock(sampler: Sampler, timing_error: float, outputs: int, gain: float) -> None:
    """The last `outputs` should have been taken `timing_error` steps later. `gain` is α."""
    error = min(max(timing_error, -_MOST_TIMING_ERROR), _MOST_TIMING_ERROR) * sampler.step
    advance(sampler, gain * error)
    change = sampler.step + _INTEGRAL * gain * gain * error / outputs - sampler.nominal_step
    limit = _MOST_CLOCK_ERROR * sampler.nominal_step
    sampler.step = sampler.nominal_step + min(max(change, -limit), limit)


@either
def steer_carrier(sampler: Sampler, phase_error: float, samples: float, integral_gain: float) -> None:
    """The carrier is `phase_error` cycles ahead, after `samples`. It was measured feed-forward, so α is 1."""
    sampler.phase += phase_error
    sampler.frequency += integral_gain * phase_error / samples
