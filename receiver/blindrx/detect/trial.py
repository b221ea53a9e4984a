"""Tests guesses by running the real receiver on them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.constellations import UNKNOWN
from blindrx.detect.known import Known
from blindrx.dsp import evidence
from blindrx.dsp.alphabet import alphabet_of
from blindrx.pipeline import Receiver
from blindrx.results import Output
from blindrx.settings import ProtocolSettings, SettingsError
from blindrx.waveforms._continuous.release import mer_db

CONSTELLATIONS = tuple(dict.fromkeys(["qpsk", "bpsk", "16qam", "8psk", "64qam", "256qam"]))
"""The commonest first."""
MOST_TRIALS = 160
"""For one survey, so that its time is bounded whatever the input."""

_FEWEST_SYMBOLS = 200
_BEYOND_DOUBT = 1 / 30  # noise over the squared spacing, which no signal reaches on another's constellation
_NAMELESS_DB = 14.0  # below this MER, points with no name may be an artefact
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
    channel: Samples | None = None

    @property
    def length(self) -> int:
        return sum(output.symbols.shape[1] for output in self.outputs)


class Trials:
    def __init__(self, known: Known) -> None:
        self.known, self.count = known, 0

    def receiver(self, waveform: str, guess: Mapping[str, Any]) -> Receiver | None:
        """None if the guess is impossible, or at odds with what the user gave."""
        if waveform not in self.known.waveforms or self.count >= MOST_TRIALS:
            return None
        values = {**guess, **self.known.values}
        try:  # a trial needs only symbols
            return Receiver(
                waveform, **{k: v for k, v in values.items() if k not in ProtocolSettings.model_fields}
            )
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
        outputs = [
            output for piece in np.array_split(samples, _LOOKS, axis=1) for output in receiver.process(piece)
        ]
        outputs += receiver.flush()
        offsets = [output.carrier_offset for output in outputs]
        if sum(output.symbols.shape[1] for output in outputs) < _FEWEST_SYMBOLS:
            return None
        symbols = np.concatenate([output.symbols.ravel() for output in outputs])
        noise = np.concatenate([output.noise.ravel() for output in outputs])
        alphabet = alphabet_of(outputs[-1].constellation)
        longest = max(outputs, key=lambda output: output.symbols.size).symbols[0]
        clearest = noise <= np.median(noise)  # faded carriers would blur the comparison
        z, power = symbols[clearest], float(noise[clearest].mean())
        fit = float(evidence.of(z, power, alphabet)[0].mean())
        offset = float(np.median([hertz for hertz in offsets if hertz is not None] or [0.0]))
        values = {**guess, **self.known.values}
        if values.get("constellation") == UNKNOWN and "constellation" not in self.known.values:
            values["constellation"] = str(receiver.status.constellation)
            if values["constellation"] == UNKNOWN and mer_db(noise) < _NAMELESS_DB:
                return None
        certain = power < _BEYOND_DOUBT * alphabet.spacing**2 and not _repeats(longest)
        lock = Lock(
            waveform, values, outputs, mer_db(noise), offset, fit * len(symbols), certain, receiver.channel()
        )
        return lock if fit > 0 else None


def _repeats(z: Array) -> bool:
    """Whether many symbols follow a short pattern, as in a preamble, which fits any constellation."""
    z = z[:4096]
    lags = range(1, min(_LONGEST_PATTERN, len(z) // 4) + 1)
    return any(abs(np.vdot(z[:-lag], z[lag:])) > 0.4 * np.vdot(z, z).real for lag in lags)
