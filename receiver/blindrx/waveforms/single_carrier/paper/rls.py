"""The kernel of cyclic RLS (eqs. 44 to 47): g = c·P·p_0, with P⁻¹ = Σ λᵃᵍᵉ y*yᵀ and c = Σ λᵃᵍᵉ.

The paper's recursion for P loses symmetry and overflows within some 10⁴ symbols at λ = 0.999, even in double
precision. This one updates a square root instead, P = S·Sᴴ (Potter's form). P then cannot become indefinite,
and S has half its range in dB, so single precision serves. With u = yᵀS, k = S·u* and α = λ + |u|²:

    S ← (S − k·u / (α + √(αλ))) / √λ,        g/c ← (g/c − k·yᵀg / cα) / λ

The divisions by λ are saved up for a PERIOD, at whose end g is also recomputed from S. Arrays are laid out as
in `gradient`. Cost: 24 real operations for each entry of S and symbol.
"""

import math

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.types import C8_1D, C8_2D, C16_2D, Record
from blindrx.dsp.linalg import cholesky
from blindrx.waveforms.single_carrier.paper.gradient import (
    COLUMN,
    DELAYED,
    SILENT,
    WEIGHTS,
    eight_products,
    exchange,
    product,
    taps_in_use,
    weighted_sum,
    window_energy,
)

PERIOD = 64
LONGEST_MEMORY = 2.0**17
"""Symbols. A smaller share than this of a new window would drown in rounding, so λ = 1 forgets from here."""
RANGE = 1e6
"""No diagonal entry of R⁻¹ may pass this at unit power, as it would where nothing excites the filter."""
_LOUD = 1e6  # a window this much above the usual power is a fault, and would take long to forget
_PROJECTION, _GAIN, _PROBE = range(3)  # the rows of scratch: u*, k, and a made-up window


class Memory(Record):
    stride: int
    forgetting: float
    loading: float
    count: float
    """c."""
    decay: float
    """λ to the power of the updates in this period."""
    recent: float
    """The part of c that they account for."""
    updates: int
    blind: bool
    """Whether p_0 follows the channel."""


@inline
def _project(x: Samples, at: int, root: Samples, scratch: Samples) -> float:
    """Stores u* = (yᵀS)*, and returns |u|²."""
    width, sums = root.shape[1], v.zeros()
    for k in range(0, width, 8):
        re, im = weighted_sum(root, k, width, x, at, width)
        u = v.plus_j(re, im)
        v.store(scratch, (_PROJECTION, k), u * v.splat_complex(1 - 1j))
        sums += u * u
    return float(v.total(sums))


@inline
def _multiply(root: Samples, scratch: Samples) -> None:
    """Stores k = S·u*."""
    width = root.shape[1]
    for row in range(0, width, 8):
        v.store(scratch, (_GAIN, row), eight_products(root, row * width, width, scratch, _PROJECTION))


@inline
def _absorb(x: Samples, at: int, root: Samples, scratch: Samples, decay: float) -> float:
    """Takes a window into S with weight 1 / decay, leaves k in the scratch, and returns α."""
    alpha = decay + _project(x, at, root, scratch)
    _multiply(root, scratch)
    share, width = v.splat(1 / (alpha + math.sqrt(alpha * decay))), root.shape[1]
    for k in range(0, width, 8):
        u = v.load(scratch, (_PROJECTION, k)) * v.splat_complex(1 - 1j) * share
        turned = v.plus_j(v.zeros(), u)
        row = 0
        while row < width:
            for n in range(8):  # a constant, so that it is unrolled
                gain = scratch[_GAIN, np.uint64(row + n)]
                entries = v.load(root, (row + n, k)) - u * v.splat(gain.real) - turned * v.splat(gain.imag)
                v.store(root, (row + n, k), entries)
            row += 8
    return alpha


@inline
def _correct(state: Samples, row: int, scratch: Samples, error: complex, scale: float) -> None:
    """g ← scale·(g − error·k)."""
    for k in range(0, state.shape[1], 8):
        change = v.multiply(v.load(scratch, (_GAIN, k)), v.splat_complex(error))
        v.store(state, (row, k), (v.load(state, (row, k)) - change) * v.splat(scale))


