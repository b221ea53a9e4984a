"""A blind radio receiver: IQ samples in, equalized symbols out, with no training and no tuning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from blindrx.results import Frame, Output, Status

if TYPE_CHECKING:
    from blindrx.channels.bank import Bank
    from blindrx.pipeline import Receiver
    from blindrx.settings import SettingsError

__all__ = ["Bank", "Frame", "Output", "Receiver", "SettingsError", "Status"]


def __getattr__(name: str) -> Any:
    # Importing Numba takes most of a second, which `blindrx --help` must not pay.
    if module := {"Bank": "channels.bank", "Receiver": "pipeline", "SettingsError": "settings"}.get(name):
        return getattr(import_module(f"blindrx.{module}"), name)
    raise AttributeError(f"module 'blindrx' has no attribute {name!r}")
