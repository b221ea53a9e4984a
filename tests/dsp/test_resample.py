import numpy as np
import pytest

from blindrx.dsp.buffer import SampleBuffer
from blindrx.dsp.resample import ONE, design, lead, length, outputs_within, resample, retime
from tests.helpers import noise, power_db

TABLE = design(0.39, 0.61, rejection_db=58.0)


def tone(t, frequency):
    return np.exp(2j * np.pi * frequency * np.asarray(t))[None].astype(np.complex64)


@pytest.mark.parametrize("step", [1.0, 0.995, 1.2])
@pytest.mark.parametrize("frequency", [0.05, -0.38])
def test_a_tone_is_reproduced_at_the_new_instants(step, frequency):
    got = resample(tone(range(500), frequency), 20.3, step, 301, TABLE)
    assert power_db(got - tone(20.3 + step * np.arange(301), frequency)) < -47


@pytest.mark.parametrize("ppm", [0, 140, -140, 4000])
def test_retime_stays_on_the_instants_too(ppm):
    out, step = np.zeros((1, 9000), np.complex64), 1 + ppm * 1e-6
    retime(tone(range(9000), 0.2), round(3.7 * ONE), round(step * ONE), TABLE, out, 0, 8000)
    assert power_db(out[:, :8000] - tone(3.7 + lead(TABLE) + step * np.arange(8000), 0.2)) < -52


def test_outputs_within_counts_exactly_those_whose_samples_are_there():
    rng = np.random.default_rng(0)
    for end, position, step in rng.integers([0, 0, ONE // 2], [80, 30 * ONE, 3 * ONE], (200, 3)).tolist():
        fits = sum((position + n * step) // ONE + length(TABLE) <= end for n in range(200))
        assert outputs_within(end, position, step, TABLE) == fits


def test_a_buffer_keeps_what_was_not_discarded_in_bounded_space():
    rng, stream, buffer = np.random.default_rng(1), noise(1, 2, 200_000), SampleBuffer(2)
    while buffer.end < 190_000:
        buffer.append(stream[:, buffer.end :][:, : rng.integers(3000)], gain=2.0)
        keep = max(buffer.end - 1000, 0)
        buffer.discard(keep)
        assert np.array_equal(buffer.view().between(keep, buffer.end), 2 * stream[:, keep : buffer.end])
    assert buffer.data.shape[1] < 14_000
    with pytest.raises(IndexError):
        buffer.view().between(0, 10)
