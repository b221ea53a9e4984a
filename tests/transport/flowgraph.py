"""Runs every kind of GNU Radio ZeroMQ sink, prints their addresses as JSON, and ends with its input.

Streams count up from 0 in I and Q. A message sink gets a burst of 100 samples out of every 1000.
"""

import json
import sys

import numpy as np
import pmt
from gnuradio import blocks, gr, pdu, zeromq

RATE, PERIOD, START = 20e3, 1000, 1_700_000_000
ANY = "tcp://127.0.0.1:0"
COUNT = np.arange(2 * PERIOD) % 100


def tag(offset, key):
    return gr.tag_utils.python_to_tag((offset, pmt.intern(key), pmt.PMT_T, pmt.PMT_F))


def complex_source(*tags):
    return blocks.vector_source_c((COUNT[::2] + 1j * COUNT[1::2]).tolist(), True, 1, tags), 8


STREAMS = {
    "cf32": complex_source,
    "cs16": lambda: (blocks.vector_source_s(COUNT.tolist(), True), 2),
    "cs8": lambda: (blocks.vector_source_b(COUNT.tolist(), True), 1),
}
graph, kept, addresses = gr.top_block(), [], {}
for name in sys.argv[1:]:
    kind, format, framing = name.split("-")
    if framing == "pdu":
        (source, size), sink = (
            complex_source(tag(0, "sob"), tag(100, "eob")),
            getattr(zeromq, f"{kind}_msg_sink")(ANY),
        )
        last = pdu.tags_to_pdu_c(pmt.intern("sob"), pmt.intern("eob"), 1024, RATE, [], False, 0, START)
        graph.msg_connect(last, "pdus", sink, "in")
    else:
        source, size = STREAMS[format]()
        last = sink = getattr(zeromq, f"{kind}_sink")(size, 1, ANY, 100, framing == "tagged")
    chain = [source, blocks.throttle(size, RATE), last]
    if size < 8:  # as behind a converter from complex, I and Q come together
        chain[1:2] = [
            blocks.stream_to_vector(size, 2),
            blocks.throttle(2 * size, RATE),
            blocks.vector_to_stream(size, 2),
        ]
    graph.connect(*chain)
    kept += [*chain, sink]
    addresses[name] = sink.last_endpoint()
graph.start(512)
print(json.dumps(addresses), flush=True)
sys.stdin.read()
