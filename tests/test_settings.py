import pytest

from blindrx import Receiver, SettingsError
from blindrx.settings import parse_hertz
from blindrx.waveforms import parse_settings

GOOD = {"sample_rate": 1e6, "symbol_rate": 1e5}


@pytest.mark.parametrize(
    ("text", "hertz"),
    [("2.4e6", 2.4e6), ("2.4M", 2.4e6), ("250k", 250e3), (" 250 kHz ", 250e3), ("-12K", -12e3), (9600, 9600)],
)
def test_rates_read_as_people_write_them(text, hertz):
    assert parse_hertz(text) == hertz


def test_names_read_in_any_case():
    assert parse_settings("Single_Carrier", GOOD | {"constellation": "16-QAM"}).constellation == "16qam"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sample_rate": "fast"}, ["sample_rate", "'fast'", "2.4M"]),
        ({"sample_rate": "2.4m"}, ["sample_rate", "'2.4m'", "2.4M"]),
        ({"sample_rate": float("nan")}, ["sample_rate", "nan"]),
        ({"symbol_rate": 9e5}, ["symbol_rate", "900000", "833333"]),
        ({"center_offset": "600k"}, ["center_offset", "600000", "500000"]),
        ({"antennas": 99}, ["antennas", "99", "8"]),
        ({"antennas": 4, "equalizer_taps": 256}, ["equalizer_taps", "256", "128"]),
        ({"constellation": "64apsk"}, ["constellation", "64apsk", "256qam"]),
        ({"constellation": [1, -1, 1]}, ["constellation", "repeated"]),
        ({"constellation": "1,-1,nan"}, ["constellation", "NaN"]),
        ({"constellation": list(range(4097))}, ["constellation", "4097", "4096"]),
        ({"constellation": [0, 1]}, ["constellation", "mean"]),
        ({"constellation": [0.01, -0.01, 0.01j, -0.01j, 1, -1]}, ["constellation", "like noise"]),
        ({"constellation": "oqpsk", "method": "cma"}, ["constellation", "oqpsk", "auto"]),
        ({"ring_ratios": "3.15"}, ["ring_ratios", "16apsk"]),
        ({"constellation": "32apsk", "ring_ratios": [3]}, ["ring_ratios", "2.84,5.27"]),
        ({"symbolrate": 1}, ["symbolrate", "did you mean symbol_rate"]),
    ],
)
def test_a_wrong_setting_names_itself_its_value_and_what_would_work(change, words):
    with pytest.raises(SettingsError) as error:
        Receiver("single-carrier", **GOOD | change)
    assert [word for word in words if word not in str(error.value)] == []


def test_a_missing_setting_and_an_unknown_waveform_are_explained():
    with pytest.raises(SettingsError, match="--symbol-rate"):
        Receiver("single-carrier", sample_rate=1e6)
    with pytest.raises(SettingsError, match="did you mean single-carrier"):
        Receiver("single-carier", **GOOD)
