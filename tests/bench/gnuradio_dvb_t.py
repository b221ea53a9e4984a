"""GNU Radio's DVB-T blocks, for the Python that has GNU Radio.

    gnuradio_dvb_t.py send|receive IN OUT FFT_SIZE PREFIX CONSTELLATION CODE_RATE
    gnuradio_dvb_t.py viterbi IN OUT

`send` turns packets into cf32 samples and `receive` does the reverse. `viterbi` decodes float32 soft values
at rate 1/2. Each prints the processor time of all its threads.
"""

import sys
import time

from gnuradio import blocks, digital, dtv, fec, fft, gr
from gnuradio.fft import window


def mode(size, prefix, constellation, code_rate):
    size, prefix = int(size), int(prefix)
    named = f"MOD_{constellation.upper()}", "C" + code_rate.replace("/", "_"), f"GI_1_{size // prefix}"
    return size, prefix, size * 189 // 256, *(getattr(dtv, name) for name in (*named, f"T{size // 1024}k"))


def send(*words):
    size, prefix, cells, modulation, rate, guard, kind = mode(*words)
    return [
        dtv.dvbt_energy_dispersal(1),
        dtv.dvbt_reed_solomon_enc(2, 8, 0x11D, 255, 239, 8, 51, 8),
        dtv.dvbt_convolutional_interleaver(136, 12, 17),
        dtv.dvbt_inner_coder(1, cells, modulation, dtv.NH, rate),
        dtv.dvbt_bit_inner_interleaver(cells, modulation, dtv.NH, kind),
        dtv.dvbt_symbol_inner_interleaver(cells, kind, 1),
        dtv.dvbt_map(cells, modulation, dtv.NH, kind, 1),
        dtv.dvbt_reference_signals(8, cells, size, modulation, dtv.NH, rate, rate, guard, kind, 1, 0),
        digital.ofdm_cyclic_prefixer(size, size + prefix, 0, ""),
    ]


def receive(*words):
    size, prefix, cells, modulation, rate, guard, kind = mode(*words)
    return [
        dtv.dvbt_ofdm_sym_acquisition(1, size, size * 213 // 256 + 1, prefix, 30),
        fft.fft_vcc(size, True, window.rectangular(size), True, 1),
        dtv.dvbt_demod_reference_signals(8, size, cells, modulation, dtv.NH, rate, rate, guard, kind, 1, 0),
        dtv.dvbt_demap(cells, modulation, dtv.NH, kind, 1),
        dtv.dvbt_symbol_inner_interleaver(cells, kind, 0),
        dtv.dvbt_bit_inner_deinterleaver(cells, modulation, dtv.NH, kind),
        blocks.vector_to_stream(1, cells),
        dtv.dvbt_viterbi_decoder(modulation, dtv.NH, rate, 768),
        dtv.dvbt_convolutional_deinterleaver(136, 12, 17),
        dtv.dvbt_reed_solomon_dec(2, 8, 0x11D, 255, 239, 8, 51, 8),
        dtv.dvbt_energy_descramble(8),
    ]


def viterbi():
    code = fec.cc_decoder.make(4096, 7, 2, [79, 109], 0, -1, fec.CC_STREAMING, False)
    return [fec.extended_decoder(code, None, None, "11")]


job, source, sink, *rest = sys.argv[1:]
chain, graph = {"send": send, "receive": receive, "viterbi": viterbi}[job](*rest), gr.top_block()
sizes = chain[0].input_signature().sizeof_stream_item(0), chain[-1].output_signature().sizeof_stream_item(0)
written = blocks.file_sink(sizes[1], sink)
graph.connect(blocks.file_source(sizes[0], source), *chain, written)
start = time.process_time()
graph.run()
print(time.process_time() - start)
written.close()
