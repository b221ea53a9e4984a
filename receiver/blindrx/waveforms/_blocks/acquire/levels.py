"""The gain and the noise of equalized symbols, by likelihood: both stay true when decisions are wrong."""

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp import classify
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.lines import power_of

_POOLED = 16  # blocks' worth of weight that a position's noise takes from its layer's
_MOST_RATIO = 12.0  # of an error to its noise, so that one impulse cannot decide
_LEAST_NOISE = 1e-9
_DEVIATIONS = 3.0
_SETTLED, _MOST_STEPS = 0.02, 12  # the change in the noise at which its estimate stops


def clearest(symbols: Array) -> Array:
    """For (layers, blocks, M) symbols, the positions that do not hold mostly amplified noise."""
    powers = np.nan_to_num(power_of(symbols).mean(1))
    return np.asarray(powers <= 1.5 * np.median(powers, 1, keepdims=True))


def errors(z: Array, noise: Array, alphabet: Alphabet) -> tuple[Array, Array, Array]:
    """The expected squared error of each symbol, and the posterior means and variances."""
    means, variances, _ = alphabet.soften(z, np.maximum(noise, _LEAST_NOISE))
    miss = z - means
    return (
        2 * (miss.real**2 + variances) if alphabet.is_real else power_of(miss) + variances,
        means,
        variances,
    )


def rough_levels(symbols: Array, alphabet: Alphabet) -> tuple[Array, Array]:
    """Scales (layers, blocks, M) symbols with no carrier offset, and gives their (layers, 1, M) noise."""
    clear, blocks = clearest(symbols), symbols.shape[1]
    if blocks * clear.sum(1).min() < 16:
        raise np.linalg.LinAlgError("too few symbols to find their level")
    found = [classify.match(row[:, kept].ravel(), alphabet) for row, kept in zip(symbols, clear, strict=True)]
    symbols = symbols * np.array([match.gain for match in found])[:, None, None]
    usual = np.array([match.noise for match in found])[:, None, None]
    surplus = power_of(symbols).mean(1, keepdims=True) * (1 - _DEVIATIONS / np.sqrt(blocks)) - 1
    noise = np.maximum(usual, surplus)
    for _ in range(3):
        own = errors(symbols, noise, alphabet)[0].sum(1, keepdims=True)
        noise = np.maximum((own + _POOLED * usual) / (blocks + _POOLED), surplus)
    return symbols, noise


def fine_levels(symbols: Array, noise: Array, alphabet: Alphabet) -> tuple[Array, float]:
    """For symbols that are nearly to scale: each layer's gain, and the factor by which to raise the noise."""
    gains, level = np.ones((len(symbols), 1, 1), complex), 1.0
    for _ in range(_MOST_STEPS):
        z = symbols * gains
        error, means, variances = errors(z, noise * level, alphabet)
        weights = 1 / (noise * level + (alphabet.spacing / 10) ** 2)
        seen = np.sum(z * means.conj() * weights, (1, 2), keepdims=True)
        gains = gains * np.sum((power_of(means) + variances) * weights, (1, 2), keepdims=True) / seen
        ratio = float(np.minimum(error / np.maximum(noise * level, _LEAST_NOISE), _MOST_RATIO).mean())
        level *= ratio
        if not abs(ratio - 1) > _SETTLED:
            break
    return gains[:, 0, 0], level


def excess(symbols: Array, noise: Array, alphabet: Alphabet) -> Array:
    """(layers, M): by how many times each position's error surely exceeds that noise, if it does."""
    ratios = (errors(symbols, noise, alphabet)[0] / np.maximum(noise, _LEAST_NOISE)).mean(1)
    return np.where(ratios > 1 + (_DEVIATIONS + 1) / np.sqrt(symbols.shape[1]), ratios, 1.0)
