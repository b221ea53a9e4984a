"""Turns a receiver's outputs into bits."""

from dataclasses import dataclass

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.bits import llr
from blindrx.bits.mapping import BitMapping, bit_mapping
from blindrx.bits.settings import BitsSettings
from blindrx.bits.sync import Orientation, SyncSearch
from blindrx.constellations import points_of
from blindrx.results import Output

__all__ = ["Bits", "BitsSettings", "Demapper"]


@dataclass(frozen=True, slots=True)
class Bits:
    """The bits of one `Output`, symbol after symbol."""

    llrs: Floats
    """ln(P(0) / P(1)), of shape (layers, n * bits_per_symbol)."""
    hard: Array
    """The likelier value of each bit, as uint8 of the same shape."""
    bits_per_symbol: int
    input_index: int
    continues: bool
    """False where a new run starts, or where a sync word has changed the rotation or inversion."""
    resolved: bool
    """Whether the rotation is known, so that these are the bits that were sent."""
    sync_positions: tuple[tuple[int, ...], ...]
    """For each layer, where the sync words start that end in these bits. Negative is in earlier bits."""


class Demapper:
    """Give it every output of one receiver, in order. Create it before `Receiver.warm_up`.

    `bit_mapping` applies to the constellation with that many points, and any other gets Gray.
    """

    def __init__(self, settings: BitsSettings | None = None) -> None:
        self.settings = settings or BitsSettings.parse({})
        self._layers: list[_Layer] = []
        self._constellation = ""

    def process(self, output: Output) -> Bits:
        symbols = np.require(output.symbols, np.complex64, ("C", "A", "W"))
        noise = np.require(output.noise, np.float32, ("C", "A", "W"))
        if symbols.ndim != 2 or noise.shape != symbols.shape:
            raise ValueError(f"symbols {symbols.shape} and noise {noise.shape} must both be (layers, n)")
        same = (output.constellation, len(symbols)) == (self._constellation, len(self._layers))
        if not (same and output.continues):
            self._start_run(output)
        before = [layer.orientation for layer in self._layers]
        rows, positions = zip(*map(_Layer.process, self._layers, symbols, noise), strict=True)
        llrs = rows[0][None] if len(rows) == 1 else np.stack(rows)
        continues = same and output.continues and before == [layer.orientation for layer in self._layers]
        size, resolved = self._layers[0].mapping.bits_per_symbol, all(each.resolved for each in self._layers)
        return Bits(llrs, (llrs < 0).view(np.uint8), size, output.input_index, continues, resolved, positions)

    def _start_run(self, output: Output) -> None:
        labels, self._constellation = self.settings.bit_mapping, output.constellation
        fits = labels and len(labels) == len(points_of(output.constellation))
        mapping = bit_mapping(output.constellation, labels if fits else None)
        self._layers = [_Layer(self.settings, mapping, output.frame is not None) for _ in output.symbols]


class _Layer:
    """One layer of one run. `known` is for a packet, whose checksum vouches for its orientation."""

    def __init__(self, settings: BitsSettings, mapping: BitMapping, known: bool) -> None:
        self.mapping, self.orientation = mapping, Orientation()
        self.resolved = known or settings.differential
        self._search = SyncSearch(settings, mapping, known) if settings.sync_word else None
        lag = settings.differential_lag
        self._past = np.ones((mapping.symmetry, lag), np.float32) if settings.differential else None

    def process(self, symbols: Samples, noise: Floats) -> tuple[Floats, tuple[int, ...]]:
        llrs, past = self._ratios(symbols, noise)
        positions = []
        if self._search:
            positions = self._search.process((llrs < 0).view(np.uint8))
            self.resolved = self._search.resolved
            if self._search.orientation != self.orientation:
                self.orientation = self._search.orientation
                if self._past is not None:  # only the mirror can have changed, and it reverses the sectors
                    self._past = self._past[-np.arange(len(self._past))]
                llrs, past = self._ratios(symbols, noise)
        self._past = past
        return llrs, tuple(positions)

    def _ratios(self, symbols: Samples, noise: Floats) -> tuple[Floats, Floats | None]:
        if self.orientation.mirror:
            symbols = self.mapping.mirror(symbols)
        if self.orientation.turns:
            symbols = symbols * np.complex64(1j ** (4 * self.orientation.turns / self.mapping.symmetry))
        if self._past is None:
            return llr.coherent(symbols, noise, self.mapping), None
        return llr.differential(symbols, noise, self.mapping, self._past)
