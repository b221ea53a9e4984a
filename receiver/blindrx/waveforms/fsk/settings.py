"""Settings of the FSK receiver."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from blindrx import settings
from blindrx.settings import Rate, Traits, wrong

_ALPHABETS = {2: "bpsk", 4: "4pam"}
MOST_DEVIATION = 32
"""In symbol rates. The detector samples the whole band."""


class Settings(settings.Settings):
    METHODS = ("auto",)
    NOT_INHERITED = ("constellation",)
    EXAMPLE = {"sample_rate": 1e6, "symbol_rate": 125e3}

    symbol_rate: Rate = Field(description="symbols per second, in Hz")
    levels: int = Field(2, description="frequencies of fsk: 2 or 4")
    discriminated: bool = Field(False, description="the input is the audio of an FM receiver")
    deviation: Rate | None = Field(
        None,
        description="Hz from the centre to fsk's outermost frequency (default: found, to 4 symbol rates)",
    )

    @property
    def traits(self) -> Traits:
        rate = self.symbol_rate
        edge = rate / 2 if self.discriminated else max(rate / 2, self.deviation or 0)
        return Traits(rate, (-edge, edge), 0.5 / rate, 1 / rate, self.constellation, symbol_rate=rate)

    @field_validator("levels")
    @classmethod
    def _two_or_four(cls, levels: int) -> int:
        if levels not in _ALPHABETS:
            raise ValueError("it should be 2 or 4")
        return levels

    @model_validator(mode="after")
    def _levels_give_the_constellation(self) -> Self:
        own = _ALPHABETS[self.levels]
        if "constellation" in self.model_fields_set and self.constellation != own:
            raise wrong("constellation", self.constellation, "fsk takes `levels` instead; leave it out")
        vars(self)["constellation"] = own
        return self

    @model_validator(mode="after")
    def _signal_fits_the_input(self) -> Self:
        self.require_oversampling("symbol_rate", self.symbol_rate, 2)
        most = min(MOST_DEVIATION * self.symbol_rate, self.sample_rate / 2)
        if (self.deviation or 0) > most:
            raise wrong("deviation", self.deviation, f"at these rates it should be at most {most:g}")
        if self.discriminated:
            for name, usual in ("center_offset", 0), ("antennas", 1), ("swap_iq", False):
                if getattr(self, name) != usual:
                    remedy = "a discriminator's audio is one real signal at 0 Hz; leave one of the two out"
                    raise wrong(name, getattr(self, name), remedy)
        return self
