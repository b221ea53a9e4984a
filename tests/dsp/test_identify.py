import numpy as np
import pytest

from blindrx.constellations import POINTS
from blindrx.dsp.identify import identify
from tests.helpers import OWN_POINTS, noise


def turning(points, snr_db, seed=1):
    z = np.random.default_rng(seed).choice(points, 4096) + 10 ** (-snr_db / 20) * noise(seed, 4096)
    return 7 * z * np.exp(0.13j * np.arange(4096))


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [("bpsk", 2), ("qpsk", 4), ("8psk", 10), ("16qam", 13), ("16apsk", 14), ("32apsk", 20), ("32qam", 18),
     ("64qam", 21), ("128qam", 26), ("256qam", 30), ("4pam", 14)],
)  # fmt: skip
def test_an_alphabet_is_named_at_any_scale_and_carrier(name, snr_db):
    assert identify(turning(POINTS[name], snr_db)) == name


def test_points_with_no_name_are_learned_and_never_given_a_wrong_one():
    z = turning(OWN_POINTS, 20)
    assert identify(z) is None
    learned = np.array(identify(z, learn=True).points)
    assert np.sort(abs(learned)) == pytest.approx(np.sort(abs(OWN_POINTS)), abs=0.02)


def test_noise_and_a_ring_have_no_alphabet():
    z = noise(1, 4096)
    assert [identify(x, learn=True) for x in (z, z / abs(z), 0 * z, z[:5])] == [None] * 4
