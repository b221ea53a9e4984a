"""Runs cyclic RLS for long, and compares it as it goes with least squares in double precision.

python -m tests.waveforms.single_carrier.paper.endurance        # 1e8 symbols for each case
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from blindrx.waveforms.single_carrier import giannakis as gh
from tests.waveforms.single_carrier.paper import links

ORDER, CHUNK, POOL = 7, 100_000, 400_000
CASES = {(20, 0.999, True): -80, (60, 0.999, True): -50, (200, 0.999, False): -50, (30, 1, False): -28}
"""SNR in dB, forgetting factor and whether the first tap is given: the largest deviation allowed, in dB.

A blind first tap is refreshed only now and then, and with λ = 1 the reference has the shorter memory.
"""


class Result(NamedTuple):
    deviation_db: float
    """The worst power of the difference between the two outputs, at the best gain."""
    restarts: int


def deviation(taps, samples, forgetting, first_tap):
    """From the zero-delay solution for the last 20,000 windows."""
    y = sliding_window_view(samples[0, -40_000:].astype(complex), 2 * ORDER + 2)[::2, ::-1]
    weights = forgetting ** np.arange(len(y))[::-1]
    inverse = np.linalg.inv((y.conj().T * weights) @ y / weights.sum() + 1e-9 * np.eye(y.shape[1]))
    column = np.linalg.eigh(inverse[:2, :2])[1][:, 0] if first_tap is None else first_tap[0, ::-1].conj()
    ours, theirs = y @ taps[0], y @ inverse[:, :2] @ column
    return 1 - abs(np.vdot(ours, theirs)) ** 2 / (np.vdot(ours, ours) * np.vdot(theirs, theirs)).real


def run(symbols, snr_db, forgetting, told):
    """Feeds `symbols` of signal, with a stretch of silence or a bare tone before every fourth chunk."""
    rng, channel = np.random.default_rng(7), links.two_rays()
    pool = links.transmit(rng, channel, POOL, links.noise_power(channel, snr_db))[0].astype(np.complex64)
    first_tap = channel[:, :2] if told else None
    start = gh.Statistics.estimate(pool[:, :400], ORDER, first_tap=first_tap)
    rls = gh.CyclicRLS(start, forgetting_factor=forgetting)
    breaks = [np.zeros(CHUNK)] + [np.exp(0.3j * np.arange(CHUNK))] * (forgetting < 1)
    worst = 1e-15
    for chunk in range(symbols // CHUNK):
        if chunk % 4 == 1:
            rls.process(breaks[chunk // 4 % len(breaks)])
        samples = pool[:, 2 * rng.integers(POOL - CHUNK) :][:, : 2 * CHUNK]
        if not np.isfinite(rls.process(samples)).all():
            return Result(np.inf, rls.restarts)
        if chunk < 10 or chunk % 9 == 0:
            worst = max(worst, deviation(rls.taps, samples, forgetting, first_tap))
    return Result(float(10 * np.log10(worst)), rls.restarts)


if __name__ == "__main__":
    failures = 0
    for case, limit in CASES.items():
        result = run(100_000_000, *case)
        print("SNR {} dB, forgetting factor {}, first tap given {}:".format(*case), result, flush=True)
        failures += result.restarts or not result.deviation_db < limit
    raise SystemExit("cyclic RLS drifted from least squares" if failures else 0)
