"""The tracker of every block waveform: it owns the tile kernel's arrays, and calls on a learner."""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples, aligned
from blindrx.dsp.buffer import View
from blindrx.dsp.lock import GOOD, LOST
from blindrx.dsp.loops import Sampler, advance, new_sampler
from blindrx.dsp.misfit import expected_misfit
from blindrx.dsp.resample import length
from blindrx.waveforms._blocks.acquire.capture import interpolator
from blindrx.waveforms._blocks.acquire.refine import Fit
from blindrx.waveforms._blocks.equalizer import MOST_MARGIN, Equalizer
from blindrx.waveforms._blocks.layout import BlockLink
from blindrx.waveforms._blocks.taps import strongest_phase, tap_energy
from blindrx.waveforms._blocks.track import loop
from blindrx.waveforms._blocks.track.learning import DecisionLearner, Lesson, MethodLearner
from blindrx.waveforms.contract import Estimates, Stretch

_TILE_SYMBOLS = 128
_ALARM = 1.2  # the growth of the error that calls for a lesson at once
_STRAY = 0.1  # of the squared spacing: 60% of what points spread over a decision cell would give
_SLACK = 16


def tile_blocks(link: BlockLink) -> int:
    """Enough for a verdict, and for a fit of the taps."""
    format = link.format
    return 4 * math.ceil(max(_TILE_SYMBOLS / format.size, 6 * format.layers * link.taps / format.period) / 4)


class _Packed(NamedTuple):
    """An equalizer in the kernel's layout: a row for each sample of the window, each layer padded to 8."""

    equalizer: Equalizer
    weights: Samples
    lanes: Floats


