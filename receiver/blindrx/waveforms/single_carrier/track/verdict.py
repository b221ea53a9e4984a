"""The verdict on a tile, and how much of a lost one is still good."""

import math

from blindrx.dsp.decide import Slicer
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import (
    C8_1D,
    C8_2D,
)
from blindrx.dsp.lock import DOUBTFUL, GOOD, GOOD_MISFIT, LOST, LOST_MISFIT, hidden_noise, misfit_vector
from blindrx.waveforms.single_carrier.track.dfe import feeds_itself
from blindrx.waveforms.single_carrier.track.phase_loop import NARROWEST, WIDEST, Loop, decide_tile
from blindrx.waveforms.single_carrier.track.state import (
    DECIDED,
    GROUP,
    OUTPUT,
)

_LARGEST_LEVEL_STEP = 2.5


@entry
def judge_tile(s: Loop, slicer: Slicer) -> int:
    """The verdict on the tile just decided. A good one also updates the running figures and the loop."""
    # Lost samples or a new channel may leave the eye open, but not the delay and rotation as they were.
    half_sector = math.pi / slicer.symmetry
    jumped = s.peak_error > 0.45 * half_sector and s.peak_error**2 > 36 * s.noise / (2 * GROUP)
    if (
        jumped
        or not 1 / _LARGEST_LEVEL_STEP < squared(s.gain_step) < _LARGEST_LEVEL_STEP
        or s.calmer_half > s.usual + min(4 * s.usual + 0.05, 0.45)
        or not (s.misfit < LOST_MISFIT and s.error < 1e4)
    ):
        return LOST
    if s.later_half > max(LOST_MISFIT, 2 * s.usual):
        return LOST  # the signal ended inside the tile
    if s.misfit > GOOD_MISFIT:
        return DOUBTFUL
    s.usual += 0.25 * (s.misfit - s.usual)
    s.noise += 0.25 * (min(s.error, 4 * s.noise + 1e-4) - s.noise)
    s.bandwidth = min(max(s.bandwidth * (1 + 0.25 * (s.coherence - 0.03)), NARROWEST), WIDEST)
    return GOOD


@entry
def group_misfit(work: C8_2D, at: int, slicer: Slicer) -> float:
    """The misfit of the GROUP symbols from `at`."""
    return (
        float(v.total(misfit_vector(v.load(work, (OUTPUT, at)), v.load(work, (DECIDED, at)), slicer))) / GROUP
    )


@entry
def is_edge(s: Loop, work: C8_2D, at: int, slicer: Slicer) -> bool:
    """Whether the two groups from `at` fit no better than noise, as before a burst or after it."""
    misfit = (group_misfit(work, at, slicer) + group_misfit(work, at + GROUP, slicer)) / 2
    return bool(misfit > LOST_MISFIT + 1.5 * s.usual)


def decide_prefix(before: Loop, work: C8_2D, count: int, table: C8_2D, slicer: Slicer) -> int:
    """Decides a lost tile again as far as the change, from the loop as it was before, and says how far.

    Each length is tried on its own, since smoothing would carry the later noise back into it.
    """
    usual, surplus, most, length = before.usual, 0.0, 0.0, 0
    limit = min(3 * usual + 0.05, (usual + 1) / 2)
    for end in range(GROUP, count + 1, GROUP):
        decide_tile(before.copied(), work, end, table, slicer)
        surplus += limit - group_misfit(work, end - GROUP, slicer)
        if not surplus > most - 1.5 * limit:
            break
        if surplus > most:
            most, length = surplus, end
    if length:
        decide_tile(before.copied(), work, length, table, slicer)
    return 0 if len(table) and feeds_itself(work, length) else length


@entry
def true_noise(s: Loop) -> float:
    """The error power, corrected for wrong decisions, which lie closer than the right ones would."""
    error = s.error if s.error > 1.5 * s.noise else s.noise
    return float(max(error, 1e-9) * hidden_noise(s.usual))


@entry
def is_pattern(decided: C8_1D, count: int, slicer: Slicer) -> bool:
    """Whether decisions repeat or frequency steadily, as those on a tone do. Such a tile proves nothing.

    BPSK is allowed more, since the flags between packets change sign only once in eight symbols.
    """
    products, energy = v.zeros(), v.zeros()
    for n in range(0, count - GROUP, GROUP):
        products += v.multiply_conjugate(v.load(decided, n + 1), v.load(decided, n))
        energy += v.load(decided, n) * v.load(decided, n)
    return bool(squared(v.complex_total(products)) > (0.8 if slicer.is_real else 0.5) * v.total(energy) ** 2)
