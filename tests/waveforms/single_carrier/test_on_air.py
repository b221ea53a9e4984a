"""What stations meet: weak signals, Doppler, bursts, idle patterns, fades, neighbours, and wrong settings."""

import numpy as np
import pytest
from scipy import signal

from blindrx import Receiver
from blindrx.dsp.alphabet import alphabet_of
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from tests.helpers import noise, receive, runs
from tests.waveforms.single_carrier.air import data, new_receiver, on_air
from tests.waveforms.single_carrier.theory import RATE, radio


def assert_whole(outputs, sent, error_rate=1e-3):
    result = score(outputs, sent[None])
    assert (result.runs, result.symbols > len(sent) - 40) == (1, True)
    assert result.error_rate <= error_rate


@pytest.mark.parametrize(
    ("name", "snr_db"), [("bpsk", -1), ("qpsk", 1.5), ("8psk", 7.5), ("16qam", 9), ("64qam", 15.5)]
)
def test_a_weak_signal_is_received_near_the_matched_filters_bound_and_its_figures_are_true(name, snr_db):
    sent, receiver = data(name, 50_000), new_receiver(name)
    outputs = receiver.process(on_air(sent, snr_db))
    stated = receiver.status.mer_db
    result = score(outputs := outputs + receiver.flush(), sent[None])
    assert (result.runs, result.symbols > 49_000) == (1, True)
    assert -0.1 < snr_db - result.mer_db < 0.4
    assert stated == pytest.approx(result.mer_db, abs=0.6)
    assert -10 * np.log10(np.hstack([out.noise for out in outputs]).mean()) == pytest.approx(snr_db, abs=0.5)


def test_min_mer_db_keeps_poorer_symbols_back_and_says_so():
    x = on_air(data("qpsk", 8000), 10)
    assert sum(out.symbols.size for out in receive(new_receiver(min_mer_db=8), x)) > 7900
    receiver = new_receiver(min_mer_db=12)
    assert receiver.process(x) == []
    assert (receiver.status.locked, "min_mer_db" in receiver.status.reason) == (False, True)


@pytest.mark.parametrize("carrier", [-0.48, -0.26, 0.13, 0.37])
@pytest.mark.parametrize("name", ["qpsk", "8psk"])
def test_the_carrier_is_found_anywhere_in_its_range_and_not_on_an_alias(name, carrier):
    sent = data(name, 6000)
    assert_whole(receive(new_receiver(name), on_air(sent, 22, carrier)), sent)


def test_a_whole_uncorrected_pass_is_one_run():
    sent, t = data("bpsk", 60_000), np.linspace(-2.5, 2.5, 24 * 60_000)
    x = on_air(sent, 12, -3000 / 1200 * t / np.sqrt(1 + t * t), sps=24)  # 600 Hz/s at its steepest
    assert_whole(receive(new_receiver("bpsk", 24, carrier_range=10e3), x), sent)


def test_a_clock_one_percent_off_at_few_samples_a_symbol():
    sent = data("qpsk", 6000)
    x = signal.resample_poly(on_air(sent, 20), 1, 3)
    assert_whole(receive(new_receiver(sps=4 / 3 * 1.009), x), sent)


@pytest.mark.parametrize("lead", [[], [0.7071 + 0.7071j] * 64, [0.7071 + 0.7071j, -0.7071 - 0.7071j] * 40])
def test_short_bursts_come_out_whole_and_the_pauses_blame_nothing(lead):
    receiver = new_receiver()
    for seed in range(4):
        sent = data("qpsk", 220, seed)
        x = on_air(np.r_[np.zeros(900 + 37 * seed), lead, sent, np.zeros(3000)], 22, 0.001 * seed, seed)
        ((_, z),) = runs(receiver.process(x))
        assert abs(np.correlate(alphabet_of("qpsk").decide(z[0]), sent)).max() == pytest.approx(220, abs=0.1)
        assert z.size < 220 + len(lead) + 16
        assert receiver.status.reason.startswith("waiting")


def test_the_first_samples_of_a_burst_cost_no_attempt_of_their_own():
    receiver = new_receiver()
    for seed in range(8):
        receiver.process(on_air(np.r_[np.zeros(1500 + 29 * seed), data("qpsk", 1500, seed)], 22, 0, seed))
    assert (receiver.status.counts["acquisitions"], receiver.status.counts["failed_acquisitions"]) == (8, 0)


@pytest.mark.parametrize("carrier", [0, 0.02])
@pytest.mark.parametrize("pattern", [[1], [1, -1], [1, 1, 1, 1, 1, 1, 1, -1]])
def test_an_idle_pattern_comes_through_inside_a_run(pattern, carrier):
    sent = np.r_[data("bpsk", 3000), np.resize(pattern, 6000), data("bpsk", 1500, 1)]
    assert_whole(receive(new_receiver("bpsk"), on_air(sent, 15, carrier)), sent)


def test_the_clock_recovers_from_what_it_drifted_during_a_pattern():
    sent = np.r_[data("bpsk", 3000), np.ones(2000), data("bpsk", 3000, 1)]
    x = on_air(sent, 20, sps=8)
    x = np.delete(x, [32_000, 36_000])  # a quarter of a symbol, where nothing shows it
    outputs = receive(new_receiver("bpsk", 8), x, range(0, len(x), 4096))
    assert_whole(outputs, sent, 0.003)
    assert outputs[-2].noise.mean() < 0.02


