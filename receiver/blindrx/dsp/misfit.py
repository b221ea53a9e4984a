"""The evidence on which lock is claimed.

*Misfit* is the mean squared decision error, scaled so that 1 is what points spread evenly over the
decision cells would give. Noise scores about 1 on every constellation, however dense; a symbol error
rate of 3% scores about 0.5. Each error is capped, so that one impulse cannot condemn a tile.
"""

import math

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.decide import Slicer, decide_vector
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import either, entry, inline
from blindrx.dsp.jit.types import (
    C8_1D,
)

ACQUIRED_MISFIT = 0.55
"""An acquisition must do better than this."""
_REPLAYED_MISFIT = 0.6
GOOD_MISFIT = 0.7
"""A tile of 128 symbols of noise lies five standard deviations above this."""
LOST_MISFIT = 0.9

_COMPARED = 512
_ARC = (math.pi / 4) ** 2 / 12


@inline
def misfit_vector(z: v.Vector, decided: v.Vector, slicer: Slicer) -> v.Vector:
    """For 8 symbols: a vector whose `total` is the sum of their misfits."""
    error = z - decided
    if slicer.is_psk and not slicer.is_real:
        # Only the angle tells PSK from any other signal of constant modulus, so it outweighs the radius.
        error = v.multiply_conjugate(error, decided)
        weights = v.splat_complex(
            complex(2.3, 3.7) if slicer.symmetry == 4 else complex(0.1 / _ARC, 0.9 / _ARC)
        )
    elif slicer.is_psk:
        weights = v.splat_complex(complex(3.0, 0.3))
    else:
        weights = v.splat(6 / slicer.spacing**2)
    return v.minimum(error * error * weights, v.splat(4))


@entry
def _total_misfit(z: C8_1D, slicer: Slicer) -> float:
    total = 0.0
    for n in range(0, len(z), 8):
        symbols = v.load(z, n)
        total += v.total(misfit_vector(symbols, decide_vector(symbols, slicer), slicer))
    return total


def misfit(z: Array, alphabet: Alphabet) -> float:
    padded = np.full(-(-z.size // 8) * 8, alphabet.points[0], np.complex64)
    padded[: z.size] = z.ravel()
    return _total_misfit(padded, alphabet.slicer) / max(z.size, 1)


@either
def expected_misfit(noise: float, spacing: float) -> float:
    """While few decisions are wrong. Points spread over a square cell miss its centre by spacing²/6."""
    return 6 * noise / spacing**2


@either
def hidden_noise(misfit: float) -> float:
    """The true error power over the decisions': wrong ones lie nearer than the sent points do.

    It is a fit to a Gaussian folded into the decision cell.
    """
    return 1 + min(misfit, 1.0) ** 4


def _axes_agree(decided: Array) -> bool:
    """Whether I repeats Q at some delay, as when an equalizer makes s[k] + j·s[k − d] of BPSK."""
    signs = np.sign([decided[:_COMPARED].real, decided[:_COMPARED].imag])
    count = signs.shape[1]
    i, q = np.fft.rfft(signs, 2 * count)
    lags = np.arange(-(count // 4), count // 4 + 1)
    return count >= 64 and bool(np.max(abs(np.fft.irfft(i * q.conj())[lags]) / (count - abs(lags))) > 0.85)


def looks_like_data(z: Array, alphabet: Alphabet) -> bool:
    """Whether a row of symbols uses the whole constellation, in no fixed pattern.

    A tone fits one point or walks round a ring, and BPSK fits half of QPSK.
    """
    decided = alphabet.decide(z)
    count, size = len(decided), alphabet.size
    share = np.unique(decided, return_counts=True)[1] / count
    # A fair source falls short of log(size) by about (size - 1) / (2 count).
    if -np.sum(share * np.log(share)) < math.log(min(size, count)) - 0.3 - min(size / count, 0.6):
        return False
    if size == 4 and _axes_agree(decided):
        return False
    power = np.vdot(decided, decided).real
    return all(abs(np.vdot(decided[:-lag], decided[lag:])) < 0.9 * power for lag in (1, 2, 4, 8))


def verified(z: Array, alphabet: Alphabet, fitted: float = 0.0) -> bool:
    """Whether (layers, n) symbols justify a lock, given how many complex parameters each layer's fit had.

    A least-squares fit lowers the error on its own samples by the share `fitted / n`, and raises it on
    fresh ones by as much. The test is on what fresh samples would show.
    """
    rows = np.atleast_2d(z)
    share = fitted / max(rows.shape[1], 1)
    if not rows.size or share >= 0.5 or not np.isfinite(rows).all():
        return False
    limit = ACQUIRED_MISFIT * (1 - share) / (1 + share)
    return all(misfit(row, alphabet) < limit and looks_like_data(row, alphabet) for row in rows)
