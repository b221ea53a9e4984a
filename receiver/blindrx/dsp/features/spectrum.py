"""Where in the spectrum there is something."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from blindrx.arrays import Array, Samples, spans

RANGE = 1e-5
"""What lies 50 dB under the strongest signal is taken for that signal's, or the radio's, own products."""

_GROUP = 32  # FFTs averaged in each look for short bursts
_GROUP_BIAS = 2.2  # the most by which such an average of noise exceeds its mean
_NEAR = 0.15  # a gap this narrow, against the wider of its neighbours, may be a null of the channel
_VALLEY, _SUMMIT = 4.0, 2.5


class Band(NamedTuple):
    low: float
    high: float

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    @property
    def width(self) -> float:
        return self.high - self.low

    def widened(self, share: float, limits: "Band") -> "Band":
        margin = share * self.width
        return Band(max(self.low - margin, limits.low), min(self.high + margin, limits.high))


class Spectrum:
    """The power density of (antennas, n) samples. A real input has only its positive half."""

    def __init__(self, samples: Samples, real: bool) -> None:
        size = int(np.clip(2 ** (samples.shape[1] // 128).bit_length() // 2, 64, 8192))
        mean, peak, count = _periodograms(samples, size)
        first = size // 2 if real else 0
        self.whole = Band(0.0 if real else -0.5, 0.5)
        self.frequencies = ((np.arange(size) - size // 2) / size)[first:]
        self.mean: Array = mean[first:]
        self.density: Array = np.maximum(mean, peak / _GROUP_BIAS)[first:]
        """The mean, raised where a short burst stands out."""
        self.floor = _noise_floor(self.mean, 1 + max(3 / count**0.5, 0.4))
        self.resolution = 1 / size
        self._threshold = max(self.floor * max(1.6, 1 + 7 / count**0.5), RANGE * self.density.max())

    def bins(self, band: Band) -> slice:
        first, end = np.searchsorted(self.frequencies, band).tolist()
        return slice(min(first, len(self.frequencies) - 1), max(end, first + 1))

    def power(self, band: Band) -> float:
        return float(self.density[self.bins(band)].sum())

    def peak(self, band: Band) -> float:
        return float(self.density[self.bins(band)].max())

    def bands(self, within: Band) -> list[Band]:
        """The stretches above the noise, with those joined that one signal's null may have parted."""
        part = self.bins(within)
        found = [(a + part.start, b + part.start) for a, b in spans(self.density[part] > self._threshold)]
        joined: list[tuple[int, int]] = []
        for first, end in found:
            while joined:
                widths = sorted([end - first, joined[-1][1] - joined[-1][0]])
                if first - joined[-1][1] > max(2, _NEAR * widths[1] if widths[0] > 6 else 0.05 * widths[1]):
                    break
                first = joined.pop()[0]
            joined.append((first, end))
        return [self._band(first, end) for first, end in joined]

    def parts(self, band: Band) -> list[Band]:
        """What may be signals of their own within a band.

        These are the two sides of a clear valley, or else a narrow summit on a plateau, such as the noise
        in a receiver's passband.
        """
        part = self.bins(band)
        level = ndimage.uniform_filter1d(self.density[part], 1 + (part.stop - part.start) // 100)
        depth = np.minimum(np.maximum.accumulate(level), np.maximum.accumulate(level[::-1])[::-1]) / level
        if depth.max() > _VALLEY:
            at = part.start + int(depth.argmax())
            return [self._band(part.start, at), self._band(at, part.stop)]
        plateau = np.quantile(level[level > 0.01 * level.max()], 0.4)
        if not level.max() > _SUMMIT * plateau:
            return []
        first, end = max(spans(level > 1.5 * plateau), key=lambda span: level[slice(*span)].sum())
        return [self._band(part.start + first, part.start + end).widened(0.15, band)]

    def occupied(self, band: Band, share: float) -> Band:
        """The middle of a band that holds this share of its power above the noise."""
        part = self.bins(band)
        total = np.cumsum(np.maximum(self.density[part] - self.floor, 1e-9 * self.floor))
        first, last = np.searchsorted(total / total[-1], [(1 - share) / 2, (1 + share) / 2]).tolist()
        return self._band(part.start + first, part.start + last + 1)

    def _band(self, first: int, end: int) -> Band:
        low, high = self.frequencies[[first, end - 1]] + np.array([-0.5, 0.5]) * self.resolution
        return Band(max(float(low), self.whole.low), float(high))


def _periodograms(samples: Samples, size: int) -> tuple[Array, Array, int]:
    """The mean of half-overlapped Hann periodograms, the largest mean of any group, and their number."""
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    window /= np.linalg.norm(window)
    frames = np.lib.stride_tricks.sliding_window_view(samples, size, axis=1)[:, :: size // 2]
    total, peak = np.full(size, 1e-20), np.zeros(size)
    for first in range(0, frames.shape[1], _GROUP):
        bins = fft.fft(frames[:, first : first + _GROUP] * window, overwrite_x=True)
        group = (bins.real**2 + bins.imag**2).sum(axis=(0, 1)) / len(samples)
        total, peak = total + group, np.maximum(peak, group / _GROUP)
    return fft.fftshift(total) / frames.shape[1], fft.fftshift(peak), frames.shape[1]


def _noise_floor(density: Array, flatness: float) -> float:
    """The lowest level at which a good part of the spectrum is flat.

    The lowest bins will not do: a radio's filter takes the edges of its band below the noise. But a
    flat level with more than a quarter of the bins beneath it is the top of a signal.
    """
    ordered, count = np.sort(density), len(density) // 7
    flat = np.flatnonzero(ordered[count:] < flatness * ordered[:-count])
    if not len(flat) or flat[0] > len(density) // 4:
        return float(ordered[len(density) // 12])
    rest = ordered[flat[0] :]
    return float(np.median(rest[rest < flatness**2 * rest[0]]))
