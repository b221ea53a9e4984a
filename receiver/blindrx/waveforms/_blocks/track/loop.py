"""The work on every sample while locked: retime, derotate, equalize, correct the phase, and judge.

A tile is a multiple of four blocks. With y the derotated samples of a block and W the equalizer, z = W·y.
Over the tile's decisions ŝ, each weighted by the inverse of its noise, two errors are measured feed-forward:

    complex gain  g = Σ z·conj(ŝ) / Σ|ŝ|²,        timing error  τ = −Re Σ (z − ŝ)·conj(z′) / Σ|z′|²

where z′ is the derivative of z in time. The output is z/g, and g and τ steer the loops of `dsp.loops` for the
next tile. Cost: two multiply-adds of a vector for each 8 weights, and twice that where z′ is needed.
"""

import math

import numpy as np

from blindrx.arrays import Floats, Samples
from blindrx.dsp.decide import Slicer, decide_vector
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.scalar import phasor, squared
from blindrx.dsp.jit.types import (
    C8_2D,
    F4_2D,
    F8_1D,
    U1_1D,
    Record,
)
from blindrx.dsp.lock import DOUBTFUL, GOOD, LOST
from blindrx.dsp.loops import Sampler, advance, fixed_position, steer_carrier, steer_clock
from blindrx.dsp.misfit import GOOD_MISFIT, LOST_MISFIT, hidden_noise, misfit_vector
from blindrx.dsp.resample import ONE, interpolate, lead

PATIENCE = 4
"""Doubtful tiles in a row that a lock survives."""


class State(Record):
    size: int
    period: int
    blocks: int
    """In a whole tile."""
    last_blocks: int
    phases: int
    start: int
    span: int
    """The columns of a block that are gathered."""
    skip: int
    width: int
    """Those of them that the weights read."""
    delay: float
    """From the sampler's position, which is the next block's offset, to the arrival of its first symbol."""
    gain: float
    """Multiplies the input."""
    correction: complex
    """1/g of the last tile."""
    scale: float
    recent: float
    """Measured over predicted error power, smoothed slowly and quickly."""
    alarm: float
    """A `recent` above this stops the kernel."""
    stray: float
    """The error power at one position of the block that may mean a slip."""
    doubts: int


WEIGHT, MASK, PAIRED_NOISE, NOISE = range(4)
"""Rows of `lanes`. The first three hold each output's value twice, for I and Q."""

_FREQUENCY_GAIN, _TIMING_GAIN = 0.3, 0.4  # β of the carrier loop, and α of the clock's
_JUMP, _JUMP_MISFIT = 5.0, 0.35  # an error that grows so many times, and to this misfit, is not a slow change
_RECENT_TILES, _SCALE_TILES = 4, 8  # time constants


@kernel
def _gather(
    s: State,
    sampler: Sampler,
    data: Samples,
    origin: int,
    count: int,
    table: Floats,
    tile: Samples,
    pairs: Samples,
) -> None:
    """Fills `count` columns. `pairs` is the tile by antenna."""
    phases, step = s.phases, sampler.step
    turn = phasor(-sampler.frequency * step)
    first = s.gain * phasor(-sampler.phase - sampler.frequency * step * phases * s.start)
    stride, power = turn * turn if phases == 2 else turn, 1 + 0j
    spare = tile.shape[1] - 8
    for n in range(8):
        tile[0, spare + n] = power
        power *= stride
    ramp, leap = v.load(tile, (0, spare)), v.splat_complex(power)
    source, column = data, sampler.whole - origin + s.start
    if phases == 2:
        for phase in range(2):
            position = fixed_position(sampler, origin, (2 * s.start + phase) * step - lead(table))
            interpolate(data, position, round(2 * step * ONE), table, pairs, phase * tile.shape[1], count)
        source, column = tile, 0
    for row in range(tile.shape[0]):
        rotor = v.multiply(ramp, v.splat_complex(first * turn if row % phases else first))
        for n in range(0, count, 8):
            v.store(tile, (row, n), v.multiply(v.load(source, (row, column + n)), rotor))
            rotor = v.multiply(rotor, leap)


