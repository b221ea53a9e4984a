"""Publishes samples at a radio's pace, for `replay`, `simulate` and `demo`."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from blindrx.settings import Folded, Model

if TYPE_CHECKING:
    from blindrx.arrays import Array

_MESSAGES_PER_SECOND, _LARGEST_MESSAGE = 50, 1 << 14
_LONGEST_LAG = 1.0  # seconds; after a longer stall the pace starts afresh, rather than with a flood


class BroadcastSettings(Model):
    socket: Annotated[Literal["pub", "push"], Folded] = Field(
        "pub", description="the kind of ZeroMQ socket: pub or push"
    )
    speed: float = Field(
        1.0, ge=0, allow_inf_nan=False, description="times real time, or 0 for as fast as the reader reads"
    )
    wait: bool = Field(True, description="start only once a reader has connected (default: true)")


class Broadcast:
    """Binds `endpoint`, and sends in the native framing."""

    def __init__(
        self, endpoint: str, sample_rate: float, settings: BroadcastSettings, frequency: float | None = None
    ) -> None:
        from blindrx_transport import IqPublisher

        self.publisher = IqPublisher(
            endpoint if "://" in endpoint else f"tcp://{endpoint}",
            sample_rate,
            frequency=frequency,
            lossless=not settings.speed,
            push=settings.socket == "push",
        )
        self._settings, self.pace, self._due = settings, sample_rate * settings.speed, 0.0
        self.message_size = min(max(int(sample_rate / _MESSAGES_PER_SECOND), 1), _LARGEST_MESSAGE)
        """A good number of samples for one `send`."""

    def wait_for_reader(self) -> None:
        while self._settings.wait and not self.publisher.wait_for_subscriber(0.2):
            pass

    def send(self, samples: Array, date: float | None = None) -> None:
        """Sends (antennas, n) samples, once a radio would have taken them. `date` is their Unix time."""
        if self.pace:
            now = time.monotonic()
            self._due = (self._due if now - self._due < _LONGEST_LAG else now) + samples.shape[1] / self.pace
            time.sleep(max(self._due - now, 0))
        self.publisher.send(samples, date)

    def close(self) -> None:
        self.publisher.close()
