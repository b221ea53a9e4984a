"""The service publishes a channel whose symbols cannot be recovered."""

from unittest.mock import Mock

from blindrx.service.config import parse_config
from blindrx.service.reports import StreamOrders
from blindrx.service.worker.stream import Shared, Stream
from blindrx.sim.radio import Radio


def test_the_channel_is_published_without_symbols():
    radio, publisher = Radio("mimo-zp", {"antennas": 2, "layers": 3}), Mock()
    config, shared = (
        parse_config({"waveform": "mimo-zp", **radio.values}).streams[0],
        Shared(lambda _: publisher),
    )
    stream = Stream(StreamOrders(config, {}, 0), shared)
    stream.start()
    shared.splitter.put(radio.read(40_000)[0])
    shared.flowing = True
    stream.drain()
    assert "cannot be recovered" in " ".join(stream.status(None, None).warnings)
    stream.tend()
    [(kind, channel, _)] = [call.args for call in publisher.send_array.call_args_list]
    assert (kind, channel.shape[:2]) == ("channel", (2, 3))
