"""Exact log-likelihood ratios for circular Gaussian errors of power N:

    w[p] = exp(-|z - p|² / N),    LLR = ln(Σ w[p] where the bit is 0) - ln(Σ w[p] where it is 1).

With differential coding the data point d was sent as d turned by the sector q of an earlier symbol, so
w[d] becomes Σ P(q) w[d turned by q]. Every loop runs along a tile of symbols, which LLVM vectorises.
"""

import numpy as np

from blindrx.arrays import Floats, Samples
from blindrx.bits.mapping import BitMapping
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.types import C8_1D, F4_1D, F4_2D, I8_1D, I8_2D

LIMIT = 30.0
"""Ratios are clipped here, at an error probability of 1e-13."""

_TILE = 256
_FLOOR = np.float32(-57)  # in octaves; a product of two such weights is not yet denormal, and so not slow
_LEAST_NOISE = np.float32(1e-9)
_LEAST_ODDS = np.float32(2**_FLOOR)
_ONE, _HALF, _LIMIT = np.float32(1), np.float32(0.5), np.float32(LIMIT)
_LN_2, _LOG2_E = np.float32(np.log(2)), np.float32(1 / np.log(2))
_E1, _E2, _E3, _E4 = (np.float32(np.log(2) ** n / f) for n, f in ((1, 1), (2, 2), (3, 6), (4, 24)))
_L1, _L3, _L5 = np.float32(2), np.float32(2 / 3), np.float32(2 / 5)


