import numpy as np
import pytest

from blindrx import Receiver, SettingsError
from blindrx.detect.survey import find_signals
from blindrx.sim.radio import Radio
from tests.detect.scenes import OFDM, RATE, audio, fm, noise, sent, tone
from tests.helpers import receive

COUNT = 160_000


def only(samples, **known):
    (signal,) = find_signals(samples, **{"sample_rate": RATE} | known)
    return signal


def assert_decodes(samples, settings):
    assert sum(output.symbols.size for output in receive(Receiver(**settings), samples)) > 2000


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [("bpsk", 12), ("qpsk", 16), ("8psk", 22), ("16qam", 24), ("64qam", 30), ("256qam", 37)],
)
def test_single_carrier(name, snr_db):
    x = sent(
        "single-carrier", COUNT, symbol_rate=137e3, constellation=name, center_offset=-210e3, snr_db=snr_db
    )
    signal = only(x)
    assert (signal.settings["waveform"], signal.settings["constellation"]) == ("single-carrier", name)
    assert signal.settings["symbol_rate"] == pytest.approx(137e3, rel=1e-4)
    assert signal.center_offset == pytest.approx(-210e3, abs=50)
    assert signal.bandwidth == pytest.approx(1.17 * 137e3, rel=0.12)
    assert signal.snr_db == pytest.approx(snr_db - 0.7, abs=1.5)
    assert signal.level_db == pytest.approx(0, abs=1.5)
    assert signal.bursts == [(0, COUNT)]
    assert_decodes(x, signal.settings)


@pytest.mark.parametrize("more", [{}, {"subcarrier_spacing": 5e3, "center_offset": 2e5}])
@pytest.mark.parametrize("polarity", [{}, {"pilot_polarity": "802.11"}])
def test_ofdm_with_its_carriers_and_pilots(more, polarity):
    x = sent("cp-ofdm", COUNT, snr_db=28, constellation="16qam", carrier_offset=500, **OFDM | more | polarity)
    found = only(x).settings
    expected = OFDM | polarity | {"waveform": "cp-ofdm", "constellation": "16qam"}
    expected["pilots"] = {str(k): value for k, value in OFDM["pilots"].items()}
    assert {name: found[name] for name in expected} == expected
    assert found.get("subcarrier_spacing", 0) == pytest.approx(more.get("subcarrier_spacing", 0), rel=1e-4)
    assert_decodes(x, found)


def test_a_large_ofdm_signal_with_no_pilots():
    layout = {"fft_size": 512, "prefix": 36, "carriers": [k for k in range(-150, 151) if k], "pilots": {}}
    found = only(sent("cp-ofdm", COUNT, snr_db=22, constellation="qpsk", **layout)).settings
    assert {name: found.get(name, {}) for name in layout} == layout


@pytest.mark.parametrize(("precoder", "rate"), [("identity", 1e6), ("ofdm", 1e6), ("hadamard", 2e5)])
def test_zero_padding_with_its_precoder(precoder, rate):
    blocks = {
        "symbol_rate": rate,
        "block_symbols": 32,
        "guard": 10,
        "precoder": precoder,
        "constellation": "qpsk",
    }
    found = only(sent("zero-padded", COUNT, snr_db=25, **blocks)).settings
    assert {name: found[name] for name in blocks} == blocks | {"symbol_rate": pytest.approx(rate, rel=1e-4)}


def test_wifi_off_centre():
    x = Radio("wifi", {"sample_rate": 50e6, "center_offset": 10e6}).read(400_000)[0]
    signal = only(x, sample_rate=50e6)
    assert signal.settings == {"waveform": "wifi", "sample_rate": 50e6, "center_offset": 10e6}
    assert len(signal.bursts) > 3


UNKNOWN = {
    "tone": lambda: tone(COUNT, 123e3),
    "fm": lambda: fm(COUNT),
    "narrow noise": lambda: np.convolve(noise(COUNT, 5), np.hanning(30) / 3, "same"),
}


@pytest.mark.parametrize("kind", UNKNOWN)
@pytest.mark.parametrize("floor", [0.03, 0.5])
def test_other_signals_are_found_but_unknown(kind, floor):
    signals = find_signals(UNKNOWN[kind]() + floor * noise(COUNT), sample_rate=RATE)
    assert signals[0].remark
    assert not any(signal.settings for signal in signals)


