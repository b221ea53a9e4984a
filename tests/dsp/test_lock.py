import numpy as np
import pytest

from blindrx.constellations import POINTS
from blindrx.dsp import lock
from blindrx.dsp.alphabet import alphabet_of
from tests.helpers import noise


@pytest.fixture(params=POINTS)
def alphabet(request):
    return alphabet_of(request.param)


def symbols(alphabet, sigma=0.0, count=2000):
    sent = np.random.default_rng(1).choice(alphabet.points, count)
    return sent + sigma * alphabet.spacing * noise(2, count)


def test_decisions_are_the_nearest_points_of_a_unit_power_constellation(alphabet):
    z = 1.2 * noise(1, 1000)
    assert np.mean(abs(alphabet.points) ** 2) == pytest.approx(1)
    assert alphabet.decide(z) == pytest.approx(alphabet.points[abs(z[:, None] - alphabet.points).argmin(1)])


def test_soft_decisions_match_the_full_posterior(alphabet):
    z, power = symbols(alphabet, 0.35), (0.35 * alphabet.spacing) ** 2
    odds = np.exp(-(abs(z[:, None] - alphabet.points) ** 2) / power)
    mean = odds @ alphabet.points / odds.sum(1)
    means, variances, likelihood = alphabet.soften(z, power)
    assert means == pytest.approx(mean, abs=2e-3)
    assert variances == pytest.approx(
        odds @ abs(alphabet.points) ** 2 / odds.sum(1) - abs(mean) ** 2, abs=2e-3
    )
    assert likelihood == pytest.approx(np.log(odds.mean(1) / power), abs=2e-3)


def test_a_signal_is_verified_unless_its_fit_had_too_much_freedom(alphabet):
    assert lock.verified(symbols(alphabet, 0.25), alphabet, fitted=32)
    assert not lock.verified(symbols(alphabet, 0.25), alphabet, fitted=900)


@pytest.mark.parametrize("gain", [0.0, 0.5, 0.7, 0.9, 1.0])
def test_noise_silence_and_fm_do_not_fit(alphabet, gain):
    z = noise(3, 2000)
    assert lock.misfit(gain * z, alphabet) > lock.GOOD_MISFIT + 0.15
    assert not lock.verified(gain * z / abs(z), alphabet)


def test_a_tone_or_a_smaller_constellation_is_not_data(alphabet):
    point = alphabet.points[0]
    assert not lock.verified(np.full(500, point), alphabet)
    assert not lock.verified(point * np.exp(2j * np.pi * np.arange(500) / alphabet.symmetry), alphabet)
    half = np.random.default_rng(4).choice(alphabet.points[: alphabet.size // 2], 2000)
    assert not lock.verified(half, alphabet)


@pytest.mark.parametrize("delay", [1, -2, 7, 60])
def test_bpsk_with_its_echo_in_quadrature_is_not_qpsk(delay):
    first, second = np.random.default_rng(0).choice([-1, 1], (2, 1000)) / 2**0.5
    assert lock.verified(first + 1j * second, alphabet_of("qpsk"))
    assert not lock.verified(first - 1j * np.roll(first, delay), alphabet_of("qpsk"))
