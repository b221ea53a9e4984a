import numpy as np
import pytest
from scipy import ndimage

from blindrx.detect.fsk import clocks
from blindrx.detect.survey import find_signals
from tests.detect.scenes import RATE, fsk, noise
from tests.waveforms.fsk.links import RATE as AUDIO_RATE
from tests.waveforms.fsk.links import bursts_in_audio, modulated, symbols

COUNT = 60_000


def named(samples, **known):
    return [signal for signal in find_signals(samples, **known) if signal.settings]


@pytest.mark.parametrize(("index", "levels", "floor"), [(1.0, 2, 0.5), (4.0, 2, 0.03), (0.25, 4, 0.2)])
def test_complex_fsk_is_named_with_its_rate_and_levels(index, levels, floor):
    x = fsk(COUNT, index, levels, samples_per_symbol=20) * np.exp(0.5j * np.arange(COUNT))
    (signal,) = named(x + floor * noise(COUNT), sample_rate=RATE)
    assert (signal.settings["waveform"], signal.settings["levels"]) == ("fsk", levels)
    assert signal.settings["symbol_rate"] == pytest.approx(RATE / 20, rel=1e-3)
    assert signal.settings["center_offset"] == pytest.approx(RATE / (4 * np.pi), abs=1000)


@pytest.mark.parametrize("samples_per_symbol", [5, 40])
def test_bursts_are_found_in_a_discriminators_louder_noise(samples_per_symbol):
    audio, _, starts = bursts_in_audio(1, [600, 600], samples_per_symbol)
    (signal,) = named(audio, sample_rate=AUDIO_RATE)
    assert signal.settings["discriminated"]
    assert signal.settings["symbol_rate"] == pytest.approx(AUDIO_RATE / samples_per_symbol, rel=2e-3)
    assert [start for start, _ in signal.bursts] == pytest.approx(starts, abs=30 * samples_per_symbol)


@pytest.mark.parametrize(("rate", "centre", "index"), [(1200, 1700, 1000 / 1200), (4800, 3600, 0.5)])
def test_audio_tones_are_neither_baseband_nor_psk(rate, centre, index):
    x = modulated(symbols(2, 1500), index, AUDIO_RATE // rate)
    x = (x * np.exp(2j * np.pi * centre / AUDIO_RATE * np.arange(len(x))) + 0.1 * noise(len(x))).real
    (signal,) = named(x, sample_rate=AUDIO_RATE)
    assert (signal.settings["waveform"], signal.settings.get("discriminated")) == ("fsk", None)
    assert signal.settings["symbol_rate"] == pytest.approx(rate, rel=2e-3)
    assert signal.settings["center_offset"] == pytest.approx(centre, abs=40)


def test_a_rate_ranks_above_its_harmonics_and_noise_has_none():
    square = np.repeat(symbols(3, 2000), 32) + 0.05 * noise(64_000).real
    assert clocks(square, 0, 0.5)[0].rate == pytest.approx(1 / 32, rel=1e-3)
    assert clocks(ndimage.gaussian_filter1d(noise(COUNT).real, 2), 0, 0.5) == []
