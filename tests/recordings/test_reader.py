import bz2
import gzip
import io
import json
import lzma
import os
import struct
import tarfile
import threading
import zipfile
import zlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from blindrx import SettingsError
from blindrx.recordings.recording import RecordingError

NUMBERS = np.random.default_rng(0).uniform(-0.99, 0.99, 240).astype("<f4")
IQ = NUMBERS.view(np.complex64)[None]
F32, S16 = NUMBERS.tobytes(), np.rint(NUMBERS * 2**15).astype("<i2").tobytes()


def stored(kind, bits, order="<", numbers=NUMBERS):
    if kind == "f":
        return numbers.astype(f"{order}f{bits // 8}").tobytes()
    half = 2.0 ** (bits - 1)
    values = np.rint(numbers.astype(float) * half if kind == "i" else (numbers + 1.0) * (half - 0.5))
    return values.astype(f"{order}{kind}{bits // 8}").tobytes()


def assert_holds(recording, wanted=IQ, bits=16, warnings=0):
    assert recording.samples.dtype == wanted.dtype
    assert recording.samples.shape == wanted.shape
    np.testing.assert_allclose(recording.samples, wanted, atol=2.0 ** (1 - min(bits, 20)))
    assert len(recording.warnings) == warnings


@pytest.mark.parametrize(
    ("name", "kind", "bits", "rate", "frequency"),
    [
        ("a.CF32", "f", 32, None, None),
        ("a.cfile", "f", 32, None, None),
        ("a b.sc16", "i", 16, None, None),
        ("a.complex16s", "i", 8, None, None),
        ("a.Complex16U", "u", 8, None, None),
        ("g001_433.92M_250k.cu8", "u", 8, 250e3, 433.92e6),
        ("g001_868M_1024k.data", "u", 8, 1024e3, 868e6),
        ("HackRF-433_920MHz-2_4MSps.cs8", "i", 8, 2.4e6, 433.92e6),
        ("gqrx_20240131_120000_433920000_1800000_fc.raw", "f", 32, 1.8e6, 433.92e6),
        ("picsat_9k6.cs16", "i", 16, None, None),
        ("2024-01-31_12-00-00_6000000SPS_1701300000Hz.s8", "i", 8, 6e6, 1701.3e6),
        ("2024-01-31_12-00-00_6000000SPS_1701300000Hz.f32", "f", 32, 6e6, 1701.3e6),
        ("name-f4.339200e+08-s2.000000e+06.cfile", "f", 32, 2e6, 433.92e6),
    ],
)
def test_a_name_gives_format_rate_and_tuning(load, name, kind, bits, rate, frequency):
    recording = load(name, stored(kind, bits))
    assert_holds(recording, bits=bits)
    assert (recording.sample_rate, recording.frequency, recording.length) == (rate, frequency, 120)


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("XZ", lzma)])
def test_compressed_files_are_read(load, suffix, module):
    assert_holds(load(f"a.cs16.{suffix}", module.compress(S16)))


def test_what_the_user_says_beats_the_name(load):
    assert_holds(load("a.cf32", S16, format="CS16", antennas="3"), IQ.reshape(-1, 3).T)
    assert_holds(load("a.raw", S16, format="s16"), NUMBERS[None])


def test_a_file_cut_in_mid_sample_is_read_with_a_warning(load):
    recording = load("a.cf32", F32[:-3])
    assert_holds(recording, IQ[:, :-1], warnings=1)
    assert "5 bytes" in recording.warnings[0]


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body