@pytest.mark.parametrize(
    "x", [noise(COUNT), np.zeros(COUNT), np.full(COUNT, np.nan), np.ones(COUNT), noise(50), []]
)
def test_nothing_is_found_in_nothing(x):
    assert find_signals(x, sample_rate=RATE) == []


def test_several_signals_come_strongest_first_with_their_bursts():
    burst = np.zeros(COUNT)
    burst[40_000:120_000] = 0.3
    x = sent("single-carrier", COUNT, symbol_rate=1e5, constellation="16qam", center_offset=3e5)
    x = x + burst * sent(
        "single-carrier", COUNT, symbol_rate=4e4, constellation="bpsk", center_offset=-1e5, seed=2
    )
    x = x + 0.1 * tone(COUNT, -3.5e5) + 0.05 * noise(COUNT)
    x[[5000, 9000]] = np.nan, 1e6
    first, second, third = find_signals(x, sample_rate=RATE)
    assert [first.settings["constellation"], second.settings["constellation"]] == ["16qam", "bpsk"]
    assert np.array(second.bursts) == pytest.approx(np.array([[40_000, 120_000]]), abs=2000)
    assert (third.settings, third.remark, round(third.center_offset, -3)) == (None, "a tone", -3.5e5)


def test_a_real_signal_and_two_antennas():
    link = {"symbol_rate": 5e4, "constellation": "qpsk", "center_offset": 1.2e5, "snr_db": 22}
    assert only(sent("single-carrier", COUNT, **link).real).center_offset == pytest.approx(1.2e5, abs=20)
    assert only(sent("single-carrier", COUNT, antennas=2, **link), antennas=2).settings["antennas"] == 2


SSB, FLAGS = (200, 2900), np.resize(np.repeat([1, -1], [7, 1]), 400)
PASSES = {
    "an AGC that hides the burst": (2400, 12_000, 12_000, 26, {"agc": True}),
    "a wide burst behind an AGC": (9600, 12_200, 1500, 18, {"agc": True}),
    "an AGC's overshoot": (1200, 1500, 4000, 12, {"agc": True, "passband": SSB}),
    "a narrow signal on a passband's noise": (400, 1500, 6000, 9, {"passband": SSB}),
    "a preamble of flags": (2400, 11_900, 1100, 18, {"agc": True, "preamble": FLAGS}),
}


@pytest.mark.parametrize("case", PASSES)
def test_bpsk_in_a_receivers_audio(case):
    baud, carrier, *rest, more = PASSES[case]
    found = find_signals(audio(baud, carrier, *rest, **more), sample_rate=48_000)
    (settings,) = (signal.settings for signal in found if signal.settings)
    assert settings["constellation"] == "bpsk"
    assert settings["symbol_rate"] == pytest.approx(baud, rel=2e-3)
    assert settings["center_offset"] == pytest.approx(carrier, abs=0.02 * baud)


def test_what_is_given_is_kept():
    x = sent("single-carrier", COUNT, symbol_rate=100.2e3, constellation="qpsk", snr_db=20)
    assert only(x, symbol_rate="100k", equalizer_taps=16).settings.items() >= {
        ("symbol_rate", 1e5),
        ("equalizer_taps", 16),
    }
    assert only(x, constellation="bpsk").settings is None
    assert only(x, waveform="cp-ofdm").settings is None


@pytest.mark.parametrize(
    ("known", "cause"),
    [
        ({}, "sample_rate"),
        ({"sample_rate": 1, "symbolrate": 1}, "symbol_rate"),
        ({"sample_rate": 9, "fft_size": 64, "guard": 4}, "no one waveform"),
    ],
)
def test_wrong_settings(known, cause):
    with pytest.raises(SettingsError, match=cause):
        find_signals(noise(1000), **known)


def test_a_long_preamble_that_fits_any_constellation_does_not_settle_the_name():
    flags = np.resize(np.repeat([1, -1, 1], [7, 8, 1]), 3000)
    (signal, *_) = find_signals(audio(1200, 1500, 500, 25, preamble=flags), sample_rate=48_000)
    assert signal.settings["constellation"] == "bpsk"
