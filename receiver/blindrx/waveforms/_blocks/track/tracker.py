"""The tracker of every block waveform: it owns the tile kernel's arrays, and does what is too rare for it."""

import math
from functools import lru_cache

import numpy as np

from blindrx.arrays import Samples, aligned
from blindrx.dsp import lock
from blindrx.dsp.buffer import View
from blindrx.dsp.jit.threads import one_thread
from blindrx.dsp.linalg import matrices
from blindrx.dsp.lines import power_of
from blindrx.dsp.loops import advance, new_sampler
from blindrx.dsp.resample import length
from blindrx.waveforms._blocks.acquire.capture import interpolator
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.equalizer import MOST_MARGIN, Equalizer, neighbourhood, strong_taps
from blindrx.waveforms._blocks.layout import BlockFormat, BlockLink
from blindrx.waveforms._blocks.taps import strongest_phase, tap_energy
from blindrx.waveforms._blocks.track import bank, channel, loop, state
from blindrx.waveforms._blocks.track.renewal import Renewal
from blindrx.waveforms._blocks.track.state import Filter, Sink, State, Tally, Work, padded
from blindrx.waveforms.contract import Estimates, Stretch

_TILE_SYMBOLS = 128
_COASTED_SYMBOLS, _COASTED_BLOCKS = 384, 6  # a longer gap ends the run, if it is longer than both
_USUAL_LEVELS = 0.6, 3.0  # of spoiled symbols' power: outside these the signal has gone, or is drowned
_SLIDE_BLOCKS = 128  # the least over which a sliding response gives the clock
_LAGGING, _LAGGING_RISE = 0.1, 2.0
"""A paper's method has fallen behind the channel, and may confuse the layers, once the noise is this share of
the squared spacing and has risen so many times."""
_SLACK = 16


def tile_blocks(link: BlockLink) -> int:
    """In a full tile: enough for a verdict, and for a measurement of the taps."""
    format = link.format
    return 4 * math.ceil(max(_TILE_SYMBOLS / format.size, 6 * format.layers * link.taps / format.period) / 4)


@lru_cache(maxsize=16)
def _sources(format: BlockFormat, taps: int) -> tuple[int, int, Samples]:
    """The margin, the width and `Filter.sources`, for a channel of this length."""
    margin, lags, sources = neighbourhood(format, taps)
    own = padded(format.size, 8)
    rows = aligned(len(sources), own + padded(sources.shape[1] - format.size, 8))
    rows[:, : format.size] = sources[:, : format.size]
    rows[:, own : own + sources.shape[1] - format.size] = sources[:, format.size :]
    return margin, len(lags), rows


class BlockSolution:
    """A fit, on a capture whose window began at sample `start`."""

    def __init__(self, fit: Fit, start: int, symbol_rate: float) -> None:
        self.fit, self.start, self.symbol_rate = fit, start, symbol_rate

    def __call__(self, start: int) -> "BlockTracker":
        return BlockTracker(self, start)