def wav(data=S16, code=1, bits=16, channels=2, before=b"", after=b"", size=None, magic=b"RIFF", more=b""):
    form = struct.pack("<HHIIHH", code, channels, 48_000, 0, channels * bits // 8, bits) + more
    return chunk(magic, b"WAVE" + before + chunk(b"fmt ", form) + chunk(b"data", data, size) + after)


S24 = (np.rint(NUMBERS * 2**23).astype("<i4").view("u1").reshape(-1, 4)[:, :3]).tobytes()
EXTENSIBLE_FLOAT = struct.pack("<HHIH", 22, 32, 3, 3) + bytes(14)
DS64 = chunk(b"ds64", struct.pack("<QQQI", 0, len(S16), 120, 0))
LIST = chunk(b"LIST", b"INFO odd.") + b"\0"
WAVS = {
    "plain": (wav(), 16, 0),
    "8 bits": (wav(stored("u", 8), bits=8), 8, 0),
    "24 bits": (wav(S24, bits=24), 24, 0),
    "32 bits": (wav(stored("i", 32), bits=32), 32, 0),
    "double": (wav(stored("f", 64), 3, 64), 32, 0),
    "extensible": (wav(F32, 0xFFFE, 32, more=EXTENSIBLE_FLOAT), 32, 0),
    "chunks around": (
        wav(before=LIST + chunk(b"JUNK", bytes(28)), after=LIST + chunk(b"id3 ", b"ab")),
        16,
        0,
    ),
    "no padding": (wav(before=LIST[:-1], after=LIST[:-1]), 16, 0),
    "rf64": (wav(before=DS64, after=LIST, size=2**32 - 1, magic=b"RF64"), 16, 0),
    "crashed": (wav(size=0), 16, 1),
    "wrapped": (wav(size=100), 16, 1),
    "cut off": (wav(size=10**6), 16, 1),
}


@pytest.mark.parametrize("form", WAVS)
def test_wav_forms(load, form):
    data, bits, warnings = WAVS[form]
    recording = load("misnamed.iq", data)
    assert_holds(recording, bits=bits, warnings=warnings)
    assert recording.settings == {"sample_rate": 48_000, "antennas": 1}


def test_wav_channels(load):
    assert_holds(load("a.wav", wav(channels=1)), NUMBERS[None])
    assert_holds(load("a.wav", wav(channels=4)), IQ.reshape(-1, 2).T)
    assert_holds(load("a.wav", wav(), antennas=2), NUMBERS.reshape(-1, 2).T)


def test_a_pipe_may_deliver_a_wav_byte_by_byte(load, tmp_path):
    def trickle():
        with open(tmp_path / "pipe", "wb", buffering=0) as pipe:
            for byte in wav(size=2**32 - 1, before=LIST):
                pipe.write(bytes([byte]))

    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=trickle, daemon=True).start()
    recording = load("pipe")
    assert_holds(recording)
    assert (recording.length, recording.is_file) == (None, False)


def sdriq(bits, data, damage=0):
    header = struct.pack("<IQQII", 250_000, 145_000_000, 1_700_000_000_500, bits, 0)
    return header + struct.pack("<I", zlib.crc32(header) ^ damage) + data


def test_sdriq(load):
    recording = load("a.sdriq", sdriq(24, np.rint(NUMBERS * 2**23).astype("<i4").tobytes()))
    assert_holds(recording, bits=24)
    assert (recording.sample_rate, recording.frequency, recording.start_time) == (
        250e3,
        145e6,
        1_700_000_000.5,
    )
    damaged = load("a.sdriq", sdriq(16, S16, damage=1))
    assert_holds(damaged, warnings=1)
    assert damaged.sample_rate is None


def npy(array, **options):
    file = io.BytesIO()
    np.save(file, array, **options)
    return file.getvalue()


THREE = np.ascontiguousarray(IQ.reshape(-1, 3).T)
PAIRS = NUMBERS.reshape(-1, 2)


@pytest.mark.parametrize(
    ("array", "wanted"),
    [
        (IQ[0], IQ),
        (IQ.astype(">c16"), IQ),
        (NUMBERS, NUMBERS[None]),
        (PAIRS, IQ),
        (PAIRS.T.copy(), IQ),
        (np.frombuffer(S16, "<i2").reshape(-1, 2), IQ),
        (THREE, THREE),
        (THREE.T.copy(), THREE),
        (THREE.T, THREE),
        (np.asfortranarray(THREE), THREE),
    ],
)
def test_npy_layouts(load, array, wanted):
    assert_holds(load("a.npy", npy(array)), wanted)


