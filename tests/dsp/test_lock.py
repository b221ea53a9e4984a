import numpy as np
import pytest

from blindrx.constellations import POINTS
from blindrx.dsp import evidence, lock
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


def power(alphabet, sigma):
    return (sigma * alphabet.spacing) ** 2


def test_a_signal_is_verified_unless_its_fit_had_too_much_freedom(alphabet):
    z = symbols(alphabet, 0.25)
    assert evidence.verified(z, power(alphabet, 0.25), alphabet, fitted=32)
    assert not evidence.verified(z, power(alphabet, 0.25), alphabet, fitted=900)


@pytest.mark.parametrize("sigma", [0.1, 0.3, 0.7])
def test_noise_silence_and_fm_do_not_fit(alphabet, sigma):
    z, stated = noise(3, 2000), power(alphabet, sigma)
    for impostor in (0 * z, z, z / abs(z)):
        assert not evidence.verified(impostor * np.sqrt(1 + stated), stated, alphabet)


def test_a_tone_or_a_smaller_constellation_is_not_data(alphabet):
    point, stated = alphabet.points[0], power(alphabet, 0.1)
    walk = point * np.exp(2j * np.pi * np.arange(500) / alphabet.symmetry)
    half = np.random.default_rng(4).choice(alphabet.points[: alphabet.size // 2], 8000)
    assert not any(evidence.verified(z, stated, alphabet) for z in (np.full(500, point), walk, half))


@pytest.mark.parametrize("delay", [1, -2, 7, 60])
def test_bpsk_with_its_echo_in_quadrature_is_not_qpsk(delay):
    first, second = np.random.default_rng(0).choice([-1, 1], (2, 1000)) / 2**0.5
    assert evidence.verified(first + 1j * second, 0.01, alphabet_of("qpsk"))
    assert not evidence.verified(first - 1j * np.roll(first, delay), 0.01, alphabet_of("qpsk"))


def test_clean_16qam_is_not_weak_qpsk():
    qpsk, z = alphabet_of("qpsk"), symbols(alphabet_of("16qam"), 0.05) * 1.12
    assert evidence.of(z, 0.25, qpsk).sum(1).min() > 50  # it beats both of the judge's rivals
    assert not evidence.verified(z, 0.25, qpsk)


def test_32apsk_on_a_carrier_that_only_its_outer_ring_fits_is_refused():
    apsk = alphabet_of("32apsk")
    z = symbols(apsk, 0.3) * np.exp(2j * np.pi * np.arange(2000) / 16)
    assert evidence.of(z, 0.02, apsk).sum(1).min() > 50
    assert not evidence.verified(z, 0.02, apsk)
    assert evidence.nearest_alias(z, 0.02, apsk).frequency == 3 / 16


def test_evidence_is_the_log_likelihood_ratio():
    qpsk = alphabet_of("qpsk")
    z = symbols(qpsk, 0.5)

    def density(x):
        return np.exp(-(abs(x[:, None] - qpsk.points) ** 2) / 0.5).mean(1) / 0.5

    own, turned = density(z), density(z * np.exp(0.25j * np.pi))
    expected = np.log([own * 1.5 * np.exp(abs(z) ** 2 / 1.5), 2 * own / (own + turned)])
    assert evidence.of(z, 0.5, qpsk) == pytest.approx(expected, abs=5e-3)


def test_the_judge_holds_weak_symbols_until_they_are_proven_and_gives_up_when_refuted():
    judge = lock.Judge.new(most_coasted=256)

    def after(over_noise, over_phase):
        lock.weigh(judge, over_noise, over_phase, 128)
        return lock.verdict(judge)

    assert [after(4, 4) for _ in range(4)] == [lock.DOUBTFUL, lock.DOUBTFUL, lock.GOOD, lock.DOUBTFUL]
    assert [after(100, -12) for _ in range(3)] == [lock.DOUBTFUL, lock.DOUBTFUL, lock.LOST]


def test_the_judge_coasts_only_so_far():
    judge, verdicts = lock.Judge.new(most_coasted=256), []
    for _ in range(3):
        lock.coast(judge, 128)
        verdicts.append(lock.verdict(judge))
    assert verdicts == [lock.DOUBTFUL | lock.SPOILED] * 2 + [lock.LOST]


def test_evidence_that_repeats_counts_only_once():
    qpsk = alphabet_of("qpsk")
    z = symbols(qpsk, 0.5, 4000)
    assert evidence.verified(z, 0.5, qpsk, fitted=32)
    assert not evidence.verified(np.resize(z[:480], 4000), 0.5, qpsk, fitted=32)


def test_16qam_that_is_a_sum_of_qpsk_is_refused():
    first, second = np.random.default_rng(0).choice(alphabet_of("qpsk").points, (2, 2000)) / 5**0.5
    assert evidence.verified(2 * first + second, 0.01, alphabet_of("16qam"))
    assert not evidence.verified(2 * first + np.roll(first, 3), 0.01, alphabet_of("16qam"))


def test_weak_qam_ends_where_fm_begins():
    qam = alphabet_of("16qam")
    z = np.r_[symbols(qam, 0.5, 512), np.exp(9j * noise(5, 2000).real) + 0.1 * noise(6, 2000)]
    assert evidence.extent(z[None], np.full((1, len(z)), 0.1), qam) == pytest.approx(512, abs=40)
