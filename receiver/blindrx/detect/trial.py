"""Tests guesses by running the real receiver on them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.detect.known import Known
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.lines import power_of
from blindrx.dsp.misfit import misfit
from blindrx.pipeline import Receiver
from blindrx.results import Output
from blindrx.settings import SettingsError

CONSTELLATIONS = tuple(dict.fromkeys(["qpsk", "bpsk", "16qam", "8psk", "64qam", "256qam"]))
"""The commonest first."""
MOST_TRIALS = 160
"""For one survey, so that its time is bounded whatever the input."""

_FEWEST_SYMBOLS = 200
_BEYOND_DOUBT = 0.2  # a misfit that no signal reaches on another's constellation
_LOOKS = 8
_LONGEST_PATTERN = 64


class Lock(NamedTuple):
    waveform: str
    values: dict[str, Any]
    outputs: list[Output]
    mer_db: float
    carrier_offset: float
    """Hz from the `center_offset` among the values."""
    evidence: float
    """The log-likelihood of all the symbols, over that of Gaussian noise. It compares any two guesses."""
    certain: bool


class Trials:
    def __init__(self, known: Known) -> None:
        self.known, self.count = known, 0

    def receiver(self, waveform: str, guess: Mapping[str, Any]) -> Receiver | None:
        """None if the guess is impossible, or at odds with what the user gave."""
        if waveform not in self.known.waveforms or self.count >= MOST_TRIALS:
            return None
        try:
            return Receiver(waveform, **{**guess, **self.known.values})
        except SettingsError:
            return None

    def best(self, samples: Samples, waveform: str, guesses: Iterable[Mapping[str, Any]]) -> Lock | None:
        """The guess with the most evidence, or the first that leaves no doubt."""
        best = None
        for guess in guesses:
            if (lock := self.run(samples, waveform, guess)) and (not best or lock.evidence > best.evidence):
                best = lock
                if lock.certain:
                    break
        return best

    def constellations(self, guess: Mapping[str, Any]) -> list[dict[str, Any]]:
        names = self.known.choices("constellation", CONSTELLATIONS)
        return [{**guess, "constellation": name} for name in names]

    def run(self, samples: Samples, waveform: str, guess: Mapping[str, Any]) -> Lock | None:
        if (receiver := self.receiver(waveform, guess)) is None:
            return None
        self.count += 1
        outputs, offsets = [], []
        for piece in np.array_split(samples, _LOOKS, axis=1):
            outputs += receiver.process(piece)
            offsets.append(receiver.status.carrier_offset)
        outputs += receiver.flush()
        if sum(output.symbols.shape[1] for output in outputs) < _FEWEST_SYMBOLS:
            return None
        symbols = np.concatenate([output.symbols.ravel() for output in outputs])
        noise = np.concatenate([output.noise.ravel() for output in outputs])
        alphabet = alphabet_of(receiver.settings.constellation)
        longest = max(outputs, key=lambda output: output.symbols.size).symbols[0]
        if waveform == "single-carrier" and _has_memory(longest, alphabet.size):
            return None
        errors = power_of(symbols - alphabet.decide(symbols))
        clearest = noise <= np.median(noise)  # faded carriers would blur the comparison
        z = symbols[clearest]
        likelihood = alphabet.soften(z, max(float(errors[clearest].mean()), 1e-6))[2].mean()
        evidence = float(likelihood + 1) * len(symbols)
        offset = float(np.median([hertz for hertz in offsets if hertz is not None] or [0.0]))
        mer_db = -10 * math.log10(max(errors.mean(), 1e-12))
        values = {**guess, **self.known.values}
        certain = misfit(z, alphabet) < _BEYOND_DOUBT and not _repeats(longest)
        return Lock(waveform, values, outputs, mer_db, offset, evidence, certain) if evidence > 0 else None


def _repeats(z: Array) -> bool:
    """Whether many symbols follow a short pattern, as in a preamble, which fits any constellation."""
    z = z[:4096]
    lags = range(1, min(_LONGEST_PATTERN, len(z) // 4) + 1)
    return any(abs(np.vdot(z[:-lag], z[lag:])) > 0.4 * np.vdot(z, z).real for lag in lags)


def _has_memory(z: Array, size: int) -> bool:
    """Whether some steps in phase never occur.

    An equalizer can turn FSK, and BPSK too, into what looks like QPSK or 8PSK: s[k] + j·s[k − 1] has four
    points. But unlike true PSK it cannot step from any point to any other.
    """
    if size not in (4, 8) or len(z) < 16 * size:
        return False
    steps = np.rint(np.angle(z[1:] * z[:-1].conj()) * size / (2 * np.pi)).astype(int) % size
    return bool(np.bincount(steps, minlength=size).min() < 0.35 * len(steps) / size)
