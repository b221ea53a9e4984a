import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from blindrx.frontend.conditioner import Conditioner
from blindrx.frontend.tuner import Tuner
from blindrx.settings import Settings
from tests.helpers import noise, power_db


def front_end(sample_rate=2.0, **more):
    tuner = Tuner(Settings.parse({"sample_rate": sample_rate, **more}), 2.0, 0.78)
    return Conditioner(1, sample_rate, tuner.ratio), tuner


def run(front, x, cuts=()):
    parts = np.split(np.atleast_2d(x), list(cuts), axis=1)
    conditioner, tuner = front
    pieces = [tuner.process(conditioner.process(part)).copy() for part in parts]
    return np.hstack([*pieces, tuner.process(conditioner.finish(), final=True)])[0]


def tone(frequency, count, rate):
    return np.exp(2j * np.pi * frequency / rate * np.arange(count))


@pytest.mark.parametrize("rate", [2.0, 2.4, 4.0, 7.9, 125 / 3, 3001.7])
def test_any_ratio_keeps_the_band_with_no_delay(rate):
    y = run(front_end(rate, center_offset=0.2), tone(0.2 + 0.7, int(300 * rate), rate))
    assert len(y) == pytest.approx(600, abs=1)
    assert power_db((y - tone(0.7, len(y), 2))[30:-30]) < -50


@pytest.mark.parametrize(
    ("rate", "neighbour"), [(3.3, 1.3), (40, -1.25), (40, 4.3), (900, 449.5), (900, 28.2)]
)
def test_neighbours_are_rejected(rate, neighbour):
    assert power_db(run(front_end(rate), tone(neighbour, int(300 * rate), rate))[30:-30]) < -58


def test_a_real_signal_loses_its_image():
    y = run(front_end(10, center_offset=2.5), (2000 * tone(2.8, 5000, 10).real).astype(np.int16))
    assert power_db((y / 1000 - tone(0.3, len(y), 2))[30:-30]) < -50


def test_swap_iq_mirrors_the_spectrum():
    x = noise(1, 3000)
    assert np.array_equal(run(front_end(swap_iq=True), x), 1j * x.conj())


def test_a_signal_without_dc_passes_untouched():
    x, front = noise(2, 100_000), front_end()
    assert np.array_equal(run(front, x), x)
    assert front[0].level == pytest.approx(1, abs=0.07)
    assert front[0].warnings == ()


@pytest.mark.parametrize("level", [0.1, 10])
def test_a_tone_long_before_leaves_no_error_in_a_signal_without_dc(level):
    x = resample_poly(noise(2, 100_000), 4, 1)
    tone = level * (np.exp(0.05j * np.arange(400_000)) + 0.1 * noise(3, 400_000))
    y = run(front_end(), np.r_[x, tone, x])
    assert power_db(y[-200_000:] - x[-200_000:] + 1e-9) < -60


def test_dc_is_removed_from_the_first_sample_and_again_after_it_changes():
    x = noise(3, 200_000)
    error = run(front_end(), x + np.repeat([0.5, -2j], 100_000)) - x
    assert power_db(error[:2000]) < -25
    assert power_db(error[50_000:100_000]) < -40
    assert power_db(error[150_000:]) < -35


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf * 1j, 1e4, 1e30, 1e300])
@pytest.mark.parametrize("at", [0, 255, 3000, 4999])
def test_a_bad_sample_is_blanked_and_nothing_else(bad, at):
    x, front = noise(4, 5000).astype(complex), front_end()
    spoiled = x.copy()
    spoiled[at] = bad
    y = run(front, spoiled)
    assert abs(y[at]) < 0.3
    assert np.array_equal(np.delete(y, at), np.delete(x, at))
    assert front[0].blanked == 1
    assert "blanked" in front[0].warnings[0]


@pytest.mark.parametrize("at", [2304, 2555, 2559])
def test_the_start_of_a_strong_burst_is_not_a_spike(at):
    x, front = tone(0.37, 6000, 2), front_end()
    x[at:] *= 1000
    run(front, x)
    assert front[0].blanked == 0


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 30_000), max_size=12), st.sampled_from([2.0, 2.4, 11.3]))
def test_where_the_input_is_cut_changes_nothing(cuts, rate):
    x = noise(5, 30_000) + 0.4
    x[[7, 9000]] = np.nan, 1e5
    whole, pieces = (run(front_end(rate, center_offset=0.3), x, c) for c in ([], sorted(cuts)))
    assert np.array_equal(whole, pieces)


def test_a_retune_moves_the_centre_with_no_step_in_phase():
    _, tuner = front_end(center_offset=0.2)
    x = np.exp(2j * np.pi * np.cumsum(np.r_[0, np.repeat([0.1, 0.15], 1024)]))[None].astype(np.complex64)
    before = tuner.process(x[:, :1024]).copy()
    tuner.retune(0.3)
    assert np.hstack([before, tuner.process(x[:, 1024:2040])]) == pytest.approx(1, abs=1e-4)
