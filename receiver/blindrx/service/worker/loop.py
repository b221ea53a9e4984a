"""The loop of an input's process.

All receiving is done on one thread. The input's sockets fill in the background while the receivers work, and
the loop empties them into the inbox between steps, so no lock or hand-over lies on the path of a sample.

A lone stream takes samples from the inbox when it is ready for them. Several streams are given them at once,
each into a queue of its own, and the one that has had the least time works first. So a stream that is slow,
or is acquiring, delays and sheds its own samples only.
"""

import heapq
import sys
import time
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

import numpy as np
import zmq

from blindrx.channels.scanner import warm_up
from blindrx.dsp.jit.assistant import assisted
from blindrx.dsp.jit.cache import KernelCache
from blindrx.factory import make_receiver
from blindrx.service.config import StreamConfig
from blindrx.service.reports import REPORT_SECONDS, Compiled, Orders, StreamOrders, Tally
from blindrx.service.settings import MOST_STREAMS, output_queue
from blindrx.service.worker.band import BandStream
from blindrx.service.worker.inbox import JOINED, Inbox
from blindrx.service.worker.intake import Intake
from blindrx.service.worker.keeper import Keeper
from blindrx.service.worker.link import Link
from blindrx.service.worker.pace import Pace
from blindrx.service.worker.reporter import Reporter
from blindrx.service.worker.stream import Shared, Stream, receiver_of
from blindrx_transport import Chunk
from blindrx_transport.publisher import Publisher
from blindrx_transport.sockets import Context, Listener, Socket
from blindrx_transport.sources.rtl_tcp import rate_warnings

_WAIT_SECONDS = 0.05
_LONGEST_COLLECTION = _LONGEST_SERVICE = 0.02
_LAST_WORK_SECONDS = 0.5
# A turn costs about 0.1 ms however few samples it has. So the input gathers first, for √streams times this,
# which lets delay and cost grow alike.
_GATHERING_SECONDS = 0.015
_HEAD_START = 0.1  # seconds of work, by which a stream that is receiving goes before those that search
_LARGEST_BATCH = 1 << 21  # samples
_SWITCH_SECONDS = 1e-4  # how long a thread that surveys or compiles keeps Python's lock from the loop


def run_worker(orders: Orders, link: Link) -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    with ExitStack() as stack:
        socket = _output_socket(orders, stack)
        with assisted():
            _warm_up(stream.config for stream in orders.streams)
        if orders.ends_if_cold and KernelCache.saved:
            link.send(Compiled())
            return
        stack.enter_context(closing(Worker(orders, link, socket))).run()


def _output_socket(orders: Orders, stack: ExitStack) -> Socket:
    if orders.binds_output:
        secret, clients = orders.service.output_secret_key, orders.service.output_client_keys
        queue = output_queue(len(orders.streams), least=512)
        return stack.enter_context(
            Listener(orders.output, queue=queue, secret_key=secret, client_keys=clients)
        ).socket
    context: Context = zmq.Context()
    stack.callback(context.destroy, linger=500)
    socket = context.socket(zmq.XPUB)
    stack.callback(socket.close, linger=500)
    socket.sndhwm = output_queue(MOST_STREAMS)
    socket.connect(orders.output)
    return socket


def _warm_up(streams: Iterable[StreamConfig]) -> None:
    """Compiles or loads every kernel that these streams may need."""
    kinds = {}
    for stream in streams:
        if stream.settings.bits != "off" or stream.settings.llr_output:
            import blindrx.bits.demapper  # noqa: F401
        values = stream.receiver | {"sample_rate": stream.checked.sample_rate}
        kinds[repr(receiver_of(stream))] = stream, values
    for stream, values in kinds.values():
        if stream.settings.all_signals:
            warm_up(values | {"waveform": stream.waveform})
        else:
            make_receiver(stream.waveform, **values).warm_up()


