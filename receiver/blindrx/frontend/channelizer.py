"""Cuts many narrow channels out of one input, by fast convolution (overlap-save).

One FFT of N samples serves all channels. A channel takes the L = N/D bins around its centre, weights them by
its filter's response H, and transforms them back:

    y[m] = 1/N · Σ X[k]·H[k − centre]·exp(j2πkm/L)

which is the filtered input at sample m·D. The filter reaches N/8 samples each way, so the middle three
quarters of a block are valid. Bin k goes to place k mod L and nothing is mixed: a frequency f comes out at f
modulo the channel's rate. So there is no phase to carry from block to block, and the passband can move
without a trace in the signal.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import fft

from blindrx.arrays import Floats, Samples
from blindrx.dsp.buffer import SampleBuffer
from blindrx.frontend.conditioner import Conditioner

LEAKAGE = 1e-7
"""The share of the input's power that may reach a channel from outside it."""

_BLOCK_SECONDS = 0.01
_SKIRT = 20  # bins; what a Kaiser window of N/4 taps needs to fall by 79 dB
_KAISER_BETA = 7.8
_FEWEST_BINS = 128
_SAMPLES_AT_ONCE = 1 << 18  # so that the spectra and a few channels' bins stay in the cache
_BINS_AT_ONCE = 1 << 16


@cache
def _response(size: int, bins: int) -> Floats:
    """H/D from bin −L/2 upward. It is real, so the filter has no delay."""
    lags = np.arange(-size // 8, size // 8 + 1)
    width = (bins - _SKIRT) / size
    taps = np.zeros(size)
    taps[lags] = width * np.sinc(width * lags) * np.kaiser(len(lags), _KAISER_BETA)
    response: Floats = fft.fft(taps).real[np.arange(bins) - bins // 2].astype(np.float32)
    return response * np.float32(bins / size)


class Passband:
    """One channel's bins. With a decimation of 1 it is the whole input, unfiltered."""

    def __init__(self, size: int, decimation: int, centre: float) -> None:
        self._size, self.decimation = size, decimation
        self._middle: int | None = None
        self.steer(centre)

    def steer(self, centre: float) -> None:
        """Centres it on so many cycles for each input sample, from the next block on."""
        middle, count = round(centre * self._size), self._size // self.decimation
        if middle != self._middle:
            lowest, self._middle = middle - count // 2, middle
            self.bins = np.roll(np.arange(lowest, lowest + count) % self._size, lowest)
            self.weights = np.roll(_response(self._size, count), lowest).astype(np.complex64)


class Channelizer:
    """Samples are numbered from 0, and again after each `restart`."""

    def __init__(self, antennas: int, sample_rate: float) -> None:
        # With 3 and 5 among the factors, some decimation lies within a fifth of any that is wanted.
        self.size = 15 << min(max(round(math.log2(_BLOCK_SECONDS * sample_rate / 15)), 8), 14)
        self._margin, self._hop = self.size // 8, 3 * self.size // 4
        self._input = SampleBuffer(antennas)
        self.passbands: set[Passband] = set()
        self.keep_from: dict[object, int] = {}
        """For each reader, the oldest sample that it may ask `replay` or `between` for."""
        self.restart()

    def restart(self) -> None:
        self.taken = self.done = 0
        """The samples that have come in, and those that have gone out."""
        self.keep_from = dict.fromkeys(self.keep_from, 0)
        self._input.clear()
        self._pad(self._margin)

    def decimations(self, half_width: float) -> list[int]:
        """Those that pass ± so many cycles a sample unharmed, the highest first."""
        fewest = max(2 * (half_width * self.size + _SKIRT + 1), _FEWEST_BINS)
        return [factor for factor in range(int(self.size / fewest), 1, -1) if not self._margin % factor]

    def append(self, samples: Samples) -> None:
        self._input.append(samples)
        self.taken += samples.shape[1]

    def run(self, final: bool = False) -> Iterator[tuple[Passband, Samples]]:
        """All that the input allows, in arrays that it will not touch again. `restart` after a final one."""
        end = self.taken if final else max(self.taken - self._margin, 0) // self._hop * self._hop
        if final:
            self._pad(self.size)
        yield from self._filter(list(self.passbands), self.done, end)
        self.done = end
        self._input.discard(min([end, *map(self._block_of, self.keep_from.values())]))

    def replay(self, passband: Passband, start: int) -> tuple[int, list[Samples]]:
        """What a new passband has missed since about `start`, and the sample at which that begins."""
        start = min(self._block_of(start), self.done)
        return start, [samples for _, samples in self._filter([passband], start, self.done)]

    def between(self, start: int, end: int) -> Samples:
        """The input itself, valid until the next `append`."""
        return self._input.view().between(start + self._margin, end + self._margin)

    def _block_of(self, sample: int) -> int:
        return sample // self._hop * self._hop

    def _pad(self, count: int) -> None:
        self._input.append(np.zeros((len(self._input.data), count), np.complex64))

    def _filter(self, passbands: list[Passband], start: int, end: int) -> Iterator[tuple[Passband, Samples]]:
        groups: dict[int, list[Passband]] = {}
        for passband in passbands if end > start else ():
            groups.setdefault(passband.decimation, []).append(passband)
        whole, step = groups.pop(1, []), self._hop * max(_SAMPLES_AT_ONCE // self._hop, 1)
        for first in range(start, end, step):
            count = min(step, end - first)
            if whole:
                copy = self.between(first, first + count).copy()
                yield from ((passband, copy) for passband in whole)
            if groups:
                spectra = self._spectra(first, -(-count // self._hop))
                for group in groups.values():
                    yield from self._synthesize(spectra, group, count)

    def _spectra(self, first: int, blocks: int) -> Samples:
        """(antennas, blocks, N)."""
        span = self.between(first - self._margin, first + blocks * self._hop + self._margin)
        spectra: Samples = fft.fft(
            np.lib.stride_tricks.sliding_window_view(span, self.size, 1)[:, :: self._hop]
        )
        return spectra

    def _synthesize(
        self, spectra: Samples, group: list[Passband], count: int
    ) -> Iterator[tuple[Passband, Samples]]:
        factor = group[0].decimation
        valid = slice(self._margin // factor, (self._margin + self._hop) // factor)
        at_once = max(_BINS_AT_ONCE * factor // spectra.size, 1)
        for first in range(0, len(group), at_once):
            part = group[first : first + at_once]
            bins = spectra.take(np.array([passband.bins for passband in part]), axis=2, mode="clip")
            bins *= np.array([passband.weights for passband in part])
            blocks = fft.ifft(bins, overwrite_x=True)[..., valid]
            for n, passband in enumerate(part):
                yield passband, blocks[:, :, n].copy().reshape(len(spectra), -1)[:, : -(-count // factor)]


class Conditioned(Conditioner):
    """Stands in for a channel's own conditioner: it passes samples on, and reports what the input's found."""

    def __init__(self, shared: Conditioner, antennas: int) -> None:
        self._shared, self._nothing = shared, np.zeros((antennas, 0), np.complex64)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._shared, name)

    def process(self, samples: Any) -> Samples:
        return samples  # type: ignore[no-any-return]

    def finish(self) -> Samples:
        return self._nothing

    @property
    def held(self) -> int:
        return 0
