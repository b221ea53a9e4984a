"""Settings of the single-carrier receiver."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from blindrx import settings
from blindrx.constellations import points_of
from blindrx.settings import Complex, Hertz, Rate, Traits, split_list, wrong

MOST_TAPS = 512
"""Over all antennas. Acquisition grows with the cube of this number."""
MOST_PAPER_TAPS = 256
"""The same for the other methods, which count their taps at their own oversampling."""
MOST_RANGE = 64
"""Symbol rates on each side. The search keeps and transforms the whole range."""

_DIRECT = ("zf", "mmse", "zf-mmse")
_SECOND_ORDER = (*_DIRECT, "cyclic-rls", "cyclic-lms")


class Settings(settings.Settings):
    METHODS = ("auto", *_SECOND_ORDER, "cma")
    USED_BY = {
        "oversampling": (*_SECOND_ORDER, "cma"),
        **dict.fromkeys(("delay", "channel_order", "noise_colour", "loading"), _SECOND_ORDER),
        "forgetting_factor": (*_DIRECT, "cyclic-rls"),
        "step_size": ("cyclic-lms", "cma"),
    }
    TAKES_TURNS = True
    EXAMPLE = {"sample_rate": 1e6, "symbol_rate": 250e3, "constellation": "16qam"}

    symbol_rate: Rate = Field(description="symbols per second, in Hz")
    equalizer_taps: int = Field(32, ge=2, le=256, description="equalizer length, at half-symbol spacing")
    carrier_range: Hertz | None = Field(
        None,
        ge=0,
        description="Hz on each side of center_offset in which to look (default half of symbol_rate)",
    )
    oversampling: int | None = Field(
        None, ge=1, le=8, description="samples a symbol that a paper's method works on (default 2)"
    )
    delay: int | None = Field(None, ge=0, description="delay of a paper's equalizer, in symbols")
    channel_order: int | None = Field(
        None, ge=0, le=128, description="the channel's length in symbols, less one (default: estimated)"
    )
    noise_colour: Annotated[tuple[Complex, ...] | None, BeforeValidator(split_list)] = Field(
        None, max_length=64, description="taps of the filter that coloured the noise, such as 1,0.5-0.25j"
    )
    loading: float | None = Field(
        None, ge=0, le=1, description="share of the power added to a covariance's diagonal (default: chosen)"
    )
    forgetting_factor: float | None = Field(
        None, ge=0.95, le=1, description="weight of the past at each symbol (default 0.9998)"
    )
    step_size: float | None = Field(
        None, gt=0, le=1, description="step of cyclic-lms and cma at unit power (default 0.01 / taps)"
    )

    @property
    def traits(self) -> Traits:
        rate, band = self.symbol_rate, (-self.symbol_rate / 2, self.symbol_rate / 2)
        return Traits(rate, band, 0.5 / rate, 1 / rate, self.constellation, symbol_rate=rate, pulsed=True)

    @property
    def order(self) -> int:
        """How many symbols a paper's equalizer spans, less one."""
        return (self.equalizer_taps - 1) // 2

    @model_validator(mode="after")
    def _rates_agree(self) -> Self:
        self.require_oversampling("symbol_rate", self.symbol_rate, 1.2 if self.method == "auto" else 2)
        if (self.carrier_range or 0) > MOST_RANGE * self.symbol_rate:
            raise wrong(
                "carrier_range", self.carrier_range, f"it should be at most {MOST_RANGE} times symbol_rate"
            )
        if self.equalizer_taps * self.antennas > MOST_TAPS:
            most = f"with {self.antennas} antennas it should be at most {MOST_TAPS // self.antennas}"
            raise wrong("equalizer_taps", self.equalizer_taps, most)
        return self

    @model_validator(mode="after")
    def _points_can_be_found(self) -> Self:
        """A blind equalizer seeks what is least like Gaussian noise, and DC is taken out before it."""
        points = points_of(self.constellation)
        gaussian = 2 if any(point.imag for point in points) else 3
        if abs(sum(points)) > 0.05 * len(points):
            raise wrong("constellation", list(points), "the mean of the points should be 0")
        if sum(abs(point) ** 4 for point in points) > 0.95 * gaussian * len(points):
            raise wrong(
                "constellation", list(points), "the points are spread like noise, and cannot be equalized"
            )
        return self

    @model_validator(mode="after")
    def _noise_has_a_colour(self) -> Self:
        if self.noise_colour is not None and not any(self.noise_colour):
            raise wrong("noise_colour", self.noise_colour, "the taps should be finite, and not all zero")
        return self

    @model_validator(mode="after")
    def _paper_equalizer_exists(self) -> Self:
        if self.method == "auto":
            return self
        oversampling = self.oversampling or 2
        if oversampling * self.symbol_rate > self.sample_rate * (1 + 1e-9):
            most = int(self.sample_rate / self.symbol_rate)
            raise wrong("oversampling", oversampling, f"the input has only {most} samples a symbol")
        subchannels = oversampling * self.antennas
        if subchannels < 2 and self.method != "cma":
            raise wrong("oversampling", oversampling, f"with one antenna, {self.method} needs 2 or more")
        if (self.order + 1) * subchannels > MOST_PAPER_TAPS:
            most = 2 * (MOST_PAPER_TAPS // subchannels)
            raise wrong("equalizer_taps", self.equalizer_taps, f"{self.method} can have at most {most} here")
        latest = self.order + (self.order + 1 if self.channel_order is None else self.channel_order)
        if (self.delay or 0) > latest:
            raise wrong("delay", self.delay, f"with these equalizer_taps it should be 0 to {latest}")
        return self
