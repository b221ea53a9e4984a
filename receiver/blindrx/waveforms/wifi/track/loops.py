"""Transforms a frame's blocks, and follows their phase and delay on pilots and decisions."""

import math
from typing import Any

import numpy as np

from blindrx.arrays import Samples
from blindrx.codes import wlan
from blindrx.dsp import fft
from blindrx.dsp.decide import nearest_level
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.lanes import COUNTING, phasors
from blindrx.dsp.jit.scalar import int64
from blindrx.waveforms.wifi import layout
from blindrx.waveforms.wifi import workspace as ws
from blindrx.waveforms.wifi.track import channel
from blindrx.waveforms.wifi.track.channel import FREQUENCIES, IN_USE
from blindrx.waveforms.wifi.track.coding import GRIDS
from blindrx.waveforms.wifi.workspace import USED, WIDTH, Equalizer, Transform

MOST_SLIP = 24
"""How far the FFT window may follow the sender's clock: 220 ppm over the longest frame."""

_TRAINING = ws.as_row(np.array([wlan.LONG_TRAINING[k] for k in ws.CARRIERS]))
_PILOTS = np.array([*wlan.PILOTS.values(), 0, 0, 0, 0], np.complex64)
_POLARITY = np.array(wlan.POLARITY, np.float32)
_TURN = 2 * math.pi
# Variances for each block. The standard allows each radio's clock 20 ppm.
_PHASE_NOISE, _DELAY_NOISE, CLOCK_PRIOR = (0.03 / _TURN) ** 2, 1e-6, (50e-6 * layout.BLOCK) ** 2
_DOUBT = 3.0  # decisions are worth this much less than known symbols
_LEAST_COHERENCE = 0.3

Loop = Any
"""A Kalman filter's value, its change per block, and their covariances (value², both, change²)."""


@inline
def _predict(loop: Loop, noise: float) -> Loop:
    value, change, p, q, r = loop
    return value + change, change, p + 2 * q + r + noise, q + r, r + 1e-4 * noise


@inline
def _correct(loop: Loop, error: float, variance: float) -> Loop:
    value, change, p, q, r = loop
    a, b = p / (p + variance), q / (p + variance)
    return value + a * error, change + b * error, p - a * p, q - a * q, r - b * q


