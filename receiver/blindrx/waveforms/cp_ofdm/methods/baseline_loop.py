"""The loop of `training` and `decision-directed`.

The paper renews its decision-directed estimate after every symbol, from the last 20. This does so after
every batch of 16, with a forgetting factor.
"""

from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.decide import decide
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.types import C8_2D, C8_3D, I8_1D, I8_2D
from blindrx.waveforms.cp_ofdm.delays import Modes
from blindrx.waveforms.cp_ofdm.methods import estimate as e
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.equalize import cells
from blindrx.waveforms.cp_ofdm.track.loop import Machine, Sink, close_batch, goes_on, open_batch

NEXT_ROW, SEQUENCES = range(2)


class Baseline(NamedTuple):
    forgetting_factor: float
    """1 ignores the decisions."""
    spans: I8_2D
    denoisers: C8_3D
    """(2·bands, carriers read, carriers read): the bands' matrices for training, and then for decisions."""
    measured: C8_2D
    """(antennas, K), before denoising."""
    sums: C8_2D
    """(antennas, K): the training sequence so far, correlated with what it should be."""
    progress: I8_1D
    """The training symbol that should come next, and how many whole sequences have come."""
    work: C8_2D


def denoisers(modes: Modes, precisions: Array) -> Samples:
    """For each row of precisions and each band, W such that measured @ W is as `Modes.fit`."""
    width = modes.basis.shape[2]
    result = np.zeros((len(precisions), len(modes.spans), width, -(-width // 8) * 8), np.complex64)
    for band, ((first, last, _, _), basis) in enumerate(zip(modes.spans, modes.basis, strict=True)):
        weighted = basis.conj() * precisions[:, None, first:last]
        gains = np.linalg.solve(weighted @ basis.T + np.eye(len(basis)), weighted)
        result[:, band, :, :width] = gains.mT @ basis
    return result.reshape(-1, *result.shape[2:])


@kernel
def _denoise(base: Baseline, kind: int, response: Samples) -> None:
    for a in range(len(response)):
        for band in range(len(base.spans)):
            matrix, first = base.denoisers[kind * len(base.spans) + band], base.spans[band, 0]
            for column in range(0, matrix.shape[1], 8):
                total = v.zeros()
                for k in range(len(matrix)):
                    measured = v.splat_complex(base.measured[a, first + k])
                    total += v.multiply(v.load(matrix, (k, column)), measured)
                v.store(base.work, (0, column), total)
            for k in range(base.spans[band, 2], base.spans[band, 3]):
                response[a, k] = base.work[0, k - first]


@kernel
def _train(machine: Machine, base: Baseline, size: int, response: Samples) -> None:
    """Starts afresh from each whole training sequence (eq. 22)."""
    known, count = machine.grid.training, len(machine.grid.used)
    for lane in range(size):
        row = int(machine.batch.figures[s.IS_TRAINING, lane]) - 1
        if row != 0 and row != base.progress[NEXT_ROW]:
            base.progress[NEXT_ROW] = 0
            continue
        for a in range(len(response)):
            for k in range(count):
                match = lanes.get_lane(machine.batch.spectra, a * count + k, lane) * known[row, k].conjugate()
                base.sums[a, k] = match + (base.sums[a, k] if row else 0)
        base.progress[NEXT_ROW] = (row + 1) % len(known)
        if row + 1 == len(known):
            base.progress[SEQUENCES] += 1
            for k in range(count):
                energy = 0.0
                for n in range(len(known)):
                    energy += known[n, k].real ** 2 + known[n, k].imag ** 2
                for a in range(len(response)):
                    base.measured[a, k] = base.sums[a, k] * (1 / energy) if energy else 0
            _denoise(base, 0, response)
            for a in range(len(response)):
                for k in range(count):
                    base.measured[a, k] = response[a, k]


@kernel
def _follow_decisions(machine: Machine, base: Baseline, response: Samples) -> None:
    grid, batch = machine.grid, machine.batch
    turn = lanes.get(batch.values, s.DEROTATION)
    if base.forgetting_factor == 1 or not v.total(v.load(batch.figures, (s.LEARN, 0))):
        return
    for k in range(len(grid.used)):
        decided = decide(lanes.times(lanes.get(batch.equalized, k), turn), grid.slicer)
        sent = lanes.plus(lanes.scaled(decided, cells(grid, machine.loops, k)[1]), e.sent_pilot(machine, k))
        for a in range(len(response)):
            measured, count = e.mean_ratio(machine, a, k, sent)
            base.measured[a, k] += (measured - base.measured[a, k]) * (1 - base.forgetting_factor**count)
    _denoise(base, 1, response)


@entry
def track(
    machine: Machine, own: e.Estimate, base: Baseline, data: C8_2D, origin: int, sink: Sink, at: int, end: int
) -> int:
    """As `loop.track`."""
    while goes_on(sink, at, end):
        size = open_batch(machine, data, origin, end - at, sink.verdicts[at:])
        _train(machine, base, size, own.response)
        e.apply(machine, own, size, sink.verdicts[at:])
        _follow_decisions(machine, base, own.response)
        at = close_batch(machine, size, own.errors, sink, at)
    return at
