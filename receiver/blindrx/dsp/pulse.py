"""Pulse shapes, as functions of time in symbols."""

import numpy as np

from blindrx.arrays import Array

_NUDGE = 1e-7  # the formula is 0/0 at a few instants, where its limit is wanted


def root_raised_cosine(t: Array, rolloff: float) -> Array:
    """Of unit energy."""
    t = np.asarray(t, float) + _NUDGE
    edge = 4 * rolloff / np.pi * np.cos(np.pi * (1 + rolloff) * t)
    return np.asarray(((1 - rolloff) * np.sinc((1 - rolloff) * t) + edge) / (1 - (4 * rolloff * t) ** 2))
