import json
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blindrx_transport import MessageError, gnuradio, pmt
from blindrx_transport.chunk import FORMATS, REJECTION_REASONS
from blindrx_transport.framing import Parser
from blindrx_transport.sources.requests import Requests
from blindrx_transport.survey import guess_format
from tests.transport.wire import native, noise, quantise, radio_time, real, symbol, tag, tagged

CAPTURES = {
    path.stem: json.loads(path.read_text())
    for path in sorted(Path(__file__).with_name("gnuradio_messages").glob("*.json"))
}
COMPLEX_FORMATS = ["cf32", "cs16", "cs8", "cu8", "cs24", "cs32"]


def frames_of(name):
    return [bytes.fromhex(frame) for frame in CAPTURES[name]["frames_hex"]]


def parse(frames, parser=None):
    return (parser or Parser()).parse([memoryview(frame) for frame in frames])


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, np.ndarray):
        return plain(value.tolist())
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


@pytest.mark.parametrize("name", CAPTURES)
def test_reads_what_gnu_radio_sent(name):
    expect = CAPTURES[name]["expect"]
    format = expect.get("dtype", "cf32")
    chunks = parse(frames_of(name), Parser(format, expect.get("vlen")))
    samples = np.hstack([chunk.samples() for chunk in chunks]) * FORMATS[format].full_scale
    assert plain(samples.T.ravel()) == expect["samples"]
    assert chunks[0].index == expect.get("offset")
    if "tags" in expect:
        _, tags, _ = gnuradio.read_tags(memoryview(frames_of(name)[-1]))
        assert plain(tags) == [[t["offset"], t["key"], t["value"], t["srcid"]] for t in expect["tags"]]


def test_a_message_is_split_where_the_radio_changed():
    first, second = parse(frames_of("03_pub_uhd_style_tags"))
    assert (first.count, first.sample_rate, first.time, first.frequency) == (2, 2e6, 1700000000.125, None)
    assert (second.index, second.count, second.frequency) == (2, 2, 915e6)


@pytest.mark.parametrize(
    "value", [real(-1), real(np.nan), real(np.inf), symbol("2M"), b"\x00", radio_time(1)]
)
def test_a_rate_tag_that_is_no_rate_is_ignored(value):
    [chunk] = parse([tagged(0, bytes(16), tag(0, "rx_rate", value))])
    assert (chunk.count, chunk.sample_rate) == (2, None)


@pytest.mark.parametrize("format", COMPLEX_FORMATS)
def test_formats_share_one_scale_and_interleave_antennas(format):
    sent = noise(50, antennas=3)
    [chunk] = parse([quantise(sent, format)], Parser(format, 3))
    np.testing.assert_allclose(chunk.samples(), sent, atol=max(1 / FORMATS[format].full_scale, 1e-7) % 1)


@pytest.mark.parametrize("format", COMPLEX_FORMATS)
@pytest.mark.parametrize("level", [0.3, 2])
def test_the_format_can_be_guessed(format, level):
    assert guess_format(quantise(level * noise(4000), format)) == format


@pytest.mark.parametrize(("format", "items_per_sample"), [("cf32", 1), ("cf32", 1 / 64), ("cs16", 2)])
def test_the_index_counts_samples_whatever_an_item_is(format, items_per_sample):
    parser, starts, seen = Parser(format), [1024, 1280, 1536, 1792, 2304, 2560], []
    for start in starts:
        [chunk] = parse([tagged(int(start * items_per_sample), bytes(256 * FORMATS[format].size))], parser)
        seen.append(chunk)
    assert [chunk.index for chunk in seen[1:]] == starts[1:]
    assert [chunk.renumbered for chunk in seen] == [False, items_per_sample != 1] + [False] * 4


@pytest.mark.parametrize(("format", "size"), [("cf32", 256), ("cs16", 256), ("cu8", 256)])
def test_a_restart_or_an_early_gap_does_not_change_the_item_size_for_good(format, size):
    parser, starts = Parser(format), [0, 256, 512, 768, 0, 512, 768, 1024]
    seen = [parse([tagged(start, bytes(size * FORMATS[format].size))], parser)[0] for start in starts]
    assert [chunk.index for chunk in seen] == starts


