"""Many receivers on one input."""

import operator
from typing import Any

from numpy.typing import ArrayLike

from blindrx.arrays import Samples
from blindrx.channels.channel import Channel
from blindrx.channels.splitter import Splitter
from blindrx.pipeline import as_rows, retuned
from blindrx.results import Output, Status
from blindrx.settings import Settings, wrong

Outputs = dict[str, list[Output]]
_SLICE = 1 << 20  # samples; it bounds what the queues hold


class Bank:
    """Channels that share one front end and one channelizer. It is not safe to share between threads.

        bank = Bank(sample_rate=2.4e6)
        bank.add("beacon", "single-carrier", center_offset=-25e3, symbol_rate=9600, constellation="bpsk")
        for name, outputs in bank.process(samples).items(): ...

    The methods are those of `Receiver`. Their results hold the channels that have any outputs, by name.
    """

    def __init__(self, sample_rate: float, antennas: int = 1) -> None:
        band = Settings.parse({"sample_rate": sample_rate, "antennas": antennas})
        self._input = {"sample_rate": band.sample_rate, "antennas": band.antennas}
        self._antennas, self._splitter = band.antennas, Splitter()
        self._channels: dict[str, Channel] = {}
        self._outputs: Outputs = {}

    @property
    def names(self) -> list[str]:
        return list(self._channels)

    def add(self, name: str, waveform: str, **settings: Any) -> None:
        """Opens a channel, at any time. Raises a `SettingsError` if a setting is missing or wrong."""
        if name in self._channels:
            raise wrong("name", name, "the bank has a channel of that name")
        for key in settings.keys() & self._input.keys():
            raise wrong(key, settings[key], "give it to the bank, since all channels share it")

        def deliver(outputs: list[Output]) -> None:
            self._outputs.setdefault(name, []).extend(outputs)

        self._channels[name] = self._splitter.open(waveform, settings | self._input, deliver)

    def remove(self, name: str) -> list[Output]:
        """Closes a channel, and returns what it still held."""
        channel = self._channels.pop(name)
        self._splitter.close(channel)
        channel.end(self._splitter.position)
        channel.drain()
        return self._outputs.pop(name, [])

    def warm_up(self) -> None:
        for channel in self._channels.values():
            channel.receiver.warm_up()

    def process(self, samples: ArrayLike) -> Outputs:
        rows = as_rows(samples, self._antennas)
        for start in range(0, rows.shape[1], _SLICE):
            self._splitter.put(rows[:, start : start + _SLICE])
            self._splitter.split()
            self._work()
        return self._results()

    def flush(self) -> Outputs:
        return self.skip(0)

    def skip(self, n: int) -> Outputs:
        if operator.index(n) < 0:
            raise ValueError(f"cannot skip {n} samples: the count must not be negative")
        self._splitter.end(int(n))
        self._work()
        return self._results()

    def retune(self, name: str, center_offset: float) -> None:
        """Moves a channel from the next sample on. A small step is made gradually, and keeps the run."""
        channel = self._channels[name]
        assert channel.receiver.settings
        target = retuned(channel.receiver.settings, center_offset).center_offset
        channel.retune(self._splitter.position, target - (channel.center_offset or 0.0))

    def status(self, name: str) -> Status:
        return self._channels[name].status

    def channel(self, name: str) -> Samples | None:
        return self._channels[name].receiver.channel()

    def _work(self) -> None:
        for channel in self._channels.values():
            channel.drain()

    def _results(self) -> Outputs:
        outputs, self._outputs = self._outputs, {}
        return outputs
