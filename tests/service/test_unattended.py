"""Faults of the radio, the subscribers and the workers, from which the service must recover alone."""

import logging
import os
import shutil
import signal as signals
import socket
import time
from pathlib import Path

import numpy as np
import pytest
import zmq

from blindrx.dsp.jit.cache import cache_roots
from blindrx.service import Service, parse_config
from blindrx.service.supervisor import child
from blindrx_transport import IqPublisher
from blindrx_transport.envelope import read_message
from tests.service.rig import BASE, COLD_START, get, parts, qpsk_error, send, serving, signal
from tests.transport.servers import await_subscription, zmq_sender
from tests.transport.wire import PATIENCE, free_port, noise, radio_time, real, tag, tagged, until


def test_a_radio_that_is_late_then_of_the_wrong_kind_then_restarts_and_stalls():
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with serving(input=endpoint, reconnect_after=0.3) as rig:
        until(lambda: "nothing answers" in rig.status().reason)
        with zmq_sender(zmq.PUSH, endpoint):
            until(lambda: "PUSH socket: use --socket pull" in rig.status().reason)
        for life in range(2):
            with IqPublisher(endpoint, 1e6) as radio:
                assert radio.wait_for_subscriber(PATIENCE)
                for burst in range(2):
                    samples, sent = signal(40_000, seed=2 * life + burst)
                    rig.forget()
                    send(radio, samples)
                    rig.expect(sent)
                    assert rig.messages("symbols")[0].header["input_index"] - 40_000 * burst < 200
                    rig.await_flush(40_000 * (2 * life + burst + 1))
                until(lambda: "connected, but sends nothing" in rig.status().reason)
        assert rig.metric("input_restarts_total") == 1
        assert rig.metric("missing_samples_total") == 0
        assert rig.metric("reconnects_total") > 0


def test_a_radio_that_changes_its_rate_and_tuning_and_overflows():
    with zmq_sender(zmq.XPUB) as (radio, endpoint), serving(input=endpoint, idle_flush=0.5) as rig:
        await_subscription(radio)
        index = 0

        def play(tags, count=60_000, share=0.95, **truth):
            nonlocal index
            samples, sent = signal(count, seed=index, **truth)
            rig.forget()
            for start, part in parts(samples, 16_384):
                marks = [tag(index, key, value) for key, value in tags.items() if not start]
                radio.send(tagged(index + start, part.tobytes(), *marks))
            index += count
            rig.expect(sent, share=share)
            rig.await_flush(index)
            return rig.status().sample_rate, rig.status().center_offset

        # The tag comes from before a decimator by 4, so only its changes count.
        assert play({"rx_rate": real(4e6), "rx_freq": real(100e6)}) == (1e6, 0)
        assert play({"rx_rate": real(8e6), "rx_time": radio_time(5)}, sample_rate=2e6) == (2e6, 0)
        assert play({"rx_freq": real(433e6), "rx_time": radio_time(9)}, sample_rate=2e6) == (2e6, 0)
        moved = {"sample_rate": 2e6, "center_offset": -600e3}
        assert play({"rx_freq": real(433.6e6)}, 1_200_000, share=0.5, **moved) == (2e6, -600e3)
        assert rig.metric("radio_time_jumps_total") == 1
        radio.send(tagged(index, noise(4096).tobytes(), tag(index, "rx_rate", real(4.0))))
        until(lambda: any("do not suit" in m.header["reason"] for m in rig.messages("status")))
        assert play({"rx_rate": real(8e6)}, **moved) == (2e6, -600e3)
        assert rig.metric("worker_restarts_total") == 0


def test_a_flood_is_shed_in_long_stretches_and_counted():
    samples, _ = signal(1 << 21)
    slow = {"equalizer_taps": 64, "inbox_bytes": 8 << 20, "topics": ("rx0/symbols", "rx0/status")}
    with (
        IqPublisher("tcp://127.0.0.1:0", 1e6, lossless=True) as radio,
        serving(input=radio.endpoint, **slow) as rig,
    ):
        assert radio.wait_for_subscriber(PATIENCE)

        def flood():
            for _, part in parts(samples, 1 << 16):
                radio.send(part)
            rig.drain()
            return rig.count("dropped_samples") and radio.index > 1 << 24

        until(flood)
        rig.await_flush(radio.index)
        assert rig.metric("input_samples_total") == radio.index
        assert rig.metric("dropped_samples_total") + rig.metric("processed_samples_total") == radio.index
        assert rig.metric("missing_samples_total") == 0
        assert rig.metric("lock_losses_total", reason="gap") <= rig.metric("dropped_samples_total") / 1e6
        assert rig.metric("symbols_total") > 0.9 * rig.metric("processed_samples_total") / 4
        assert qpsk_error(np.hstack([message.array for message in rig.messages("symbols")])) < 0.02
        statuses = [message.header for message in rig.messages("status")]
        assert max(status["inbox_bytes"] for status in statuses) < 9 << 20
        assert any("sheds samples" in warning for status in statuses for warning in status["warnings"])


