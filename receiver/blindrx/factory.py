"""Chooses the receiver for the commands and the service."""

from typing import Any

from blindrx.pipeline import AnyReceiver, Receiver
from blindrx.protocols.settings import implied


def make_receiver(waveform: str | None = None, **settings: Any) -> AnyReceiver:
    """With no waveform, one that finds its own."""
    waveform, settings = implied(waveform, settings)
    if waveform is not None:
        return Receiver(waveform, **settings)
    from blindrx.detect.auto import AutoReceiver  # here, because the search is slow to import

    return AutoReceiver(**settings)
