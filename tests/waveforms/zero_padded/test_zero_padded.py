"""The streaming receiver against the known-channel bound."""

import numpy as np
import pytest

from blindrx import Receiver
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from tests.waveforms.zero_padded.measure import ZEROS, link

SKEWED = np.eye(16) + 0.1 * np.random.default_rng(0).normal(size=(16, 16))


def over_the_air(count, settings, **conditions):
    radio = Radio("zero-padded", {"symbol_rate": 1e6} | settings, **{"snr_db": 25} | conditions)
    samples, sent = radio.read(count)
    receiver = Receiver("zero-padded", **radio.values)
    outputs = receiver.process(samples)
    status = receiver.status
    result = score(outputs + receiver.flush(), sent)
    assert result.runs == 1
    assert result.symbols > 0.97 * sent.size
    return result, status


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"constellation": "bpsk", "snr_db": 12, "precoder": "hadamard"},
        {"constellation": "8psk", "snr_db": 25, "precoder": "ofdm"},
        {"constellation": "64qam", "snr_db": 32, "precoder": SKEWED},
        {"constellation": "256qam", "snr_db": 38},
        {"antennas": 8, "snr_db": 3},
        {"block_symbols": 5, "guard": 6},
        {"block_symbols": 64, "guard": 16, "constellation": "16qam", "snr_db": 28, "precoder": "ofdm"},
        {"guard": 3, "channel_order": 4, "antennas": 2},
    ],
)
def test_auto_is_at_the_bound(settings):
    assert link(1, 400, **settings).loss_db() < 0.4


def test_a_short_burst_needs_only_its_own_samples():
    result = score((burst := link(1, 24)).outputs(), burst.sent)
    assert result.symbols >= 22 * 16
    assert result.errors == 0


@pytest.mark.parametrize(
    ("method", "channel", "within_db"),
    [
        ("subspace-mmse", "mixed", 0.3),
        ("subspace-zf", "mixed", 0.3),
        ("best-delay", "mixed", 1),
        ("best-delay", "maximum phase", 1),
        *((f"direct{rule}", "minimum phase", 1) for rule in ("", "-lms", "-rls")),
        *((f"dual{rule}", "maximum phase", 1) for rule in ("", "-lms", "-rls")),
    ],
)
def test_each_method_on_a_channel_that_suits_it(method, channel, within_db):
    assert link(0, 600, 25, ZEROS[channel], precoder="ofdm").loss_db(method=method) < within_db


def test_a_method_learns_nothing_from_decisions():
    """Decisions would rescue the direct equalizer from a channel that its delay does not suit."""
    assert link(0, 300, 25, ZEROS["mixed"]).outputs(method="direct") == []


@pytest.mark.parametrize(("method", "order"), [("subspace-mmse", None), ("direct", None), ("best-delay", 4)])
def test_a_guard_longer_than_the_channel(method, order):
    assert link(0, 400, 25, ZEROS["minimum phase"], guard=8).loss_db(method=method, channel_order=order) < 1


def test_subspace_combines_antennas():
    assert link(0, 400, antennas=3).loss_db(method="subspace-mmse") < 0.4


def test_knowing_the_colour_of_the_noise_helps():
    coloured = link(0, 1000, 14, ZEROS["mixed"], colour=(1, 0.9j), method="subspace-mmse")
    assert coloured.loss_db(noise_correlation=[0.9j / 1.81]) < coloured.loss_db() - 0.1


@pytest.mark.parametrize(
    ("method", "doppler", "within_db"), [("auto", 1e-4, 1.5), ("subspace-mmse", 1e-5, 2)]
)
def test_a_fading_channel_is_followed(method, doppler, within_db):
    assert link(1, 1500, doppler=doppler).loss_db(method=method) < within_db


def test_a_drifting_carrier_is_followed():
    still = link(1, 2000)
    sweep = np.exp(1j * np.pi * 2e-7 * np.arange(still.samples.shape[1]) ** 2)  # by 0.8% of the symbol rate
    assert still._replace(samples=still.samples * sweep).loss_db() < 0.4