class Worker:
    def __init__(self, orders: Orders, link: Link, socket: Socket) -> None:
        first, self._link, self._tally = orders.streams[0].config, link, Tally()
        self._intake = Intake(first.input, first.sample_rate, first.antennas, self._tally, orders.bookmark)
        self._shared = Shared(partial(Publisher, socket, subscriptions=set()), self._intake.timeline)
        self._streams, self._splitter = self._shared.streams, self._shared.splitter
        self._inbox, self._keeper = Inbox(0, 0), Keeper(self._shared, self._tally)
        self._reporter = Reporter(link, self._shared, self._intake, self._inbox, self._tally)
        self._complaints, self._pace = self._shared.complaints, Pace()
        self._last_input = time.monotonic()
        self._given: dict[str, StreamOrders] = {}
        self._on_trial: list[Stream] = []
        self._bands: list[BandStream] = []
        self._busy: list[tuple[float, str]] = []  # a heap, by the seconds of work that each has had
        self._served = 0.0  # the most that any has had when its turn began
        self._preparing: tuple[Orders, Future[None]] | None = None
        self._helper = ThreadPoolExecutor(1)
        self._obey(orders)

    def run(self) -> None:
        while not self._link.stopping:
            now = time.monotonic()
            if now >= self._reporter.due:
                self._report()
                self._take_orders()
            self._collect()
            if self._until_feeding() == 0:
                self._feed()
            elif not self._inbox.samples and now - self._last_input >= self._idle_seconds():
                self._pause()
            self._serve()
        deadline = time.monotonic() + _LAST_WORK_SECONDS
        while (self._inbox.samples or self._busy) and time.monotonic() < deadline:
            if self._inbox.samples and not self._busy:
                self._feed()
            self._serve()
        self._tally["dropped_samples"] += self._inbox.samples
        for stream in self._open_streams():
            stream.guarded(stream.abandon)
        self._pause()
        while self._busy:
            self._serve()
        self._report(everyone=True)
        self._keeper.finish(_LAST_WORK_SECONDS)

    def close(self) -> None:
        self._intake.close()
        for stream in self._open_streams():
            stream.close()

    def _open_streams(self) -> list[Stream]:
        return [stream for stream in self._streams.values() if stream.is_open]

    def _take_orders(self) -> None:
        """Kernels are prepared on another thread first, while the streams that run go on."""
        if self._preparing and self._preparing[1].done():
            orders, self._preparing = self._preparing[0], None  # a fault shows again in its own stream
            while self._inbox.samples:
                self._feed()
            self._report(everyone=len(self._streams) != len(orders.streams))
            self._obey(orders)
            self._report()
        elif not self._preparing and (new := self._link.new_orders()):
            fresh = [s.config for s in new.streams if not _is_prepared(s, self._given.get(s.config.name))]
            if fresh:
                self._preparing = new, self._helper.submit(_warm_up, fresh)
            else:
                self._obey(new)

    def _obey(self, orders: Orders) -> None:
        configs = [stream.config for stream in orders.streams]
        first, settings = configs[0], [config.settings for config in configs]
        self._intake.configure(first.input, first.sample_rate, first.antennas)
        self._keeper.configure(orders.service)
        self._shared.has_many = len(configs) > 1 or first.settings.all_signals
        sender_can_wait = first.input.is_zeromq and first.input.socket != "sub" and len(configs) == 1
        self._sheds = any((s.overload or ("wait" if sender_can_wait else "shed")) == "shed" for s in settings)
        self._inbox.most_bytes = max(s.inbox_bytes for s in settings)
        self._inbox.most_delay = max(s.max_delay for s in settings)
        self._idle_flush = max(s.idle_flush or 0 for s in settings)
        self._idle_by_default = not all(s.idle_flush for s in settings)
        count = sum(s.max_signals if s.all_signals else 1 for s in settings)
        self._gathering = min(_GATHERING_SECONDS * count**0.5, min(s.max_delay for s in settings) / 4)
        self._reporter.interval = min(REPORT_SECONDS, *(s.status_interval for s in settings))
        self._change_streams({stream.config.name: stream for stream in orders.streams})
        self._bands = [stream for stream in self._streams.values() if isinstance(stream, BandStream)]
        self._note_trials()
        self._queue_work()

    def _change_streams(self, wanted: dict[str, StreamOrders]) -> None:
        before, self._given = self._given, wanted
        gone = {
            name
            for name, old in before.items()
            if name not in wanted or wanted[name].generation != old.generation
        }
        for stream in list(self._streams.values()):
            if (stream.parent or stream.name) in gone:
                self._streams.pop(stream.name).close()
        for name, orders in wanted.items():
            if name not in self._streams:
                kind = BandStream if orders.config.settings.all_signals else Stream
                stream = self._streams[name] = kind(orders, self._shared)
                if self._link.is_ready or orders.generation:
                    stream.guarded(stream.start)
                else:
                    stream.start()  # at the very start, a port in use is the user's to mend
            elif _differs(orders, before[name]):
                self._streams[name].guarded(self._streams[name].configure, orders)

    def _collect(self) -> None:
        """Moves what has arrived into the inbox. Waits only if there is nothing else to do."""
        inbox, deadline, was_new = self._inbox, None, self._intake.position == 0
        timeout = 0.0 if self._busy else min(self._until_feeding(), _WAIT_SECONDS, self._idle_flush or 1)
        while (self._sheds or inbox.samples < JOINED) and (chunks := self._intake.read(timeout)) is not None:
            timeout, now = 0.0, time.monotonic()
            if chunks:
                self._last_input = now
                if self._sheds and (shed := inbox.shed_if_full(now)):
                    self._tally["dropped_samples"] += shed
                    self._complaints.say("shed", f"cannot keep up: shed {shed} samples")
                for chunk in chunks:
                    inbox.put(chunk, now)
            deadline = deadline or now + _LONGEST_COLLECTION
            if now > deadline:
                break
        if was_new and self._intake.position:
            self._reporter.due = 0  # so that a successor can count from here, however soon it is needed

    def _until_feeding(self) -> float:
        """Seconds until the streams should get what is in the inbox."""
        inbox, at_once = self._inbox, self._shared.has_many and self._sheds
        if not inbox.samples or (self._busy and not at_once):
            return float("inf")
        if not at_once or inbox.samples >= _LARGEST_BATCH or inbox.bytes > inbox.most_bytes // 4:
            return 0
        return max(inbox.oldest + self._gathering - time.monotonic(), 0)

    def _feed(self) -> None:
        inbox, shared = self._inbox, self._shared
        arrival, until = inbox.oldest, shared.fed + (_LARGEST_BATCH if shared.has_many else 1)
        while inbox.samples and shared.fed < until:
            self._put(inbox.take()[0])
        self._splitter.split()
        for band in self._bands:
            band.guarded(band.scan)
        for stream in self._streams.values():
            if stream.channel:
                stream.guarded(stream.arrived, arrival, self._sheds and shared.has_many)
        self._queue_work()

    def _put(self, chunks: list[Chunk]) -> None:
        """Takes chunks that continue one another."""
        shared, first, latest = self._shared, chunks[0], self._shared.latest
        if (lost := (first.index or 0) - self._splitter.position) or (first.interrupted and shared.flowing):
            self._end(lost)
        samples = first.samples() if len(chunks) == 1 else np.hstack([chunk.samples() for chunk in chunks])
        is_news = latest is None or _stated(first) != _stated(latest)
        if is_news or self._on_trial:
            self._splitter.split()
            shared.latest = first
            for stream in self._open_streams() if is_news else self._on_trial:
                if stream.is_on_trial:
                    stream.guarded(stream.drain)
                if stream.is_open:
                    stream.guarded(stream.follow, first, samples.shape[1])
            self._note_trials()
        self._splitter.put(samples)
        shared.latest, shared.flowing, shared.fed = chunks[-1], True, shared.fed + samples.shape[1]
        self._keeper.keep(chunks, self._intake.sample_rate)
        for stream in self._reporter.tapped:
            if stream.tap:
                stream.tap.add_samples(samples)

    def _note_trials(self) -> None:
        streams = self._open_streams()
        self._on_trial = [stream for stream in streams if stream.is_on_trial]
        self._intake.sample_rate = streams[0].sample_rate

    def _end(self, lost: int = 0) -> None:
        for band in self._bands:
            band.guarded(band.scan, True)
        self._splitter.end(lost)

    def _pause(self) -> None:
        """The input has stopped for now, so what is held back must come out."""
        if self._shared.flowing:
            self._end()
            self._queue_work()
            self._shared.flowing = False

    def _queue_work(self) -> None:
        queued = {name for _, name in self._busy}
        for name, stream in self._streams.items():
            if stream.channel and stream.channel.is_busy and name not in queued:
                heapq.heappush(self._busy, (self._served - _HEAD_START * stream.is_receiving, name))

    def _serve(self) -> None:
        now, sheds = time.monotonic(), self._sheds and self._shared.has_many
        deadline = now + _LONGEST_SERVICE
        while self._busy and now < deadline:
            spent, name = heapq.heappop(self._busy)
            self._served = max(self._served, spent)
            if (stream := self._streams.get(name)) and stream.channel and stream.channel.is_busy:
                stream.guarded(stream.work, sheds)
                started, now = now, time.monotonic()
                if stream.channel and stream.channel.is_busy:
                    heapq.heappush(self._busy, (spent + now - started, name))

    def _idle_seconds(self) -> float:
        message_seconds = self._intake.message_samples / (self._intake.sample_rate or float("inf"))
        return max(self._idle_flush, min(max(1, 2 * message_seconds), 60) * self._idle_by_default)

    def _report(self, everyone: bool = False) -> None:
        now, latest, rate = time.monotonic(), self._shared.latest, self._intake.sample_rate
        framing, age = latest.framing if latest else None, now - self._last_input
        paced = self._sheds and framing != "pdu" and age < self._idle_seconds()
        self._pace.add(
            self._tally["input_samples"] + self._tally["missing_samples"], now, rate if paced else None
        )
        refused = rate_warnings(rate) if rate and framing == "rtl_tcp" else ()
        self._reporter.report(age, refused + self._pace.warnings, everyone)
        self._note_trials()
        if self._shared.flowing or not self._busy:
            self._keeper.tend(self._streams.values())


def _stated(chunk: Chunk) -> object:
    return chunk.sample_rate, chunk.frequency, chunk.antennas


def _differs(orders: StreamOrders, before: StreamOrders) -> bool:
    return orders.outlets != before.outlets or orders.config != before.config


def _is_prepared(orders: StreamOrders, before: StreamOrders | None) -> bool:
    """Whether it needs no kernel that the stream did not need before."""

    def needs(config: StreamConfig) -> object:
        return receiver_of(config), config.settings.bits, config.settings.llr_output

    return (
        before is not None
        and before.generation == orders.generation
        and needs(before.config) == needs(orders.config)
    )
