"""One stream, from each kind of input to each topic and metric."""

import json
import shutil
import socket
import subprocess
import threading

import numpy as np
import pytest
import zmq

from blindrx.sim.radio import Radio
from blindrx_transport import IqPublisher, Subscriber
from tests.service.rig import get, parts, send, serving, signal
from tests.transport.servers import RTL_GREETING, await_subscription, tcp_server, zmq_sender
from tests.transport.wire import PATIENCE, free_port, native, quantise, tagged, until


@pytest.fixture(scope="module")
def session():
    """A service that has received a signal with one message lost and one unreadable, and then silence."""
    samples, sent = signal(160_000)
    settings = {"raw_output": "tcp://127.0.0.1:0", "idle_flush": 1}
    with zmq_sender(zmq.XPUB) as (radio, endpoint), serving(input=endpoint, **settings) as rig:
        with zmq.Context.instance().socket(zmq.SUB) as raw:
            raw.subscribe("")
            with raw.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
                raw.connect(rig.service.streams["rx0"].raw_output)
                assert monitor.poll(1000 * PATIENCE)
                raw.disable_monitor()
            await_subscription(radio)
            rig.forget()
            until(lambda: len(rig.messages("status")) > 2)
            radio.send(b"not samples")
            for start, part in parts(samples):
                if start != 20 * 4096:
                    radio.send_multipart([b"iq", tagged(5000 + start, part.tobytes())])
            rig.await_flush(160_000 - 4096)
            bare = [raw.recv() for _ in rig.messages("symbols") if raw.poll(1000 * PATIENCE)]
        yield rig, sent, b"".join(bare)


def test_symbols_come_back_in_two_runs_at_the_senders_index(session):
    rig, sent, _ = session
    assert rig.expect(sent).runs == 2
    headers = [message.header for message in rig.messages("symbols")]
    assert [header["seq"] for header in headers] == list(range(len(headers)))
    starts = [header for header in headers if not header["continues"]]
    assert [header["run"] for header in starts] == [0, 1]
    np.testing.assert_allclose(
        [header["input_index"] for header in starts], [5000, 5000 + 21 * 4096], atol=200
    )


def test_raw_output_is_the_same_symbols(session):
    rig, _, bare = session
    assert bare == b"".join(message.payload for message in rig.messages("symbols"))


def test_bits_are_those_of_the_symbols(session):
    rig = session[0]
    symbols, llrs = (np.hstack([m.array for m in rig.messages(kind)]) for kind in ("symbols", "bits"))
    assert llrs.dtype == np.float32
    assert abs(np.mean(np.sign(llrs) * np.sign(symbols.view(np.float32)))) == 1
    assert rig.messages("bits")[0].header["resolved"] is False


def test_the_channel_is_published(session):
    message = session[0].messages("channel")[0]
    assert message.array.shape[:2] == (1, 1)
    assert message.header["tap_spacing"] == 2e-6


def test_counters_are_exact(session):
    rig = session[0]
    assert rig.metric("input_samples_total") == rig.metric("processed_samples_total") == 160_000 - 4096
    assert rig.metric("missing_samples_total") == 4096
    assert rig.metric("dropped_samples_total") == rig.metric("input_restarts_total") == 0
    assert rig.metric("rejected_messages_total", reason="partial_sample") == 1
    assert rig.metric("rejected_messages_total", reason="too_deep") == 0
    assert rig.metric("lock_losses_total", reason="gap") == 1
    assert rig.metric("symbols_total") == sum(message.array.size for message in rig.messages("symbols"))
    timed = sum(message.array.size for message in rig.messages("symbols") if message.header["continues"])
    assert rig.metric("delay_seconds_count") == timed


def test_gauges_are_cleared_when_the_input_stops(session):
    rig = session[0]
    assert rig.metric("locked") == 0
    for name in ("mer_decibels", "carrier_offset_hertz", "level_decibels", "load_ratio", "clipping_ratio"):
        assert rig.metric(name) is None
    assert rig.metric("input_age_seconds") >= 1
    assert rig.metric("loss_visible") == 1


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
def test_promtool_accepts_the_metrics(session):
    text = get(f"{session[0].service.url}/metrics")[1]
    done = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_probes_and_status(session):
    url = session[0].service.url
    assert [get(url + path)[0] for path in ("/", "/healthz", "/readyz", "/nope")] == [200, 200, 200, 404]
    assert json.loads(get(f"{url}/status")[1])["streams"]["rx0"]["framing"] == "tagged"


def test_idle_http_clients_hold_nobody_up(session):
    url = session[0].service.url
    idlers = [socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2]))) for _ in range(100)]
    try:
        idlers[-1].sendall(b"GET /metrics HTTP/1.1\r\nHost:")
        assert get(f"{url}/healthz") == (200, "ok\n")
        assert idlers[0].recv(1) == b""
    finally:
        for idler in idlers:
            idler.close()


