"""The Python owner of the joint tracker: it sizes the kernels' work, and keeps the FFT window in place."""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp import lock, resample
from blindrx.dsp.buffer import View
from blindrx.dsp.jit.pinned import new_box
from blindrx.dsp.jit.threads import one_thread
from blindrx.dsp.loops import advance, new_sampler
from blindrx.waveforms._continuous.release import mer_db
from blindrx.waveforms.contract import Estimates, Stretch
from blindrx.waveforms.cp_ofdm.acquire.acquisition import Acquired
from blindrx.waveforms.cp_ofdm.acquire.timing import needs_resampling
from blindrx.waveforms.cp_ofdm.delays import Delays, Modes
from blindrx.waveforms.cp_ofdm.layout import Layout
from blindrx.waveforms.cp_ofdm.track import kalman
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.equalize import weigh_carriers
from blindrx.waveforms.cp_ofdm.track.loop import (
    FAST_TURN,
    LAGGING,
    LEAST_SPAN,
    Machine,
    Sink,
    most_turn,
    pin_machine,
    track,
)
from blindrx.waveforms.cp_ofdm.track.reader import BATCH, reader, transform_ahead

# Upkeep comes after this many symbols, and then at doubling intervals up to the second figure.
_FIRST_UPKEEP, _UPKEEP_INTERVAL = 96, 3072
_MOST_CLOCK_ERROR = 1e-3
_CLOCK_DEVIATIONS = 3.0
_MOST_COASTED = 8  # spoiled symbols in a row
_LOOSE_PARTS = "parts of the band have no pilots, and may be a quarter turn apart from the rest"
_RENEWAL_INTERVAL, _MOST_MODE_POWER = 8 * _UPKEEP_INTERVAL, 4.0  # modes that suit the channel have 1


class Run(NamedTuple):
    """What a tracker starts from. `origin` is where the acquisition window began."""

    layout: Layout
    delays: Delays
    found: Acquired
    origin: int