def test_bare_samples_that_begin_like_a_header_stay_samples():
    parser, body = Parser(), gnuradio.MAGIC + noise(100).tobytes()[3:]
    parse([bytes(8)], parser)
    assert parse([body], parser)[0].count == 100


@pytest.mark.parametrize(
    ("array", "antennas", "shape"),
    [
        (np.zeros(20, "<c8"), None, (1, 20)),
        (np.zeros((20, 2), "<c8"), None, (2, 20)),
        (np.zeros((1, 20), "<c8"), None, (1, 20)),
        (np.zeros(20, "<c8"), 2, (2, 10)),
        (np.zeros((20, 2), "<i2"), None, (1, 20)),
        (np.zeros((20, 3, 2), "i1"), 3, (3, 20)),
        (np.zeros(40, "u1"), None, (1, 20)),
        (np.zeros((20, 1), "<f4"), None, (1, 20)),
    ],
)
def test_native_messages_describe_themselves(array, antennas, shape):
    [chunk] = parse(native(array, input_index=7, sample_rate=2_000_000), Parser("cs16", antennas))
    assert (chunk.samples().shape, chunk.index, chunk.sample_rate) == (shape, 7, 2e6)


@pytest.mark.parametrize(
    ("stated", "unix"), [(1.7e9 + 0.25, 1.7e9 + 0.25), (12.5, None), (1.7e18, None), ("noon", None)]
)
def test_only_a_time_that_can_be_a_date_is_one(stated, unix):
    [chunk] = parse(native(np.zeros(4, "<c8"), time=stated))
    assert (chunk.count, chunk.unix_time) == (4, unix)


def pdu(count, **metadata):
    links = b"".join(b"\x09\x07" + symbol(key) + value for key, value in metadata.items())
    return [b"\x07" + links + b"\x06" + struct.pack(">BBIBx", 10, 10, count, 1) + bytes(8 * count)]


@pytest.mark.parametrize(
    ("later", "apart"),
    [
        ({}, False),
        ({"sample_rate": real(1e3), "rx_time": radio_time(5.1)}, False),
        ({"sample_rate": real(1e3), "rx_time": radio_time(5.101)}, True),
        ({"sample_rate": real(1e3)}, True),
        ({"burst_time": radio_time(9)}, True),
    ],
)
def test_pdus_are_joined_only_if_they_follow_one_another(later, apart):
    parser = Parser()
    [first] = parse(pdu(100, sample_rate=real(1e3), rx_time=radio_time(5)), parser)
    assert (first.sample_rate, first.time) == (1e3, 5)
    assert parse(pdu(100, **later), parser)[0].interrupted == apart


def test_a_sender_of_messages_is_never_asked_for_more_than_one():
    requests = Requests(8)
    for reply in [pdu(9)[0], symbol("hello"), *[b"\x00"] * 9, b"\x07" * 1000, real(1), pdu(3)[0]]:
        frames = requests.hear([memoryview(reply)])
        assert requests.next == struct.pack("<I", 1)
    assert frames == pdu(3)


def with_header(packed):
    return [b"radio/iq", packed, b""]


