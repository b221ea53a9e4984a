"""Weak signals, any alphabet, and what the three block waveforms must refuse or own up to."""

import numpy as np
import pytest

from blindrx import Receiver, waveforms
from blindrx.settings import SettingsError
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from tests.helpers import noise
from tests.waveforms._blocks.links import LINKS, MIMO, PLAIN, rayleigh, receive
from tests.waveforms.zero_padded.measure import link

STAR = [1, -1, 1j, -1j, 2 + 2j, -2 - 2j, 2 - 2j, -2 + 2j]


def over(waveform, blocks, more=None, seed=1, **conditions):
    settings, shape = LINKS[waveform]
    conditions = {"taps": rayleigh(*shape, seed), "seed": seed, "carrier_offset": 1e3} | conditions
    return receive(waveform, settings | (more or {}), blocks, **conditions)


def on_air(waveform, count, more=None, snr_db=25):
    settings, shape = LINKS[waveform]
    radio = Radio(waveform, settings | (more or {}), taps=rayleigh(*shape, 1), seed=1, snr_db=snr_db)
    return radio.values, *radio.read(count)


def run(waveform, values, samples):
    receiver = Receiver(waveform, **values)
    return receiver.process(samples) + receiver.flush()


@pytest.mark.parametrize(
    ("name", "snr_db"), [("bpsk", 1), ("qpsk", 4), ("8psk", 10), ("16qam", 11), ("64qam", 18), ("16apsk", 13)]
)
def test_a_weak_signal_is_received_at_the_bound_and_states_its_noise(name, snr_db):
    weak = link(1, 2000, snr_db, (0.5, -0.4j), constellation=name)
    outputs = weak.outputs()
    result = score(outputs, weak.sent)
    assert (result.runs, result.symbols > 0.95 * weak.sent.size) == (1, True)
    assert result.error_rate > 0.03
    assert result.mer_db == pytest.approx(weak.bound_db, abs=0.25)
    stated = -10 * np.log10(np.hstack([out.noise for out in outputs]).mean())
    assert stated == pytest.approx(result.mer_db, abs=0.4)


@pytest.mark.parametrize("waveform", ["sync-equalizer", "mimo-zp"])
def test_several_antennas_lock_where_many_decisions_are_wrong(waveform):
    trial = over(waveform, 1000, snr_db=3)
    assert (trial.score.runs, trial.score.symbols > 0.95 * trial.sent.size) == (1, True)
    assert 0.04 < trial.score.error_rate < 0.35


@pytest.mark.parametrize("waveform", LINKS)
@pytest.mark.parametrize("name", ["32apsk", "128qam", "4pam", STAR])
def test_any_points(waveform, name):
    assert over(waveform, 400, {"constellation": name}, snr_db=34).whole


@pytest.mark.parametrize("waveform", LINKS)
@pytest.mark.parametrize(("name", "points"), [("16qam", 16), (STAR, 8)])
def test_an_unknown_alphabet_is_learned(waveform, name, points):
    values, samples, sent = on_air(waveform, 12_000, {"constellation": name}, 30)
    receiver = Receiver(waveform, **values | {"constellation": "unknown"})
    assert sum(out.symbols.size for out in receiver.process(samples)) > 0.9 * sent.size
    learned = receiver.status.constellation
    assert learned == name if isinstance(name, str) else len(learned.points) == points
    assert receiver.status.mer_db > 24


def test_a_pilot_block_needs_a_known_alphabet():
    with pytest.raises(SettingsError, match="known constellation"):
        Receiver("mimo-zp", sample_rate=1e6, **MIMO, constellation="unknown", pilot_interval=10)


@pytest.mark.parametrize(
    ("waveform", "sent", "told", "advice"),
    [
        ("zero-padded", {"constellation": "16qam"}, {"constellation": "qpsk"}, "16qam: set constellation"),
        ("zero-padded", {}, {"constellation": "bpsk"}, "qpsk: set constellation"),
        ("sync-equalizer", {"constellation": "8psk"}, {"constellation": "qpsk"}, "8psk: set constellation"),
        ("mimo-zp", {"constellation": "bpsk"}, {"constellation": "qpsk"}, "bpsk: set constellation"),
        ("zero-padded", {}, {"guard": 5}, "4 better: set guard"),
        ("zero-padded", {}, {"block_symbols": 15, "guard": 5}, "16 better: set block_symbols"),
        ("zero-padded", {}, {"block_symbols": 17, "guard": 3}, "16 better: set block_symbols"),
        ("zero-padded", {"precoder": "ofdm"}, {"precoder": "hadamard"}, "ofdm: set precoder"),
        ("sync-equalizer", {}, {"block_symbols": 17, "guard": 1}, "16 better: set block_symbols"),
        ("sync-equalizer", {}, {"guard_kind": "cyclic"}, "zero: set guard_kind"),
        ("mimo-zp", {}, {"block_symbols": 26, "guard": 4}, "27 better: set block_symbols"),
    ],
)
def test_a_wrong_setting_gives_no_symbols_and_is_named(waveform, sent, told, advice):
    values, samples, _ = on_air(waveform, 5000, sent)
    receiver = Receiver(waveform, **values | told)
    assert not receiver.process(samples)
    assert receiver.status.reason.endswith(advice)
    assert not receiver.flush()


