"""How samples and taps are ordered.

Callers give samples as (antennas, n) at P samples a symbol, and get taps as (antennas, P·(order + 1)):

    z[n] = Σ_a Σ_k taps[a, k] · samples[a, nP + P − 1 − k]        (no conjugate)

Inside, antennas are interleaved sample by sample. A *frame* is then the `stride` = P·antennas numbers of
one symbol period, a *window* y is order + 1 consecutive frames, oldest first, and z = yᵀg. Oversampling and
antennas are thereby the same thing to every formula and kernel: more subchannels.
"""

import operator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import signal

from blindrx.arrays import Array


def whole(name: str, value: int, least: int, most: int | None = None) -> int:
    """Refuses a count that is out of range."""
    if operator.index(value) < least or (most is not None and value > most):
        reach = f"at least {least}" if most is None else f"{least} to {most}"
        raise ValueError(f"{name} = {value}: it should be {reach}")
    return int(value)


def as_rows(name: str, values: ArrayLike) -> Array:
    rows = np.atleast_2d(values)
    if rows.ndim != 2 or not len(rows) or rows.dtype.kind not in "cfiu":
        found = f"{rows.dtype} {rows.shape}"
        raise ValueError(f"{name} must be numbers of shape (n,) or (antennas, n), not {found}")
    return rows


def to_taps(g: Array, antennas: int) -> Array:
    """A weight vector in window order, as (antennas, taps)."""
    return np.array(g.reshape(-1, antennas)[::-1].T, np.complex128)


def to_weights(taps: Array) -> Array:
    """The inverse of `to_taps`."""
    return taps.T[::-1].ravel()


def windows(flat: Array, size: int, stride: int) -> Array:
    """Every window of interleaved samples, as the rows of a view."""
    return sliding_window_view(flat, size)[::stride]


def channel_matrix(channel: Array, oversampling: int, frames: int) -> Array:
    """H of eq. 6: a window of `frames` frames is H @ [w(n), w(n − 1), ...]."""
    length = channel.shape[1]
    symbols = frames + (length - 1) // oversampling
    lags = np.arange(frames * oversampling)[:, None] + oversampling * (np.arange(symbols) + 1 - frames)
    entries = np.where((lags >= 0) & (lags < length), channel[:, lags.clip(0, length - 1)], 0)
    return np.array(entries.transpose(1, 0, 2).reshape(-1, symbols), np.complex128)


def equalize(samples: ArrayLike, taps: ArrayLike, oversampling: int = 2) -> Array:
    """Filters samples down to one output a symbol (eq. 27). Output n estimates symbol n − delay."""
    rows, filters = as_rows("samples", samples), as_rows("taps", taps)
    if len(rows) != len(filters):
        raise ValueError(f"the samples have {len(rows)} antennas, but the taps have {len(filters)}")
    count = rows.shape[1] // whole("oversampling", oversampling, 1)
    if not count:
        return np.zeros(0, np.complex128)
    # One leading zero moves the instants nP + P − 1 onto the multiples of P that upfirdn keeps.
    parts = (signal.upfirdn(np.r_[0j, g], y, down=oversampling) for g, y in zip(filters, rows, strict=True))
    return np.asarray(sum(part[1 : count + 1] for part in parts))
