"""Settings of the 802.11a/g receiver. Frames state their own modulation, so there are none to add."""

from typing import Self

from pydantic import Field, model_validator

from blindrx import settings
from blindrx.settings import MOST_SAMPLES_PER_SYMBOL, ConstellationName, Traits, wrong

_CHANNEL_RATE = 20e6
_EDGE = 26.5 / 64 * _CHANNEL_RATE  # half a spacing beyond the outermost carrier


class Settings(settings.Settings):
    METHODS = ("auto",)
    EXAMPLE = {"sample_rate": 20e6, "constellation": "16qam"}

    constellation: ConstellationName = Field(
        "qpsk", description="only for a simulated transmitter: bpsk, qpsk, 16qam or 64qam"
    )

    @property
    def traits(self) -> Traits:
        sample = 1 / _CHANNEL_RATE  # a block of 80 holds 48 symbols
        return Traits(_CHANNEL_RATE, (-_EDGE, _EDGE), sample, 80 / 48 * sample, has_frames=True)

    @model_validator(mode="after")
    def _suits_the_standard(self) -> Self:
        if not 1 - 1e-9 <= self.sample_rate / _CHANNEL_RATE <= MOST_SAMPLES_PER_SYMBOL:
            raise wrong("sample_rate", self.sample_rate, "a Wi-Fi channel needs 20e6 or more")
        if self.constellation not in ("bpsk", "qpsk", "16qam", "64qam"):
            raise wrong("constellation", self.constellation, "802.11a/g has bpsk, qpsk, 16qam and 64qam")
        return self
