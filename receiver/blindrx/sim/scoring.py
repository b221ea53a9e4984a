"""Compares a receiver's outputs with the symbols that were sent.

A run is granted what a blind receiver cannot know and nothing more: one delay, one order of layers, and
for each layer one rotation that maps the constellation onto itself. No gain or phase is fitted.
"""

import math
import operator
from collections import deque
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import linear_sum_assignment

from blindrx.arrays import Array, Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.buffer import SampleBuffer
from blindrx.results import Output

_PROBE = 512  # symbols at the start of a run by which it is aligned
_MARGIN = 4096  # symbols searched on each side of where input_index says that a run starts


@dataclass(frozen=True)
class Score:
    """Totals over all layers. Subtract an earlier score to get the part since."""

    runs: int = 0
    symbols: int = 0
    errors: int = 0
    """Symbols that lie nearer to another point than to the one sent."""
    error_energy: float = 0.0

    @property
    def mer_db(self) -> float:
        """The true modulation error ratio; -inf with no symbols."""
        return -10 * math.log10(max(self.error_energy / self.symbols, 1e-30)) if self.symbols else -math.inf

    @property
    def error_rate(self) -> float:
        """The share of wrong symbols; 1 with no symbols."""
        return self.errors / self.symbols if self.symbols else 1.0

    def __sub__(self, earlier: "Score") -> "Score":
        return Score(*map(operator.sub, astuple(self), astuple(earlier)))

    def __add__(self, other: "Score") -> "Score":
        return Score(*map(operator.add, astuple(self), astuple(other)))


class _Alignment(NamedTuple):
    order: Array
    """The sent layer that each output layer carries."""
    turns: Samples
    """(layers, 1): what undoes each output layer's rotation."""


def _restaggered(symbols: Samples, last: complex) -> Samples:
    """OQPSK with the other rail leading. `last` is the symbol before these."""
    return np.asarray(np.insert(symbols[:, :-1], 0, last, axis=1).imag - 1j * symbols.real, np.complex64)


class Scorer:
    """Scores a stream, and remembers the last `memory` symbols sent."""

    def __init__(self, layers: int = 1, memory: int = 1 << 22) -> None:
        self.score = Score()
        self._sent, self._memory = SampleBuffer(layers), memory
        self._marks: deque[tuple[float, int, int]] = deque()  # input index, first symbol, one past the last
        self._waiting: list[Output] = []
        self._alignment: _Alignment | None = None
        self._next, self._restaggers, self._last = 0, False, 0j

    def expect(self, symbols: Samples, input_index: float = math.inf) -> None:
        """Adds sent symbols. `Radio.input_index` after the read that gave them narrows the search."""
        if symbols.shape[1]:
            self._marks.append((input_index, self._sent.end, self._sent.end + symbols.shape[1]))
            self._sent.append(symbols)
            while self._marks[0][2] < self._sent.end - self._memory:
                self._sent.discard(self._marks.popleft()[2])

    def add(self, outputs: Iterable[Output]) -> None:
        for output in outputs:
            if not output.continues:
                self.finish()
            if self._alignment is not None:
                self._compare(output, self._alignment)
            elif output.symbols.size:
                self._waiting.append(output)
                if sum(held.symbols.shape[1] for held in self._waiting) >= _PROBE:
                    self._begin_run()

    def finish(self) -> Score:
        """Ends the run, and scores it even if it was short."""
        if self._waiting:
            self._begin_run()
        self._alignment = None
        return self.score

    def _begin_run(self) -> None:
        waiting, self._waiting = self._waiting, []
        probe = np.concatenate([output.symbols[:, :_PROBE] for output in waiting], axis=1)[:, :_PROBE]
        start, end = self._search_range(waiting[0].input_index)
        sent = self._between(start, end + probe.shape[1])
        size = fft.next_fast_len(sent.shape[1])
        settings, self._last = waiting[0].settings, 0j
        probes = (
            [probe, _restaggered(probe, 0j)] if settings and settings.constellation == "oqpsk" else [probe]
        )
        products = fft.fft(probes, size).conj()[:, :, None] * fft.fft(sent, size)
        matches = fft.ifft(products)[..., : end - start]  # (pairing, output layer, sent layer, delay)
        pairing = int(abs(matches).max((1, 2, 3)).argmax())
        match, self._restaggers = matches[pairing], pairing > 0
        delay = int(abs(match).max(1).sum(0).argmax())
        layers, order = linear_sum_assignment(abs(match[..., delay]), maximize=True)
        step = 2 * np.pi / alphabet_of(waiting[0].constellation).symmetry
        turns = np.exp(1j * step * np.round(np.angle(match[layers, order, delay]) / step))
        self._alignment, self._next = _Alignment(order, turns.astype(np.complex64)[:, None]), start + delay
        self.score += Score(runs=1)
        for output in waiting:
            self._compare(output, self._alignment)

    def _search_range(self, input_index: int) -> tuple[int, int]:
        start = end = self._sent.end
        for index, first, last in reversed(self._marks):
            start, end = first, last if index >= input_index else end
            if index < input_index:
                break
        return start - _MARGIN, end + _MARGIN

    def _between(self, start: int, end: int) -> Samples:
        """Sent symbols, and zeros where there were none, so that an invented symbol is an error."""
        view = self._sent.view()
        out = np.zeros((len(view.data), end - start), np.complex64)
        low, high = max(start, view.origin), min(end, view.end)
        if low < high:
            out[:, low - start : high - start] = view.between(low, high)
        return out

    def _compare(self, output: Output, alignment: _Alignment) -> None:
        points, got = alphabet_of(output.constellation), output.symbols * alignment.turns
        if self._restaggers:
            got = _restaggered(output.symbols, self._last) * alignment.turns
            self._last = output.symbols[0, -1]
        sent = self._between(self._next, self._next + got.shape[1])[alignment.order]
        self._next += got.shape[1]
        distance = abs(got - sent)
        far = ~(distance < points.spacing / 2) | (sent == 0)  # only these can be wrong
        errors = np.count_nonzero(~(abs(points.decide(got[far]) - sent[far]) < points.spacing / 4))
        if points.is_real:  # as the MER counts it
            distance = np.sqrt(2) * (got - sent).real
        energy = float(np.square(distance).sum(dtype=float))
        self.score += Score(0, got.size, int(errors), energy)


def score(outputs: Iterable[Output], sent: Samples) -> Score:
    """Scores a whole experiment against its (layers, n) symbols."""
    scorer = Scorer(len(sent))
    scorer.expect(sent)
    scorer.add(outputs)
    return scorer.finish()
