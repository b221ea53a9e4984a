"""What a channel estimate may take for the sent symbols, however many decisions are wrong.

A decision on z = s + n depends on n, and n is made of the channel's noise and of the other symbols. Taps that
are fitted to decisions or to posterior means ŝ are therefore biased. Let κ = E[variance]/N be the mean slope
of ŝ against z. The *extrinsic mean*

    r = (ŝ − κ·z) / (1 − κ)

has no mean slope, so by Stein's lemma it is uncorrelated with n, and E[s·conj(r)] = E|r|² = η. Least squares
on r is unbiased, as on pilots of power η. It is the decision in a strong signal, and 0 on a faded carrier.
"""

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.decide import CERTAIN, TAPS, Slicer, efficiency
from blindrx.dsp.jit.kernel import entry, inline
from blindrx.dsp.jit.types import F8_1D

_BLURRED = 2.5  # of the squared spacing: the table of efficiencies ends here


@inline
def weights(noise: float, slicer: Slicer) -> tuple[float, float]:
    """a and b of r = a·ŝ − b·z. The efficiency of a tap's estimate is 1 − κ·(1 + N)."""
    if noise < CERTAIN * slicer.spacing**2:
        return 1.0, 0.0
    if not noise < _BLURRED * slicer.spacing**2:
        return 0.0, 0.0
    slope = (1 - efficiency(slicer, TAPS, noise)) / (1 + (noise / 2 if slicer.is_real else noise))
    return 1 / (1 - slope), slope / (1 - slope)


@entry
def _all_weights(a: F8_1D, b: F8_1D, slicer: Slicer) -> None:
    """`a` holds the noise at first. Equal neighbours share the work."""
    last, found = -1.0, (0.0, 0.0)
    for n in range(len(a)):
        if a[n] != last:
            last, found = a[n], weights(a[n], slicer)
        a[n], b[n] = found


def extrinsic(z: Array, noise: Array, alphabet: Alphabet) -> tuple[Array, Array]:
    """r, and η in the shape of the noise, which broadcasts against z."""
    a, b = np.array(noise, float, order="C"), np.empty(np.shape(noise))
    _all_weights(a.reshape(-1), b.reshape(-1), alphabet.slicer)
    means = alphabet.soften(z, np.maximum(noise, 1e-9))[0]
    rail, error = (z.real, noise / 2) if alphabet.is_real else (z, noise)
    return a * means - b * rail, np.where(a > 0, np.maximum(1 - b * error, 0), 0)