@kernel
def _equalize(s: State, tile: Samples, weights: Samples, blocks: int, z: Samples) -> None:
    """z[i] = the window of block i times the weights, for two or four blocks and eight outputs at a time."""
    period, width = s.period, s.width
    for block in range(0, blocks, 4 if v.WIDE else 2):
        for output in range(0, weights.shape[1], 8):
            a = b = c = d = aj = bj = cj = dj = v.zeros()
            for row in range(tile.shape[0]):
                first = s.skip + block * period
                for k in range(width):
                    w = v.load(weights, (row * width + k, output))
                    n = np.uint64(first + k)  # unsigned, so that Numba does not test for a negative index
                    p = np.uint64(period)
                    xa, xb = tile[row, n], tile[row, n + p]
                    a, aj = a + w * v.splat(xa.real), aj + w * v.splat(xa.imag)
                    b, bj = b + w * v.splat(xb.real), bj + w * v.splat(xb.imag)
                    if v.WIDE:
                        xc, xd = tile[row, n + p + p], tile[row, n + p + p + p]
                        c, cj = c + w * v.splat(xc.real), cj + w * v.splat(xc.imag)
                        d, dj = d + w * v.splat(xd.real), dj + w * v.splat(xd.imag)
            v.store(z, (block, output), v.plus_j(a, aj))
            v.store(z, (block + 1, output), v.plus_j(b, bj))
            if v.WIDE:
                v.store(z, (block + 2, output), v.plus_j(c, cj))
                v.store(z, (block + 3, output), v.plus_j(d, dj))