@kernel
def _load_diagonal(state: Samples, root: Samples, scratch: Samples, loading: float, ceiling: float) -> None:
    """Adds `loading` to the diagonal of P⁻¹, and more wherever that of P has passed the ceiling.

    Each addition is an update with a made-up window that holds a single 1.
    """
    for row in range(taps_in_use(state)):
        sums = v.zeros()
        for k in range(0, root.shape[1], 8):
            sums += v.load(root, (row, k)) * v.load(root, (row, k))
        weight = loading + (2 / ceiling if v.total(sums) > ceiling else 0.0)
        if weight > 0:
            scratch[_PROBE, row] = 1
            share = 1 / _absorb(scratch[_PROBE], 0, root, scratch, 1 / weight)
            scratch[_PROBE, row] = 0
            _correct(state, DELAYED, scratch, state[DELAYED, row] * share, 1.0)


@kernel
def _follow_first_tap(root: Samples, column: Samples, first: int, count: float, system: Array) -> None:
    """One step of the power method towards the main eigenvector of the prediction error's covariance D.

    The paper holds h(0) fixed, which fails once it turns. D⁻¹ is the newest block of c·P, so it is at hand.
    The new p is D·p, whose phase follows on from the old one, scaled to give outputs of unit power.
    """
    stride = system.shape[1]
    matrix, solution = system[:stride], system[stride]
    for i in range(stride):
        for j in range(stride):
            sums = v.zeros()
            for k in range(0, root.shape[1], 8):
                sums += v.multiply_conjugate(v.load(root, (first + i, k)), v.load(root, (first + j, k)))
            system[i, j] = v.complex_total(sums) * count
        system[i, i] *= 1 + 1e-6  # above the rounding of the sums, so that the pivots stay positive
        solution[i] = column[first + i]
    if not cholesky.factor(matrix, 0.0, matrix):
        return
    cholesky.solve(matrix, solution)
    power = 0.0
    for i in range(stride):
        power += (solution[i] * column[first + i].conjugate()).real
    if 0 < power < math.inf:
        for i in range(stride):
            column[first + i] = solution[i] * (1 / math.sqrt(power))


@kernel
def _end_period(m: Memory, state: Samples, root: Samples, scratch: Samples, system: Array) -> None:
    size = taps_in_use(state)
    for k in range(0, root.size, 8):
        v.store(root, k, v.load(root, k) * v.splat(1 / math.sqrt(m.decay)))
    _load_diagonal(state, root, scratch, m.loading * m.recent, RANGE / m.count)
    m.decay, m.recent, m.updates = 1.0, 0.0, 0
    if m.blind:
        _follow_first_tap(root, state[COLUMN], size - m.stride, m.count, system)
    for k in range(size):
        scratch[_PROBE, k] = state[COLUMN, k].conjugate()
    _project(scratch[_PROBE], 0, root, scratch)
    for k in range(size):
        scratch[_PROBE, k] = 0
    _multiply(root, scratch)
    for k in range(0, root.shape[1], 8):
        v.store(state, (WEIGHTS, k), v.load(scratch, (_GAIN, k)) * v.splat(m.count))


@entry
def adapt_rls(
    x: C8_1D,
    at: int,
    count: int,
    m: Memory,
    state: C8_2D,
    root: C8_2D,
    scratch: C8_2D,
    system: C16_2D,
    recent: C8_1D,
    seen: int,
    out: C8_1D,
) -> None:
    """Filters each window, then learns from it. `scratch` has 3 rows; `system` is (stride + 1) × stride.

    With a ring `recent` of d > 0 places, the output comes from the least-squares fit to the output of d
    symbols before, which shares P: eq. 33 with C_2y for C_2x, as in the paper's Experiment 2.
    """
    usual = taps_in_use(state)
    for n in range(count):
        start = at + n * m.stride
        out[n] = z = product(x, start, state, WEIGHTS)
        usable, wanted = SILENT * usual < window_energy(x, start, state) < _LOUD * usual, z
        if len(recent):
            wanted = exchange(recent, seen + n, z if usable else 0j)
            out[n] = product(x, start, state, DELAYED)
        if not usable:
            continue
        forgetting = m.forgetting if m.count < LONGEST_MEMORY else 1 - 1 / LONGEST_MEMORY
        kept = forgetting * m.count
        m.count, m.decay = kept + 1, m.decay * forgetting
        share = 1 / _absorb(x, start, root, scratch, m.decay)
        _correct(state, WEIGHTS, scratch, z * share, (kept + 1) / kept)
        if len(recent):
            _correct(state, DELAYED, scratch, (out[n] - wanted) * share, 1.0)
        m.recent, m.updates = forgetting * m.recent + 1, m.updates + 1
        if m.updates == PERIOD:
            _end_period(m, state, root, scratch, system)
