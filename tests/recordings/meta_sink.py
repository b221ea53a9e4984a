"""Writes NAME with GNU Radio's File Meta Sink, from cf32 on standard input, with a retune and an overflow."""

import sys

import numpy as np
import pmt
from gnuradio import blocks, gr


def tag(offset, key, value):
    return gr.tag_utils.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))


def time(seconds):
    return pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(seconds))


tags = [
    tag(0, "rx_time", time(0.25)),
    tag(0, "rx_freq", pmt.from_double(1e8)),
    tag(30, "rx_freq", pmt.from_double(2e8)),
    tag(45, "other", pmt.PMT_T),
    tag(100, "rx_time", time(0.25 + 0.6)),
]
samples = np.frombuffer(sys.stdin.buffer.read(), np.complex64)
for name, detached in (("inline.dat", False), ("detached.dat", True)):
    graph, source = gr.top_block(), blocks.vector_source_c(samples.tolist(), False, 1, tags)
    path = f"{sys.argv[1]}/{name}"
    sink = blocks.file_meta_sink(8, path, 1e3, 1, blocks.GR_FILE_FLOAT, True, 20, pmt.make_dict(), detached)
    graph.connect(source, sink)
    graph.run()
    sink.close()
    del graph, sink