def test_a_stalled_subscriber_and_unreadable_messages_harm_nothing(caplog):
    samples, sent = signal(400 * 32_768, symbol_rate=500e3)
    with (
        zmq_sender(zmq.PUSH) as (radio, endpoint),
        serving(input=endpoint, socket="pull", symbol_rate=500e3, idle_flush=600) as rig,
        zmq.Context() as context,
        context.socket(zmq.SUB) as stalled,
    ):
        stalled.rcvhwm, stalled.rcvbuf, stalled.linger = 1, 4096, 0
        stalled.subscribe("")
        stalled.connect(rig.service.output)
        assert stalled.poll(1000 * PATIENCE)
        for start, part in parts(samples, 32_768):
            radio.send(tagged(start, part.tobytes()))
            radio.send(tagged(0, b"", tag(0, "deep", b"\x07" * 100)))
            if start % (1 << 20) == 0:
                rig.await_symbols(start // 2 - 20_000)
        assert rig.expect(sent, share=0.99).runs == 1
        assert not any(message.lost for message in rig.heard)
        until(lambda: rig.metric("rejected_messages_total", reason="too_deep") == 400)
        kept, now = 0, time.time()
        while (message := read_message(stalled.recv_multipart())).header.get("time", 0) < now:
            kept += message.kind == "symbols"
        assert kept < len(rig.messages("symbols"))  # it really was too slow
    complaints = [record for record in caplog.records if "nested more than 32 deep" in record.getMessage()]
    assert 1 <= len(complaints) < 10
    assert complaints[0].levelno == logging.WARNING


def test_a_worker_that_had_to_compile_hands_over_to_a_lean_one(tmp_path, monkeypatch):
    with IqPublisher("tcp://127.0.0.1:0", 1e6) as radio:
        with serving(input=radio.endpoint):
            pass  # the usual cache is now full
        for root in filter(Path.is_dir, cache_roots()):
            shutil.copytree(
                root, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("tuner-*", "*.tmp.*")
            )
        monkeypatch.setenv("BLINDRX_CACHE_DIR", str(tmp_path))
        spawned, spawn = [], child._spawn
        monkeypatch.setattr(child, "_spawn", lambda line: spawned.append(line) or spawn(line))
        for starts in (2, 3):
            with serving(input=radio.endpoint) as rig:
                assert (len(spawned), rig.metric("worker_restarts_total")) == (starts, 0)
                assert get(f"{rig.service.url}/healthz")[0] == 200


def test_a_crashed_or_wedged_worker_is_replaced():
    with IqPublisher("tcp://127.0.0.1:0", 1e6) as radio, serving(input=radio.endpoint, stuck_after=2) as rig:
        worker, health = rig.service.streams["rx0"].worker, f"{rig.service.url}/healthz"
        runs = []
        for life, blow in enumerate([signals.SIGKILL, signals.SIGSTOP, None]):
            until(lambda life=life: worker.is_up and worker.restarts >= life, COLD_START)
            rig.forget()
            until(lambda: rig.messages("status") and radio.wait_for_subscriber(0))
            assert get(health)[0] == 200
            samples, sent = signal(40_000, seed=life)
            send(radio, samples)
            rig.expect(sent)
            rig.await_flush(40_000 * (life + 1))
            runs.append(rig.messages("symbols")[0].header["run"])
            if blow:
                os.kill(worker.pid, blow)
                send(radio, samples[:, :10_000])  # which no worker ever reads
            if blow == signals.SIGSTOP:
                until(lambda: get(health) == (503, "stuck: rx0\n"))
                assert rig.metric("worker_up") == 0
        assert rig.metric("worker_restarts_total") == 2
        assert rig.metric("input_samples_total") == rig.metric("processed_samples_total") == 120_000
        assert rig.metric("missing_samples_total") == 20_000 == radio.index - 120_000
        assert len(set(runs)) == 3


@pytest.mark.parametrize("setting", ["output", "raw_output", "http", "input"])
def test_a_port_in_use_is_a_clear_error(setting):
    scheme = {"http": "", "input": "raw_tcp_listen://"}.get(setting, "tcp://")
    with socket.create_server(("127.0.0.1", 0)) as other:
        address = f"{scheme}127.0.0.1:{other.getsockname()[1]}"
        config = parse_config(BASE | {"input": f"tcp://127.0.0.1:{free_port()}", setting: address})
        with pytest.raises(OSError, match=f"{address}: the port is in use"), Service(config) as service:
            service.wait_until_ready(COLD_START)