@kernel
def transform(t: Transform, e: Equalizer, s: ws.State, x: Samples, first: int, end: int, slip: int) -> None:
    """Fills the spectra of up to 16 blocks, with FFT windows moved by `slip` samples.

    The slip is undone in the result, and paths in the middle of the prefix appear at delay zero.
    """
    grid, trace = e.grid, e.trace
    gain = v.splat(1 / math.sqrt(wlan.FFT_SIZE * s.power))
    for n in range(0, wlan.FFT_SIZE, 8):
        v.store(t.taper, n, phasors((v.load(COUNTING, 0) + v.splat(n)) * v.splat(-s.frequency)) * gain)
    for a in range(x.shape[0]):
        for lane in range(fft.LANES):
            t.starts[lane] = s.start + ws.block_time(min(first + lane, end - 1)) + slip
        fft.gather(x[a], t.starts, t.taper, t.source)
        fft.transform(t.plan, t.source, t.bins, False)
        fft.scatter(t.bins, t.chosen, end - first, grid[ws.SPECTRUM + a, first], 0, WIDTH)
    for b in range(first, end):
        phase, power = s.frequency * (ws.block_time(b) + slip), v.zeros()
        for k in range(0, WIDTH, 8):
            turn = channel.unturning(phase, float(wlan.PREFIX // 2 - slip), 0.0, k) * v.load(IN_USE, k)
            for a in range(x.shape[0]):
                y = v.multiply(v.load(grid, (ws.SPECTRUM + a, b, k)), turn)
                v.store(grid, (ws.SPECTRUM + a, b, k), y)
                power += y * y
        trace[b].power = v.total(power)


@kernel
def train(e: Equalizer, s: ws.State) -> None:
    """Estimates the noise and the channel from the long training symbols."""
    grid, trace = e.grid, e.trace
    for b in range(ws.SIGNAL_BLOCK):
        trace[b].phase = trace[b].delay = 0.0
        for k in range(0, WIDTH, 8):
            v.store(grid, (ws.REFERENCE, b, k), v.load(_TRAINING, k))
    channel.accumulate(e, int64(0), int64(ws.SIGNAL_BLOCK), 0.0)
    channel.measure_noise(e, int64(ws.SIGNAL_BLOCK))
    channel.estimate(e, int64(0), int64(1))
    weights, moment = v.zeros(), v.zeros()
    for k in range(0, WIDTH, 8):
        weight = v.load(grid, (ws.WEIGHT, 0, k))
        weights, moment = weights + weight, moment + weight * v.load(FREQUENCIES, k)
    s.centre, s.snr = v.total(moment) / v.total(weights), v.total(weights) / (2 * USED)


@inline
def starting_loops(s: ws.State) -> tuple[Loop, Loop]:
    """The phase and delay loops just after the training, which measured the frequency this well."""
    unsure = 2 / (USED * s.snr * _TURN**2) + _PHASE_NOISE / 4
    return (0.0, 0.0, unsure, unsure / 2, unsure), (0.0, 0.0, 0.0, 0.0, CLOCK_PRIOR)


@kernel
def compare(e: Equalizer, block: int, centre: float) -> tuple[float, float, float, float]:
    """The errors of a block's phase and delay against its reference, each with 1/(its variance)."""
    grid = e.grid
    cross, energy, tilt, spread, misfit = v.zeros(), v.zeros(), v.zeros(), v.zeros(), v.zeros()
    for k in range(0, WIDTH, 8):
        z, x = v.load(grid, (ws.SYMBOLS, block, k)), v.load(grid, (ws.REFERENCE, block, k))
        weight, f = v.load(grid, (ws.WEIGHT, block, k)), v.load(FREQUENCIES, k) - v.splat(centre)
        product, sent = v.multiply_conjugate(z - x, x) * weight, x * x * weight
        cross, energy, misfit = cross + product, energy + sent, misfit + (z - x) * (z - x) * weight
        tilt, spread = tilt + product * f, spread + sent * f * f
    e.trace[block].misfit = v.total(misfit) / USED
    flat, sloped = _TURN * v.total(energy), _TURN * v.total(spread)
    phase, delay = v.complex_total(cross).imag / flat, -v.complex_total(tilt).imag / sloped
    return phase, 2 * _TURN * flat, delay, 2 * _TURN * sloped


@kernel
def follow(e: Equalizer, s: ws.State, loops: Any, first: int, end: int, rate: int) -> tuple[Any, bool]:
    """Equalizes and decides blocks in turn. Returns the loops, and whether the pilots were there."""
    grid, trace, centre = e.grid, e.trace, s.centre
    phase, delay = loops
    weight = v.load(grid, (ws.WEIGHT, 0, layout.DATA))
    strength, found = v.total(weight) / 2, 0.0
    for b in range(first, end):
        phase, delay = _predict(phase, _PHASE_NOISE), _predict(delay, _DELAY_NOISE)
        pilots = v.load(_PILOTS, 0) * v.splat(_POLARITY[(b - ws.SIGNAL_BLOCK) % len(_POLARITY)])
        turn = channel.unturning(phase[0], delay[0], centre, layout.DATA)
        z = v.multiply(channel.combined(grid, e.channel, b, layout.DATA), turn)
        seen = v.complex_total(v.multiply_conjugate(z, pilots) * weight)
        found += seen.real
        phase = _correct(phase, math.atan2(seen.imag, seen.real) / _TURN, 1 / (strength * _TURN**2))

        trace[b].phase, trace[b].delay = phase[0], delay[0]
        channel.equalize(e, b, centre)
        decide(grid, b, 0 if b == ws.SIGNAL_BLOCK else rate)
        v.store(grid, (ws.REFERENCE, b, layout.DATA), pilots)
        phase_error, phase_weight, delay_error, delay_weight = compare(e, b, centre)
        phase = _correct(phase, phase_error, _DOUBT / phase_weight)
        delay = _correct(delay, delay_error, _DOUBT / delay_weight)
        trace[b].phase, trace[b].delay = phase[0], delay[0]
        channel.equalize(e, b, centre)
    return (phase, delay), found > _LEAST_COHERENCE * strength * (end - first)


@kernel
def decide(grid: Samples, block: int, rate: int) -> None:
    spacing, edge, bits = GRIDS[rate]
    axes = v.splat_complex(1 + 1j if bits > 1 else 1 + 0j)
    for k in range(0, layout.DATA, 8):
        nearest = nearest_level(v.load(grid, (ws.SYMBOLS, block, k)), spacing, edge)
        v.store(grid, (ws.REFERENCE, block, k), nearest * axes)
