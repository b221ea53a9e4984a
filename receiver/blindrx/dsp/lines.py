"""Finds spectral lines: a carrier in symbols without their modulation, or a clock in products of samples."""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.jit.kernel import either, entry
from blindrx.dsp.jit.types import C8_2D, F4_1D
from blindrx.dsp.spectra import periodograms


class Line(NamedTuple):
    frequency: float
    """Cycles a sample."""
    strength: float
    """Its power over the background's. Noise reaches about the logarithm of the number of samples."""


def power_of(z: Array) -> Array:
    return np.asarray(np.square(abs(z)))


def energy_of(z: Array) -> float:
    return float(np.vdot(z, z).real)


@entry
def quantile(values: F4_1D, share: float) -> float:
    """The one that this share lies below, of values that are not negative and so sort as their bits do."""
    bits, found, wanted = values.view(np.int32), 0, int(share * len(values))
    for place in range(30, -1, -1):
        trial, below = np.int32(found | 1 << place), 0
        for n in range(len(bits)):
            below += bits[n] < trial
        found = found if below > wanted else int(trial)
    for n in range(len(bits)):
        if bits[n] == found:
            return float(values[n])
    return 0.0


@either
def vertex(values: Array, at: int) -> float:
    """The position of the peak at `at`, by a parabola through three values, which wrap round."""
    before, height, after = float(values[at - 1]), float(values[at]), float(values[(at + 1) % len(values)])
    curvature = 2 * height - before - after
    return at + (min(max((after - before) / curvature / 2, -0.5), 0.5) if curvature > 0 else 0.0)


@entry
def peak_of(values: F4_1D) -> tuple[int, float]:
    """Where the largest is, and their mean."""
    at, largest, total = 0, -math.inf, 0.0
    for n in range(len(values)):
        total += values[n]
        if values[n] > largest:
            at, largest = n, values[n]
    return at, total / len(values)


@entry(allocates=True)
def _strongest(rows: C8_2D) -> tuple[float, float]:
    power = periodograms(rows, 4 * rows.shape[1], 0, 1)[0]
    at, mean = peak_of(power)
    return (vertex(power, at) / len(power) + 0.5) % 1 - 0.5, power[at] / (mean + 1e-30)


def strongest(rows: Array) -> Line:
    """The line that (..., n) series share, each at a phase of its own."""
    return Line(*_strongest(np.ascontiguousarray(rows, np.complex64).reshape(-1, rows.shape[-1])))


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
    return float(np.vdot(ramp, residual).real) / (energy_of(ramp) + 1e-30)
