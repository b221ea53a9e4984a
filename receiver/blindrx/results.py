"""What a receiver hands to its caller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, make_dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from blindrx.arrays import Floats, Samples
    from blindrx.settings import Settings

LOSS_REASONS = ("signal_gone", "level_rose", "poor_fit", "gap")
"""The keys of `Status.lock_losses`."""
FRAME_OUTCOMES = ("frames_good", "frames_corrected", "frames_failed")
"""The keys that a `protocol` adds to `Status.counts`."""


@dataclass(frozen=True, slots=True)
class Frame:
    """A packet whose checksum holds."""

    data: bytes
    """Wi-Fi's whole packet, with its frame check sequence. A protocol's frame, without checksum or parity."""
    bit_rate: float
    mer_db: float
    level_db: float
    carrier_offset: float | None
    protocol: str = "wifi"
    input_index: int | None = None
    """The input sample at which a protocol's frame began. A Wi-Fi frame has that of its `Output`."""
    corrected: int = 0
    """Bytes that Reed-Solomon mended, or for AX.25 bits."""


@dataclass(frozen=True, slots=True)
class Output:
    """Consecutive symbols of one run. The arrays are the caller's to keep."""

    symbols: Samples
    """Soft, unbiased symbols of shape (layers, n)."""
    input_index: int
    """The input sample at which the first symbol arrived."""
    continues: bool
    """False where a new run starts."""
    noise: Floats
    """The estimated error power of each symbol, of shape (layers, n)."""
    constellation: str
    frame: Frame | None = None
    """The packet that these symbols carry, for a waveform that has packets."""
    carrier_offset: float | None = None
    """The measured carrier, in Hz from the `center_offset` of `settings`."""
    waveform: str | None = None
    settings: Settings | None = None
    """Those with which this run is received."""
    frames: tuple[Frame, ...] = ()
    """The frames that ended here: `frame`, or those of a `protocol`."""
    frame_offset: int = 0
    """For an OFDM grid or broadcast: how many symbols of its frame come before the first one here."""
    frame_length: int = 0
    """The symbols that such a frame puts out, and 0 for other signals."""

    @property
    def frame_starts(self) -> range:
        """The columns of `symbols` at which an OFDM frame begins."""
        length = self.frame_length
        return range(-self.frame_offset % length, self.symbols.shape[1], length) if length else range(0)

    def __post_init__(self) -> None:
        if self.frame and not self.frames:
            object.__setattr__(self, "frames", (self.frame,))

    def offset_of(self, frame: Frame) -> int:
        """Input samples from the first symbol to the start of one of `frames`, which is mostly earlier."""
        return 0 if frame.input_index is None else frame.input_index - self.input_index


_Thawed = make_dataclass("_Thawed", [one.name for one in fields(Output)], slots=True)


def quick_output(*values: object) -> Output:
    """From all its fields in order, in a quarter of the time: a frozen class sets each by a call."""
    output: Output = _Thawed(*values)
    output.__class__ = Output
    return output


@dataclass(frozen=True, slots=True)
class Status:
    """A snapshot of a receiver. A measurement that does not exist at the moment is None."""

    locked: bool = False
    reason: str = "no samples have arrived"
    """Why the receiver is or is not locked, in plain words."""
    mer_db: float | None = None
    """Modulation error ratio, estimated from decisions."""
    carrier_offset: float | None = None
    """Hz from `center_offset`."""
    clock_offset_ppm: float | None = None
    """Positive when symbols arrive faster than the nominal rate."""
    level_db: float | None = None
    """Input power without DC, relative to a sample of magnitude 1."""
    warnings: tuple[str, ...] = ()
    lock_losses: Mapping[str, int] = field(default_factory=dict)
    """Runs that ended other than by a flush, counted by reason."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """Other events since the start, such as `blanked_samples` and `failed_acquisitions`."""
    channel_estimates: int | None = None
    """How often `channel` has been renewed without symbols. None for a receiver that cannot do that."""
    variant: Mapping[str, str | int] = field(default_factory=dict)
    """What a `protocol` last found by trial, such as its `code_rate`."""
    constellation: str | None = None
    """The last one that it learned, if set to. One with no name is "unknown", and has `points`."""


def listed_points(constellation: str) -> list[tuple[float, float]] | None:
    """For messages and JSON: I and Q of each point, where the name alone does not fix them."""
    return [(point.real, point.imag) for point in getattr(constellation, "points", ())] or None
