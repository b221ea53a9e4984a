"""Times a receiver on a simulated radio. Only the receiver's own processor time counts."""

import platform
import re
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from llvmlite import binding

from blindrx.arrays import Samples
from blindrx.pipeline import Receiver
from blindrx.sim.channel import gaussian
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import Scorer

_BATCH = 1 << 19  # samples made at a time: the simulator then seldom disturbs the receiver's cache
_LEAD_IN_SYMBOLS = 1 << 17


@dataclass(frozen=True)
class Measurement:
    start_up_seconds: float
    """Compiling the kernels, or loading them from the cache."""
    samples_per_second: float
    """After the lead-in, for each second of processor time."""
    symbols_per_second: float
    searching_samples_per_second: float
    """The same on noise alone."""
    mer_db: float | None
    """The true MER of the lead-in."""
    delivered: float
    """Symbols that came out while it was timed, as a share of those sent."""


def measure(radio: Radio, samples: int, chunk: int) -> Measurement:
    """Acquires on a lead-in that is scored and not timed, and then times `samples` more."""
    began = time.process_time()
    receiver = Receiver(radio.waveform, **radio.values)
    receiver.warm_up()
    start_up = time.process_time() - began

    scorer = Scorer(radio.layers)
    lead_in = min(int(_LEAD_IN_SYMBOLS * radio.settings.sample_rate / radio.symbol_rate), samples)
    for start in range(0, lead_in, _BATCH):
        signal, symbols = radio.read(min(_BATCH, lead_in - start))
        scorer.expect(symbols, radio.input_index)
        scorer.add(receiver.process(signal))
    score = scorer.finish()

    seconds, sent, received = 0.0, 0, 0
    for start in range(0, samples, _BATCH):
        signal, symbols = radio.read(min(_BATCH, samples - start))
        spent, count = _time(receiver, signal, chunk)
        seconds, sent, received = seconds + spent, sent + symbols.size, received + count

    idle, rng = Receiver(radio.waveform, **radio.values), np.random.default_rng(0)
    batches = max(samples // _BATCH // 2, 1)
    shape = (radio.settings.antennas, min(_BATCH, samples))
    searching = sum(_time(idle, gaussian(rng, *shape), chunk)[0] for _ in range(batches))
    speeds = samples / seconds, received / seconds, batches * shape[1] / searching
    return Measurement(start_up, *speeds, score.mer_db if score.symbols else None, received / max(sent, 1))


def _time(receiver: Receiver, signal: Samples, chunk: int) -> tuple[float, int]:
    count, began = 0, time.process_time()
    for start in range(0, signal.shape[1], chunk):
        for output in receiver.process(signal[:, start : start + chunk]):
            count += output.symbols.size
    return max(time.process_time() - began, 1e-9), count


def processor() -> str:
    """The processor's model, and the target that the kernels are compiled for."""

    model = platform.processor() or platform.machine()
    with suppress(OSError, subprocess.SubprocessError):
        if platform.system() == "Darwin":
            model = subprocess.check_output(["sysctl", "-n", "machdep.cpu.brand_string"], text=True)
        elif found := re.search(r"^(?:model name|Model)\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.M):
            model = found[1]
    return f"{' '.join(model.split())} ({binding.get_host_cpu_name()})"
