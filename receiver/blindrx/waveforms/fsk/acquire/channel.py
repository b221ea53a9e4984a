"""The channel filters worth trying on a window of complex samples, whose modulation index is unknown."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from blindrx.arrays import Samples
from blindrx.dsp.lines import power_of, rotation
from blindrx.waveforms.fsk.detector import Tuning
from blindrx.waveforms.fsk.layout import CARRIER_RANGE, Layout

NARROWEST, RUNG = 0.4, 1.15
"""Widths are NARROWEST·RUNGⁿ symbol rates, so that few filters are ever designed."""
SOFT = 2.0
"""κ of the limiter, for two levels that lie a symbol rate or more apart."""
_USUAL = 0.7  # suits an index of 0.3 to 1.2
_SKIRT = 0.4  # symbol rates, from the outermost frequency to the filter's edge
_BINS_PER_RATE, _MOST_FRAMES = 8, 64
_NOISE_QUANTILE, _ABOVE_NOISE = 0.15, 1.7
_WORTH_WIDENING = 1.3  # times the power above the noise
_REAL = 0.3  # |Σ x²| over Σ |x|², of which the tuner may have cut off a part
_OFF_CENTRE = 0.1  # symbol rates


def rung(width: float) -> float:
    return NARROWEST * RUNG ** round(math.log(width / NARROWEST, RUNG))


def room(layout: Layout, window: Samples) -> Callable[[Tuning], bool]:
    """Tells whether a filter lies in the band, and keeps clear of the mirror image that audio tones have."""
    x = window[0] * rotation(layout.offset / layout.samples_per_symbol, window.shape[1])
    is_real = bool(layout.offset) and abs(x @ x) > _REAL * np.vdot(x, x).real

    def fits(tuning: Tuning) -> bool:
        clear = not is_real or tuning.width < max(abs(tuning.centre + layout.offset), NARROWEST * RUNG)
        return clear and NARROWEST - 1e-6 < tuning.width < layout.band

    return fits


def tunings(layout: Layout, window: Samples) -> list[Tuning]:
    """The nominal one, and one for each width that takes in more of what stands above the noise.

    Each is centred by mean shift from 0 Hz, which finds the nearest signal and not the strongest.
    """
    size = fft.next_fast_len(math.ceil(_BINS_PER_RATE * layout.samples_per_symbol))
    frames = window[:, : window.shape[1] // size * size].reshape(len(window), -1, size)
    frames = frames[:, :: max(frames.shape[1] // _MOST_FRAMES, 1)]
    frequencies = fft.fftfreq(size, 1 / layout.samples_per_symbol)
    passed = abs(frequencies) <= layout.band
    power = power_of(fft.fft(frames * np.hanning(size).astype(np.float32))).sum((0, 1))[passed]
    excess = np.maximum(power - _ABOVE_NOISE * np.quantile(power, _NOISE_QUANTILE), 0)
    frequencies = frequencies[passed]
    width = _USUAL if layout.deviation is None else max(RUNG * layout.deviation + _SKIRT, _USUAL)
    found, held = [Tuning(0.0, rung(width))], 0.0
    while True:
        centre, reach, total = 0.0, CARRIER_RANGE * max(width - _SKIRT, 1), 0.0
        for _ in range(4):
            inside = excess * (abs(frequencies - centre) < width)
            total = float(inside.sum())
            centre = min(max(float(inside @ frequencies) / (total + 1e-30), -reach), reach)
        if total > _WORTH_WIDENING * held and (rung(width) > found[0].width or abs(centre) > _OFF_CENTRE):
            found.append(Tuning(centre, rung(width), SOFT * (width > 1 and layout.alphabet.size == 2)))
        held = total
        if layout.deviation is not None or width >= layout.band - CARRIER_RANGE:
            return found[:1] + list(filter(room(layout, window), found[1:])) if found[1:] else found
        width = min(1.7 * width, layout.band - CARRIER_RANGE)
