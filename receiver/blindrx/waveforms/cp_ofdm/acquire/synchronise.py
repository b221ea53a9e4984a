"""Symbol timing, carrier offset and clock error, before anything is known of the channel."""

import math

import numpy as np
from scipy import fft, ndimage

from blindrx.arrays import Array, Samples, spans
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import C8_1D, C8_2D
from blindrx.dsp.lines import vertex
from blindrx.waveforms.cp_ofdm.acquire.timing import Timing
from blindrx.waveforms.cp_ofdm.layout import Layout

MOST_CLOCK_ERROR = 250e-6
_CARRIER_GROUPS = 128


@entry
def _fold(window: C8_2D, size: int, start: int, count: int, products: C8_1D, powers: C8_1D) -> None:
    """Sums r[t + M]·conj(r[t]) and the two samples' mean power, by t modulo P, over `count` periods."""
    period = len(products)
    for first in range(0, period, 8):
        at = min(first, period - 8)
        product, power = v.zeros(), v.zeros()
        for row in range(window.shape[0]):
            for n in range(start + at, start + at + count * period, period):
                early, late = v.load(window, (row, n)), v.load(window, (row, n + size))
                product += v.multiply_conjugate(late, early)
                power += early * early + late * late
        v.store(products, at, product)
        v.store(powers, at, power)


