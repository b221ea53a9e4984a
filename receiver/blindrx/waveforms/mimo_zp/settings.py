"""Settings of the MIMO zero-padded receiver."""

from typing import Self

from pydantic import Field, model_validator

from blindrx.settings import Traits, wrong
from blindrx.waveforms._blocks.settings import Forgetting, PilotSettings

MOST_LAYERS = 4
MOST_GUARD = 16
MOST_SYMBOLS = 512
"""In a block, over all layers."""
_ESTIMATORS = ("triangular", "all-rows", "subspace")


class Settings(PilotSettings):
    METHODS = ("auto", *(f"{name}-{kind}" for name in _ESTIMATORS for kind in ("mmse", "zf")))
    EXAMPLE = {**PilotSettings.EXAMPLE, "antennas": 3, "layers": 2, "tau": 0.8, "constellation": "qpsk"}

    layers: int = Field(
        2, ge=1, le=MOST_LAYERS, description="transmit antennas, each with symbols of its own"
    )
    tau: float = Field(
        0.8, ge=0.05, le=1, description="the power of all but the first symbol in each period of the precoder"
    )
    debias: bool = Field(
        True, description="take the noise out of the covariance, in a paper's method (default: on)"
    )
    forgetting_factor: Forgetting = 0.999

    @property
    def traits(self) -> Traits:
        return super().traits._replace(layers=self.layers)

    @property
    def estimator(self) -> str:
        """The method without its equalizer."""
        return self.method.removesuffix("-mmse").removesuffix("-zf")

    @model_validator(mode="after")
    def _link_is_possible(self) -> Self:
        if self.guard > MOST_GUARD:
            raise wrong("guard", self.guard, f"it should be at most {MOST_GUARD}")
        if not self.guard <= self.block_symbols <= MOST_SYMBOLS // self.layers:
            remedy = f"with this guard and layers it should be {self.guard} to {MOST_SYMBOLS // self.layers}"
            raise wrong("block_symbols", self.block_symbols, remedy)
        if self.layers > self.antennas * self.guard:
            most = f"antennas · guard = {self.antennas * self.guard}"
            raise wrong("layers", self.layers, f"the channel can be identified for at most {most}")
        self.checked_pilot(self.layers)
        return self

    @model_validator(mode="after")
    def _method_suits(self) -> Self:
        if self.estimator == "subspace" and self.layers > self.antennas:
            remedy = f"it needs at least {self.layers} antennas, one for each layer"
            raise wrong("method", self.method, remedy)
        if self.estimator in ("all-rows", "subspace"):
            self.require_small_covariance(self.block_symbols + self.guard)
        return self
