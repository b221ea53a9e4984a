import numpy as np
import pytest

from blindrx.dsp import fft
from blindrx.dsp.jit import lanes


def noise(rng, count):
    return (rng.normal(size=count) + 1j * rng.normal(size=count)).astype(np.complex64)


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("size", [2**n for n in range(3, 12)])
def test_matches_numpy(size, inverse):
    rng = np.random.default_rng(size)
    samples, taper = noise(rng, 5 * size), noise(rng, size)
    starts = rng.integers(0, 4 * size + 1, fft.LANES)
    source, result = lanes.batch(size), lanes.batch(size)
    out = np.zeros(fft.LANES * size, np.complex64)

    fft.gather(samples, starts, taper, source)
    fft.transform(fft.plan(size), source, result, inverse)
    fft.scatter(result, np.arange(size), fft.LANES, out, 0, size)

    blocks = samples[starts[:, None] + np.arange(size)] * taper
    expected = np.fft.ifft(blocks, norm="forward") if inverse else np.fft.fft(blocks)
    np.testing.assert_allclose(out, expected.ravel(), atol=1e-5 * np.sqrt(size))


@pytest.mark.parametrize("count", [1, 7, 8, 13, 48])
def test_transposes_touch_only_what_was_asked(count):
    rng = np.random.default_rng(count)
    samples, rows = noise(rng, fft.LANES * count), lanes.batch(count + 1)
    chosen = rng.permutation(count)
    out = np.zeros((7, count + 3), np.complex64)

    if count < 8:
        rows[:count] = np.hstack([part.reshape(-1, count).T for part in (samples.real, samples.imag)])
    else:
        fft.gather(samples, count * np.arange(fft.LANES), np.ones(count, np.complex64), rows)
    fft.scatter(rows, chosen, 5, out.ravel(), 2, count + 3)

    expected = np.zeros_like(out)
    expected[:5, 2:-1] = samples.reshape(-1, count)[:5, chosen]
    np.testing.assert_array_equal(out, expected)
    assert not rows[count].any()


@pytest.mark.parametrize("size", [0, 1, 48, 4096])
def test_refuses_other_sizes(size):
    with pytest.raises(ValueError, match="power of two"):
        fft.plan(size)
