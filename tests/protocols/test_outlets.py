"""Frames from the service: its topic, metrics and page, KISS over TCP and transport streams over UDP."""

import os
import select
import shutil
import socket
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest
from playwright.sync_api import expect

from blindrx import Frame, SettingsError
from blindrx.protocols import kiss
from blindrx.service import parse_config
from blindrx.service.reports import Tally
from blindrx.service.worker.outlets import MOST_CLIENTS, KissServer, TransportSender
from blindrx_transport import IqPublisher
from tests.protocols.senders import ax25, ax25_frame, bpsk, dvb, on_air, qpsk, transport_packets
from tests.service.page.station import CHROMIUM, browser_page
from tests.service.rig import send, serving
from tests.transport.wire import PATIENCE, until

HOSTILE = "<img src=x onerror=alert(1)>"
SENT = ax25_frame(HOSTILE.encode())


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def player():
    listener = socket.socket(type=socket.SOCK_DGRAM)
    listener.bind(("127.0.0.1", 0))
    listener.settimeout(PATIENCE)
    return listener


@pytest.fixture(scope="module")
def station():
    """A service of AX.25, its KISS port, and a function that sends it a frame and waits for that."""
    port, burst = free_port(), on_air(bpsk(ax25([SENT], idle=120)))[None]
    with (
        IqPublisher("tcp://127.0.0.1:0", 1e6, lossless=True) as radio,
        serving(input=radio.endpoint, constellation="bpsk", protocol="ax25", kiss_output=port) as rig,
    ):
        assert radio.wait_for_subscriber(PATIENCE)

        def transmit():
            before = len(rig.messages("frames"))
            send(radio, burst)
            until(lambda: len(rig.messages("frames")) > before)
            radio.index += 100_000

        yield rig, port, transmit


def test_a_frame_reaches_the_topic_the_status_and_the_metrics(station):
    rig, _, transmit = station
    transmit()
    message = rig.messages("frames")[0]
    assert (bytes(message.payload), message.header["protocol"]) == (SENT, "ax25")
    assert message.header["input_index"] == pytest.approx(2032 + 4 * (17 + 960), abs=8)
    until(lambda: rig.metric("receiver_events_total", event="frames_good") == len(rig.messages("frames")))
    assert rig.metric("receiver_events_total", event="frames_failed") == 0
    assert rig.metric("undelivered_frames_total", output="kiss") == 0
    assert rig.status().variant == {"scrambler": "g3ruh"}


@pytest.mark.skipif(not shutil.which("kissutil"), reason="needs Dire Wolf")
def test_kissutil_prints_the_frames(station):
    _, port, transmit = station
    command, heard = ["stdbuf", "-oL", "kissutil", "-h", "127.0.0.1", "-p", str(port)], b""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
        try:
            for _ in range(100):  # until it has connected
                transmit()
                if select.select([client.stdout], [], [], 0.2)[0]:
                    heard += os.read(client.stdout.fileno(), 4096)
                if b">CQ" in heard:
                    break
        finally:
            client.kill()
    assert f"N0CALL-7>CQ,RELAY:{HOSTILE}".encode() in heard


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_page_lists_frames_as_text(station):
    rig, _, transmit = station
    transmit()
    with browser_page(viewport={"width": 390, "height": 800}) as page:
        page.goto(rig.service.url)
        expect(page.locator("#frames tbody")).to_contain_text(f"N0CALL-7>CQ,RELAY: {HOSTILE}", timeout=60_000)
        expect(page.locator("#frames p")).to_contain_text("0 failed · scrambler g3ruh")
        assert page.locator("main img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_the_service_sends_a_transport_stream():
    packets = transport_packets(np.random.default_rng(0), 40)
    with player() as listener, IqPublisher("tcp://127.0.0.1:0", 1e6, lossless=True) as radio:
        values = {"waveform": "auto", "protocol": "dvb-s", "ts_output": listener.getsockname()[1]}
        with serving(input=radio.endpoint, **values):
            assert radio.wait_for_subscriber(PATIENCE)
            send(radio, on_air(qpsk(dvb(packets, "3/4")))[None])
            stream = b""
            while len(stream) < 26 * 188:
                stream += (datagram := listener.recv(9000))
                assert len(datagram) in range(188, 1317, 188)
    assert stream in packets.tobytes()


def test_a_client_that_reads_nothing_loses_only_its_own_frames():
    port, tally, batch = free_port(), Tally(), 16 * [Frame(bytes(4000), 0, 0, 0, 0, "ccsds")]
    size = len(batch) * len(kiss.encode(batch[0]))
    with KissServer(str(port), tally) as server, ExitStack() as stack:
        _, quick, gone = (
            stack.enter_context(socket.create_connection(("127.0.0.1", port))) for _ in range(3)
        )
        until(lambda: server.tend() or len(server._clients) == 3)
        gone.close()
        quick.sendall(b"\xc0\0what a client sends is ignored\xc0")
        for _ in range(700):
            server.send(batch)
            assert len(quick.recv(size, socket.MSG_WAITALL)) == size
    assert 100 * len(batch) < tally["undelivered_frames", "kiss"] < 700 * len(batch)


def test_a_client_too_many_is_turned_away():
    port = free_port()
    with KissServer(str(port), Tally()) as server, ExitStack() as stack:
        clients = [
            stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            for _ in range(MOST_CLIENTS + 1)
        ]
        until(lambda: server.tend() or select.select(clients, [], [], 0)[0])
        assert [client.recv(1) for client in select.select(clients, [], [], 0)[0]] == [b""]


def test_packets_for_a_player_that_has_gone_are_counted():
    tally = Tally()
    with player() as listener, TransportSender(str(listener.getsockname()[1]), tally) as sender:
        listener.close()
        sender.send(70 * [Frame(bytes(188), 0, 0, 0, 0, "dvb-s")])
    assert tally["undelivered_frames", "ts"] >= 7


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"kiss_output": 8001}, "without a protocol"),
        ({"protocol": "ax25", "ts_output": 1234}, "dvb-s or dvb-t"),
        ({"protocol": "ax25", "kiss_output": "localhost"}, "HOST:PORT"),
        ({"protocol": "ax25", "waveform": "wifi"}, "one stream of symbols"),
    ],
)
def test_an_outlet_with_nothing_to_send_is_refused(values, words):
    with pytest.raises(SettingsError, match=words):
        parse_config(values)
