"""Compares the rate at which a live input arrives with the rate at which it is received."""

from collections import deque

_WINDOW_SECONDS, _WINDOWS = 6.0, 3
_TOLERANCE = 0.015  # tells 2.048 from 2 MS/s, and is more than one report's delay in all the windows
_STEADINESS = 0.1  # a radio's windows agree better than this; bursts and backlogs do not


class Pace:
    """Only a steady difference counts, so neither a pause nor the catching up after one raises a warning."""

    def __init__(self) -> None:
        self._rates: deque[float] = deque(maxlen=_WINDOWS)
        self._since: float | None = None
        self._count = 0.0
        self._sample_rate: float | None = None

    def add(self, count: float, now: float, sample_rate: float | None) -> None:
        """`count` samples were sent since the last call. `sample_rate` is None while none should flow."""
        if sample_rate is None or sample_rate != self._sample_rate:
            self._rates.clear()
            self._since, self._sample_rate = None, sample_rate
        elif count and self._since is None:
            self._since, self._count = now, 0
        elif count and self._since is not None:  # a window runs from one arrival to another
            self._count += count
            if now - self._since >= _WINDOW_SECONDS:
                self._rates.append(self._count / (now - self._since))
                self._since, self._count = now, 0

    @property
    def warnings(self) -> tuple[str, ...]:
        rates, wanted = self._rates, self._sample_rate
        if not wanted or len(rates) < _WINDOWS or max(rates) > (1 + _STEADINESS) * min(rates):
            return ()
        rate = sum(rates) / len(rates)
        if min(rates) <= wanted <= max(rates) or abs(rate / wanted - 1) < _TOLERANCE:
            return ()
        found = (
            f"about {float(f'{rate:.3g}'):,.0f} samples arrive each second, but sample_rate is {wanted:,.0f}"
        )
        loss = ", and for lost samples" if rate < wanted else ""
        return (f"{found}: check the radio's rate and the format{loss}",)
