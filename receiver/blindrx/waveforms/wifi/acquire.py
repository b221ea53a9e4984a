"""Finds preambles, and takes the carrier offset and the FFT window from them.

The short training repeats every 16 samples. The trigger is the *end* of that repetition, so a tone or a
DC offset, which repeat for ever, do not fire it. The long training must then be there too. Every test
is a ratio, so no level is assumed, and looks only at samples near it, so no history can mislead it.
"""

import math

import numpy as np

from blindrx.arrays import Floats, Samples
from blindrx.codes import wlan
from blindrx.dsp import ofdm
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.lanes import COUNTING, phasors
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C8_2D
from blindrx.waveforms.wifi import workspace as ws

PERIOD = 16
REACH = 672
"""Samples from the search position that finding a preamble and reading its header may touch."""

_WINDOW, _LATER = 7, 4  # in periods: what is summed, and how much later the repetition must have faded
_REPEATS = 0.3**2  # squared correlation; a frame at -3 dB SNR gives 0.33, and noise passes once in 20,000
_FADED = 0.6**2
_FIRST_LAG, _LAGS, _SPREAD = 104, 144, 24  # where the long training is sought, and its echoes
_SPAN = _LAGS + 2 * _SPREAD + wlan.FFT_SIZE
_LONG = ofdm.modulate(ofdm.spectrum(wlan.LONG_TRAINING), 0).astype(np.complex64)


@inline
def _correlate(x: Samples, at: int, count: int, lag: int) -> tuple[complex, float, float]:
    """Σ x[n + lag]·conj(x[n]) over `count` columns of all antennas, and the energy of each factor."""
    cross, early, late = v.zeros(), v.zeros(), v.zeros()
    for row in range(x.shape[0]):
        for n in range(at, at + count, 8):
            a, b = v.load(x, (row, n)), v.load(x, (row, n + lag))
            cross, early, late = cross + v.multiply_conjugate(b, a), early + a * a, late + b * b
    return np.complex128(v.complex_total(cross)), np.float64(v.total(early)), np.float64(v.total(late))


@inline
def _repetition(x: Samples, at: int) -> tuple[complex, float]:
    cross, early, late = _correlate(x, at, _WINDOW * PERIOD, PERIOD)
    return cross, squared(cross) / (early * late + 1e-300)


@kernel
def _match(x: Samples, at: int, frequency: float, gain: float, turned: Samples, profile: Floats) -> None:
    """profile[2n] is the power of the correlation with the long training at column at + n."""
    profile[:] = 0
    for row in range(x.shape[0]):
        for n in range(0, len(turned), 8):
            turn = phasors((v.load(COUNTING, 0) + v.splat(n)) * v.splat(-frequency))
            v.store(turned, n, v.multiply(v.load(x, (row, at + n)), turn) * v.splat(gain))
        for n in range(0, _SPAN, 16):
            a, b, c, d = v.zeros(), v.zeros(), v.zeros(), v.zeros()
            for k in range(wlan.FFT_SIZE):
                first, second = v.load(turned, n + k), v.load(turned, n + k + 8)
                re, im = v.splat(_LONG[k].real), v.splat(_LONG[k].imag)
                a, b, c, d = a + first * re, b + first * im, c + second * re, d + second * im
            v.store(profile, 2 * n, v.load(profile, 2 * n) + v.power(v.minus_j(a, b)))
            v.store(profile, 2 * n + 16, v.load(profile, 2 * n + 16) + v.power(v.minus_j(c, d)))


@kernel
def _strongest_path(profile: Floats) -> int:
    """The lag at which both training symbols match best, or -1 if they match no better than chance."""
    peak, best = 0, 0.0
    for n in range(_SPREAD, _SPREAD + _LAGS):
        both = min(profile[2 * n], profile[2 * (n + wlan.FFT_SIZE)])
        if both > best:
            peak, best = n, both
    around = 0.0
    for n in range(peak - _SPREAD, peak + _SPREAD):
        around += profile[2 * max(n, 0)]
    return peak if best > 6 / (2 * _SPREAD) * around else -1


@kernel
def _window_start(profile: Floats, peak: int) -> int:
    """Places the prefix over the paths: one outside it costs its power for each sample by which it is.

    A slight pull towards the middle decides among the places that cover them all.
    """
    floor = 0.0
    for n in range(6):
        floor += (profile[2 * (peak - _SPREAD + n)] + profile[2 * (peak + _SPREAD - n)]) / 12
    floor = max(4 * floor, 0.005 * profile[2 * peak])
    middle, least = peak, np.inf
    for trial in range(peak - 7, peak + 8):
        cost = 0.0
        for n in range(peak - wlan.PREFIX, peak + wlan.PREFIX + 1):
            outside = max(abs(n - trial) - wlan.PREFIX // 2, 0)
            cost += max(profile[2 * n] - floor, 0.0) * (outside + 1e-3 * (n - trial) ** 2)
        if cost < least:
            middle, least = trial, cost
    return middle - wlan.PREFIX // 2


@entry(allocates=True)
def find(s: ws.State, x: C8_2D, end: int) -> bool:
    """Advances `search` to the next preamble, and sets `start`, `frequency` and `power`.

    Returns False once the search comes within REACH of column `end`.
    """
    turned, profile = np.empty(_SPAN + wlan.FFT_SIZE, np.complex64), np.empty(2 * _SPAN, np.float32)
    while s.search + REACH <= end:
        at = s.search
        s.search += PERIOD
        cross, repeats = _repetition(x, at)
        if not (repeats > _REPEATS and _repetition(x, at + _LATER * PERIOD)[1] < _FADED * repeats):
            continue
        coarse = math.atan2(cross.imag, cross.real) / (2 * math.pi * PERIOD)
        first = at + _FIRST_LAG - _SPREAD
        _match(x, first, coarse, 1 / math.sqrt(abs(cross)), turned, profile)
        peak = _strongest_path(profile)
        if peak < 0:
            continue
        start = first + _window_start(profile, peak)
        cross, early, late = _correlate(x, start - 8, wlan.FFT_SIZE + 8, wlan.FFT_SIZE)
        if squared(cross) > max(_REPEATS, 0.4 * repeats) * early * late:
            fine = math.atan2(cross.imag, cross.real) / (2 * math.pi) - coarse * wlan.FFT_SIZE
            s.start, s.frequency = start, coarse + (fine - np.rint(fine)) / wlan.FFT_SIZE
            s.power = (early + late) / (2 * (wlan.FFT_SIZE + 8) * x.shape[0])
            s.search += max((start - wlan.FFT_SIZE - at) // PERIOD, 0) * PERIOD
            return True
    return False
