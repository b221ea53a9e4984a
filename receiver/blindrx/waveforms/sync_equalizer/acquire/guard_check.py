"""A check that the guard is of the kind that the settings say.

The constellation alone cannot tell. A short guard of the wrong kind costs little in MER, and an OFDM block
that is read a quarter of its length out of step still gives points of a square constellation.
"""

import numpy as np

from blindrx.waveforms._blocks.acquire.refine import Fit
from blindrx.waveforms._blocks.layout import SPARE_TAPS
from blindrx.waveforms._blocks.taps import fit_taps, tap_energy

_MOST_ERROR = 0.3
_MOST_BLOCKS = 128


def guard_holds(fit: Fit) -> bool:
    """Whether the decisions explain the samples that the guards reach as well as they do the others.

    The residual at each phase of the block is regressed on the gain from the guard to that phase. The slope
    is the error in the guard's samples, relative to the data's power: 0 if its kind is right, else about 1.
    """
    format, offset = fit.link.format, fit.offset - SPARE_TAPS
    sent = format.encode(fit.link.alphabet.decide(fit.symbols[:, :_MOST_BLOCKS]))
    fitted = fit_taps(fit.capture.derotated(fit.frequency), offset, sent, fit.link.taps + SPARE_TAPS)
    errors = np.mean(abs(fitted.residual) ** 2, 0)
    errors = np.minimum(errors, 20 * errors.mean())  # an impulse must not decide

    guard = np.arange(format.guard) + (0 if format.cyclic else format.size)
    energy = tap_energy(fitted.taps)
    reached = np.add.outer(guard, np.arange(len(energy))).ravel() % format.period
    gains = np.bincount(reached, np.tile(energy, format.guard), format.period)
    gains = gains[(fitted.first - offset + np.arange(len(errors))) % format.period]
    gains -= gains.mean()
    # A channel as long as the block spreads the guard evenly, and leaves the slope uncertain.
    doubt = 3 * errors.std() * np.linalg.norm(gains)
    return bool(gains @ errors < _MOST_ERROR * gains @ gains + doubt)
