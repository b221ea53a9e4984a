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
from blindrx.waveforms.cp_ofdm.track.equalize import cells, pilot_signs, response
from blindrx.waveforms.cp_ofdm.track.kalman import Moments

_NOISE_RATE, _EXCESS_RATE = 1 / 128, 1 / 256  # for each symbol
_CHANCE_EXCESS = 0.15  # over three deviations of such a mean
_AGREEMENT_KEPT, _LEAST_DOUBT = 0.75, 0.2  # for each batch; and noise, so that no few pilots decide
_RADIAL_EXCESS = 1.5


@inline
def _believed(seen: float) -> float:
    """In much noise a carrier's level and its noise can trade places, unless the noise is held white."""
    beyond = max(abs(seen - 1) - _CHANCE_EXCESS, 0.0)
    return max(1 + (seen - 1) * min(beyond / _CHANCE_EXCESS, 1.0), 0.01)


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
    one = np.float32(1)
    for antenna in range(antennas):
        errors, weights = v.zeros(), v.splat(1e-20)
        for k in range(count):
            z = lanes.times(lanes.get(batch.equalized, k), derotation)
            noise, excess, efficiency = figures[s.NOISE, k], figures[s.EXCESS, k], figures[s.EFFICIENCY, k]
            clean = min(np.float32(2) / excess, one)
            mean, variance, _ = soften(z, grid.slicer, v.splat(noise))
            counted, weight, trust = mask, mask * v.splat(efficiency), mask
            if grid.slots[k] >= 0:
                pilots, is_data, is_known = cells(grid, loops, k)
                mean = lanes.plus(lanes.scaled(mean, is_data), lanes.scaled(pilots, signs))
                variance = variance * is_data
                counted, weight = mask * (is_data + is_known), weight * is_data + mask * is_known
                trust = mask / v.maximum(lanes.power(pilots), v.splat(1))
                if last and antenna == 0:
                    match = lanes.total(lanes.scaled(lanes.times_conjugate(z, pilots), mask * signs))
                    carriers.agreement[k] = _AGREEMENT_KEPT * carriers.agreement[k] + match / (
                        noise + _LEAST_DOUBT
                    )
            h, y = response(carriers, antenna, k, times), lanes.get(batch.spectra, antenna * count + k)
            residual = lanes.minus(lanes.times(y, derotation), lanes.times(h, mean))
            weight = weight * v.splat(clean * clean)
            errors = errors + (lanes.power(residual) + lanes.power(h) * variance) * weight
            weights = weights + weight
            gradient = lanes.minus(lanes.times_conjugate(residual, mean), lanes.scaled(h, variance))
            gradient = lanes.scaled(gradient, trust * v.splat(clean))
            level, tilt = lanes.total(gradient), lanes.total(lanes.scaled(gradient, times))
            # The filters have one gain for both directions, and the radial one must not overshoot.
            radial = grid.shares[0, k] * figures[s.RADIAL, k] + grid.shares[1, k]
            if _RADIAL_EXCESS * figures[s.WORTH, k] < clean * radial:
                middle = carriers.channel[antenna, 0, k]
                share = _RADIAL_EXCESS * figures[s.WORTH, k] / (clean * radial)
                level, tilt = _tamed(level, middle, share), _tamed(tilt, middle, share)
            carriers.gradient[antenna, 0, k], carriers.gradient[antenna, 1, k] = level, tilt
            if last and antenna == antennas - 1:
                seen = (lanes.power(lanes.minus(z, mean)) + variance) * v.splat(excess / noise)
                change = v.total((seen - v.splat(figures[s.SEEN_EXCESS, k])) * counted)
                figures[s.SEEN_EXCESS, k] += change * np.float32(_EXCESS_RATE)
                figures[s.EXCESS, k] = _believed(figures[s.SEEN_EXCESS, k])
        if last:
            found = max(v.total(errors) / v.total(weights), LEAST_NOISE)
            carriers.noise[antenna] += (found - carriers.noise[antenna]) * n * _NOISE_RATE