def test_a_guard_that_swallows_a_symbol_is_refused_though_the_others_are_clean():
    assert not link(0, 200, 30, (0.0,)).outputs(block_symbols=15, guard=5)


@pytest.mark.parametrize("seed", range(12))
def test_a_short_block_is_not_read_a_quarter_turn_a_block_off(seed):
    short = link(seed, 500, 30, block_symbols=2, guard=2)
    outputs = short.outputs()
    assert not outputs or score(outputs, short.sent).error_rate < 0.02


def test_a_pulse_shows_a_carrier_that_is_a_quarter_of_the_symbol_rate_off():
    assert over("zero-padded", 400, {"sample_rate": 3e6, "guard": 8}, snr_db=25, carrier_offset=2e5).whole


@pytest.mark.parametrize("waveform", LINKS)
@pytest.mark.parametrize("harm", ["burst", "fade"])
def test_a_run_survives_harm_and_owns_up_to_it(waveform, harm):
    values, samples, sent = on_air(waveform, 8000)
    if harm == "burst":
        samples[:, 4000:4030] += 3 * samples.std() * noise(0, len(samples), 30)
    else:
        samples[:, 4000:4120] *= 0.02
    outputs = run(waveform, values, samples)
    assert score(outputs, sent).runs == 1
    stated = np.hstack([out.noise for out in outputs])
    symbols = np.hstack([out.symbols for out in outputs])
    errors = abs(symbols - (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) / 2**0.5) ** 2
    assert (errors > 0.3).sum() > 5
    assert (stated[errors > 0.3] > 0.05).all()
    assert (stated > 0.05).mean() < 0.05


@pytest.mark.parametrize("lost", [1, 3, 19])
def test_a_slip_in_a_weak_signal_starts_a_new_run(lost):
    weak = link(0, 1200, 6, (0.2, -0.1j))
    outputs = weak._replace(samples=np.delete(weak.samples, 12_000 + np.arange(lost), 1)).outputs()
    result = score(outputs, weak.sent)
    assert result.runs == 2
    assert result.error_rate < 0.05


def test_an_idle_pattern_comes_through_a_moving_channel_in_one_run():
    rng = np.random.default_rng(0)
    symbols = (rng.choice([-1, 1], (900, 16)) + 1j * rng.choice([-1, 1], (900, 16))) / 2**0.5
    symbols[300:600] = symbols[0, 0]
    sent, times = np.pad(symbols, ((0, 0), (0, 4))).ravel(), np.arange(18_000)
    clean = (sent + 0.3 * np.exp(2e-4j * times) * np.roll(sent, 2)) * np.exp(0.02j * times)
    result = score(run("zero-padded", PLAIN, clean + 0.05 * noise(1, 18_000)), symbols.reshape(1, -1))
    assert (result.runs, result.errors, result.symbols > 14_000) == (1, 0, True)


def test_sixteen_points_on_two_layers_in_fast_fading():
    assert over("mimo-zp", 1000, {"constellation": "16qam"}, 2, snr_db=25, doppler=200).whole


def spoil(rng, samples):
    count = samples.shape[1]
    part, times = slice(*np.sort(rng.integers(0, count, 2))), np.arange(count)
    match rng.integers(7):
        case 0:
            samples[:, part] = 0
        case 1:
            samples[:, part] *= 10.0 ** rng.choice([-15, -3, 3, 15])
        case 2:
            samples[:, part] = np.exp(2j * np.pi * rng.choice([0, 0.5, rng.random()]) * times)[part]
        case 3:
            samples[:, part] = np.resize(samples[0, : rng.choice([18, 20, 30, 40])], count)[part]
        case 4:
            samples[rng.integers(len(samples))] = 0
        case 5:
            samples[:] = samples[0].real if rng.random() < 0.5 else samples[0]
        case 6:
            samples[:, times % rng.choice([2, 20, 30, 500]) > 0] = 0


def some_settings(rng, waveform, method):
    while True:
        values = {"symbol_rate": 1e6, "sample_rate": rng.choice([1e6, 2e6]), "method": method}
        values |= {"block_symbols": int(rng.choice([2, 5, 16, 27])), "guard": int(rng.choice([1, 3, 4]))}
        values |= {
            "antennas": int(rng.integers(1, 4)),
            "constellation": str(rng.choice(["bpsk", "qpsk", "16apsk"])),
        }
        if waveform != "mimo-zp":
            values |= {"precoder": str(rng.choice(["identity", "ofdm"])), "channel_order": 3}
        try:
            return Radio(
                waveform, values | ({"pilot_interval": 8} if method == "semi-blind" else {}), snr_db=30
            )
        except SettingsError:
            continue


METHODS = [(name, method) for name in LINKS for method in waveforms.settings_class(name).METHODS]


@pytest.mark.parametrize(("waveform", "method"), METHODS)
def test_no_samples_raise_or_give_symbols_that_are_not_finite(waveform, method):
    survive(np.random.default_rng(METHODS.index((waveform, method))), waveform, method)


def survive(rng, waveform, method):
    radio = some_settings(rng, waveform, method)
    samples, receiver = radio.read(4000)[0], Receiver(waveform, **radio.values)
    spoil(rng, samples)
    outputs = receiver.process(samples)
    assert receiver.status.reason
    for out in outputs + receiver.flush():
        assert np.isfinite(out.symbols).all()
        assert ((out.noise > 0) & np.isfinite(out.noise)).all()
