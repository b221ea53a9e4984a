import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from blindrx_transport import (
    IqPublisher,
    MessageError,
    SourceOptions,
    Subscriber,
    capture,
    is_live,
    open_source,
)
from blindrx_transport.publisher import Publisher
from blindrx_transport.sockets import Listener, connect, read_key
from blindrx_transport.sources.base import Address
from blindrx_transport.sources.probe import probe
from tests.transport.servers import RTL_GREETING, Tunnel, await_subscription, tcp_server, zmq_sender
from tests.transport.wire import PATIENCE, free_port, noise, quantise, until

SENT = noise(5000)


def take(source, count):
    chunks = []
    until(lambda: chunks.extend(source.read(0.05)) or sum(chunk.count for chunk in chunks) >= count)
    return np.hstack([chunk.samples() for chunk in chunks]), chunks


def trouble_with(source, words):
    return until(lambda: not source.read(0.02) and words in (source.trouble or ""))


def test_addresses():
    assert Address.parse("rtl_tcp://pi.local") == ("rtl_tcp", "pi.local", 1234)
    assert str(Address.parse(" RAW-TCP://[::1]:9/")) == "raw_tcp://[::1]:9"
    assert str(Address.parse("127.0.0.1:5555")) == "tcp://127.0.0.1:5555"
    assert is_live("udp://127.0.0.1:1")
    assert not is_live("udp.cf32")
    for text in ("capture.cf32", "http://127.0.0.1:80", "tcp://127.0.0.1:99999", "tcp://127.0.0.1", "ipc://"):
        with pytest.raises(ValueError, match=r"(?i)port"):
            Address.parse(text)


def test_a_fast_pushing_sender_loses_nothing():
    with zmq_sender(zmq.PUSH) as (sender, endpoint), open_source(endpoint, SourceOptions("pull")) as source:
        for n in range(600):
            sender.send(np.full(n + 1, n, np.complex64))
        received = [until(lambda: source.read(1))[0].count for _ in range(600)]
    assert received == list(range(1, 601))


def test_req_asks_again_after_the_sender_dies_with_a_request():
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with open_source(endpoint, SourceOptions("req", reconnect_after=0.3)) as source:
        for _ in range(2):
            with zmq_sender(zmq.REP, endpoint) as (sender, _):
                until(lambda: source.read(0.02) or sender.poll(0))
                assert struct.unpack("<I", sender.recv())[0] == 1
                sender.send(SENT)
                np.testing.assert_array_equal(take(source, 5000)[0], SENT)
                assert struct.unpack("<I", sender.recv())[0] >= 1024


@pytest.mark.parametrize(("ours", "theirs"), [("sub", zmq.PUB), ("pull", zmq.PUSH), ("req", zmq.REP)])
def test_a_connection_that_stays_up_but_delivers_nothing_is_replaced(ours, theirs):
    def heard(samples):
        if (theirs == zmq.REP and sender.poll(0) and sender.recv()) or sender.poll(0, zmq.POLLOUT):
            sender.send(samples)
        return any(chunk.count == samples.size for chunk in source.read(0.02))

    with (
        zmq_sender(theirs) as (sender, endpoint),
        Tunnel(endpoint) as tunnel,
        open_source(tunnel.endpoint, SourceOptions(ours, reconnect_after=0.2)) as source,
    ):
        until(lambda: heard(noise(10)))
        tunnel.hang()
        until(lambda: heard(noise(20)))
        assert source.reconnects >= 1


def test_a_sender_that_ends_while_our_queue_is_full_loses_nothing():
    """Heartbeats on this socket would abort the process."""
    with zmq_sender(zmq.PUSH) as (sender, endpoint):
        source = open_source(endpoint, SourceOptions("pull", reconnect_after=0.1))
        for _ in range(50):
            sender.send(noise(100))
    with source:
        time.sleep(0.5)
        assert take(source, 5000)[0].size == 5000


@pytest.mark.parametrize(
    ("families", "ipv6"),
    [([socket.AF_INET6], True), ([socket.AF_INET6, socket.AF_INET], False), ([socket.AF_INET], False)],
)
def test_ipv6_is_used_for_a_name_that_has_no_other_address(families, ipv6, monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(family, 0, 0, "", ()) for family in families])
    with zmq_sender(zmq.PUB) as (_, endpoint), zmq.Context() as context, context.socket(zmq.SUB) as client:
        connect(client, endpoint.replace("127.0.0.1", "localhost"))
        assert client.ipv6 == ipv6


