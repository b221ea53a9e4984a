"""What a protocol provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from blindrx.protocols.tape import Tape
from blindrx.settings import Settings

Variant = Mapping[str, str | int]
"""What was found by trial. Where a setting can fix it, the key is that setting's name."""


Packet = tuple[bytes, int, int]
"""A frame's data, the position on the tape at which it starts, and how much was corrected."""


class Deframer(ABC):
    """Reads a tape, and tells it what to forget. Where the tape was cut must not change the packets."""

    def __init__(self, settings: Settings, tape: Tape) -> None:
        self.settings, self.tape = settings, tape
        self.variant: Variant = {}
        self.code_rate = 1.0
        """Of the convolutional code, once it is known."""
        self.failed = 0
        """Frames that were evidently there, and could not be mended."""

    @property
    def llr_rate(self) -> float:
        return self.tape.symbol_bits / self.settings.traits.symbol_seconds

    @property
    def warnings(self) -> tuple[str, ...]:
        return ()

    @abstractmethod
    def advance(self, final: bool) -> list[Packet]:
        """The packets that are now complete. `final` says that the run has ended, though another may come."""
