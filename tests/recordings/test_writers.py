import json
import shutil
import stat
import subprocess
import zlib

import numpy as np
import pytest

from blindrx import Frame, Output, SettingsError
from blindrx.bits.demapper import Demapper
from blindrx.recordings.reader import open_recording
from blindrx.recordings.staging import Staging
from blindrx.recordings.writers import ResultWriter
from blindrx.timeline import Stamp

SYMBOLS = (np.array([[1 + 1j, -1 + 1j, -1 - 1j], [1 - 1j, 1 + 1j, -1 + 1j]]) / 2**0.5).astype(np.complex64)


def output(symbols, input_index, continues, frame=None):
    return Output(symbols, input_index, continues, np.full(symbols.shape, 0.5, np.float32), "qpsk", frame)


def write(paths, outputs, origin=None):
    with Staging() as staging:
        writer = ResultWriter(staging, paths, Demapper())
        for item in outputs:
            writer.write(item, (origin or Stamp(0, 1e9, 435e6, 1e6)).later(item.input_index))
        writer.finish({"symbol_rate": 250e3})
        staging.commit()
    return writer


def test_layers_take_turns_symbol_by_symbol_in_every_file(tmp_path):
    paths = [tmp_path / f"a.{suffix}" for suffix in ("CF32", "sigmf-meta", "bits", "llr")]
    outputs = [
        output(SYMBOLS[:, :1], 5, False),
        output(SYMBOLS[:, 1:2], 9, True),
        output(SYMBOLS[:, 2:], 90, False),
    ]
    writer = write(paths, outputs)
    assert [list(run.values())[:3] for run in writer.runs] == [[5, 0, 2], [90, 2, 1]]
    assert writer.runs[1]["mer_db"] == pytest.approx(3.01, abs=0.01)
    assert [(run["first_bit"], run["count"]) for run in writer.bit_runs] == [(0, 4), (4, 2)]
    np.testing.assert_array_equal(np.fromfile(paths[0], np.complex64), SYMBOLS.T.ravel())
    with open_recording(paths[1]) as recording:
        np.testing.assert_array_equal(np.hstack([chunk.samples for chunk in recording.chunks()]), SYMBOLS)
    assert recording.sample_rate == 250e3
    assert json.loads(paths[1].read_text())["captures"][1] == {
        "core:sample_start": 2,
        "core:datetime": "2001-09-09T01:46:40.000090Z",
        "core:frequency": 435e6,
        "blindrx:input_index": 90,
    }
    bits = np.array([0, 0, 0, 1, 1, 0, 0, 0, 1, 1, 1, 0])
    assert list(paths[2].read_bytes()) == list(bits)
    np.testing.assert_allclose(np.fromfile(paths[3], np.float32), 4 - 8 * bits, rtol=1e-5)


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
def test_tshark_reads_time_rate_channel_and_checksum(tmp_path):
    body = bytes.fromhex("d400 0000 020000000001")  # an acknowledgement
    frame = Frame(body + zlib.crc32(body).to_bytes(4, "little"), 54e6, 30, 0, 0)
    write([tmp_path / "a.pcap"], [output(SYMBOLS[:1], 30_000_000, False, frame)], Stamp(0, 1e9, 5.18e9, 20e6))
    fields = ["frame.time_epoch", "radiotap.datarate", "wlan_radio.channel", "wlan.ra", "wlan.fcs.status"]
    command = ["tshark", "-n", "-r", tmp_path / "a.pcap", "-o", "wlan.check_checksum:TRUE", "-T", "fields"]
    shown = subprocess.run(
        command + [f"-e{field}" for field in fields], capture_output=True, text=True, check=True
    )
    assert shown.stdout.split() == ["1000000001.500000000", "54", "36", "02:00:00:00:00:01", "1"]


def test_files_change_only_at_the_commit_and_keep_their_mode_and_links(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_bytes(b"old")
    real.chmod(0o640)
    link.symlink_to(real)
    for commit in (False, True):
        with Staging() as staging:
            staging.open(link).write(b"new" * 10_000)
            assert real.read_bytes() == b"old"
            if commit:
                staging.commit()
        assert real.read_bytes() == (b"new" * 10_000 if commit else b"old")
        assert sorted(tmp_path.iterdir()) == [link, real]
    assert link.is_symlink()
    assert stat.S_IMODE(real.stat().st_mode) == 0o640


def test_an_input_is_never_replaced(tmp_path):
    (tmp_path / "a.cf32").touch()
    with Staging([tmp_path / "a.cf32"]) as staging, pytest.raises(SettingsError, match="the input"):
        staging.open(tmp_path / "." / "a.cf32")