@pytest.mark.parametrize("has_ipv6", [True, False])
def test_the_address_of_all_interfaces_takes_ipv4_with_or_without_ipv6(has_ipv6, monkeypatch):
    has_ipv6 &= socket.has_dualstack_ipv6()
    monkeypatch.setattr(socket, "has_dualstack_ipv6", lambda: has_ipv6)
    with Listener("tcp://[::]:0") as listener:
        assert listener.endpoint.startswith("tcp://[::]:" if has_ipv6 else "tcp://0.0.0.0:")
        assert (
            probe(Address("tcp", "127.0.0.1", Address.parse(listener.endpoint).port), PATIENCE).kind == "XPUB"
        )


@pytest.mark.parametrize(
    ("rate", "refused"),
    [
        (225e3, True),
        (225_001, False),
        (300e3, False),
        (300_001, True),
        (900e3, True),
        (3.2e6, False),
        (3.3e6, True),
    ],
)
def test_a_rate_that_a_dongle_refuses_draws_a_warning(rate, refused, caplog):
    with tcp_server(lambda link: None) as at, open_source(f"rtl_tcp://{at}", SourceOptions(sample_rate=rate)):
        assert ("refuses sample_rate" in caplog.text) == refused


def test_an_oversized_message_is_refused_and_the_next_is_read():
    options = SourceOptions(max_message_bytes=65_536)
    with zmq_sender(zmq.XPUB) as (sender, endpoint), open_source(endpoint, options) as source:
        await_subscription(sender)
        sender.send(bytes(65_544))
        with pytest.raises(MessageError, match="max_message_bytes = 65536") as refusal:
            until(lambda: source.read(0.02))
        assert refusal.value.reason == "too_large"
        until(lambda: sender.send(SENT) or source.read(0.05))


def test_a_silent_but_sound_connection_is_left_alone():
    options = SourceOptions(topic="iq", reconnect_after=0.5)
    with zmq_sender(zmq.XPUB) as (sender, endpoint), open_source(endpoint, options) as source:
        await_subscription(sender)
        sender.send_multipart([b"other", bytes(8)])
        trouble_with(source, "sends nothing whose topic starts with 'iq'")
        sender.send_multipart([b"iq", SENT])
        assert take(source, 1)[0].shape == SENT.shape
        assert source.reconnects == 0


@pytest.mark.parametrize("kind", ["PUB", "PUSH", "REP", "SUB"])
def test_the_probe_names_the_socket(kind):
    with zmq_sender(getattr(zmq, kind)) as (sender, endpoint):
        assert probe(Address.parse(endpoint), PATIENCE).kind == kind
        assert kind != "PUSH" or not sender.poll(0, zmq.POLLOUT)  # it never counted as a reader


def test_the_probe_recognises_curve():
    with Listener("tcp://127.0.0.1:0", secret_key=zmq.curve_keypair()[1].decode()) as listener:
        assert probe(Address.parse(listener.endpoint), PATIENCE).kind == "curve"


def test_rtl_tcp_is_tuned_at_every_connection():
    heard, data = [], quantise(SENT, "cu8")

    def talk(link):
        link.sendall(RTL_GREETING[:5])
        link.sendall(RTL_GREETING[5:])
        heard.append(dict(struct.iter_unpack(">BI", link.recv(25, socket.MSG_WAITALL))))
        for start in range(0, len(data), 777):
            link.sendall(data[start : start + 777])

    options = SourceOptions(sample_rate=1.024e6, frequency=435e6, gain_db=29.7, ppm=-3)
    with tcp_server(talk) as address, open_source(f"rtl_tcp://{address}", options) as source:
        samples, chunks = take(source, 10_000)
    np.testing.assert_allclose(samples[:, :10_000], np.tile(SENT, 2), atol=0.006)
    assert heard[0] == heard[1] == {1: 435_000_000, 2: 1_024_000, 3: 1, 4: 297, 5: 2**32 - 3}
    assert sum(chunk.interrupted for chunk in chunks) == 2
    assert (chunks[0].sample_rate, chunks[0].frequency) == (1.024e6, 435e6)


@pytest.mark.parametrize(
    ("greeting", "words"), [(b"SDRA" + bytes(124), "RTL0"), (bytes(64), "did not greet")]
)
def test_rtl_tcp_says_when_the_peer_is_something_else(greeting, words):
    with tcp_server(lambda link: link.sendall(greeting)) as at, open_source(f"rtl_tcp://{at}") as source:
        assert trouble_with(source, words)


@pytest.mark.parametrize("format", ["cs8", "cs16", "cs32", "cf32"])
def test_plain_tcp_from_a_server_cut_anywhere(format):
    data, done = quantise(SENT, format), threading.Event()

    def talk(link):
        link.sendall(data[:1021])
        done.wait(0.02)
        link.sendall(data[1021:])
        done.wait()

    with tcp_server(talk) as address:
        got = capture(f"raw_tcp://{address}", 5000, SourceOptions(format=format), PATIENCE)
        done.set()
    np.testing.assert_allclose(got.samples, SENT, atol=0.006)


