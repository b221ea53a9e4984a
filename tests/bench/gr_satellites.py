"""gr-satellites' demodulators and deframers, for `tests.bench.fsk` and `psk`. Run by the system's Python.

Standard input is a JSON list of jobs. Each has `path`, a file of float32, and a `framing` with its `options`.
With `settings` and `flags` the file is audio, and without them soft symbols. The last line of standard output
lists the frames that each job gave, in its better polarity. No data sink is built, so nothing is uploaded.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

HOME = tempfile.TemporaryDirectory()
os.environ.update(HOME=HOME.name, GR_SATELLITES_SUBMIT_TLM="0")
PREFERENCES = Path(HOME.name, ".gnuradio", "prefs")
PREFERENCES.mkdir(parents=True)
(PREFERENCES / "vmcircbuf_default_factory").write_text("gr::vmcircbuf_mmap_tmpfile_factory")

import numpy as np  # noqa: E402
import pmt  # noqa: E402
from gnuradio import blocks, gr  # noqa: E402

blocks.byte_t, blocks.float_t = gr.types.byte_t, gr.types.float_t  # where gr-satellites 4.4 looks for them

from satellites.components.demodulators import afsk_demodulator, bpsk_demodulator, fsk_demodulator  # noqa: E402
from satellites.core import gr_satellites_flowgraph  # noqa: E402

SHORTEST_AX25 = 15  # bytes: noise passes the checksum of shorter frames


def parsed(block, flags=()):
    parser = argparse.ArgumentParser()
    if hasattr(block, "add_options"):
        block.add_options(parser)
    return parser.parse_args(flags)


def demodulated(audio, settings, flags, differential):
    rates = settings["symbol_rate"], settings["sample_rate"]
    options = parsed(bpsk_demodulator if "constellation" in settings else fsk_demodulator, flags)
    if "constellation" in settings:
        block = bpsk_demodulator(*rates, False, settings["center_offset"], differential, options=options)
    elif "center_offset" in settings:
        deviation = 500 if rates[0] == 1200 else rates[0] / 4  # Bell 202, or MSK
        block = afsk_demodulator(*rates, False, settings["center_offset"], deviation, options=options)
    else:
        block = fsk_demodulator(*rates, False, options=options)
    graph, source, sink = gr.top_block(), blocks.vector_source_f(audio), blocks.vector_sink_f()
    graph.connect(source, block, sink)
    graph.run()
    return np.array(sink.data(), np.float32)


def count_frames(symbols, framing, options):
    kind = gr_satellites_flowgraph._deframer_hooks[framing]
    block, sink = kind(options=parsed(kind), **options), blocks.message_debug()
    padded = np.append(symbols, np.random.default_rng(1).standard_normal(12_000))  # empties the decoders
    graph, source = gr.top_block(), blocks.vector_source_f(padded)
    graph.connect(source, block)
    graph.msg_connect((block, "out"), (sink, "store"))
    graph.run()
    frames = [sink.get_message(n) for n in range(sink.num_messages())]
    frames += [sink.delete_head_nowait(pmt.intern("store")) for _ in range(sink.nmsgs(pmt.intern("store")))]
    least = SHORTEST_AX25 if framing.startswith("AX.25") else 0
    return sum(pmt.length(pmt.cdr(frame)) >= least for frame in frames)


def run(job):
    values = np.fromfile(job["path"], np.float32)
    if "settings" in job:
        values = demodulated(values, job["settings"], job["flags"], job.get("differential", False))
    return max(count_frames(sign * values, job["framing"], job["options"]) for sign in (1, -1))


if __name__ == "__main__":
    gr.logging().set_default_level(gr.log_levels.err)
    print("\n" + json.dumps([run(job) for job in json.load(sys.stdin)]))
