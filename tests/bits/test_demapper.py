import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from blindrx import Frame, Output, SettingsError
from blindrx.bits.demapper import BitsSettings, Demapper
from blindrx.bits.llr import LIMIT
from blindrx.bits.mapping import bit_mapping, gray_labels
from blindrx.constellations import POINTS
from blindrx.dsp.alphabet import alphabet_of
from blindrx.sim.channel import gaussian

WORD = "0x1ACFFC1D"
WORD_BITS = np.unpackbits(np.frombuffer(bytes.fromhex(WORD[2:]), np.uint8))


def size_of(name):
    return len(POINTS[name]).bit_length() - 1


def output(symbols, name, noise=1e-3, continues=False, frame=None):
    symbols = np.atleast_2d(symbols)
    return Output(symbols, 0, continues, np.broadcast_to(noise, symbols.shape), name, frame)


def modulate(bits, name, labels=None, lag=0):
    """A transmitter written from the documented mapping."""
    shape, size = alphabet_of(name), size_of(name)
    numbers = bits.reshape(-1, size) @ (1 << np.arange(size)[::-1])
    symbols = shape.points[np.argsort(gray_labels(name) if labels is None else labels)][numbers]
    step = 2 * np.pi / shape.symmetry
    for n in range(lag, len(symbols) if lag else 0):
        symbols[n] *= np.exp(1j * step * np.floor(np.angle(symbols[n - lag]) / step + 1e-6))
    return symbols


def in_pieces(demapper, symbols, name, cuts, noise=1e-3):
    parts = np.split(symbols, cuts, axis=-1)
    return [demapper.process(output(part, name, noise, n > 0)) for n, part in enumerate(parts)]


def demapper(**values):
    return Demapper(BitsSettings.parse(values))


@pytest.mark.parametrize(
    ("name", "symbols", "bits"),
    [
        ("bpsk", [1, -1], "0 1"),
        ("qpsk", np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2**0.5, "00 10 11 01"),
        ("8psk", np.exp(0.25j * np.pi * np.arange(8)), "000 001 011 010 110 111 101 100"),
        ("16qam", np.array([3 + 3j, 1 + 3j, -1 - 3j, -3 + 1j]) / 10**0.5, "0000 0100 1110 1001"),
    ],
)
def test_the_default_mapping_is_the_documented_one(name, symbols, bits):
    assert "".join(map(str, demapper().process(output(symbols, name)).hard[0])) == bits.replace(" ", "")


@pytest.mark.parametrize("name", POINTS)
def test_neighbours_differ_in_one_bit(name):
    points = bit_mapping(name).points
    a, b = np.nonzero(np.isclose(abs(points[:, None] - points), alphabet_of(name).spacing, atol=1e-4))
    if name in ("32qam", "128qam", "512qam"):  # a cross has no Gray code
        assert 1 < np.bitwise_count(a ^ b).mean() < 1.16
    else:
        assert set(np.bitwise_count(a ^ b)) == {1}


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("name", POINTS)
def test_ratios_equal_the_definition(name, shuffled):
    rng, shape = np.random.default_rng(1), alphabet_of(name)
    labels = rng.permutation(shape.size) if shuffled else gray_labels(name)
    noise = shape.spacing**2 * 10 ** rng.uniform(-2, 1, (2, 301))
    z = rng.choice(shape.points, noise.shape) + noise**0.5 * gaussian(rng, *noise.shape)
    metric = -(abs(z[..., None] - shape.points) ** 2) / noise[..., None]
    got = demapper(bit_mapping=labels).process(output(z, name, noise))
    assert (got.llrs.dtype, got.hard.dtype, got.resolved) == (np.float32, np.uint8, False)
    assert_ratios(got.llrs, metric, labels)


def assert_ratios(llrs, metric, labels):
    """`metric` is the log-likelihood of each layer, symbol and point."""
    ones = [labels >> bit & 1 == 1 for bit in range(len(labels).bit_length() - 1)[::-1]]
    wanted = np.stack(
        [logsumexp(metric[..., ~one], -1) - logsumexp(metric[..., one], -1) for one in ones], -1
    )
    np.testing.assert_allclose(llrs, wanted.reshape(len(metric), -1).clip(-LIMIT, LIMIT), 1e-3, 5e-3)


