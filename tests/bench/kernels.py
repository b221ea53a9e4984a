"""The adaptive equalizers' kernels against liquid-dsp's, in input samples per CPU-second.

Both sides get the same QPSK at two samples a symbol, and every symbol enters the update. Ours and the peer
are timed in turns and the best pass of each counts. A kernel that has not equalized the channel is an error.
"""

import ctypes
import time
from functools import partial
from typing import NamedTuple

import numpy as np

from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import F4_1D
from blindrx.waveforms.single_carrier import giannakis as gh
from tests.bench.peers import liquid
from tests.waveforms.single_carrier.paper import links

SYMBOLS, RLS_PEER_SYMBOLS, BLOCK, PASSES = 65_536, 512, 32, 9
CHAINS = 10 if v.WIDE else 5


class Row(NamedTuple):
    name: str
    rate: float
    """Million input samples per CPU-second."""
    peer: str
    peer_rate: float
    roofline: float
    """Useful arithmetic, as a share of the measured peak of fused multiply-adds."""


@entry
def multiply_add(values: F4_1D, rounds: int):
    """CHAINS independent recursions, enough to hide the latency of two multiply-add units."""
    s, t = v.load(values, 0), v.load(values, 1)
    a, b, c, d, e = (
        v.load(values, 2),
        v.load(values, 3),
        v.load(values, 4),
        v.load(values, 5),
        v.load(values, 6),
    )
    f, g, h, i, j = (
        v.load(values, 7),
        v.load(values, 8),
        v.load(values, 9),
        v.load(values, 10),
        v.load(values, 11),
    )
    for _ in range(rounds):
        a, b, c, d, e = a * s + t, b * s + t, c * s + t, d * s + t, e * s + t
        f, g, h, i, j = f * s + t, g * s + t, h * s + t, i * s + t, j * s + t
    return v.total(a + b + c + d + e + (f + g + h + i + j if v.WIDE else v.zeros()))


def best_seconds(*jobs):
    def seconds(job):
        start = time.process_time()
        job()
        return time.process_time() - start

    return np.min([[seconds(job) for job in jobs] for _ in range(PASSES)], axis=0)


def peak_flops(rounds=2_000_000):
    (seconds,) = best_seconds(partial(multiply_add, np.linspace(0.1, 0.9, 32, dtype=np.float32), rounds))
    return rounds * CHAINS * v.LANES * 2 / seconds


def rows():
    """Measures every row."""
    channel, peers, peak = links.two_rays(), liquid("liquid_equalizers.c"), peak_flops()
    channel /= np.sqrt(links.noise_power(channel, 0))
    noise = links.noise_power(channel, 25)
    x = links.transmit(np.random.default_rng(1), channel, SYMBOLS + 64, noise, name="qpsk")[0][0]
    x, out = x.astype(np.complex64), np.empty(SYMBOLS + 8, np.complex64)
    source, sink = ctypes.c_void_p(x.ctypes.data), ctypes.c_void_p(out.ctypes.data)
    measured = []
    for taps in 16, 32:
        start = gh.Statistics.estimate(x[:8000], taps // 2 - 1)
        spike = np.eye(taps)[taps // 2 + 1]
        lms = "eqlms", SYMBOLS, partial(peers.run_eqlms, source, SYMBOLS, taps, 0, sink)
        cma = "eqlms (blind)", SYMBOLS, partial(peers.run_eqlms, source, SYMBOLS, taps, 1, sink)
        rls = "eqrls", RLS_PEER_SYMBOLS, partial(peers.run_eqrls, source, RLS_PEER_SYMBOLS, taps, sink)
        for name, equalizer, (peer, peer_symbols, run_peer), flops in [
            (f"LMS in blocks of {BLOCK}", gh.CyclicLMS(start, block=BLOCK), lms, 16 * taps),
            (f"CMA in blocks of {BLOCK}", gh.CMA(spike, block=BLOCK), cma, 16 * taps),
            ("cyclic LMS, every symbol", gh.CyclicLMS(start), lms, 16 * taps),
            ("CMA, every symbol", gh.CMA(spike), cma, 16 * taps),
            ("cyclic RLS, with guards", gh.CyclicRLS(start), rls, 24 * taps**2),
        ]:
            ours, theirs = best_seconds(partial(equalizer.adapt, x, 0, SYMBOLS, out), run_peer)
            if not (error := links.blind_mse(equalizer.taps, channel, noise)) < 0.03:
                raise RuntimeError(f"{name} did not equalize: its mean squared error is {error:.3f}")
            rate, peer_rate = 2e-6 * SYMBOLS / ours, 2e-6 * peer_symbols / theirs
            share = flops * SYMBOLS / ours / peak
            measured.append(Row(f"{name}, {taps} taps", float(rate), peer, float(peer_rate), float(share)))
    return measured
