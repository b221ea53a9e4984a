"""The default method against the Wiener equalizer that knows the channel."""

import numpy as np
import pytest
from scipy import signal

from blindrx import Receiver
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.pulse import root_raised_cosine
from blindrx.sim.scoring import score
from tests.helpers import noise, receive, runs
from tests.waveforms.single_carrier.theory import PULSE, RATE, decode, echoes, radio, wiener_db

DEEP_NULL = np.array([[[1, 0, 0.9j]]]) / np.sqrt(1.81)


def open_channel(seed, snr_db, least_db, antennas=1):
    rng = np.random.default_rng(seed)
    while wiener_db(taps := echoes(rng, antennas), snr_db) < least_db:
        pass
    return taps


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "snr_db", "least_db", "symbols"),
    [("qpsk", 18, 11, 1000), ("8psk", 24, 17, 2000), ("16qam", 28, 19, 2000), ("64qam", 34, 25, 5000),
     ("256qam", 41, 31, 10_000)],
)  # fmt: skip
def test_within_a_db_of_wiener_at_the_limits_of_carrier_and_clock(name, snr_db, least_db, symbols, seed):
    taps, sign = open_channel(seed, snr_db, least_db), (-1) ** seed
    offsets = {"carrier_offset": sign * 0.1 * RATE, "clock_offset_ppm": -sign * 5000}
    result = decode(radio(name, 2 + 1.7 * seed, taps=taps, snr_db=snr_db, seed=seed, **offsets), symbols)
    assert (result.runs, result.symbols > 0.93 * symbols) == (1, True)
    assert result.mer_db > wiener_db(taps, snr_db) - 1


@pytest.mark.parametrize("seed", range(4))
def test_bpsk_does_not_settle_on_two_symbols_in_quadrature(seed):
    taps = open_channel(seed, 14, 9)
    result = decode(radio("bpsk", taps=taps, snr_db=14, carrier_offset=0.07 * RATE, seed=seed), 1000)
    assert result.symbols > 930
    assert result.mer_db > wiener_db(taps, 14) - 1


def test_antennas_are_combined():
    taps = open_channel(1, 12, 0, antennas=3)
    result = decode(radio(settings={"antennas": 3}, taps=taps, snr_db=12), 10_000)
    assert result.mer_db == pytest.approx(wiener_db(taps, 12), abs=0.5)
    assert result.mer_db > max(wiener_db(taps[[n]], 12) for n in range(3)) + 2


def test_256_taps_reach_a_distant_echo():
    taps = np.zeros((1, 1, 61), complex)
    taps[..., [0, 60]] = 0.9, 0.43j
    result = decode(radio(settings={"equalizer_taps": 256}, taps=taps, snr_db=25), 20_000)
    assert result.mer_db > wiener_db(taps, 25, 256) - 1 > wiener_db(taps, 25, 32) + 8


def test_feedback_decodes_64qam_where_no_linear_equalizer_can():
    result = decode(
        radio("64qam", taps=DEEP_NULL, snr_db=32, carrier_offset=3e3, clock_offset_ppm=30), 30_000
    )
    assert wiener_db(DEEP_NULL, 32) < 20  # one symbol in twenty wrong
    assert (result.runs, result.symbols > 29_000) == (1, True)
    assert result.error_rate < 1e-3
    assert result.mer_db > 27


@pytest.mark.parametrize("seed", range(1, 41, 8))
def test_feedback_comes_on_within_a_run_as_a_null_deepens(seed):
    count = 400_000
    x, sent = radio("16qam", multipath=False, snr_db=np.inf).read(count)
    x = (
        x
        + 0.97j * np.minimum(np.arange(count) / (0.7 * count), 1) * np.roll(x, 2)
        + 0.05 * noise(seed, count)
    )
    outputs = receive(Receiver("single-carrier", **radio("16qam").values), x, range(0, count, 20_000))
    assert len(runs(outputs)) == 1
    assert score(outputs[-3:], sent).mer_db > wiener_db(np.array([[[1, 0, 0.97j]]]), 29) + 5


def through_a_null(symbols, name, snr_db, seed):
    x = signal.resample_poly(symbols, 2, 1) * np.exp(0.07j * np.arange(2 * len(symbols)))
    x = (x + 0.9j * np.roll(x, 2)) / 1.35 + np.sqrt(2) * 10 ** (-snr_db / 20) * noise(seed, len(x))
    return runs(receive(Receiver("single-carrier", sample_rate=2e6, symbol_rate=1e6, constellation=name), x))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("name", "snr_db"), [("bpsk", 10), ("qpsk", 16)])
def test_feedback_carries_an_idle_pattern_and_stops_when_the_signal_does(name, snr_db, seed):
    rng, points = np.random.default_rng(seed), alphabet_of(name).points
    symbols = np.r_[rng.choice(points, 6000), np.resize(rng.choice(points, 16), 20_000), np.zeros(10_000)]
    start, last = through_a_null(symbols, name, snr_db, seed)[-1]
    assert start // 2 + last.shape[1] == pytest.approx(26_000, abs=128)


@pytest.mark.parametrize("seed", [*range(8), 25, 40, 41])
def test_a_short_burst_is_found_behind_a_preamble(seed):
    data = np.random.default_rng(seed).choice([-1, 1], 450)
    symbols = np.r_[np.zeros(1000 + 16 * seed), np.resize([1, -1], 150), data, np.zeros(1000)]
    x = signal.resample_poly(symbols, 2, 1) + 0.1 * noise(seed, 2 * len(symbols))
    outputs = receive(Receiver("single-carrier", sample_rate=2400, symbol_rate=1200, constellation="bpsk"), x)
    ((_, z),) = runs(outputs)
    assert abs(np.correlate(np.sign(z[0].real), data[:-20])).max() == 430


