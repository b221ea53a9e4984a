"""The loop of a stream's process.

It has one thread of its own. The input's sockets fill in the background while the receiver works, and the
loop empties them into the inbox between steps, so no lock or hand-over lies on the path of a sample.
"""

import logging
import time
from contextlib import ExitStack, closing
from dataclasses import replace

import zmq

from blindrx.dsp.jit.cache import KernelCache
from blindrx.service.reports import REPORT_SECONDS, Compiled, Report, StreamStatus, Tally, WorkerOrders
from blindrx.service.worker.inbox import Inbox
from blindrx.service.worker.intake import STEP, Complaints, Intake
from blindrx.service.worker.link import Link
from blindrx.service.worker.outlets import Outlets
from blindrx.service.worker.pace import Pace
from blindrx.service.worker.relay import RelayedIntake
from blindrx.service.worker.stream import Stream
from blindrx.service.worker.tap import Tap
from blindrx.service.worker.topics import Topics
from blindrx_transport.publisher import Publisher
from blindrx_transport.sockets import Context, Listener, Socket
from blindrx_transport.sources.rtl_tcp import rate_warnings

log = logging.getLogger(__name__)
_WAIT_SECONDS = 0.05
_LONGEST_COLLECTION = 0.02
_LAST_WORK_SECONDS = 0.5
AnyIntake = Intake | RelayedIntake


def run_worker(orders: WorkerOrders, link: Link) -> None:
    tally = Tally()
    with ExitStack() as stack:
        raw = stack.enter_context(Listener(orders.raw_output, zmq.PUB)).socket if orders.raw_output else None
        topics = Topics(
            orders.stream,
            Publisher(_output_socket(orders, stack), orders.stream.name),
            tally,
            link.generation,
        )
        topics.raw = raw
        topics.outlets = stack.enter_context(Outlets(orders.stream.settings, tally))
        stream = Stream(orders.stream, topics, tally)
        if orders.ends_if_cold and KernelCache.saved:
            link.send(Compiled())
            return
        intake = RelayedIntake(orders.relay, tally) if orders.relay else Intake.open(orders.stream, tally)
        with closing(intake):
            Worker(orders, link, intake, stream).run()


def _output_socket(orders: WorkerOrders, stack: ExitStack) -> Socket:
    if orders.alone:
        secret, clients = orders.service.output_secret_key, orders.service.output_client_keys
        return stack.enter_context(Listener(orders.output, secret_key=secret, client_keys=clients)).socket
    context: Context = zmq.Context()
    stack.callback(context.destroy, linger=500)
    socket = context.socket(zmq.XPUB)
    stack.callback(socket.close, linger=500)
    socket.connect(orders.output)
    return socket


class Worker:
    def __init__(self, orders: WorkerOrders, link: Link, intake: AnyIntake, stream: Stream) -> None:
        self._link, self._intake, self._stream = link, intake, stream
        self._topics, self._tally = stream.topics, stream.tally
        settings = self._settings = orders.stream.settings
        source = orders.stream.input
        sender_can_wait = source.is_zeromq and source.socket != "sub"
        overload = settings.overload or ("wait" if sender_can_wait else "shed")
        self._sheds = bool(orders.relay) or overload == "shed"
        self._inbox = Inbox(settings.inbox_bytes, settings.max_delay)
        self._complaints = Complaints()
        self._last_input = self._last_shed = self._next_report = self._next_status = time.monotonic()
        self._last_shed -= 60
        self._busy = self._signal = 0.0  # seconds of work and of input, both fading
        self._said = StreamStatus()
        self._pace = Pace()

    def run(self) -> None:
        while not self._link.stopping:
            if time.monotonic() >= self._next_report:
                self._report()
            self._collect()
            if self._inbox.samples:
                self._step()
            elif time.monotonic() - self._last_input >= self._idle_seconds():
                self._stream.pause()
        deadline = time.monotonic() + _LAST_WORK_SECONDS
        while self._inbox.samples and time.monotonic() < deadline:
            self._step()
        self._tally["dropped_samples"] += self._inbox.samples
        self._stream.pause()
        self._report()

    def _collect(self) -> None:
        """Moves what has arrived into the inbox. Waits only if there is nothing else to do."""
        inbox, deadline = self._inbox, None
        timeout = 0.0 if inbox.samples else min(_WAIT_SECONDS, self._settings.idle_flush or 1)
        while (self._sheds or inbox.samples < STEP // 2) and (
            chunks := self._intake.read(timeout)
        ) is not None:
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
                return

    def _step(self) -> None:
        started, waiting = time.monotonic(), self._inbox.samples
        self._stream.process(*self._inbox.take())
        self._tally["processing_seconds"] += time.monotonic() - started
        self._tally["processed_samples"] += waiting - self._inbox.samples

    def _idle_seconds(self) -> float:
        message_seconds = self._intake.message_samples / (self._stream.sample_rate or float("inf"))
        return self._settings.idle_flush or min(max(1, 2 * message_seconds), 60)

    def _report(self) -> None:
        now, stream = time.monotonic(), self._stream
        self._next_report = now + min(REPORT_SECONDS, self._settings.status_interval)
        self._topics.read_subscriptions()
        stream.tend()
        status = self._with_load(stream.status(self._intake.trouble), now)
        changed = (status.locked, status.reason) != (self._said.locked, self._said.reason)
        if changed or now >= self._next_status:
            self._topics.status(status)
            self._next_status = now + 0.95 * self._settings.status_interval
        if status.locked != self._said.locked:
            self._complaints.say(f"lock {status.locked}", _lock_news(status), logging.INFO)
        self._said = status
        snapshot = stream.snapshot() if stream.tap else None
        stream.tap = (stream.tap or Tap()) if self._link.is_watched else None
        self._link.report(Report(self._tally.drain(), status, snapshot))

    def _with_load(self, status: StreamStatus, now: float) -> StreamStatus:
        tally, rate = self._tally, self._stream.sample_rate
        self._busy = 0.8 * self._busy + tally["processing_seconds"]
        self._signal = 0.8 * self._signal + (tally["processed_samples"] / rate if rate else 0)
        if tally["dropped_samples"]:
            self._last_shed = now
        overload = ("the receiver cannot keep up, and sheds samples",) if now - self._last_shed < 10 else ()
        paced = self._sheds and status.framing != "pdu" and now - self._last_input < self._idle_seconds()
        self._pace.add(tally["input_samples"] + tally["missing_samples"], now, rate if paced else None)
        refused = rate_warnings(rate) if rate and status.framing == "rtl_tcp" else ()
        return replace(
            status,
            warnings=status.warnings + overload + refused + self._pace.warnings,
            input_age=now - self._last_input,
            load=self._busy / self._signal if self._signal and status.clipping is not None else None,
            inbox_bytes=self._inbox.bytes,
        )


def _lock_news(status: StreamStatus) -> str:
    if not status.locked:
        return f"not locked: {status.reason}"
    quality = "" if status.mer_db is None else f", MER {status.mer_db:.1f} dB"
    return f"locked on {status.waveform}: {status.reason}{quality}"
