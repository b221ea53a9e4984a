"""Settles which way each carrier is turned, where each is known only up to the constellation's symmetry.

The channel is a Gaussian process across carriers. Starting from the pilots, or without them from the
strongest carrier, this repeatedly takes the carrier that the others predict best, and conditions on each of
its turns. The likeliest few dozen paths are kept, since an early guess is often settled only later.
"""

import math
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.jit.kernel import entry, inline
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C16_1D, C16_2D, F8_1D, Of
from blindrx.waveforms.cp_ofdm.delays import Delays

_OUTLIER = 8.0  # in variances: a carrier further than this from every turn counts for less
_PATHS, _HOPELESS = 32, 15.0  # how many are kept, and how far behind the best, in nats
_Flags = Annotated[Array, Of(np.bool_)]


class Measurement(NamedTuple):
    channel: Array
    """(antennas, K)."""
    variance: Array
    """(K,), of each antenna's value."""
    certain: Array
    """(K,): True where the turn is known."""


@inline
def _next_carrier(cov: Array, variance: Array, power: Array, certain: Array, waiting: Array) -> int:
    """A certain one, or else the one whose phase the others predict best."""
    k, least = 0, np.inf
    for i in range(len(power)):
        doubt = -1.0 if certain[i] else (cov[i, i].real + variance[i]) / (power[i] + 1e-30)
        if waiting[i] and doubt < least:
            k, least = i, doubt
    return k


@inline
def _insert(costs: Array, origins: Array, count: int, cost: float, origin: int) -> int:
    """Adds a path to the `count` in a list sorted by cost, which drops its worst when full."""
    at = count
    while at > 0 and costs[at - 1] > cost:
        if at < len(costs):
            costs[at], origins[at] = costs[at - 1], origins[at - 1]
        at -= 1
    if at < len(costs):
        costs[at], origins[at] = cost, origin
    return min(count + 1, len(costs))


@entry(allocates=True)
def _search(
    cov: C16_2D, measured: C16_2D, variance: F8_1D, power: F8_1D, certain: _Flags, turns: C16_1D, mean: C16_2D
) -> float:
    """Leaves the best path's posterior in `mean` and `cov`, and returns its negative log-likelihood.

    The covariance does not depend on the turns, so all paths share it and differ only in their means.
    """
    antennas, width = measured.shape
    means = np.zeros((_PATHS, antennas, width), np.complex128)
    spare = np.zeros((_PATHS, antennas, width), np.complex128)
    costs, new_costs, origins = np.zeros(_PATHS), np.zeros(_PATHS), np.zeros(_PATHS, np.int64)
    waiting, column, paths = np.ones(width, np.bool_), np.zeros(width, np.complex128), 1
    for done in range(width):
        k = _next_carrier(cov, variance, power, certain, waiting)
        waiting[k], spread = False, max(cov[k, k].real, 0.0) + variance[k]
        choices = 1 if certain[k] or done == 0 else len(turns)
        vague = variance[k] * len(turns) ** 2 > 3 * power[k]  # its turns would only fill the list
        count, nearest = 0, np.inf
        for path in range(paths):
            best, choice = np.inf, 0
            for n in range(choices):
                distance = 0.0
                for antenna in range(antennas):
                    distance += squared(measured[antenna, k] * turns[n] - means[path, antenna, k]) / spread
                nearest, limit = min(nearest, distance + costs[path] - costs[0]), _OUTLIER * antennas
                cost = costs[path] + antennas * math.log(spread)
                cost += distance if distance < limit else limit * (1 + math.log(distance / limit))
                if not vague:
                    count = _insert(new_costs, origins, count, cost, path * len(turns) + n)
                elif cost < best:
                    best, choice = cost, n
            if vague:
                count = _insert(new_costs, origins, count, best, path * len(turns) + choice)
        while count > 1 and new_costs[count - 1] > new_costs[0] + _HOPELESS:
            count -= 1
        spread *= max(nearest / (_OUTLIER * antennas), 1.0)
        spread += variance[k] if vague and choices > 1 else 0.0
        for i in range(width):
            column[i] = cov[i, k]
        for path in range(count):
            parent, n = divmod(origins[path], len(turns))
            for antenna in range(antennas):
                innovation = (measured[antenna, k] * turns[n] - means[parent, antenna, k]) * (1 / spread)
                for i in range(width):
                    spare[path, antenna, i] = means[parent, antenna, i] + column[i] * innovation
        for i in range(width):
            share = column[i] * (1 / spread)
            for j in range(width):
                cov[i, j] -= share * column[j].conjugate()
        means, spare, costs, new_costs, paths = spare, means, new_costs, costs, count
    for antenna in range(antennas):
        for i in range(width):
            mean[antenna, i] = means[0, antenna, i]
    return float(costs[0])


def _unwrap_band(
    delays: Delays, given: Measurement, symmetry: int, profile: Array, band: int
) -> tuple[float, Array, Array]:
    first, last = delays.spans[band, :2]
    measured, variance, certain = (np.ascontiguousarray(part[..., first:last]) for part in given)
    covariance = delays.covariance(profile, first, last) * np.mean(abs(given.channel) ** 2)
    mean = np.zeros_like(measured)
    power, turns = np.mean(abs(measured) ** 2, axis=0), np.exp(2j * np.pi * np.arange(symmetry) / symmetry)
    cost = _search(covariance, measured, variance, power, certain, turns, mean)
    return -cost, mean, np.maximum(covariance.diagonal().real, 0)


def unwrap(delays: Delays, profiles: list[Array], given: Measurement, symmetry: int) -> tuple[Array, Array]:
    """The (antennas, K) channel, and the likeliest of the profiles.

    Bands are taken outwards from the best one, and each passes what it settled to its neighbours.
    """
    given = Measurement(*(part.copy() for part in given))
    strength = np.sum(abs(given.channel) ** 2, axis=0) * (1 + 30 * given.certain)
    best = int(np.argmax([strength[first:last].sum() for first, last, _, _ in delays.spans]))
    settle = partial(_unwrap_band, delays, given, symmetry)
    trials = [settle(profile, best) for profile in profiles]
    choice = int(np.argmax([trial[0] for trial in trials]))
    channel = np.zeros_like(given.channel)
    for band in sorted(range(len(delays.spans)), key=lambda band: abs(band - best)):
        _, mean, spread = trials[choice] if band == best else settle(profiles[choice], band)
        first, _, begin, end = delays.spans[band]
        core, own = slice(begin, end), slice(begin - first, end - first)
        channel[:, core] = given.channel[:, core] = mean[:, own]
        given.variance[core] += spread[own]
        given.certain[core] = True
    return channel, profiles[choice]
