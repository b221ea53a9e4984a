"""Runs the real service through signal, noise and faults in turn: python -m tests.soak.soak [SAMPLES].

It fails if memory grows, if symbols come out where no signal was or come out wrong, if a signal is
missed, or if a counter is off.
"""

import argparse
import logging
import sys
from dataclasses import dataclass, field

import numpy as np
import zmq

from blindrx.sim.radio import Radio
from blindrx.sim.scoring import Score, Scorer
from tests.service.rig import as_output, parts, serving
from tests.transport.servers import zmq_sender
from tests.transport.wire import noise, tagged, until

SETTINGS = {"sample_rate": 1e6, "symbol_rate": 250e3, "constellation": "16qam"}
TURNS = (
    "signal", "noise", "spikes", "tone", "gap", "zeros", "jump", "not a number", "junk", "fm",
    "weak", "noise", "impostor", "zeros",
)  # fmt: skip
IMPOSTORS = (
    {"symbol_rate": 260e3}, {"symbol_rate": 125e3}, {"symbol_rate": 500e3}, {"constellation": "qpsk"},
    {"constellation": "8psk"}, {"constellation": "16apsk"}, {"constellation": "64qam"},
    {"constellation": "oqpsk"},
)  # fmt: skip
WEAK_DB = 10.0  # where one symbol in five is wrong
MESSAGE = 16_384
EDGE = 2048  # samples beyond a signal in which its filters may still ring
ALLOWED_GROWTH = 16 << 20


@dataclass
class Findings:
    samples: int = 0
    sent_symbols: int = 0
    score: Score = field(default_factory=Score)
    weak_sent: int = 0
    weak_score: Score = field(default_factory=Score)
    false_locks: int = 0
    wrong_counters: list[str] = field(default_factory=list)
    memory: list[int] = field(default_factory=list)

    @property
    def growth(self):
        """The peak of the last half over that of the first, by which time every buffer has its size."""
        half = (len(self.memory) + 1) // 2
        return max(self.memory[half:], default=0) - max(self.memory[:half])

    def faults(self):
        checks = {
            "memory grew": self.growth > ALLOWED_GROWTH,
            "it locked where there was no signal": self.false_locks,
            "symbols were wrong": self.score.error_rate > 1e-3,
            "signals were missed": self.score.symbols < 0.95 * self.sent_symbols,
            "weak signals were missed": self.weak_score.symbols < 0.9 * self.weak_sent,
            "weak symbols were wrong": self.weak_score.symbols and self.weak_score.mer_db < WEAK_DB - 1,
        }
        return [fault for fault, happened in checks.items() if happened] + self.wrong_counters

    def __str__(self):
        return (
            f"{self.samples:.3g} samples: {self.score.symbols / self.sent_symbols:.2%} of symbols came out, "
            f"{self.score.error_rate:.1e} of them wrong, {self.false_locks} false locks, "
            f"{self.weak_score.symbols / self.weak_sent:.2%} of the weak at {self.weak_score.mer_db:.1f} dB, "
            f"memory {self.memory[-1] / 2**20:.0f} MiB (from {self.memory[0] / 2**20:.0f})"
        )


