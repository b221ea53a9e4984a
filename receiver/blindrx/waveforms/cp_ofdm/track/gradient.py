"""What a batch of soft decisions and pilots says about the channel and the noise.

With posterior mean s̄ and variance v, the residual is r = Y − H·s̄. The log-likelihood's gradient in H is
Σ (conj(s̄)·r − v·H)/σ², and the expected error power is |r|² + v·|H|².
"""

import numpy as np

from blindrx.dsp.decide import soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.waveforms.cp_ofdm.acquire.refine import LEAST_NOISE
from blindrx.waveforms.cp_ofdm.layout import Grid
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.equalize import pilot_signs, response
from blindrx.waveforms.cp_ofdm.track.kalman import Moments

_NOISE_RATE, _EXCESS_RATE = 1 / 128, 1 / 256  # for each symbol


@inline
def _radial_worth(spacing: float) -> float:
    """What doubtful decisions still say about the channel's size, which is more than about its phase."""
    return min(0.1 + 0.8 * spacing, 0.9)


@inline
def _tamed(gradient: complex, h: complex, share: float) -> complex:
    """Keeps only a share of the part along h."""
    along = (gradient.real * h.real + gradient.imag * h.imag) / (h.real**2 + h.imag**2 + 1e-30)
    return gradient - h * (along * (1 - share))


@kernel
def measure(
    grid: Grid, loops: s.Loops, carriers: s.Carriers, batch: s.Batch, moments: Moments, last: bool
) -> None:
    """Fills `carriers.gradient`, and in the `last` pass over a batch updates the noise figures."""
    times, mask = v.load(batch.figures, (s.TIME, 0)), v.load(batch.figures, (s.LEARN, 0))
    count, figures, derotation = len(grid.used), carriers.figures, lanes.get(batch.values, s.DEROTATION)
    signs, antennas, n = pilot_signs(loops, batch, derotation), len(carriers.noise), np.float32(moments[0])
    one, blur = np.float32(1), np.float32(1 / grid.slicer.spacing**2)
    for antenna in range(antennas):
        errors, weights = v.zeros(), np.float32(1e-20)
        for k in range(count):
            z, pilot = lanes.times(lanes.get(batch.equalized, k), derotation), grid.pilots[k]
            noise, excess = figures[s.NOISE, k], figures[s.EXCESS, k]
            clean = min(np.float32(2) / excess, one)
            if pilot == 0:
                mean, variance, _ = soften(z, grid.slicer, v.splat(noise))
                weight, trust = figures[s.WEIGHT, k], clean / (one + (noise * blur) ** 4)
            else:
                mean, variance = lanes.scaled(lanes.spread(pilot), signs), v.zeros()
                weight, trust = one, clean / max(pilot.real * pilot.real + pilot.imag * pilot.imag, one)
            h, y = response(carriers, antenna, k, times), lanes.get(batch.spectra, antenna * count + k)
            residual = lanes.minus(lanes.times(y, derotation), lanes.times(h, mean))
            errors += (lanes.power(residual) + lanes.power(h) * variance) * v.splat(weight * clean * clean)
            weights += weight * clean * clean
            gradient = lanes.minus(lanes.times_conjugate(residual, mean), lanes.scaled(h, variance))
            gradient = lanes.scaled(gradient, mask * v.splat(trust))
            level, tilt = lanes.total(gradient), lanes.total(lanes.scaled(gradient, times))
            # The filters have one gain for both directions, and the radial one must not overshoot.
            share = 1.5 * figures[s.WORTH, k] / (trust * _radial_worth(grid.slicer.spacing) + 1e-30)
            if share < 1:
                middle = carriers.channel[antenna, 0, k]
                level, tilt = _tamed(level, middle, share), _tamed(tilt, middle, share)
            carriers.gradient[antenna, 0, k], carriers.gradient[antenna, 1, k] = level, tilt
            if last and antenna == antennas - 1:
                seen = v.total((lanes.power(lanes.minus(z, mean)) + variance) * mask) * excess / (n * noise)
                # Decisions on a faded carrier hide part of its noise, which is no less than the others'.
                seen = max(seen, (one - weight) * (one - weight), np.float32(0.01))
                figures[s.EXCESS, k] = excess + (seen - excess) * n * np.float32(_EXCESS_RATE)
        if last:
            found = max(v.total(errors * mask) / (n * weights), LEAST_NOISE)
            carriers.noise[antenna] += (found - carriers.noise[antenna]) * n * _NOISE_RATE
