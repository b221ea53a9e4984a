import numpy as np
import pytest
from scipy import signal

from blindrx import Receiver
from blindrx.settings import SettingsError
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from tests.helpers import noise, receive, runs
from tests.waveforms.fsk.links import (
    PREAMBLE,
    RATE,
    bursts_in_audio,
    compare,
    in_noise,
    modulated,
    open_squelch,
    shaped,
    symbols,
)

AUDIO = {"sample_rate": RATE, "symbol_rate": 9600, "discriminated": True}
IQ = {"sample_rate": RATE, "symbol_rate": 4800}


def received(samples, settings, cuts=(), **more):
    outputs = receive(Receiver("fsk", **settings | more), samples[None], list(cuts))
    return [(index, run[0]) for index, run in runs(outputs)]


def assert_one_run(samples, sent, settings, most_wrong=0, **more):
    ((_, soft),) = received(samples, settings, **more)
    came, wrong = compare(soft, sent, more.get("levels", 2))
    assert came > len(sent) - 25
    assert wrong <= most_wrong
    return soft


def hiss(count, level):
    return level * np.random.default_rng(5).standard_normal(count)


@pytest.mark.parametrize(
    ("levels", "index", "esn0_db"),
    [(2, 0.32, 14), (2, 0.5, 11), (2, 1, 14), (2, 4, 20), (4, 0.27, 19), (4, 1, 22)],
)
def test_any_index_off_centre_with_the_higher_frequency_positive(levels, index, esn0_db):
    sent = symbols(1, 3000, levels)
    x = modulated(sent, index) * np.exp(2j * np.pi * 0.04 * np.arange(30_000))
    assert_one_run(in_noise(x, esn0_db), sent, IQ, 6, levels=levels)


def test_a_large_index_in_noise_does_not_click():
    """Behind a hard limiter, one symbol in 200 is wrong here."""
    sent = symbols(1, 6000)
    assert_one_run(in_noise(modulated(sent, 2, smoothing=0.01), 12), sent, IQ, 12)


def test_a_deviation_that_is_given_may_be_wider():
    sent = symbols(1, 1000)
    x = in_noise(modulated(sent, 20, 40), 26, 40)
    assert_one_run(x, sent, IQ, symbol_rate=1200, deviation=12_000)


def test_feedback_takes_a_weak_signal_past_a_plain_discriminator():
    """At 8 dB a discriminator gets one symbol in 60 wrong."""
    sent = symbols(2, 6000)
    assert_one_run(in_noise(modulated(sent, 0.5), 8), sent, IQ, 30)


