"""Owns the tracking kernel's state, and now and then reviews the equalizer's delay and structure."""

import math
from contextlib import suppress

import numpy as np

from blindrx.arrays import Samples, aligned
from blindrx.dsp.buffer import SLACK, View
from blindrx.dsp.lock import GOOD, LOST, expected_misfit
from blindrx.dsp.loops import advance, new_sampler
from blindrx.dsp.resample import lead, length
from blindrx.waveforms.contract import Estimates, Stretch
from blindrx.waveforms.single_carrier.acquire import dfe
from blindrx.waveforms.single_carrier.acquire.acquisition import Acquired
from blindrx.waveforms.single_carrier.acquire.clock import INTERPOLATOR
from blindrx.waveforms.single_carrier.acquire.wiener import Design, Designer, estimate_channel
from blindrx.waveforms.single_carrier.track import loop, phase_loop, verdict
from blindrx.waveforms.single_carrier.track.block_rls import MEMORY, new_learner
from blindrx.waveforms.single_carrier.track.dfe import new_table
from blindrx.waveforms.single_carrier.track.state import GROUP, OUTPUT, new_work

_MOVING_REVIEW, _STILL_REVIEW = 64, 512  # updates
_FAR_CARRIER = 0.13  # cycles per symbol; further out, the front end cuts into the signal


def tile_symbols(taps: int) -> int:
    """An update needs a few symbols for each tap."""
    return 128 * math.ceil(taps / 64)


