"""A real format with no centre is a discriminator's audio."""

import json

import numpy as np
import pytest
from scipy.io import wavfile

from blindrx.cli.main import main
from blindrx.service.config import parse_config
from tests.waveforms.fsk.links import RATE, bursts_in_audio, compare

FSK = {"waveform": "fsk", "sample_rate": RATE, "symbol_rate": 1200}


@pytest.mark.parametrize("flags", [["--waveform=fsk", "--symbol-rate=9600"], []])
def test_decode_takes_a_mono_wav_for_audio(tmp_path, capsys, flags):
    audio, (sent,), _ = bursts_in_audio(1, [2000])
    wavfile.write(tmp_path / "a.wav", RATE, (2000 * audio).astype(np.int16))
    assert main(["decode", str(tmp_path / "a.wav"), "-o", str(tmp_path / "a.cf32"), "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["settings"]["discriminated"]
    assert compare(np.fromfile(tmp_path / "a.cf32", np.complex64), sent[64:-2]) == (1998, 0)


@pytest.mark.parametrize(
    ("values", "is_audio"),
    [
        ({"format": "s16"}, True),
        ({"format": "s16", "center_offset": "1.7k"}, False),
        ({"format": "f32", "discriminated": False}, False),
        ({"format": "cs16"}, False),
    ],
)
def test_the_service_does_the_same(values, is_audio):
    assert parse_config(FSK | values).streams[0].checked.discriminated == is_audio
