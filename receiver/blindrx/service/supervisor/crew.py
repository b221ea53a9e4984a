"""The streams of one input, as the supervisor sees them, and the worker that they share."""

import threading
from collections import Counter

from blindrx.service.config import StreamConfig
from blindrx.service.reports import Bookmark, Orders, Report, StreamOrders
from blindrx.service.settings import ServiceSettings
from blindrx.service.supervisor.child import Child
from blindrx.service.supervisor.state import StreamState

_USABLE = 0.4  # of the sample rate, on each side; beyond it a radio that we control is retuned


class Crew:
    """`starts` counts how often each name has started, in any worker."""

    def __init__(
        self,
        settings: ServiceSettings,
        output: str,
        binds_output: bool,
        starts: Counter[str],
        may_refuse: bool,
    ) -> None:
        self._settings, self._output, self._starts = settings, (output, binds_output), starts
        self.streams: dict[str, StreamState] = {}
        """It is replaced whole, so any thread may go through it."""
        self._generations: dict[str, int] = {}
        self._dialled: dict[str, StreamConfig] = {}  # as rigctl has changed them
        self._bookmark = Bookmark()
        self._tuning: float | None = None  # as configured
        self._lock = threading.Lock()
        self.name = ""
        self.worker = Child(self, may_refuse)

    @property
    def stuck_after(self) -> float:
        return self._settings.stuck_after

    def assign(
        self,
        settings: ServiceSettings,
        streams: list[tuple[StreamConfig, dict[str, str]]],
        known: dict[str, StreamState],
    ) -> None:
        """Takes each stream's config and outlets. One that is `known`, from any worker, keeps its counts."""
        with self._lock:
            self._settings, states, generations = settings, {}, {}
            for config, outlets in streams:
                name, state = config.name, known.get(config.name)
                if state is None or state.parent:
                    state = StreamState(name, config, self.worker)
                stays = self.streams.get(name) is state
                if stays and state.config.settings.all_signals == config.settings.all_signals:
                    generations[name] = self._generations[name]
                else:
                    generations[name], state.is_open = self._next_generation(name), False
                if not stays or state.config != config:
                    self._dialled.pop(name, None)
                state.config, state.outlets, state.worker, states[name] = config, outlets, self.worker, state
            for name, state in self.streams.items():
                if state.parent in states and generations[state.parent] == self._generations[state.parent]:
                    states[name] = state
            if len(streams) > 1:  # the radio is no longer one stream's to move
                self._dialled = {
                    name: states[name].config.tuned_to(config.settings.signal_frequency or 0)
                    for name, config in self._dialled.items()
                    if name in states
                }
            if (tuning := streams[0][0].input.frequency) != self._tuning:
                self._tuning, self._bookmark = tuning, self._bookmark._replace(frequency=None)
            self.streams, self._generations = states, generations
            self.name = streams[0][0].name if len(streams) == 1 else streams[0][0].input.input
        self.worker.renew_orders()

    def frequency(self, name: str) -> float | None:
        """A stream's nominal frequency in Hz, if the radio's tuning is known."""
        with self._lock:
            state = self.streams[name]
            if (wanted := self._dialled.get(name, state.config).settings.signal_frequency) is not None:
                return wanted
        radio, offset, _ = state.tuning
        return None if radio is None else radio + (offset or 0)

    def tune(self, name: str, frequency: float) -> None:
        """Raises a `ValueError` that says why the stream cannot go there."""
        with self._lock:
            state = self.streams[name]
            config, (radio, _, rate) = self._dialled.get(name, state.config), state.tuning
            is_ours = bool(config.input.default_rate)
            radio = config.input.frequency if is_ours else radio
            if radio is None:
                raise ValueError("the radio's tuning is not known; give frequency")
            if is_ours and rate and len(self._generations) == 1 and abs(frequency - radio) > _USABLE * rate:
                radio = frequency - state.config.checked.center_offset
                if not 0 <= radio < 2**32 - 1:
                    raise ValueError("rtl_tcp takes 0 to 4.29e9 Hz")
            elif rate and abs(frequency - radio) > rate / 2:
                raise ValueError(f"the radio covers only {radio - rate / 2:.0f} to {radio + rate / 2:.0f} Hz")
            self._dialled[name] = config.tuned_to(frequency, radio if is_ours else None)
        self.worker.renew_orders()

    def orders(self) -> Orders:
        with self._lock:
            streams = [
                StreamOrders(self._dialled.get(name, state.config), state.outlets, self._generations[name])
                for name, state in self.streams.items()
                if not state.parent
            ]
            return Orders(tuple(streams), self._settings, *self._output, self._bookmark)

    def hear(self, report: Report) -> None:
        with self._lock:
            self._bookmark = report.bookmark
            for name, part in report.streams.items():
                if name not in self.streams and (parent := self.streams.get(part.parent or "")):
                    self.streams = self.streams | {
                        name: StreamState(name, parent.config, self.worker, parent.name)
                    }
            for name, state in self.streams.items():
                if state.worker is self.worker:
                    state.hear(report.tally, report.streams.get(name))

    def lose_worker(self, restarts: bool) -> None:
        with self._lock:
            self._generations = {name: self._next_generation(name) for name in self._generations}
            for state in self.streams.values():
                if state.worker is self.worker:
                    state.lose_worker(restarts)

    def _next_generation(self, name: str) -> int:
        self._starts[name] += 1
        return self._starts[name] - 1
