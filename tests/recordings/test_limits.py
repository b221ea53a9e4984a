"""Small files that claim or expand to far too much, and files damaged at random."""

import bz2
import gzip
import io
import json
import lzma
import struct
import subprocess
import sys
import tarfile
import zipfile
import zlib

import numpy as np
import pytest
import zstandard

from blindrx import SettingsError
from blindrx.recordings import unpacking
from blindrx.recordings.recording import RecordingError
from tests.recordings.test_programs import AUXI, UFFS, segment, sound, uff, ziq
from tests.recordings.test_reader import F32, PAIRS, S16, archive, chunk, meta, wav

TERABYTE = 1 << 40
UNDER_A_CAP = """
import json, pathlib, resource, sys
from blindrx.recordings.reader import open_recording
from blindrx.service.config_file import read_config_file
import soundfile, bs4
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + (400 << 20),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
said = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        said[path.name] = str((read_config_file if path.suffix == ".toml" else open_recording)(path))
    except (OSError, ValueError) as error:
        said[path.name] = str(error).removeprefix(str(path))
print(json.dumps(said))
"""


def claim(kind, size=TERABYTE):
    info = tarfile.TarInfo("a.sigmf-data")
    info.type, info.size = kind, size
    return info.tobuf(tarfile.GNU_FORMAT) + bytes(2048)


def captures(count, each=b"{}"):
    text = b'{"global": {"core:datatype": "cf32_le"}, "captures": [' + (each + b",") * count + b"{}]}"
    return archive({"a.sigmf-meta": text, "a.sigmf-data": F32}, "zip")


def zipped_with_bzip2():
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_BZIP2) as bundle:
        bundle.writestr("a.sigmf-meta", meta())
    return file.getvalue()


def xz_with_a_huge_dictionary():
    data = bytearray(lzma.compress(S16, preset=0))
    data[16] = 39  # 3 GiB
    data[20:24] = struct.pack("<I", zlib.crc32(data[12:20]))
    return data


def greedy_files():
    flac, laughs = sound(PAIRS, "FLAC"), b'<?xml version="1.0"?><!DOCTYPE a [<!ENTITY a "b">]><SDR>&a;</SDR>'
    return {
        "key.toml": (b'","' + b".a" * 40_000 + b" = 1", "9 dotted parts"),
        "values.sigmf.zip": (captures(5_000_000), "limit of 3000000 values"),
        "captures.sigmf.zip": (captures(300_000), "limit is 200000"),
        "faults.sigmf.zip": (captures(190_000, b"7"), "captures.0"),
        "method.sigmf.zip": (zipped_with_bzip2(), "not deflate"),
        "pax.sigmf": (claim(tarfile.XHDTYPE), "tar header claims"),
        "name.sigmf.gz": (gzip.compress(claim(tarfile.GNUTYPE_LONGNAME)), "tar header claims"),
        "sparse.sigmf": (claim(tarfile.GNUTYPE_SPARSE), "sparse"),
        "member.sigmf.bz2": (bz2.compress(claim(tarfile.REGTYPE)), "expands to over"),
        "pax.coco": (bz2.compress(claim(tarfile.XHDTYPE)), "tar header claims"),
        "dictionary.cs16.xz": (xz_with_a_huge_dictionary(), "dictionary is over"),
        "window.ziq": (ziq(b"", 16)[:24] + b"\x28\xb5\x2f\xfd\0\xa8" + bytes(9), "too much memory"),
        "note.ziq": (struct.pack("<4s?BQQ", b"ZIQ_", True, 8, 1, TERABYTE), "annotation claims"),
        "length.flac": (flac[:21] + bytes([flac[21] | 15]) + flac[22:], "expands to over"),
        "entities.uff": (laughs, "DOCTYPE"),
        "offset.uff": (uff(S16).replace(b"Count", b'Offset="1e12" Count'), "samples start at"),
        "header.cfile": (segment(F32).replace(struct.pack(">Q", 150), struct.pack(">Q", TERABYTE)), "claims"),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_greedy_files_are_refused_by_name_of_limit_under_a_cap_on_memory(tmp_path):
    files = greedy_files()
    for name, (data, _) in files.items():
        assert len(data) < 100_000
        (tmp_path / name).write_bytes(data)
    said = json.loads(subprocess.check_output([sys.executable, "-c", UNDER_A_CAP, tmp_path]))
    assert {name: said[name] for name, (_, cause) in files.items() if cause not in said[name]} == {}


ZEROS = bytes(1 << 21)
SWELLING = {
    "a.cf32.bz2": lambda: bz2.compress(ZEROS),
    "a.cf32.xz": lambda: lzma.compress(ZEROS, preset=0),
    "a.cf32.zst": lambda: zstandard.compress(ZEROS),
    "a.ziq": lambda: ziq(ZEROS, 32),
    "a.coco": lambda: archive({"a": ZEROS}, "w:bz2"),
    "a.flac": lambda: (whole := sound(np.zeros(1 << 19), "FLAC"))[:22] + bytes(4) + whole[26:],
}


@pytest.mark.parametrize("name", SWELLING)
def test_reading_stops_where_a_file_has_expanded_too_far(load, name, monkeypatch):
    monkeypatch.setattr(unpacking, "FREE_BYTES", 20_000)
    monkeypatch.setattr(unpacking, "MOST_EXPANSION", 2)
    recording = load(name, SWELLING[name]())
    assert recording.samples.nbytes < 100_000
    assert "expands to over" in recording.warnings[0]


SOUND = {
    "a.wav": wav(before=chunk(b"auxi", AUXI)),
    "a.ziq": ziq(S16, 16),
    "a.uff": uff(S16, counts=[40, 200], length=600),
    "b.uff": UFFS["Q first"],
    "a.cfile": segment(F32[:80]) + segment(F32[80:]),
    "a.coco": archive({"a" * 120: F32}),
    "a.flac": sound(PAIRS, "FLAC"),
    "a.w64": sound(PAIRS, "W64"),
    "a.sigmf.xz": archive({"a.sigmf-meta": meta(), "a.sigmf-data": F32}, "w:xz"),
    "a.cs16.zst": zstandard.compress(S16),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_damaged_file_is_read_or_refused(load, name):
    rng = np.random.default_rng(0)
    for _ in range(200):
        data = bytearray(SOUND[name])
        for at in rng.integers(min(len(data), 560), size=rng.integers(1, 4)):
            new = rng.choice(rng.choice([13, 256]), rng.choice([0, 1, 1, 1, 8])).astype("u1")
            data[at : at + max(len(new), 1)] = new.tobytes()
        try:
            recording = load(name, data[: rng.choice([len(data), rng.integers(len(data))], p=[0.8, 0.2])])
        except (RecordingError, SettingsError):
            continue
        assert len(recording.samples) == recording.antennas
