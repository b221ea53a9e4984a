"""Owns the tracking kernel's state, and now and then reviews the equalizer's delay and structure.

A run starts in the middle of the window that was acquired, where all is known best. One pass follows the
signal from there back to its beginning, on the samples in reverse, and another goes forward.
"""

import math
from contextlib import suppress

import numpy as np

from blindrx.arrays import Samples, aligned
from blindrx.dsp import evidence, fir, lock
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.buffer import SLACK, View
from blindrx.dsp.jit.pinned import new_box
from blindrx.dsp.loops import advance
from blindrx.dsp.resample import lead
from blindrx.waveforms.contract import Estimates, Stretch
from blindrx.waveforms.single_carrier.acquire import dfe
from blindrx.waveforms.single_carrier.acquire.acquisition import Acquired, Start
from blindrx.waveforms.single_carrier.acquire.impostors import beats, fits_between
from blindrx.waveforms.single_carrier.acquire.wiener import Design, Designer, estimate_channel, inverse_of
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.sampling import new_sampling
from blindrx.waveforms.single_carrier.taps import in_time
from blindrx.waveforms.single_carrier.track import banks, loop
from blindrx.waveforms.single_carrier.track.dfe import new_table
from blindrx.waveforms.single_carrier.track.follower import new_follower
from blindrx.waveforms.single_carrier.track.learning import new_learner

_RAREST_REVIEW = 1024  # updates
_RENEWAL_TILES = 64  # at least, between renewals of R, each of which costs as much as 30 tiles
_LARGEST_GAIN = 30.0
_KEPT_TILES = 32
_KEPT_LEAD = 32  # symbols of an unmodulated or patterned lead: a longer one may be a stray tone
_PATTERNED = 0.7  # correlation with itself 16 symbols later
_MOST_OVERHANG = 0.12  # the error power that samples missing at an end may add to a symbol that is put out


