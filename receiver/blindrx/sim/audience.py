"""A subscriber that scores a service's symbols against those that a simulated radio sent."""

import time
from typing import Any

import numpy as np

from blindrx.results import Output
from blindrx.sim.scoring import Scorer
from blindrx_transport import Message, Subscriber


class Audience:
    """Give what is sent to `scorer.expect`, and call `listen` often."""

    def __init__(self, endpoint: str, layers: int) -> None:
        self.scorer = Scorer(layers, memory=1 << 23)
        self.status: dict[str, Any] = {}
        """The service's latest status message."""
        self._subscriber = Subscriber(endpoint, "rx0/symbols", "rx0/status")

    def wait_for_status(self, timeout: float) -> bool:
        """A status message shows that the subscription has reached the service."""
        deadline = time.monotonic() + timeout
        while not self.status and time.monotonic() < deadline:
            self.listen(0.02)
        return bool(self.status)

    def listen(self, pause: float = 0.0) -> None:
        """Takes messages until none comes for `pause` seconds."""
        while message := self._subscriber.receive(pause):
            if message.kind == "status":
                self.status = message.header
            else:
                self.scorer.add([_as_output(message)])

    def close(self) -> None:
        self._subscriber.close()


def _as_output(message: Message) -> Output:
    header, symbols = message.header, message.array
    continues = header["continues"] and not message.lost
    unknown_noise = np.zeros(symbols.shape, np.float32)
    return Output(symbols, header["input_index"], continues, unknown_noise, header["constellation"])