def meta(captures=({},), **top):
    top = {"datatype": "cf32_le", "version": "1.2.0", "sample_rate": 1e6} | top

    def core(fields):
        return {f"core:{key}": value for key, value in fields.items()}

    return json.dumps({"global": core(top), "captures": [core(c) for c in captures]}).encode()


@pytest.mark.parametrize("order", ["le", "be"])
@pytest.mark.parametrize("number", ["f32", "f64", "i32", "i16", "u32", "u16", "i8", "u8"])
@pytest.mark.parametrize("shape", ["c", "r"])
def test_every_sigmf_datatype(load, shape, number, order):
    bits = int(number[1:])
    datatype = shape + number + (f"_{order}" if bits > 8 else "")
    data = stored(number[0], bits, "<" if order == "le" else ">")
    recording = load("a.sigmf-meta", meta(datatype=datatype, num_channels=2), beside={"a.sigmf-data": data})
    assert_holds(recording, (IQ if shape == "c" else NUMBERS).reshape(-1, 2).T, bits)
    assert recording.settings == {"sample_rate": 1e6, "antennas": 2}


def test_sigmf_headers_gaps_and_retunes(load):
    captures = [
        {"sample_start": 1000, "header_bytes": 3, "global_index": 50, "frequency": 1e8},
        {"sample_start": 1010, "header_bytes": 5, "global_index": 60},
        {"sample_start": 1030, "global_index": 580},
        {"sample_start": 1100, "header_bytes": 1, "frequency": 2e8},
    ]
    data = b"abc" + F32[:80] + b"defgh" + F32[80:800] + b"i" + F32[800:] + b"jk"
    described = meta(captures, offset=1000, trailing_bytes=2, dataset="b.bin")
    recording = load("a.sigmf-meta", described, beside={"b.bin": data})
    assert_holds(recording)
    assert [part.input_index for part in recording.read if not part.continues] == [530, 600]
    assert (recording.length, recording.frequency) == (120, 1e8)


