"""Runs GNU Radio's CMA equalizer. It needs the system's Python, and so is a program of its own.

    /usr/bin/python3 gnuradio_cma.py INPUT.npz OUTPUT.npy

INPUT holds `signals` at two samples a symbol, `steps`, `starts`, which are taps, and how many symbols to
`skip`. OUTPUT is (signals, settings, symbols): each step size from each start, and from GNU Radio's own.
"""

import itertools
import sys

import numpy as np
from gnuradio import blocks, digital, gr


def equalize(samples, starts, steps, skip):
    taps = len(starts[0])
    graph, source, sinks = gr.top_block(), blocks.vector_source_c(np.pad(samples, (0, 4 * taps)).tolist()), []
    for step, start in itertools.product(steps, (None, *starts)):
        rule = digital.adaptive_algorithm_cma(digital.constellation_qpsk().base(), step, 1)
        equalizer = digital.linear_equalizer(taps, 2, rule, True, [], "")
        if start is not None:
            equalizer.set_taps(start.astype(complex).tolist())
        sinks.append(blocks.vector_sink_c())
        graph.connect(source, equalizer, sinks[-1])
    graph.run()
    return [sink.data()[skip : len(samples) // 2] for sink in sinks]


if __name__ == "__main__":
    given = np.load(sys.argv[1])
    settings = given["starts"], given["steps"].tolist(), int(given["skip"])
    outputs = [equalize(row, *settings) for row in given["signals"]]
    np.save(sys.argv[2], np.array(outputs, np.complex64))
