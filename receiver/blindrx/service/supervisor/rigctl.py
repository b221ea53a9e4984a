"""Enough of Hamlib's rigctld protocol for a tracking program, such as gpredict, to set a stream's frequency.

A command is a line. A query is answered with its values, one on a line, and all else with `RPRT code`.
"""

import logging
import math
from collections.abc import Callable
from socketserver import StreamRequestHandler

from blindrx.service.supervisor.listening import Server

log = logging.getLogger("blindrx.service")
_LONGEST_LINE = 256
_HIGHEST = 1e12  # Hz
_DONE, _INVALID, _UNAVAILABLE = "RPRT 0", "RPRT -1", "RPRT -11"
_STATE = [  # what Hamlib's own client reads when it connects, in version 0 of the protocol
    *("0", "2", "0"),  # that version, the model (a network rig), and no ITU region
    f"0 {_HIGHEST:.0f} 0x1ff -1 -1 0x1 0x0",  # one range to receive in: its edges, modes, no power, VFO A
    *["0 0 0 0 0 0 0"] * 2,  # the ends of the ranges to receive and to transmit in
    *("0x1ff 1", "0 0"),  # tuning steps of 1 Hz
    "0 0",  # no filters
    *["0"]
    * 12,  # no RIT, XIT, IF shift, announcements, preamplifier, attenuator, functions, levels or parameters
]
_FIXED = {
    **dict.fromkeys(("v", "\\get_vfo"), "VFOA"),
    **dict.fromkeys(("s", "\\get_split_vfo"), "0\nVFOA"),
    **dict.fromkeys(("m", "\\get_mode"), "USB\n0"),
    **dict.fromkeys(("t", "\\get_ptt", "\\chk_vfo", "\\get_lock_mode"), "0"),
    **dict.fromkeys(("V", "\\set_vfo", "M", "\\set_mode", "AOS", "LOS"), _DONE),
    **dict.fromkeys(("_", "\\get_info"), "blindrx"),
    "\\get_powerstat": "1",
    "\\dump_state": "\n".join(_STATE),
}


class _Handler(StreamRequestHandler):
    server: "RigctlServer"

    def handle(self) -> None:
        while (line := self.rfile.readline(_LONGEST_LINE)).endswith(b"\n"):
            words = line.decode("ascii", "replace").split()
            # A web page can make a browser post lines to a port on loopback.
            if words[:1] in (["q"], ["Q"]) or b" HTTP/" in line:
                return
            if words:
                self.wfile.write(f"{self.server.answer(*words)}\n".encode())


class RigctlServer(Server):
    """`tune` raises a `ValueError` that says why it refuses."""

    def __init__(self, address: str) -> None:
        self.stream = ""
        self.frequency: Callable[[], float | None] = lambda: None
        self.tune: Callable[[float], None] | None = None
        self._refusal = ""
        super().__init__("rigctl", address, _Handler)

    def answer(self, command: str, *arguments: str) -> str:
        if command in ("f", "\\get_freq"):
            frequency = self.frequency()
            return _UNAVAILABLE if frequency is None else f"{frequency:.0f}"
        if command in ("F", "\\set_freq") and self.tune:
            try:
                self.tune(_hertz(arguments))
            except ValueError as error:
                if str(error) != self._refusal:  # a tracking program asks again every second
                    log.warning("%s: rigctl's frequency was refused: %s", self.stream, error)
                self._refusal = str(error)
                return _INVALID
            self._refusal = ""
            return _DONE
        return _FIXED.get(command, _UNAVAILABLE)


def _hertz(arguments: tuple[str, ...]) -> float:
    """The last argument, since a VFO's name may come first."""
    try:
        frequency = float(arguments[-1].replace(",", "."))
    except (IndexError, ValueError):
        frequency = math.nan
    if not 0 <= frequency <= _HIGHEST:
        raise ValueError(f"it should be a number of Hz from 0 to {_HIGHEST:g}")
    return frequency
