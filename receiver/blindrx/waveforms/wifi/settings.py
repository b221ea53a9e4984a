"""Settings of the 802.11a/g receiver. Frames state their own modulation, so only the width is set."""

from typing import Self

from pydantic import Field, model_validator

from blindrx import settings
from blindrx.settings import MOST_SAMPLES_PER_SYMBOL, ConstellationName, Rate, Traits, wrong

WIDTHS = (20e6, 10e6, 5e6)
"""802.11a/g's, and those of 802.11p and j, which only run the clock slower."""
_EDGE = 26.5 / 64  # of the width: half a spacing beyond the outermost carrier


class Settings(settings.Settings):
    METHODS = ("auto",)
    EXAMPLE = {"sample_rate": 20e6, "constellation": "16qam"}

    constellation: ConstellationName = Field(
        "qpsk", description="only for a simulated transmitter: bpsk, qpsk, 16qam or 64qam"
    )
    channel_width: Rate = Field(20e6, description="of dvb-t (default 8M) or wifi (default 20M), in Hz")

    @property
    def traits(self) -> Traits:
        width = self.channel_width  # a block of 80 samples holds 48 symbols
        return Traits(width, (-_EDGE * width, _EDGE * width), 1 / width, 80 / 48 / width, has_frames=True)

    @model_validator(mode="after")
    def _suits_the_standard(self) -> Self:
        if self.channel_width not in WIDTHS:
            raise wrong("channel_width", self.channel_width, "it should be 20M, or for 802.11p 10M or 5M")
        if not 1 - 1e-9 <= self.sample_rate / self.channel_width <= MOST_SAMPLES_PER_SYMBOL:
            needs = f"a Wi-Fi channel needs {self.channel_width / 1e6:g}e6 or more"
            raise wrong("sample_rate", self.sample_rate, f"{needs}; a narrower one needs channel_width")
        if self.constellation not in ("bpsk", "qpsk", "16qam", "64qam"):
            raise wrong("constellation", self.constellation, "802.11a/g has bpsk, qpsk, 16qam and 64qam")
        return self
