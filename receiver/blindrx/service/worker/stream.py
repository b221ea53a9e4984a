"""One stream's receiver: follows gaps and retunes, publishes the results, and describes itself."""

import logging
import time

import numpy as np

from blindrx.arrays import Array
from blindrx.factory import make_receiver
from blindrx.pipeline import AnyReceiver
from blindrx.results import Output, Status
from blindrx.service.config import StreamConfig
from blindrx.service.reports import Snapshot, StreamStatus, Tally
from blindrx.service.worker.measures import Delays, clipped_share, rms_delay_spread
from blindrx.service.worker.tap import Tap
from blindrx.service.worker.topics import Topics
from blindrx.service.worker.tuning import Guess, Tuning
from blindrx.settings import SettingsError
from blindrx.timeline import Stamp
from blindrx_transport import Chunk

log = logging.getLogger(__name__)
_NO_RATE = "the sample rate is unknown: give sample_rate, since the input has not stated it"
_INDEXED_FRAMINGS = ("tagged", "native")
_LEAST_CHANNEL_SECONDS = 0.02  # packets may start thousands of runs a second
_CLIPPING_THAT_HARMS = 0.01


class Stream:
    def __init__(self, config: StreamConfig, topics: Topics, tally: Tally) -> None:
        self._config, self.topics, self.tally = config, topics, tally
        self._tuning = Tuning(config)
        self._guess: Guess | None = None
        self._built_for: float | None = None  # the radio's tuning when the receiver was made
        self._receiver: AnyReceiver | None = None
        self._obstacle = _NO_RATE  # why there is no receiver
        self._position = 0  # the receiver's index of the next sample
        self._shift = 0  # the sender's index less the receiver's
        self._counted: dict[tuple[str, str], int] = {}
        self._delays = Delays(tally)
        self._latest: Chunk | None = None
        self._flowing = False
        self._channel_sent = self._channel_due = 0.0
        self._undescribed: int | None = None  # the index of symbols that no channel estimate has followed
        self._delay_spread: float | None = None
        self.tap: Tap | None = None
        self._estimates = 0
        values = config.receiver | {"sample_rate": config.checked.sample_rate}
        make_receiver(config.waveform, **values).warm_up()
        self._follow_tuning()

    @property
    def sample_rate(self) -> float | None:
        return self._guess.sample_rate if self._guess else None

    def process(self, chunks: list[Chunk], arrival: float) -> None:
        """Takes chunks that continue one another, numbered by an `Intake`."""
        first, index = chunks[0], chunks[0].index or 0
        jump = index - self._shift - self._position
        if jump or first.interrupted:
            self._end_run(jump if self._latest and not first.interrupted else 0)
        if self._tuning.update(first):
            self._end_run()
            self._follow_tuning()
        self._shift, self._latest, self._flowing = index - self._position, chunks[-1], True
        samples: Array = first.samples() if len(chunks) == 1 else np.hstack([c.samples() for c in chunks])
        self._position += samples.shape[1]
        self._delays.arrived(self._position, arrival)
        if self.tap:
            self.tap.add_samples(samples)
        outputs = self._receiver.process(samples) if self._receiver else []
        self._tuning.judge(samples.shape[1], bool(outputs))
        self._publish(outputs)

    def pause(self) -> None:
        """The input has stopped for now, so what is held back must come out."""
        if self._flowing:
            self._end_run()
            self._flowing = False

    def tend(self) -> None:
        """Publishes the channel when that is due."""
        now, receiver = time.monotonic(), self._receiver
        if self._undescribed is None or now < self._channel_due or receiver is None:
            return
        if receiver.settings and (channel := receiver.channel()) is not None:
            spacing, spread = receiver.settings.traits.tap_spacing, rms_delay_spread(channel)
            self.topics.channel(channel, Stamp(self._undescribed), spacing)
            self._delay_spread = None if spread is None else spread * spacing
        self._channel_sent, self._channel_due = now, now + self._config.settings.channel_interval
        self._undescribed = None

    def status(self, trouble: str | None) -> StreamStatus:
        """`trouble` says why no samples arrive. Also brings the tally up to date."""
        receiver, guess, chunk = self._receiver, self._guess, self._latest
        status = self._count_events() if receiver else Status(reason=self._obstacle)
        locked, flowing = status.locked and self._flowing, self._flowing
        clipping = clipped_share(chunk) if chunk and flowing else None
        warnings = status.warnings + self._tuning.warnings
        if clipping and clipping > _CLIPPING_THAT_HARMS:
            warnings += ("the input is clipping: lower the radio's gain",)
        silence = trouble or ("the input has paused" if chunk else "no samples have arrived")
        waveform, settings = (receiver.waveform, receiver.settings) if receiver else (None, None)
        return StreamStatus(
            locked=locked,
            reason=status.reason if flowing else silence,
            warnings=warnings if flowing else (),
            waveform=waveform or self._config.waveform,
            constellation=settings.traits.fixed_constellation if settings else None,
            sample_rate=guess.sample_rate if guess else None,
            center_offset=settings.center_offset if settings else None,
            frequency=self._tuning.frequency,
            mer_db=status.mer_db if locked else None,
            carrier_offset=status.carrier_offset if locked else None,
            clock_offset_ppm=status.clock_offset_ppm if locked else None,
            delay_spread=self._delay_spread if locked else None,
            level_db=status.level_db if flowing else None,
            clipping=clipping,
            protocol=self._config.checked.protocol,
            variant=dict(status.variant),
            framing=chunk.framing if chunk else None,
            loss_visible=chunk.framing in _INDEXED_FRAMINGS if chunk else None,
        )

    def snapshot(self) -> Snapshot:
        receiver, tap = self._receiver, self.tap or Tap()
        samples, symbols = tap.samples() if self._flowing else None, tap.symbols()
        channel = receiver.channel() if receiver and symbols is not None else None
        frames = tuple(self.topics.latest_frames)
        return Snapshot(samples, symbols, channel, receiver.settings if receiver else None, frames)

    def _follow_tuning(self) -> None:
        guess = self._tuning.guess
        if guess is None or (guess == self._guess and not self._must_inspect_again(guess)):
            return
        if self._receiver:
            self._count_events()
            log.info("now receiving at sample_rate %g, center_offset %g", *guess[:2])
        self._guess, self._position, self._counted, self._estimates = guess, 0, {}, 0
        self._built_for = self._tuning.frequency
        values = self._config.receiver | {"sample_rate": guess.sample_rate}
        for name in ("center_offset", "antennas"):  # a default must not pass for a known setting
            if name in values or getattr(guess, name) != getattr(self._config.checked, name):
                values[name] = getattr(guess, name)
        try:
            self._receiver = make_receiver(self._config.waveform, **values)
        except SettingsError as error:
            self._receiver, self._obstacle = None, f"the radio's settings do not suit this stream: {error}"
            log.warning("%s", self._obstacle)

    def _must_inspect_again(self, guess: Guess) -> bool:
        """A signal that inspection found is no longer there once the radio has moved."""
        frequency = self._tuning.frequency
        if self._config.waveform or frequency is None:
            return False
        self._built_for = frequency if self._built_for is None else self._built_for
        return abs(frequency - self._built_for) > guess.sample_rate / 100

    def _end_run(self, lost: int = 0) -> None:
        lost = max(lost, 0)
        if self._receiver:
            self._publish(self._receiver.skip(lost) if lost else self._receiver.flush())
        self._position += lost
        self._delays.clear()

    def _publish(self, outputs: list[Output]) -> None:
        for n, output in enumerate(outputs, 1):
            self._undescribed = output.input_index + self._shift
            self.topics.symbols(output, Stamp(self._undescribed))
            if not output.continues:
                self._channel_due = min(self._channel_due, self._channel_sent + _LEAST_CHANNEL_SECONDS)
            if output.continues or output.frame:  # the first output of a run is a replay
                end = outputs[n].input_index if n < len(outputs) else self._position
                self._delays.published(output.input_index, end, output.symbols.size)
            if self.tap:
                self.tap.add_symbols(output.symbols)
        if outputs:
            self.tend()

    def _count_events(self) -> Status:
        assert self._receiver
        status = self._receiver.status
        if (estimates := status.channel_estimates or 0) > self._estimates and not status.locked:
            self._undescribed = self._position + self._shift
        self._estimates = estimates
        for name, counts in (("lock_losses", status.lock_losses), ("receiver_events", status.counts)):
            for label, count in counts.items():
                self.tally[name, label] += max(count - self._counted.get((name, label), 0), 0)
                self._counted[name, label] = count
        return status
