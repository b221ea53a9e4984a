"""One band on its own: when it is active, and its samples at a rate that suits it."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from blindrx.arrays import Array, Samples, spans
from blindrx.dsp.features.spectrum import Band
from blindrx.dsp.lines import power_of

_CELL = 64  # independent samples in each measurement of power
_BURSTY = 2.3  # 3.6 dB between the strongest and the weakest moment
_PAUSE_CELLS = 4  # a shorter pause may be a guard between blocks
_WHITENING_RANGE = 1e-3
_LINE = 10.0


class Baseband(NamedTuple):
    samples: Samples
    step: float
    """Input samples for each of these."""
    centre: float
    """The input frequency that is now at zero."""


class Activity(NamedTuple):
    bursts: list[tuple[int, int]]
    """In input samples."""
    stretches: list[tuple[int, int]]
    """The bursts with short pauses bridged, the most promising first."""
    power: float
    """In the band, during the bursts."""
    idle_power: float | None
    """The same between them, if there are pauses."""


class Tuner:
    """Cuts bands out of one antenna's samples, by way of a single FFT."""

    def __init__(self, samples: Samples) -> None:
        self._count, self._size = len(samples), fft.next_fast_len(len(samples))
        self._bins = fft.fft(samples, self._size, norm="forward")

    def tune(self, band: Band, oversampling: float = 1.0, whiten: bool = False) -> Baseband:
        """With `whiten`, also flattens the band and clips its spectral lines, which sharpens features."""
        size = self._size
        count = min(max(round(band.width * size), 8), size)
        first = round(band.low * size)
        few = count <= size // 8
        bins = self._bins[(first + np.arange(count)) % size] if few else np.roll(self._bins, -first)[:count]
        padded = np.zeros(fft.next_fast_len(int(count * oversampling)), np.complex64)
        padded[:count] = _whitened(bins) if whiten else bins
        samples = fft.ifft(np.roll(padded, -(count // 2)), norm="forward", overwrite_x=True)
        step = size / len(padded)
        return Baseband(samples[: max(int(self._count / step), 1)], step, (first + count // 2) / size)


def background(values: Array, width: int) -> Array:
    """A level that ignores lines: medians of stretches, interpolated."""
    medians = np.median(values[: len(values) // width * width].reshape(-1, width), axis=1)
    places = (np.arange(len(values)) + 0.5) / width - 0.5
    return np.asarray(np.interp(places, np.arange(len(medians)), medians))


def _whitened(bins: Samples) -> Samples:
    power = power_of(bins)
    level = background(power, max(len(bins) // 64, min(48, len(bins)))) / np.log(2)
    level = np.maximum(level, _WHITENING_RANGE * level.max() + 1e-30)
    return np.asarray(bins / np.sqrt(np.where(power > _LINE * level, power, level)), np.complex64)


def activity(baseband: Baseband, length: int) -> Activity:
    """Divides `length` input samples into bursts and pauses, half-way in dB between their levels."""
    power = power_of(baseband.samples)
    cells = power[: len(power) // _CELL * _CELL].reshape(-1, _CELL).mean(axis=1, dtype=float)
    always = Activity([(0, length)], [(0, length)], float(power.mean()), None)
    if len(cells) < 8:
        return always
    smooth = ndimage.uniform_filter1d(ndimage.median_filter(cells, 3), 4)
    high = smooth.max()
    low = max(smooth.min(), 1e-5 * high)
    active = cells > min(np.sqrt(low * high), 100 * low)
    active = ndimage.median_filter(active, 3) | active & (cells > high / 4) & (high > 30 * low)
    if not high > _BURSTY * low or active.all() or not active.any():
        return always

    def in_samples(found: list[tuple[int, int]]) -> list[tuple[int, int]]:
        scale = _CELL * baseband.step
        return [(round(a * scale), length if b == len(cells) else round(b * scale)) for a, b in found]

    bridged = spans(active | ndimage.binary_closing(active, np.ones(_PAUSE_CELLS + 1)))
    bridged.sort(key=lambda s: -min(s[1] - s[0], 256) * np.log1p(cells[s[0] : s[1]].mean() / low))
    idle = float(np.median(cells[~active]))
    return Activity(in_samples(spans(active)), in_samples(bridged), float(cells[active].mean()), idle)


def unmodulated_amplitude(baseband: Baseband) -> str:
    """Says in plain words that this is a tone or FM, and is empty otherwise."""
    z = baseband.samples
    lines = ndimage.uniform_filter1d(power_of(fft.fft(z)).astype(float), 5, mode="wrap") * 5
    if lines.max() > 0.8 * lines.sum() / 5:
        return "a tone"
    steps = np.angle(z[1:] * z[:-1].conj()).astype(float)
    steps -= steps.mean()
    power = power_of(z).astype(float)
    # PSK on rectangular pulses has a steady envelope too, but its phase moves in rare jumps.
    steady = np.mean(power**2) < 1.12 * np.mean(power) ** 2 and np.mean(steps**4) < 4 * np.mean(steps**2) ** 2
    return "a constant envelope, as of FM or FSK" if steady else ""
