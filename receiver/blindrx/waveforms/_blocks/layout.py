"""How symbols are laid out in a block, and what is known of the link.

Each of K layers sends M symbols s as a block u = shaping @ s of P = M + G samples. There are B
*branches*, each with one sample a symbol: the antennas, or for pulse-shaped input two sampling phases
of each antenna (row 2a + p). With `taps` of shape (B, K, L),

    branches[b, offset + t] = exp(j 2π f t) Σ taps[b, k, l] · u[k, t − l] + noise,

so block i begins, through tap 0, at column `offset + i·P`. A cyclic guard leads its block and a zero guard
follows it. `offset` may be any integer, and symbols have shape (K, blocks, M), from the block at `offset`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from blindrx.arrays import Array
from blindrx.dsp.alphabet import Alphabet

SPARE_TAPS = 4
"""Taps fitted on each side of the stated order, for a pulse's tails and a channel that slides."""


def precoder_matrix(precoder: str | Sequence[Sequence[complex]] | Array, size: int) -> Array:
    """F for `identity`, `ofdm` or `hadamard`. A matrix is scaled so that its rows have unit mean power."""
    if not isinstance(precoder, str):
        matrix = np.array(precoder, complex)
        matrix /= abs(matrix).max()
        return np.asarray(matrix * np.sqrt(size) / np.linalg.norm(matrix))
    if precoder == "ofdm":
        return np.asarray(linalg.dft(size, scale="sqrtn").conj())
    if precoder == "hadamard":
        return np.asarray(linalg.hadamard(size, complex) / np.sqrt(size))
    if precoder == "identity":
        return np.eye(size, dtype=complex)
    raise ValueError(f"no precoder is called {precoder!r}: use identity, ofdm, hadamard or a matrix")


@dataclass(frozen=True, eq=False)
class BlockFormat:
    """A block is `precoder @ symbols`, followed by `guard` zeros or led by a copy of its last samples."""

    precoder: Array
    """(M, M) and invertible."""
    guard: int
    cyclic: bool = False
    layers: int = 1

    @property
    def size(self) -> int:
        """M, the symbols of each layer in a block."""
        return len(self.precoder)

    @property
    def period(self) -> int:
        """P, the samples in a block."""
        return self.size + self.guard

    @cached_property
    def shaping(self) -> Array:
        """(P, M): from a block's symbols to its samples."""
        body = np.asarray(self.precoder, complex)
        if self.cyclic:
            return body[np.arange(-self.guard, self.size) % self.size]
        return np.vstack([body, np.zeros((self.guard, self.size))])

    @cached_property
    def mixes(self) -> bool:
        """Whether the precoder does more than scale each symbol."""
        return bool(np.any(self.precoder - np.diag(self.precoder.diagonal())))

    @cached_property
    def decoder(self) -> Array:
        """The inverse of the precoder."""
        return np.linalg.inv(self.precoder)

    def encode(self, symbols: Array) -> Array:
        """From (layers, blocks, M) symbols to (layers, blocks·P) samples."""
        return np.asarray(symbols @ self.shaping.T).reshape(len(symbols), -1)


@dataclass(frozen=True, eq=False)
class BlockLink:
    format: BlockFormat
    alphabet: Alphabet
    order: int
    """An upper bound on the channel's order, in symbols."""

    @property
    def taps(self) -> int:
        """The length of the channel that is fitted to decisions."""
        return self.order + 1 + 2 * SPARE_TAPS