@pytest.mark.parametrize("name", ["A.SIGMF-META", "a.sigmf-data", "a"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_sigmf_pair_is_found_by_either_name_in_any_encoding(load, name, encoding):
    text = (
        meta(author="X", sample_rate="2.4M", num_channels=None)
        .decode()
        .replace("X", "é")
        .replace(", ", ",\r\n")
    )
    recording = load(name, beside={"A.SIGMF-META": text.encode(encoding), "a.sigmf-data": F32})
    assert_holds(recording)
    assert recording.sample_rate == 2.4e6


def test_what_the_user_says_beats_sigmf(load):
    recording = load(
        "a.sigmf-meta", meta(num_channels=2), beside={"a.sigmf-data": S16}, format="cs16", antennas=1
    )
    assert_holds(recording)


def archive(members, mode="w"):
    file = io.BytesIO()
    if mode == "zip":
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as bundle:
            for name, data in members.items():
                bundle.writestr(name, data)
        return file.getvalue()
    with tarfile.open(fileobj=file, mode=mode) as tar:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return file.getvalue()


PAIR = {"./x/._a.sigmf-meta": b"\0", "./x/a.sigmf-meta": meta(), "./x/a.sigmf-data": F32}
TWO = archive(PAIR | {"b.sigmf-data": S16, "b.sigmf-meta": meta(datatype="ri16_le")})


@pytest.mark.parametrize(("name", "mode"), [("a.SigMF", "w"), ("a.sigmf.gz", "w:gz"), ("a.sigmf.zip", "zip")])
def test_sigmf_archives(load, name, mode):
    assert_holds(load(name, archive(PAIR, mode)))


def test_one_of_an_archives_recordings_is_chosen_by_name(load):
    assert_holds(load("two.sigmf/b", beside={"two.sigmf": TWO}), NUMBERS[None])
    assert_holds(load("two.sigmf/x/a"))


def test_an_archive_that_was_cut_off_is_read_up_to_there(load):
    whole = archive(PAIR)
    recording = load("a.sigmf", whole[: whole.index(F32) + 563])
    assert_holds(recording, IQ[:, : recording.samples.shape[1]], warnings=len(recording.warnings))
    assert recording.samples.shape[1] >= 63
    assert "cut off" in recording.warnings[0]


REFUSED = [
    ("a.dat", F32, "--format"),
    ("a.cf32", b"", "empty"),
    ("a.cf32", b"abc", "empty"),
    ("a.wav", wav(b""), "empty"),
    ("a.wav", wav()[:30], "inside its header"),
    ("a.wav", wav(code=0x55), "convert it"),
    ("a.wav", F32, "--format"),
    ("a.ogg", b"OggS\0" + F32, "Ogg audio cannot be read"),
    ("a.mp3", b"ID3\3\0" + F32, "convert it"),
    ("a.cs16.gz", S16, "gzip"),
    ("a.npy", npy(np.array([{}])), "not numbers"),
    ("a.npy", npy(np.zeros((50, 50))), "antennas"),
    ("a.sigmf", TWO, "x/a, b"),
    ("a.sigmf", F32, "not a SigMF archive"),
    ("b.sigmf-meta", meta(), "b.sigmf-data"),
    ("b.sigmf-data", F32, "b.sigmf-meta is missing"),
    ("a.sigmf-meta", meta()[:-1], "line 1"),
    ("a.sigmf-meta", b"[" * 100_000, "nested"),
    ("a.sigmf-meta", meta(datatype="cq15"), "--format"),
    ("a.sigmf-meta", meta(sample_rate="fast"), "core:sample_rate"),
    ("a.sigmf-meta", meta(num_channels=9), "limit is 8"),
    ("a.sigmf-meta", meta(dataset="../a.sigmf-data"), "same folder"),
    ("a.sigmf-meta", meta(metadata_only=True), "metadata_only"),
    ("a.sigmf-meta", meta(extensions=[{"name": "packed", "optional": False}]), "packed"),
    ("missing.cf32", None, "No such file"),
]


@pytest.mark.parametrize(("name", "data", "cause"), REFUSED, ids=[cause for *_, cause in REFUSED])
def test_a_refusal_names_the_file_and_the_cause(load, name, data, cause):
    with pytest.raises((RecordingError, SettingsError), match=f"{name}: .*{cause}"):
        load(name, data, beside={"a.sigmf-data": F32})


SOUND = {
    "a.wav": WAVS["rf64"][0],
    "a.npy": npy(THREE),
    "a.sdriq": sdriq(16, S16),
    "a.sigmf-meta": meta([{"sample_start": 0}, {"sample_start": 9, "header_bytes": 1, "global_index": 99}]),
    "a.sigmf": archive({"a.sigmf-meta": meta(), "a.sigmf-data": F32}),
    "a.sigmf.zip": archive({"a.sigmf-meta": meta(), "a.sigmf-data": F32}, "zip"),
    "a.cs16.gz": gzip.compress(S16, mtime=0),
}


@settings(max_examples=300, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    name=st.sampled_from(list(SOUND)),
    damage=st.dictionaries(st.integers(-130, 200), st.integers(0, 255), max_size=3),
    end=st.none() | st.integers(0, 2000),
)
def test_a_damaged_file_is_read_or_refused(load, name, damage, end):
    data = bytearray(SOUND[name])
    for at, byte in damage.items():
        data[at % len(data)] = byte
    try:
        recording = load(name, data[:end], beside={"a.sigmf-data": F32})
    except (RecordingError, SettingsError):
        return
    assert len(recording.samples) == recording.antennas
