"""The LLRs on which the decoders work.

Those of BPSK and QPSK are exact. For QAM each bit's is its distance from the nearest boundary, times 4d/N,
where the levels are 2d apart. That is many times quicker than the sum over all levels.
"""

import numpy as np

from blindrx.arrays import Floats
from blindrx.bits import llr
from blindrx.bits.mapping import bit_mapping
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import F4_1D
from blindrx.results import Output

_LEAST_NOISE = np.float32(1e-9)
_CLICKS = np.float32(1e-3)  # their density over the noise's peak. Ten times less or more loses frames
_LEAST_FSK_NOISE = np.float32(0.05)  # so that a clean signal's overshoot does not pass for a click
_SIGN = np.float32(0.05)  # the slope that keeps a decision where neither level is near


def llrs(output: Output) -> Floats:
    """In the order of the Gray mapping: I's bits, and then Q's."""
    mapping = bit_mapping(output.constellation)
    symbols, noise = (
        np.require(rows[0], requirements=("C", "A", "W")) for rows in (output.symbols, output.noise)
    )
    if mapping.levels is None or len(mapping.levels) == 2:
        return llr.coherent(symbols, noise, mapping)
    out = np.empty(len(symbols) * mapping.bits_per_symbol, np.float32)
    _distances(symbols.view(np.float32), noise, float(np.abs(mapping.levels).min()), out)
    return out


def with_clicks(output: Output) -> Floats:
    """For two-level FSK, whose discriminator clicks: a symbol far beyond a level tells nothing.

    p(z | s) ∝ exp(-(z - s)²/N) + ε, for s = ±1. The higher frequency is a 1.
    """
    z, noise = output.symbols[0].real, np.maximum(output.noise[0], _LEAST_FSK_NOISE)
    plus, minus = (np.exp(-np.minimum((z - level) ** 2 / noise, 50)) + _CLICKS for level in (1, -1))
    return np.asarray(np.log(minus / plus) - _SIGN * z, np.float32)


@entry
def _distances(axes: F4_1D, noise: F4_1D, d: float, out: F4_1D) -> None:
    """For 16-QAM or 64-QAM, as the length of `out` says."""
    two, four = np.float32(2 * d), np.float32(4 * d)
    if len(out) == 2 * len(axes):
        for n in range(len(noise)):
            gain = four / max(noise[n], _LEAST_NOISE)
            for k in range(2):
                x = axes[2 * n + k]
                out[4 * n + 2 * k], out[4 * n + 2 * k + 1] = gain * x, gain * (abs(x) - two)
    else:
        for n in range(len(noise)):
            gain = four / max(noise[n], _LEAST_NOISE)
            for k in range(2):
                x, at = axes[2 * n + k], 6 * n + 3 * k
                out[at], out[at + 1], out[at + 2] = (
                    gain * x,
                    gain * (abs(x) - four),
                    gain * (abs(abs(x) - four) - two),
                )
