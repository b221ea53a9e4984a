"""`auto`, the methods of Giannakis and Halford and GNU Radio's CMA on root-raised-cosine multipath."""

import dataclasses
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blindrx import Receiver
from blindrx.dsp.pulse import root_raised_cosine
from blindrx.waveforms.single_carrier import giannakis as gh
from tests.waveforms.single_carrier.paper import links

SYSTEM_PYTHON = "/usr/bin/python3"
TAPS, SNR_DB, SCORED, REACH = 32, 15, 500, 64
STAGES = (1000, 5000)
STEPS = (0.0005, 0.001, 0.002, 0.004, 0.008, 0.016)
STARTS = (np.eye(TAPS)[TAPS // 2], root_raised_cosine(np.arange(TAPS) / 2 - TAPS / 4, 0.3) / 2)
"""CMA begins with a spike, or with a matched filter."""
PASSES = 30
"""`auto` goes over its symbols many times, so a CMA may too."""
GNU_RADIO = "GNU Radio CMA, rereading"


class Case(NamedTuple):
    samples: np.ndarray
    symbols: np.ndarray
    wiener: np.ndarray


@cache
def has_gnuradio():
    command = [SYSTEM_PYTHON, "-c", "import gnuradio.digital"]
    return Path(SYSTEM_PYTHON).exists() and not subprocess.run(command, capture_output=True).returncode


def draw(rng):
    """3 to 5 Rayleigh rays within 4 symbols, at unit power."""
    rays, rolloff, t = rng.integers(3, 6), rng.uniform(0.2, 0.35), np.arange(-24, 33) / 2
    pulses = root_raised_cosine(t - rng.uniform(0, 4, (rays, 1)), rolloff)
    channel = links.gaussian(rng, 1, rays) @ pulses
    channel /= np.sqrt(links.noise_power(channel, 0))
    noise = links.noise_power(channel, SNR_DB)
    samples, symbols = links.transmit(rng, channel, STAGES[-1] + SCORED + 2 * REACH, noise, name="qpsk")
    return Case(samples[0], symbols, gh.equalize(samples, links.wiener(channel, TAPS, noise)))


def error_db(z, symbols, stage):
    """Over the SCORED symbols after `stage`, at the best delay and complex gain. No output scores 0 dB."""
    sent = symbols[stage : stage + SCORED]
    near = np.nan_to_num(z[stage - REACH : stage + SCORED + REACH]).astype(complex)
    energy = np.convolve(abs(near) ** 2, np.ones(SCORED), "valid") * SCORED + 1e-30
    return 10 * np.log10(1 - np.max(abs(np.correlate(near, sent)) ** 2 / energy))


def run_auto(case, stage):
    """The output on the input's time axis, or nothing unless the first `stage` symbols suffice to lock."""
    trial, receiver = (
        Receiver("single-carrier", sample_rate=2, symbol_rate=1, equalizer_taps=TAPS) for _ in "ab"
    )
    z, at = np.zeros(2 * len(case.symbols), complex), 0
    if trial.process(case.samples[: 2 * stage]) + trial.flush():
        for output in receiver.process(case.samples) + receiver.flush():
            at = at if output.continues else output.input_index // 2
            z[at : at + output.symbols.size] = output.symbols[0]
            at += output.symbols.size
    return z


def reread(case, stage):
    """The samples, after PASSES over those of the first `stage` symbols."""
    return np.concatenate([np.tile(case.samples[: 2 * stage], PASSES), case.samples])


def run_gnuradio(cases, stage):
    with tempfile.TemporaryDirectory() as folder:
        source, sink = Path(folder, "in.npz"), Path(folder, "out.npy")
        signals = np.array([reread(case, stage) for case in cases], np.complex64)
        np.savez(source, signals=signals, starts=STARTS, steps=STEPS, skip=PASSES * stage)
        program = Path(__file__).with_name("gnuradio_cma.py")
        subprocess.run([SYSTEM_PYTHON, program, source, sink], check=True)
        return np.load(sink)


def run_cma(samples):
    return [gh.CMA(taps, step_size=step).process(samples) for step in STEPS for taps in STARTS]


def candidates(case, stage):
    """Each method's outputs. Where there are several, it is granted the best."""
    y, again = case.samples, reread(case, stage)
    learned, start = (gh.Statistics.estimate(y[: 2 * count], TAPS // 2 - 1) for count in (stage, 100))
    return {
        "`auto`": [run_auto(case, stage)],
        "CMA, rereading": [z[PASSES * stage :] for z in run_cma(again)],
        "CMA, one pass": run_cma(y),
        **{
            name: [gh.equalize(y, design(learned, delay)) for delay in {0, gh.best_delay(learned)}]
            for name, design in (("ZF", gh.zero_forcing), ("MMSE", gh.mmse))
        },
        "MMSE, loading 0.1": [gh.equalize(y, gh.mmse(dataclasses.replace(learned, loading=0.1)))],
        "Cyclic RLS": [gh.CyclicRLS(start, forgetting_factor=1).process(y)],
        "Cyclic LMS": [gh.CyclicLMS(start).process(y)],
    }


def gaps_db(channels, stages=STAGES, gnuradio=True):
    """For each method, (stages, channels): its mean squared error over that of the Wiener equalizer."""
    cases, gaps = [draw(rng) for rng in np.random.default_rng(1997).spawn(channels)], {}
    for row, stage in enumerate(stages):
        peers = run_gnuradio(cases, stage) if gnuradio else [None] * channels
        for column, (case, peer) in enumerate(zip(cases, peers, strict=True)):
            bound = error_db(case.wiener, case.symbols, stage)
            for name, outputs in (candidates(case, stage) | ({GNU_RADIO: peer} if gnuradio else {})).items():
                best = min(error_db(z, case.symbols, stage) for z in outputs)
                gaps.setdefault(name, np.zeros((len(stages), channels)))[row, column] = best - bound
    return gaps