@pytest.mark.parametrize(
    ("rate", "ppm", "method"), [(2e6, -4000, "auto"), (4.8e6, 100, "auto"), (2.5e6, 300, "subspace-mmse")]
)
def test_pulse_shaped_input_with_carrier_and_clock_offsets(rate, ppm, method):
    settings = {"sample_rate": rate, "constellation": "16qam", "method": method}
    result, status = over_the_air(
        100_000, settings, carrier_offset=9e4, clock_offset_ppm=ppm, multipath=False
    )
    assert (
        result.mer_db > 25 + 10 * np.log10(40 / 32) - 0.7
    )  # the guard's share of the energy is the symbols'
    assert status.mer_db == pytest.approx(result.mer_db, abs=1)
    assert status.carrier_offset == pytest.approx(9e4, abs=30)
    assert status.clock_offset_ppm == pytest.approx(ppm, abs=20)


def test_at_one_sample_a_symbol_the_blocks_follow_a_sliding_clock():
    result, status = over_the_air(100_000, {"sample_rate": 1e6}, clock_offset_ppm=150)  # by 15 symbols
    assert result.error_rate < 1e-3
    assert status.clock_offset_ppm == pytest.approx(150, abs=10)


@pytest.mark.parametrize("precoder", ["identity", "ofdm"])
def test_any_slip_within_a_block_starts_a_new_run(precoder):
    whole = link(0, 300, 25, (0.2, -0.1j), precoder=precoder)
    for lost in range(1, 20):
        result = score(
            whole._replace(samples=np.delete(whole.samples, 3000 + np.arange(lost), 1)).outputs(), whole.sent
        )
        assert (result.runs, lost) == (2, lost)
        assert result.error_rate < 0.02


def test_a_signal_that_follows_noise_of_its_own_power_is_found_at_the_flush():
    burst = link(1, 200)
    noise = (
        np.random.default_rng(0).normal(size=(1, 60_000, 2)).view(complex)[..., 0]
        * burst.samples.std()
        / 2**0.5
    )
    outputs = burst._replace(samples=np.hstack([noise, burst.samples])).outputs()
    assert score(outputs, burst.sent).symbols > 0.9 * burst.sent.size


def test_each_carrier_of_ofdm_knows_its_noise():
    fading = link(0, 1500, 20, (0.9, -0.5j), precoder="ofdm")
    outputs = fading.outputs()
    symbols, noise = (
        np.hstack([getattr(o, name) for o in outputs]).reshape(-1, 16) for name in ("symbols", "noise")
    )
    errors = abs(symbols - (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) / 2**0.5) ** 2
    assert noise.mean(0).max() > 5 * noise.mean(0).min()
    assert np.allclose(errors.mean(0), noise.mean(0), rtol=0.2)


@pytest.mark.parametrize(("rate", "method"), [(1e6, "auto"), (3e6, "auto"), (2e6, "subspace-zf")])
def test_cuts_change_nothing_while_it_adapts(rate, method):
    settings = {"sample_rate": rate, "symbol_rate": 1e6, "method": method}
    radio = Radio("zero-padded", settings, snr_db=22, doppler=10, rice_factor=3, clock_offset_ppm=30)
    samples, runs = radio.read(40_000)[0], []
    for cuts in ([], np.sort(np.random.default_rng(0).integers(0, 40_000, 200))):
        receiver = Receiver("zero-padded", **radio.values)
        outputs = [out for part in np.split(samples, cuts, 1) for out in receiver.process(part)]
        runs.append(np.hstack([out.symbols for out in outputs + receiver.flush()]))
    assert np.allclose(*runs, atol=1e-3)


def test_a_channel_that_starts_to_move_is_caught():
    still = link(0, 6000, 20, (0.3j,))
    times = np.maximum(np.arange(still.samples.shape[1]) - 100_000, 0)
    echo = 0.4 * (1 - np.cos(2 * np.pi * 3e-5 * times)) * np.roll(still.samples, 2)
    result = score(still._replace(samples=still.samples + echo).outputs(), still.sent)
    assert (result.runs, result.errors) == (1, 0)
    assert result.mer_db > still.bound_db - 0.5


@pytest.mark.parametrize(("blocks", "locks"), [(31, False), (48, True)])
def test_the_subspace_method_waits_for_as_many_blocks_as_a_block_has_symbols(blocks, locks):
    settings = {"symbol_rate": 1e6, "sample_rate": 1e6, "method": "subspace-zf"}
    radio = Radio("zero-padded", settings, snr_db=40, multipath=False)
    receiver = Receiver("zero-padded", **radio.values)
    assert bool(receiver.process(radio.read(40 * blocks)[0]) + receiver.flush()) == locks
