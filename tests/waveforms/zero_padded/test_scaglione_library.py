import doctest

import numpy as np
import pytest
from scipy import linalg

from blindrx.waveforms.zero_padded import scaglione
from blindrx.waveforms.zero_padded.paper.subspace import convolution
from tests.papers.scaglione import error, transmit

TAPS = np.poly([0.6j, -0.5, 0.3 + 0.3j])
PRECODER = scaglione.precoder_matrix("hadamard", 8)
COLOUR = linalg.toeplitz((0.6j) ** np.arange(11))


def covariance(taps=TAPS, size=8):
    return convolution(taps, size) @ convolution(taps, size).conj().T


def test_the_example_in_the_docstring():
    assert doctest.testmod(scaglione) == (0, 8)


def test_known_coloured_noise_leaves_no_bias():
    noisy = covariance() + 0.3 * COLOUR
    taps, noise = scaglione.subspace_channel(noisy, 8, noise_covariance=5 * COLOUR)
    assert np.allclose(taps[0] * abs(taps[0, 0]) / taps[0, 0], TAPS)
    assert noise == pytest.approx(0.3)
    assert error(scaglione.subspace_channel(noisy, 8)[0][0], TAPS) > 1e-3
    for dual in (False, True):
        inverse = scaglione.direct_taps(noisy, 8, dual, COLOUR)
        response = scaglione.direct_equalizer(inverse, np.eye(8), dual) @ convolution(TAPS, 8)
        assert error(response, np.eye(8)) < 1e-10


def test_mmse_in_coloured_noise_is_the_wiener_filter():
    mixing = convolution(TAPS, 8) @ PRECODER
    expected = mixing.conj().T @ np.linalg.inv(covariance() + 0.3 * COLOUR)
    assert np.allclose(scaglione.block_equalizer(TAPS, PRECODER, 0.3, COLOUR), expected)


def test_an_overestimated_order_only_adds_empty_taps():
    blocks = transmit(np.random.default_rng(0), TAPS, PRECODER, 7, 15)[0]
    taps, _ = scaglione.subspace_channel(scaglione.block_covariance(blocks), 8)
    assert error(taps[0], np.pad(TAPS, (0, 4))) < 1e-20


@pytest.mark.parametrize("outside", range(5))
def test_the_best_delay_counts_the_zeros_outside_the_circle(outside):
    zeros = np.where(np.arange(4) < outside, 1.5, 0.6) * np.exp(1j * np.array([0.3, 2, -1, 4]))
    assert scaglione.best_delay(covariance(np.poly(zeros), 32), 32) == outside


@pytest.mark.parametrize("offset", [0, 4, 10])
def test_both_synchronizers_are_exact_without_noise(offset):
    samples = transmit(np.random.default_rng(0), TAPS, PRECODER, 3, 14)[0].ravel()[11 - offset :]
    metric = scaglione.rank_metric(samples, 8, 3, whiten=False)
    assert metric.argmin() == scaglione.synchronize(samples, 8, 3, PRECODER) == offset
    assert abs(metric.min()) < 1e-12


def test_rls_is_weighted_least_squares():
    blocks = transmit(np.random.default_rng(0), TAPS, PRECODER, 3, 120, 20)[0]
    rls = scaglione.AdaptiveDirect(8, 3, "rls", forgetting_factor=0.97)
    rls.update(blocks[:20])
    rls.update(blocks[20:])
    weights = 0.97 ** (np.minimum(np.arange(120)[::-1], 100) / 2)
    rows = np.vstack([np.pad(blocks[:, i::-1], ((0, 0), (0, 10 - i))) * weights[:, None] for i in (8, 9, 10)])
    assert np.allclose(rls.taps[1:], np.linalg.lstsq(rows[:, 1:], -rows[:, 0])[0], atol=1e-6)


@pytest.mark.parametrize("rule", ["lms", "rls"])
@pytest.mark.parametrize("dual", [False, True])
def test_adaptive_forms_converge_from_nothing_and_outlast_silence(rule, dual):
    blocks, symbols, _ = transmit(np.random.default_rng(0), TAPS[:: -1 if dual else 1], PRECODER, 3, 3000)
    options = {"dual": dual, "step_size": 0.5, "forgetting_factor": 0.9, "batch_start": False}
    adaptive = scaglione.AdaptiveDirect(8, 3, rule, **options)
    for part in (blocks[:5], np.zeros((20_000, 11)), np.full((1, 11), np.nan), blocks):
        adaptive.update(part)
    assert error(blocks @ scaglione.direct_equalizer(adaptive.taps, PRECODER, dual).T, symbols) < 1e-8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scaglione.subspace_channel(np.eye(8), 8), "cannot hold 8 symbols"),
        (lambda: scaglione.direct_taps(np.ones((9, 10)), 8), "square"),
        (lambda: scaglione.delayed_equalizer(TAPS, PRECODER, 4), "0 to 3"),
        (lambda: scaglione.synchronize(np.ones(15), 8, 3), "too few"),
        (lambda: scaglione.split_blocks([1, np.nan], 2), "finite"),
        (lambda: scaglione.AdaptiveDirect(8, 3).update(np.ones((4, 10))), r"\(n, 11\)"),
        (lambda: scaglione.AdaptiveDirect(8, 3, "cma"), "lms or rls"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
