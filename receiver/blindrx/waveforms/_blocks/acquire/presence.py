"""A cheap test for blocks: products of samples that repeat with the block's period.

A zero guard makes the power repeat, and a cyclic one the correlation at a lag of M.
"""

import numpy as np
from scipy.special import gammainccinv

from blindrx.arrays import Array
from blindrx.waveforms._blocks.layout import BlockLink

_FALSE_ALARMS = 5e-4  # for each of the tests
_LAGS, _CHANGE = 3, 3.0  # correlations that are compared, and the variance over chance that is a change


def shows_blocks(window: Array, link: BlockLink, phases: int, false_alarms: float = _FALSE_ALARMS) -> bool:
    """Takes (antennas, n) samples, with `phases` of them a symbol."""
    format = link.format
    rows = window if phases == 1 else window[:, 0:-1:2] + window[:, 1::2]
    if rows.shape[1] < 3 * format.period:
        return False
    if format.cyclic:
        products = (rows[:, format.size :] * rows[:, : -format.size].conj()).sum(0)
    else:
        products = (rows.real**2 + rows.imag**2).sum(0)
    blocks = len(products) // format.period
    folded = products[: blocks * format.period].reshape(blocks, -1)
    variance = float(np.var(products)) + 1e-30
    lines = abs(np.fft.fft(folded.sum(0, dtype=complex))) ** 2 / (folded.size * variance)
    count = min(max(format.period // min(format.guard, format.size), 2), (format.period - 1) // 2)
    # A cyclic guard also gives the products a mean.
    lines = np.r_[lines[0], lines[1:count], lines[:-count:-1]] if format.cyclic else lines[1 : count + 1]
    if _exceeds(lines[:1], false_alarms) or _exceeds(lines, false_alarms):
        return True
    # A channel longer than the guard can smear both away, but it leaves the antennas correlated.
    return (
        link.order > format.guard and len(rows) > 1 and _exceeds(_coherences(rows, link.order), false_alarms)
    )


def differ(parts: list[Array], phases: int) -> bool:
    """Whether equally long (antennas, n) parts of a signal have come through different channels."""
    count = parts[0].shape[1] - _LAGS * phases
    products = np.array(
        [
            [part[:, lag * phases :][:, :count] @ part[:, :count].conj().T for lag in range(_LAGS)]
            for part in parts
        ]
    )
    # By chance a product varies by about the power times itself, over the symbols in it.
    chance = np.sum(abs(products.mean(0).diagonal(0, 1, 2)) ** 2) / len(parts[0]) * phases / count
    return bool(np.var(products, 0, ddof=1).mean() > _CHANGE * chance)


def _coherences(rows: Array, order: int) -> Array:
    """Between neighbouring antennas at each lag, scaled to a mean of 1 for independent white noise."""
    unit = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30)
    pairs = [np.correlate(unit[a], unit[a + 1, order:-order]) for a in range(len(rows) - 1)]
    return np.asarray(abs(np.concatenate(pairs)) ** 2 * rows.shape[1])


def _exceeds(values: Array, false_alarms: float) -> bool:
    """Whether their sum is too large for independent exponentials of mean 1."""
    return bool(values.sum() > gammainccinv(len(values), false_alarms))
