"""The block format that the settings describe, with the periodic precoder of Chen and Lin, Section III-B."""

import numpy as np
from scipy import linalg

from blindrx.arrays import Array
from blindrx.waveforms._blocks.layout import BlockFormat
from blindrx.waveforms.mimo_zp.settings import Settings


def format_of(settings: Settings) -> BlockFormat:
    powers = np.resize(optimal_powers(settings.guard, settings.tau), settings.block_symbols)
    return BlockFormat(np.diag(np.sqrt(powers)).astype(complex), settings.guard, layers=settings.layers)


def optimal_powers(guard: int, tau: float) -> Array:
    """One period of the symbols' powers g = p², eq. (3.18): `guard - (guard - 1) tau`, and then `tau`.

    Of all sequences of mean 1 that stay at or above `tau`, it has the least `noise_gain`.
    """
    if guard < 1 or not 0 < tau <= 1:
        raise ValueError(f"guard must be at least 1 and tau in (0, 1], not {guard} and {tau}")
    powers = np.full(guard, float(tau))
    powers[0] = guard - (guard - 1) * tau
    return powers


def noise_gain(powers: Array) -> float:
    """‖m‖² of eq. (3.15): the squared bias that unit noise leaves in one antenna's channel products."""
    period = checked_powers(powers)
    triangle = linalg.toeplitz(period, np.zeros(len(period)))
    return float(np.sum(linalg.solve_triangular(triangle, np.ones(len(period)), lower=True) ** 2))


def checked_powers(powers: Array) -> Array:
    period = np.asarray(powers, float)
    if period.ndim != 1 or not period.size or not np.all((period > 0) & np.isfinite(period)):
        raise ValueError("powers must be one period of the precoder: a row of positive numbers")
    return period


def power_profile(powers: Array, period: int) -> Array:
    """The power sent at each of a block's `period` instants. The guard is one period of the precoder."""
    guard = len(checked_powers(powers))
    if period <= guard:
        raise ValueError(f"a block of {period} samples has no room for symbols beside a guard of {guard}")
    return np.concatenate([np.resize(np.asarray(powers, float), period - guard), np.zeros(guard)])
