"""Estimates the channel from blocks whose symbols are known or decided, and equalizes with it.

On carrier k, block b and antenna a: Y = H[a, k]·X[b, k]·exp(j2π(phase[b] − (k/64 − centre)·delay[b]))
plus noise. H is fitted by least squares and smoothed across carriers. The antennas are combined by
maximum ratio, each weighted by its own noise on that carrier, and the result is unbiased.
"""

import numpy as np

from blindrx.arrays import Samples
from blindrx.codes import wlan
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.lanes import phasors
from blindrx.waveforms.wifi import workspace as ws
from blindrx.waveforms.wifi.workspace import USED, WIDTH, Equalizer

FREQUENCIES = ws.as_row(ws.CARRIERS * (1 + 1j) / wlan.FFT_SIZE)
"""Cycles per sample."""
IN_USE = ws.as_row(np.full(USED, 1 + 1j))

_LEAST_NOISE = 1e-6  # of the frame's power; below it, float32 cannot tell a residual from rounding
_NOISE_PRIOR = 24  # blocks' worth of belief that the noise is white
_GROUP, _SIGNIFICANT = 4, 1.4


def _delay_ordered_basis() -> Samples:
    """Orthonormal responses, from those of paths in the middle of the prefix to those of distant ones.

    They are the principal components of a two-sided exponential delay profile.
    """
    apart = np.subtract.outer(ws.CARRIERS, ws.CARRIERS)
    return ws.as_row(np.linalg.eigh(1 / (1 + (apart / 4) ** 2))[1][:, ::-1].T * (1 + 1j))


_BASIS = _delay_ordered_basis()


@inline
def unturning(phase: float, delay: float, centre: float, k: int) -> v.Vector:
    """What undoes a block's phase and delay, on the carriers from column k."""
    common = -phase - centre * delay
    return phasors(v.load(FREQUENCIES, k) * v.splat(delay) + v.splat(common - np.rint(common)))


@kernel
def accumulate(e: Equalizer, segment: int, blocks: int, centre: float) -> None:
    """Fills a segment's sums."""
    grid, _, sums, trace = e
    first, end = ws.segment_blocks(segment, blocks)
    for a in range(len(e.channel)):
        for k in range(0, WIDTH, 8):
            cross, received, sent = v.zeros(), v.zeros(), v.zeros()
            for b in range(first, end):
                y, x = v.load(grid, (ws.SPECTRUM + a, b, k)), v.load(grid, (ws.REFERENCE, b, k))
                turn = unturning(trace[b].phase, trace[b].delay, centre, k)
                cross += v.multiply_conjugate(v.multiply(y, turn), x)
                received, sent = received + v.power(y), sent + v.power(x)
            v.store(sums, (segment, 3 * a + ws.CROSS, k), cross)
            v.store(sums, (segment, 3 * a + ws.RECEIVED, k), received)
            v.store(sums, (segment, 3 * a + ws.SENT, k), v.maximum(sent, v.splat(1e-3)))


@kernel
def measure_noise(e: Equalizer, blocks: int) -> None:
    """Sets each carrier's precision from what least squares leaves unexplained in each segment."""
    _, channel, sums, _ = e
    segments = ws.segment_count(blocks)
    freedom = blocks - segments
    for a in range(len(channel)):
        everywhere = v.zeros()
        for k in range(0, WIDTH, 8):
            left = v.zeros()
            for s in range(segments):
                cross, sent = v.load(sums, (s, 3 * a + ws.CROSS, k)), v.load(sums, (s, 3 * a + ws.SENT, k))
                fitted = v.power(cross) / sent
                left += v.maximum(v.load(sums, (s, 3 * a + ws.RECEIVED, k)) - fitted, v.zeros())
            v.store(channel, (a, ws.PRECISION, k), left)
            everywhere += left
        prior = v.splat(_NOISE_PRIOR * (v.total(everywhere) / (2 * USED * freedom) + _LEAST_NOISE))
        for k in range(0, WIDTH, 8):
            precision = v.splat(freedom + _NOISE_PRIOR) / (v.load(channel, (a, ws.PRECISION, k)) + prior)
            v.store(channel, (a, ws.PRECISION, k), precision)


@kernel
def _smooth(channel: Samples, a: int, variance: float) -> None:
    """Shrinks the response's components, four at a time, by the share of their power that is noise.

    The delay spread need not be known, and a channel that is not smooth at all passes unchanged.
    """
    for i in range(USED):
        products = v.zeros()
        for k in range(0, WIDTH, 8):
            products += v.load(_BASIS, (i, k)) * v.load(channel, (a, ws.RESPONSE, k))
        channel[a, ws.SCRATCH, i] = v.complex_total(products)
    channel[a, ws.RESPONSE] = 0
    for first in range(0, USED, _GROUP):
        power = 1e-30
        for i in range(first, first + _GROUP):
            power += channel[a, ws.SCRATCH, i].real ** 2 + channel[a, ws.SCRATCH, i].imag ** 2
        share = 1 - _SIGNIFICANT * _GROUP * variance / power
        for i in range(first, first + _GROUP if share > 0 else first):
            amount = v.splat_complex(channel[a, ws.SCRATCH, i]) * v.splat(share)
            for k in range(0, WIDTH, 8):
                response = v.load(channel, (a, ws.RESPONSE, k))
                v.store(channel, (a, ws.RESPONSE, k), response + amount * v.load(_BASIS, (i, k)))


@kernel
def estimate(e: Equalizer, first: int, end: int) -> None:
    """Sets the responses and the combiner from a range of segments. The weights go in row 0 of WEIGHT."""
    grid, channel, sums, _ = e
    for a in range(len(channel)):
        variances = v.zeros()
        for k in range(0, WIDTH, 8):
            cross, sent = v.zeros(), v.zeros()
            for s in range(first, end):
                cross += v.load(sums, (s, 3 * a + ws.CROSS, k))
                sent += v.load(sums, (s, 3 * a + ws.SENT, k))
            v.store(channel, (a, ws.RESPONSE, k), cross / sent)
            variances += v.load(IN_USE, k) / (sent * v.load(channel, (a, ws.PRECISION, k)))
        _smooth(channel, a, v.total(variances) / (2 * USED))
    for k in range(0, WIDTH, 8):
        weight = v.splat(1e-9)
        for a in range(len(channel)):
            weight += v.power(v.load(channel, (a, ws.RESPONSE, k))) * v.load(channel, (a, ws.PRECISION, k))
        v.store(grid, (ws.WEIGHT, 0, k), weight)
        for a in range(len(channel)):
            share = v.load(channel, (a, ws.RESPONSE, k)) * v.load(channel, (a, ws.PRECISION, k)) / weight
            v.store(channel, (a, ws.COMBINER, k), share)


@inline
def combined(grid: Samples, channel: Samples, block: int, k: int) -> v.Vector:
    """Equalized symbols, with the block's phase and delay still on them."""
    z = v.zeros()
    for a in range(len(channel)):
        y = v.load(grid, (ws.SPECTRUM + a, block, k))
        z += v.multiply_conjugate(y, v.load(channel, (a, ws.COMBINER, k)))
    return z


@kernel
def equalize(e: Equalizer, block: int, centre: float) -> None:
    """Fills a block's symbols and weights."""
    grid, channel, _, trace = e
    for k in range(0, WIDTH, 8):
        turn = unturning(trace[block].phase, trace[block].delay, centre, k)
        v.store(grid, (ws.SYMBOLS, block, k), v.multiply(combined(grid, channel, block, k), turn))
        v.store(grid, (ws.WEIGHT, block, k), v.load(grid, (ws.WEIGHT, 0, k)))
