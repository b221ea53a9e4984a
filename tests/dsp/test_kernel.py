import os
import shutil
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import F8_1D, Record

CALLER = """
from blindrx.dsp.jit.kernel import entry
from package.middle import FACTOR

@entry
def scaled(n: int):
    return n * FACTOR
"""
PROGRAM = "from package.caller import scaled; print(scaled(1), sum(scaled.stats.cache_hits.values()))"


@pytest.fixture
def run(tmp_path):
    """Runs a kernel whose constant is two imports away, and gives its result and its cache hits."""
    package = tmp_path / "package"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    (package / "middle.py").write_text("from package.far import FACTOR")

    def run(factor, *roots):
        (package / "far.py").write_text(f"FACTOR = {factor}")
        environment = os.environ | {"BLINDRX_CACHE_DIR": os.pathsep.join(map(str, roots))}
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    return run


def test_the_cache_is_used_until_any_imported_file_changes_and_survives_damage(run, tmp_path):
    cache = tmp_path / "cache"
    assert run(2, cache) == ["2", "0"]
    assert run(2, cache) == ["2", "1"]
    assert run(3, cache) == ["3", "0"]
    for file in cache.rglob("*.nb?"):
        file.write_bytes(b"damaged")
    assert run(3, cache) == ["3", "0"]
    assert run(3, cache) == ["3", "1"]


def test_a_root_that_cannot_be_written_is_passed_over(run, tmp_path):
    (tmp_path / "file").touch()
    roots = tmp_path / "file" / "cache", tmp_path / "second"
    assert run(2, *roots) == ["2", "0"]
    assert run(2, *roots) == ["2", "1"]


@entry(allocates=True)
def count_nan(x: F8_1D):
    return np.sum(x != x)


def test_a_declared_kernel_keeps_nan_checks_and_never_compiles_a_variant():
    x = np.array([1.0, np.nan, np.inf, np.nan])
    assert count_nan(x) == 2
    for other in (x[::2], x.astype(np.float32), np.frombuffer(x.tobytes())):
        with pytest.raises(TypeError):
            count_nan(other)
    assert len(count_nan.signatures) == 1


class Totals(Record):
    count: int
    total: complex


class Tally(NamedTuple):
    totals: Totals
    values: F8_1D


@entry
def add_up(tally: Tally):
    for value in tally.values:
        tally.totals.count += 1
        tally.totals.total += 1j * value


def test_state_takes_its_type_from_its_annotations_and_changes_in_place():
    tally = Tally(Totals.new(count=10), np.arange(4.0))
    before = tally.totals.copied()
    add_up(tally)
    assert (tally.totals.count, tally.totals.total, before.count) == (14, 6j, 10)


CALLEE = """
from blindrx.dsp.jit.kernel import entry
from package.far import FACTOR

@entry
def times(n: int):
    return n * FACTOR
"""


def test_an_entry_finds_the_one_that_it_calls_though_they_were_cached_by_different_processes(run, tmp_path):
    package, cache = tmp_path / "package", tmp_path / "cache"
    (package / "middle.py").write_text(CALLEE)
    (package / "caller.py").write_text(CALLER.replace("n * FACTOR", "times(n)").replace("FACTOR", "times"))
    assert run(2, cache) == ["2", "0"]
    assert run(2, cache) == ["2", "1"]
    for folder in cache.glob("middle-*"):
        shutil.rmtree(folder)
    assert run(2, cache) == ["2", "1"]
    assert run(3, cache) == ["3", "0"]


ASSISTED = """
import os, pathlib, time
from blindrx.dsp.jit import assistant, kernel
from package.first import scaled as first
from package.middle import times
from package.caller import scaled

def wait_for_the_last():
    while not list(pathlib.Path("cache").glob("caller-*/*.nbc")):
        time.sleep(0.05)

os.cpu_count, times.prepare = lambda: 2, wait_for_the_last
with assistant.assisted():
    kernel.compile_kernels()
try:
    os.wait()
except ChildProcessError:
    print(scaled(1), *(sum(one.stats.cache_hits.values()) for one in (first, scaled)))
"""


def test_an_assistant_compiles_from_the_other_end_and_is_gone_afterwards(run, tmp_path):
    package = tmp_path / "package"
    (package / "far.py").write_text("FACTOR = 2")
    (package / "first.py").write_text(CALLER.replace("middle", "far"))
    (package / "middle.py").write_text(CALLEE)
    environment = os.environ | {"BLINDRX_CACHE_DIR": "cache", "PYTHONPATH": os.pathsep.join([".", *sys.path])}
    command = [sys.executable, "-B", "-c", ASSISTED]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True, timeout=300)
    assert printed.split() == ["2", "0", "1"]