FOUR = np.zeros(4, "<c8")
REFUSED = {
    "odd length": ([b"not samples"], "partial_sample"),
    "four frames": ([b""] * 4, "frame_count"),
    "cut header": ([tagged(0, b"")[:10]], "bad_header"),
    "cut tag": ([tagged(0, b"", tag(0, "x", real(1)))[:-4]], "bad_header"),
    "unknown type": ([tagged(0, b"", tag(0, "x", b"\x77"))], "bad_header"),
    "absurd index": ([tagged(2**64 - 1, bytes(8))], "bad_header"),
    "many tags": ([gnuradio.MAGIC + struct.pack("<QQ", 0, 2**60)], "too_large"),
    "deep pairs": ([tagged(0, b"", tag(0, "x", b"\x07" * 100_000))], "too_deep"),
    "deep tuples": ([tagged(0, b"", tag(0, "x", b"\x0c\0\0\0\x01" * 100_000))], "too_deep"),
    "long vector": ([tagged(0, b"", tag(0, "x", b"\x08\xff\xff\xff\xff" + bytes(10**6)))], "too_large"),
    "huge numbers": ([tagged(0, b"", tag(0, "x", b"\x0a\x0b\xff\xff\xff\xff\x01\0"))], "bad_header"),
    "other topic": ([b"rx0/symbols", *native(FOUR)[1:]], "not_samples"),
    "object dtype": (native(FOUR, dtype="O"), "bad_header"),
    "big-endian": (native(FOUR, dtype=">c8"), "not_samples"),
    "wrong shape": (native(FOUR, shape=[2**30, 2**30]), "bad_header"),
    "antennas first": (native(np.zeros((2, 100), "<c8")), "bad_header"),
    "negative index": (native(FOUR, input_index=-1), "bad_header"),
    "rate of NaN": (native(FOUR, sample_rate=float("nan")), "bad_header"),
    "later version": (native(FOUR, v=2), "bad_header"),
    "very deep msgpack": (with_header(b"\x91" * 60_000), "too_deep"),
    "deep msgpack": (with_header(b"\x82\xa1v\x01\xa1x" + b"\x91" * 40 + b"\x00"), "too_deep"),
    "long msgpack": (with_header(b"\xdd\xff\xff\xff\xff"), "bad_header"),
    "large header": (with_header(msgpack.packb({"v": 1, "x": "y" * 70_000})), "too_large"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refuses_with_a_reason_before_memory_is_spent(name):
    frames, reason = REFUSED[name]
    tracemalloc.start()
    try:
        with pytest.raises(MessageError) as refusal:
            parse(frames)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert refusal.value.reason == reason
    assert peak < 1 << 20


def test_a_long_dictionary_is_not_deep():
    links = b"".join(b"\x09\x07" + symbol(f"k{n}") + real(n) for n in range(500))
    assert pmt.Reader(memoryview(links + b"\x06")).value() == {f"k{n}": n for n in range(500)}


def assert_whole_or_refused(frames, parser):
    try:
        chunks = parse(frames, parser)
    except MessageError as error:
        reason = error.reason
    else:
        for chunk in chunks:
            assert chunk.samples().shape == (chunk.antennas, chunk.count)
            assert 1 <= chunk.antennas <= 8
        return
    assert reason in REJECTION_REASONS


@pytest.mark.parametrize("format", ["cf32", "cu8"])
def test_fuzzed_messages_give_whole_samples_or_a_refusal(format):
    rng, parser = np.random.default_rng(1), Parser(format)
    seeds = [*map(frames_of, CAPTURES), native(FOUR, sample_rate=1e6, frequency=1e9)]
    for _ in range(6000):
        frames = [bytearray(frame) for frame in seeds[rng.integers(len(seeds))]]
        frame = frames[rng.integers(len(frames))]
        for _ in range(rng.integers(1, 4)):
            at = int(rng.integers(len(frame) + 1))
            new = rng.integers(0, rng.choice([14, 256]), rng.choice([0, 1, 1, 8]), np.uint8)
            frame[at : at + rng.choice([0, 1, 1, 8, 1000])] = new.tobytes()
        assert_whole_or_refused(frames, parser)


ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.integers(0, 4)
    | st.floats()
    | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=6,
)
FIELDS = st.sampled_from(["v", "dtype", "shape", "input_index", "sample_rate", "frequency", "format", "time"])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(FIELDS, ANYTHING, min_size=1, max_size=2), st.sampled_from([FOUR, FOUR[:0]]))
def test_any_header_gives_whole_samples_or_a_refusal(fields, array):
    assert_whole_or_refused(native(array, **fields), Parser())


def test_the_client_needs_neither_the_receiver_nor_numba():
    code = "import sys, blindrx_transport; sys.exit(bool({'blindrx', 'numba', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
