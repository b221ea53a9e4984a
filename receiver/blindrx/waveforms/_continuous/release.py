"""From a tracker's judged tiles to outputs: what is held back, what is released, and how a run ends."""

import math

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp import evidence, lock
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.lines import energy_of, quantile
from blindrx.results import Output, quick_output
from blindrx.waveforms.contract import Geometry, Locate, Stretch

_HYSTERESIS_DB = 0.3  # above `min_mer_db`, before symbols come out again


def mer_db(noise: Array) -> float:
    """A carrier in a null has any error at all, and counts as one that says nothing."""
    return -10 * math.log10(np.minimum(noise, max(2 * np.median(noise), 1)).mean() + 1e-12)


class Run:
    """The output of one tracker."""

    def __init__(self, alphabet: Alphabet, sizes: Geometry, min_mer_db: float | None, locate: Locate) -> None:
        self._alphabet, self._cell, self._min_mer_db, self._locate = alphabet, sizes.cell, min_mer_db, locate
        self._begins_blindly = not sizes.retraces
        self._held: Stretch | None = None
        self._continues = False
        self.start: float | None = None
        self.end: float | None = None
        """The positions of the symbols that have been judged good so far."""
        self.carrier_offset = 0.0
        self.too_poor = False
        """Whether `min_mer_db` is keeping the latest of them back."""
        self.level = 1.0
        """Once it is closed: the power of the symbols that were dropped, over what it should have been."""

    def add(self, stretch: Stretch) -> list[Output]:
        stretch = self._held.then(stretch) if self._held else stretch
        if lock.are_good(verdicts := stretch.verdicts):
            self._held = None
            return self._release(stretch)
        count = lock.released(verdicts)
        self._held = stretch.tiles(count, len(verdicts)) if count < len(verdicts) else None
        if lock.any_spoiled(verdicts[:count]):
            # Each release is treated by itself, so that where the input was cut does not matter.
            ends = np.flatnonzero(stretch.verdicts & lock.DOUBTFUL == 0) + 1
            spoiled = np.flatnonzero(stretch.verdicts[:count] & lock.SPOILED)
            for last in np.unique(np.searchsorted(ends, spoiled + 1)):
                self._own_up(stretch.tiles(ends[last - 1] if last else 0, ends[last]))
        return self._release(stretch.tiles(0, count) if self._held else stretch) if count else []

    @np.errstate(over="ignore", invalid="ignore")  # what is not the signal may be of any size
    def close(self) -> list[Output]:
        """Releases what is held as far as the signal went."""
        held, self._held = self._held, None
        if held is None or not held.symbols.size:
            return []
        least = lock.PROVEN if self.start is None else -math.inf
        count = evidence.extent(held.symbols, held.noise, self._alphabet, least)
        count -= count % self._cell
        if count < held.bounds[-1]:
            dropped, noise = held.symbols[:, count:], np.array(held.noise, np.float32).ravel()
            self.level = energy_of(dropped) / dropped.size / (1 + quantile(noise, 0.5))
        if not count:
            return []
        kept = held.part(0, count)
        if lock.any_spoiled(kept.verdicts[:-1]):
            self._own_up(kept)
        return self._release(kept)

    def _own_up(self, stretch: Stretch) -> None:
        stretch.noise[...] = evidence.owned_noise(stretch.symbols, stretch.noise, self._alphabet, self._cell)

    def _release(self, stretch: Stretch) -> list[Output]:
        if self.start is None:
            count = stretch.symbols.shape[1]
            if self._begins_blindly:  # it may have set out a little before the signal
                kept = evidence.extent(stretch.symbols[:, ::-1], stretch.noise[:, ::-1], self._alphabet)
                stretch = stretch.part(count - max(kept - kept % self._cell, self._cell), count)
            self.start = float(stretch.positions[0])
        self.end = stretch.positions.item(-1)
        if self._min_mer_db is None:
            return [self._output(stretch)]
        outputs = []
        for n in range(len(stretch.verdicts)):
            if (tile := stretch.tiles(n, n + 1)).symbols.size:
                self.too_poor = mer_db(tile.noise) < self._min_mer_db + self.too_poor * _HYSTERESIS_DB
                self._continues &= not self.too_poor
                outputs += [] if self.too_poor else [self._output(tile)]
        return outputs

    def _output(self, stretch: Stretch) -> Output:
        symbols, noise, _, _, positions, frame_offset, frame_length = stretch
        continues, self._continues = self._continues, True
        return quick_output(
            np.ascontiguousarray(symbols),
            self._locate(positions.item(0)),
            continues,
            np.ascontiguousarray(noise),
            self._alphabet.name,
            None,
            self.carrier_offset,
            None,
            None,
            (),
            frame_offset,
            frame_length,
        )
