import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.buffer import SampleBuffer
from blindrx.waveforms.fsk import equalizer as eq
from blindrx.waveforms.fsk.acquire.eye import find_eyes
from blindrx.waveforms.fsk.detector import Tuning, detected
from blindrx.waveforms.fsk.layout import layout_of
from blindrx.waveforms.fsk.settings import Settings
from tests.waveforms.fsk.links import PREAMBLE, shaped, symbols


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("width", [0, 1.0, 3.0])
def test_the_detector_gives_the_frequency_at_the_stated_instants(width, direction):
    """A width of 0 is audio."""

    def frequency(n):
        return 0.2 * np.sin(0.05 * n)

    layout = layout_of(Settings(sample_rate=10, symbol_rate=1, discriminated=True))
    layout = layout if not width else layout_of(Settings(sample_rate=10, symbol_rate=1))
    n, buffer = np.arange(4000), SampleBuffer(1)
    phase = 2 * np.pi * (0.3 * n - 4 * np.cos(0.05 * n)) / 10
    buffer.append((np.exp(1j * phase) if width else frequency(n))[None])
    period = direction * layout.samples_per_symbol * 1.001
    y = detected(layout, buffer.view(), Tuning(0.3 if width else 0, width), 2000.3, period, 150)
    expected = frequency(2000.3 + period / 2 * np.arange(300)) * (direction if width else 1)
    np.testing.assert_allclose(y[1:], expected[1:], atol=2e-3)


def test_the_equalizer_is_its_equation():
    rng, count, noise = np.random.default_rng(0), 200, 0.2
    y = (shaped(symbols(0, count + eq.HISTORY), 2) + 0.3 + 0.3 * rng.standard_normal(418)).astype(np.float32)
    taps, results = eq.plain_taps((0.5, 0.25)) + 0.03 * rng.standard_normal(eq.SIZE), eq.new_results(count)
    eq.equalize(
        eq.new_equalizer(taps, taps, 1.1, 0.2, noise), y, count, alphabet_of("bpsk").slicer, results, 0
    )
    past, means, baseline, expected = np.zeros(8), np.zeros((2, 2)), 0.2, []
    for n, window in enumerate(sliding_window_view(y, eq.FORWARD)[: 2 * count : 2]):
        u = 1.1 * (window - baseline)
        expected.append(taps @ np.r_[u, past, means.ravel(), 1])
        decided, level = np.tanh(expected[-1] / noise), u[8:11] @ [0.25, 0.5, 0.25]
        past = np.r_[decided, past[:-1]]
        means += np.array([[1 / 8], [1 / 40]]) * ([level, decided] - means)
        baseline += max(1 / (n + 17), 1 / 128) * (level - decided) / 1.1
    np.testing.assert_allclose(results.rows[eq.OUTPUT], expected, atol=5e-3)


def test_the_eye_is_found_with_its_place_and_clock():
    burst = np.interp(np.arange(0, 8 * 600, 4 / 1.005), np.arange(8 * 600), shaped(symbols(1, 600), 8))
    y = 3 * np.random.default_rng(1).standard_normal(2400)
    y[801 : 801 + len(burst)] = burst
    (eye,) = find_eyes(y.astype(np.float32), eq.plain_taps((0.5, 0.25)))
    assert eye.period == pytest.approx(1.005, abs=5e-4)
    assert (eye.first, len(eye.data)) == pytest.approx((400, 600), abs=64)
    assert ((eye.first - 400.5) / 1.005 - 3.5 / 8 + 0.5) % 1 == pytest.approx(0.5, abs=0.15)


def test_patterns_are_not_data():
    flags = np.resize(np.repeat([1.0, -1.0], [7, 1]), 96)
    data = eq.is_data(np.r_[PREAMBLE, symbols(2, 200), flags, np.ones(60)])
    assert not data[:50].any()
    assert data[90:240].all()
    assert not data[290:345].any()
    assert not data[-40:].any()