class JointTracker:
    """Follows one run from the first symbol that needs no sample before `start`."""

    _INTERPOLATES = False
    """Whether a subclass reads between samples even while this does not."""

    def __init__(self, run: Run, start: int) -> None:
        layout, delays, found, origin = run
        self._layout, self._delays = layout, delays
        timing, fit = found.timing, found.fit
        resampling = needs_resampling(layout.grid, timing.step)
        # Upkeep may move the window, or turn resampling on, so later symbols keep more room than the first.
        self._room = resample.length(layout.interpolator) // 2 + 2
        room = self._room if resampling or self._INTERPOLATES else 1
        first = (
            layout.symbols_within(timing.row, (start - origin + room - timing.position) / timing.step - 1e-9)
            + 1
        )
        timing = timing.later(layout, first)
        radians = np.interp(first, np.flatnonzero(fit.usable), fit.phases[fit.usable])
        phase = timing.phase + radians / (2 * np.pi)
        clock = self._clock = new_sampler(timing.position, timing.step, phase, timing.frequency, origin)
        turn = math.sqrt(np.sum(abs(fit.slope) ** 2) / np.sum(abs(fit.channel) ** 2))
        jitter = np.var(np.diff(fit.phases[fit.usable])) / 2 if fit.usable.sum() > 2 else 0.0
        given = {"signed_pilots": fit.signed, "jitter": jitter, "row": timing.row % layout.rows}
        loops = self._loops = s.Loops.new(usual=1.0, gain=1.0, **given)
        loops.is_unchecked = layout.grid.has_pilot_gaps and not 0 <= first < len(fit.times)
        self._carriers, self._batch = s.carriers(layout), s.batch(layout)
        s.set_span(
            loops,
            self._batch,
            next((n for n in (BATCH, 8, 4) if n * turn < most_turn(fit.gains.mean())), LEAST_SPAN),
        )
        self._carriers.noise[:] = fit.noise
        self._carriers.figures[[s.EXCESS, s.SEEN_EXCESS], : len(layout.used)] = fit.excess
        time, count = first + (loops.span - 1) / 2 + float(fit.times[0]), len(fit.times)
        channel = fit.channel + np.clip(time, -count, count) * fit.slope
        # White noise that bends the channel as much in 30 symbols as a sinusoid with this slope does.
        speed = min((100 * turn**4) ** (1 / 3), 1.5 * turn)
        # The outer carriers turn by whatever acquisition left of the clock's error.
        doubt = delays.drift(fit.channel, fit.slope, fit.noise).clock_error / math.sqrt(fit.times @ fit.times)
        speed = max(speed, min(2 * np.pi * layout.outermost * _CLOCK_DEVIATIONS * doubt, FAST_TURN / BATCH))
        bank = self._start_bank(found.modes, channel, fit.slope, speed, count / 2, min(abs(time), 4 * count))
        judge = lock.Judge.new(most_coasted=_MOST_COASTED * len(layout.grid.watched))
        self._machine = Machine(
            layout.grid, bank, clock, loops, self._carriers, self._batch, reader(layout), judge
        )
        self._box = new_box()
        pin_machine(self._machine, self._box)
        self._profile = delays.measure(channel)
        # Acquisition knows more of the best window than the profile does, so only changes count.
        self._favoured = delays.best_shift(self._profile)
        self._done, self._upkeep_at, self._renewed = 0, _FIRST_UPKEEP, 0
        self._frame_offset = int(layout.frame_offsets[timing.row])
        self._warnings = () if found.is_settled else (_LOOSE_PARTS,)

    def _start_bank(
        self, modes: Modes, channel: Array, slope: Array, speed: float, count: float, age: float
    ) -> kalman.Bank:
        """Filters that know this channel as well as `count` symbols would tell it, `age` symbols ago."""
        layout, carriers = self._layout, self._carriers
        bank, figures = kalman.new_bank(modes, layout.antennas), carriers.figures[:, : len(layout.used)]
        powers, noise = abs(channel) ** 2, carriers.noise.astype(float)
        bank.levels[:] = powers.mean(1) + 0.1 * noise
        bank.speed[0] = np.clip(speed, 1e-4, kalman.MOST_TURN / self._loops.span)
        bank.speed[1] = math.sqrt(np.sum(abs(slope) ** 2) / powers.sum())
        figures[s.NOISE] = figures[s.EXCESS] / ((1 / noise) @ powers + 1e-12)
        weigh_carriers(layout.grid, carriers)
        precision = 1e3 * (bank.levels / noise)[:, None, None] * np.ones(len(layout.used))
        values = modes.coefficients(np.stack([channel, slope], axis=1), precision)
        bank.modes["value"], bank.modes["slope"] = values[:, 0], values[:, 1]
        for _ in range(4):
            bank.sizes[:] = -1
            kalman.reweight(bank, carriers)
        kalman.synthesise(bank, carriers)
        information, levels = bank.sizes / noise[:, None, None], bank.levels[:, None, None]
        p11 = bank.modes["p11"] = 1 / (1 / (16 * bank.speed[0] ** 2 * levels) + information * count**3 / 12)
        bank.modes["p00"] = np.minimum(1 / (1 / levels + information * count) + age**2 * p11, levels)
        return bank

    @property
    def _response(self) -> Samples:
        """(antennas, K), in the middle of the next batch."""
        return self._carriers.channel[:, 0, : len(self._layout.used)]

    @property
    def needs_from(self) -> int:
        return self._clock.whole - self._room - self._layout.prefix

    def _available(self, view: View, final: bool) -> int:
        """How many symbols the view allows, in whole batches unless `final`, and up to the next upkeep."""
        whole, fraction, step, *_ = self._clock.item()
        resampling = needs_resampling(self._layout.grid, step)
        length, span = self._layout.fft_size + self._layout.tail, self._loops.span
        reach = length * step + (self._room if resampling or self._INTERPOLATES else 1)
        layout, spare = self._layout, (view.end - whole - fraction - reach) / step
        last = spare // layout.period if layout.is_regular else layout.symbols_within(self._loops.row, spare)
        count = max(int(last) + 1, 0)
        return min(count if final else count // span * span, self._upkeep_at - self._done)

    def _track(self, view: View, sink: Sink, at: int, end: int) -> int:
        return track(self._box, view.data, view.origin, sink, at, end)

    def advance(self, view: View, final: bool) -> Stretch | None:
        if not (count := self._available(view, final)):
            return None
        layout, machine, done = self._layout, self._machine, 0
        # Upkeep may hurry the clock, or move the window back, but by far less than this allows.
        most = math.ceil(1.02 * (view.end - self.needs_from) / (layout.fft_size + layout.prefix)) + 2
        room = most * len(layout.data)
        symbols = np.empty(room, np.complex64)
        noise = np.empty(room, np.float32)
        bounds = np.zeros(most + 1, np.int64)
        sink = Sink(symbols, noise, np.empty(most, np.uint8), np.empty(most), bounds)
        while count:
            if machine.reader.bodies.size:
                count = min(count, self._loops.span)
                transform_ahead(layout.grid, self._clock, self._loops, view, count, machine.reader)
            reached = self._track(view, sink, done, done + count)
            self._done, done = self._done + reached - done, reached
            if sink.verdicts[done - 1] == lock.LOST:
                break
            if self._done == self._upkeep_at:
                self._upkeep()
            count = min(self._available(view, final), most - done)
        verdicts, positions, end = sink.verdicts[:done], sink.positions[:done], int(bounds[done])
        bounds = bounds[: done + 1]
        if end != done * len(layout.data):  # some symbols, such as training, put out nothing
            kept = np.flatnonzero((np.diff(bounds) > 0) | (verdicts == lock.LOST))
            verdicts, positions, bounds = verdicts[kept], positions[kept], np.append(bounds[kept], end)
        if not len(positions):
            return None
        # A symbol arrives about half a prefix before its window, or if the guard is silent, after its start.
        arrivals = np.concatenate([positions, positions[-1:] + layout.period])
        arrivals += layout.tail - layout.prefix / 2
        length = int(layout.frame_offsets[-1]) if layout.frame_rows > 1 else 0
        offset, self._frame_offset = self._frame_offset, (self._frame_offset + end) % max(length, 1)
        return Stretch(symbols[None, :end], noise[None, :end], verdicts, bounds, arrivals, offset, length)

    @one_thread
    def _upkeep(self) -> None:
        """Hands the channel's common turn and tilt over to the carrier and clock, and centres its delays.

        The filters cannot tell these from fading, so without this they would wander for ever.
        """
        layout, clock, carriers, bank = self._layout, self._clock, self._carriers, self._machine.bank
        span, turn = self._loops.span, float(bank.speed[1]) * self._loops.span
        interval = min(self._done, _UPKEEP_INTERVAL)
        self._upkeep_at += interval
        if (
            span < BATCH
            and 3 * turn < most_turn(bank.levels[0] / carriers.noise[0])
            and self._loops.moved < LAGGING / 4
        ):
            kalman.predict(bank, carriers, span / 2)
            s.set_span(self._loops, self._batch, span := 2 * span)
        channel, slope = self._response, carriers.channel[:, 1, : len(layout.used)]
        drift = self._delays.drift(channel, slope, carriers.noise)
        change = drift.clock * max(0.5 * interval / self._done, 0.2)
        slope_errors = bank.modes["p11"] * bank.sizes / carriers.noise[:, None, None]
        uncertainty = drift.clock_error * math.sqrt(slope_errors.max())
        if clock.step == 1 and abs(drift.clock) < 4 * uncertainty:
            change = 0.0
        change = min(max(clock.step + change, 1 - _MOST_CLOCK_ERROR), 1 + _MOST_CLOCK_ERROR) - clock.step
        rates = drift.turn - change * layout.period / layout.fft_size * layout.used
        bend = -2j * np.pi * rates * channel
        profile = self._delays.measure(channel)
        shift = self._delays.best_shift(profile) - self._favoured
        shift = shift if abs(shift) > max(1, layout.prefix / 12) else 0
        # The channel stands for the middle of the next batch, so that is the instant to leave unchanged.
        pivot = (span - 1) / 2
        advance(clock, shift - pivot * layout.period * change)
        clock.phase -= pivot * drift.turn
        clock.frequency += drift.turn / layout.period
        clock.step += change
        earlier = layout.delayed(-shift) if shift else 1
        if shift:
            self._window_moved(shift)
        profile = self._delays.measure(channel * earlier) if shift else profile
        self._profile += (profile - self._profile) * (1 if shift else 0.25)
        mode_power = np.mean(abs(bank.modes["value"]) ** 2 / bank.levels[:, None, None])
        if shift or mode_power > _MOST_MODE_POWER or self._done - self._renewed >= _RENEWAL_INTERVAL:
            modes = self._delays.modes(self._delays.widened(self._profile + profile))
            moved = channel * earlier, (slope + bend) * earlier
            bank = self._start_bank(modes, *moved, bank.speed[0], 2 * span, 0)
            self._machine, self._renewed = self._machine._replace(bank=bank), self._done
            pin_machine(self._machine, self._box)
            return
        for band, (first, last, _, _) in enumerate(bank.spans):
            weighted = bend[:, first:last] * bank.weights[band, 0, : last - first].real
            projected = weighted @ bank.basis[band, :, : last - first].T.conj()
            bank.modes["slope"][:, band] += projected / (bank.sizes[band] + 0.01)
        kalman.synthesise(bank, carriers)

    def _window_moved(self, shift: int) -> None:
        """Tells a subclass that all delays are now `shift` samples shorter."""

    def _errors(self) -> Array:
        """The error power of each used carrier's symbols."""
        return np.asarray(self._carriers.figures[s.NOISE])

    def estimates(self) -> Estimates:
        layout, step = self._layout, self._clock.step
        errors = self._errors()[layout.data]
        # This is called for every chunk, and with no carrier in a null it needs no median.
        mer = mer_db(errors) if errors.max() > 1 else -10 * math.log10(errors.sum() / len(errors) + 1e-12)
        return Estimates(mer, self._clock.frequency * layout.rate, (1 / step - 1) * 1e6, self._warnings)

    def channel(self) -> Samples:
        return self._delays.taps(self._response)