class _Pass:
    """Follows the signal in one direction of time."""

    def __init__(self, layout: Layout, found: Acquired, start: Start) -> None:
        self._layout, self._arrival, self.channel = layout, start.arrival, found.channel
        tile, lags, design = layout.tile, layout.lags, start.design
        self._sampler, self._review_interval = start.sampler.copied(), loop.SOONEST_REVIEW
        noises = dict.fromkeys(("reviewed_noise", "usual_noise", "noise"), design.noise)
        self.s = loop.State.new(tile=tile, until_review=loop.SOONEST_REVIEW, **noises)
        follower = new_follower(
            layout.alphabet.slicer, tile, lags, start.gain, design.noise, found.steady, found.ramp
        )
        self.loops, branches = follower.now.loops, 2 * layout.antennas
        history = aligned(branches + 1, _KEPT_TILES * tile + lags + SLACK)
        history[-1, :lags] = start.past / abs(start.gain)
        self._machine = loop.Machine(
            self.s,
            new_sampling(layout, self._sampler, start.column, start.mirror),
            follower,
            new_learner(
                design,
                layout.turn if start.mirror is None else -layout.turn,
                found.worth / tile,
                max(found.worth / tile, 8),
            ),
            aligned(branches, tile + lags + SLACK),
            history,
            new_table(lags if len(design.taps) > branches else 0),
            start.past.astype(np.complex64),
        )
        self.s.cursor = _cursor(design.taps[:branches])
        self._box = new_box()
        loop.pin_machine(self._machine, self._box)
        self._tile, self._least_samples = tile, 0.95 * tile * layout.samples_per_symbol
        # A review may move the window back by half its length, and fills it again.
        self._looks_back = math.ceil((1.1 * lags + 3) * layout.samples_per_symbol)
        self.needs_from = self._sampler.whole - self._looks_back

    def run(self, view: View, reach: int, most: float = math.inf) -> Stretch | None:
        """At most so many tiles, of those that need only samples before `reach`."""
        tile = self._tile
        if (count := int(min((reach - self.needs_from) / self._least_samples, most))) < 1:
            return None
        symbols, noise = np.empty(count * tile, np.complex64), np.empty(count * tile, np.float32)
        verdicts, positions, done, is_due = np.empty(count, np.uint8), np.empty(count + 1), 0, True
        while is_due:
            done, is_due = loop.track(
                self._box, *view, reach, symbols, noise, verdicts, positions, self._arrival, done
            )
            if is_due and not self._review():
                verdicts[max(done - 1, 0)] = lock.LOST
                self._machine.follower.now.judge.over_noise = -math.inf
        self.needs_from = int(positions.item(done) - self._arrival) - self._looks_back
        if not done:
            return None
        end, bounds = done * tile, np.arange(0, (done + 1) * tile, tile)
        return Stretch(symbols[None, :end], noise[None, :end], verdicts[:done], bounds, positions[: done + 1])

    def overhang(self, distances: np.ndarray) -> np.ndarray:
        """The error power of symbols so many samples before the input's end, from the taps beyond it."""
        taps = in_time(self._machine.learner.taps.rows[: 2 * self._layout.antennas])
        energy = (abs(taps) ** 2).sum(0)
        beyond = 1 - np.cumsum(energy) / energy.sum()
        inside = (distances + self._arrival - lead(self._layout.interpolator)) / self._sampler.step
        return np.asarray(np.interp(inside, np.arange(len(beyond)) + 0.5, beyond, 1, 0))

    def estimates(self) -> Estimates:
        layout, sampler = self._layout, self._sampler
        slope = float(self._machine.follower.now.phase[banks.SLOPE, self.loops.phase_lane])
        carrier = (sampler.frequency + slope / (4 * math.pi * sampler.step)) * layout.rate
        return Estimates(
            -10 * math.log10(self.s.noise), carrier, 1e6 * (layout.samples_per_symbol / 2 / sampler.step - 1)
        )

    def recent(self, still: bool = True) -> tuple[Samples, Samples]:
        """Columns and decisions, as far back as they are sound and, if asked, the channel held `still`."""
        history, column, lags, tile = self._machine.history, self.s.column, self._layout.lags, self._tile
        tiles = 2 * max(self._machine.learner.pace.span, 2) if still else _KEPT_TILES
        wanted = min(int(tile * min(tiles, _KEPT_TILES - 2)), self.s.clean)
        rows = history[:, max(column - wanted, 0) : column]
        if wanted > column:
            rows = np.hstack([history[:, _KEPT_TILES * tile - wanted + column : _KEPT_TILES * tile], rows])
        return rows[:-1], rows[-1, lags:]

    def _review(self) -> bool:
        """Does what Newton's steps cannot: renews R, moves the window, adds feedback. False ends the run."""
        s, layout, machine = self.s, self._layout, self._machine
        if not 1 / _LARGEST_GAIN < (gain := abs(self.loops.gain)) < _LARGEST_GAIN:  # the taps take it over
            machine.learner.taps.rows[: len(machine.window)] *= gain
            machine.history[-1] *= gain
            machine.learner.trends[:], s.table_loaded = 0, False
            self.loops.gain, self.loops.noise = self.loops.gain / gain, self.loops.noise * gain**2
        pace, (rows, targets) = machine.learner.pace, self.recent()
        is_due, pace.stale, taps = s.until_review <= 0, False, machine.learner.taps.rows
        s.until_renewal = _RENEWAL_TILES
        noise = self.loops.noise * abs(self.loops.gain) ** 2
        if is_due:
            self._review_interval = min(4 * self._review_interval, _RAREST_REVIEW)
            s.until_review = self._review_interval
        if len(targets) < s.tile + layout.lags:
            return True
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if not is_due:
                self._renew()
                return True
            s.reviewed_noise = max(noise, s.usual_noise)
            designer = Designer(layout, rows, targets)
            if designer.patterned:
                return True  # these symbols do not show the whole channel
            if not len(machine.table) and len(targets) > 8 * s.tile and self._is_impostor(rows, noise):
                return False
            present = designer.design(len(machine.table) > 0, 0)
            self._renew()
            s.cursor = _cursor(taps[: len(rows)])
            best = dfe.choose(designer, layout.alphabet, len(machine.table) > 0)
            # If the channel moved far during these symbols, no fixed design fits them.
            if present.noise < 1.5 * noise and (
                best.taps.shape != taps.shape or best.noise < 0.97 * present.noise
            ):
                self.channel = estimate_channel(rows, targets, layout.lags)
                self._move(designer.completed(best), len(targets) / s.tile)
        return True

    def _renew(self) -> None:
        """From all the history: an R that spans much of a channel's movement goes stale less soon."""
        rows, targets = self.recent(still=False)
        self._machine.learner.inverse[:] = inverse_of(
            self._layout, rows, targets if len(self._machine.table) else None
        )

    def _is_impostor(self, rows: Samples, noise: float) -> bool:
        """Only a poor eye that is not fading can show one, and it must be beyond doubt."""
        layout, taps = self._layout, self._machine.learner.taps.rows
        if noise < layout.alphabet.spacing**2 / 40 or self.loops.level_lane > banks.WIDEST_STEADY - 3:
            return False
        z = fir.apply(rows, taps) * abs(self.loops.gain)
        return beats(z, noise, layout.alphabet, 20) or fits_between(layout, rows, taps, noise, 6)

    def _move(self, design: Design, tiles: float) -> None:
        s, machine, lags = self.s, self._machine, self._layout.lags
        machine.history[-1, :lags] = machine.history[-1, s.column :][:lags].copy()
        advance(self._sampler, 2 * (design.shift - lags) * self._sampler.step)
        machine.sampling.course.turned = (machine.sampling.course.turned + design.shift - lags) % 8
        s.column, s.clean, s.filled, s.table_loaded = 0, 0, False, False
        self._arrival -= 2 * design.shift * self._sampler.step
        pace, branches = machine.learner.pace, len(machine.window)
        s.cursor = _cursor(design.taps[:branches])
        self.loops.noise = max(self.loops.noise, design.noise / abs(self.loops.gain) ** 2)
        learner = new_learner(design, pace.turn, min(tiles, pace.weight), min(pace.span, pace.memory))
        self._machine = machine._replace(
            learner=learner, table=new_table(lags if len(design.taps) > branches else 0)
        )
        loop.pin_machine(self._machine, self._box)


