"""Acquisition's kernels against plain NumPy, and against theory."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from blindrx import Receiver
from blindrx.sim.radio import Radio
from blindrx.waveforms.single_carrier.acquire import starts
from blindrx.waveforms.single_carrier.acquire.capture import Capture
from blindrx.waveforms.single_carrier.acquire.clock import find_clock
from blindrx.waveforms.single_carrier.acquire.opening import modulated
from blindrx.waveforms.single_carrier.acquire.refine import _local_gains
from blindrx.waveforms.single_carrier.acquire.wiener import Designer, estimate_channel
from blindrx.waveforms.single_carrier.auto import layout_of
from blindrx.waveforms.single_carrier.taps import in_time
from tests.helpers import noise, power_db, receive
from tests.waveforms.single_carrier.air import data, new_receiver, on_air


def layout(name="qpsk", **more):
    return layout_of(new_receiver(name, sps=2, **more).settings)


@pytest.mark.parametrize(("count", "antennas"), [(400, 1), (1025, 2), (9000, 1)])
def test_the_clock_and_the_centre_of_the_band_are_found(count, antennas):
    x = [on_air(data("qpsk", count), 15, -0.3, seed, sps=3) for seed in range(antennas)]
    clock = find_clock(np.array(x, np.complex64), 3 * 1.004, 0.5)
    assert clock.visible
    assert clock.error == pytest.approx(0.004, abs=0.2 / count)
    assert clock.centre == pytest.approx(-0.3, abs=0.04)


@pytest.mark.parametrize(("count", "antennas"), [(1024, 1), (1100, 1), (1500, 2)])
def test_noise_shows_a_clock_about_once_in_500_windows_however_it_is_padded(count, antennas):
    assert sum(find_clock(noise(seed, antennas, count), 2, 0.5).visible for seed in range(3000)) <= 15


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("name", ["qpsk", "bpsk"])
def test_a_design_is_the_least_squares_fit_at_its_shift(name, feedback):
    sent, lags = data(name, 3000).astype(np.complex64), 4
    rows = np.array([np.convolve(sent, noise(row, 4))[: len(sent)] for row in range(2)]) + 0.3 * noise(
        5, 2, 3000
    )
    designer = Designer(layout(name, equalizer_taps=2 * lags), rows, sent[:-lags])
    designs = [designer.design(feedback, shift) for shift in range(-2, 3)]
    for design in designs:
        n = np.arange(8, 2990)
        windows = [sliding_window_view(row, lags)[n + design.shift] for row in rows]
        y = np.hstack(windows + [sliding_window_view(sent, lags)[n - lags]] * feedback)
        z, y = y @ design.taps.ravel(), np.hstack([y.real, y.imag]) if name == "bpsk" else y
        best = y @ np.linalg.lstsq(y, sent[n], rcond=None)[0]
        best /= np.mean(best * sent[n].conj())
        assert power_db((z.real if name == "bpsk" else z) - best) < power_db(best - sent[n]) - 15
        assert design.noise == pytest.approx(
            np.mean(abs(best - sent[n]) ** 2) * (1 + (name == "bpsk")), rel=0.06
        )
    assert designer.design(feedback).noise <= 1.005 * min(design.noise for design in designs)


def test_the_channel_estimate_is_the_response_at_half_symbols():
    sent, response = data("qpsk", 2000), noise(1, 2, 8)
    rows = np.array([np.convolve(sent, taps[phase::2])[:2000] for taps in response for phase in range(2)])
    found = estimate_channel(rows, sent, 4)
    assert found[:, 0] == pytest.approx(np.pad(response, ((0, 0), (4, 4))), abs=1e-3)


def test_modulated_taps_give_the_same_output_without_the_carrier():
    capture = Capture.of(layout(), on_air(data("qpsk", 500), 30, 0, sps=2)[None], 0, 0)
    taps = starts.matched_filter(capture.layout, capture.covariance)
    ratio = capture.tuned(0.01).filtered(modulated(taps, 0.01)) / capture.filtered(taps)
    assert ratio / ratio[0] == pytest.approx(np.exp(-0.02j * np.pi * np.arange(len(ratio))), abs=0.01)


def test_an_earlier_equalizer_is_moved_by_quarters_of_a_symbol():
    def pulse(delay):
        return np.exp(-(((np.arange(32) - 16 - delay) / 3) ** 2)) * [[1], [1j]]

    moved = starts.at_each_timing(pulse(0).reshape(2, 16, 2).swapaxes(1, 2).reshape(4, 16))
    for taps, delay in zip(moved, (-1, -0.5, 0, 0.5), strict=True):
        assert in_time(taps) == pytest.approx(pulse(delay), abs=1e-3)


def test_local_gains_are_a_ratio_of_two_moving_averages_in_turn():
    def smooth(values):
        return ndimage.uniform_filter1d(ndimage.uniform_filter1d(values, 21), 21)

    z, decisions, work = noise(1, 200), noise(2, 200), np.zeros((3, 221), complex)
    expected = smooth(z * decisions.conj()) / smooth(abs(decisions) ** 2)
    assert _local_gains(z, decisions, 21, work) == pytest.approx(expected.var(), rel=1e-4)
    assert work[0, :200] == pytest.approx(expected, abs=1e-5)


def test_a_burst_shorter_than_two_equalizers_comes_out():
    burst = on_air(np.r_[np.zeros(1000), data("qpsk", 250), np.zeros(1000)], 25)
    outputs = receive(new_receiver(equalizer_taps=256), burst)
    assert sum(output.symbols.size for output in outputs) == pytest.approx(250, abs=10)


@pytest.mark.parametrize(("name", "echo"), [("qpsk", 0), ("qpsk", 0.95), ("bpsk", 0)])
def test_a_tracker_keeps_nothing_of_the_run_before(name, echo):
    """The first signal has a null, and ends in numbers that overflow."""
    first, second = (
        on_air(np.convolve(data(name, 6000, seed), [1, gain]), 16, seed=seed)
        for seed, gain in enumerate((0.9, echo))
    )
    used, fresh = new_receiver(name), new_receiver(name)
    assert receive(used, np.r_[first, 1e11 * noise(1, 3000)])
    used._conditioner, used._engine._demodulator._last = new_receiver(name)._conditioner, None
    after, alone = (np.hstack([one.symbols for one in receive(each, second)]) for each in (used, fresh))
    np.testing.assert_array_equal(after, alone)


@pytest.mark.parametrize(("name", "least_db"), [("bpsk", -2), ("qpsk", 1)])
def test_a_weak_signal_of_twice_the_rate_does_not_lock_on_every_second_symbol(name, least_db):
    values, locked = {"sample_rate": 1e6, "symbol_rate": 250e3, "constellation": name}, []
    for seed in range(250):
        rng = np.random.default_rng(seed)
        air = {"snr_db": least_db + rng.uniform(0, 4) ** 2, "carrier_offset": rng.uniform(-1e4, 1e4)}
        radio = Radio(
            "single-carrier", values | {"symbol_rate": 500e3}, seed=seed, multipath=seed % 3 > 0, **air
        )
        samples, _ = radio.read(int(rng.choice([1200, 4000, 30_000])))
        locked += [seed] * bool(receive(Receiver("single-carrier", **values), samples))
    assert not locked
