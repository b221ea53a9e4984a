"""Decides when decision feedback is worth having, and acquires it where the linear eye is closed."""

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp import fir
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.decide import Slicer, soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import (
    C16_1D,
)
from blindrx.dsp.lock import misfit
from blindrx.waveforms.single_carrier.acquire.wiener import Design, Designer

_LEAST_GAIN = 10**0.1
_ROUNDS = 24


def linear_errs(noise: float, alphabet: Alphabet, margin: float = 1.0) -> bool:
    """Whether this error power costs about one symbol in 100,000. Below it, feedback only costs time."""
    return margin * noise > alphabet.spacing**2 / 38


def choose(designer: Designer, alphabet: Alphabet, has_feedback: bool) -> Design:
    """The best design. Feedback, once on, stays on a little longer."""
    linear, margin = designer.design(feedback=False), 1.15 if has_feedback else 1.0
    if not linear_errs(linear.noise, alphabet, margin):
        return linear
    fed_back = designer.design(feedback=True)
    return fed_back if fed_back.noise * _LEAST_GAIN < linear.noise * margin else linear


@entry
def _feed_back(z: C16_1D, means: C16_1D, taps: C16_1D, slicer: Slicer, noise: float) -> float:
    """Adds the feedback to z. means[n + len(taps)] is symbol n. Returns the mean posterior variance."""
    doubt = 0.0
    for n in range(len(z)):
        total = z[n]
        for k in range(len(taps)):
            total += taps[k] * means[n + k]
        z[n] = total
        mean, variance, _ = soften(lanes.spread(total), slicer, v.splat(noise))
        means[n + len(taps)] = complex(v.lane(mean[0], 0), v.lane(mean[1], 0))
        doubt += v.lane(variance, 0)
    return doubt / len(z)


def acquire_feedback(
    branches: Samples, carrier: Samples, decisions: Samples, noise: float, lags: int, alphabet: Alphabet
) -> tuple[Design, Samples, Samples] | None:
    """Fits to the soft decisions and decides again, in turn, until the fit stops improving.

    The branches must be free of the carrier's frequency. Returns the design, and its symbols and decisions
    in the positions of `decisions`, or None where feedback does not gain.
    """
    best: tuple[Design, Samples, Samples] | None = None
    least, stalled = np.inf, 0
    for _ in range(_ROUNDS):
        designer = Designer(branches, decisions * carrier, lags)
        design = designer.design(feedback=True)
        if best is None and (
            designer.patterned or design.noise > 0.97 * designer.design(feedback=False).noise
        ):
            return None
        first, last = max(-design.shift, lags), len(decisions) - max(design.shift, 0)
        forward = fir.apply(branches, design.taps[:-1])[first + design.shift : last + design.shift]
        z, means = (forward / carrier[first:last]).astype(complex), decisions.astype(complex)
        doubt = _feed_back(z, means[first - lags : last], design.taps[-1].copy(), alphabet.slicer, noise)
        noise = float(np.mean(np.abs(z - means[first:last]) ** 2)) + doubt + 1e-7
        decisions, score = means.astype(np.complex64), misfit(z, alphabet)
        stalled = 0 if score < 0.99 * least else stalled + 1
        if score < least:
            best, least = (design._replace(noise=noise), z.astype(np.complex64), decisions), score
        if stalled >= (1 if least < 0.3 else 3):
            break
    return best
