"""The one judge of lock: a sequential test on the likelihood of the symbols.

Lock claims that z = sent symbol + Gaussian noise of the stated power N. Each symbol gives *evidence* for
that, a log-likelihood ratio in nats, over each of two rivals:

    noise          z is Gaussian, of the same power                    ln p(z) − ln q(z)
    any phase      z is as likely half-way between the points' angles  ln p(z) − ln ½(p(z) + p(z·exp(jπ/m)))

The second stands for all that has no steady phase: FM, or the right signal with its carrier lost, both of
which beat noise. A tracker sums both over symbols that it has not fitted to. When both sums pass _PROVEN,
what it holds is released and they start again; when either falls to _REFUTED, the lock is lost (Wald's test).
So a strong signal is released tile by tile, and a weak one as soon as its symbols allow.

A stretch that fits far worse than N explains is *spoiled*: interference, a fade, or the end of the signal. It
gives no evidence and teaches nothing, and the tracker coasts through it for a limited time.
"""

import math

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.decide import CERTAIN, Slicer, soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import either, inline
from blindrx.dsp.jit.lanes import Pair
from blindrx.dsp.jit.types import Record

GOOD, DOUBTFUL, SPOILED, LOST = 0, 1, 2, 5
"""The verdict on a tile. GOOD releases it and all that was held; the tracker vouches that delay and rotation
are as they were. DOUBTFUL holds it. Either may have the flag SPOILED. LOST is DOUBTFUL, and the last."""

PROVEN = 10.0
"""Nats. A rival gets this far once in e¹⁰ tries, and must do so again for every release."""
_REFUTED = -25.0
OUTLIER = -6.0
"""The least evidence of a symbol, so that one in 400 may be anything at all."""
MOST_HELD = 1 << 15
"""Symbols that may wait for a verdict."""
_SPOILED_DEVIATIONS = 6.0
_HARMLESS = 1 / 50  # of the squared spacing: more error than this may hide a change of delay
_HOLDING = bytes(verdict for verdict in range(8) if verdict & DOUBTFUL)
_UNSPOILED = bytes(verdict for verdict in range(8) if not verdict & SPOILED)


def released(verdicts: Array) -> int:
    """How many tiles there are up to the last good one."""
    return len(
        np.asarray(verdicts, np.uint8).tobytes().rstrip(_HOLDING)
    )  # much quicker to search than an array


def are_good(verdicts: Array) -> bool:
    return not any(verdicts.tobytes())


def any_spoiled(verdicts: Array) -> bool:
    return bool(np.asarray(verdicts, np.uint8).tobytes().strip(_UNSPOILED))


class Judge(Record):
    over_noise: float
    over_phase: float
    """The evidence since the last release."""
    held: int
    coasted: int
    """Spoiled symbols, less twice the sound ones since."""
    most_coasted: int
    spoiled: bool
    """Whether the present tile has any."""


@inline
def over_noise(z: Pair, likelihood: v.Vector, noise: v.Vector, slicer: Slicer) -> v.Vector:
    """A real alphabet is judged on its own rail: a widely linear equalizer leaves anything on the other."""
    if slicer.is_real:
        spread = noise + v.splat(2)
        ratio = (
            likelihood + z[1] * z[1] / noise + z[0] * z[0] / spread + lanes.log(noise * spread) * v.splat(0.5)
        )
    else:
        ratio = likelihood + lanes.power(z) / (noise + v.splat(1)) + lanes.log(noise + v.splat(1))
    return v.maximum(ratio, v.splat(OUTLIER))


@inline
def evidence(z: Pair, likelihood: v.Vector, noise: v.Vector, slicer: Slicer) -> tuple[v.Vector, v.Vector]:
    """Of 16 symbols over noise and over any phase, given what `decide.soften` found for them."""
    own = over_noise(z, likelihood, noise, slicer)
    if v.largest(noise) < CERTAIN * slicer.spacing**2:  # a wrong phase then fails the first test too
        return own, v.minimum(v.maximum(own, v.splat(-1)), v.splat(math.log(2)))
    turned = lanes.times(z, lanes.spread(slicer.between))
    other = over_noise(turned, soften(turned, slicer, noise)[2], noise, slicer)
    return own, v.splat(math.log(2)) - lanes.log(
        v.splat(1) + lanes.exp(v.minimum(other - own, v.splat(-OUTLIER)))
    )


@either
def judged_noise(noise: float, slicer: Slicer) -> float:
    """The noise to weigh evidence in. A very clean signal must not be doubted for a harmless error."""
    return max(noise, _HARMLESS / 2 * min(slicer.spacing, 1.5) ** 2)


@either
def is_spoiled(error: float, noise: float, count: float, slicer: Slicer) -> bool:
    """Whether `count` symbols belie that noise, if |z − posterior mean|² + variance averages `error`."""
    freedom = count / 2 if slicer.is_real else count
    excess = max(noise * _SPOILED_DEVIATIONS / math.sqrt(freedom), _HARMLESS * min(slicer.spacing, 1.5) ** 2)
    return not error < noise + excess


@either
def weigh(judge: Judge, over_noise: float, over_phase: float, count: int) -> None:
    """Adds the evidence of `count` sound symbols."""
    judge.over_noise += over_noise
    judge.over_phase += over_phase
    judge.held, judge.coasted = judge.held + count, max(judge.coasted - 2 * count, 0)


@either
def coast(judge: Judge, count: int) -> None:
    """Adds `count` spoiled symbols."""
    judge.held, judge.coasted, judge.spoiled = judge.held + count, judge.coasted + count, True


@either
def verdict(judge: Judge) -> int:
    """Ends a tile."""
    least, flag = min(judge.over_noise, judge.over_phase), SPOILED if judge.spoiled else 0
    judge.spoiled = False
    if not least > _REFUTED or judge.coasted > judge.most_coasted or judge.held > MOST_HELD:
        return LOST
    if least < PROVEN or judge.coasted:
        return DOUBTFUL | flag
    judge.over_noise, judge.over_phase, judge.held = 0.0, 0.0, 0
    return GOOD | flag
