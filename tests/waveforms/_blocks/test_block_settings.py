import json
import tomllib

import numpy as np
import pytest

from blindrx.settings import SettingsError
from blindrx.waveforms.zero_padded.settings import Settings

MATRIX = ((1, 0.5 - 2j), (-1j, 3))


def parse(**values):
    return Settings.parse({"sample_rate": 1e6, "symbol_rate": 1e6, "block_symbols": 2, "guard": 1} | values)


@pytest.mark.parametrize(
    "value",
    [
        np.array(MATRIX),
        MATRIX,
        "1,0.5-2j;-1j,3",
        "[1 0.5-2i; -1i 3]",
        "[[1, (0.5-2j)],\n [-1j,\n 3]]",
        tomllib.loads('f = [[1, "0.5-2j"], [[0, -1], 3.0]]')["f"],
    ],
)
def test_a_matrix_reads_the_same_in_every_spelling(value):
    settings = parse(precoder=value)
    assert settings.precoder == MATRIX
    assert Settings.parse(json.loads(settings.model_dump_json())) == settings


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("f.npy", lambda path: np.save(path, MATRIX)),
        ("f.txt", lambda path: np.savetxt(path, np.array(MATRIX), header="a comment; with a semicolon")),
        ("f.CSV", lambda path: path.write_bytes(b"\xef\xbb\xbf1,0.5 - 2i\r\n0-1i,3\r\n")),
        ("semicolons.csv", lambda path: path.write_text("1;0.5-2i\n-1i;3\n")),
        ("utf16.txt", lambda path: path.write_text("1\t0.5-2i\n-1i\t3\n", "utf-16")),
        ("f.json", lambda path: path.write_text(json.dumps([[1, "0.5-2j"], ["-1j", 3]], indent=1))),
        ("pairs.json", lambda path: path.write_text(json.dumps([[[1, 0], [0.5, -2]], [[0, -1], [3, 0]]]))),
    ],
)
def test_a_matrix_file(tmp_path, name, save):
    save(tmp_path / name)
    assert parse(precoder=tmp_path / name).precoder == parse(precoder=str(tmp_path / name)).precoder == MATRIX


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"precoder": "hadamrd"}, "did you mean hadamard"),
        ({"precoder": "x" * 5000}, "not a precoder's name"),
        ({"precoder": "1,2;2,4"}, "invertible"),
        ({"precoder": "0,0;0,0"}, "invertible"),
        ({"precoder": "1,2,3;4,5"}, "square"),
        ({"precoder": 7}, "square"),
        ({"precoder": np.eye(300)}, "2 to 256 rows"),
        ({"precoder": "1,nan;0,1"}, "NaN"),
        ({"precoder": "1,x;0,1"}, "complex numbers"),
        ({"precoder": "[" * 100_000 + "]"}, "square"),
        ({"precoder": np.eye(3)}, "block_symbols = 2.*should be 3"),
        ({"precoder": "hadamard", "block_symbols": 12}, "power of two"),
        ({"sample_rate": 1.5e6}, "should equal sample_rate"),
        ({"block_symbols": 257}, "256"),
        ({"guard": 0}, "guard"),
        ({"method": "direct", "antennas": 2}, "one antenna"),
        ({"method": "direct", "channel_order": 2}, "at most guard"),
        ({"method": "subspace-zf", "block_symbols": 128, "antennas": 8}, "at most 512"),
        ({"noise_correlation": "0.3"}, "use noise_correlation"),
        ({"method": "direct", "noise_correlation": "0.9"}, "negative"),
        ({"method": "direct", "noise_correlation": "red"}, "numbers"),
    ],
)
def test_a_wrong_setting_says_what_would_work(values, message):
    with pytest.raises(SettingsError, match=message):
        parse(**values)


@pytest.mark.parametrize("name", ["f.npy", "f.txt"])
def test_a_file_that_is_no_matrix(tmp_path, name):
    (tmp_path / name).write_bytes(b"\x93NUMPY\x01\xff\x00")
    with pytest.raises(SettingsError, match="the file should be"):
        parse(precoder=tmp_path / name)
