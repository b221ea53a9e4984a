import numpy as np

from blindrx.codes import wlan
from blindrx.dsp import ofdm

CARRIERS = np.array(wlan.USED_CARRIERS)


def test_sequences_start_as_the_standard_tabulates_them():
    short = np.fft.ifft(ofdm.spectrum(wlan.SHORT_TRAINING))
    long = np.fft.ifft(ofdm.spectrum(wlan.LONG_TRAINING))
    np.testing.assert_allclose(short[:3], [0.046 + 0.046j, -0.132 + 0.002j, -0.013 - 0.079j], atol=1e-3)
    np.testing.assert_allclose(long[:3], [0.156, -0.005 - 0.120j, 0.040 - 0.111j], atol=1e-3)
    assert wlan.POLARITY[:16] == (1, 1, 1, 1, -1, -1, -1, 1, -1, -1, -1, -1, 1, 1, -1, 1)


def test_impulse_response_finds_the_taps():
    taps = np.array([[0, 1, 0.5j, 0, -0.2], [0.3, 0, 0, 1j, 0]])
    response = taps @ ofdm.delay_response(CARRIERS, 64, np.arange(5)).T
    np.testing.assert_allclose(ofdm.impulse_response(response, CARRIERS, 64, np.arange(5)), taps, atol=0.01)
