"""The service publishes a channel whose symbols cannot be recovered."""

from unittest.mock import Mock

from blindrx.service.config import parse_config
from blindrx.service.reports import Tally
from blindrx.service.worker.stream import Stream
from blindrx.sim.radio import Radio
from blindrx_transport import Chunk


def test_the_channel_is_published_without_symbols(monkeypatch):
    monkeypatch.setattr("blindrx.pipeline.compile_kernels", lambda: None)  # those of every other test too
    radio, topics = Radio("mimo-zp", {"antennas": 2, "layers": 3}), Mock()
    stream = Stream(parse_config({"waveform": "mimo-zp", **radio.values}).streams[0], topics, Tally())
    data = memoryview(radio.read(40_000)[0].T.tobytes())
    stream.process([Chunk.of(data, "cf32", 2)], 0.0)
    assert "cannot be recovered" in stream.status(None).reason
    stream.tend()
    topics.symbols.assert_not_called()
    assert topics.channel.call_args.args[0].shape[:2] == (2, 3)
