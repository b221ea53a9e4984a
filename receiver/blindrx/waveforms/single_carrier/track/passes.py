"""Owns the tracking kernel's state, and now and then reviews the equalizer's delay and structure."""

import math
import sys
from functools import lru_cache

import numpy as np

from blindrx.arrays import Array, Samples, aligned
from blindrx.dsp import fir, lock
from blindrx.dsp.buffer import SLACK, View
from blindrx.dsp.jit.threads import one_thread
from blindrx.dsp.loops import advance
from blindrx.dsp.resample import lead
from blindrx.waveforms.contract import Estimates, Stretch
from blindrx.waveforms.single_carrier.acquire import dfe
from blindrx.waveforms.single_carrier.acquire.handover import Acquired, Start
from blindrx.waveforms.single_carrier.acquire.impostors import CLEAN, beats, fits_between
from blindrx.waveforms.single_carrier.acquire.wiener import (
    TRACKING_LOADING,
    Design,
    Designer,
    covariance_of,
    estimate_channel,
)
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import centre_of, in_time, preconditioner
from blindrx.waveforms.single_carrier.track import banks, loop
from blindrx.waveforms.single_carrier.track.dfe import new_table
from blindrx.waveforms.single_carrier.track.follower import new_follower
from blindrx.waveforms.single_carrier.track.learning import new_learner

_RAREST_REVIEW = 1024  # updates
_RENEWAL_TILES = 64  # at least, between renewals of R, each of which costs as much as 10 tiles
_LARGEST_GAIN = 30.0
_KEPT_TILES = 32
_FASTEST = 0.98  # the share of its length to which the clock may shorten a tile within one call


@lru_cache(maxsize=64)
def _bounds(tiles: int, tile: int) -> Array:
    bounds = np.arange(0, (tiles + 1) * tile, tile)
    bounds.flags.writeable = False
    return bounds