def test_estimates_are_the_channel_the_carrier_and_the_clock():
    taps = open_channel(2, 25, 15)
    source = radio(sps=4, taps=taps, snr_db=25, carrier_offset=-43e3, clock_offset_ppm=1200)
    receiver = Receiver("single-carrier", **source.values)
    receiver.process(source.read(80_000)[0])
    assert receiver.status.carrier_offset == pytest.approx(-43e3, abs=20)
    assert receiver.status.clock_offset_ppm == pytest.approx(1200, abs=10)
    assert receiver.status.mer_db == pytest.approx(wiener_db(taps, 25), abs=1)
    ours, true = (np.fft.fft(h, 256) for h in (receiver.channel()[0, 0], np.convolve(PULSE, taps[0, 0])))
    delays = np.exp(2j * np.pi * np.outer(np.arange(-64, 64, 0.01), np.fft.fftfreq(256)))
    fit = abs(delays @ (ours * true.conj())).max() / np.linalg.norm(ours) / np.linalg.norm(true)
    assert 1 - fit**2 < 1e-3


def test_doppler_sweeps_and_steps_and_a_sliding_level_stay_in_one_run():
    source, count = radio("bpsk", multipath=False, snr_db=22), 200_000
    x, sent = source.read(count)
    t = np.arange(count) / count
    frequency = 0.03 * t + 0.002 * (np.arange(count) // 30_000 % 2)  # cycles per sample
    x = x * np.exp(2j * np.pi * np.cumsum(frequency)) * 10 ** (np.sin(9 * t))
    result = score(receive(Receiver("single-carrier", **source.values), x), sent)
    assert (result.runs, result.symbols > 99_000) == (1, True)
    assert result.mer_db > 21


def test_a_fading_channel_is_followed():
    still, moving = (decode(radio(snr_db=20, doppler=d, rice_factor=20, seed=2), 100_000) for d in (0, 100))
    assert (moving.runs, moving.symbols > 99_000) == (1, True)
    assert moving.mer_db > still.mer_db - 2.5


def test_a_strong_neighbour_is_rejected():
    wanted, sent = radio(sps=8, snr_db=22, multipath=False).read(80_000)
    other, _ = radio(sps=8, snr_db=np.inf, carrier_offset=1.9 * RATE, level_db=25, seed=9).read(80_000)
    assert score(receive(Receiver("single-carrier", **radio(sps=8).values), wanted + other), sent).mer_db > 21


@pytest.mark.parametrize("seed", range(4))
def test_the_silence_before_a_transmission_yields_no_symbols(seed):
    source = radio("16qam", sps=4, carrier_offset=250, seed=seed)
    samples, sent = source.read(8000)
    outputs = receive(Receiver("single-carrier", **source.values), samples)
    assert score(outputs, sent).errors == 0
    assert abs(outputs[0].symbols[0, :4]) == pytest.approx(abs(sent[0, :4]), abs=0.15)
    assert outputs[0].input_index == pytest.approx(4 * 16, abs=4)  # the pulse's own delay


def test_a_short_burst_keeps_both_ends_and_says_when_it_came():
    burst, _ = radio(sps=10, multipath=False, snr_db=np.inf).read(7160)
    x = 0.2 * noise(1, 60_000)
    x[30_000:37_000] += burst[0, 160:]  # the pulse's own delay is 16 symbols
    ((index, symbols),) = runs(receive(Receiver("single-carrier", **radio(sps=10).values), x))
    assert -300 < index - 30_000 <= 50
    assert abs(index + 10 * symbols.size - 37_000) < 400


@pytest.mark.parametrize(
    ("sent", "told"),
    [("bpsk", "qpsk"), ("qpsk", "16qam"), ("8psk", "qpsk"), ("16qam", "64qam"), ("64qam", "256qam"),
     ("qpsk", "8psk"), ("qpsk", "bpsk")],
)  # fmt: skip
def test_the_wrong_constellation_does_not_lock(sent, told):
    receiver = Receiver("single-carrier", **radio(told).values)
    assert receive(receiver, radio(sent, snr_db=35).read(20_000)[0]) == []
    assert receiver.status.reason == f"this looks like {sent}: set constellation"


@pytest.mark.parametrize("seed", range(6))
def test_dense_qam_is_acquired_while_its_phase_wanders(seed):
    source = radio("16qam", snr_db=30, seed=seed)
    x, sent = source.read(6000)
    x = x * np.exp(0.8j * np.sin(np.arange(6000) / 300))
    result = score(receive(Receiver("single-carrier", **source.values), x), sent)
    assert result.symbols > 0.95 * sent.size
    assert result.error_rate < 0.01


@pytest.mark.parametrize("seed", [4, 7, 8])
def test_8psk_with_a_faint_clock_line_waits_until_it_can_tell_the_carrier_from_its_alias(seed):
    sent = np.random.default_rng(seed).choice(alphabet_of("8psk").points, 8000)
    x = signal.upfirdn(root_raised_cosine(np.arange(-64, 65) / 2, 0.08), sent, 2)[128:-128]
    x = x * np.exp(2j * np.pi * 0.04 * np.arange(len(x))) + 0.2 * noise(seed, len(x))
    result = score(receive(Receiver("single-carrier", **radio("8psk").values), x), sent[None])
    assert result.symbols > 7800
    assert result.error_rate < 0.02