def longest_steady(power: Array) -> slice:
    """The longest stretch near the usual power, which leaves out what surrounds a burst."""
    usual = np.sort(power)[3 * len(power) // 4] if len(power) else 0
    steady = spans((power > usual / 6) & (power < 4 * usual))
    return slice(*max(steady, key=lambda span: span[1] - span[0], default=(0, 0)))


class PrefixCorrelation:
    """How each sample of the period resembles the one M later, which it does within a prefix."""

    def __init__(self, layout: Layout, window: Samples) -> None:
        self._layout = layout
        period, periods = layout.period, window.shape[1] // layout.period
        values = window[:, : periods * period].view(np.float32).reshape(len(window), periods, 2 * period)
        steady = longest_steady(np.einsum("anp,anp->n", values, values))
        self._count = max(min(steady.stop, (window.shape[1] - layout.fft_size) // period) - steady.start, 0)
        products, squares = np.zeros((2, layout.period), np.complex64)
        _fold(window, layout.fft_size, steady.start * period, self._count, products, squares)
        self._powers = (squares.real + squares.imag).astype(float) / 2 + 1e-30
        self._products = products.astype(complex)

    def stands_out(self) -> bool:
        """Tones and DC correlate everywhere, so the test is on the excess over the period's mean."""
        prefix, ratio = self._layout.prefix, self._products / self._powers.mean()
        sums = np.cumsum(np.concatenate([ratio, ratio[:prefix]]) - ratio.mean())
        contrast = abs(sums[prefix:] - sums[:-prefix]).max() / prefix / (1 - prefix / len(ratio))
        return bool(contrast > min(max(3.5 / math.sqrt(self._count * prefix + 1), 0.2), 0.6))

    def estimate(self) -> tuple[Timing, float, float]:
        """The timing with the fractional carrier offset, the mean delay, and the noise's share of the power.

        The window starts in the middle of the samples that repeat best, which no other symbol reaches.
        """
        prefix, period = self._layout.prefix, self._layout.period
        products = ndimage.uniform_filter1d(self._products, 2 * (prefix // 12) + 1, mode="wrap")
        powers = ndimage.uniform_filter1d(self._powers, 2 * (prefix // 12) + 1, mode="wrap")
        unlike = np.maximum(1 - abs(products) / powers, 1e-5)
        near = int(unlike.argmin()) + np.arange(-prefix, prefix + 1)
        weights = np.maximum(unlike.min() / unlike[near % period] - 0.4, 0)
        start = math.floor(weights @ near / weights.sum() + 1)
        turn = np.angle(weights @ self._products[near % period])
        # Each path adds its power to the correlation for the length of its own prefix.
        reach = min(prefix + 2, (period - 1) // 2)
        near = start + np.arange(-reach, reach + 1)
        shape = (self._products[near % period] * np.exp(-1j * turn)).real
        delay = float(np.clip(shape @ near / shape.sum() + (prefix + 1) / 2 - start, 0, prefix))
        timing = Timing(start % period, frequency=float(turn) / (2 * np.pi * self._layout.fft_size))
        return timing, delay, float(unlike.min())


def integer_offset(layout: Layout, bins: Array) -> int:
    """The whole number of carriers by which (antennas, symbols, M) spectra are shifted.

    The right shift has the least power on the null carriers, and pilots that turn together.
    """
    size = layout.fft_size
    reach = min(max(size // 8, 4), size // 2 - 1)
    shifts = np.arange(-reach, reach + 1)
    power = np.mean(abs(bins) ** 2, axis=(0, 1))
    level = np.log(power + 1e-5 * power.mean())
    score = level[(shifts[:, None] + layout.used) % size].sum(1) - 0.02 * abs(shifts)
    if len(layout.piloted):
        pilots = layout.used[layout.piloted][:64]
        change = np.sum(bins[:, 1:] * bins[:, :-1].conj(), axis=0)
        change /= np.mean(abs(change), axis=0) + 0.1 * power.mean()
        chosen = change[:, (shifts[:, None] + pilots) % size]
        if len(pilots) > 1:  # a polarity is common to all pilots, and so cancels here
            together = abs(chosen.sum(2)) ** 2 - np.sum(abs(chosen) ** 2, axis=2)
            score += 2 * together.mean(0) / (len(pilots) - 1)
        score += 2 * abs(chosen.mean((0, 2))) ** 2
    return int(shifts[score.argmax()])


def combine_blindly(spectra: Array) -> tuple[Array, Array]:
    """Joins each carrier's antennas along their principal direction: (symbols, K), and (antennas, K)."""
    if len(spectra) == 1:
        return spectra[0], np.ones((1, spectra.shape[2]))
    by_carrier = spectra.transpose(2, 0, 1)
    directions = np.linalg.eigh(by_carrier @ by_carrier.conj().transpose(0, 2, 1))[1][..., -1].T
    return np.einsum("ak,ank->nk", directions.conj(), spectra), directions


def without_modulation(layout: Layout, symbols: Array) -> Array:
    """`Alphabet.strip` of (symbols, K), each carrier at its own scale."""
    alphabet, pilots = layout.alphabet, layout.piloted
    unit = symbols / np.sqrt(np.mean(abs(symbols) ** 2, axis=0) + 1e-30)
    stripped = alphabet.strip(unit)
    phases = np.angle(unit[:, pilots] * layout.pilots[pilots].conj())
    stripped[:, pilots] = abs(unit[:, pilots]) * np.exp(1j * alphabet.harmonic * phases)
    return stripped


def residual_rates(layout: Layout, symbols: Array) -> tuple[float, float]:
    """The turns per symbol and the clock error that are left in (symbols, K).

    Without its modulation, carrier k is a tone at m·(turn − k·clock·P/M). This finds the straight line
    through those tones.
    """
    raised, length = without_modulation(layout, symbols), 4 * len(symbols)
    raised /= np.sqrt(np.mean(abs(raised) ** 2, axis=0)) + 1e-30
    tones = abs(fft.fft(raised.astype(np.complex64), length, axis=0)) ** 2
    groups = np.arange(0, len(layout.used), -(-len(layout.used) // _CARRIER_GROUPS))
    tones = np.add.reduceat(tones, groups, axis=1)
    carriers = np.add.reduceat(layout.used, groups) / np.diff(groups, append=len(layout.used))
    per_turn = layout.alphabet.symmetry * length
    clock_step = layout.fft_size / (per_turn * layout.period * layout.outermost)
    reach = int(MOST_CLOCK_ERROR / clock_step)
    slopes, offsets = np.arange(-reach, reach + 1), np.arange(-(length // 5), length // 5 + 1)
    lines = np.lib.stride_tricks.sliding_window_view(np.tile(tones.T, 2), len(offsets), axis=1)
    firsts = (offsets[0] - np.round(np.outer(slopes, carriers) / layout.outermost).astype(int)) % length
    score = np.array([lines[np.arange(len(groups)), first].sum(0) for first in firsts])
    row, column = np.unravel_index(score[:, 1:-1].argmax(), (len(slopes), len(offsets) - 2))
    return float(offsets[0] + vertex(score[row], int(column) + 1)) / per_turn, float(slopes[row] * clock_step)