def test_gauges_and_snapshots_describe_a_live_signal():
    source = Radio("single-carrier", snr_db=28, carrier_offset=3000, clock_offset_ppm=200, level_db=-20)
    settings = {**source.values, "sample_rate": None, "idle_flush": 600}  # the rate comes from the header
    with IqPublisher("tcp://127.0.0.1:0", 1e6) as radio, serving(input=radio.endpoint, **settings) as rig:
        stream = rig.service.streams["rx0"]
        assert radio.wait_for_subscriber(PATIENCE)
        send(radio, source.read(400_000)[0])
        until(lambda: rig.metric("processed_samples_total") == 400_000)
        assert rig.metric("locked") == 1
        assert rig.metric("sample_rate_hertz") == 1e6
        assert 22 < rig.metric("mer_decibels") < 30
        assert rig.metric("carrier_offset_hertz") == pytest.approx(3000, abs=30)
        assert rig.metric("clock_offset_ppm") == pytest.approx(200, abs=30)
        assert rig.metric("level_decibels") == pytest.approx(-20, abs=1.5)
        assert rig.metric("clipping_ratio") == 0
        assert 1e-6 < rig.metric("delay_spread_seconds") < 8e-6
        assert rig.metric("load_ratio") > 0
        assert stream.watch() is None  # none is made until it is asked for

        def full_snapshot():
            radio.send(source.read(8192)[0])
            return (seen := stream.watch()) and seen.symbols is not None and seen.samples is not None and seen

        snapshot = until(full_snapshot)
        assert snapshot.channel.ndim == 3
        assert snapshot.settings.symbol_rate == 250e3
        assert until(lambda: stream.mer_history()[-1][1]) > 22


def test_req_input_of_integers_in_one_large_message_from_two_antennas():
    samples, sent = signal(100_000, level_db=-15, antennas=2)
    settings = {"socket": "req", "format": "cs16", "antennas": 2, "bits": "hard"}
    with zmq_sender(zmq.REP) as (radio, endpoint), serving(input=endpoint, **settings) as rig:
        radio.recv()
        radio.send(quantise(samples, "cs16"))
        assert rig.expect(sent).runs == 1
        rig.await_flush(100_000)
        assert rig.messages("status")[-1].header["loss_visible"] is False
        assert rig.messages("bits")[0].array.dtype == np.uint8


def test_rtl_tcp_input_tuned_beside_the_signal():
    samples, sent = signal(level_db=-15, center_offset=200e3)
    go, commands = threading.Event(), []

    def talk(link):
        link.sendall(RTL_GREETING)
        commands.append(link.recv(15, socket.MSG_WAITALL))
        go.wait()
        link.sendall(quantise(samples, "cu8"))
        link.recv(1)

    tuning = {"frequency": "435M", "signal_frequency": "435.2M", "reconnect_after": 600}
    with tcp_server(talk) as address, serving(input=f"rtl_tcp://{address}", **tuning) as rig:
        go.set()
        rig.expect(sent)
    assert b"\x01" + (435_000_000).to_bytes(4) in commands[0]


def test_wifi_packets_are_published_as_frames():
    from zlib import crc32

    source = Radio("wifi", snr_db=35)
    settings = {"waveform": "wifi", "symbol_rate": None, "constellation": None, **source.values}
    with zmq_sender(zmq.PUSH) as (radio, endpoint), serving(input=endpoint, socket="pull", **settings) as rig:
        radio.send_multipart(native(source.read(60_000)[0].T.copy()))
        rig.await_flush(60_000)
        frames = rig.messages("frames")
        assert len(frames) == rig.metric("frames_total") > 0
        assert rig.messages("channel")
    for frame in frames:
        assert crc32(frame.payload[:-4]).to_bytes(4, "little") == frame.payload[-4:]
        assert frame.header["bit_rate"] >= 6e6


def test_with_no_waveform_it_finds_the_signal_and_again_after_a_retune():
    unknown = dict.fromkeys(["waveform", "sample_rate", "symbol_rate", "constellation"])
    with IqPublisher("tcp://127.0.0.1:0", 1e6) as radio, serving(input=radio.endpoint, **unknown) as rig:
        assert radio.wait_for_subscriber(PATIENCE)
        for radio.frequency, offset, rate in [(100e6, 150e3, 200e3), (433e6, -100e3, 125e3)]:
            samples, sent = signal(300_000, center_offset=offset, symbol_rate=rate)
            rig.forget()
            send(radio, samples)
            rig.expect(sent)
            rig.await_flush(radio.index)
            status = rig.status()
            assert (status.waveform, status.constellation) == ("single-carrier", "qpsk")
            assert status.center_offset == pytest.approx(offset, abs=0.05 * rate)


def test_curve_protects_both_ends():
    radio_keys, service_keys, client_keys, other_keys = (
        [k.decode() for k in zmq.curve_keypair()] for _ in range(4)
    )
    samples, sent = signal()
    settings = {
        "input_server_key": radio_keys[0],
        "input_secret_key": service_keys[1],
        "output_secret_key": service_keys[1],
        "output_client_keys": [client_keys[0]],
        "keys": {"server_key": service_keys[0], "secret_key": client_keys[1]},
    }
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with (
        IqPublisher(endpoint, 1e6, secret_key=radio_keys[1], client_keys=[service_keys[0]]) as radio,
        serving(input=endpoint, **settings) as rig,
        Subscriber(endpoint) as plain_on_input,
        Subscriber(rig.service.output) as plain,
        Subscriber(rig.service.output, server_key=service_keys[0], secret_key=other_keys[1]) as unknown,
    ):
        assert radio.wait_for_subscriber(PATIENCE)
        send(radio, samples)
        rig.expect(sent)
        rig.await_flush(80_000)
        assert [client.receive(0.1) for client in (plain_on_input, plain, unknown)] == [None] * 3
