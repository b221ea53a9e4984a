"""Divides a window by the shape of its spectrum.

Behind a receiver's AGC the noise between bursts is as loud as the bursts, so power cannot tell them apart.
"""

import numpy as np
from scipy import fft, ndimage

from blindrx.arrays import Array, Samples, spans
from blindrx.dsp.lines import power_of

_BINS = 128
_FEWEST_FRAMES, _MOST_CELLS = 2, 256  # frames in a cell, and cells in a window
_SHORTEST = 4  # cells
_CONTRAST = 1.6

Episodes = list[tuple[int, int]]
"""The first sample of each stretch, and one past the last."""


def _main_change(spectra: Array) -> Array:
    """Each cell's place on the axis along which the shapes differ most."""
    shapes = np.sqrt(spectra / (spectra.sum(axis=1, keepdims=True) + 1e-30))
    return np.linalg.svd(shapes - shapes.mean(axis=0), full_matrices=False)[0][:, 0]


def _contrast(score: Array) -> float:
    """The variance over all cells, against that from one to the next. It is 1 if nothing changes."""
    return float(2 * score.var() / (np.mean(np.diff(score) ** 2) + 1e-30))


def episodes(samples: Samples) -> list[Episodes]:
    """Two kinds of stretch, the rarer first; or none if the spectrum keeps its shape."""
    frames = max(_FEWEST_FRAMES, len(samples) // (_BINS * _MOST_CELLS))
    size = frames * _BINS
    if (cells := len(samples) // size) < 4 * _SHORTEST:
        return []
    windowed = samples[: cells * size].reshape(cells, frames, _BINS) * np.hanning(_BINS).astype(np.float32)
    spectra = power_of(fft.fft(windowed, overwrite_x=True)).sum(axis=1, dtype=float)
    coarse = spectra.reshape(cells, _BINS // 8, 8).sum(axis=2)  # a wide signal shows better in wide bins
    score = max(_main_change(spectra), _main_change(coarse), key=_contrast)
    if not _contrast(score) > _CONTRAST:
        return []
    score = ndimage.median_filter(score, 2 * _SHORTEST - 1)
    # A preamble differs more from the noise than data does, so the cut lies nearer to the usual shape.
    distance = abs(score - np.median(score))
    unusual = distance > 0.3 * distance.max()
    kinds = (spans(unusual), spans(~unusual))
    long = ([(a * size, b * size) for a, b in kind if b - a >= _SHORTEST] for kind in kinds)
    return [kind for kind in long if kind]