def coherent(symbols: Samples, noise: Floats, mapping: BitMapping) -> Floats:
    """The ratios of one layer's symbols. Both arrays are contiguous and of one length."""
    out = np.empty(len(symbols) * mapping.bits_per_symbol, np.float32)
    if len(mapping.points) == 2:
        np.multiply(symbols.real, 4 * mapping.points[0].real / np.maximum(noise, _LEAST_NOISE), out=out)
        return out.clip(-LIMIT, LIMIT, out=out)
    if mapping.levels is None:
        _by_point(symbols, noise, mapping.points, mapping.bits_per_symbol, out)
    elif len(mapping.levels) == 2:
        _by_sign(symbols.view(np.float32), noise, mapping.levels, out)
    else:
        _by_axis(symbols.view(np.float32), noise, mapping.levels, mapping.bits_per_symbol // 2, out)
    return out


def differential(symbols: Samples, noise: Floats, mapping: BitMapping, past: Floats) -> tuple[Floats, Floats]:
    """The ratios, and the next `past`: P(sector) of the last symbols, of shape (symmetry, lag)."""
    size = mapping.bits_per_symbol
    out = np.empty(len(symbols) * size, np.float32)
    odds = np.zeros((mapping.symmetry, past.shape[1] + len(symbols)), np.float32)
    odds[:, : past.shape[1]] = past
    if mapping.levels is None:
        _by_turn(symbols, noise, mapping.points, size, mapping.sectors, mapping.turned, odds, out)
    else:
        opposite = mapping.turned[2, : len(mapping.levels)] % len(mapping.levels)
        _by_turned_axis(symbols, noise, mapping.levels, size // 2, opposite, odds, out)
    return out, odds[:, len(symbols) :]


@inline
def _exp2(x: np.float32) -> np.float32:
    """Within 6e-5, for x from _FLOOR to 0."""
    whole = np.floor(x + _HALF)
    f = x - whole
    scale = np.int32((np.int32(whole) + 127) << 23).view(np.float32)
    return np.float32(scale * (_ONE + f * (_E1 + f * (_E2 + f * (_E3 + f * _E4)))))


@inline
def _log_ratio(a: np.float32, b: np.float32) -> np.float32:
    """ln(a / b) within 2e-4, from the exponents and a series in the mantissas."""
    i, j = np.float32(a).view(np.int32), np.float32(b).view(np.int32)
    m = np.int32(i & 0x7FFFFF | 0x3F800000).view(np.float32)
    n = np.int32(j & 0x7FFFFF | 0x3F800000).view(np.float32)
    s = (m - n) / (m + n)
    octaves = np.float32(np.int32((i >> 23) - (j >> 23)))
    return np.float32(octaves * _LN_2 + s * (_L1 + s * s * (_L3 + s * s * _L5)))


@kernel
def _weigh(tile: Floats, count: int, points: Samples, weights: Floats) -> None:
    """weights[p, t], relative to the nearest point. `tile` has rows I, Q, noise, and one of scratch."""
    x, y, noise, best = tile[0], tile[1], tile[2], tile[3]
    for t in range(count):
        noise[t], best[t] = _LOG2_E / max(noise[t], _LEAST_NOISE), np.float32(np.inf)
    for p in range(len(points)):
        i, q, row = points[p].real, points[p].imag, weights[p]
        for t in range(count):
            row[t] = (x[t] - i) * (x[t] - i) + (y[t] - q) * (y[t] - q)
            best[t] = min(best[t], row[t])
    for p in range(len(points)):
        row = weights[p]
        for t in range(count):
            row[t] = _exp2(max((best[t] - row[t]) * noise[t], _FLOOR))


@kernel
def _marginalise(weights: Floats, count: int, size: int, sums: Floats, out: Floats, stride: int) -> None:
    """Writes `size` ratios for each symbol, `stride` apart. Each bit folds the rows in half."""
    zero, one = sums[0], sums[1]
    for bit in range(size):
        half = 1 << (size - 1 - bit)
        for t in range(count):
            zero[t] = one[t] = 0
        for p in range(half):
            low, high = weights[p], weights[p + half]
            for t in range(count):
                a, b = low[t], high[t]
                zero[t], one[t], low[t] = zero[t] + a, one[t] + b, a + b
        for t in range(count):
            zero[t] = max(min(_log_ratio(zero[t], one[t]), _LIMIT), -_LIMIT)
        column = out[bit::stride]
        for t in range(count):
            column[t] = zero[t]


@kernel
def _load(symbols: Samples, noise: Floats, count: int, tile: Floats) -> None:
    for t in range(count):
        tile[0, t], tile[1, t], tile[2, t] = symbols[t].real, symbols[t].imag, noise[t]


@entry
def _by_sign(axes: F4_1D, noise: F4_1D, levels: C8_1D, out: F4_1D) -> None:
    slope = np.float32(4) * levels[0].real
    for n in range(len(noise)):
        gain = slope / max(noise[n], _LEAST_NOISE)
        out[2 * n] = max(min(axes[2 * n] * gain, _LIMIT), -_LIMIT)
        out[2 * n + 1] = max(min(axes[2 * n + 1] * gain, _LIMIT), -_LIMIT)


@entry(allocates=True)
def _by_axis(axes: F4_1D, noise: F4_1D, levels: C8_1D, size: int, out: F4_1D) -> None:
    tile, weights = np.zeros((4, _TILE), np.float32), np.empty((len(levels), _TILE), np.float32)
    for at in range(0, len(axes), _TILE):
        count, values, powers = min(_TILE, len(axes) - at), axes[at:], noise[at // 2 :]
        for t in range(count):
            tile[0, t] = values[t]
        for t in range(count // 2):
            tile[2, 2 * t] = tile[2, 2 * t + 1] = powers[t]
        _weigh(tile, count, levels, weights)
        _marginalise(weights, count, size, tile[2:], out[at * size :], size)


@entry(allocates=True)
def _by_point(symbols: C8_1D, noise: F4_1D, points: C8_1D, size: int, out: F4_1D) -> None:
    tile, weights = np.empty((4, _TILE), np.float32), np.empty((len(points), _TILE), np.float32)
    for at in range(0, len(symbols), _TILE):
        count = min(_TILE, len(symbols) - at)
        _load(symbols[at:], noise[at:], count, tile)
        _weigh(tile, count, points, weights)
        _marginalise(weights, count, size, tile[2:], out[at * size :], size)


@kernel
def _add_product(total: Floats, a: Floats, b: Floats, count: int) -> None:
    for t in range(count):
        total[t] += a[t] * b[t]


@entry(allocates=True)
def _by_turn(
    symbols: C8_1D,
    noise: F4_1D,
    points: C8_1D,
    size: int,
    sectors: I8_1D,
    turned: I8_2D,
    odds: F4_2D,
    out: F4_1D,
) -> None:
    tile, ones = np.empty((4, _TILE), np.float32), np.ones(_TILE, np.float32)
    weights, data = np.empty((len(points), _TILE), np.float32), np.empty((len(points), _TILE), np.float32)
    lag = odds.shape[1] - len(symbols)
    for at in range(0, len(symbols), _TILE):
        count = min(_TILE, len(symbols) - at)
        _load(symbols[at:], noise[at:], count, tile)
        _weigh(tile, count, points, weights)
        for p in range(len(points)):
            _add_product(odds[sectors[p]][at + lag :], weights[p], ones, count)
        data.fill(0)
        for p in range(len(points)):
            for turn in range(len(turned)):
                _add_product(data[p], odds[turn][at:], weights[turned[turn, p]], count)
        _marginalise(data, count, size, tile[2:], out[at * size :], size)


@kernel
def _weigh_axis(
    values: Floats, noise: Floats, count: int, levels: Samples, tile: Floats, weights: Floats
) -> None:
    """P(level) for every other value. Rows 2 and 3 of `tile` get P(positive) and P(negative)."""
    positive, negative = tile[2], tile[3]
    for t in range(count):
        tile[0, t], tile[2, t] = values[2 * t], noise[t]
    _weigh(tile, count, levels, weights)
    for t in range(count):
        positive[t] = negative[t] = 0
    for p in range(len(levels)):
        side, row = positive if levels[p].real > 0 else negative, weights[p]
        for t in range(count):
            side[t] += row[t]
    scale = tile[0]
    for t in range(count):
        scale[t] = _ONE / (positive[t] + negative[t])
        positive[t], negative[t] = positive[t] * scale[t], negative[t] * scale[t]
    for p in range(len(levels)):
        row = weights[p]
        for t in range(count):
            row[t] *= scale[t]


@entry(allocates=True)
def _by_turned_axis(
    symbols: C8_1D, noise: F4_1D, levels: C8_1D, size: int, opposite: I8_1D, odds: F4_2D, out: F4_1D
) -> None:
    """`_by_turn` for each axis: turned back by 0 to 3 quarters, I is x, y, -x, -y and Q is y, -x, -y, x."""
    tiles, weights = np.zeros((2, 4, _TILE), np.float32), np.empty((3, len(levels), _TILE), np.float32)
    axes, data, lag = symbols.view(np.float32), weights[2], odds.shape[1] - len(symbols)
    for at in range(0, len(symbols), _TILE):
        count = min(_TILE, len(symbols) - at)
        for axis in range(2):
            _weigh_axis(axes[2 * at + axis :], noise[at:], count, levels, tiles[axis], weights[axis])
        for sector in range(4):
            row, x, y = odds[sector][at + lag :], tiles[0, 2 + (0 < sector < 3)], tiles[1, 2 + (sector > 1)]
            for t in range(count):
                row[t] = max(x[t] * y[t], _LEAST_ODDS)
        for axis in range(2):
            data.fill(0)
            for turn in range(4):
                place = (axis + turn) % 4
                for p in range(len(levels)):
                    source = weights[place % 2, opposite[p] if place > 1 else p]
                    _add_product(data[p], odds[turn][at:], source, count)
            _marginalise(data, count, size, tiles[0, 2:], out[(2 * at + axis) * size :], 2 * size)
