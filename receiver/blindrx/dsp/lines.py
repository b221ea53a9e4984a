"""Finds spectral lines: a carrier in symbols without their modulation, or a clock in products of samples."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from blindrx.arrays import Array, Samples


class Line(NamedTuple):
    frequency: float
    """Cycles a sample."""
    strength: float
    """Its power over the background's. Noise reaches about the logarithm of the number of samples."""


def power_of(z: Array) -> Array:
    return np.asarray(np.square(abs(z)))


def vertex(values: Array, at: int) -> float:
    """The position of the peak at `at`, by a parabola through three values, which wrap round."""
    before, height, after = values.take([at - 1, at, at + 1], mode="wrap").tolist()
    curvature = 2 * height - before - after
    return at + (min(max((after - before) / curvature / 2, -0.5), 0.5) if curvature > 0 else 0.0)


def strongest(rows: Array) -> Line:
    """The line that (..., n) series share, each at a phase of its own."""
    size = fft.next_fast_len(4 * rows.shape[-1])
    power = power_of(fft.fft(rows, size)).reshape(-1, size).sum(0)
    at = int(power.argmax())
    return Line((vertex(power, at) / size + 0.5) % 1 - 0.5, float(power[at] / (power.mean() + 1e-30)))


def rotation(frequency: float, count: int, start: int = 0) -> Samples:
    """exp(j2π·frequency·n) for `count` values of n, as the product of a coarse and a fine table."""
    coarse = np.exp(2j * np.pi * (frequency * np.arange(start, start + count, 64) % 1)).astype(np.complex64)
    fine = np.exp(2j * np.pi * frequency * np.arange(64)).astype(np.complex64)
    return np.outer(coarse, fine).ravel()[:count]


def ramp_fit(residual: Array, direction: Array) -> float:
    """The least-squares a in residual[..., n] = a·(n − middle)·direction[..., n].

    With the signal's derivative in time as the direction, a is the clock's error; with j times the signal,
    the carrier's.
    """
    ramp = direction * (np.arange(direction.shape[-1]) - (direction.shape[-1] - 1) / 2)
    return float(np.vdot(ramp, residual).real / (np.vdot(ramp, ramp).real + 1e-30))
