import numpy as np
import pytest
from scipy.special import j0

from blindrx import waveforms
from blindrx.dsp.pulse import root_raised_cosine
from blindrx.settings import SettingsError
from blindrx.sim.channel import Multipath, random_taps
from blindrx.sim.radio import Radio


def read_in_pieces(radio, sizes):
    samples, sent = zip(*map(radio.read, sizes), strict=True)
    return np.concatenate(samples, axis=1), np.concatenate(sent, axis=1)


@pytest.mark.parametrize("waveform", waveforms.names())
def test_every_example_comes_at_the_level_asked_for(waveform):
    radio = Radio(waveform, level_db=-20, snr_db=np.inf, multipath=False)
    samples, sent = read_in_pieces(radio, [0, 1, 999, 59_000])
    assert samples.shape == (radio.settings.antennas, 60_000)
    assert samples.dtype == np.complex64
    assert len(sent) == radio.layers
    assert 10 * np.log10(np.mean(abs(samples) ** 2)) == pytest.approx(-20, abs=1.5)


@pytest.mark.parametrize(("snr_db", "least", "most"), [(np.inf, 45, 200), (20, 19.6, 20.4)])
def test_a_matched_filter_that_knows_the_conditions_gets_the_stated_snr(snr_db, least, most):
    values = {"sample_rate": 1e6, "symbol_rate": 190e3, "center_offset": 100e3}
    radio = Radio(
        "single-carrier", values, taps=[1], snr_db=snr_db, carrier_offset=-3e3, clock_offset_ppm=900
    )
    samples, sent = read_in_pieces(radio, [1, 300, 7, 5000, 6692])
    baseband = samples[0] * np.exp(-2j * np.pi * 0.097 * np.arange(12_000))
    step = 0.19 * 1.0009
    instants = (np.arange(50, 2000) + 16) / step
    near = instants.astype(int)[:, None] + np.arange(-100, 100)
    got = step * (baseband[near] * root_raised_cosine((near - instants[:, None]) * step, 0.3)).sum(1)
    assert least < -10 * np.log10(np.mean(abs(got - sent[0, 50:2000]) ** 2)) < most


def test_multipath_is_a_convolution_however_it_is_cut():
    rng = np.random.default_rng(0)
    taps, x = random_taps(rng, 3, 2, (1, 0.5, 0.2)), rng.normal(size=(2, 100)).astype(np.complex64)
    channel = Multipath(taps, 0, 0, rng)
    got = np.concatenate([channel.process(part) for part in np.split(x, [1, 1, 40], axis=1)], axis=1)
    wanted = [sum(np.convolve(x[n], row[n])[:100] for n in range(2)) for row in taps]
    np.testing.assert_allclose(got, wanted, atol=1e-5)


def test_fading_has_the_jakes_autocorrelation():
    channel = Multipath(np.ones((40, 1, 1)), 0.002, 0, np.random.default_rng(0))
    gains = np.concatenate([channel.process(np.ones((1, 999), np.complex64)) for _ in range(10)], axis=1)
    for lag in (0, 100, 190, 300):
        measured = np.mean(gains[:, lag:] * gains[:, : gains.shape[1] - lag].conj())
        assert measured.real == pytest.approx(j0(2 * np.pi * 0.002 * lag), abs=0.08)


def test_taps_of_the_wrong_shape_are_refused():
    with pytest.raises(SettingsError, match="taps"):
        Radio("single-carrier", {"antennas": 2}, taps=[1, 0.5])


@pytest.mark.parametrize("waveform", waveforms.names())
def test_traits_describe_what_the_transmitter_sends(waveform):
    radio = Radio(waveform, multipath=False, snr_db=np.inf)
    (samples, sent), traits, rate = radio.read(200_000), radio.settings.traits, radio.settings.sample_rate
    assert len(sent) == traits.layers
    if not traits.has_frames:  # frames have pauses between them
        assert sent.shape[1] * traits.symbol_seconds == pytest.approx(200_000 / rate, rel=0.02)
    power, hertz = abs(np.fft.fft(samples[0])) ** 2, np.fft.fftfreq(200_000, 1 / rate)
    assert power[(traits.band[0] < hertz) & (hertz < traits.band[1])].sum() > 0.9 * power.sum()
