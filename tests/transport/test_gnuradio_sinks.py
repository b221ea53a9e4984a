"""Every kind of GNU Radio ZeroMQ sink, in a running flowgraph."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from blindrx_transport import SourceOptions, open_source
from blindrx_transport.chunk import FORMATS
from tests.service.test_gnuradio import HAS_GNURADIO, PYTHON
from tests.transport.test_sources import take

pytestmark = pytest.mark.skipif(not HAS_GNURADIO, reason="needs Debian's gnuradio")
SOCKETS = {"pub": "sub", "push": "pull", "rep": "req"}
SINKS = [f"{kind}-cf32-{framing}" for kind in SOCKETS for framing in ("bare", "tagged", "pdu")]
SINKS += ["rep-cs16-bare", "rep-cs16-tagged", "rep-cs8-bare"]


@pytest.fixture(scope="module")
def flowgraph():
    command = [PYTHON, Path(__file__).with_name("flowgraph.py"), *SINKS]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process, json.loads(next(line for line in process.stdout if line.startswith("{")))
        process.kill()


@pytest.mark.parametrize("name", SINKS)
def test_a_sink_is_read_and_its_flowgraph_runs_on(flowgraph, name):
    (process, addresses), (kind, format, framing) = flowgraph, name.split("-")
    with open_source(addresses[name], SourceOptions(SOCKETS[kind], format=format)) as source:
        samples, chunks = take(source, 400 if framing == "pdu" else 3000)
    assert process.poll() is None
    numbers = np.ascontiguousarray(samples[0]).view(np.float32) * FORMATS[format].full_scale
    assert numbers[0] % 2 == 0
    assert set(np.diff(numbers) % 100) == {1}
    assert {chunk.framing for chunk in chunks} == {framing}
    if framing == "pdu":
        assert {(chunk.count, chunk.sample_rate, chunk.interrupted) for chunk in chunks} == {
            (100, 20e3, True)
        }
        np.testing.assert_allclose(np.diff([chunk.unix_time for chunk in chunks]), 0.05, atol=1e-5)
    else:
        assert max(chunk.count for chunk in chunks) > 4
