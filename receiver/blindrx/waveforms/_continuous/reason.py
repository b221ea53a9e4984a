"""Why the engine is not locked, in words that hold still."""

from collections.abc import Callable

from blindrx.arrays import Samples
from blindrx.waveforms.contract import Finding, Geometry

_EXPLANATIONS = {
    "signal_gone": "waiting for a signal: the last one faded or ended",
    "level_rose": "the level rose suddenly",
    "poor_fit": "the symbols stopped fitting the constellation",
    "gap": "samples were lost",
    "pause": "the input paused",
}
_PATIENCE = 4  # attempts that may fail around a healthy burst, on windows that hold only a part of it
_SECONDS_APART = 5.0  # between diagnoses of windows that are no longer than the last


class Reason:
    """It diagnoses only when it is read, so a receiver that nobody asks spends nothing on that."""

    def __init__(self, sizes: Geometry, diagnose: Callable[[Samples], Finding | None]) -> None:
        self._diagnose, self._interval = diagnose, max(_SECONDS_APART * sizes.rate, 8 * sizes.longest)
        self._text, self._has_locked, self._failures = "collecting samples", False, 0
        self._suspect: Samples | None = None
        self._finding: Finding | None = None
        self._diagnosed, self._since = 0, 0  # the length of the last window diagnosed, and samples since

    def passed(self, samples: int) -> None:
        self._since += samples

    def locked(self) -> None:
        self._has_locked, self._failures, self._diagnosed = True, 0, 0
        self._suspect = self._finding = None

    def ended(self, cause: str) -> None:
        self._text = _EXPLANATIONS[cause]

    def empty(self, text: str | None = None) -> None:
        """A window held no signal."""
        self._failures = 0
        usual = "waiting for a signal: the input shows none of this waveform"
        self._text = text or (_EXPLANATIONS["signal_gone"] if self._has_locked else usual)

    def failed(self, name: str, window: Samples | None) -> None:
        """A window held a signal that could not be acquired."""
        self._failures += 1
        if self._has_locked and self._failures < _PATIENCE:
            return
        self._text = f"there is a signal, but it does not fit {name}: it is too weak, or a setting is wrong"
        if window is not None and (self._suspect is None or window.shape[1] >= self._suspect.shape[1]):
            self._suspect = window

    def __str__(self) -> str:
        window = self._suspect
        if window is not None and (window.shape[1] > 1.5 * self._diagnosed or self._since > self._interval):
            self._finding = self._diagnose(window) or self._finding
            self._suspect, self._diagnosed, self._since = None, max(window.shape[1], self._diagnosed), 0
        return self._finding.advice if self._finding else self._text