def test_plain_tcp_from_clients_starts_each_on_a_whole_sample():
    port = free_port()
    with open_source(f"raw_tcp_listen://127.0.0.1:{port}") as source:
        for _ in range(2):
            with socket.create_connection(("127.0.0.1", port)) as client:
                client.sendall(SENT.tobytes() + b"cut")
            np.testing.assert_array_equal(take(source, 5000)[0], SENT)


@pytest.mark.parametrize(("format", "size"), [("cs16", 512), ("cs24", 512), ("cf32", 1024)])
def test_udp_skips_only_the_broken_datagram(format, size):
    port, data = free_port(socket.SOCK_DGRAM), quantise(SENT, format)
    address = f"udp://127.0.0.1:{port}"
    with (
        open_source(address, SourceOptions(format=format)) as source,
        socket.socket(type=socket.SOCK_DGRAM) as radio,
    ):
        radio.sendto(b"abc", ("127.0.0.1", port))
        for start in range(0, len(data), size):
            radio.sendto(data[start : start + size], ("127.0.0.1", port))
        with pytest.raises(MessageError, match="3 bytes"):
            source.read(PATIENCE)
        np.testing.assert_allclose(take(source, 5000)[0], SENT, atol=1e-4)
        with pytest.raises(OSError, match="in use"):
            open_source(address)


def test_capture_returns_an_unbroken_stretch_with_its_tuning():
    sent = noise(900, antennas=2)
    with IqPublisher("tcp://127.0.0.1:0", 48e3, frequency=1e8) as radio, ThreadPoolExecutor() as pool:
        result = pool.submit(capture, radio.endpoint, 800, timeout=PATIENCE)
        assert radio.wait_for_subscriber(PATIENCE)
        radio.send(np.ones((2, 500), complex))
        radio.index += 1
        for part in np.split(sent, 3, axis=1):
            radio.send(part)
        samples, sample_rate, frequency = result.result()
    np.testing.assert_array_equal(samples, sent[:, :800])
    assert (sample_rate, frequency) == (48e3, 1e8)


def test_the_publisher_sends_the_time_that_it_is_given():
    with IqPublisher("tcp://127.0.0.1:0", 48e3) as radio, open_source(radio.endpoint) as source:
        assert radio.wait_for_subscriber(PATIENCE)
        radio.send(SENT, time=1.7e9 + 0.125)
        radio.send(SENT)
        assert [chunk.time for chunk in take(source, 10_000)[1]] == [1.7e9 + 0.125, None]


def test_capture_says_why_nothing_came():
    with pytest.raises(TimeoutError, match="nothing answers"):
        capture(f"tcp://127.0.0.1:{free_port()}", 1, SourceOptions(reconnect_after=0.01), timeout=1)


def test_the_subscriber_counts_lost_messages():
    with Listener("tcp://127.0.0.1:0") as listener, Subscriber(listener.endpoint, "a/symbols") as subscriber:
        publisher = Publisher(listener.socket, "a")
        assert publisher.is_wanted("symbols", PATIENCE)
        assert not publisher.is_wanted("bits")
        for skipped in (0, 3):
            publisher.send("bits", {})
            publisher.send_array("symbols", SENT[:, ::2], np.int64(5))
            publisher.sent["symbols"] += 3
            message = subscriber.receive(PATIENCE)
            assert (message.stream, message.kind, message.lost) == ("a", "symbols", skipped)
            np.testing.assert_array_equal(message.array, SENT[:, ::2])


@pytest.mark.parametrize("scheme", ["tcp", "ipc"])
def test_an_address_in_use_is_not_taken_over(scheme, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Listener("tcp://127.0.0.1:0" if scheme == "tcp" else "ipc://out") as first:
        with pytest.raises(OSError, match=r"in use|using it"):
            Listener(first.endpoint)
        assert probe(Address.parse(first.endpoint), PATIENCE).kind == "XPUB"


def test_keys_are_read_from_text_and_from_certificates(tmp_path):
    from zmq.auth import create_certificates, load_certificate

    public_file, secret_file = create_certificates(tmp_path, "rx")
    public, secret = load_certificate(secret_file)
    assert read_key(public_file) == read_key(secret_file) == read_key(public.decode()) == public
    assert read_key(secret_file, secret=True) == secret
    with pytest.raises(ValueError, match="secret CURVE key"):
        read_key(public_file, secret=True)
