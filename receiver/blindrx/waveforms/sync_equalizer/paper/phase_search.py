"""Theorem 1 when nothing is known of block timing or carrier: try the phases, and keep the best.

The power that an equalizer leaves in the guard is its mean squared error. The phase with the least
therefore also gives the best delay, which Theorem 3 must leave to chance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.waveforms.sync_equalizer.paper.theorems import (
    Equalizer,
    equalizer_of,
    signal_whitener,
    weakest,
    weights_of,
    whitener,
)
from blindrx.waveforms.sync_equalizer.paper.windows import Windows

_FINALISTS = 3
_RIVAL_MARGIN = 0.25  # a delay whose error is greater by this much no longer mixes into the best one


class Solutions(NamedTuple):
    """Of Theorem 1 at one phase."""

    residual: float
    phase: int
    rivals: Array
    """The best w as a column, and then any that are nearly as good, whose delays lie whole blocks away."""


def solutions_by_phase(windows: Windows, order: int, stride: int) -> list[Solutions]:
    """At every `stride`-th phase, the best first."""
    white = signal_whitener(windows, None)
    delays = -(-(windows.length + order) // windows.period)  # that one phase may allow
    found = []
    for phase in range(0, windows.period, stride):
        guard = white.conj().T @ windows.folded(windows.guard_phases(phase)) @ white
        values, vectors = weakest(guard, delays)
        found.append(Solutions(values[0], phase, white @ vectors[:, values < values[0] + _RIVAL_MARGIN]))
    return sorted(found, key=lambda solutions: solutions.residual)


def searched_equalizer(windows: Windows, order: int, *, stride: int = 1) -> Equalizer:
    """The best Theorem 1 equalizer over every `stride`-th phase, for a channel of at most that order."""
    if stride < 1 or order < 0:
        raise ValueError(f"stride must be at least 1 and order at least 0, not {stride} and {order}")
    period, solutions = windows.period, solutions_by_phase(windows, order, stride)
    if solutions[0].rivals.shape[1] == 1:
        return equalizer_of(windows, solutions[0].rivals[:, 0], solutions[0].phase)

    lagged = windows.plain(range(period), (0, period))
    scored = []
    for _, phase, rivals in solutions[:_FINALISTS]:
        for weights in (rivals[:, 0], *_single_delays(rivals, lagged).T):
            equalizer = equalizer_of(windows, weights, phase)
            now, later = _outputs(weights[:, None], lagged)
            scored.append((equalizer.residual + abs(later.item() / now.item()) ** 2, equalizer))
    return min(scored, key=lambda entry: entry[0])[1]


def _outputs(weights: Array, lagged: Array) -> tuple[Array, Array]:
    """The covariance of some equalizers' outputs, and their correlation with those one block later."""
    half = len(weights)
    now, later = lagged[:half, :half], lagged[:half, half:]
    return weights.conj().T @ now @ weights, weights.conj().T @ later @ weights


def _single_delays(rivals: Array, lagged: Array) -> Array:
    """Unmixes equalizers whose delays lie whole blocks apart, all of which leave the guard empty.

    Between single delays, the correlation J over one block is a shift. Then Σₖ (Jᵏ)ᴴ Jᵏ − Jᵏ (Jᵏ)ᴴ is
    diagonal, with a different value for each delay. This does the work of Theorem 2 without its need
    for the channel's order, and is not confined to the smallest and largest delays.
    """
    rivals = rivals @ whitener(_outputs(rivals, lagged)[0])
    shift = _outputs(rivals, lagged)[1]
    powers = (np.linalg.matrix_power(shift, k + 1) for k in range(len(shift)))
    place = sum(power.conj().T @ power - power @ power.conj().T for power in powers)
    return np.asarray(rivals @ np.linalg.eigh(place)[1])


def prefix_carrier(samples: Array, block_symbols: int) -> float:
    """A first estimate of the carrier offset modulo 1 / M, from the turn of a cyclic prefix to its copy."""
    turn = np.vdot(samples[:, :-block_symbols], samples[:, block_symbols:])
    return float(np.angle(turn)) / (2 * np.pi * block_symbols)


def with_carrier_of(windows: Windows, equalizer: Equalizer) -> Windows:
    """The same windows, folded with the turn that the equalizer's output shows from prefix to copy."""
    if not windows.cyclic:
        return windows
    size = windows.block_symbols
    lagged = windows.plain(windows.guard_phases(equalizer.phase), (0, size))
    turn = _outputs(weights_of(equalizer)[:, None], lagged)[1].item()
    return replace(windows, carrier_offset=-float(np.angle(turn)) / (2 * np.pi * size))