@kernel
def _common_gain(z: Samples, blocks: int, lanes: Floats, slicer: Slicer) -> complex:
    """The weighted least-squares gain from the decisions to the outputs."""
    products = energies = v.zeros()
    for output in range(0, lanes.shape[1] // 2 - 8, 8):
        weight = v.load(lanes, (WEIGHT, 2 * output))
        for block in range(blocks):
            x = v.load(z, (block, output))
            decided = decide_vector(x, slicer)
            weighted = decided * weight
            products += v.multiply_conjugate(x, weighted)
            energies += decided * weighted
    return complex(v.complex_total(products)) * (1 / float(v.total(energies) + 1e-30))


@kernel
def _emit(
    s: State, slicer: Slicer, z: Samples, blocks: int, lanes: Floats, symbols: Samples, at: int
) -> tuple[float, float, float, bool]:
    """Writes the corrected symbols.

    Returns the worst layer's misfit, the error over its prediction, τ in samples, and whether
    some position of the block has gone wrong on its own.
    """
    size, layers = s.size, symbols.shape[0]
    padded, correction = (size + 7) // 8 * 8, v.splat_complex(s.correction)
    errors = along = slopes = excess = v.zeros()
    worst = 0.0
    for layer in range(layers):
        misfits = v.zeros()
        for m in range(padded - 8, -1, -8):  # what overhangs a block is overwritten later
            output = layer * padded + m
            weight, mask = v.load(lanes, (WEIGHT, 2 * output)), v.load(lanes, (MASK, 2 * output))
            squares = v.zeros()
            for block in range(blocks):
                x = v.multiply(v.load(z, (block, output)), correction)
                v.store(symbols, (layer, at + block * size + m), x)
                decided = decide_vector(x, slicer)
                misfits += misfit_vector(x, decided, slicer) * mask
                squares += (x - decided) * (x - decided)
                if s.phases == 2:
                    slope = v.multiply(v.load(z, (block, layers * padded + output)), correction)
                    along += (x - decided) * weight * slope
                    slopes += slope * weight * slope
            errors += squares * weight
            expected = v.load(lanes, (PAIRED_NOISE, 2 * output)) * v.splat(_JUMP * s.scale)
            limit = v.maximum(expected, v.splat(s.stray)) * v.splat(blocks)
            excess = v.maximum((squares + v.swap(squares)) * mask - limit, excess)
        worst = max(worst, v.total(misfits) / (blocks * size))
    timing_error = -v.total(along) / (v.total(slopes) + 1e-30)
    return worst, v.total(errors) / blocks, timing_error, blocks >= 4 and v.largest(excess) > 0


@kernel
def _write_noise(s: State, blocks: int, lanes: Floats, noise: Floats, at: int) -> None:
    size, scale = s.size, v.splat(s.scale)
    for layer in range(noise.shape[0]):
        for block in range(blocks):
            for m in range(0, size, 16):
                predicted = v.load(lanes, (NOISE, layer * ((size + 7) // 8 * 8) + m))
                v.store(noise, (layer, at + block * size + m), predicted * scale)


@kernel
def _move(s: State, sampler: Sampler, blocks: int, verdict: int, error: float, timing_error: float) -> None:
    """Steps to the next tile, and after a good one steers the loops from its middle."""
    outputs = blocks * s.period * s.phases
    half = outputs * sampler.step / 2
    advance(sampler, half)
    if verdict == GOOD:
        phase_error = -math.atan2(s.correction.imag, s.correction.real) / (2 * math.pi)
        steer_carrier(sampler, phase_error, 2 * half, _FREQUENCY_GAIN)
        s.gain *= math.sqrt(squared(s.correction))
        if s.phases == 2:
            steer_clock(sampler, timing_error, outputs, _TIMING_GAIN)
        share = blocks / s.blocks
        s.recent += share * (error - s.recent) / _RECENT_TILES
        s.scale = max(s.scale + share * (min(error, 4 * s.scale) - s.scale) / _SCALE_TILES, 1e-6)
    advance(sampler, half)
    s.doubts, s.last_blocks = 0 if verdict == GOOD else s.doubts + 1, blocks


@entry
def run_tiles(
    s: State,
    sampler: Sampler,
    slicer: Slicer,
    data: C8_2D,
    origin: int,
    end: int,
    final: bool,
    table: F4_2D,
    weights: C8_2D,
    lanes: F4_2D,
    tile: C8_2D,
    pairs: C8_2D,
    z: C8_2D,
    symbols: C8_2D,
    noise: F4_2D,
    verdicts: U1_1D,
    positions: F8_1D,
    done: int,
    limit: int,
) -> int:
    """Does tiles from number `done` until `limit`, the samples' end, a loss or an alarm. Returns how far."""
    period = s.period
    edge = lead(table) + 2 if s.phases == 2 else 0
    most_turn = math.tan(math.pi / (2 * max(slicer.symmetry, 2)))  # half-way to a wrong decision
    positions[done] = sampler.whole + sampler.fraction + s.delay
    while done < limit:
        stride = s.phases * sampler.step
        first = sampler.fraction + s.start * stride
        room = math.floor((end - sampler.whole - edge - first) / stride)
        blocks = min((room - s.span) // period + 1, s.blocks)
        if blocks < (1 if final else s.blocks) or sampler.whole - origin + first < edge:
            break
        _gather(s, sampler, data, origin, (blocks - 1) * period + s.span, table, tile, pairs)
        _equalize(s, tile, weights, blocks, z)

        gain = _common_gain(z, blocks, lanes, slicer)
        # After a larger turn it is not certain which way round the constellation went.
        steady = 0.5 < gain.real < 2 and abs(gain.imag) < most_turn * gain.real
        gain = 1 + (gain - 1) * (blocks / s.blocks) if steady else 1 + 0j
        s.correction = gain.conjugate() * (1 / squared(gain))
        at = done * s.blocks * s.size
        misfit, error, timing_error, strayed = _emit(s, slicer, z, blocks, lanes, symbols, at)

        # After lost samples much of a block may still fit. Learning from it would hide the change of delay.
        jumped = strayed or (error > _JUMP * s.scale and misfit > _JUMP_MISFIT)
        verdict = GOOD if misfit < GOOD_MISFIT and not jumped else DOUBTFUL
        if not (steady and misfit < LOST_MISFIT) or (verdict == DOUBTFUL and s.doubts >= PATIENCE):
            verdict = LOST
        _move(s, sampler, blocks, verdict, error * hidden_noise(misfit), timing_error)
        _write_noise(s, blocks, lanes, noise, at)
        verdicts[done] = verdict
        done += 1
        positions[done] = sampler.whole + sampler.fraction + s.delay
        if verdict == LOST or (verdict == GOOD and s.recent > s.alarm):
            break
    return done