class Tracker:
    def __init__(self, found: Acquired, start: int) -> None:
        self._alphabet, self._symbol_rate = found.alphabet, found.symbol_rate
        design, grid = found.design, found.grid
        self._lags, self._antennas = int(design.taps.shape[1]), len(found.channel)
        self._tile = tile_symbols(2 * self._antennas * self._lags)
        self._channel, self._arrival = found.channel, found.arrival + lead(INTERPOLATOR)

        self._tiles, self._expected_noise = 0, design.noise
        first = found.start - start + grid.first - lead(INTERPOLATOR)
        symbol = math.ceil(-first / (2 * grid.step))
        has_feedback = len(design.taps) > 2 * self._antennas
        if has_feedback and -2 * self._lags <= symbol < self._lags:
            symbol = self._lags  # the first one whose past is known
        self._review_interval = loop.SOONEST_REVIEW
        self._s = loop.State.new(until_review=loop.SOONEST_REVIEW, reviewed_noise=design.noise)
        position, frequency = max(first + 2 * symbol * grid.step, 0), found.frequency / (2 * grid.step)
        self._sampler = new_sampler(position, grid.step, symbol * found.frequency, frequency, start)
        gain = 1 / complex(found.carrier[min(max(symbol, 0), len(found.carrier) - 1)])
        self._loop = phase_loop.new_loop(gain, design.noise, found.alphabet.spacing)
        kept = self._tile * 32
        self._buffers = loop.Buffers(
            self._sampler,
            INTERPOLATOR,
            aligned(self._antennas, 2 * self._tile + SLACK),
            aligned(2 * self._antennas + 1, kept + self._lags + SLACK),
            new_work(self._tile, self._lags),
            new_table(0),
            np.zeros(self._lags, np.complex64),
            self._loop.copied(),
        )
        if self._lags <= symbol <= len(found.decided):
            self._buffers.past[:] = found.decided[symbol - self._lags : symbol]
            self._buffers.history[-1, : self._lags] = self._buffers.past / gain
        self._adopt(design, len(found.decided) / self._tile, MEMORY / 2)

    @property
    def needs_from(self) -> int:
        # A review may move the window back by half its length, and fills it again.
        return self._sampler.whole - 4 * self._lags - 4

    def advance(self, view: View, final: bool) -> Stretch | None:
        s, tile = self._s, self._tile
        end = view.end
        ahead = end - self._sampler.whole
        if ahead < 1.9 * tile and not final:
            return None
        room = max(int(ahead / (1.9 * tile)), 0) + 2
        symbols, noise = (
            np.empty((1, room * tile), np.complex64),
            np.empty((1, room * tile + GROUP), np.float32),
        )
        verdicts, positions = np.empty(room + 1, np.uint8), np.empty(room + 2)
        done = count = 0
        while True:
            outputs = symbols[:, count:], noise[:, count:], verdicts[done:room], positions[done:]
            arguments = s, self._loop, self._learner, self._buffers, tile, self._alphabet.slicer
            tiles = loop.track(view.data, view.origin, end, *arguments, *outputs)
            done, count = done + tiles, count + tiles * tile
            if (done and verdicts[done - 1] == LOST) or tile < self._tile:
                break
            if s.until_review <= 0:
                self._review()
            elif not final or (tile := self._symbols_left(end)) < 2 * GROUP:
                break
        if not done:
            return None
        early = 0 if self._tiles else self._early(symbols[0, : 2 * GROUP])
        self._tiles += done
        if verdicts[done - 1] == LOST and self._tiles > 1 and len(kept := self._before_loss(tile)):
            # The part before the change becomes a short tile of its own, so that a burst keeps its end.
            positions[done : done + 2] = positions[done - 1] + 2 * len(kept) * self._sampler.step
            verdicts[done - 1 : done + 1] = GOOD, LOST
            done, count = done + 1, count - tile + len(kept)
            symbols[0, count - len(kept) : count], noise[0, count - len(kept) : count] = (
                kept,
                self._loop.noise,
            )
        arrivals = positions[: done + 1] + self._arrival
        return Stretch(symbols[:, :count], noise[:, :count], self._tile, verdicts[:done], arrivals, early)

    def estimates(self) -> Estimates:
        rate, frequency = 1 / self._sampler.step, 2 * self._sampler.step * self._sampler.frequency
        far = ("the carrier is far from center_offset, which cuts into the signal",)
        mer_db = -10 * math.log10(verdict.true_noise(self._loop))
        carrier = frequency * rate * self._symbol_rate
        return Estimates(mer_db, carrier, 1e6 * (rate - 1), far if abs(frequency) > _FAR_CARRIER else ())

    def channel(self) -> Samples:
        branches, targets = self._recent()
        if len(targets) < 16 * self._lags:
            return self._channel.copy()
        return estimate_channel(branches, targets, self._lags)

    def _early(self, opening: Samples) -> int:
        """How many of a run's first symbols mostly miss by far more than the noise explains."""
        limit = max(self._alphabet.spacing**2 / 16, 6 * self._expected_noise)
        missed = np.abs(opening - self._alphabet.decide(opening)) ** 2 > limit
        return int(np.cumsum(np.r_[0, missed - 0.3]).argmax())

    def _before_loss(self, tile: int) -> Samples:
        saved, work, table = self._buffers.saved_loop, self._buffers.work, self._buffers.table
        return work[OUTPUT, : verdict.decide_prefix(saved, work, tile, table, self._alphabet.slicer)]

    def _symbols_left(self, end: int) -> int:
        s, sampler = self._s, self._sampler
        left = int((end - length(INTERPOLATOR) - sampler.whole - sampler.fraction) / (2 * sampler.step))
        return min(left - (0 if s.filled else self._lags), self._tile - 1) // GROUP * GROUP

    def _recent(self) -> tuple[Samples, Samples]:
        """Branches and targets, for as far back as the channel has held still."""
        history, column, lags = self._buffers.history, self._s.column, self._lags
        kept = history.shape[1] - lags - SLACK
        older = history[:, column + self._tile + lags + GROUP : kept if self._s.wrapped else 0]
        wanted = int(2 * self._tile * max(self._learner.state.span, 2))
        rows = np.hstack([older, history[:, : column + lags]])[:, -wanted - lags :]
        return rows[:-1], rows[-1, lags:]

    def _adopt(self, design: Design, tiles: float, span: float) -> None:
        self._learner = new_learner(design, self._tile, tiles, span)
        self._has_feedback = len(design.taps) > 2 * self._antennas
        self._buffers = self._buffers._replace(table=new_table(self._lags if self._has_feedback else 0))
        self._s.table_loaded = False

    def _review(self) -> None:
        """RLS cannot move the window or add feedback. This does, with no break in the run."""
        s, span = self._s, self._learner.state.span
        self._review_interval = min(
            2 * self._review_interval, _MOVING_REVIEW if span < MEMORY else _STILL_REVIEW
        )
        s.until_review, s.reviewed_noise = self._review_interval, self._loop.noise
        branches, targets = self._recent()
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            designer = Designer(branches, targets, self._lags)
            if designer.patterned:
                return  # these symbols do not show the whole channel
            best = dfe.choose(designer, self._alphabet, self._has_feedback)
            present, actual = designer.design(self._has_feedback, 0), self._loop.noise
            if present.noise > 1.5 * actual:
                return  # the channel moved so far during these symbols that no fixed design fits them
            if best.taps.shape != present.taps.shape or best.noise < 0.97 * present.noise:
                self._move(best, len(targets) / self._tile, span)

    def _move(self, design: Design, tiles: float, span: float) -> None:
        s, history, lags = self._s, self._buffers.history, self._lags
        self._channel = self.channel()
        history[-1, :lags] = history[-1, s.column :][:lags].copy()
        advance(self._sampler, 2 * (design.shift - lags) * self._sampler.step)
        s.column, s.wrapped, s.filled = 0, False, False
        self._arrival -= 2 * design.shift
        self._loop.usual = max(self._loop.usual, expected_misfit(design.noise, self._alphabet.spacing))
        self._adopt(design, tiles, min(span, MEMORY))