def test_a_short_fade_keeps_the_run_and_the_noise_owns_up():
    sent = data("qpsk", 8000)
    outputs = receive(new_receiver(), on_air(sent * (abs(np.arange(8000) - 5000) > 60), 20))
    assert_whole(outputs, sent, 0.02)
    stated = np.hstack([out.noise for out in outputs])[0]
    assert stated[4960:5030].min() > 0.3
    assert np.median(stated) < 0.012


@pytest.mark.parametrize(("frequency", "level"), [(0.23, 1), (0.8, 10)])
def test_a_tone_in_or_beside_the_band_is_taken_out(frequency, level):
    sent = data("qpsk", 10_000)
    x = on_air(sent, 20) + level * np.exp(2j * np.pi * frequency / 4 * np.arange(40_000))
    assert_whole(receive(new_receiver(), x), sent)


def test_iq_imbalance_is_corrected():
    sent = data("64qam", 60_000)
    x = on_air(sent, 35, 0.02)
    skewed = 1.12 * x.real + 1j * (x.imag + 0.09 * x.real)  # an image 23 dB down
    outputs = receive(new_receiver("64qam"), skewed, range(0, len(x), 20_000))
    assert score(outputs[-4:], sent[None]).mer_db > 32


def test_feedback_does_not_lock_on_every_second_symbol_of_a_signal_with_echoes():
    settings = {"sample_rate": 1e6, "symbol_rate": 500e3, "constellation": "16qam"}
    for seed in range(40):
        samples = Radio("single-carrier", settings, snr_db=30, seed=seed).read(10_000)[0]
        assert not Receiver("single-carrier", **settings | {"symbol_rate": 250e3}).process(samples)


@pytest.mark.parametrize("told", [600, 900, 1152, 1250, 2400])
def test_a_wrong_symbol_rate_gives_nothing_and_is_named(told):
    receiver = new_receiver(sps=8, symbol_rate=told)
    assert receive(receiver, on_air(data("qpsk", 12_000), 25, sps=8)) == []
    assert receiver.status.reason == "the signal is about 1200 Bd: set symbol_rate"


def test_a_centre_that_is_off_is_named_and_the_advice_outlasts_the_burst():
    receiver = new_receiver(sps=16)
    assert receiver.process(on_air(data("qpsk", 6000), 25, 3.0, sps=16)) == []
    reason = receiver.status.reason
    assert float(reason.removeprefix("the signal is at about ").split()[0]) == pytest.approx(3600, abs=60)
    assert reason.endswith("set center_offset")
    receiver.process(0.1 * noise(1, 1_200_000))
    assert receiver.status.reason == reason


def test_a_neighbour_is_not_blamed_between_healthy_bursts():
    wanted = on_air(np.r_[data("qpsk", 3000), np.zeros(30_000)], 25, sps=16)
    receiver = new_receiver(sps=16)
    assert receiver.process(wanted + on_air(data("qpsk", 33_000, 1), 60, 4.0, sps=16))
    assert receiver.status.reason.startswith("waiting")


def test_qam_that_carries_text_comes_out_right_or_not_at_all():
    text = np.random.default_rng(1).choice(np.frombuffer(b"etaoin shrdlu,etao cm.", np.uint8), 6000)
    sent = alphabet_of("16qam").points[np.column_stack([text >> 4, text & 15]).ravel()]
    assert score(receive(new_receiver("16qam"), on_air(sent, 28)), sent[None]).errors <= 12


def test_clipping_is_a_warning():
    x, receiver = on_air(data("qpsk", 20_000), 25), new_receiver()
    receiver.process(x)
    assert receiver.status.warnings == ()
    receiver.process(np.clip(x.real, -0.6, 0.6) + 1j * np.clip(x.imag, -0.6, 0.6))
    assert "clipping" in receiver.status.warnings[0]


def test_a_small_retune_keeps_the_run_and_a_large_one_ends_it():
    sent, receiver = data("qpsk", 9000), new_receiver(center_offset=100)
    offsets = np.repeat([100, 120, 720], 12_000)
    outputs = []
    for part, offset in zip(np.split(on_air(sent, 20, offsets / 1200), 3), offsets[::12_000], strict=True):
        outputs += receiver.retune(offset) + receiver.process(part)
    result = score(outputs + receiver.flush(), sent[None])
    assert (result.runs, result.symbols > 8970, result.errors < 4) == (2, True, True)
    assert outputs[-1].settings.center_offset + outputs[-1].carrier_offset == pytest.approx(720, abs=0.5)


def test_leakage_from_outside_the_band_is_not_a_signal():
    source = radio(sps=40, snr_db=np.inf, carrier_offset=10 * RATE)
    assert receive(Receiver("single-carrier", **source.values), source.read(400_000)[0]) == []


def test_errors_that_a_null_colours_do_not_pass_for_a_moving_channel():
    """They come in clumps, so the error power of 32 symbols varies far more than white noise's would."""
    receiver, spans = new_receiver(sps=2), []
    x = on_air(np.convolve(data("qpsk", 600_000), [1, 0.8])[:-1], 19.5, sps=2)
    for part in np.split(x, 100):
        assert receiver.process(part)
        spans.append(receiver._engine._tracker._pass._machine.learner.pace.span)
    assert 13 < receiver.status.mer_db < 16
    assert np.median(spans) > 500