class Pass:
    """Follows a signal in one direction of time. Making one takes longer than a short burst does."""

    def __init__(self, layout: Layout) -> None:
        self._layout, tile, lags, branches = layout, layout.tile, layout.lags, 2 * layout.antennas
        self.s, sampling = loop.State.new(), layout.new_sampling()
        follower = new_follower(layout.alphabet.slicer, tile, lags)
        self.loops, self._sampler = follower.now.loops, sampling.sampler
        self._machine = loop.Machine(
            self.s,
            sampling,
            follower,
            new_learner(branches, lags),
            aligned(branches, tile + lags + SLACK),
            aligned(branches + 1, _KEPT_TILES * tile + lags + SLACK),
            new_table(0),
            aligned(lags),
        )
        self._box = loop.pinned(self._machine)
        self._by_rows = {branches: (self._machine, self._box)}  # feedback has one more row of taps
        self._tile, self._ready_at, self._period = tile, 0.0, 0.0
        # A review may move the window back by half its length, and fills it again.
        self._looks_back = math.ceil((1.1 * lags + 3) * layout.samples_per_symbol)

    def set_out(self, found: Acquired, start: Start) -> None:
        """Forgets all that it has followed before."""
        design, mirror, tiles = start.design, start.mirror, found.worth / self._tile
        self._arrival, self.channel, self._review_interval = start.arrival, found.channel, loop.SOONEST_REVIEW
        self._direction = 1 if mirror < 0 else -1
        loops = start.gain, design.noise, found.steady, found.ramp
        loop.set_out(self._box, start.sampler, self._layout.turn, start.column, mirror, start.past, *loops)
        self._adopt(design, tiles, max(tiles, 8))
        self.needs_from = start.sampler.whole - self._looks_back
        self._ready_at, self._period = self.needs_from, self._tile * self._layout.samples_per_symbol

    def _adopt(self, design: Design, tiles: float, span: float) -> None:
        rows, lags = design.taps.shape
        if rows not in self._by_rows:
            fed_back = self._machine._replace(learner=new_learner(rows, lags), table=new_table(lags))
            self._by_rows[rows] = fed_back, loop.pinned(fed_back)
        self._machine, self._box = self._by_rows[rows]
        self._machine.learner.inverse[...] = design.inverse
        taps = np.ascontiguousarray(design.taps, np.complex64)
        loop.adopt(self._box, taps, design.steepness, self._direction * self._layout.turn, tiles, span)

    def run(self, view: View, reach: int, most: int = sys.maxsize) -> Stretch | None:
        """At most so many tiles, of those that need only samples before `reach`."""
        # This is usually exact, which saves cutting the arrays. If it is short the next call catches up,
        # and the last call, which reaches past the input's end, has room for one more.
        count = int((reach - self._ready_at) / (_FASTEST * self._period) + 1) + (reach > view.end)
        if (count := most if count > most else count) < 1:
            return None
        tile, done, is_due = self._tile, 0, True
        symbols, noise = np.empty((1, count * tile), np.complex64), np.empty((1, count * tile), np.float32)
        verdicts, positions = np.empty(count, np.uint8), np.empty(count + 1)
        while is_due:
            done, is_due, self._ready_at, self._period = loop.track(
                self._box,
                view.data,
                view.origin,
                view.end,
                reach,
                symbols,
                noise,
                verdicts,
                positions,
                self._arrival,
                done,
            )
            if is_due and not self._attend():
                verdicts[max(done - 1, 0)] = lock.LOST
                self._machine.follower.now.judge.over_noise = -math.inf
        self.needs_from = int(positions.item(done) - self._arrival) - self._looks_back
        if done < count:
            symbols, noise = symbols[:, : done * tile], noise[:, : done * tile]
            verdicts, positions = verdicts[:done], positions[: done + 1]
        return Stretch(symbols, noise, verdicts, _bounds(done, tile), positions) if done else None

    def overhang(self, distances: np.ndarray) -> np.ndarray:
        """The error power of symbols so many samples before the input's end, from the taps beyond it."""
        taps = in_time(self._machine.learner.taps.rows[: 2 * self._layout.antennas])
        energy = (abs(taps) ** 2).sum(0)
        beyond = 1 - np.cumsum(energy) / energy.sum()
        inside = (distances + self._arrival - lead(self._layout.interpolator)) / self._sampler.step
        return np.asarray(np.interp(inside, np.arange(len(beyond)) + 0.5, beyond, 1, 0))

    def estimates(self) -> Estimates:
        layout, sampler, step = self._layout, self._sampler, self._sampler.step
        slope = float(self._machine.follower.now.phase[banks.SLOPE, self.loops.phase_lane])
        carrier = self._direction * (sampler.frequency + slope / (4 * math.pi * step)) * layout.rate
        clock = layout.samples_per_symbol / 2 / step - 1
        return Estimates(-10 * math.log10(self.s.noise), carrier, 1e6 * clock)

    def recent(self) -> tuple[Samples, Samples]:
        """Columns and decisions, as far back as they are sound and the channel held still."""
        history, column, end = self._machine.history, self.s.column, _KEPT_TILES * self._tile
        tiles = min(2 * max(self._machine.learner.pace.span, 2), _KEPT_TILES - 2)
        first = column - min(int(self._tile * tiles), self.s.clean)
        rows = history[:, max(first, 0) : column]
        if first < 0:
            rows = np.concatenate([history[:, end + first : end], rows], 1)
        return rows[:-1], rows[-1, self._layout.lags :]

    def _attend(self) -> bool:
        """Does what Newton's steps cannot: renews R, moves the window, adds feedback. False ends the run."""
        s, machine = self.s, self._machine
        if not 1 / _LARGEST_GAIN < (gain := abs(self.loops.gain)) < _LARGEST_GAIN:  # the taps take it over
            machine.learner.taps.rows[: len(machine.window)] *= gain
            machine.history[-1] *= gain
            machine.learner.trends[:], s.table_loaded = 0, False
            self.loops.gain, self.loops.noise = self.loops.gain / gain, self.loops.noise * gain**2
        is_due, machine.learner.pace.stale, s.until_renewal = s.until_review <= 0, False, _RENEWAL_TILES
        if is_due:
            s.until_review = self._review_interval = min(4 * self._review_interval, _RAREST_REVIEW)
        if s.clean < self._tile + 2 * self._layout.lags:
            return True
        if is_due:
            return self._review()
        self._renew()
        return True

    @one_thread
    @np.errstate(all="ignore")
    def _review(self) -> bool:
        s, layout, has_feedback = self.s, self._layout, len(self._machine.table) > 0
        (rows, targets), taps = self.recent(), self._machine.learner.taps.rows
        noise = self.loops.noise * abs(self.loops.gain) ** 2
        s.reviewed_noise = max(noise, s.usual_noise)
        designer = Designer(layout, rows, targets)
        if designer.patterned:
            return True  # these symbols do not show the whole channel
        if not has_feedback and len(targets) > 8 * self._tile and self._is_impostor(rows, noise):
            return False
        present, best = designer.design(has_feedback, 0), dfe.choose(designer, layout.alphabet, has_feedback)
        # If the channel moved far during these symbols, no fixed design fits them.
        if present.noise < 1.5 * noise and (
            best.taps.shape != taps.shape or best.noise < 0.97 * present.noise
        ):
            self.channel = estimate_channel(rows, targets, layout.lags)
            self._move(designer.completed(best), len(targets) / self._tile)
        else:
            s.cursor = round(centre_of(taps[: len(rows)]))
            self._renew()
        return True

    def _renew(self) -> None:
        """From as much history as it can: an R that spans more of a channel's movement goes stale less soon.

        Where the ring's newest column meets its oldest, a few of the thousands of regressors are wrong.
        """
        layout, learner, end = self._layout, self._machine.learner, _KEPT_TILES * self._tile
        column, clean = self.s.column, self.s.clean
        if clean >= end:
            first, count = 0, end
        elif clean > 2 * column:  # most of them came before the ring's end
            first, count = end + column - clean, clean - column
        else:
            first, count = max(column - clean, 0), min(clean, column)
        covariance = covariance_of(layout, self._machine.history[: len(learner.taps.rows)], count, first)
        learner.inverse[:] = preconditioner(
            covariance, layout.lags, layout.alphabet.is_real, TRACKING_LOADING
        )

    def _is_impostor(self, rows: Samples, noise: float) -> bool:
        """Only a poor eye that is not fading can show one, and it must be beyond doubt."""
        layout, taps = self._layout, self._machine.learner.taps.rows
        if noise < layout.alphabet.spacing**2 * CLEAN or self.loops.level_lane > banks.WIDEST_STEADY - 3:
            return False
        z = fir.apply(rows, taps) * abs(self.loops.gain)
        return beats(z, noise, layout.alphabet, 20) or fits_between(layout, rows, taps, noise, 6)

    def _move(self, design: Design, tiles: float) -> None:
        s, machine, lags = self.s, self._machine, self._layout.lags
        machine.history[-1, :lags] = machine.history[-1, s.column :][:lags].copy()
        advance(self._sampler, 2 * (design.shift - lags) * self._sampler.step)
        machine.sampling.course.turned = (machine.sampling.course.turned + design.shift - lags) % 8
        s.column, s.clean, s.filled = 0, 0, False
        self._arrival -= 2 * design.shift * self._sampler.step
        pace = machine.learner.pace
        self.loops.noise = max(self.loops.noise, design.noise / abs(self.loops.gain) ** 2)
        self._adopt(design, min(tiles, pace.weight), min(pace.span, pace.memory))
