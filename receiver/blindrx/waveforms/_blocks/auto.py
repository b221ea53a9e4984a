"""What the engine needs of a block waveform, less the blind estimate that starts it."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Generic, TypeVar

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.alphabet import Alphabet, alphabet_of
from blindrx.waveforms._blocks.acquire.capture import BANDWIDTH, Capture
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.acquire.naming import candidates
from blindrx.waveforms._blocks.acquire.presence import differ, shows_blocks
from blindrx.waveforms._blocks.acquire.refine import Separate, Start, from_symbols
from blindrx.waveforms._blocks.layout import BlockFormat, BlockLink
from blindrx.waveforms._blocks.pilot import LEAST_REPEATS
from blindrx.waveforms._blocks.settings import BlockSettings
from blindrx.waveforms._blocks.track.tracker import BlockSolution, tile_blocks
from blindrx.waveforms.contract import Demodulator, Finding, Geometry

_FIRST_BLOCKS, _FIRST_SYMBOLS = 32, 768  # the first window holds at least as many of each
_NEIGHBOUR_ALARMS = 1e-7  # of the test for blocks that differ from the settings
_DIAGNOSED_WINDOWS, _DIAGNOSED_NAMES = 16, 3  # times the first; and constellations that are tried in full

S = TypeVar("S", bound=BlockSettings)


class BlockDemodulator(Demodulator, Generic[S]):
    """With a pilot, it locks only once it has found it, so each layer has its true place and rotation."""

    def __init__(self, settings: S, format_of: Callable[[S], BlockFormat], order: int, least_blocks: int = 0):
        """`order` bounds the channel's, and `least_blocks` is what the blind estimate is likely to need."""
        self.settings, self._format_of, format = settings, format_of, format_of(settings)
        self.alphabet = alphabet_of(settings.constellation)
        self.link = BlockLink(format, self.alphabet, order)
        self.phases, self._symbol_rate = settings.phases, settings.symbol_rate
        tile, block = tile_blocks(self.link), format.period * self.phases
        shortest = 2 * tile + math.ceil(self.link.taps / format.period) + 1
        usual = max(3 * shortest // 2, _FIRST_BLOCKS, _FIRST_SYMBOLS // format.size)
        first, self.pilot = max(usual, least_blocks), settings.checked_pilot(format.layers)
        if self.pilot:
            first = max(first, LEAST_REPEATS * self.pilot.interval + self.link.taps // format.period + 8)
        self.geometry = Geometry(
            rate=self.phases * settings.symbol_rate,
            bandwidth=settings.symbol_rate * (BANDWIDTH if self.phases == 2 else 0.499),
            shortest=shortest * block,
            first=first * block,
            longest=max(32 * usual, 4 * first) * block,
            tile=tile * block,
            cell=format.size,
        )

    def detect(self, window: Samples) -> bool:
        """Blocks that are one setting away pass too, so that `diagnose` gets to name that setting."""
        shapes = {(link.format.period, link.format.cyclic): link for _, link in self._neighbours}
        return shows_blocks(window, self.link, self.phases) or any(
            shows_blocks(window, link, self.phases, _NEIGHBOUR_ALARMS) for link in shapes.values()
        )

    def acquire(self, window: Samples, start: int, patient: bool) -> BlockSolution | None:
        if not shows_blocks(window, self.link, self.phases):
            return None
        # A channel that moves fast holds still only for a part of a long window.
        first, count = self.geometry.first, window.shape[1]
        parts = [(count * n // 4, first) for n in range(min(count // first, 4))]
        if len(parts) < 2 or not differ(
            [window[:, begin : begin + length] for begin, length in parts], self.phases
        ):
            parts = []
        for begin, length in [(0, count), *parts]:
            if fit := self._fitted(window[:, begin : begin + length], patient or length < count):
                return BlockSolution(fit, start + begin, self._symbol_rate)
        return None

    def _fitted(self, window: Samples, patient: bool) -> Fit | None:
        capture = Capture.of(window, self.phases, self.link.format.period)
        with suppress(np.linalg.LinAlgError):  # a degenerate window, such as one of a bare tone
            fit = next((fit for fit in self.attempts(capture) if fit and fit.verified(patient)), None)
            if fit and self._is_outdone(fit):
                return None
            if not (fit and self.pilot):
                return fit
            matrix = self.pilot.anchor(fit.symbols, self.link.alphabet.symmetry)
            return None if matrix is None else fit.remixed(matrix)
        return None

    def diagnose(self, window: Samples, learn: bool) -> Finding | None:
        """Names a constellation, or another setting, only if the window can be acquired with it."""
        window = window[:, : _DIAGNOSED_WINDOWS * self.geometry.first]
        patchy = []  # a format that is nearly right may fit in part
        for finding, link in chain(self._alphabets(window, learn), () if learn else self._neighbours):
            with suppress(np.linalg.LinAlgError):
                if shows_blocks(window, link, self.phases):
                    capture = Capture.of(window, self.phases, link.format.period)
                    fits = self._refined(capture, link, self.unmix)
                    if fit := next((fit for fit in fits if fit and fit.verified(False)), None):
                        if finding.setting == "constellation" or fit.excess.max() == 1:
                            return finding
                        patchy.append((fit.evidence, finding))
        return max(patchy, key=lambda pair: pair[0])[1] if patchy else None

    @abstractmethod
    def starts(self, capture: Capture, link: BlockLink) -> Iterator[Start]:
        """Ever less likely blind estimates. They must not depend on the link's alphabet."""

    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        """What the starts lead to. A paper's method has attempts of its own, by `from_method`."""
        return self._refined(capture, self.link, self.separate)

    def unmix(self, symbols: Array) -> Array:
        """Turns mixtures of the layers into the layers, without knowing the alphabet."""
        return symbols

    def separate(self, symbols: Array) -> Array:
        """The same, by whatever the settings tell."""
        return self.unmix(symbols)

    def _is_outdone(self, fit: Fit) -> bool:
        """Whether a patchy fit is beaten by another division of the period into block and guard.

        OFDM of one carrier more or fewer matches most of the true carriers, and passes for a weak signal.
        """
        if not fit.link.format.mixes or fit.excess.max() == 1:
            return False
        own = fit.link.format
        for _, link in self._neighbours:
            if link.format.period == own.period and link.format.size != own.size:
                with suppress(np.linalg.LinAlgError):
                    rival = next(filter(None, self._refined(fit.capture, link, self.unmix)), None)
                    if rival and rival.evidence * link.format.size > fit.evidence * own.size:
                        return True
        return False

    def _refined(self, capture: Capture, link: BlockLink, separate: Separate) -> Iterator[Fit | None]:
        for offset, symbols in self.starts(capture, link):
            yield from_symbols(capture, link, offset, separate(symbols))

    def _alphabets(self, window: Samples, learn: bool) -> Iterator[tuple[Finding, BlockLink]]:
        format, tried = self.link.format, set[Alphabet]()
        with suppress(np.linalg.LinAlgError):
            if not shows_blocks(window, self.link, self.phases):
                return
            for start in self.starts(Capture.of(window, self.phases, format.period), self.link):
                for name in candidates(self.unmix(start.symbols), format, learn):
                    alphabet = alphabet_of(name)
                    is_new = alphabet not in tried and (learn or alphabet is not self.alphabet)
                    if is_new and len(tried) < _DIAGNOSED_NAMES:
                        tried.add(alphabet)
                        yield Finding("constellation", name), replace(self.link, alphabet=alphabet)
                if len(tried) == _DIAGNOSED_NAMES:
                    return

    @cached_property
    def _neighbours(self) -> list[tuple[Finding, BlockLink]]:
        """The links that differ from the settings by one likely mistake."""
        settings, period = self.settings, self.link.format.period
        changes = [dict([change]) for change in settings.likely_mistakes()]
        sizes = [int(change["block_symbols"]) for change in changes if "block_symbols" in change]
        changes += [{"block_symbols": size, "guard": period - size} for size in sizes if size < period]
        formats = (self._format_of(settings.model_copy(update=change)) for change in changes)
        return [
            (Finding(*next(iter(change.items()))), replace(self.link, format=format))
            for change, format in zip(changes, formats, strict=True)
        ]
