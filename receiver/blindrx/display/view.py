"""Turns samples, symbols and a channel estimate into the points and curves of the panels."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from blindrx.arrays import Array
from blindrx.constellations import UNKNOWN, points_of
from blindrx.display.before import eye, unequalized
from blindrx.settings import Settings, Traits

MOST_TRACES = 8
MOST_SYMBOLS = 4096
IMPULSE_FLOOR_DB = -40.0
_RESPONSE_POINTS = 257
_COARSEST, _FINEST = 512, 4096  # bins of the spectrum
_BINS_IN_BAND = 24


@dataclass(frozen=True)
class Curves:
    """Levels in dB, of shape (traces, n), at evenly spaced places from `first` to `last`."""

    first: float
    last: float
    levels: Array
    names: tuple[str, ...]

    @property
    def places(self) -> Array:
        return np.linspace(self.first, self.last, self.levels.shape[1])


@dataclass(frozen=True)
class View:
    """A panel for which there is nothing to show is None."""

    before: Array | None
    """Complex points of shape (1, n), from the first antenna. If `real`, the rows of an eye diagram."""
    before_meaning: str
    after: Array | None
    """Complex points of shape (layers, n)."""
    ideal: Array | None
    spectrum: Curves | None
    """dBFS in each bin, against Hz from the input's centre. A tone of magnitude 1 reads 0."""
    band: tuple[float, float] | None
    """Where in the spectrum the signal is expected."""
    impulse: Curves | None
    """Against seconds from the strongest tap, which reads 0 dB."""
    response: Curves | None
    """Against Hz from the carrier. The mean power in the band reads 0 dB."""
    real: bool = False
    """Whether the symbols are FSK's levels, which a plane would show poorly."""


def make_view(
    rate: float | None,
    settings: Settings | None,
    samples: Array | None,
    symbols: Array | None,
    channel: Array | None,
    carrier_offset: float | None = None,
    constellation: str | None = None,
) -> View:
    """`rate` is the input's, and `settings` are None while the waveform is not known.

    `constellation` is that of the latest symbols, for a receiver that has learned it.
    """
    discriminated = getattr(settings, "discriminated", None)
    traits, centre = (settings.traits, settings.center_offset) if settings else (None, 0.0)
    before, meaning, spectrum, impulse, response = None, "", None, None, None
    if rate and samples is not None and samples.shape[1] >= 16:
        rows, gain_db = _tamed(samples, bool(settings and settings.swap_iq))
        spectrum = _spectrum(rows, gain_db, rate, traits)
        first, offset = rows[0] - rows[0].mean(), centre + (carrier_offset or 0)
        if traits and discriminated is not None:
            points = eye(first, rate, offset, traits, discriminated)
            meaning = "the frequency over two symbols"
        else:
            points, meaning = unequalized(first, rate, offset, traits)
        before = np.atleast_2d(points) if len(points) else None
    if traits and channel is not None and np.isfinite(channel).all() and channel.any():
        impulse, response = _channel_curves(channel, traits)
    after = None if symbols is None else symbols[:, -MOST_SYMBOLS // len(symbols) :]
    alphabet = traits.fixed_constellation if traits else None
    if alphabet == UNKNOWN and not getattr(alphabet, "points", None):  # not the stand-in's points
        alphabet = constellation
    ideal = np.array(points_of(alphabet)) if alphabet else None
    edges = (centre + traits.band[0], centre + traits.band[1]) if traits else None
    return View(before, meaning, after, ideal, spectrum, edges, impulse, response, discriminated is not None)


def _tamed(samples: Array, swap_iq: bool) -> tuple[Array, float]:
    """Finite and at most 1, so that single precision cannot overflow; and the dB that were taken off."""
    rows = np.where(np.isfinite(samples), samples, 0)
    peak = max(float(abs(rows.real).max()), float(abs(rows.imag).max()), 1e-30)
    rows = rows * (1 / peak)
    return (1j * rows.conj() if swap_iq else rows), 20 * math.log10(peak)


def _decibels(power: Array) -> Array:
    return 10 * np.log10(power + 1e-20)


def _spectrum(rows: Array, gain_db: float, rate: float, traits: Traits | None) -> Curves:
    """Welch's average, with bins narrow enough to show the signal's shape."""
    wanted = _BINS_IN_BAND * rate / traits.rate if traits else 0
    size = 1 << int(math.log2(min(max(2 * wanted, _COARSEST), _FINEST, rows.shape[1])))
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    pieces = np.lib.stride_tricks.sliding_window_view(rows, size, axis=1)[:, :: size // 2]
    power = (abs(fft.fft(pieces * (window / window.sum()))) ** 2).mean(axis=1)
    levels = _decibels(fft.fftshift(power, axes=1)) + gain_db
    names = tuple(f"antenna {n + 1}" for n in range(len(rows)))
    return Curves(-rate / 2, rate / 2 - rate / size, levels, names)


def _channel_curves(channel: Array, traits: Traits) -> tuple[Curves, Curves]:
    antennas, layers, length = channel.shape
    paths = channel.astype(complex).reshape(-1, length)[:MOST_TRACES]
    form = "L{1}→A{0}" if layers > 1 else "antenna {0}"
    names = tuple(form.format(a + 1, k + 1) for a, k in np.ndindex(antennas, layers))[:MOST_TRACES]
    power = abs(paths) ** 2 + 1e-300
    power /= power.max()
    profile = power.max(axis=0)
    peak, visible = int(profile.argmax()), np.flatnonzero(_decibels(profile) > IMPULSE_FLOOR_DB)
    start, stop = max(min(visible[0], peak - 8), 0), min(max(visible[-1], peak + 16) + 1, length)
    first, last = (float((tap - peak) * traits.tap_spacing) for tap in (start, stop - 1))
    impulse = Curves(first, last, _decibels(power[:, start:stop]), names)

    size = 2 << int(math.log2(max(length, _RESPONSE_POINTS)))
    low, high = (round(edge * traits.tap_spacing * size) for edge in traits.band)
    gains = abs(fft.fft(paths, size)[:, np.arange(low, high + 1) % size]) ** 2 + 1e-300
    hertz = 1 / (traits.tap_spacing * size)
    return impulse, Curves(low * hertz, high * hertz, _decibels(gains / gains.mean()), names)