def _cursor(taps: Samples) -> int:
    energy = (abs(taps) ** 2).sum(0) ** 2
    return round(float(energy @ np.arange(len(energy)) / (energy.sum() + 1e-30)))


def _without_long_lead(z: Samples, alphabet: Alphabet) -> int:
    """How many of a run's first symbols to keep. They come last to first, and may end in a lead."""
    blocks = max(len(z) - 16, 0) // 32
    products = z[16:][: 32 * blocks] * z[: 32 * blocks].conj()
    is_data = abs(products.reshape(-1, 32).sum(1)) < _PATTERNED * abs(products).reshape(-1, 32).sum(1)
    is_data[1:] &= is_data[:-1]
    count = min(32 * (is_data.tobytes().rfind(1) + 1) + 64 + _KEPT_LEAD, len(z))
    decided = alphabet.decide(z[:count])
    changes = np.flatnonzero(decided[1:] != decided[:-1])
    return min(count, int(changes[-1]) + 1 + _KEPT_LEAD if len(changes) else _KEPT_LEAD)


class Tracker:
    """It puts out no symbol that arrived before sample `floor`."""

    def __init__(self, layout: Layout, found: Acquired, floor: int) -> None:
        self._layout, self._floor, self._forward = layout, floor, _Pass(layout, found, found.forward)
        self._found: Acquired | None = found

    @property
    def needs_from(self) -> int:
        return self._forward.needs_from

    def advance(self, view: View, final: bool) -> Stretch | None:
        before = self._retrace(self._found, view) if self._found else None
        self._found = None
        stretch = self._forward.run(view, view.end + self._beyond if final else view.end)
        if stretch and final:
            stretch = self._up_to(self._forward, stretch, view.end)
        return before.then(stretch) if before and stretch else before or stretch

    def estimates(self) -> Estimates:
        return self._forward.estimates()

    def channel(self) -> Samples:
        rows, targets = self._forward.recent()
        if len(targets) < 16 * self._layout.lags:
            return self._layout.with_turn(self._forward.channel)
        return self._layout.with_turn(estimate_channel(rows, targets, self._layout.lags))

    @property
    def _beyond(self) -> int:
        """Samples past an end of the input, taken as zeros, that complete the last tile."""
        layout = self._layout
        return int(
            math.ceil(1.03 * (layout.tile + layout.lags) * layout.samples_per_symbol)
            + layout.interpolator.shape[1]
        )

    def _up_to(self, own: _Pass, stretch: Stretch, end: float, cut: bool = True) -> Stretch | None:
        """Without the symbols after `end`, and if the input is `cut` there, those which that spoils."""
        count = int(np.ceil(np.interp(end, stretch.positions, stretch.bounds)))
        alphabet = self._layout.alphabet
        last = np.arange(max(count - self._layout.lags, 0), count)
        if cut:
            extra = own.overhang(end - np.interp(last, stretch.bounds, stretch.positions))
            z, noise = stretch.symbols[0, last], stretch.noise[0, last]
            missed = abs(z - alphabet.decide(z)) ** 2 > np.maximum(alphabet.spacing**2 / 12, 6 * noise)
            spoiled = (extra > noise) & ((extra > np.maximum(_MOST_OVERHANG, noise)) | missed)
            stretch.noise[0, last] += extra
            count = int(last[spoiled.argmax()]) if spoiled.any() else count
        return stretch.part(0, count) if count else None

    def _retrace(self, found: Acquired, view: View) -> Stretch | None:
        """All the symbols before the forward pass's first, as one doubtful tile."""
        layout, mirror, whole = self._layout, found.backward.mirror or 0, None
        backward, end = _Pass(layout, found, found.backward), mirror - max(self._floor, view.origin)
        while not (whole and whole.verdicts[-1] == lock.LOST):
            stretch = backward.run(view, end + self._beyond, 8 if whole is None else len(whole.verdicts))
            if stretch is None:
                break
            whole = whole.then(stretch) if whole else stretch
        if not (whole := whole and self._up_to(backward, whole, end + 0.5, self._floor <= view.origin)):
            return None
        released = np.flatnonzero(whole.verdicts & lock.DOUBTFUL == 0)
        count = int(whole.bounds[released[-1] + 1]) if len(released) else 0
        count += evidence.extent(whole.symbols[:, count:], whole.noise[:, count:], layout.alphabet)
        if not (count := _without_long_lead(whole.symbols[0, :count], layout.alphabet)):
            return None
        kept = whole.part(0, count)
        positions = mirror - kept.positions[::-1] + layout.samples_per_symbol
        verdicts = (kept.verdicts & lock.SPOILED | lock.DOUBTFUL)[::-1]
        verdicts[0] = lock.DOUBTFUL  # the tile in which the signal begins
        return Stretch(
            kept.symbols[:, ::-1], kept.noise[:, ::-1], verdicts, count - kept.bounds[::-1], positions
        )
