"""The carrier's phase where it moves too fast for the steady pass: steep ramps, steps, and phase noise.

All 16 loops of the bank run as Costas loops of their own, symbol by symbol, on soft decisions ŝ:

    z = u·exp(−jθ),        innovation = Im(z·conj(ŝ)) / efficiency,        cost −= ln p(z)

The winner's θ is then smoothed backward (Bryson and Frazier's form, which needs only the loop's gains), so
the output does not lag, and has less of the loop's noise.
"""

import math

from blindrx.arrays import Floats, Samples
from blindrx.dsp import lock
from blindrx.dsp.decide import PHASE, Slicer, efficiency, soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.waveforms.single_carrier.track.banks import AGILE_GAINS, COST, RAMP, SLOPE, VALUE, row

_CALM, _SLIP_COST = 4, 40.0  # symbols, and nats
_JUMP_SYMBOLS = 4
_JUMP_SHARE = 0.6  # of the angle at which decisions go wrong


@kernel
def race(
    bank: Floats,
    u: Samples,
    added: Samples,
    count: int,
    noise: float,
    rail_noise: float,
    slicer: Slicer,
    trace: Floats,
) -> None:
    """Runs the bank over z = u·exp(−jθ) + added. Row n of the trace gets each loop's θ, and its innovation.

    `rail_noise` is what a real alphabet's other rail holds.
    """
    phase, frequency, ramp, cost = row(bank, VALUE), row(bank, SLOPE), row(bank, RAMP), row(bank, COST)
    scale, limit = v.splat(1 / max(efficiency(slicer, PHASE, noise), 0.1)), v.splat(1 + 6 * math.sqrt(noise))
    usual, calm = math.log(len(slicer.points) * noise) + 1, _CALM
    for n in range(count):
        z = lanes.times_conjugate(lanes.spread(u[n]), lanes.cis(phase * v.splat(0.5 / math.pi)))
        z = lanes.plus(z, lanes.spread(added[n]))
        mean, _, likelihood = soften((z[0], v.zeros() if slicer.is_real else z[1]), slicer, v.splat(noise))
        if slicer.is_real:
            likelihood -= z[1] * z[1] * v.splat(0.5 / rail_noise)
        innovation = v.maximum(v.minimum(lanes.times_conjugate(z, mean)[1], limit), v.zeros() - limit) * scale
        lanes.put(trace, n, (phase, innovation))
        # Where some loop fits, a slip must cost dearly. Where none does, chasing the noise must not pay.
        calm = calm + 1 if v.largest(likelihood) + usual > lock.OUTLIER / 2 else 0
        cost += v.minimum(v.zeros() - likelihood, v.splat(usual + (_SLIP_COST if calm > _CALM else 1.0)))
        ramp += row(AGILE_GAINS, RAMP) * innovation
        frequency += row(AGILE_GAINS, SLOPE) * innovation + ramp
        phase += row(AGILE_GAINS, VALUE) * innovation + frequency
    v.store(bank, (VALUE, 0), phase)
    v.store(bank, (SLOPE, 0), frequency)
    v.store(bank, (RAMP, 0), ramp)
    v.store(bank, (COST, 0), cost)


@inline
def smooth(trace: Floats, count: int, lane: int, rotors: Samples) -> None:
    """exp(−jθ) of one loop, smoothed by μ ← (i, 0) + (I − KH)ᵀ·Fᵀ·μ and θ += Kᵀμ."""
    alpha, beta, first, second = AGILE_GAINS[VALUE, lane], AGILE_GAINS[SLOPE, lane], 0.0, 0.0
    for n in range(count - 1, -1, -1):
        second += first
        first += trace[n, lanes.IM + lane] - alpha * first - beta * second
        cycles = (trace[n, lanes.RE + lane] + alpha * first + beta * second) * (-0.5 / math.pi)
        rotors[n] = complex(cycles, cycles)
    for n in range(0, count, 8):
        v.store(rotors, n, lanes.phasors(v.load(rotors, n)))


@inline
def ends_calmly(trace: Floats, count: int, lane: int, deviation: float) -> bool:
    """Whether a loop's last innovations are about as small as noise of this deviation makes them."""
    energy = 0.0
    for n in range(count - 2 * _JUMP_SYMBOLS, count):
        energy += trace[n, lanes.IM + lane] ** 2
    return energy < 2.2 * 2 * _JUMP_SYMBOLS * deviation**2


@inline
def first_jump(trace: Floats, count: int, lane: int, deviation: float, slicer: Slicer) -> int:
    """Where the phase stepped so far that the rotation is in doubt, as after lost samples; or `count`."""
    limit = max(
        _JUMP_SHARE * math.pi / slicer.symmetry * _JUMP_SYMBOLS, 5 * deviation * math.sqrt(_JUMP_SYMBOLS)
    )
    total = 0.0
    for n in range(count):
        total += trace[n, lanes.IM + lane] - (
            trace[n - _JUMP_SYMBOLS, lanes.IM + lane] if n >= _JUMP_SYMBOLS else 0
        )
        if abs(total) > limit:
            return max(n - _JUMP_SYMBOLS + 1, 0)
    return count
