"""When samples were taken, and where the radio was tuned."""

from bisect import bisect_right
from datetime import UTC, datetime
from operator import attrgetter
from typing import NamedTuple

_MOST_MARKS = 8192


class Stamp(NamedTuple):
    """When and where something was heard. What is not known is None."""

    input_index: int
    """As the sender or the recording counts."""
    time: float | None = None
    """Unix seconds."""
    frequency: float | None = None
    """The measured carrier in Hz, with the radio's tuning added."""
    sample_rate: float = 1.0

    def later(self, samples: int) -> "Stamp":
        """For what arrived so many samples later, or earlier if negative."""
        time = None if self.time is None else self.time + samples / self.sample_rate
        return Stamp(self.input_index + samples, time, self.frequency, self.sample_rate)


class Mark(NamedTuple):
    """What holds from one sample on."""

    position: int
    """Counts all samples, lost ones too, and never goes back."""
    input_index: int
    time: float | None
    tuning: float | None


class Timeline:
    """Keeps the latest marks. A sample before all of them is reckoned from the oldest."""

    def __init__(self) -> None:
        self._marks = [Mark(0, 0, None, None)]

    def mark(self, mark: Mark) -> None:
        marks = self._marks
        marks[-1:] = [mark] if marks[-1].position == mark.position else [marks[-1], mark]
        if len(marks) > _MOST_MARKS:
            del marks[: _MOST_MARKS // 2]

    def at(self, position: int, sample_rate: float) -> Mark:
        mark = self._before(position)
        samples = position - mark.position
        time = None if mark.time is None else mark.time + samples / sample_rate
        return Mark(position, mark.input_index + samples, time, mark.tuning)

    def stamp(self, position: int, sample_rate: float, offset: float | None, measured_at: int) -> Stamp:
        """For a carrier that was `offset` Hz from the radio's tuning at the position `measured_at`."""
        _, index, time, _ = self.at(position, sample_rate)
        tuning = self._before(measured_at).tuning
        return Stamp(index, time, None if tuning is None or offset is None else tuning + offset, sample_rate)

    def _before(self, position: int) -> Mark:
        marks = self._marks
        if position >= marks[-1].position:
            return marks[-1]
        return marks[max(bisect_right(marks, position, key=attrgetter("position")) - 1, 0)]


def iso_time(seconds: float | None) -> str | None:
    """As SigMF writes it. None for what is no date."""
    if seconds is None or not 0 <= seconds < 2.5e11:  # the year 9892
        return None
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S.%f}Z"
