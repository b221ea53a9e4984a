"""Carrier offset, phase and gain of equalized blocks.

Equalizing leaves the transmitted samples turning at the carrier offset f. Raised to the power q of the
constellation's symmetry, the symbols show a line at q·f. Across blocks that gives f only modulo 1/(qP);
the turn within a block, which has to be undone before the precoder, settles the rest.
"""

import numpy as np
from scipy import fft

from blindrx.arrays import Array
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.lines import strongest
from blindrx.waveforms._blocks.layout import BlockFormat

_MOST_SUBCARRIERS = 2  # the range searched behind a precoder that mixes symbols, in cycles a block
_TIE = 0.97


def find_carrier(symbols: Array, format: BlockFormat, alphabet: Alphabet) -> tuple[float, Array]:
    """The offset in cycles a sample, and the (layers, blocks, M) symbols on the constellation's axes."""
    powers = np.mean(abs(symbols) ** 2, 1)
    # A faded position holds amplified noise, which says nothing of the scale.
    scales = [row[row <= 2 * np.median(row)].mean() for row in np.nan_to_num(powers)]
    symbols = symbols / np.sqrt(scales)[:, None, None]
    if not format.mixes:
        raised = np.pad(alphabet.strip(symbols), ((0, 0), (0, 0), (0, format.guard)))
        frequency = strongest(raised.reshape(len(symbols), -1)).frequency / alphabet.harmonic
    else:
        frequency = _search(symbols, format, alphabet)
    symbols = _unturned(symbols, format, np.array([frequency]))[0]

    rest = strongest(alphabet.strip(symbols).sum(-1)).frequency / alphabet.harmonic
    symbols = symbols * np.exp(-2j * np.pi * rest * np.arange(symbols.shape[1]))[:, None]
    phases = np.angle(alphabet.strip(symbols).sum((1, 2))) / alphabet.harmonic
    more, symbols = _settle(symbols * np.exp(-1j * phases)[:, None, None], alphabet)
    return frequency + (rest + more) / format.period, symbols


def _unturned(symbols: Array, format: BlockFormat, frequencies: Array) -> Array:
    """(frequencies, layers, blocks, M): the symbols if the samples are turned back at each frequency."""
    layers, blocks, size = symbols.shape
    within = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(size)))
    across = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(blocks) * format.period))
    samples = symbols.reshape(-1, size) @ format.precoder.T
    plain = (samples * within[:, None]).reshape(-1, size) @ format.decoder.T
    return np.asarray(plain.reshape(-1, layers, blocks, size) * across[:, None, :, None])


def _search(symbols: Array, format: BlockFormat, alphabet: Alphabet) -> float:
    """The offset behind a precoder that mixes symbols. Of several that fit equally, the least."""
    size, step = format.size, 1 / (alphabet.harmonic * format.period)
    symbols = symbols[:, : max((1024 if alphabet.spacing > 1 else 6144) // size, 16)]
    reach = min(0.5 / alphabet.harmonic, _MOST_SUBCARRIERS / size)
    # A grid of multiples of `step` leaves the line where it is.
    grid = step * np.arange(-int(reach / step), int(reach / step) + 1)
    series = alphabet.strip(_unturned(symbols, format, grid)).sum(-1)
    clearest = (abs(fft.fft(series, 4 * series.shape[-1])) ** 2).sum(1).max(1).argmax()
    line = strongest(series[clearest]).frequency
    candidates = grid + line * step
    heights = abs(alphabet.strip(_unturned(symbols, format, candidates)).sum((2, 3))).sum(1)
    return float(min(candidates[heights >= _TIE * heights.max()], key=abs, default=0.0))


def _settle(symbols: Array, alphabet: Alphabet) -> tuple[float, Array]:
    """Trims each layer's gain, and the turn from block to block (in cycles), on decisions."""
    times, total = np.arange(symbols.shape[1]) - (symbols.shape[1] - 1) / 2, 0.0
    for _ in range(2 if alphabet.is_psk else 5):
        decided = alphabet.decide(symbols)
        weights = 1 / (np.mean(abs(symbols - decided) ** 2, 1, keepdims=True) + 0.01 * alphabet.spacing**2)
        products, energies = (symbols * decided.conj() * weights).sum(2), (abs(decided) ** 2 * weights).sum(2)
        gains = products.sum(1) / energies.sum(1)
        slope = np.sum((products / gains[:, None]).imag * times) / np.sum(energies * times**2)
        symbols = symbols * (np.exp(-1j * slope * times) / gains[:, None])[..., None]
        total += slope / (2 * np.pi)
    return total, symbols