class Material:
    """Stretches of `length` samples, made once, since making them costs more than receiving them."""

    def __init__(self, length, rng):
        self.length, self._rng, ticks = length, rng, np.arange(length)
        self._signals = [self._signal() for _ in range(8)]
        self._weak = [self._signal(snr_db=WEAK_DB, multipath=False) for _ in range(4)]
        self._impostors = [self._signal(change, snr_db=rng.uniform(14, 30))[0] for change in IMPOSTORS]
        self._noise = noise(2 * length)
        swing = np.cumsum(np.repeat(rng.normal(0, 0.15, length // 16), 16))
        self._others = {"tone": np.exp(0.05j * ticks), "fm": np.exp(1j * swing)}

    def _signal(self, change=None, **conditions):
        carrier, clock = self._rng.uniform(-1, 1, 2) * [10e3, 300]
        seed = int(self._rng.integers(1 << 30))
        conditions |= {"carrier_offset": carrier, "clock_offset_ppm": clock, "seed": seed}
        radio = Radio("single-carrier", SETTINGS | (change or {}), **conditions)
        samples, sent = zip(*(radio.read(MESSAGE) for _ in range(self.length // MESSAGE)), strict=True)
        return np.hstack(samples), sent

    def make(self, turn):
        """Samples, and the symbols of each of their messages, or None if they hold no signal."""
        rng, gain = self._rng, np.float32(10 ** self._rng.uniform(-2, 2))
        hiss = self._noise[:, (start := rng.integers(self.length)) : start + self.length]
        if turn in self._others:
            return ((self._others[turn] + 0.1 * hiss) * gain).astype(np.complex64), None
        if turn in ("noise", "zeros", "not a number"):
            return hiss * np.float32({"zeros": 0, "not a number": np.nan}.get(turn, gain)), None
        if turn == "impostor":
            return self._impostors[rng.integers(len(IMPOSTORS))] * gain, None
        signals = self._weak if turn == "weak" else self._signals
        samples, sent = signals[rng.integers(len(signals))]
        samples = samples * gain
        if turn == "spikes":
            samples[0, rng.integers(self.length, size=3)] = np.nan, np.inf, 1e4 * gain
        if turn == "jump":
            samples[:, self.length // 2 :] *= np.complex64(20 * np.exp(1j * rng.uniform(0, 6)))
        return samples, sent


class Soak:
    def __init__(self, rig, radio, material):
        self._rig, self._radio, self._material = rig, radio, material
        self._expected = dict.fromkeys(["input_samples", "missing_samples", "dropped_samples", "symbols"], 0)
        self._junk = 0
        self.findings = Findings()

    def cycle(self, rounds):
        """One life of the radio, whose index starts at zero."""
        length = self._material.length
        stretches = [self._play(turn, n * length) for n, turn in enumerate(TURNS * rounds)]
        self._await_the_end()
        runs = [[] for _ in stretches]
        for output in map(as_output, self._rig.messages("symbols")):
            if not output.continues:  # a run may begin a filter's length early
                turn = (output.input_index + EDGE) // length
                turn -= stretches[min(turn, len(runs) - 1)] is None and turn * length > output.input_index
            if (
                turn >= len(runs)
                or stretches[turn] is None
                or output.input_index > (turn + 1) * length + EDGE
            ):
                self.findings.false_locks += 1
            else:
                runs[turn].append(output)
        for n, (sent, outputs) in enumerate(zip(stretches, runs, strict=True)):
            if sent:
                self._score(sent, outputs, n * length, TURNS[n % len(TURNS)] == "weak")
        self._rig.forget()
        self.findings.memory.append(self._rig.service.streams["rx0"].worker.resident_bytes)

    def _play(self, turn, index):
        samples, sent = self._material.make(turn)
        for start, part in parts(samples, MESSAGE):
            if turn == "gap" and start == MESSAGE * 3:
                self._expected["missing_samples"] += MESSAGE // 16
                start, part = start + MESSAGE // 16, part[:, MESSAGE // 16 :]
            if turn == "junk":
                self._radio.send(b"not samples")
                self._junk += 1
            self._radio.send(tagged(index + start, part.tobytes()))
            self._expected["input_samples"] += part.size
            self._rig.drain()
        self.findings.samples += samples.size
        return sent

    def _await_the_end(self):
        rig = self._rig
        until(lambda: rig.drain() or rig.count("processed_samples") >= self._expected["input_samples"])
        statuses = len(rig.messages("status"))
        until(lambda: len(rig.messages("status")) > statuses)
        self._expected["symbols"] += sum(message.array.size for message in rig.messages("symbols"))
        expected = self._expected | {
            ("rejected_messages", "partial_sample"): self._junk,
            "worker_restarts": 0,
        }
        off = {name: (rig.count(name), count) for name, count in expected.items() if rig.count(name) != count}
        self.findings.wrong_counters = [f"{name} is {a}, not {b}" for name, (a, b) in off.items()]

    def _score(self, sent, outputs, index, is_weak):
        scorer, count = Scorer(), sum(symbols.size for symbols in sent)
        for n, symbols in enumerate(sent, 1):
            scorer.expect(symbols, index + n * MESSAGE)
        scorer.add(outputs)
        if is_weak:
            self.findings.weak_sent += count
            self.findings.weak_score += scorer.finish()
        else:
            self.findings.sent_symbols += count
            self.findings.score += scorer.finish()


def soak(samples, seed=0, say=lambda findings: None):
    length = int(np.clip(samples // (4 * len(TURNS) * MESSAGE), 8, 64)) * MESSAGE
    rounds = int(np.clip(samples // (100 * len(TURNS) * length), 1, 4))
    material = Material(length, np.random.default_rng(seed))
    options = {"socket": "pull", "idle_flush": 600, "topics": ("rx0/symbols", "rx0/status"), **SETTINGS}
    with zmq_sender(zmq.PUSH) as (radio, endpoint), serving(input=endpoint, **options) as rig:
        run = Soak(rig, radio, material)
        while run.findings.samples < samples:
            run.cycle(rounds)
            say(run.findings)
    return run.findings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", nargs="?", type=float, default=1e10, help="at least this many (1e10)")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)
    faults = soak(args.samples, args.seed, lambda findings: print(findings, flush=True)).faults()
    print("FAILED: " + "; ".join(faults) if faults else "passed")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
