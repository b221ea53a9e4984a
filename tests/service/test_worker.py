"""A worker's loop in this process, where its receivers and its disk can be made to misbehave."""

import os
import threading
import time
from collections import defaultdict
from contextlib import closing, contextmanager

import numpy as np
import pytest
import zmq

from blindrx.channels.narrow import NarrowReceiver
from blindrx.service.reports import Bookmark, Orders, StreamOrders, Tally
from blindrx.service.worker import keeper
from blindrx.service.worker.loop import Worker
from blindrx_transport import IqPublisher, Subscriber
from blindrx_transport.sockets import Listener
from tests.channels.band import clean, over_noise
from tests.service.rig import COLD_START, Rig, config_of
from tests.transport.wire import PATIENCE, until

RATE = 240_000
QPSK = {"symbol_rate": 9600, "constellation": "qpsk"}


class Supervisor:
    """The other end of a worker's `Link`."""

    stopping, is_ready, watched = False, False, ()

    def __init__(self):
        self.common, self.tallies, self.statuses = Tally(), defaultdict(Tally), {}

    def new_orders(self):
        return None

    def report(self, report):
        self.common.absorb(report.tally)
        for name, part in report.streams.items():
            self.tallies[name].absorb(part.tally)
            self.statuses[name] = part.status


@contextmanager
def working(**values):
    with IqPublisher("tcp://127.0.0.1:0", RATE) as radio, Listener("tcp://127.0.0.1:0", zmq.XPUB) as output:
        config = config_of(**QPSK | {"input": radio.endpoint, "sample_rate": RATE, "bits": "off"} | values)
        streams, link = tuple(StreamOrders(stream, {}, 0) for stream in config.streams), Supervisor()
        orders = Orders(streams, config.settings, output.endpoint, True, Bookmark())
        with (
            closing(Worker(orders, link, output.socket)) as worker,
            Subscriber(output.endpoint) as subscriber,
        ):
            thread, rig = threading.Thread(target=worker.run), Rig(None, subscriber)
            thread.start()
            try:
                until(lambda: rig.messages("status", config.streams[0].name))
                assert radio.wait_for_subscriber(PATIENCE)
                yield radio, link, rig
            finally:
                link.stopping = True
                thread.join()


def test_a_stream_that_raises_or_dawdles_costs_the_others_nothing(monkeypatch):
    offsets, process, faults = {"good": -60e3, "raises": 0, "slow": 60e3}, NarrowReceiver.process, [1]
    made = {name: clean(RATE, 2 * RATE, center_offset=offset, **QPSK) for name, offset in offsets.items()}

    def misbehave(self, samples):
        if self.settings.center_offset == offsets["raises"] and faults:
            raise ZeroDivisionError(faults.pop())
        if self.settings.center_offset == offsets["slow"]:
            time.sleep(0.2)
        return process(self, samples)

    monkeypatch.setattr(NarrowReceiver, "process", misbehave)
    monkeypatch.setattr("blindrx.channels.channel._NARROW_TURN", 500)
    streams = {name: {"center_offset": offset} for name, offset in offsets.items()}
    streams["slow"]["max_delay"] = 0.1
    samples = over_noise(sum(part[0] for part in made.values()))
    with working(streams=streams, idle_flush=600) as (radio, link, rig):
        radio.send(samples[:, :RATE])
        until(lambda: link.tallies["raises"]["stream_failures"], COLD_START)
        until(lambda: link.statuses["raises"].center_offset is not None)
        radio.send(samples[:, RATE:])
        assert rig.expect(made["good"][1], "good").runs == 1
        rig.expect(made["raises"][1], "raises", share=0.45)
    counts = {
        name: (tally["dropped_samples"] > 0, tally["stream_failures"]) for name, tally in link.tallies.items()
    }
    assert counts == {"good": (False, 0), "raises": (True, 1), "slow": (True, 0)}
    for tally in link.tallies.values():
        assert (
            tally["processed_samples"] + tally["dropped_samples"] == link.common["input_samples"] == 2 * RATE
        )


def test_all_signals_opens_a_stream_with_the_first_samples_and_closes_it(monkeypatch):
    monkeypatch.setattr("blindrx.channels.scanner._LINGER_SECONDS", 0)
    monkeypatch.setattr("blindrx.channels.scanner._WINDOW_STEPS", 2)
    quiet = np.zeros((1, RATE))
    with working(all_signals=True, max_signals=1, idle_flush=600) as (radio, link, rig):
        for run, offset in enumerate((-50e3, 70e3)):
            samples, sent, _ = clean(RATE, RATE, center_offset=offset, **QPSK)
            began = radio.index + RATE // 3
            rig.forget()
            radio.send(over_noise(np.hstack([quiet[:, : RATE // 3], samples, quiet[:, : RATE // 2]])))

            def goes_on(done):
                radio.send(over_noise(quiet[:, :12_000], seed=radio.index))
                time.sleep(0.05)
                return done

            until(lambda: goes_on(rig.messages("symbols", "rx0.1")), COLD_START)
            until(lambda: goes_on(link.statuses.get("rx0.1") and "closed" in link.statuses["rx0.1"].reason))
            rig.expect(sent, "rx0.1", share=0.99)
            header = rig.messages("symbols", "rx0.1")[0].header
            assert (header["run"], header["input_index"]) == (run, pytest.approx(began, abs=500))
        assert set(link.statuses) == {"rx0", "rx0.1"}


def test_saving_is_bounded_and_a_stalled_or_full_disk_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(keeper, "_REST", 0)
    wrong = over_noise(clean(RATE, RATE // 4, **QPSK | {"constellation": "8psk"})[0])
    good, sent, _ = clean(RATE, RATE // 2, **QPSK)
    (tmp_path / "mine.sigmf-data").write_bytes(bytes(2 << 20))
    with working(save_folder=str(tmp_path), save_bytes=1 << 20, idle_flush=0.05) as (radio, link, rig):

        def miss(outcome=None):
            before = link.common[outcome]
            radio.send(np.hstack([over_noise(np.zeros((1, RATE // 8))), wrong]), 2e9 + radio.index / RATE)
            until(lambda: link.tallies["rx0"]["processed_samples"] == radio.index, COLD_START)
            until(
                lambda: (
                    link.statuses["rx0"].clipping is None and (not outcome or link.common[outcome] > before)
                )
            )
            return {path.name: path.stat().st_size for path in tmp_path.glob("missed-*")}

        first, _, _, last = (miss("saved_recordings") for _ in range(4))
        assert (bool(first), bool(last), first.keys() & last.keys()) == (True, True, set())
        assert sum(last.values()) <= 1 << 20
        assert (tmp_path / "mine.sigmf-data").exists()

        stalled, woken = threading.Event(), threading.Event()

        def stall(_):
            stalled.set()
            woken.wait()
            raise OSError(28, os.strerror(28))

        monkeypatch.setattr(keeper, "_write", stall)
        miss()
        assert stalled.wait(PATIENCE)
        miss("unsaved_recordings")
        radio.send(over_noise(good))
        rig.expect(sent)
        unsaved = link.common["unsaved_recordings"]
        woken.set()
        until(lambda: link.common["unsaved_recordings"] > unsaved)
