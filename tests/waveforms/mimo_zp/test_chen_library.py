import numpy as np
import pytest

from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms.mimo_zp import chen
from tests.papers.chen import aligned, burst, identify, white_symbols
from tests.papers.prakriya import gaussian

POWERS = chen.optimal_powers(3, 0.7)


@pytest.mark.parametrize(("guard", "tau"), [(2, 0.3), (3, 0.6), (6, 0.9)])
def test_noise_gain_follows_proposition_3_1_and_no_sequence_beats_the_optimal_one(guard, tau):
    powers, rng = chen.optimal_powers(guard, tau), np.random.default_rng(0)
    closed = (1 - (1 - tau / powers[0]) ** (2 * guard)) / (2 * powers[0] * tau - tau**2)
    assert powers.mean() == pytest.approx(1)
    assert chen.noise_gain(powers) == pytest.approx(closed)
    rivals = tau + guard * (1 - tau) * rng.dirichlet(np.ones(guard), 100)
    assert min(map(chen.noise_gain, rivals)) >= closed


def test_the_triangular_solve_is_the_kronecker_system_of_the_paper():
    covariance = burst(np.random.default_rng(1), POWERS).covariance()
    shifts = [np.eye(6, k=-2 * k) for k in range(3)]
    system = sum(g * np.kron(shift, shift) for g, shift in zip(POWERS, shifts, strict=True))
    expected = np.linalg.solve(system, covariance[:6, :6].ravel()).reshape(6, 6)
    np.testing.assert_allclose(chen.triangular_products(covariance, 2, POWERS), expected, atol=1e-12)
    np.testing.assert_allclose(
        chen.least_squares_products(covariance, 2, POWERS, rows=3), expected, atol=1e-12
    )


def test_more_rows_are_the_least_squares_system_of_appendix_a():
    covariance = burst(np.random.default_rng(1), POWERS).covariance()
    shifts = [np.eye(16, 6, k=-2 * k) for k in range(8)]
    system = sum(POWERS[k % 3] * np.kron(shift, shift) for k, shift in enumerate(shifts))
    expected = np.linalg.lstsq(system, covariance[:16, :16].ravel())[0].reshape(6, 6)
    np.testing.assert_allclose(
        chen.least_squares_products(covariance, 2, POWERS, rows=8), expected, atol=1e-12
    )


@pytest.mark.parametrize("products", [chen.triangular_products, chen.least_squares_products])
def test_debiasing_removes_white_noise_exactly(products):
    signal = burst(np.random.default_rng(2), POWERS, snr_db=np.inf, symbols=white_symbols(2, 27))
    covariance = signal.covariance() + 0.5 * np.eye(60)
    noise = chen.estimate_noise(covariance, 2)
    assert noise == pytest.approx(0.5)
    biased, debiased = (
        aligned(chen.channel_from_products(products(covariance, 2, POWERS, n), 2, 2), signal.channel)
        for n in (0, noise)
    )
    np.testing.assert_allclose(debiased, signal.channel, atol=1e-10)
    assert abs(biased - signal.channel).max() > 1e-3


@pytest.mark.parametrize(("antennas", "layers"), [(1, 3), (2, 4), (8, 4)])
def test_any_layers_up_to_antennas_times_taps_are_identified(antennas, layers):
    symbols, rng = white_symbols(layers, 27), np.random.default_rng(3)
    signal = burst(rng, POWERS, snr_db=np.inf, antennas=antennas, layers=layers, symbols=symbols)
    np.testing.assert_allclose(identify(signal), signal.channel, atol=1e-10)
    assert chen.recoverable(antennas, layers, 27, 3) == (antennas >= layers)


def test_zero_forcing_and_a_pilot_recover_the_symbols_exactly():
    signal = burst(np.random.default_rng(4), POWERS, snr_db=np.inf, symbols=white_symbols(2, 27))
    channel = chen.channel_from_products(chen.triangular_products(signal.covariance(), 2, POWERS), 2, 2)
    signal = burst(np.random.default_rng(4), POWERS, snr_db=np.inf)  # the same channel, random symbols
    outputs = chen.equalize(signal.samples, channel, POWERS, 27)
    pilot = slice(27, 54)
    mixing = chen.mixing_from_pilot(outputs[:, pilot], signal.symbols[:, pilot])
    np.testing.assert_allclose(mixing.conj().T @ outputs, signal.symbols, atol=1e-8)


def test_mmse_beats_zero_forcing_in_noise():
    signal = burst(np.random.default_rng(5), POWERS, snr_db=5)
    zf, mmse = (
        np.mean(abs(chen.equalize(signal.samples, signal.channel, POWERS, 27, noise) - signal.symbols) ** 2)
        for noise in (0, signal.noise)
    )
    assert mmse < 0.7 * zf


@pytest.mark.parametrize(("name", "layers"), [("bpsk", 2), ("qpsk", 4), ("8psk", 2), ("16qam", 3)])
def test_the_constellation_resolves_the_mixing(name, layers):
    rng, alphabet = np.random.default_rng(6), alphabet_of(name)
    mixing = np.linalg.qr(gaussian(rng, layers, layers))[0]
    outputs = mixing @ rng.choice(alphabet.points, (layers, 4000)) + 0.05 * gaussian(rng, layers, 4000)
    left = chen.mixing_from_constellation(outputs, name).conj().T @ mixing
    peaks = left[range(layers), abs(left).argmax(1)]
    np.testing.assert_allclose(peaks**alphabet.symmetry, 1, atol=0.1)


def test_the_subspace_estimate_leaves_only_a_unitary_mixing():
    signal = burst(np.random.default_rng(7), POWERS, 400, snr_db=30, antennas=3)
    estimate = aligned(chen.subspace_channel(signal.covariance(), 3, 2, POWERS), signal.channel)
    assert np.linalg.norm(estimate - signal.channel) < 0.02 * np.linalg.norm(signal.channel)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: chen.optimal_powers(3, 0), "tau"),
        (lambda: chen.noise_gain([1, -1]), "positive"),
        (lambda: chen.block_covariance(np.ones((2, 10)), 30), "no block"),
        (lambda: chen.block_covariance(np.full((2, 30), np.nan), 30), "NaN"),
        (lambda: chen.triangular_products(np.eye(7), 2, POWERS), "2 antennas"),
        (lambda: chen.least_squares_products(np.eye(60), 2, POWERS, rows=31), "rows"),
        (lambda: chen.channel_from_products(np.eye(3), 1, 4), "1 to 3 layers"),
        (lambda: chen.subspace_channel(np.eye(60), 2, 3, POWERS), "layers = 3"),
        (lambda: chen.equalize(np.ones((2, 30)), np.ones((2, 3, 3)), POWERS, 27), "too few equations"),
        (lambda: chen.mixing_from_pilot(np.ones((2, 4)), np.ones((2, 4))), "independent"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