class BlockTracker:
    def __init__(self, solution: BlockSolution, start: int) -> None:
        fit = self._fit = solution.fit
        self._symbol_rate, self._format = solution.symbol_rate, fit.link.format
        self._branches, self._phases = len(fit.capture.branches), fit.capture.phases
        self._renewal = Renewal(fit, fit.method) if fit.method else None
        self._equalizer = fit.equalizer
        self._waiting: Stretch | None = None
        self._slips = 0
        edge = length(interpolator()) // 2 + 1 if self._phases == 2 else 0

        # It starts at the first block that is wholly after `start`.
        capture, period = fit.capture, self._format.period
        low, high = strong_taps(fit.taps, fit.noise) if not fit.method else (0, 0)
        first = min(fit.equalizer.start, fit.method.start) if fit.method else fit.equalizer.start
        stride = capture.phases * capture.step
        missing = start - solution.start + edge - capture.position(fit.offset + first)
        column = fit.offset + period * math.ceil(missing / (stride * period) + 1e-9 * (self._phases - 1))
        self._work = self._new_work(column, solution.start)
        self._s = s = self._work.s
        s.delay = max(int(tap_energy(fit.taps).argmax()), fit.equalizer.start) * stride
        self._filter = self._install(fit.equalizer) if fit.method else self._plan(low, high)
        # The most by which a later equalizer may reach further back than this one.
        self._reach = (abs(s.start) + fit.link.taps + MOST_MARGIN) * (self._phases + 1) + edge

    @property
    def needs_from(self) -> int:
        return self._work.sampler.whole - self._reach

    def advance(self, view: View, final: bool) -> Stretch | None:
        format, s, antennas = self._format, self._s, self._branches // self._phases
        if len(view.data) != antennas:
            raise ValueError(f"the tracker was made for {antennas} antennas, not {len(view.data)}")
        blocks = int(max((view.end - self.needs_from) / (0.97 * format.period * self._phases), 0)) + 2
        most = blocks // s.least + 1
        symbols = np.empty((format.layers, (blocks + s.full) * format.size + _SLACK), np.complex64)
        noise, verdicts = np.empty(symbols.shape, np.float32), np.empty(most, np.uint8)
        sink, done = Sink(symbols, noise, verdicts, np.zeros(most + 1, np.int64), np.empty(most + 1)), 0
        while done < most and sink.bounds[done] < blocks * format.size:
            limit = done + 1 if self._renewal else most
            before, done = done, loop.run_tiles(self._work, self._filter, *view, final, sink, done, limit)
            if done == before or verdicts[done - 1] == lock.LOST:
                break
            if s.replan:
                self._replan()
            elif not self._renewal:
                break
            elif self._work.tally.sound == s.full:
                self._renew(self._renewal, sink, done)
        count = sink.bounds[done]
        parts = symbols[:, :count], noise[:, :count], verdicts[:done], sink.bounds[: done + 1]
        return self._vouched(Stretch(*parts, sink.positions[: done + 1]) if done else None, final)

    def estimates(self) -> Estimates:
        s, step = self._s, self._work.sampler.step
        carrier, clock = self._work.sampler.frequency * self._phases * self._symbol_rate, 1 / step - 1
        if self._phases == 1 and not self._renewal:  # there is no retiming: the response slides instead
            blocks = max(s.count // self._format.size, _SLIDE_BLOCKS)
            clock = (self._first_centre - self._slips - s.centre) / (blocks * self._format.period)
        return Estimates(-10 * math.log10(max(s.error, 1e-12)), carrier, 1e6 * clock)

    def channel(self) -> Samples:
        shape = self._branches, self._format.layers, -1
        taps = self._equalizer.taps if self._renewal else self._work.taps.T.reshape(shape)
        return strongest_phase(taps, self._branches // self._phases)

    def _vouched(self, stretch: Stretch | None, final: bool) -> Stretch | None:
        """Keeps back what follows a spoiled block, until the lock recovers.

        After lost samples most of a block may still fit the constellation, at another delay. So if the lock
        does not recover, those symbols are dropped here, however well they fit.
        """
        s = self._s
        if self._waiting:
            stretch, self._waiting = self._waiting.then(stretch) if stretch else self._waiting, None
        if stretch is None or s.trusted == s.count:
            return stretch
        total = len(stretch.verdicts)
        trusted = max(int(stretch.bounds[-1]) - (s.count - s.trusted), 0)
        if stretch.verdicts[-1] != lock.LOST and not final:
            ready = int(np.searchsorted(stretch.bounds, trusted, "right")) - 1
            self._waiting = stretch.tiles(ready, total)
            return stretch.tiles(0, ready) if ready else None
        level = power_of(stretch.symbols[:, trusted:]).mean() / (1 + stretch.noise[:, trusted:].mean())
        ended = stretch.verdicts[-1] == lock.LOST or self._work.judge.coasted
        if not (ended and _USUAL_LEVELS[0] < level < _USUAL_LEVELS[1]):
            return stretch
        kept = stretch.part(0, trusted) if trusted else stretch.tiles(0, 0)
        verdicts = np.append(kept.verdicts, np.uint8(lock.LOST))
        bounds, positions = (np.append(marks, marks[-1]) for marks in (kept.bounds, kept.positions))
        return Stretch(kept.symbols, kept.noise, verdicts, bounds, positions)

    def _new_work(self, column: int, origin: int) -> Work:
        """For a start at this column of a capture whose window begins at sample `origin`."""
        fit, format, capture = self._fit, self._format, self._fit.capture
        size, layers, period, full = format.size, format.layers, format.period, tile_blocks(fit.link)
        s = State.new(size=size, period=period, layers=layers, phases=self._phases, mixes=format.mixes)
        s.silence, s.learns, s.gain = 0 if format.cyclic else format.guard, not fit.method, 1.0
        s.full, s.least = full, full if fit.method else math.ceil(1.5 * layers * fit.link.taps / period)
        s.blocks = s.least if len(fit.motion) > 1 else full
        # Fresh symbols fare worse than those that the taps were fitted to, most at the ends of a series.
        flattery = 2 * fit.link.taps * len(fit.motion) ** 2 * layers / (fit.symbols.shape[1] * period)
        s.noise = s.designed_noise = 1.0 if fit.method else fit.noise * (1 + flattery)
        s.energy, s.moves = float(power_of(fit.taps).sum()) / self._branches, len(fit.motion) > 1
        cell = fit.link.alphabet.spacing**2
        lagging = max(_LAGGING * cell, _LAGGING_RISE * float(np.median(fit.equalizer.noise, 1).max()))
        s.faintest = min(loop.FAINTEST * cell, lagging if fit.method else math.inf)
        phase = fit.frequency * (column - capture.columns / 2)
        stride = capture.phases * capture.step
        sampler = new_sampler(capture.position(column), capture.step, phase, fit.frequency / stride, origin)

        outputs = aligned(state.NEXT_STRAYS + 1, layers * padded(size, 16), dtype=np.float32)
        rows = outputs.reshape(len(outputs), layers, -1)
        rows[state.EXCESS], rows[state.MASK, :, :size] = 1, 1
        rows[state.EXCESS, :, :size] = fit.excess
        shaping = aligned(size, padded(period, 8))
        shaping[:, :period] = format.shaping.T

        states = fit.taps_at(column, full * period).transpose(0, 3, 1, 2)
        states = states.reshape(3, states.shape[1], -1)
        taps, tiles = np.array(states[0], np.complex64, order="C"), fit.symbols.shape[1] / full
        energy = power_of(taps).sum(1)
        s.centre = self._first_centre = float(energy @ np.arange(len(energy)) / (energy.sum() + 1e-30))
        s.error = float(np.mean(fit.equalizer.noise * fit.excess))
        known = max(fit.efficiency, 0.02) * full * size
        gain_variance = float(np.median(fit.equalizer.noise)) / (known * layers)
        return Work(
            s,
            sampler,
            lock.Judge.new(most_coasted=max(_COASTED_SYMBOLS, _COASTED_BLOCKS * size)),
            Tally.new(),
            fit.link.alphabet.slicer,
            bank.new_bank(np.zeros((3, 2, 1)), gain_variance + 1e-14, tiles / 4, has_slope=True),
            bank.new_bank(states, s.noise / known, tiles / len(fit.motion) ** 2),
            interpolator(),
            outputs,
            aligned(full, self._phases * outputs.shape[1]),
            aligned(full, outputs.shape[1]),
            aligned(full, 16, dtype=np.float32),
            np.ones((full, 2), np.float32),
            shaping,
            aligned(layers, full * period + 2 * len(taps) + 2 * _SLACK),
            taps,
            taps.copy(),
            np.zeros_like(taps),
            np.zeros((2, 1), np.complex64),
        )

    def _new_filter(self, sources: Samples) -> Filter:
        s, own = self._s, padded(self._s.size, 8)
        tile = aligned(self._branches, padded((s.full - 1) * s.period + s.span + _SLACK, 16))
        rows, unknowns = self._branches * s.width, s.layers * sources.shape[1]
        designs = (rows, unknowns), (unknowns, unknowns), (unknowns, unknowns), (unknowns, s.layers * own)
        mixing, gram, upper, inverse = (matrices.zeros(*shape) for shape in designs)
        return Filter(
            aligned(rows, s.phases * s.layers * own),
            tile,
            tile.reshape(self._branches // self._phases, -1),
            sources,
            mixing,
            gram,
            upper,
            inverse,
            matrices.zeros(rows * s.learns, s.layers * own),
            aligned(2, tile.shape[1]),
        )

    def _plan(self, low: int, high: int) -> Filter:
        """For a channel that lies within these taps. The kernel designs the weights."""
        s, taps = self._s, self._work.taps
        margin, s.width, sources = _sources(self._format, high - low)
        s.low, s.high, s.start, s.span, s.skip = low, high, low - margin, s.width, 0
        s.stale, s.replan, s.surplus = True, False, 0
        taps[:low], taps[high:] = 0, 0
        return self._new_filter(sources)

    @one_thread
    def _replan(self) -> None:
        """Also moves the blocks' offset after a response that is sliding out of the taps."""
        s, work = self._s, self._work
        if s.slide:
            bank.shift_groups(work.tap_bank, s.slide)
            work.taps[...] = np.roll(work.taps, -s.slide, 0)
            advance(work.sampler, s.slide * self._phases * work.sampler.step)
            self._slips += s.slide
        low = min(max(s.wanted_low - s.slide, 0), len(work.taps) - 1)
        self._filter = self._plan(low, min(max(s.wanted_high - s.slide, low + 1), len(work.taps)))

    def _install(self, equalizer: Equalizer) -> Filter:
        """For the equalizer of a paper's method."""
        s, method, (layers, size, branches, width) = self._s, self._fit.method, equalizer.weights.shape
        if method is None or (layers, size, branches) != (s.layers, s.size, self._branches):
            raise ValueError("an equalizer's weights must have shape (layers, symbols, branches, width)")
        s.start = min(equalizer.start, method.start)
        s.span = max(equalizer.start + width, method.start + method.span) - s.start
        s.skip, s.width, self._equalizer = equalizer.start - s.start, width, equalizer
        filter = self._new_filter(aligned(0, 0))
        weights = filter.weights.reshape(branches, width, s.phases, layers, -1)
        weights[:, :, 0, :, :size] = equalizer.weights.transpose(2, 3, 0, 1)
        if s.phases == 2:
            channel.differentiate(filter.weights, branches, width)
        designed = self._work.outputs[state.DESIGNED].reshape(layers, -1)
        designed[:, :size], designed[:, size:] = equalizer.noise, equalizer.noise[:, :1]
        return filter

    @one_thread
    def _renew(self, renewal: Renewal, sink: Sink, done: int) -> None:
        s, part = self._s, slice(sink.bounds[done - 1], sink.bounds[done])
        gathered = self._filter.tile[:, : (s.full - 1) * s.period + s.span] * np.complex128(s.correction)
        symbols, noise = (rows[:, part].reshape(s.layers, s.full, s.size) for rows in sink[:2])
        with np.errstate(all="ignore"):
            try:
                equalizer = renewal.learn(gathered, -s.start, symbols, noise)
            except np.linalg.LinAlgError:
                return  # a degenerate tile, such as one of constant symbols, teaches nothing
        if equalizer is not None and np.isfinite(equalizer.weights.sum() + equalizer.noise.sum()):
            self._filter = self._install(equalizer)
