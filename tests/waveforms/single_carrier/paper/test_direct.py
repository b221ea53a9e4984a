import numpy as np
import pytest

from blindrx.waveforms.single_carrier import giannakis as gh
from tests.waveforms.single_carrier.paper import links
from tests.waveforms.single_carrier.paper.links import COLOUR

SHAPES = pytest.mark.parametrize(("antennas", "oversampling"), [(1, 2), (1, 3), (3, 1), (2, 2)])
DESIGNS = (gh.zero_forcing, gh.mmse, gh.zf_mmse)


def random_channel(antennas, oversampling):
    channel = links.gaussian(np.random.default_rng(3), antennas, 4 * oversampling)
    return channel * 0.7 ** (np.arange(4 * oversampling) // oversampling)


@SHAPES
@pytest.mark.parametrize("colour", [(1,), COLOUR])
def test_exact_statistics_give_the_known_channel_equalizers_at_every_delay(antennas, oversampling, colour):
    channel, length = random_channel(antennas, oversampling), 6 * oversampling
    statistics = gh.Statistics.exact(channel, 5, oversampling, noise_power=0.05, noise_colour=colour)
    least_norm = np.linalg.pinv(links.response_matrix(channel, length, oversampling))
    assert statistics.max_delay == 8
    for delay in range(9):
        best = links.wiener(channel, length, 0.05, delay, oversampling, colour)
        quietest = links.wiener(channel, length, 1e-8, delay, oversampling, colour)
        np.testing.assert_allclose(gh.mmse(statistics, delay), best, atol=1e-6)
        np.testing.assert_allclose(
            gh.zero_forcing(statistics, delay).ravel(), least_norm[:, delay], atol=1e-6
        )
        np.testing.assert_allclose(gh.zf_mmse(statistics, delay), quietest, atol=1e-4)
        error = links.mse(best, channel, 0.05, delay, oversampling, colour)
        assert gh.delay_errors(statistics)[delay] == pytest.approx(error, abs=1e-6)


@SHAPES
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("delay", [0, 3])
def test_samples_alone_give_the_symbols(antennas, oversampling, design, delay):
    channel = random_channel(antennas, oversampling)
    samples, symbols = links.transmit(np.random.default_rng(1), channel, 6000, 1e-3, oversampling, COLOUR)
    statistics = gh.Statistics.estimate(1e-4 * samples, 5, oversampling, noise_colour=COLOUR)
    z = gh.equalize(1e-4 * samples, design(statistics, delay), oversampling)[delay:]
    turn = np.exp(-1j * np.angle(np.vdot(symbols[: len(z)], z)))
    assert np.mean(abs(z * turn - symbols[: len(z)]) ** 2) < 0.012
    assert statistics.noise_power == pytest.approx(1e-11, rel=0.1)


@pytest.mark.parametrize("design", DESIGNS)
def test_noiseless_samples_need_no_hints(design):
    samples, _ = links.transmit(np.random.default_rng(1), links.two_rays(), 4000)
    assert links.blind_mse(design(gh.Statistics.estimate(samples, 7)), links.two_rays(), 0, 0) < 0.006


def test_blind_delay_gains_where_the_first_tap_is_weak():
    channel = np.array([[0.25, 0.3j, 1, -0.7j, 0.2, 0.6, -0.3j, 0.1]])
    samples, _ = links.transmit(np.random.default_rng(2), channel, 40_000, 0.004)
    statistics = gh.Statistics.estimate(samples, 7)
    chosen, first = (
        links.blind_mse(gh.mmse(statistics, d), channel, 0.004) for d in (gh.best_delay(statistics), 0)
    )
    assert chosen < first / 3
    assert chosen < 2 * links.blind_mse(links.wiener(channel, 16, 0.004), channel, 0.004)


@SHAPES
def test_iir_response_is_the_limit_of_long_zf_mmse_equalizers(antennas, oversampling):
    channel = random_channel(antennas, oversampling)
    response = gh.iir_zf_mmse(channel, 30, oversampling, noise_colour=COLOUR)
    statistics = gh.Statistics.exact(channel, 59, oversampling, noise_power=0.1, noise_colour=COLOUR)
    np.testing.assert_allclose(
        np.fft.ifft(response)[:, : 60 * oversampling], gh.zf_mmse(statistics, 30), atol=2e-3
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda y: gh.Statistics.estimate(y, 3, 1), "oversampling of 2"),
        (lambda y: gh.Statistics.estimate(y[:20], 3), "at least 22 samples"),
        (lambda y: gh.Statistics.estimate(y * np.nan, 3), "NaN"),
        (lambda y: gh.Statistics.estimate(y * 0, 3), "all zero"),
        (lambda y: gh.Statistics.estimate(y, -1), "order = -1"),
        (lambda y: gh.Statistics.estimate(y, 3, first_tap=[1]), "first_tap"),
        (lambda y: gh.Statistics.estimate(y, 3, noise_colour=[0]), "noise_colour"),
        (
            lambda y: gh.mmse(gh.Statistics.estimate(y, 3, channel_order=2), 6),
            "delay = 6: it should be 0 to 5",
        ),
        (lambda y: gh.equalize(y, np.ones((2, 4))), "1 antennas"),
        (lambda y: gh.iir_zf_mmse([1, 1, 1, 1]), "share a root"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(links.gaussian(np.random.default_rng(0), 200))
