"""Prints the tables of docs/performance.md. Needs Linux, a C compiler, libliquid-dev and gnuradio."""

import argparse

from blindrx.sim.benchmark import processor
from tests.bench import channels, ofdm, protocols, receivers, roofline, service

TABLES = {
    "adapting": receivers.adapting,
    "receivers": receivers.chains,
    "equalizers": roofline.equalizers,
    "service": service.throughput,
    "sizing": service.sizing,
    "channels": channels.many,
    "page": service.page,
    "delay": service.delay,
    "start-up": service.start_up,
    "decode": service.decode,
    "sizes": receivers.sizes,
    "roofline": roofline.shared,
    "targets": receivers.targets,
    "dire-wolf": protocols.dire_wolf,
    "viterbi": protocols.viterbi,
    "dvb-t-packets": protocols.dvb_t,
    "frames-from-noise": protocols.frames_from_noise,
    "dvb-t-speed": ofdm.dvb_t_speed,
    "dvb-t-threshold": ofdm.dvb_t_threshold,
    "ofdm-fading": ofdm.fading,
    "false-frames": protocols.false_frames,
}

parser = argparse.ArgumentParser(prog="python -m tests.bench", description=__doc__)
parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"{', '.join(TABLES)} (default: all)")
parser.add_argument("--wifi", nargs="+", default=[], metavar="CS16", help="802.11a captures at 20 MS/s")
args = parser.parse_args()
if unknown := set(args.tables) - set(TABLES):
    parser.error(f"no such table: {', '.join(unknown)}")
print(processor())
for name in args.tables or TABLES:
    print(f"\n{name}\n")
    for n, row in enumerate(TABLES[name](args)):
        print(f"| {' | '.join(row)} |" + ("" if n else "\n|" + "---|" * len(row)), flush=True)
