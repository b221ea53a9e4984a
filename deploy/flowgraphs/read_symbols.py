#!/usr/bin/python3
"""A GNU Radio flowgraph that takes equalized symbols from blindrx, and writes them to a cf32 file.

    blindrx serve ... --raw-output tcp://127.0.0.1:5557 &
    /usr/bin/python3 read_symbols.py symbols.cf32

The SUB source needs its defaults: complex items, no key, and pass_tags off. With --llrs it reads the floats
of --llr-output instead.
"""

import argparse

from gnuradio import blocks, gr, zeromq


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--address", default="tcp://127.0.0.1:5557")
    parser.add_argument("--count", type=int, default=100_000, help="symbols to take")
    parser.add_argument("--llrs", action="store_true")
    args = parser.parse_args()
    size = gr.sizeof_float if args.llrs else gr.sizeof_gr_complex
    source = zeromq.sub_source(size, 1, args.address)
    head = blocks.head(size, args.count)
    sink = blocks.file_sink(size, args.file)
    graph = gr.top_block("Read symbols")
    graph.connect(source, head, sink)
    graph.run()
    sink.close()


if __name__ == "__main__":
    main()
