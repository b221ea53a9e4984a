"""Carrier offset, phase and gain of equalized blocks.

Equalizing leaves the transmitted samples turning at the carrier offset f. Raised to the power q of the
constellation's symmetry, the symbols show a line at q·f. Across blocks that gives f only modulo 1/(qP);
the turn within a block, which has to be undone before the precoder, settles the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from blindrx.arrays import Array
from blindrx.dsp import evidence
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.lines import power_of, strongest
from blindrx.waveforms._blocks.acquire.levels import clearest, rough_levels
from blindrx.waveforms._blocks.layout import BlockFormat

_MOST_SUBCARRIERS = 2  # the range searched behind a precoder that mixes symbols, in cycles a block
_TIE = 0.97
_SEARCHED_SYMBOLS = 8192


class Harmonic(NamedTuple):
    strip: Callable[[Array], Array]
    """Takes the modulation off (..., layers, blocks, M) symbols."""
    order: int
    """q: the multiple of the carrier at which that leaves a line."""
    symmetry: int


def line_frequency(symbols: Array, format: BlockFormat, harmonic: Harmonic) -> float:
    """The offset in cycles a sample, for (layers, blocks, M) symbols."""
    if format.mixes:
        return _search(symbols, format, harmonic)
    raised = np.pad(harmonic.strip(symbols), ((0, 0), (0, 0), (0, format.guard)))
    return strongest(raised.reshape(len(raised), -1)).frequency / harmonic.order


def find_carrier(symbols: Array, format: BlockFormat, alphabet: Alphabet) -> tuple[float, Array, Array]:
    """The offset in cycles a sample, the (layers, blocks, M) symbols to scale, and their noise."""
    # A faded position holds amplified noise, which says nothing of the scale.
    scales = np.average(power_of(symbols).mean(1), 1, clearest(symbols) + 1e-9)
    symbols = symbols / np.sqrt(scales)[:, None, None]
    if not np.isfinite(symbols).all():
        raise np.linalg.LinAlgError("the channel cannot be inverted")
    frequency = line_frequency(
        symbols, format, Harmonic(alphabet.strip, alphabet.harmonic, alphabet.symmetry)
    )
    # A harmonic above the symmetry leaves aliases, on which one ring of the alphabet may well fit.
    aliases = np.arange(1 if format.mixes else alphabet.harmonic // alphabet.symmetry) / alphabet.harmonic
    frequencies = (((frequency + aliases) * alphabet.symmetry + 0.5) % 1 - 0.5) / alphabet.symmetry
    found = [_settled(symbols, format, alphabet, frequency) for frequency in frequencies]
    return (
        min(found, key=lambda one: -evidence.of(one[1], one[2], alphabet)[0].sum()) if found[1:] else found[0]
    )


def _settled(
    symbols: Array, format: BlockFormat, alphabet: Alphabet, frequency: float
) -> tuple[float, Array, Array]:
    """Trims the turn from block to block, by its line and then on soft decisions."""
    symbols = unturned(symbols, format, np.array([frequency]))[0]
    times = np.arange(symbols.shape[1]) - (symbols.shape[1] - 1) / 2
    rest = strongest(alphabet.strip(symbols).sum(-1)).frequency / alphabet.harmonic
    symbols, noise = rough_levels(symbols * np.exp(-2j * np.pi * rest * times)[:, None], alphabet)
    for _ in range(1 if alphabet.is_psk else 3):
        means, weights = alphabet.soften(symbols, noise)[0], 1 / (noise + 0.01 * alphabet.spacing**2)
        products, energies = (symbols * means.conj() * weights).sum(2), (power_of(means) * weights).sum(2)
        slope = np.sum(products.imag * times) / np.sum(energies * times**2)
        symbols, rest = symbols * np.exp(-1j * slope * times)[:, None], rest + slope / (2 * np.pi)
    return frequency + rest / format.period, symbols, noise


def unturned(symbols: Array, format: BlockFormat, frequencies: Array) -> Array:
    """(frequencies, layers, blocks, M): the symbols if the samples are turned back at each frequency."""
    layers, blocks, size = symbols.shape
    within = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(size)))
    across = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(blocks) * format.period))
    samples = symbols.reshape(-1, size) @ format.precoder.T
    plain = (samples * within[:, None]).reshape(-1, size) @ format.decoder.T
    return np.asarray(plain.reshape(-1, layers, blocks, size) * across[:, None, :, None])


def _search(symbols: Array, format: BlockFormat, harmonic: Harmonic) -> float:
    """The offset behind a precoder that mixes symbols. Of several that fit equally, the least."""
    size, step = format.size, 1 / (harmonic.order * format.period)
    symbols = symbols[:, : max(_SEARCHED_SYMBOLS // size, 16)]
    reach = min(0.5 / harmonic.symmetry, _MOST_SUBCARRIERS / size)
    # A grid of multiples of `step` leaves the line where it is.
    grid = step * np.arange(-int(reach / step), int(reach / step) + 1)
    series = harmonic.strip(unturned(symbols, format, grid)).sum(-1)
    clearest = (abs(fft.fft(series, 4 * series.shape[-1])) ** 2).sum(1).max(1).argmax()
    line = strongest(series[clearest]).frequency
    candidates = grid + line * step
    heights = abs(harmonic.strip(unturned(symbols, format, candidates)).sum((2, 3))).sum(1)
    return float(min(candidates[heights >= _TIE * heights.max()], key=abs, default=0.0))
