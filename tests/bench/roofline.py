"""The shared kernels' useful arithmetic, as a share of the measured peak of fused multiply-adds."""

from functools import partial

import numpy as np

from blindrx.dsp import fft, fir, resample
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit.kernel import inline
from tests.bench import kernels
from tests.helpers import noise

COUNT, ROUNDS = 1024, 2000


def repeated(function, *arguments):
    """Loops inside a kernel, so that the cost of a call from Python does not count."""

    @inline
    def loop(*given):
        for _ in range(ROUNDS):
            function(*given)

    return partial(loop, *arguments)


def shared(_):
    x, out, peak = noise(1, 2, 2 * COUNT), np.zeros((2, 2 * COUNT), np.complex64), kernels.peak_flops()
    table, one = resample.design(0.39, 0.61, rejection_db=58.0), resample.ONE
    square, edge = np.zeros((32, 40), np.complex64), np.zeros((2, 40), np.complex64)
    taps, bounds, batches = noise(2, 2, 16), np.array([0, 16, 32]), (lanes.batch(64), lanes.batch(64))
    yield "Kernel", "GFLOP/s", f"Share of {peak / 1e9:.0f} GFLOP/s"
    for name, operations, *call in [
        ("filter, 32 taps", 8 * 32 * COUNT, fir.filter_rows, x, 0, taps, out[0], COUNT),
        ("covariance, 32 taps", 8 * 64 * COUNT, fir.gram, x, 0, COUNT, bounds, square, edge),
        ("resampler, any ratio", 128 * COUNT, resample.interpolate, x, 0, one * 6 // 5, table, out, 0, COUNT),
        ("resampler, ratio near 1", 128 * COUNT, resample.retime, x, one // 3, one, table, out, 0, COUNT),
        ("FFT, 64 points", 16 * 5 * 64 * 6, fft.transform, fft.plan(64), *batches, False),
    ]:
        flops = ROUNDS * operations / kernels.best_seconds(repeated(*call))[0]
        yield name, f"{flops / 1e9:.0f}", f"{flops / peak:.0%}"


def equalizers(_):
    yield "Kernel", "MS/s", "Against", "Share of peak"
    for row in kernels.rows():
        against = f"{row.rate / row.peer_rate:.1f}x {row.peer} ({row.peer_rate:.3g})"
        yield row.name, f"{row.rate:.0f}", against, f"{row.roofline:.0%}"
