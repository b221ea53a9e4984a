"""The kernels that look for lines, against plain NumPy."""

import numpy as np
import pytest
from scipy import signal

from blindrx.dsp import evidence
from blindrx.dsp.carrier import follow_line
from blindrx.dsp.lines import peak_of, quantile, strongest
from blindrx.dsp.spectra import periodograms, spectra
from tests.helpers import noise


@pytest.mark.parametrize(
    ("count", "least", "size", "edge"),
    [(1, 0, 256, 0), (257, 0, 512, 16), (300, 1200, 2048, 150), (1024, 0, 1024, 37), (70_001, 0, 1 << 17, 0)],
)
def test_spectra_are_those_of_the_tapered_and_padded_rows(count, least, size, edge):
    x = noise(count, 3, count)
    taper = signal.windows.tukey(count, 2 * (edge - 1) / (count - 1)) if edge else 1
    expected = np.fft.fft(x * taper, size)
    np.testing.assert_allclose(spectra(x, least, edge), expected, atol=5e-5 * count**0.5)


def test_periodograms_sum_consecutive_rows():
    x = noise(1, 6, 200)
    expected = (abs(np.fft.fft(x, 256)) ** 2).reshape(3, 2, 256).sum(1)
    assert periodograms(x, 0, 0, 3) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("frequency", [-0.4999, 0.0, 0.1234])
def test_the_strongest_line_is_found_between_bins(frequency):
    line = strongest(np.exp(2j * np.pi * frequency * np.arange(700)) * [[1], [1j]] + 0.1 * noise(1, 2, 700))
    assert line == pytest.approx((frequency, 700), abs=2e-5, rel=0.06)
    assert line.frequency == pytest.approx(frequency, abs=2e-5)


def test_a_line_is_followed_along_a_ramp_and_only_as_far_as_it_goes():
    t = np.arange(2048) - 1535.5
    series = np.exp(2j * np.pi * (0.1 * t + 1e-5 * t**2 / 2)) * (t > -512) + noise(1, 2048)
    found = follow_line(series[None])
    assert (found.first, found.end) == pytest.approx((1024, 2048), abs=130)
    assert (found.frequency, found.ramp) == pytest.approx((0.1, 1e-5), rel=0.2)


@pytest.mark.parametrize("seed", range(20))
def test_quantile_peak_and_best_part(seed):
    rng = np.random.default_rng(seed)
    values = (rng.exponential(size=rng.integers(1, 60)).round(1) * 10.0 ** rng.integers(-30, 30)).astype("f4")
    assert quantile(values, share := rng.random()) == np.sort(values)[int(share * len(values))]
    assert peak_of(values) == (values.argmax(), pytest.approx(values.mean(), rel=1e-5))
    gains = rng.normal(size=len(values)).astype("f4")
    sums = np.r_[0, gains.cumsum()]
    first, end = evidence.best_part(gains)
    assert gains[first:end].sum() == pytest.approx(np.triu(sums - sums[:, None]).max(), abs=1e-5)