@pytest.mark.parametrize("name", POINTS)
@pytest.mark.parametrize("shuffled", [False, True])
def test_differential_ratios_equal_the_definition(name, shuffled):
    rng, shape = np.random.default_rng(1), alphabet_of(name)
    labels = rng.permutation(shape.size) if shuffled else gray_labels(name)
    noise, step = shape.spacing**2 / 2, 2 * np.pi / shape.symmetry
    z = rng.choice(shape.points, 300) + noise**0.5 * gaussian(rng, 300)
    sectors = np.floor(np.angle(shape.points) / step + 1e-6) % shape.symmetry
    earlier, metrics = -(abs(z[:-1, None] - shape.points) ** 2) / noise, []
    for q in range(shape.symmetry):
        now = -(abs(z[1:, None] - shape.points * np.exp(1j * step * q)) ** 2) / noise
        metrics.append(now + logsumexp(earlier[:, sectors == q], 1, keepdims=True))
    got = demapper(bit_mapping=labels, differential=True).process(output(z, name, noise))
    assert_ratios(got.llrs[:, size_of(name) :], logsumexp(metrics, 0)[None], labels)


def assert_calibrated(llrs, wrong, tolerance):
    """In each band of confidence, errors are as frequent as the ratios say."""
    promised, tested = 1 / (1 + np.exp(abs(llrs.astype(float)))), 0
    for low, high in [(0, 0.5), (0.5, 1), (1, 2), (2, 3), (3, 5), (5, np.inf)]:
        band = (abs(llrs) >= low) & (abs(llrs) < high)
        expected = promised[band].sum()
        assert abs(wrong[band].sum() - expected) <= 4 * expected**0.5 + tolerance * expected + 1
        tested += expected > 30
    assert tested >= 3


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize("name", POINTS)
def test_ratios_predict_the_true_error_rate(name, lag):
    rng = np.random.default_rng(2)
    bits = rng.integers(2, size=20_000 * size_of(name))
    noise = alphabet_of(name).spacing ** 2 * np.resize([0.05, 0.1, 0.3], 20_000)  # as on three carriers
    z = modulate(bits, name, lag=lag) + noise**0.5 * gaussian(rng, 20_000)
    got = demapper(differential=bool(lag)).process(output(z, name, noise))
    assert_calibrated(got.llrs[0], got.hard[0] != bits, 0.02)


@pytest.mark.parametrize("lag", [1, 48])
@pytest.mark.parametrize("name", POINTS)
def test_differential_decoding_ignores_rotation_and_cuts(name, lag):
    size = size_of(name)
    bits = np.random.default_rng(3).integers(2, size=600 * size)
    z = modulate(bits, name, lag=lag) * np.exp(2j * np.pi / alphabet_of(name).symmetry)
    got = in_pieces(demapper(differential=True, differential_lag=lag), z, name, [1, 1, 30, 299], 1e-4)
    assert all(part.resolved for part in got)
    np.testing.assert_array_equal(np.hstack([part.hard[0] for part in got])[lag * size :], bits[lag * size :])
    first = got[0].llrs[0, 0]
    assert abs(first) < 1e-3, "the first symbol has no reference, and must claim nothing"


