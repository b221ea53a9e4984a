"""Equalizes a frame again once its symbols are known, with what all of them say about the channel."""

from blindrx.arrays import Samples
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import kernel
from blindrx.dsp.jit.scalar import squared
from blindrx.waveforms.wifi import layout
from blindrx.waveforms.wifi import workspace as ws
from blindrx.waveforms.wifi.track import channel
from blindrx.waveforms.wifi.track.loops import CLOCK_PRIOR, compare
from blindrx.waveforms.wifi.workspace import Equalizer

_SIGNIFICANT = 3.0  # an estimate's power, over its variance
_reversed = v.permuter(14 - lane // 2 * 2 + lane % 2 for lane in range(v.LANES))


@kernel
def _realign(e: Equalizer, s: ws.State) -> None:
    """Fits each block's phase, and one line through all the delays, since clocks are steady."""
    trace, blocks = e.trace, s.blocks
    mean_time = mean_delay = square = product = weight = 0.0
    for b in range(blocks):
        delay, time = 0.0, float(ws.block_time(b))
        if b >= ws.SIGNAL_BLOCK:
            phase_error, _, delay_error, delay_weight = compare(e, b, s.centre)
            trace[b].phase += phase_error
            delay, weight = trace[b].delay + delay_error, weight + delay_weight / blocks
        mean_time, mean_delay = mean_time + time / blocks, mean_delay + delay / blocks
        square, product = square + time * time, product + time * delay
    s.drift_weight = weight * (square - blocks * mean_time**2) + layout.BLOCK**2 / CLOCK_PRIOR
    s.drift = weight * (product - blocks * mean_time * mean_delay) / s.drift_weight
    for b in range(blocks):
        trace[b].delay = mean_delay + s.drift * (ws.block_time(b) - mean_time)


@kernel
def _cancel_image(grid: Samples, blocks: int) -> None:
    """Removes the sender's IQ imbalance, which leaks the conjugate of carrier −k into carrier k."""
    cross, energy = v.zeros(), v.zeros()
    for b in range(ws.SIGNAL_BLOCK, blocks):
        for k in range(0, layout.DATA, 8):
            error = v.load(grid, (ws.SYMBOLS, b, k)) - v.load(grid, (ws.REFERENCE, b, k))
            mirror = _reversed(v.load(grid, (ws.REFERENCE, b, layout.DATA - 8 - k)))
            weighted = mirror * v.load(grid, (ws.WEIGHT, b, k))
            cross, energy = cross + v.multiply(error, weighted), energy + mirror * weighted
    leak = v.complex_total(cross) / v.total(energy)
    if squared(leak) * v.total(energy) < _SIGNIFICANT:
        return
    amount = v.splat_complex(leak)
    for b in range(ws.SIGNAL_BLOCK, blocks):
        for k in range(0, layout.DATA // 2, 8):
            far = layout.DATA - 8 - k
            low, high = v.load(grid, (ws.SYMBOLS, b, k)), v.load(grid, (ws.SYMBOLS, b, far))
            v.store(grid, (ws.SYMBOLS, b, k), low - v.multiply_conjugate(amount, _reversed(high)))
            v.store(grid, (ws.SYMBOLS, b, far), high - v.multiply_conjugate(amount, _reversed(low)))


@kernel
def refine(e: Equalizer, s: ws.State) -> None:
    """Estimates everything again from the whole frame's reference, and equalizes the frame again.

    Each segment gets the channel of itself and its two neighbours: all of a short frame, and 192 µs of a
    long one, during which people may move.
    """
    blocks, segments = s.blocks, ws.segment_count(s.blocks)
    _realign(e, s)
    for segment in range(segments):
        channel.accumulate(e, segment, blocks, s.centre)
    channel.measure_noise(e, blocks)
    for segment in range(1, segments):
        channel.estimate(e, segment - 1 if segment > 2 else 0, min(segment + 2, segments))
        first, end = ws.segment_blocks(segment, blocks)
        for b in range(first, end):
            channel.equalize(e, b, s.centre)
            compare(e, b, s.centre)
    _cancel_image(e.grid, blocks)
