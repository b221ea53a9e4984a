"""A soft Viterbi decoder for the K = 7 code, with its 64 path metrics as 16-bit integers in two vectors.

A state is the last six bits, the newest lowest, so states j and j + 32 lead to 2j and 2j + 1. Both
generators tap the newest and the oldest bit, which gives the four branches of that butterfly one
metric, up to sign. Each step leaves a word of decisions, whose bit s is 1 if state s came from j + 32.

Soft values are rounded, and clipped to ±511. Metrics then differ by at most 24 times that, and grow by at
most 32 times that before they are levelled again, so that nothing overflows.
"""

from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from blindrx.arrays import Array, Floats
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.types import F4_1D, U1_1D, Of

GENERATORS = (0o133, 0o171)
"""Of the convolutional code, with the newest bit as the most significant of seven."""
STATES, SPAN = 64, 16
LARGEST = 511

Decisions = Annotated[Array, Of(np.uint64)]

_TAPS = [int(f"{generator:07b}"[::-1], 2) for generator in GENERATORS]
OUTPUTS = np.array([[2 * ((r & taps).bit_count() % 2) - 1 for taps in _TAPS] for r in range(128)], np.float32)
"""The two coded bits as ±1, for each content of the encoder's register, with the newest bit lowest."""

_HALF = STATES // 2
_UNREACHED = -24 * LARGEST  # more than a path from state zero can lose in the six steps that reach any state
_MEAN_SIZE = 64  # of soft values of unknown scale: they keep six bits below their mean, and three above
_SHORT, _INDEX, _WORD = ir.IntType(16), ir.IntType(32), ir.IntType(64)
_METRICS, _BYTES = ir.VectorType(_SHORT, _HALF), ir.VectorType(ir.IntType(8), STATES)
_ONE, _FIVE, _OLDEST = np.uint64(1), np.uint64(5), np.uint64(_HALF)
_LIMIT = np.float32(LARGEST)


def scratch(count: int) -> Array:
    """The `decisions` for up to `count` bits. The metrics are kept in front of them."""
    return np.zeros(SPAN + count + -count % SPAN, np.uint64)


def _pick(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(lanes))(lanes))


def _spread(builder: Any, scalar: Any, lanes: int) -> Any:
    one = builder.insert_element(ir.VectorType(scalar.type, lanes)(None), scalar, _INDEX(0))
    return _pick(builder, one, one, [0] * lanes)


def _butterflies(builder: Any, low: Any, high: Any, branch: Any) -> tuple[Any, Any, Any]:
    """Add, compare and select. Returns the next `low` and `high`, and the decisions."""
    best, masks = [], []
    for straight, crossed in ((builder.add, builder.sub), (builder.sub, builder.add)):
        from_low, from_high = straight(low, branch), crossed(high, branch)
        wins = builder.icmp_signed(">", from_high, from_low)
        best.append(builder.select(wins, from_high, from_low))
        masks.append(builder.bitcast(builder.sext(wins, _METRICS), _BYTES))
    even, odd = best
    zipped = [state // 2 + _HALF * (state % 2) for state in range(STATES)]
    blended = _pick(builder, masks[0], masks[1], [state + STATES * (state % 2) for state in range(STATES)])
    word = builder.bitcast(builder.icmp_signed("<", blended, _BYTES(None)), _WORD)
    return _pick(builder, even, odd, zipped[:_HALF]), _pick(builder, even, odd, zipped[_HALF:]), word


def _advance_span(_context: Any, soft: Any, decisions: Any, first: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def address(argument: int, offset: Any, kind: Any) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, values[argument]).data
            return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())

        pairs = address(0, builder.add(values[2], values[2]), _INDEX)
        words = address(1, builder.add(values[2], _WORD(SPAN)), _WORD)
        homes = [address(1, _WORD(offset), _METRICS) for offset in (0, _HALF // 4)]
        low, high = (builder.load(home, align=8, typ=_METRICS) for home in homes)
        for step in range(SPAN):
            terms = []
            for k in range(2):
                value = builder.load(builder.gep(pairs, [_INDEX(2 * step + k)]), typ=_INDEX)
                signs = _METRICS(OUTPUTS[:STATES:2, k].astype(int).tolist())
                terms.append(
                    builder.mul(builder.bitcast(_spread(builder, value, _HALF // 2), _METRICS), signs)
                )
            low, high, word = _butterflies(builder, low, high, builder.add(*terms))
            builder.store(word, builder.gep(words, [_INDEX(step)]))
        level = _pick(builder, low, low, [0] * _HALF)
        for home, metrics in zip(homes, (low, high), strict=True):
            builder.store(builder.sub(metrics, level), home, align=8)
        return context.get_dummy_value()

    return types.none(soft, decisions, types.int64), generate


_advance = intrinsic(_advance_span)
"""_advance(rounded, decisions, first) takes `SPAN` steps from bit `first` on."""


@kernel
def gain_for(soft: Floats, count: int) -> float:
    """The `gain` that suits the soft values of `count` bits, whatever their scale."""
    total = np.float32(1e-30)
    for n in range(2 * count):
        total += abs(soft[n])
    return float(_MEAN_SIZE * 2 * count / total)


@entry
def decode(soft: F4_1D, gain: float, count: int, decisions: Decisions, out: U1_1D) -> None:
    """Finds `count` bits that start and end in state zero, and packs them into `out`, lowest bit first.

    `soft` holds two values a bit, positive for a coded 1 and zero where punctured, which `gain` brings to the
    scale of `LARGEST`. It is overwritten, and read to a whole number of spans.
    `decisions` is from `scratch`.
    """
    rounded, metrics, scale = soft.view(np.int32), decisions[:SPAN].view(np.int16), np.float32(gain)
    for n in range(2 * count):  # in both halves of a word, which is the cheapest to spread over a vector
        value = np.int32(np.rint(max(min(np.int32(rounded[n]).view(np.float32) * scale, _LIMIT), -_LIMIT)))
        rounded[n] = value << 16 | value & 0xFFFF
    for n in range(STATES):
        metrics[n] = _UNREACHED if n else 0
    for first in range(0, count, SPAN):
        _advance(rounded, decisions, first)
    words, state, byte = decisions[SPAN:], np.uint64(0), np.uint64(0)
    for n in range(count - 1, -1, -1):
        byte = byte + byte + (state & _ONE)
        out[np.uintp(n >> 3)] = byte
        state = state >> _ONE | (words[np.uintp(n)] >> state << _FIVE) & _OLDEST
