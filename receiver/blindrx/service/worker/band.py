"""A stream with `all_signals`, which opens and closes a stream of its own for each signal."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from blindrx import waveforms
from blindrx.channels.scanner import Scanner
from blindrx.results import Output, Status
from blindrx.service.reports import StreamOrders
from blindrx.service.worker.stream import Miss, Shared, Stream
from blindrx.service.worker.tuning import Tuning


class BandStream(Stream):
    """Surveys run on a thread, so that the signals which are open never wait for one."""

    def __init__(self, orders: StreamOrders, shared: Shared) -> None:
        super().__init__(orders, shared)
        self._generation = orders.generation
        self._scanner: Scanner | None = None
        self._signals: dict[int, _Signal] = {}
        self._surveyor = ThreadPoolExecutor(1)

    def scan(self, final: bool = False) -> None:
        """After each `split`, and with `final` before each end."""
        if self._scanner:
            self._scanner.advance(final)
            if unknown := self._scanner.take_unknown():
                self.miss = self.miss or Miss(*unknown)

    def close(self) -> None:
        super().close()
        self._surveyor.shutdown(wait=False)

    def _reach(self) -> float:
        return (self.sample_rate or 0) / 100

    def _retune(self, jump: float) -> None:
        self._tuning.judge(0, True)  # signals are found at any rate, so a trial would tell nothing
        if self._tuning.guess != self._guess or abs(jump) > self._reach():
            self._rebuild()

    def _open(self, values: dict[str, Any], since: int | None) -> None:
        self._tuning.judge(0, True)
        known, most = values | {"waveform": self.config.waveform}, self.config.settings.max_signals
        splitter, submit = self._shared.splitter, self._surveyor.submit
        self._scanner = Scanner(splitter, known, most, self._open_signal, self._close_signal, submit)

    def _forget_channel(self) -> None:
        for number in self._signals:
            self._close_signal(number)
        if self._scanner:
            self._scanner.close()
        self._scanner = None

    _close_channel = _forget_channel

    def _own_status(self) -> Status:
        return self._scanner.status if self._scanner else super()._own_status()

    def _open_signal(self, number: int, settings: dict[str, Any], since: int) -> None:
        assert self._scanner
        values = dict(settings)
        waveform = values.pop("waveform")
        own = {"name": self.config.signal_name(number), "all_signals": False}
        config = replace(
            self.config,
            settings=self.config.settings.model_copy(update=own),
            input=self.config.input.model_copy(update={"frequency": self._tuning.frequency}),
            waveform=waveform,
            receiver=values,
            checked=waveforms.parse_settings(waveform, values),
        )
        if number not in self._signals:
            self._signals[number] = _Signal(StreamOrders(config, {}, self._generation), self._shared)
        signal = self._shared.streams[config.name] = self._signals[number]
        signal.parent = self.name
        signal.guarded(signal.reopen, StreamOrders(config, {}, 0), self._scanner, number, since)

    def _close_signal(self, number: int) -> None:
        if self._signals[number].is_open:
            self._signals[number].close()


class _Signal(Stream):
    """It outlives its signal, so that the numbers of runs and messages carry on with the next."""

    def reopen(self, orders: StreamOrders, scanner: Scanner, number: int, since: int) -> None:
        self._scanner, self._number = scanner, number
        self.config, self._tuning, self.is_open = orders.config, Tuning(orders.config), True
        self._accounted = self._shared.fed
        self.topics.configure(self.config)
        self.start(since)
        self._tuning.judge(0, True)

    def close(self) -> None:
        super().close()
        self._account()
        self._obstacle = "closed: its signal has gone"

    def _publish(self, outputs: list[Output]) -> None:
        super()._publish(outputs)
        assert self.channel
        self._scanner.heard(self._number, outputs[-1], self.channel.position)
