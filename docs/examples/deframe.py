"""Prints the frames that one of gr-satellites' deframers finds in blindrx's symbols.

Usage, with the Python that has GNU Radio: python3 deframe.py SYMBOLS.cf32
"""

import sys

import numpy as np
import pmt
from gnuradio import blocks, gr

blocks.byte_t, blocks.float_t = gr.types.byte_t, gr.types.float_t  # gr-satellites 4.4 on GNU Radio 3.10
from satellites.components import deframers  # noqa: E402


class Printer(gr.basic_block):
    def __init__(self):
        super().__init__("printer", None, None)
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.show)

    def show(self, message):
        print(bytes(pmt.u8vector_elements(pmt.cdr(message))).hex(), flush=True)


soft = np.fromfile(sys.argv[1], np.complex64).real
padding = np.random.default_rng(0).standard_normal(12_000)  # pushes the last frame through
graph, printer = gr.top_block(), Printer()
source = blocks.vector_source_f(np.r_[soft, padding, -soft, padding])  # in both polarities
deframer = deframers.ax100_deframer(mode="ASM", syncword_threshold=4)  # your satellite's
graph.connect(source, deframer)
graph.msg_connect((deframer, "out"), (printer, "in"))
graph.run()
