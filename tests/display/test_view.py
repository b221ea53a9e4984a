import pickle

import numpy as np
import pytest

from blindrx import Receiver, waveforms
from blindrx.constellations import Constellation
from blindrx.display.before import eye
from blindrx.display.view import make_view
from blindrx.sim.radio import Radio
from tests.helpers import noise

LINK = {"sample_rate": 1e6, "symbol_rate": 1e5, "constellation": "qpsk", "center_offset": 2e5}
SETTINGS = waveforms.parse_settings("single-carrier", LINK)


def test_a_tone_reads_its_level_at_its_frequency():
    tone = 0.1 * np.exp(2j * np.pi * 0.25 * np.arange(8192))[None]
    spectrum = make_view(1e6, None, tone, None, None).spectrum
    assert spectrum.places[spectrum.levels.argmax()] == pytest.approx(2.5e5)
    assert spectrum.levels.max() == pytest.approx(-20, abs=0.01)


def test_an_echo_shows_at_its_delay_and_ripples_the_response():
    view = make_view(1e6, SETTINGS, None, None, np.pad([1, 0, 0, 0, 0.5], 20)[None, None])
    echo = np.argsort(view.impulse.levels[0])[-2]
    assert (view.impulse.places[echo], view.impulse.levels[0, echo]) == pytest.approx((2e-5, -6.02), rel=1e-3)
    assert np.ptp(view.response.levels) == pytest.approx(20 * np.log10(3), abs=0.05)


@pytest.mark.parametrize(("multipath", "least", "most"), [(False, 0, 0.06), (True, 0.15, 1)])
def test_the_constellation_before_shows_the_echoes(multipath, least, most):
    samples = Radio("single-carrier", LINK, multipath=multipath).read(20_000)[0][:, 1000:]
    assert least < np.std(abs(make_view(1e6, SETTINGS, samples, None, None).before)) < most


@pytest.mark.parametrize("waveform", waveforms.names())
def test_every_waveform_fills_every_panel_even_with_bad_samples(waveform):
    radio = Radio(waveform)
    receiver, samples = Receiver(waveform, **radio.values), radio.read(60_000)[0]
    symbols = receiver.process(samples)[-1].symbols
    samples[:, -9:-6] = np.nan, np.inf, 3e38
    view = make_view(receiver.settings.sample_rate, receiver.settings, samples, symbols, receiver.channel())
    for values in (view.before, view.after, view.spectrum.levels, view.impulse.levels, view.response.levels):
        assert values.size
        assert np.isfinite(values).all()


def test_a_learned_alphabet_is_drawn_only_once_it_is_known():
    settings = waveforms.parse_settings("single-carrier", LINK | {"constellation": "unknown"})
    learned = pickle.loads(pickle.dumps(Constellation("unknown", (1, 1j, -1))))
    assert make_view(1e6, settings, None, None, None).ideal is None
    assert list(make_view(1e6, settings, None, None, None, constellation=learned).ideal) == [1, 1j, -1]


@pytest.mark.parametrize("form", ["iq", "tones", "discriminated"])
def test_the_eye_of_fsk_is_open_in_its_middle(form):
    traits = waveforms.parse_settings("single-carrier", {"sample_rate": 48e3, "symbol_rate": 1200}).traits
    levels = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 300), 40)[13:]
    iq = np.exp(2j * np.pi * np.cumsum(5000 + 600 * levels) / 48e3)
    clean = {"iq": iq, "tones": iq.real, "discriminated": levels}[form]
    hiss = 0.3 * noise(0, len(levels))
    rows = eye(clean + (hiss if form == "iq" else hiss.real), 48e3, 5000, traits, form == "discriminated")
    assert len(rows) > 100
    assert abs(rows[:, 8]).min() > 0.6
    assert abs(rows[:, 4]).min() < 0.2
