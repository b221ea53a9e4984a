"""Which constellations blindly equalized blocks may hold, before their carrier is known."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.identify import shortlist
from blindrx.dsp.lines import strongest
from blindrx.waveforms._blocks.acquire.carrier import Harmonic, line_frequency, unturned
from blindrx.waveforms._blocks.acquire.levels import clearest
from blindrx.waveforms._blocks.layout import BlockFormat

_HARMONICS, _RINGS = (2, 3, 4, 6, 8, 12, 16), 4
_CLEAR_LINE = 10.0  # over the mean of the spectrum; noise reaches 7 with this many rings and frequencies
_MOST_SYMBOLS = 8192


def _by_rings(harmonic: int, edges: Array, symbols: Array) -> Array:
    """Each ring of an unknown alphabet may show the harmonic at a phase of its own, so each is a layer."""
    radii = abs(symbols)
    raised, ring = (symbols / (radii + 1e-9)) ** harmonic, np.searchsorted(edges, radii)
    return np.concatenate([raised * (ring == n) for n in range(_RINGS)], axis=-3)


def candidates(symbols: Array, format: BlockFormat, learn: bool) -> Iterator[str]:
    """For (layers, blocks, M) symbols, the likeliest first. Points with no name are given only if `learn`.

    The carrier comes from each harmonic that shows a line, the lowest first.
    """
    powers = np.mean(abs(symbols) ** 2, 1)
    symbols = symbols[[powers.mean(1).argmin()], : max(_MOST_SYMBOLS // format.size, 1)]
    if not np.isfinite(symbols).all():
        return
    edges = np.quantile(abs(symbols), np.arange(1, _RINGS) / _RINGS)
    for harmonic in _HARMONICS:
        strip = partial(_by_rings, harmonic, edges)
        frequency = line_frequency(symbols, format, Harmonic(strip, harmonic, harmonic))
        still = unturned(symbols, format, np.array([frequency]))[0]
        line = strongest(strip(still).sum(-1))
        if line.strength > _CLEAR_LINE:
            still = (
                still * np.exp(-2j * np.pi * line.frequency / harmonic * np.arange(still.shape[1]))[:, None]
            )
            yield from shortlist(still[0][:, clearest(still)[0]].ravel(), learn)
