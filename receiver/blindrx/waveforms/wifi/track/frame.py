"""Reads one frame whose preamble was found: first its header, and then, once it has all arrived, the rest."""

import math

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.scalar import int64
from blindrx.dsp.jit.types import C8_2D, F4_2D
from blindrx.waveforms.wifi import layout
from blindrx.waveforms.wifi import workspace as ws
from blindrx.waveforms.wifi.track import channel, coding, loops, refine
from blindrx.waveforms.wifi.workspace import FIRST_DATA, SIGNAL_BLOCK, Decoder, Equalizer, Transform

OUTCOMES = (
    "frames",
    "frames_bad_header",
    "frames_newer_format",
    "frames_cut_off",
    "frames_collided",
    "frames_bad_fcs",
)
GOOD, BAD_HEADER, NEWER_FORMAT, CUT_OFF, COLLIDED, BAD_FCS = range(len(OUTCOMES))

_RATE_OF_CODE = np.full(16, -1)
_RATE_OF_CODE[[rate.code for rate in layout.RATES]] = range(len(layout.RATES))
_SHORTEST_PACKET = 5  # an FCS alone would vouch for nothing
_HEADER_BLOCKS = FIRST_DATA + 2
_ATTEMPTS = 3
_FADED, _SWELLED = 0.3, 1.6  # a block's power, over the training's


@kernel
def _newer_format(e: Equalizer, centre: float) -> bool:
    """Whether the two blocks after a SIGNAL field that says 6 Mb/s belong to a later standard.

    802.11n turns both by 90°, 802.11ac the second, and 802.11ax and be repeat the SIGNAL field.
    """
    grid, trace = e.grid, e.trace
    for b in range(FIRST_DATA, _HEADER_BLOCKS):
        trace[b].phase, trace[b].delay = trace[SIGNAL_BLOCK].phase, 0.0
        channel.equalize(e, b, centre)
    second, repeated, energy = v.zeros(), v.zeros(), v.zeros()
    for k in range(0, layout.DATA, 8):
        weight, z = v.load(grid, (ws.WEIGHT, 0, k)), v.load(grid, (ws.SYMBOLS, FIRST_DATA + 1, k))
        signal = v.load(grid, (ws.REFERENCE, SIGNAL_BLOCK, k))
        repeated += signal * v.load(grid, (ws.SYMBOLS, FIRST_DATA, k)) * weight
        second, energy = second + z * z * weight, energy + weight
    axes = v.complex_total(second)
    return bool(axes.imag > 1.5 * axes.real or v.total(repeated) > 0.85 * v.total(energy) / 2)


@entry
def read_header(s: ws.State, x: C8_2D, t: Transform, e: Equalizer, d: Decoder) -> int:
    """Learns the channel from the training, and sets `rate`, `length` and `blocks` if they are GOOD."""
    zero, signal, data = int64(0), int64(SIGNAL_BLOCK), int64(FIRST_DATA)
    loops.transform(t, e, s, x, zero, int64(_HEADER_BLOCKS), zero)
    loops.train(e, s)
    loops.follow(e, s, loops.starting_loops(s), signal, data, zero)
    coding.decode(e, d, signal, data, zero, int64(layout.SIGNAL_BITS))
    field = int64(d.scrambled[0]) | int64(d.scrambled[1]) << 8 | int64(d.scrambled[2]) << 16
    parity = 0
    for bit in range(18):
        parity ^= field >> bit & 1
    rate, length = _RATE_OF_CODE[field & 15], field >> 5 & 0xFFF
    if parity or rate < 0 or length < _SHORTEST_PACKET:
        return BAD_HEADER
    bits = layout.SERVICE_BITS + 8 * length + layout.TAIL_BITS
    s.rate, s.length, s.blocks = rate, length, FIRST_DATA - (-bits // coding.BLOCK_BITS[rate])
    return NEWER_FORMAT if rate == 0 and _newer_format(e, s.centre) else GOOD


@kernel
def _demodulate(s: ws.State, x: Samples, t: Transform, e: Equalizer) -> int:
    """Equalizes each segment with the channel of the two before. Returns the blocks done.

    It stops where the pilots vanish, so a header that promises a long frame falsely costs little.
    """
    filters, blocks = loops.starting_loops(s), s.blocks
    for segment in range(1, ws.segment_count(blocks)):
        first, end = ws.segment_blocks(segment, blocks)
        if segment > 1:
            channel.accumulate(e, segment - 1, blocks, s.centre)
            channel.estimate(e, segment - 2 if segment > 3 else 0, segment)
        slip = min(max(int64(np.rint(filters[1][0])), -loops.MOST_SLIP), loops.MOST_SLIP)
        loops.transform(t, e, s, x, first, end, slip)
        filters, present = loops.follow(e, s, filters, first, end, s.rate)
        if not present and end < blocks:
            return end
    return int(blocks)


@kernel
def _diagnose(trace: Array, blocks: int) -> int:
    """Why a frame failed, by what became of its power."""
    usual = (trace[0].power + trace[1].power + trace[2].power) / 3
    for b in range(FIRST_DATA, blocks):
        if trace[b].power < _FADED * usual:
            return CUT_OFF
        if min(trace[b].power, trace[b - 1].power) > _SWELLED * usual:
            return COLLIDED
    return BAD_FCS


@kernel
def _deliver(e: Equalizer, s: ws.State, symbols: Samples, noise: Floats) -> None:
    grid, trace, blocks = e.grid, e.trace, s.blocks
    errors = v.zeros()
    for b in range(FIRST_DATA, blocks):
        at = (b - FIRST_DATA) * layout.DATA
        for k in range(0, layout.DATA, 8):
            z = v.load(grid, (ws.SYMBOLS, b, k))
            v.store(symbols, at + k, z)
            errors += v.power(z - v.load(grid, (ws.REFERENCE, b, k)))
        for k in range(0, layout.DATA, 16):
            weights = v.evens(v.load(grid, (ws.WEIGHT, b, k)), v.load(grid, (ws.WEIGHT, b, k + 8)))
            v.store(noise, at + k, v.splat(1) / weights)
    s.error = max(v.total(errors) / (2 * symbols.size), 1e-12)
    s.frequency += trace[blocks - 1].phase / ws.block_time(blocks - 1)
    for a in range(len(e.channel)):
        for k in range(0, ws.WIDTH, 8):
            response = v.load(e.channel, (a, ws.RESPONSE, k)) * v.splat(math.sqrt(s.power))
            v.store(e.channel, (a, ws.KEPT, k), response)


@entry
def read_payload(
    s: ws.State, x: C8_2D, t: Transform, e: Equalizer, d: Decoder, symbols: C8_2D, noise: F4_2D
) -> int:
    """Follows `read_header`. If GOOD, fills `packet`, and 48 `symbols` and their `noise` for each block.

    The decoded bits, coded again, make the whole frame a training sequence. That gives the symbols
    their final channel, and a frame whose FCS failed another chance: most of its bits were right.
    """
    first, blocks, rate = int64(FIRST_DATA), s.blocks, s.rate
    done = _demodulate(s, x, t, e)
    for _ in range(_ATTEMPTS if done == blocks else 0):
        coding.decode(e, d, first, blocks, rate, layout.SERVICE_BITS + 8 * s.length + layout.TAIL_BITS)
        # The last block keeps its decisions, since its padding is not decoded.
        coding.remodulate(e.grid, d, first, blocks - 1, rate)
        refine.refine(e, s)
        if coding.descramble(d, s.length):
            _deliver(e, s, symbols, noise)
            return GOOD
    return _diagnose(e.trace, done)
