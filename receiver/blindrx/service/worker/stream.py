"""One stream: follows the radio's tuning, publishes its channel's results, and describes itself."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import zmq

from blindrx.channels.channel import Channel, carrier_of
from blindrx.channels.splitter import Splitter
from blindrx.results import Output, Status, listed_points
from blindrx.service.config import StreamConfig
from blindrx.service.reports import Snapshot, StreamOrders, StreamStatus, Tally
from blindrx.service.worker.intake import Complaints, log_of
from blindrx.service.worker.measures import Delays, rms_delay_spread
from blindrx.service.worker.outlets import Outlets
from blindrx.service.worker.tap import Tap
from blindrx.service.worker.topics import Topics
from blindrx.service.worker.tuning import Guess, Tuning
from blindrx.settings import SettingsError
from blindrx.timeline import Stamp, Timeline
from blindrx_transport import Chunk
from blindrx_transport.publisher import Publisher
from blindrx_transport.sockets import Listener

_NO_RATE = "the sample rate is unknown: give sample_rate, since the input has not stated it"
_INDEXED_FRAMINGS = ("tagged", "native")
_LEAST_CHANNEL_SECONDS = 0.02  # packets may start thousands of runs a second
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 30.0  # after a failure
_TAIL_SECONDS = 0.25  # attempts this soon after a run are on its own tail
_STARVED = 4  # times max_delay, for samples that wait for a turn which does not come
_FAILURES = ("failed_acquisitions", "frames_bad_fcs", "failed_surveys", "wrong_settings")


@dataclass
class Shared:
    """What the streams of one input have in common."""

    publisher: Callable[[str], Publisher]
    timeline: Timeline = field(default_factory=Timeline)
    splitter: Splitter = field(default_factory=Splitter)
    streams: dict[str, "Stream"] = field(default_factory=dict)
    complaints: Complaints = field(default_factory=Complaints)
    fed: int = 0
    """Samples given to the splitter."""
    latest: Chunk | None = None
    flowing: bool = False
    has_many: bool = False
    """Whether new receivers go behind the channelizer."""


class Miss(NamedTuple):
    """A signal that was there, and was not received."""

    position: int
    reason: str


class Stream:
    """An exception in its work stops this stream alone, which starts again after a pause."""

    def __init__(self, orders: StreamOrders, shared: Shared) -> None:
        self.config, self._shared, self.tally = orders.config, shared, Tally()
        self.name = self.config.name
        self.parent: str | None = None
        self.is_open = True
        self.topics = Topics(self.config, shared.publisher(self.name), self.tally, orders.generation)
        self._wanted_outlets, self._outlets = orders.outlets, dict[str, Listener]()
        self._frame_addresses: tuple[str | None, str | None] = None, None
        self._tuning = Tuning(self.config)
        self._guess: Guess | None = None
        self._built_for: float | None = None  # the radio's tuning when the receiver was made
        self._trial_start = 0
        self.channel: Channel | None = None
        self._obstacle = _NO_RATE  # why there is no channel
        self._retry_at: float | None = None
        self._failed_at, self._pause = 0.0, _FIRST_PAUSE
        self._accounted = shared.fed  # the input's samples that are counted as processed or dropped
        self._arrivals: deque[tuple[int, float]] = deque()  # of what waits: up to which position, and when
        self._counted: dict[tuple[str, str], int] = {}
        self._delays, self._complaints = Delays(self.tally), Complaints(self.name)
        self._channel_sent = self._channel_due = 0.0
        self._undescribed: Stamp | None = None  # of symbols that no channel estimate has followed
        self._delay_spread: float | None = None
        self._estimates = 0
        self._heard_at: int | None = None
        self._has_heard = False  # since the last look at the receiver's status
        self.miss: Miss | None = None
        self.tap: Tap | None = None

    @property
    def sample_rate(self) -> float | None:
        return self._guess.sample_rate if self._guess else None

    @property
    def is_on_trial(self) -> bool:
        """Whether it must `follow` every chunk, and `drain` before the next."""
        return self._tuning.is_on_trial

    @property
    def is_receiving(self) -> bool:
        """Whether symbols came out within the last second of its samples."""
        heard, channel = self._heard_at, self.channel
        return bool(heard is not None and channel and channel.position - heard < (self.sample_rate or 0))

    def start(self, since: int | None = None) -> None:
        """Raises an `OSError` if a port is in use."""
        self._bind()
        if self._shared.latest:
            self._tuning.update(self._shared.latest)
        self._rebuild(since)

    def configure(self, orders: StreamOrders) -> None:
        """The run goes on unless the receiver's settings have changed, other than by a small retune."""
        before, self.config, self._wanted_outlets = self.config, orders.config, orders.outlets
        if (before.bits, before.settings.bits) != (self.config.bits, self.config.settings.bits):
            self.topics.configure(self.config)
        if receiver_of(before) != receiver_of(self.config) or self._retry_at:
            self._close_channel()
            self._tuning, self._retry_at = Tuning(self.config), None
            self.start()
        else:
            self._bind()
            self._tuning.configure(self.config)
            self._retune(0.0)

    def close(self) -> None:
        """Publishes what it holds."""
        self.guarded(self._close_channel)
        self._wanted_outlets, self._retry_at, self.is_open = {}, None, False
        self._bind()

    def guarded(self, action: Callable[..., object], *arguments: Any) -> None:
        try:
            action(*arguments)
        except Exception as error:
            self._fail(error)

    def follow(self, chunk: Chunk, count: int) -> None:
        """Takes note of the `count` samples from this chunk on, before the splitter gets them."""
        before = self._tuning.frequency
        if not self._retry_at and self._tuning.update(chunk, self._reach()):
            self._trial_start = self._shared.splitter.position
            after = self._tuning.frequency
            self._retune(0.0 if before is None or after is None else before - after)
        self._tuning.judge(count, False)

    def arrived(self, moment: float, sheds: bool) -> None:
        """Its channel has been given more samples, which have waited since that moment."""
        if self.channel:
            position = self._shared.splitter.position
            self._delays.arrived(position, moment)
            self._arrivals.append((position, moment))
            settings, age = self.config.settings, moment - self._arrivals[0][1]
            is_full = self.channel.waiting_bytes > settings.inbox_bytes or age > _STARVED * settings.max_delay
            if is_full and sheds:
                self._shed()

    def work(self, sheds: bool) -> None:
        """One turn of its receiver. What is still waiting for too long after that is shed."""
        assert self.channel
        started, arrivals = time.monotonic(), self._arrivals
        self.channel.work()
        while arrivals and (arrivals[0][0] <= self.channel.position or not self.channel.is_busy):
            arrivals.popleft()
        if sheds and arrivals and started - arrivals[0][1] > self.config.settings.max_delay:
            self._shed()
        self.tally["processing_seconds"] += time.monotonic() - started

    def drain(self) -> None:
        while self.channel and self.channel.is_busy:
            self.work(sheds=False)

    def abandon(self) -> None:
        """There is no time left for the samples that wait."""
        if self.channel and self.channel.waiting:
            self._shed()
        self.drain()

    def tend(self) -> None:
        """Does what is due by the clock: a new start after a failure, or a channel estimate."""
        now = time.monotonic()
        if self._retry_at and now >= self._retry_at:
            self._account()
            self._retry_at = None
            self.start()
        if self._undescribed is None or now < self._channel_due or self.channel is None:
            return
        receiver = self.channel.receiver
        if receiver.settings and (channel := receiver.channel()) is not None:
            spacing, spread = receiver.settings.traits.tap_spacing, rms_delay_spread(channel)
            self.topics.channel(channel, self._undescribed, spacing)
            self._delay_spread = None if spread is None else spread * spacing
        self._channel_sent, self._channel_due = now, now + self.config.settings.channel_interval
        self._undescribed = None

    def status(self, trouble: str | None, clipping: float | None) -> StreamStatus:
        """`trouble` says why no samples arrive. Also brings the tally up to date."""
        try:
            status = self._own_status()
        except Exception as error:
            self._fail(error)
            status = self._own_status()
        self._account()
        channel, chunk = self.channel, self._shared.latest
        flowing = self._shared.flowing or bool(channel and channel.is_busy)
        locked = status.locked and flowing
        silence = trouble or ("the input has paused" if chunk else "no samples have arrived")
        waveform, settings = (
            (channel.receiver.waveform, channel.receiver.settings) if channel else (None, None)
        )
        offset = channel.center_offset if channel else None
        alphabet = status.constellation or (settings.traits.fixed_constellation if settings else None)
        gliding = settings.center_offset - offset if settings and offset is not None else 0.0
        return StreamStatus(
            locked=locked,
            reason=status.reason if flowing or self._retry_at or not self.is_open else silence,
            warnings=status.warnings + self._tuning.warnings if flowing else (),
            waveform=waveform or self.config.waveform,
            constellation=str(alphabet) if alphabet else None,
            points=listed_points(alphabet) if alphabet else None,
            sample_rate=self.sample_rate,
            center_offset=offset,
            frequency=self._tuning.frequency,
            mer_db=status.mer_db if locked else None,
            carrier_offset=(status.carrier_offset or 0.0) + gliding if locked else None,
            clock_offset_ppm=status.clock_offset_ppm if locked else None,
            delay_spread=self._delay_spread if locked else None,
            level_db=status.level_db if flowing else None,
            clipping=clipping if flowing else None,
            protocol=self.config.checked.protocol,
            variant=dict(status.variant),
            framing=chunk.framing if chunk else None,
            loss_visible=chunk.framing in _INDEXED_FRAMINGS if chunk else None,
        )

    def snapshot(self) -> Snapshot:
        receiver, tap = self.channel.receiver if self.channel else None, self.tap or Tap()
        samples, symbols = tap.samples() if self._shared.flowing else None, tap.symbols()
        channel = receiver.channel() if receiver and symbols is not None else None
        settings, frames = receiver.settings if receiver else None, tuple(self.topics.latest_frames)
        return Snapshot(samples, symbols, channel, settings, frames, self.topics.constellation)

    def _bind(self) -> None:
        """The stream's own sockets stay open for as long as they are wanted."""
        wanted, outlets = self._wanted_outlets, self._outlets
        self.topics.raw = self.topics.llrs = None
        with ExitStack() as unwanted:
            for endpoint in outlets.keys() - wanted.values():
                unwanted.push(outlets.pop(endpoint))
        for endpoint in wanted.values() - outlets.keys():
            outlets[endpoint] = Listener(endpoint, zmq.PUB)
        sockets = {name: outlets[endpoint].socket for name, endpoint in wanted.items()}
        self.topics.raw, self.topics.llrs = sockets.get("raw_output"), sockets.get("llr_output")
        settings = self.config.settings
        addresses = (settings.kiss_output, settings.ts_output) if self.is_open else (None, None)
        if addresses != self._frame_addresses:
            if self.topics.outlets:
                self.topics.outlets.close()
            self.topics.outlets, self._frame_addresses = None, (None, None)
            if any(addresses):
                self.topics.outlets, self._frame_addresses = Outlets(settings, self.tally), addresses

    def _reach(self) -> float:
        return self.channel.reach if self.channel else 0.0

    def _retune(self, jump: float) -> None:
        """Follows the tuning's guess. `jump` is how far the radio has just moved the signal."""
        guess, old, channel = self._tuning.guess, self._guess, self.channel
        if guess is None or (guess == old and not jump):
            return
        by = guess.center_offset - old.center_offset if old else 0.0
        if channel and old and guess._replace(center_offset=0) == old._replace(center_offset=0):
            if channel.receiver.settings is None:  # it is still inspecting, perhaps around a given centre
                stays = abs(guess.center_offset - (self._built_for or 0.0)) <= channel.reach >= abs(jump)
            else:  # a signal that inspection found is no longer there once the radio has moved far
                stays = bool(self.config.waveform) or max(abs(by), abs(jump)) <= channel.reach
            if stays:
                self._guess = guess
                channel.retune(self._shared.splitter.position, by, jump)
                return
        if channel and (jump or by):
            self.tally["retunes"] += 1
            self.tally["runs_ended_by_retune"] += channel.status.locked
        self._rebuild()

    def _rebuild(self, since: int | None = None) -> None:
        guess = self._tuning.guess
        if guess and self.channel:
            log_of(self.name).info("now receiving at sample_rate %g, center_offset %g", *guess[:2])
        self._close_channel()
        self._guess, self._obstacle = guess, _NO_RATE
        if guess is None:
            return
        self._built_for, values = (
            guess.center_offset,
            self.config.receiver | {"sample_rate": guess.sample_rate},
        )
        for name in ("center_offset", "antennas"):  # a default must not pass for a known setting
            if name in values or getattr(guess, name) != getattr(self.config.checked, name):
                values[name] = getattr(guess, name)
        try:
            self._open(values, since)
        except SettingsError as error:
            self._obstacle = f"the radio's settings do not suit this stream: {error}"
            self._complaints.say("obstacle", self._obstacle)

    def _open(self, values: dict[str, Any], since: int | None) -> None:
        shared = self._shared.has_many or since is not None
        self.channel = self._shared.splitter.open(
            self.config.waveform, values, self._publish, self.tally, shared=shared, since=since
        )

    def _close_channel(self) -> None:
        if channel := self.channel:
            self._shared.splitter.split()
            channel.end(self._shared.splitter.position)
            self.drain()
            self._own_status()
            self._forget_channel()

    def _forget_channel(self) -> None:
        if self.channel:
            self._shared.splitter.close(self.channel)
        self.channel, self._counted, self._estimates, self._undescribed = None, {}, 0, None
        self._arrivals.clear()
        self._delays.clear()

    def _fail(self, error: Exception) -> None:
        self._account()
        self._forget_channel()
        now = time.monotonic()
        is_fresh = not self._failed_at or now - self._failed_at > 2 * _LONGEST_PAUSE
        self._pause = _FIRST_PAUSE if is_fresh else min(2 * self._pause, _LONGEST_PAUSE)
        self._failed_at, self._retry_at = now, now + self._pause
        self._obstacle = f"the stream failed, and will start again: {type(error).__name__}: {error}"
        self.tally["stream_failures"] += 1
        trace = None if isinstance(error, OSError) else error
        log_of(self.name).error(
            "the stream failed (%s); restarting it in %g s", error, self._pause, exc_info=trace
        )

    def _unworked(self) -> int:
        channel = self.channel
        return channel.waiting + (self._shared.splitter.held if channel.passband else 0) if channel else 0

    def _account(self) -> None:
        """Counts the samples that no longer wait."""
        done = max(self._shared.fed - self._unworked() - self._accounted, 0)
        if self.is_open:
            self.tally["dropped_samples" if self._retry_at else "processed_samples"] += done
        self._accounted += done

    def _shed(self) -> None:
        assert self.channel
        self._account()
        shed = min(self.channel.shed(), self._shared.fed - self._accounted)
        self._accounted += shed
        self.tally["dropped_samples"] += shed
        self._arrivals.clear()
        self._shared.complaints.say("behind", f"stream {self.name} cannot keep up: shed {shed} samples")

    def _stamp(self, position: int, offset: float | None) -> Stamp:
        assert self.channel
        assert self._guess
        measured_at = max(self.channel.position - self.channel.decimation, 0)
        return self._shared.timeline.stamp(position, self._guess.sample_rate, offset, measured_at)

    def _publish(self, outputs: list[Output]) -> None:
        assert self.channel
        for n, output in enumerate(outputs, 1):
            self._undescribed = self._stamp(output.input_index, carrier_of(output))
            self.topics.symbols(output, self._undescribed)
            if not output.continues:
                self._channel_due = min(self._channel_due, self._channel_sent + _LEAST_CHANNEL_SECONDS)
            if output.continues or output.frame:  # the first output of a run is a replay
                end = outputs[n].input_index if n < len(outputs) else self.channel.position
                self._delays.published(output.input_index, end, output.symbols.size)
            if self.tap:
                self.tap.add_symbols(output.symbols)
        if self.miss and outputs[0].input_index <= self.miss.position:
            self.miss = None
        self._heard_at, self._has_heard = self.channel.position, True
        self._tuning.judge(0, outputs[-1].input_index >= self._trial_start)
        self.tend()

    def _note_miss(self, position: int, reason: str) -> None:
        if reason.startswith("waiting"):  # the status is slow to blame a signal, or has seen it end
            reason = self.miss.reason if self.miss else "there was a signal, but it could not be acquired"
        if self._heard_at is None or position > self._heard_at + _TAIL_SECONDS * (self.sample_rate or 0):
            self.miss = Miss(self.miss.position if self.miss else position, reason)

    def _own_status(self) -> Status:
        """Counts the receiver's events too."""
        if not (channel := self.channel):
            return Status(reason=self._obstacle)
        status, failures = channel.status, 0
        if (estimates := status.channel_estimates or 0) > self._estimates and not status.locked:
            self._undescribed = self._stamp(channel.position, None)
        self._estimates = estimates
        for name, counts in (("lock_losses", status.lock_losses), ("receiver_events", status.counts)):
            for label, count in counts.items():
                if (more := count - self._counted.get((name, label), -1)) > 0:
                    more -= (name, label) not in self._counted  # a count of 0 still makes its label known
                    self.tally[name, label] += more
                    failures += more if label in _FAILURES else 0
                self._counted[name, label] = count
        if failures and not self._has_heard:
            self._note_miss(channel.position, status.reason)
        self._has_heard = False
        return status


def receiver_of(config: StreamConfig) -> object:
    """What a running receiver cannot change."""
    values = {name: value for name, value in config.receiver.items() if name != "center_offset"}
    return config.waveform, repr(values), config.settings.all_signals and config.settings.max_signals
