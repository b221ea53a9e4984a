"""Carriers at which the symbols fit their constellation and are wrong all the same.

With q the constellation's symmetry, an error of 1/(qP) cycles a symbol turns each block by a symmetry.
Without a precoder, an error of 1/q does so to each symbol.
"""

import math

import numpy as np

from blindrx.dsp import lock
from blindrx.dsp.lines import power_of
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.extrinsic import extrinsic
from blindrx.waveforms._blocks.taps import fit_taps

_CLEAR = 0.15  # of the error that an alias would leave: with less, there is none
_BINS = 192  # for each symbol rate; a multiple of the usual symmetries
_OVERLAP_FLOOR = 0.01  # of its peak; on a logarithmic scale an echo moves the overlap's centre less
_TILT, _NARROW_TILT = math.log(6.0), math.log(25.0)
"""By which a strip of the band must be weaker than the one beyond the other edge; and one of 1/8 of it."""


def carrier_error(fit: Fit) -> float | None:
    """In cycles a symbol; None if the samples cannot tell."""
    symmetry, period = fit.link.alphabet.symmetry, fit.link.format.period
    steps = _block_steps(fit)
    return None if steps is None else (steps / period or _symbol_steps(fit)) / symmetry


def _block_steps(fit: Fit) -> int | None:
    """Such a step shows only as a turn within the block, which is slight if the guard is long."""
    link, format = fit.link, fit.link.format
    turn = 2 * np.pi / (link.alphabet.symmetry * format.period)
    if fit.errors.mean() < _CLEAR * turn**2 * (format.size**2 - 1) / 12:
        return 0
    branches = fit.capture.derotated(fit.frequency)
    sent = format.encode(extrinsic(fit.symbols, fit.errors, link.alphabet)[0])
    ramp = np.resize(np.exp(1j * turn * np.arange(format.period)), sent.shape[1])
    rivals = sent * ramp.conj(), sent, sent * ramp
    before, own, after = (fit_taps(branches, fit.offset, u, link.taps, len(fit.motion)).noise for u in rivals)
    if own < min(before, after):
        return 0 if branches.size * math.log(min(before, after) / own) > lock.PROVEN else None
    steps = (before - after) / (2 * max(before + after - 2 * own, 1e-3 * own))
    return int(math.copysign(min(max(round(abs(steps)), 1), format.period // format.size), steps))


def _symbol_steps(fit: Fit) -> int:
    """Such a step shows only in pulse-shaped input, as a response G that is off centre.

    An echo can tilt the band too. So its edges must agree: |G(f)·G(f − 1)| peaks where they overlap.
    """
    symmetry, (_, layers, length) = fit.link.alphabet.symmetry, fit.taps.shape
    if fit.capture.phases == 1 or fit.link.format.mixes or symmetry == 1:
        return 0
    pulses = fit.taps.reshape(-1, 2, layers, length).transpose(0, 2, 3, 1).reshape(-1, 2 * length)
    power = power_of(np.fft.fft(pulses, 2 * _BINS))
    overlap = (power[:, :_BINS] * power[:, _BINS:]).sum(0)
    overlap = np.log1p(overlap / (_OVERLAP_FLOOR * overlap.max() + 1e-30))
    centre = np.angle(-overlap @ np.exp(2j * np.pi * np.arange(_BINS) / _BINS)) / (2 * np.pi)
    levels, strip = np.log(power.mean(0) + 1e-3 * power.mean()), max(_BINS // symmetry, 1)

    def band(steps: int) -> float:
        return float(
            levels.take(np.arange(_BINS) + round((steps / symmetry - 0.5) * _BINS), mode="wrap").sum()
        )

    nearest = round(centre * symmetry)
    steps = max(nearest, nearest - symmetry * int(np.sign(nearest)), key=band)
    return steps if band(steps) - band(0) > max(_TILT * strip, _NARROW_TILT * _BINS / 8) else 0
