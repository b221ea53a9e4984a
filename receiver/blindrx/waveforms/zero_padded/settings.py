"""Settings of the zero-padded receiver."""

import cmath
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from blindrx.settings import Complex, split_list, wrong
from blindrx.waveforms._blocks.settings import FORGETTING, MOST_GUARD, Forgetting, PrecodedSettings

MOST_STATISTICS = 512
"""Rows of the covariance that a paper's method keeps: (block_symbols + guard) · antennas."""

_RECURSIVE = ("direct-lms", "direct-rls", "dual-lms", "dual-rls")


def _read_lags(value: Any) -> Any:
    return [value] if isinstance(value, int | float | complex) else split_list(value)


def _of_some_noise(lags: tuple[complex, ...]) -> tuple[complex, ...]:
    if len(lags) > MOST_GUARD or not all(abs(lag) < 1 for lag in lags):
        raise ValueError(f"give up to {MOST_GUARD} numbers of magnitude under 1, such as 0.5,0.1+0.2j")
    for turn in range(512):
        lagged = sum(r * cmath.exp(-2j * cmath.pi * k * turn / 512) for k, r in enumerate(lags, 1))
        if 1 + 2 * lagged.real < -1e-9:
            cause = "no noise has this correlation, since its spectrum would be negative"
            raise ValueError(f"{cause}; give more lags")
    return lags


Correlation = Annotated[tuple[Complex, ...], BeforeValidator(_read_lags), AfterValidator(_of_some_noise)]


class Settings(PrecodedSettings):
    METHODS = ("auto", "subspace-mmse", "subspace-zf", "direct", "dual", "best-delay", *_RECURSIVE)
    EXAMPLE = {**PrecodedSettings.EXAMPLE, "constellation": "qpsk"}

    channel_order: int | None = Field(
        None, ge=1, le=MOST_GUARD, description="an upper bound on the channel's order, in symbols"
    )
    forgetting_factor: Forgetting | None = Field(None, description=FORGETTING)
    step_size: float = Field(0.02, gt=0, le=1, description="the step of a paper's LMS method")
    noise_correlation: Correlation = Field(
        (), description="known correlation of coloured noise at lags 1, 2..., for a paper's method"
    )

    @property
    def order(self) -> int:
        return self.channel_order or self.guard

    @property
    def forgetting(self) -> float:
        """For each block. By default the memory is four times the P blocks that the methods need."""
        return self.forgetting_factor or 1 - 0.25 / (self.block_symbols + self.guard)

    @model_validator(mode="after")
    def _method_suits(self) -> Self:
        if self.noise_correlation and self.method in ("auto", *_RECURSIVE):
            remedy = "only subspace-mmse, subspace-zf, direct, dual and best-delay use noise_correlation"
            raise wrong("method", self.method, remedy)
        if self.noise_correlation and self.phases == 2:
            raise wrong("noise_correlation", self.noise_correlation, "it needs one sample a symbol")
        if self.method == "auto":
            return self
        if self.order > self.guard:
            remedy = f"{self.method} needs it to be at most guard, {self.guard}"
            raise wrong("channel_order", self.order, remedy)
        if self.antennas > 1 and not self.method.startswith("subspace"):
            raise wrong("method", self.method, "it takes one antenna; use auto, subspace-mmse or subspace-zf")
        if (self.block_symbols + self.guard) * self.antennas > MOST_STATISTICS:
            remedy = f"(block_symbols + guard) · antennas should be at most {MOST_STATISTICS}; or use auto"
            raise wrong("method", self.method, remedy)
        return self
