"""What passes between the supervisor and its children."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blindrx.arrays import Array, Samples
from blindrx.results import Frame
from blindrx.service.config import StreamConfig
from blindrx.service.settings import ServiceSettings
from blindrx.settings import Settings

REPORT_SECONDS = 0.2
DELAY_BUCKETS = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)

WATCH = "watch"
"""The supervisor's request for the signals that a page shows."""


class Tally(defaultdict[str | tuple[str, Any], float]):
    """Counts by name, or by name and label."""

    def __init__(self, *_: Any) -> None:
        super().__init__(int)

    def absorb(self, other: "Tally") -> None:
        for key, amount in other.items():
            self[key] += amount

    def drain(self) -> "Tally":
        """Moves the counts into a new tally."""
        taken = Tally()
        taken.update(self)
        self.clear()
        return taken


@dataclass(frozen=True)
class StreamStatus:
    """The header of the status topic. A measurement that does not exist at the moment is None."""

    locked: bool = False
    reason: str = "starting: loading or compiling the kernels"
    warnings: tuple[str, ...] = ()
    waveform: str | None = None
    constellation: str | None = None
    sample_rate: float | None = None
    center_offset: float | None = None
    frequency: float | None = None
    mer_db: float | None = None
    carrier_offset: float | None = None
    clock_offset_ppm: float | None = None
    delay_spread: float | None = None
    level_db: float | None = None
    clipping: float | None = None
    framing: str | None = None
    loss_visible: bool | None = None
    input_age: float | None = None
    load: float | None = None
    inbox_bytes: int | None = None
    protocol: str | None = None
    variant: dict[str, str | int] = field(default_factory=dict)


@dataclass(frozen=True)
class Snapshot:
    """A look at a stream's signals, made only while someone watches."""

    samples: Array | None
    """The latest input, of shape (antennas, n), before the front end. None while no input flows."""
    symbols: Samples | None
    """The latest symbols, of shape (layers, n). None if there have been none for some seconds."""
    channel: Samples | None
    settings: Settings | None
    """None until the waveform is known."""
    frames: tuple[tuple[float, Frame], ...] = ()
    """The latest, each with its Unix time."""


@dataclass
class Report:
    """A child's heartbeat. The first one says that it is ready."""

    tally: Tally = field(default_factory=Tally)
    """Counts since the previous report."""
    status: StreamStatus | None = None
    snapshot: Snapshot | None = None


class Refusal(NamedTuple):
    """A child cannot start, for a reason that the user must mend."""

    error: Exception


class Compiled(NamedTuple):
    """A worker has filled the cache and ended. One that only loads the kernels takes half the memory."""


class LogLine(NamedTuple):
    level: int
    text: str


class WorkerOrders(NamedTuple):
    stream: StreamConfig
    service: ServiceSettings
    output: str
    """Bound by a lone worker. Among several, it is where the supervisor collects their messages."""
    alone: bool
    raw_output: str | None
    relay: str | None
    """Where to listen for a shared input."""
    ends_if_cold: bool = True
    """Whether to answer `Compiled`, which is allowed once, in case the cache cannot be read back."""


class RelayOrders(NamedTuple):
    stream: StreamConfig
    """Any of those that share the input."""
    workers: tuple[str, ...]


Orders = WorkerOrders | RelayOrders
