import numpy as np
import pytest

from blindrx.dsp import fir
from blindrx.dsp.linalg import cholesky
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
    covariance, count = fir.covariance(x, lags)
    assert count == len(y)
    assert covariance == pytest.approx(y.conj().T @ y / count, abs=1e-5)


def test_covariance_refuses_rows_that_are_too_short():
    with pytest.raises(ValueError, match="lags"):
        fir.covariance(noise(1, 2, 4), [5, 5])


def test_cholesky_solves_a_loaded_system_and_reports_an_indefinite_one():
    y, b = noise(4, 40, 9).astype(complex), noise(5, 9).astype(complex)
    matrix, lower, x = y.conj().T @ y, np.zeros((9, 9), complex), b.copy()
    assert cholesky.factor(matrix, 0.5, lower)
    cholesky.solve(lower, x)
    assert x == pytest.approx(np.linalg.solve(matrix + 0.5 * np.eye(9), b))
    assert not cholesky.factor(-matrix, 0.0, lower)
    assert not cholesky.factor(matrix * np.nan, 0.0, lower)
