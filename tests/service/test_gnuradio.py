"""Real GNU Radio flowgraphs on both sides of the service."""

import importlib.machinery
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.service.rig import serving
from tests.transport.wire import PATIENCE, free_port

PYTHON = "/usr/bin/python3"
FLOWGRAPHS = Path(__file__).parents[2] / "deploy" / "flowgraphs"
HAS_GNURADIO = importlib.machinery.PathFinder.find_spec("gnuradio", ["/usr/lib/python3/dist-packages"])


def compare(symbols, period):
    """Wrong symbols and MER against a repeating sequence, at the best delay and quarter turn."""
    match = np.fft.ifft(np.fft.fft(period) * np.fft.fft(symbols[: len(period)]).conj())
    delay = int(np.abs(match).argmax())
    turn = 1j ** np.round(np.angle(match[delay]) / (np.pi / 2))
    sent, got = np.resize(np.roll(period, -delay), len(symbols)), symbols * turn
    wrong = np.count_nonzero((got.real * sent.real <= 0) | (got.imag * sent.imag <= 0))
    return wrong, -10 * np.log10(np.mean(np.abs(got - sent) ** 2))


@pytest.mark.skipif(not HAS_GNURADIO, reason="needs Debian's gnuradio")
def test_symbols_make_the_round_trip(tmp_path, monkeypatch):
    monkeypatch.setenv("GR_PREFS_PATH", str(tmp_path))
    data = np.random.default_rng(0).integers(0, 256, 2048, np.uint8)
    data.tofile(tmp_path / "data")
    signs = 1 - 2.0 * np.unpackbits(data)
    period = (signs[::2] + 1j * signs[1::2]) / 2**0.5
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    settings = {
        "sample_rate": 400e3,
        "symbol_rate": 100e3,
        "raw_output": "tcp://127.0.0.1:0",
        "llr_output": "tcp://127.0.0.1:0",
        "sync_word": "0x" + data[:8].tobytes().hex(),
        "idle_flush": 600,
    }
    with serving(input=endpoint, **settings) as rig:
        radio = subprocess.Popen(
            [PYTHON, FLOWGRAPHS / "qpsk_radio.py", "--address", endpoint, "--data", tmp_path / "data"]
        )
        try:
            reader = [PYTHON, FLOWGRAPHS / "read_symbols.py", tmp_path / "symbols", "--count", "50000"]
            raw_output = rig.service.streams["rx0"].raw_output
            subprocess.run([*reader, "--address", raw_output], check=True, timeout=2 * PATIENCE)
            reader[2:3] = tmp_path / "llrs", "--llrs"
            llr_output = rig.service.streams["rx0"].llr_output
            subprocess.run([*reader, "--address", llr_output], check=True, timeout=2 * PATIENCE)
            messages = rig.await_symbols(50_000)
        finally:
            radio.terminate()
            assert radio.wait(PATIENCE) == 0
        assert rig.status().framing == "tagged"
        assert rig.metric("rejected_messages_total", reason="bad_header") == 0
    assert {message.header["run"] for message in messages} == {0}
    assert np.unpackbits(data).tobytes() in (np.fromfile(tmp_path / "llrs", np.float32) < 0).tobytes()
    read_back = np.fromfile(tmp_path / "symbols", np.complex64)
    assert len(read_back) == 50_000
    for symbols in (np.hstack([message.array[0] for message in messages]), read_back):
        wrong, mer_db = compare(symbols[20:], period)
        assert wrong == 0
        assert mer_db > 20