@pytest.mark.parametrize(("rate", "centre", "index"), [(1200, 1700, 1000 / 1200), (4800, 3600, 0.5)])
def test_real_tones_with_one_louder_than_the_other(rate, centre, index):
    sent = symbols(3, 1500)
    x = modulated(sent, index, RATE // rate)
    x = (x * np.exp(2j * np.pi * centre / RATE * np.arange(len(x)))).real
    x = signal.lfilter([1], [1, -0.85], x + hiss(len(x), 0.1))  # de-emphasis
    assert_one_run(x, sent, IQ, symbol_rate=rate, center_offset=centre)


def test_the_carrier_is_followed_through_doppler_and_a_step():
    sent, n = symbols(4, 8000), np.arange(80_000)
    hertz = 1500 * n / len(n) + 600 * (n > 40_000)
    x = in_noise(modulated(sent, 0.5) * np.exp(2j * np.pi * np.cumsum(hertz) / RATE), 18)
    assert_one_run(x, sent, IQ, 10)
    receiver = Receiver("fsk", **IQ)
    receiver.process(x)
    assert receiver.status.carrier_offset == pytest.approx(hertz[-1], abs=300)


def test_a_second_antenna_helps():
    sent = symbols(5, 3000)
    both = np.stack([in_noise(turn * modulated(sent, 1), 8, seed=seed) for seed, turn in enumerate((1, -1))])
    one, two = (runs(receive(Receiver("fsk", **IQ, antennas=n), both[:n]))[0][1][0] for n in (1, 2))
    assert compare(two, sent)[1] < compare(one, sent)[1] / 3


def test_a_stronger_neighbour_is_not_taken():
    sent = symbols(6, 2000)
    neighbour = 5 * modulated(symbols(7, 2000), 0.5) * np.exp(2j * np.pi * 0.26 * np.arange(20_000))
    assert_one_run(in_noise(modulated(sent, 0.5) + neighbour, 20), sent, IQ)
    assert received(in_noise(neighbour, 20), IQ) == []


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_short_bursts_in_louder_noise_come_whole_and_alone(seed):
    audio, sent, starts = bursts_in_audio(seed, [200, 1000, 160, 400])
    found = received(audio, AUDIO)
    assert [index for index, _ in found] == pytest.approx(starts, abs=150)
    for (_, soft), burst in zip(found, sent, strict=True):
        data = burst[len(PREAMBLE) // 2 : -2]
        assert compare(soft, data) == (len(data), 0)
        assert len(soft) < len(burst) + 40


def test_where_weak_bursts_are_cut_changes_nothing():
    audio, *_ = bursts_in_audio(4, [1500, 300, 2500], hiss=0.9)
    cuts = np.sort(np.random.default_rng(0).integers(0, len(audio), 150))
    whole, pieces = received(audio, AUDIO), received(audio, AUDIO, cuts)
    assert len(whole) >= 3
    assert [index for index, _ in whole] == [index for index, _ in pieces]
    for (_, a), (_, b) in zip(whole, pieces, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3)


def test_a_narrow_radio_with_tight_ac_coupling_is_equalized():
    sent = symbols(8, 4000)
    audio = signal.lfilter([1, -1], [1, -0.985], shaped(sent, 5, 0.55)) + hiss(20_000, 0.05)
    assert compare(audio[2::5], sent)[1] > 20
    assert_one_run(audio, sent, AUDIO, 2)


def test_a_step_in_the_baseline_keeps_the_run():
    sent = symbols(9, 4000)
    assert_one_run(shaped(sent, 5) + 2 * (np.arange(20_000) > 12_000) + hiss(20_000, 0.2), sent, AUDIO, 20)


def test_a_long_steady_level_is_not_taken_for_the_baseline():
    sent = np.r_[symbols(10, 1500), np.ones(300), symbols(11, 500)]
    assert_one_run(shaped(sent, 5) + hiss(11_500, 0.2), sent, AUDIO)


def test_a_bare_carrier_ends_the_run():
    ((_, soft),) = received(shaped(np.r_[symbols(10, 1500), np.ones(6000)], 5) + hiss(37_500, 0.2), AUDIO)
    assert len(soft) < 3000


@pytest.mark.parametrize("ppm", [-10_000, 3000])
def test_a_weak_signal_on_a_wrong_clock_does_not_slip(ppm):
    sent = symbols(12, 20_000)
    audio = np.interp(np.arange(0, 100_000, 1 + ppm / 1e6), np.arange(100_000), shaped(sent, 5))
    audio += hiss(len(audio), 1.0)
    soft = assert_one_run(audio, sent, AUDIO, 700)
    receiver = Receiver("fsk", **AUDIO)
    outputs = receiver.process(audio)
    assert receiver.status.clock_offset_ppm == pytest.approx(ppm, abs=300)
    assert np.mean(outputs[-1].noise) / 2 == pytest.approx(np.var(soft) - 1, rel=0.25)


IMPOSTORS = {
    "an open squelch": lambda: open_squelch(1, 200_000, 5),
    "clipped noise": lambda: shaped(symbols(1, 100_000), 1, 0.6),
    "a whistle": lambda: np.sin(0.47 * np.arange(50_000)),
    "a preamble alone": lambda: shaped(np.resize(PREAMBLE, 5000), 5),
    "twice the rate": lambda: shaped(symbols(1, 20_000), 5)[::2],
    "half the rate": lambda: shaped(symbols(1, 3000), 10),
    "four levels": lambda: shaped(symbols(1, 6000, 4), 5),
}


@pytest.mark.parametrize("kind", IMPOSTORS)
def test_other_audio_gives_nothing(kind):
    audio = IMPOSTORS[kind]()
    assert received(audio + hiss(len(audio), 0.05), AUDIO) == []


def test_two_levels_are_not_taken_for_four():
    assert received(shaped(symbols(1, 6000), 5) + hiss(30_000, 0.2), AUDIO, levels=4) == []


@pytest.mark.parametrize(("constellation", "levels"), [("bpsk", 2), ("8psk", 2), ("16qam", 2), ("16qam", 4)])
def test_psk_and_qam_give_nothing(constellation, levels):
    x, _ = Radio("single-carrier", IQ | {"constellation": constellation}, snr_db=20, multipath=False).read(
        40_000
    )
    assert received(x[0], IQ, levels=levels) == []


@pytest.mark.parametrize("constellation", ["qpsk", "8psk", "16qam"])
@pytest.mark.parametrize(("snr_db", "seed"), [(9, 13), (9, 1), (16, 2)])
def test_psk_and_qam_with_echoes_give_nothing(constellation, snr_db, seed):
    radio = Radio("single-carrier", IQ | {"constellation": constellation}, snr_db=snr_db, seed=seed)
    assert received(radio.read(40_000)[0][0], IQ) == []


@pytest.mark.parametrize("settings", [{"levels": 4}, {"discriminated": True}, {"deviation": 300e3}])
def test_the_simulator_sends_what_the_settings_say(settings):
    radio = Radio("fsk", settings)
    samples, sent = radio.read(30_000)
    assert samples.imag.any() != ("discriminated" in settings)
    outputs = receive(Receiver("fsk", **radio.values), samples)
    assert outputs[0].constellation == ("4pam" if "levels" in settings else "bpsk")
    result = score(outputs, sent)
    assert result.symbols > 0.98 * sent.size
    assert result.error_rate < 1e-3


def test_the_channel_is_the_response_of_the_audio():
    sent = symbols(13, 4000)
    receiver = Receiver("fsk", **AUDIO)
    receiver.process(shaped(sent + 0.3 * np.roll(sent, 2), 5) + 0.05 * noise(1, 20_000).real)
    taps = receiver.channel()[0, 0].real
    assert taps[taps.argmax() + 4] / taps.max() == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"levels": 3}, "levels = 3: it should be 2 or 4"),
        ({"constellation": "qpsk"}, "takes `levels` instead"),
        ({"symbol_rate": 30_000}, "symbol_rate = .* to 24000"),
        ({"deviation": 30_000}, "deviation = .* at most 24000"),
        ({"center_offset": 1700}, "center_offset = .* one real signal"),
        ({"antennas": 2}, "antennas = 2: .* one real signal"),
    ],
)
def test_wrong_settings_are_named(change, words):
    with pytest.raises(SettingsError, match=words):
        Receiver("fsk", **AUDIO | change)