def framed(rng, name, starts):
    bits = rng.integers(2, size=400 * size_of(name))
    for start in starts:
        bits[start : start + 32] = WORD_BITS
    return bits


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    name=st.sampled_from(list(POINTS)),
    turns=st.integers(0, 7),
    mirror=st.booleans(),
    lag=st.integers(0, 1),
    cuts=st.lists(st.integers(0, 400), max_size=30).map(sorted),
)
def test_a_sync_word_resolves_and_is_marked_across_cuts(name, turns, mirror, lag, cuts):
    starts, mirror = [41, 150, 250, 368], mirror and not (lag and name == "32apsk")
    bits = framed(np.random.default_rng(4), name, starts)
    bits[160] ^= 1
    z = modulate(bits, name, lag=lag) * np.exp(2j * np.pi * turns / alphabet_of(name).symmetry)
    reader = demapper(sync_word=WORD, differential=bool(lag))
    at, found = 0, []
    for part in in_pieces(reader, z.conj() if mirror else z, name, cuts, 1e-4):
        end = at + part.hard.shape[1]
        assert part.resolved == (end >= 41 + 32 or (alphabet_of(name).is_real and lag == 1))
        if part.resolved:
            settled = max(8 - at, 0)
            np.testing.assert_array_equal(part.hard[0, settled:], bits[at + settled : end])
        found += [at + position for position in part.sync_positions[0]]
        at = end
    assert found == starts


def test_each_layer_and_each_run_is_resolved_anew():
    rng = np.random.default_rng(5)
    bits = np.stack([framed(rng, "qpsk", [100]), framed(rng, "qpsk", [500])])
    z = np.stack([modulate(row, "qpsk") for row in bits]) * [[1j], [-1]]
    reader = demapper(sync_word=WORD)
    got = in_pieces(reader, z, "qpsk", [200, 300])
    assert [(part.continues, part.resolved) for part in got] == [(False, False), (False, True), (True, True)]
    assert [part.sync_positions for part in got] == [((100,), ()), ((), (100,)), ((), ())]
    np.testing.assert_array_equal(got[2].hard, bits[:, 600:])
    assert not reader.process(output(z[:, 300:], "qpsk")).resolved


@pytest.mark.parametrize("word", ["0x7E", "0xEB90", WORD])
def test_chance_matches_resolve_nothing(word):
    z = modulate(np.random.default_rng(6).integers(2, size=200_000), "qpsk")
    got = in_pieces(demapper(sync_word=word), z, "qpsk", range(500, 100_000, 500))
    assert not any(part.resolved for part in got)


def test_a_short_word_is_believed_once_it_recurs():
    bits = np.random.default_rng(7).integers(2, size=(50, 1000))
    bits[:, 500:516] = np.unpackbits(np.array([0xEB, 0x90], np.uint8))
    got = in_pieces(
        demapper(sync_word="EB 90"), -1j * modulate(bits, "qpsk"), "qpsk", range(500, 25_000, 500)
    )
    assert [part.resolved for part in got[:1] + got[4:]] == [False] + [True] * 46
    np.testing.assert_array_equal(got[-1].hard[0], bits[-1])


def test_a_word_that_is_its_own_mirror_image_resolves_nothing():
    bits = np.random.default_rng(8).integers(2, size=(20, 200))
    bits[:, :32] = np.repeat(WORD_BITS[:16], 2)  # I equals Q
    reader = demapper(sync_word="0b" + "".join(map(str, bits[0, :32])))
    assert not any(part.resolved for part in in_pieces(reader, modulate(bits, "qpsk"), "qpsk", [150, 900]))


def test_a_packet_is_resolved_by_its_checksum():
    assert demapper().process(output([1], "bpsk", frame=Frame(b"", 6e6, 0, 0, 0))).resolved


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"bit_mapping": "0"}, "one for each point"),
        ({"bit_mapping": "0,1,2,2"}, "each of 0 to 3 once"),
        ({"sync_word": 0x1ACF}, "as text"),
        ({"sync_word": "01111110"}, "binary"),
        ({"sync_word": "0x7"}, "8 to 64"),
        ({"sync_word": "0xEB90", "sync_errors": 5}, "at most 4"),
        ({"sync_errors": 1}, "needs a sync_word"),
    ],
)
def test_wrong_settings_are_explained(values, cause):
    with pytest.raises(SettingsError, match=cause):
        BitsSettings.parse(values)


def test_allowed_errors_are_as_documented():
    allowed = [BitsSettings(sync_word="0x" + "A" * digits).allowed_errors for digits in (4, 8, 16)]
    assert allowed == [0, 1, 10]
