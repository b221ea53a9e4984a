"""What a receiver hands to its caller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from blindrx.arrays import Floats, Samples
    from blindrx.settings import Settings

LOSS_REASONS = ("signal_gone", "level_rose", "poor_fit", "gap")
"""The keys of `Status.lock_losses`."""


@dataclass(frozen=True, slots=True)
class Frame:
    """A packet whose checksum holds."""

    data: bytes
    """The whole packet, with its frame check sequence."""
    bit_rate: float
    mer_db: float
    level_db: float
    carrier_offset: float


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
