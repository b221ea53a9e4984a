"""Decides what rate and offset to receive at, when the radio states its own.

What a radio states can mean two things. An `rx_rate` that differs from the configured rate may be a new
rate, or the old one as it was before a decimator, which does not correct the tag. After a retune the
signal may be where it was in the air, or where it was in the band. Both readings are then tried in turn,
and the first lock settles it. A small retune needs no trial: it is a radio that follows the signal.
"""

from typing import NamedTuple

from blindrx.service.config import StreamConfig
from blindrx_transport import Chunk

_TRIAL_SECONDS, _FEWEST_SAMPLES, _MOST_SAMPLES = 0.25, 1 << 16, 1 << 23
_LONGEST_TRIAL = 32  # times the first


class Guess(NamedTuple):
    sample_rate: float
    center_offset: float
    antennas: int


class Tuning:
    def __init__(self, stream: StreamConfig) -> None:
        self._stream = stream
        self._stated: tuple[float | None, float | None, int | None] = None, None, None
        self._guesses: list[Guess] = []
        self._trials = self._tried_for = 0
        self.frequency = stream.input.frequency
        """Where the radio is tuned, if that is known."""
        if stream.sample_rate:
            self._guesses = [Guess(stream.sample_rate, stream.checked.center_offset, stream.checked.antennas)]

    @property
    def guess(self) -> Guess | None:
        """None until the sample rate is known."""
        return self._guesses[0] if self._guesses else None

    @property
    def is_on_trial(self) -> bool:
        return len(self._guesses) > 1

    @property
    def warnings(self) -> tuple[str, ...]:
        stated, guess, warnings = self._stated[0], self.guess, []
        if guess and stated and not _close(stated, guess.sample_rate):
            used = guess.sample_rate
            warnings.append(f"the sender states {stated:g} samples a second, but {used:g} is used")
        if self._stream.settings.signal_frequency is not None and self.frequency is None:
            warnings.append("the radio has not stated its tuning, so the signal is taken to be at the centre")
        return tuple(warnings)

    def configure(self, stream: StreamConfig) -> None:
        """Takes settings that differ in nothing that concerns the receiver, but perhaps in its centre."""
        before, self._stream = _aim(self._stream), stream
        if _aim(stream) != before:
            wanted, offset = stream.settings.signal_frequency, stream.checked.center_offset
            offset = offset if wanted is None or self.frequency is None else wanted - self.frequency
            self._guesses = list(
                dict.fromkeys(guess._replace(center_offset=offset) for guess in self._guesses)
            )

    def update(self, chunk: Chunk, reach: float = 0.0) -> bool:
        """Takes note of what a chunk states, and says whether the guess or the tuning has changed.

        `reach` is the largest retune that counts as small, in Hz.
        """
        stated = chunk.sample_rate, chunk.frequency, chunk.antennas
        if stated == self._stated:
            return self.is_on_trial and self._trial_is_over()
        if stated[::2] == self._stated[::2] and chunk.frequency is not None and self.frequency is not None:
            step = chunk.frequency - self.frequency
            if abs(step) <= reach:
                self._stated, self.frequency = stated, chunk.frequency
                if (wanted := self._stream.settings.signal_frequency) is not None:
                    self._guesses = [
                        g._replace(center_offset=wanted - chunk.frequency) for g in self._guesses
                    ]
                return True
        before, retuned = self._guesses, chunk.frequency not in (None, self.frequency)
        rates, offsets = self._rates(chunk.sample_rate), self._offsets(chunk.frequency)
        guesses = [Guess(rate, offset, chunk.antennas) for rate in rates for offset in offsets]
        in_band = [guess for guess in guesses if abs(guess.center_offset) < guess.sample_rate / 2]
        self._guesses = list(dict.fromkeys(in_band or guesses))[:4]
        self._stated, self._trials, self._tried_for = stated, 0, 0
        return retuned or self._guesses != before

    def judge(self, samples: int, decoded: bool) -> None:
        """Takes the result of receiving `samples` more under the current guess."""
        self._tried_for += samples
        if decoded:
            del self._guesses[1:]

    def _trial_is_over(self) -> bool:
        length = min(max(_TRIAL_SECONDS * self._guesses[0].sample_rate, _FEWEST_SAMPLES), _MOST_SAMPLES)
        if self._tried_for < length * min(2 ** (self._trials // len(self._guesses)), _LONGEST_TRIAL):
            return False
        self._guesses.append(self._guesses.pop(0))
        self._trials, self._tried_for = min(self._trials + 1, 1000), 0
        return True

    def _rates(self, stated: float | None) -> list[float]:
        rates, previous = [guess.sample_rate for guess in self._guesses], self._stated[0]
        if stated is None or stated == previous:
            return rates
        if previous:  # any decimator is probably still there
            return [*(rate * (stated / previous) for rate in rates if not _close(rate, previous)), stated]
        return rates if any(_close(rate, stated) for rate in rates) else [*rates, stated]

    def _offsets(self, stated: float | None) -> list[float]:
        offsets = [guess.center_offset for guess in self._guesses] or [self._stream.checked.center_offset]
        previous, wanted = self.frequency, self._stream.settings.signal_frequency
        if stated is None or stated == previous:
            return offsets
        self.frequency = stated
        if wanted is not None:
            return [wanted - stated]
        if previous is None or not (self._stream.waveform or "center_offset" in self._stream.receiver):
            return offsets
        same_place_in_air = [offset + previous - stated for offset in offsets]
        return [offsets[0], self._stream.checked.center_offset, *same_place_in_air[::-1]]


def _close(a: float, b: float) -> bool:
    return abs(a - b) <= 2e-5 * b  # what every receiver's clock tracking absorbs


def _aim(stream: StreamConfig) -> tuple[float | None, float | None]:
    wanted = stream.settings.signal_frequency
    return wanted, stream.checked.center_offset if wanted is None else None
