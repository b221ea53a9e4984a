"""From symbols to bytes and back: Gray mapping, interleaving, puncturing, scrambling and the FCS."""

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.codes import crc, viterbi, wlan
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import kernel
from blindrx.waveforms.wifi import layout
from blindrx.waveforms.wifi import workspace as ws
from blindrx.waveforms.wifi.workspace import Decoder, Equalizer

BLOCK_BITS = np.array([rate.block_bits for rate in layout.RATES])
_SLICERS = [alphabet_of(rate.constellation).slicer for rate in layout.RATES]
GRIDS = np.array([(one.spacing, one.edge, np.log2(len(one.points))) for one in _SLICERS])
"""For each rate: the spacing of its levels, the outermost one, and the bits on a carrier."""

_PLANE = 2 * layout.DATA
_SPARE = 3 * _PLANE
_CRC_RESIDUE = 0xDEBB20E3  # what the register holds after a packet and its own FCS


def _places() -> Array:
    """For each rate, and each encoder output in a block, its index in `Decoder.levels`."""
    table = np.zeros((len(layout.RATES), 2 * BLOCK_BITS.max()), np.uint16)
    for row, rate in zip(table, layout.RATES, strict=True):
        places = rate.placement()
        carrier, bit = np.divmod(places, rate.carrier_bits)
        axis, level = np.divmod(bit, max(rate.carrier_bits // 2, 1))
        row[: len(places)] = np.where(places < 0, _SPARE, level * _PLANE + 2 * carrier + axis)
    return table


_PLACES, _CRC = _places(), crc.table(0xEDB88320)
# As bytes the sequence still has period 127, and any seven bits of it say where in the period they are.
_SCRAMBLER = np.packbits(np.tile(wlan.scrambler_sequence(), 8), bitorder="little")
_SCRAMBLER_AT = np.append(-1, np.argsort(_SCRAMBLER & 0x7F))


@kernel
def decode(e: Equalizer, d: Decoder, first: int, end: int, rate: int, count: int) -> None:
    """Decodes `count` bits from a range of blocks into `scrambled`.

    The soft bits are distances from the nearest boundary, weighted by each carrier's SNR. A block that
    fits much worse than the noise explains was hit by something, and counts for less.
    """
    grid, levels, soft = e.grid, d.levels, d.soft
    spacing, edge, _ = GRIDS[rate]
    middle, coded = (edge + spacing / 2) / 2, 2 * BLOCK_BITS[rate]
    levels[_SPARE] = 0
    for b in range(first, end):
        trust = v.splat(1 / max(e.trace[b].misfit, 2.0))
        for k in range(0, layout.DATA, 8):
            z, weight = v.load(grid, (ws.SYMBOLS, b, k)), v.load(grid, (ws.WEIGHT, b, k)) * trust
            inner = v.splat(middle) - v.absolute(z)
            v.store(levels, 2 * k, z * weight)
            v.store(levels, _PLANE + 2 * k, inner * weight)
            v.store(levels, 2 * _PLANE + 2 * k, (v.splat(middle / 2) - v.absolute(inner)) * weight)
        places, out = _PLACES[rate], soft[(b - first) * coded :]
        for n in range(coded):
            out[n] = levels[places[n]]
    viterbi.decode(soft, viterbi.gain_for(soft, count), count, d.decisions, d.scrambled)


@kernel
def remodulate(grid: Samples, d: Decoder, first: int, end: int, rate: int) -> None:
    """Makes the reference of a range of blocks from `scrambled`: what was sent, if those bits are right."""
    levels, scrambled, places = d.levels, d.scrambled, _PLACES[rate]
    spacing, edge, bits = GRIDS[rate]
    middle = (edge + spacing / 2) / 2
    second, third = v.splat(middle / 2 if bits > 2 else 0.0), v.splat(middle / 4 if bits > 4 else 0.0)
    levels[:] = 0
    register, at = 0, 0
    for b in range(first, end):
        for n in range(BLOCK_BITS[rate]):
            register = (register << 1 | scrambled[np.uintp(at >> 3)] >> (at & 7) & 1) & 0x7F
            levels[places[2 * n]] = viterbi.OUTPUTS[register, 0]
            levels[places[2 * n + 1]] = viterbi.OUTPUTS[register, 1]
            at += 1
        for k in range(0, _PLANE, 16):
            inner = second - third * v.load(levels, 2 * _PLANE + k)
            size = v.splat(middle) - inner * v.load(levels, _PLANE + k)
            v.store(grid, (ws.REFERENCE, b, k // 2), size * v.load(levels, k))


@kernel
def descramble(d: Decoder, length: int) -> bool:
    """Fills `packet` from `scrambled`, and says whether its FCS holds.

    The SERVICE field starts with seven zeros, which reveal the scrambler's state. Some radios start it
    at zero, and so do not scramble at all.
    """
    scrambled, packet = d.scrambled, d.packet
    at = _SCRAMBLER_AT[scrambled[0] & 0x7F]
    mask, register = 0xFF if at >= 0 else 0, 0xFFFFFFFF
    for n in range(length):
        packet[n] = scrambled[n + 2] ^ _SCRAMBLER[(at + n + 2) % 127] & mask
        register = crc.update(register, packet[n], _CRC)
    return bool(register == _CRC_RESIDUE)
