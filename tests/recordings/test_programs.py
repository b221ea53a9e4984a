"""Files as particular programs save them."""

import io
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
import zstandard

from blindrx import SettingsError
from blindrx.recordings.recording import RecordingError
from tests.recordings.test_reader import (
    F32,
    IQ,
    NUMBERS,
    PAIRS,
    S16,
    S24,
    archive,
    assert_holds,
    chunk,
    stored,
    wav,
)
from tests.service.test_gnuradio import HAS_GNURADIO, PYTHON
from tests.transport.wire import radio_time, real, symbol

NOON = 1_706_702_400  # on 2024-01-31, UTC


def stated(recording):
    return recording.sample_rate, recording.frequency, recording.start_time


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("gqrx_20240131_120000_433920000_1800000_fc.raw", NOON),
        ("2024-01-31_12-00-00_6000000SPS_1701300000Hz.cf32", NOON),
        ("2024-01-31_12-00-00-250_6000000SPS_1701300000Hz.cf32", NOON + 0.25),
        ("SDRSharp_20240131_120000Z_137500000Hz_IQ.cf32", NOON),
        ("satnogs_123_2024-01-31T12-00-00.cf32", NOON),
        ("satnogs_123_2024-13-31T12-00-00.cf32", None),
    ],
)
def test_a_name_gives_the_time(load, name, time):
    assert load(name, F32).start_time == time


@pytest.mark.parametrize(
    ("name", "data", "doubt"),
    [
        ("a.c32", stored("i", 32), "read as cs32"),
        ("a.c32", F32, "read as cf32"),
        ("a.s16", S16, "give --format s16"),
        ("from_250k_to_48k.cs16", S16, "48000 and 250000"),
        ("a-f1.000000e+08-s2.000000e+06-t20240131120000.cfile", F32, "this machine's zone"),
        ("baseband_137100000Hz_12-30-05_31-01-2024.wav", wav(), "this machine's zone"),
    ],
    ids=range(6),
)
def test_an_ambiguous_name_is_said_to_be(load, name, data, doubt):
    recording = load(name, data)
    assert_holds(recording, warnings=1)
    assert doubt in recording.warnings[0]


CONSOLE = f'<?xml version="1.0"?><A><B RadioCenterFreq="137100000" UTCSeconds="{NOON}"/></A>'
AUXI = struct.pack("<8H", 2024, 1, 3, 31, 12, 0, 0, 0) * 2 + struct.pack("<I", 137_100_000) + bytes(128)


@pytest.mark.parametrize("auxi", [AUXI, CONSOLE.encode("utf-16-le")], ids=["record", "xml"])
def test_a_wav_states_tuning_and_time_in_its_auxi_chunk(load, auxi):
    assert stated(load("1MHz.wav", wav(before=chunk(b"auxi", auxi)))) == (48e3, 137.1e6, NOON)


def sound(samples, format, subtype=None):
    file = io.BytesIO()
    soundfile.write(file, samples, 48_000, subtype, format=format)
    return file.getvalue()


@pytest.mark.parametrize("format", ["FLAC", "W64"])
def test_lossless_audio(load, format):
    assert_holds(load("a.bin", sound(PAIRS, format, "PCM_24")), bits=24)
    assert_holds(load("a.bin", sound(NUMBERS, format)), NUMBERS[None], bits=15)


TONE = np.sin(0.2 * np.arange(9000, dtype=np.float32)) / 2


def test_ogg(load):
    recording = load("satnogs_1_2024-01-31T12-00-00.ogg", sound(TONE, "OGG"))
    assert_holds(recording, TONE[None], bits=5)
    assert (stated(recording), recording.length) == ((48e3, None, NOON), 9000)


def test_flac_that_was_cut_off_or_never_finished(load):
    whole = sound(TONE, "FLAC")
    cut = load("a.flac", whole[:-100])
    assert_holds(cut, TONE[None, : cut.samples.shape[1]], bits=15, warnings=1)
    assert cut.samples.shape[1] > 8000
    assert_holds(load("a.flac", whole[:22] + bytes(4) + whole[26:]), TONE[None], bits=15)


def ziq(data, bits, compressed=True):
    packer = zstandard.ZstdCompressor().compressobj()
    body = packer.compress(data) + packer.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK) if compressed else data
    return struct.pack("<4s?BQQ", b"ZIQ_", compressed, bits, 6_000_000, 2) + b"{}" + body


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(("kind", "bits"), [("i", 8), ("i", 16), ("f", 32)])
def test_ziq(load, kind, bits, compressed):
    recording = load("2024-01-31_12-00-00_1SPS_5Hz.ziq", ziq(stored(kind, bits), bits, compressed))
    assert_holds(recording, bits=bits)
    assert stated(recording) == (6e6, 5, NOON)


