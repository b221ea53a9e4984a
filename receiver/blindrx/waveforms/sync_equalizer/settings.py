"""Settings of the synchronizer-equalizer receiver."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from blindrx.settings import Folded, wrong
from blindrx.waveforms._blocks.settings import Forgetting, PilotSettings, PrecodedSettings

MOST_ORDER = 32
_PULSE_TAILS = 3  # symbols by which a pulse lengthens the channel, for the purpose of opening the eye


class Settings(PilotSettings, PrecodedSettings):
    METHODS = ("auto", "quadratic", "semi-blind", "paired", "synchronizer")
    EXAMPLE = {**PilotSettings.EXAMPLE, "antennas": 2, "block_symbols": 16, "guard": 2}
    EXAMPLE |= {"precoder": "ofdm", "channel_order": 6, "constellation": "qpsk"}

    guard_kind: Annotated[Literal["zero", "cyclic"], Folded] = Field(
        "zero", description="zero, or cyclic for a copy of the block's last samples in front of it"
    )
    channel_order: int = Field(
        8, ge=1, le=MOST_ORDER, description="an upper bound on the channel's order, in symbols"
    )
    forgetting_factor: Forgetting = 0.995

    @property
    def spread(self) -> int:
        """L: the order of the channel together with the pulse, if there is one."""
        return self.channel_order + _PULSE_TAILS * (self.phases - 1)

    @property
    def length(self) -> int:
        """n, the taps on each branch: twice what zero forcing needs, unless the theorem asks otherwise."""
        period = self.block_symbols + self.guard
        ample = math.ceil(2 * self.spread / max(self.antennas - 1, 1)) + 1
        if self.method == "synchronizer":
            return period
        return ample if self.method in ("auto", "paired") else min(ample, period)

    @property
    def spacing(self) -> int:
        """C of Theorems 2 and 3."""
        return max(self.length + self.spread - self.block_symbols - self.guard, 1)

    @property
    def span(self) -> int:
        """The instants that a paper's method correlates: a block, a window, and the longest lag."""
        paired = self.spacing if self.method in ("paired", "synchronizer") else 0
        folded = self.block_symbols if self.guard_kind == "cyclic" else 0
        return self.block_symbols + self.guard + self.length + max(paired + folded, 2 * self.spread)

    def likely_mistakes(self) -> list[tuple[str, str | float]]:
        return [*super().likely_mistakes(), ("guard_kind", "cyclic" if self.guard_kind == "zero" else "zero")]

    @model_validator(mode="after")
    def _link_is_possible(self) -> Self:
        if self.antennas * self.phases < 2:
            remedy = "it needs two or more, or a sample_rate of at least twice symbol_rate"
            raise wrong("antennas", self.antennas, f"{remedy}; or use zero-padded")
        if self.guard_kind == "cyclic" and self.guard > self.block_symbols:
            remedy = f"a cyclic guard should be at most {self.block_symbols}, the block"
            raise wrong("guard", self.guard, remedy)
        self.checked_pilot(1)
        return self

    @model_validator(mode="after")
    def _method_suits(self) -> Self:
        if self.method == "semi-blind" and not self.pilot_interval:
            raise wrong("method", self.method, "it needs known symbols: give pilot_interval")
        if self.method not in ("auto", "paired") and self.spread >= self.block_symbols + self.guard:
            remedy = f"{self.method} needs the channel to be shorter than a block; use auto or paired"
            raise wrong("channel_order", self.channel_order, remedy)
        if self.method != "auto":
            self.require_small_covariance(self.span)
        return self
