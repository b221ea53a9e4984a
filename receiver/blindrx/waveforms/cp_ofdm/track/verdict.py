"""The verdict on each OFDM symbol."""

import math

from blindrx.arrays import Array
from blindrx.dsp import lock
from blindrx.dsp import misfit as misfits
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.waveforms.cp_ofdm.layout import Grid
from blindrx.waveforms.cp_ofdm.track import state as s


@inline
def good_limit(loops: s.Loops) -> float:
    """Halfway between the misfit of this signal and that of noise."""
    return float(min((1 + loops.usual) / 2, misfits.GOOD_MISFIT + 0.02))


@kernel
def judge(grid: Grid, loops: s.Loops, batch: s.Batch, count: int, verdicts: Array) -> int:
    """Writes a verdict for each of `count` symbols, marks those to learn from, and returns the number done.

    One symbol has few carriers, so the test is a CUSUM: S ← max(S + misfit − limit, 0).
    """
    figures, limit = batch.figures, good_limit(loops)
    patience = max(1.0, 48 / len(grid.data))
    if loops.batches == 0:  # a run must not begin on a lucky symbol of noise
        opening, total, seen = min(count, max(4, math.ceil(128 / len(grid.data)))), 0.0, 0
        for lane in range(opening):
            total += 0.0 if figures[s.IS_TRAINING, lane] else figures[s.MISFIT, lane] - limit
            seen += not figures[s.IS_TRAINING, lane]
        loops.cusum = 100.0 if total > 0 and seen else 0.0
    v.store(figures, (s.LEARN, 0), v.zeros())
    for lane in range(count):
        misfit = figures[s.MISFIT, lane]
        if not figures[s.IS_TRAINING, lane]:
            loops.cusum = max(loops.cusum + misfit - limit, 0.0)
            if misfit < limit and loops.cusum < 0.5:
                figures[s.LEARN, lane] = 1
                loops.usual += (misfit - loops.usual) / 64
        verdicts[lane] = lock.GOOD if loops.cusum == 0 else lock.DOUBTFUL
        if loops.cusum > 3 * patience:
            verdicts[lane] = lock.LOST
            return lane + 1
    return count