def _pack(equalizer: Equalizer, link: BlockLink, phases: int) -> _Packed:
    layers, size, branches, width = equalizer.weights.shape
    padded = -(-size // 8) * 8
    weights = aligned(branches, width, phases, layers, padded)
    weights[:, :, 0, :, :size] = equalizer.weights.transpose(2, 3, 0, 1)
    if phases == 2:  # the outputs' derivatives, by the difference of the samples on either side
        first, second = weights[0::2, :, 0] / 2, weights[1::2, :, 0] / 2
        weights[0::2, :, 1], weights[1::2, :, 1] = -second, first
        weights[0::2, 1:, 1] += second[:, :-1]
        weights[1::2, :-1, 1] -= first[:, 1:]

    noise = np.maximum(equalizer.noise, 1e-9)
    # Decisions on a faded output are guesses.
    trust = 1 / (1 + (expected_misfit(1.0, link.alphabet.spacing) * noise) ** 2)
    lanes = np.zeros((4, 2 * layers * padded + _SLACK), np.float32)
    paired = lanes[:3, :-_SLACK].reshape(3, layers, padded, 2)
    paired[loop.WEIGHT, :, :size] = (trust / noise / trust.sum())[..., None]
    paired[loop.MASK, :, :size] = 1
    paired[loop.PAIRED_NOISE, :, :size] = noise[..., None]
    lanes[loop.NOISE, : layers * padded].reshape(layers, padded)[:, :size] = noise
    return _Packed(equalizer, weights.reshape(branches * width, -1), lanes)


class BlockSolution:
    """A fit, on a capture whose window began at sample `start`."""

    def __init__(self, fit: Fit, start: int, symbol_rate: float) -> None:
        self.fit, self.start, self.symbol_rate = fit, start, symbol_rate
        self.packed = _pack(fit.equalizer, fit.link, fit.capture.phases)

    def __call__(self, start: int) -> "BlockTracker":
        return BlockTracker(self, start)


class BlockTracker:
    def __init__(self, solution: BlockSolution, start: int) -> None:
        fit = self._fit = solution.fit
        self._symbol_rate, self._table = solution.symbol_rate, interpolator()
        self._format, self._phases = fit.link.format, fit.capture.phases
        self._blocks, self._branches = tile_blocks(fit.link), len(fit.capture.branches)
        self._learner = MethodLearner(fit, fit.method) if fit.method else DecisionLearner(fit, self._blocks)
        self._elapsed = self._tiles = 0  # since the last lesson, and in all
        self._edge = length(self._table) // 2 + 1 if self._phases == 2 else 0

        s = self._s = loop.State.new(phases=self._phases, gain=1, scale=1, recent=1, alarm=math.inf)
        s.size, s.period, s.blocks = self._format.size, self._format.period, self._blocks
        s.stray = math.inf if self._format.mixes else _STRAY * fit.link.alphabet.spacing**2
        self._z = aligned(self._blocks, solution.packed.weights.shape[1])
        self._tile = self._pairs = np.zeros((0, 0), np.complex64)
        self._install(solution.packed)
        self._sampler = self._begin(start - solution.start, solution.start)
        # The most by which a later equalizer may reach further back than this one.
        self._reach = (abs(s.start) + fit.link.taps + MOST_MARGIN) * (self._phases + 1) + self._edge

    @property
    def needs_from(self) -> int:
        return self._sampler.whole - self._reach

    def advance(self, view: View, final: bool) -> Stretch | None:
        format, s = self._format, self._s
        if len(view.data) != len(self._pairs):
            raise ValueError(f"the tracker was made for {len(self._pairs)} antennas, not {len(view.data)}")
        room = (view.end - self.needs_from) / (0.98 * self._blocks * format.period * self._phases)
        most, tile_symbols = int(max(room, 0)) + 1, self._blocks * format.size
        symbols = np.empty((format.layers, most * tile_symbols + _SLACK), np.complex64)
        noise = np.empty(symbols.shape, np.float32)
        verdicts, positions = np.empty(most, np.uint8), np.empty(most + 1)
        done = 0
        while done < most:
            limit = min(done + max(self._learner.interval - self._elapsed, 1), most)
            reached = loop.run_tiles(
                s, self._sampler, self._fit.link.alphabet.slicer,
                view.data, view.origin, view.end, final, self._table,
                self._packed.weights, self._packed.lanes, self._tile, self._pairs, self._z,
                symbols, noise, verdicts, positions, done, limit,
            )  # fmt: skip
            if reached == done:
                break
            self._elapsed += reached - done
            self._tiles += reached - done
            done = reached
            if verdicts[done - 1] == LOST or s.last_blocks < self._blocks:
                break
            alarmed = bool(s.recent > s.alarm)
            if verdicts[done - 1] == GOOD and (alarmed or self._elapsed >= self._learner.interval):
                self._learn(symbols[:, (done - 1) * tile_symbols : done * tile_symbols], alarmed)
        if not done:
            return None
        count = (done - 1) * tile_symbols + s.last_blocks * format.size
        return Stretch(
            symbols[:, :count],
            noise[:, :count],
            verdicts[:done],
            np.minimum(np.arange(done + 1) * tile_symbols, count),
            positions[: done + 1],
        )

    def estimates(self) -> Estimates:
        s, equalizer = self._s, self._packed.equalizer
        error = max(float(s.scale * equalizer.noise.mean()), 1e-12)
        carrier = self._sampler.frequency * self._phases * self._symbol_rate
        clock = 1 / self._sampler.step - 1
        if self._phases == 1 and not self._fit.method:  # there is no retiming: the response slides instead
            slid = self._learner.slips + _centre(equalizer.taps) - _centre(self._fit.taps)
            clock = -slid / (max(self._tiles, 16) * self._blocks * self._format.period)
        return Estimates(-10 * math.log10(error), carrier, 1e6 * clock)

    def channel(self) -> Samples:
        return strongest_phase(self._packed.equalizer.taps, len(self._pairs))

    def _begin(self, earliest: int, origin: int) -> Sampler:
        """At the first block wholly after `earliest`, in a window that starts at `origin`."""
        fit, capture, s = self._fit, self._fit.capture, self._s
        stride, period = capture.phases * capture.step, self._format.period
        missing = earliest + self._edge - capture.position(fit.offset + s.start)
        column = fit.offset + period * math.ceil(missing / (stride * period) + 1e-9 * (self._phases - 1))
        phase = fit.frequency * (column - capture.columns / 2)
        s.delay = max(int(tap_energy(fit.taps).argmax()), fit.equalizer.start) * stride
        return new_sampler(capture.position(column), capture.step, phase, fit.frequency / stride, origin)

    def _install(self, packed: _Packed) -> None:
        self._packed, s, method = packed, self._s, self._fit.method
        branches, width = packed.equalizer.weights.shape[2:]
        if packed.equalizer.weights.shape[:3] != (self._format.layers, self._format.size, self._branches):
            raise ValueError("an equalizer's weights must have shape (layers, symbols, branches, width)")
        low, high = packed.equalizer.start, packed.equalizer.start + width
        if method:
            low, high = min(low, method.start), max(high, method.start + method.span)
        s.start, s.span, s.skip, s.width = low, high - low, packed.equalizer.start - low, width
        columns = (self._blocks - 1) * self._format.period + high - low + _SLACK
        if columns > self._tile.shape[1]:
            self._tile = aligned(branches, -(-columns // 16) * 16)
            self._pairs = self._tile.reshape(branches // self._phases, -1)

    def _learn(self, symbols: Array, alarmed: bool) -> None:
        s, learner, format = self._s, self._learner, self._format
        gathered = self._tile[:, : (self._blocks - 1) * format.period + s.span]
        blocks = symbols.reshape(format.layers, self._blocks, format.size)
        lesson = Lesson(gathered * np.complex128(s.correction), -s.start, blocks, self._elapsed, alarmed)
        self._elapsed, slips = 0, learner.slips
        with np.errstate(all="ignore"):
            try:
                equalizer = learner.learn(lesson)
            except np.linalg.LinAlgError:
                equalizer = None  # a degenerate tile, such as one of constant symbols, teaches nothing
        if equalizer is not None and np.isfinite(equalizer.weights.sum() + equalizer.noise.sum()):
            self._install(_pack(equalizer, self._fit.link, self._phases))
            advance(self._sampler, (learner.slips - slips) * self._phases * self._sampler.step)
        if equalizer is not None or alarmed:
            s.recent = s.scale
            s.alarm = _ALARM * s.scale


def _centre(taps: Array) -> float:
    energy = tap_energy(taps)
    return float(energy @ np.arange(len(energy)) / energy.sum())
