"""Keeps a stream's latest samples and symbols while someone watches. It holds references, not copies."""

import time
from collections import deque

import numpy as np

from blindrx.arrays import Array, Samples

SAMPLES, SYMBOLS = 16_384, 4096
_SYMBOL_SECONDS = 3


class _Latest:
    def __init__(self, wanted: int) -> None:
        self._wanted, self._held = wanted, 0
        self._parts: deque[Array] = deque()

    def add(self, rows: Array) -> None:
        if self._parts and len(rows) != len(self._parts[0]):
            self._parts.clear()
            self._held = 0
        self._parts.append(rows)
        self._held += rows.shape[1]
        while self._held - self._parts[0].shape[1] >= self._wanted:
            self._held -= self._parts.popleft().shape[1]

    def joined(self) -> Array | None:
        return np.hstack(self._parts)[:, -self._wanted :] if self._parts else None


class Tap:
    def __init__(self) -> None:
        self._samples, self._symbols = _Latest(SAMPLES), _Latest(SYMBOLS)
        self._stale_at = 0.0

    def add_samples(self, samples: Array) -> None:
        self._samples.add(samples)

    def add_symbols(self, symbols: Samples) -> None:
        self._symbols.add(symbols)
        self._stale_at = time.monotonic() + _SYMBOL_SECONDS

    def samples(self) -> Array | None:
        return self._samples.joined()

    def symbols(self) -> Samples | None:
        if time.monotonic() > self._stale_at:
            self._symbols = _Latest(SYMBOLS)
        return self._symbols.joined()
