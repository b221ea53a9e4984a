"""Keeps what the picture of a whole recording needs, in memory that does not grow with its length."""

from typing import TYPE_CHECKING

import numpy as np

from blindrx.arrays import Array
from blindrx.display.view import MOST_SYMBOLS, Curves, View, make_view
from blindrx.results import Output

if TYPE_CHECKING:
    from blindrx.pipeline import AnyReceiver

_WINDOW = 1 << 15
_BINS = 512
_GROUP = 64  # symbols that are placed in time together


class Digest:
    """Give it each chunk of samples with the outputs that the receiver returned for it."""

    def __init__(self, receiver: "AnyReceiver", sample_rate: float) -> None:
        self._receiver, self._sample_rate = receiver, sample_rate
        self._samples: Array | None = None
        self._merit = (False, -1.0)
        self._carrier_offset: float | None = None
        self._symbols: list[Array] = []
        self._constellation: str | None = None
        self._share, self._rng = 1.0, np.random.default_rng(0)
        self._bin_seconds = self._symbol_seconds = self._seconds = 0.0
        self._errors, self._counts = np.zeros(_BINS), np.zeros(_BINS)

    def add_samples(self, samples: Array, input_index: int) -> None:
        """Keeps the strongest stretch, and prefers one during which the receiver was locked."""
        status, count = self._receiver.status, samples.shape[1]
        self._seconds = (input_index + count) / self._sample_rate
        for start in range(0, count, _WINDOW):
            window = samples[:, max(min(start, count - _WINDOW), 0) :][:, :_WINDOW]
            with np.errstate(all="ignore"):
                merit = status.locked, float(np.nansum(abs(window[0, ::16]), dtype=float))
            if merit > self._merit:
                self._merit, self._samples = merit, window.copy()
                self._carrier_offset = status.carrier_offset

    def add_output(self, output: Output) -> None:
        if output.symbols.size:
            self._keep_a_fair_share(output.symbols)
            self._bin_errors(output)
            self._constellation = output.constellation

    def view(self) -> View:
        symbols = np.hstack(self._symbols) if self._symbols else None
        if symbols is not None:
            symbols = self._rng.permutation(symbols, axis=1)
        settings, channel = self._receiver.settings, self._receiver.channel()
        signals = self._samples, symbols, channel
        return make_view(self._sample_rate, settings, *signals, self._carrier_offset, self._constellation)

    def mer_history(self) -> Curves | None:
        """Against seconds into the recording, with NaN where no symbols came out."""
        if not self._bin_seconds:
            return None
        self._make_room(self._seconds)
        count = int(self._seconds / self._bin_seconds) + 1
        with np.errstate(all="ignore"):
            levels = -10 * np.log10(self._errors[:count] / self._counts[:count] + 1e-12)
        return Curves(self._bin_seconds / 2, (count - 0.5) * self._bin_seconds, levels[None], ("MER",))

    def _keep_a_fair_share(self, symbols: Array) -> None:
        """Drawn at random, since every n-th symbol could fall on the same carrier each time."""
        count = symbols.shape[1]
        if kept := self._rng.binomial(count, self._share):
            self._symbols.append(symbols[:, self._rng.choice(count, kept, replace=False)])
        while sum(part.size for part in self._symbols) > 2 * MOST_SYMBOLS or len(self._symbols) > 64:
            held = np.hstack(self._symbols)
            if held.size > 2 * MOST_SYMBOLS:
                held, self._share = held[:, self._rng.random(held.shape[1]) < 0.5], self._share / 2
            self._symbols = [held]

    def _bin_errors(self, output: Output) -> None:
        if not self._bin_seconds:
            assert self._receiver.settings
            self._symbol_seconds = self._receiver.settings.traits.symbol_seconds
            self._bin_seconds = 4 * _GROUP * self._symbol_seconds
        starts = np.arange(0, output.noise.shape[1], _GROUP)
        seconds = output.input_index / self._sample_rate + starts * self._symbol_seconds
        self._make_room(seconds[-1])
        bins = (seconds / self._bin_seconds).astype(int)
        self._errors += np.bincount(bins, np.add.reduceat(output.noise.mean(axis=0), starts), _BINS)
        self._counts += np.bincount(bins, np.diff(starts, append=output.noise.shape[1]), _BINS)

    def _make_room(self, seconds: float) -> None:
        while seconds / self._bin_seconds >= _BINS:
            self._bin_seconds *= 2
            for sums in (self._errors, self._counts):
                sums[:] = np.r_[sums[::2] + sums[1::2], np.zeros(_BINS // 2)]
