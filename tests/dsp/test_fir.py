import numpy as np
import pytest
from scipy import signal

from blindrx.dsp import fir
from blindrx.dsp.linalg import cholesky
from blindrx.dsp.linalg.sweep import swept
from tests.helpers import noise


def regressors(rows, lags):
    count = rows.shape[1] - max(lags) + 1
    return np.array(
        [row[k : k + count] for row, n in zip(rows, lags, strict=True) for k in range(n)], complex
    ).T


@pytest.mark.parametrize(
    ("rows", "lags", "length"), [(1, 1, 1), (2, 16, 143), (3, 5, 77), (4, 33, 40), (2, 53, 99)]
)
def test_filter_matches_a_matrix_product(rows, lags, length):
    x, taps = noise(1, rows, length), noise(2, rows, lags)
    assert fir.apply(x, taps) == pytest.approx(regressors(x, [lags] * rows) @ taps.ravel(), abs=1e-4)


@pytest.mark.parametrize(
    ("lags", "length"), [([1], 3), ([16, 16], 143), ([3, 1, 8], 100), ([7, 20], 25), ([9, 41], 203)]
)
def test_covariance_matches_a_matrix_product(lags, length):
    x = noise(3, len(lags), length)
    y = regressors(x, lags)
    covariance = fir.covariance(fir.padded(x[:1], x[1:]), len(y), tuple(lags))[:, : sum(lags)]
    assert covariance == pytest.approx(y.conj().T @ y / len(y), abs=1e-5)


def test_rows_without_room_after_them_are_refused():
    with pytest.raises(ValueError, match="lags"):
        fir.covariance(noise(1, 2, 100), 96, (5, 5))
    with pytest.raises(ValueError, match="outputs"):
        fir.outputs(noise(1, 2, 100), noise(2, 2, 5), 96)


@pytest.mark.parametrize(("size", "count"), [(1, 1), (13, 13), (65, 32)])
def test_a_sweep_gives_the_inverse_the_filters_and_their_errors(size, count):
    y = noise(4, 4 * size, size)
    whole = y.conj().T @ y
    r, p, t = whole[:count, :count], whole[:count, count:], whole[count:, count:]
    inverse = np.linalg.inv(r + 0.01 * r.trace().real / count * np.eye(count))
    expected = np.block([[inverse, inverse @ p], [-p.conj().T @ inverse, t - p.conj().T @ inverse @ p]])
    assert swept(whole, count, 0.01)[:, :size] == pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("rows", "lags"), [(2, 16), (2, 128), (16, 32)])
def test_a_sweep_stays_stable_where_most_of_the_band_is_empty(rows, lags):
    narrow = signal.lfilter(signal.firwin(129, 0.4), 1, noise(1, rows * 2400))[rows * 200 :]
    covariance = fir.covariance(fir.padded(narrow.reshape(-1, rows).T), 2000, (lags,) * rows)
    size = len(covariance)
    gains = np.linalg.eigvals(swept(covariance, size, 1e-5) @ covariance[:, :size].astype(complex))
    assert -0.25 < gains.real.min() < gains.real.max() < 1.25


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_a_sweep_gives_nan_for_a_covariance_without_a_finite_power(value):
    assert np.isnan(swept(np.full((4, 4), value, np.complex64), 4, 1e-5)).all()


def test_cholesky_solves_a_loaded_system_and_reports_an_indefinite_one():
    y, b = noise(4, 40, 9).astype(complex), noise(5, 9).astype(complex)
    matrix, lower, x = y.conj().T @ y, np.zeros((9, 9), complex), b.copy()
    assert cholesky.factor(matrix, 0.5, lower)
    cholesky.solve(lower, x)
    assert x == pytest.approx(np.linalg.solve(matrix + 0.5 * np.eye(9), b))
    assert not cholesky.factor(-matrix, 0.0, lower)
    assert not cholesky.factor(matrix * np.nan, 0.0, lower)
