"""The receivers that ours is compared with. Rates are million input samples per CPU-second."""

import ctypes
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

from blindrx.sim.radio import Radio

HERE = Path(__file__).parent
QPSK = {"sample_rate": 2e6, "symbol_rate": 1e6, "constellation": "qpsk"}
COUNT = 800_000


@cache
def liquid(driver):
    """Compiles a driver in this folder against libliquid, and loads it."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "driver.so")
        command = ["cc", "-O2", "-w", "-shared", "-fPIC", HERE / driver, "-o", library, "-lliquid", "-lm"]
        subprocess.run(command, check=True)
        return ctypes.CDLL(str(library))


def _address(array):
    return ctypes.c_void_p(array.ctypes.data)


def against(rate, peer):
    """Times the peer now, next to our own run, since a shared machine's speed drifts."""
    theirs = peer()
    return f"{rate / theirs:.3g}x {peer.__name__} ({theirs:.1f})"


def _best_rate(run, expected):
    seconds = []
    for _ in range(4):
        start = time.process_time()
        produced = run()
        seconds.append(time.process_time() - start)
        if produced < 0.98 * expected:
            raise RuntimeError(f"the peer gave {produced} symbols of {expected}")
    return COUNT / min(seconds) / 1e6


def _qpsk(count):
    return Radio("single-carrier", QPSK, snr_db=20, carrier_offset=200).read(count)[0][0]


def symtrack():
    x, out, run = _qpsk(COUNT), np.empty(COUNT, np.complex64), liquid("liquid_chains.c").run_symtrack
    return _best_rate(lambda: run(_address(x), COUNT, _address(out)), COUNT / 2)


def ofdmframesync():
    x, driver = np.zeros(COUNT, np.complex64), liquid("liquid_chains.c")
    driver.make_ofdm_frame(_address(x), COUNT // 80)
    return _best_rate(lambda: driver.run_ofdmframesync(_address(x), COUNT), COUNT / 80)


def gnuradio():
    with tempfile.NamedTemporaryFile() as file:
        _qpsk(4 * COUNT).tofile(file.name)
        command = ["/usr/bin/python3", HERE / "gnuradio_chain.py", file.name]
        return 4 * COUNT / min(float(subprocess.check_output(command).split()[-1]) for _ in range(3)) / 1e6
