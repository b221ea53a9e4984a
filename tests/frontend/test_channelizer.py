import numpy as np
import pytest

from blindrx.frontend.channelizer import Channelizer, Passband
from tests.helpers import noise, power_db

RATE, COUNT = 400e3, 40_000


def through(samples, factor, centres, cuts=()):
    """One passband's output. It is steered to the next of `centres` at each cut."""
    channelizer, parts = Channelizer(len(samples), RATE), []
    channelizer.passbands.add(passband := Passband(channelizer.size, factor, centres[0]))
    for n, piece in enumerate(np.split(samples.astype(np.complex64), cuts, axis=1)):
        passband.steer(centres[n % len(centres)])
        channelizer.append(piece)
        parts += [part for _, part in channelizer.run()]
    return np.hstack(parts + [part for _, part in channelizer.run(final=True)])


def tones(frequencies):
    return np.exp(2j * np.pi * np.outer(frequencies, np.arange(COUNT))).sum(axis=0)[None]


@pytest.mark.parametrize(("factor", "centre"), [(2, 0.1), (5, -0.31), (12, 0.499), (30, 0.0)])
def test_it_is_a_filter_with_no_delay_and_then_every_nth_sample(factor, centre):
    inside = tones(centre + np.array([-0.33, 0.02, 0.3]) / factor)
    outside = tones(centre + np.array([-0.51, 0.505, 0.93]) / factor)
    got = through(inside + outside, factor, [centre])
    assert got.shape == (1, -(-COUNT // factor))
    assert power_db((got - inside[:, ::factor])[:, 500 // factor : -500 // factor]) < -68


def test_neither_the_cuts_nor_a_moving_passband_leave_a_trace():
    cuts = np.sort(np.random.default_rng(0).integers(0, COUNT, 30))
    samples = noise(1, 2, COUNT)
    np.testing.assert_allclose(through(samples, 8, [0.2], cuts), through(samples, 8, [0.2]), atol=1e-5)
    moved = through(tones([0.2]), 8, [0.17, 0.2, 0.24], cuts) - tones([0.2])[:, ::8]
    assert abs(moved[:, 100:-100]).max() < 1e-3


@pytest.mark.parametrize("factor", [1, 10])
def test_a_late_passband_gets_what_was_kept(factor):
    samples, channelizer = noise(2, 1, COUNT).astype(np.complex64), Channelizer(1, RATE)
    channelizer.keep_from["a reader"] = 10_000
    channelizer.append(samples)
    assert not list(channelizer.run())
    start, parts = channelizer.replay(Passband(channelizer.size, factor, 0.1), 10_000)
    assert 10_000 - channelizer.size < start <= 10_000
    expected = through(samples, factor, [0.1])[:, start // factor : channelizer.done // factor]
    np.testing.assert_allclose(np.hstack(parts), expected, atol=1e-5)
