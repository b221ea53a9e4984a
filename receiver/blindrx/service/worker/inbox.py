"""The bounded queue between the input and the receiver."""

from collections import deque

from blindrx.service.worker.intake import STEP
from blindrx_transport import Chunk

JOINED = 2 * STEP
"""The most samples of short chunks that a backlog hands on together, since each turn has a cost."""
_BYTES_TO_HOLD_A_CHUNK = 1024  # its Python objects, which matter when messages are tiny


class Inbox:
    """When it overflows it sheds its whole backlog at once.

    Dropping a message here and there would break the lock at each. One long gap leaves the receiver an
    unbroken stretch, until the backlog has built up again.
    """

    def __init__(self, most_bytes: int, most_delay: float) -> None:
        self.most_bytes, self.most_delay = most_bytes, most_delay
        self._waiting: deque[tuple[Chunk, float]] = deque()
        self.bytes = 0
        self.samples = 0

    @property
    def oldest(self) -> float:
        """When the first of the waiting samples arrived."""
        return self._waiting[0][1]

    def put(self, chunk: Chunk, arrival: float) -> None:
        self._waiting.append((chunk, arrival))
        self.bytes += len(chunk.data) + _BYTES_TO_HOLD_A_CHUNK
        self.samples += chunk.count

    def shed_if_full(self, now: float) -> int:
        """Makes room for what has just arrived, and returns how many samples that cost."""
        if not self.samples:
            return 0
        if self.bytes <= self.most_bytes and now - self.oldest <= self.most_delay:
            return 0
        shed, self.samples, self.bytes = self.samples, 0, 0
        self._waiting.clear()
        return shed

    def take(self) -> tuple[list[Chunk], float]:
        """Up to `JOINED` samples, as chunks that continue one another, and when the first of them arrived."""
        chunk, arrival = self._pop()
        chunks, room = [chunk], JOINED - chunk.count
        while (
            self._waiting and (later := self._waiting[0][0]).count <= room and _continues(chunks[-1], later)
        ):
            chunks.append(self._pop()[0])
            room -= later.count
        return chunks, arrival

    def _pop(self) -> tuple[Chunk, float]:
        chunk, arrival = self._waiting.popleft()
        self.bytes -= len(chunk.data) + _BYTES_TO_HOLD_A_CHUNK
        self.samples -= chunk.count
        return chunk, arrival


def _continues(chunk: Chunk, later: Chunk) -> bool:
    """Whether joining the two hides nothing. Only short chunks repay the copy."""
    return (
        later.count <= STEP // 2
        and not later.interrupted
        and later.index == (chunk.index or 0) + chunk.count
        and (later.sample_rate, later.frequency) == (chunk.sample_rate, chunk.frequency)
        and (later.format, later.antennas) == (chunk.format, chunk.antennas)
    )