def test_zstandard_and_coco(load):
    assert_holds(load("a.cs16.zst", zstandard.compress(S16[:100]) + zstandard.compress(S16[100:])))
    recording = load("HackRF-433_92MHz-2MSps.coco", archive({"tmp/tmpab_1": F32}, "w:bz2"))
    assert_holds(recording)
    assert stated(recording) == (2e6, 433.92e6, None)


def uff(data, channels='Container="int16" Bits="16"', order="IQ", counts=(240,), length=5000):
    blocks = "".join(
        f'<Datablock Count="{count}" Unit="Channel"><Frequency Value="{200 + n}" Unit="MHz"/></Datablock>'
        for n, count in enumerate(counts)
    )
    order = "".join(f'<Channel Value="{letter}"/>' for letter in order)
    text = f"""<?xml version="1.0" encoding="utf-8"?>
<SDR><Device Name="Ré"/><Time Unit="UTC" Value="2024-01-31 12:00:00"/>
<Sample><Samplerate Unit="Hz" Value="2048000"/><Channels {channels}>{order}</Channels></Sample>
<Datablocks>{blocks}</Datablocks></SDR>
"""
    return text.encode("latin-1").ljust(length, b"\0") + data


UFFS = {
    "Qt-DAB": uff(S16),
    "crashed": uff(S16, counts=[0]),
    "short header": uff(S16, length=1000),
    "big-endian": uff(stored("i", 16, ">"), 'Container="int16" Ordering="MSB"'),
    "12 bits": uff(np.rint(NUMBERS * 2048).astype("<i2").tobytes(), 'Container="int16" Bits="12"'),
    "24 bits": uff(S24, 'Container="int24" Bits="24"'),
    "Q first": uff(PAIRS[:, ::-1].tobytes(), 'Container="float32" Bits="32"', "QI"),
}


@pytest.mark.parametrize("form", UFFS)
def test_uff_forms(load, form):
    recording = load("a.xml", UFFS[form])
    assert_holds(recording, bits=12)
    assert stated(recording) == (2.048e6, 200e6, NOON)


def test_uff_keeps_leading_zeros_and_each_blocks_tuning(load):
    recording = load("a.uff", uff(bytes(8) + S16, counts=[40, 204]))
    assert_holds(recording, np.hstack([np.zeros((1, 2), np.complex64), IQ]))
    assert [(part.input_index, part.frequency) for part in recording.read if part.retuned] == [(20, 201e6)]


def segment(data, size=None, link=b"\x09", item=8, rate=1e3):
    def whole(kind, number):
        return struct.pack(">BQ" if kind == 11 else ">Bi", kind, number)

    fields = {"strt": whole(11, 150), "bytes": whole(11, len(data) if size is None else size), "cplx": b"\0"}
    fields |= {"type": whole(3, 5), "size": whole(3, item), "version": whole(3, 0)}
    fields |= {"rx_time": radio_time(0), "rx_rate": real(rate)}
    return b"".join(link + b"\x07" + symbol(key) + value for key, value in fields.items()) + b"\6\6" + data


@pytest.mark.parametrize("link", [b"\x09", b"\x07"], ids=["3.10", "3.8"])
def test_a_meta_sink_that_was_killed_is_read_to_its_end(load, link):
    recording = load(
        "a.cfile", segment(b"", link=link) + segment(F32[:80], link=link) + segment(F32[80:], 0, link)
    )
    assert_holds(recording)
    assert stated(recording) == (1e3, None, None)


def test_what_a_meta_sink_file_cannot_give_is_said(load):
    assert_holds(load("a.cfile", segment(F32) + segment(F32, rate=2e3)), warnings=1)
    with pytest.raises(SettingsError, match="--antennas"):
        load("a.cfile", segment(F32, item=16))
    assert_holds(load("a.cfile", antennas=2), IQ.reshape(-1, 2).T)
    with pytest.raises(RecordingError, match="plain file"):
        load("a.cfile.zst", zstandard.compress(segment(F32)))


@pytest.mark.skipif(not HAS_GNURADIO, reason="needs Debian's gnuradio")
def test_what_gnu_radios_meta_sink_writes(load, tmp_path):
    subprocess.run([PYTHON, Path(__file__).with_name("meta_sink.py"), tmp_path], input=F32, check=True)
    for name in ("inline.dat", "detached.dat", "detached.dat.hdr"):
        recording = load(name)
        assert_holds(recording)
        assert stated(recording) == (1e3, 1e8, 1_700_000_000.25)
        breaks = [
            (part.input_index, part.frequency, part.retuned) for part in recording.read if not part.continues
        ]
        assert breaks == [(30, 2e8, True), (600, 2e8, False)]
