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
    points: list[tuple[float, float]] | None = None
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
    constellation: str | None = None
    """That of the latest symbols, with its points if they were learned."""


class Bookmark(NamedTuple):
    """Where a worker stands in its input. Its successor counts on from there."""

    next_index: int | None = None
    """The sender's number for the next sample."""
    sample_rate: float | None = None
    frequency: float | None = None
    clock: tuple[int, float] | None = None
    """An index and its Unix time. Like rate and tuning, a sender may have stated it only once."""


class StreamReport(NamedTuple):
    tally: Tally
    """Counts since the stream's previous report."""
    status: StreamStatus
    snapshot: Snapshot | None = None
    parent: str | None = None
    """The stream whose `all_signals` opened this one."""
    is_open: bool = True
    """Whether the input's counts are this stream's from now on."""


@dataclass
class Report:
    """A worker's heartbeat. The first one says that it is ready."""

    tally: Tally = field(default_factory=Tally)
    """The input's counts since the previous report, which hold for every stream that was open."""
    streams: dict[str, StreamReport] = field(default_factory=dict)
    """Of many streams, only some in turn."""
    bookmark: Bookmark = field(default_factory=Bookmark)


class Refusal(NamedTuple):
    """A child cannot start, for a reason that the user must mend."""

    error: Exception


class Compiled(NamedTuple):
    """A worker has filled the cache and ended. One that only loads the kernels takes half the memory."""


class LogLine(NamedTuple):
    level: int
    text: str
    is_named: bool
    """Whether it starts with the name of the stream that it is about."""


class StreamOrders(NamedTuple):
    config: StreamConfig
    outlets: dict[str, str]
    """The endpoints of `raw_output` and `llr_output`, with their ports fixed."""
    generation: int
    """How often the stream has started before, so that no run's number is used twice."""


class Orders(NamedTuple):
    """What a worker is to do. It gets them at its start, and again whenever they change."""

    streams: tuple[StreamOrders, ...]
    service: ServiceSettings
    output: str
    binds_output: bool
    """Otherwise `output` is where the supervisor collects the workers' messages."""
    bookmark: Bookmark
    ends_if_cold: bool = False
    """Whether to answer `Compiled`, which is allowed once, in case the cache cannot be read back."""


class Watch(NamedTuple):
    """The supervisor's request for the signals that a page shows."""

    names: frozenset[str]
