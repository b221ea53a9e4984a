"""Decides when decision feedback is worth having, and acquires it where the linear eye is closed."""

import numpy as np

from blindrx.dsp import evidence
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.decide import Slicer, soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import C16_1D
from blindrx.dsp.lines import energy_of
from blindrx.waveforms.single_carrier.acquire.refine import Fit
from blindrx.waveforms.single_carrier.acquire.wiener import Design, Designer
from blindrx.waveforms.single_carrier.taps import half_later

_LEAST_GAIN = 10**0.1
_ROUNDS, _PROGRESS = 24, 0.005  # nats a symbol
_AS_GOOD = 0.5  # of the evidence, which flatters the symbols that the taps were fitted to


def linear_errs(noise: float, alphabet: Alphabet, margin: float = 1.0) -> bool:
    """Whether this error power costs about one symbol in 100,000. Below it, feedback only costs time."""
    return margin * noise > alphabet.spacing**2 / 38


def choose(designer: Designer, alphabet: Alphabet, has_feedback: bool) -> Design:
    """The best design. Feedback, once on, stays on a little longer."""
    linear, margin = designer.design(feedback=False), 1.15 if has_feedback else 1.0
    if not linear_errs(linear.noise, alphabet, margin):
        return linear
    fed_back = designer.design(feedback=True)
    gains = fed_back.noise * _LEAST_GAIN < linear.noise * margin
    return fed_back if gains and alphabet.may_feed_back(fed_back.noise / margin) else linear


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


def acquire_feedback(fit: Fit) -> tuple[Design, Fit] | None:
    """Fits to the soft decisions and decides again, in turn, until the fit stops improving.

    Returns the design, and the fit with its symbols and decisions, or None where feedback does not gain.
    """
    layout, rows, noise, decisions = fit.capture.layout, fit.capture.rows, fit.noise, fit.decisions
    alphabet, lags, best, stalled = layout.alphabet, layout.lags, None, 0
    for _ in range(_ROUNDS):
        designer = Designer(layout, rows, decisions)
        design = designer.design(feedback=True)
        if best is None and (
            designer.patterned or design.noise > 0.97 * designer.design(feedback=False).noise
        ):
            return None
        first, last = max(-design.shift, lags), len(decisions) - max(design.shift, 0)
        z = fit.capture.filtered(design.taps[:-1])[first + design.shift : last + design.shift].astype(complex)
        z, means = z.real + 0j if alphabet.is_real else z, decisions.astype(complex)
        doubt = _feed_back(
            z, means[first - lags : last], design.taps[-1].astype(complex), alphabet.slicer, noise
        )
        noise = (energy_of(z - means[first:last]) / len(z) + doubt) * (1 + alphabet.is_real) + 1e-7
        decisions, found = means.astype(np.complex64), float(evidence.of(z, noise, alphabet)[0].mean())
        stalled = 0 if best is None or found > best[1].evidence + _PROGRESS else stalled + 1
        if best is None or found > best[1].evidence:
            better = fit._replace(
                noise=noise, evidence=found, symbols=z.astype(np.complex64), decisions=decisions
            )
            best = design._replace(noise=noise), better
        if stalled >= (3 if noise > alphabet.spacing**2 / 20 else 1):
            break
    return (
        best
        if best
        and alphabet.may_feed_back(best[1].noise)
        and best[1].noise * _LEAST_GAIN < fit.noise * 1.1 + (best[1].evidence > fit.evidence + 0.2)
        else None
    )


def decodes_between(design: Design, fit: Fit) -> bool:
    """Whether the design decodes half a symbol later too, as it does a signal of twice the rate.

    A carrier on an alias turns those symbols by a multiple of half the alphabet's symmetry.
    """
    layout, alphabet = fit.capture.layout, fit.capture.layout.alphabet
    if layout.is_staggered:
        return False
    late, feedback = fit.capture.filtered(half_later(design.taps[:-1])), design.taps[-1].astype(complex)
    for turn in (1, np.exp(1j * np.pi / alphabet.symmetry)):
        z = (late * turn).astype(complex)
        z, means = z.real + 0j if alphabet.is_real else z, np.zeros(len(z) + layout.lags, complex)
        _feed_back(z, means, feedback, alphabet.slicer, fit.noise)
        # Feedback that starts from nothing takes a while to settle.
        if evidence.of(z[len(z) // 2 :], 1.3 * fit.noise, alphabet)[0].mean() > _AS_GOOD * fit.evidence:
            return True
    return False
