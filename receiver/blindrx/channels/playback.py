"""Takes a recording through a receiver, with its gaps, retunes and times."""

from collections.abc import Callable
from typing import Any

from blindrx.channels.channel import Channel, carrier_of
from blindrx.channels.scanner import Scanner
from blindrx.channels.splitter import Splitter
from blindrx.recordings.recording import Excerpt
from blindrx.results import Output
from blindrx.settings import Settings
from blindrx.timeline import Mark, Stamp, Timeline

Sink = Callable[[int, Output, Stamp], None]
"""Takes a signal's number, which is 0 for a lone one, and its output."""


class Playback:
    """`values` has the receiver's settings, and perhaps `waveform`.

    With `signal_frequency`, the centre follows every retune. With `max_signals`, every signal that can be
    named gets a channel.
    """

    def __init__(
        self,
        values: dict[str, Any],
        tuning: float | None,
        sink: Sink,
        signal_frequency: float | None = None,
        max_signals: int | None = None,
    ) -> None:
        self.sample_rate = Settings.parse({"sample_rate": values["sample_rate"]}).sample_rate
        self._tuning, self._sink, self._stays_in_air = tuning, sink, signal_frequency is not None
        self._splitter, self._timeline = Splitter(), Timeline()
        self.channels: dict[int, Channel] = {}
        """The latest of each number."""
        self._open: dict[int, Channel] = {}
        self.counts = {"retunes": 0, "runs_ended_by_retune": 0}
        self.scanner: Scanner | None = None
        if max_signals:
            self.scanner = Scanner(
                self._splitter, values, max_signals, self._open_channel, self._close_channel
            )
        else:
            self._open_channel(0, values, None)

    def play(self, excerpt: Excerpt) -> None:
        """What lies between it and the last one counts as lost."""
        lost = excerpt.input_index - self._splitter.position
        if lost or not (excerpt.continues or excerpt.retuned):
            self.end(lost)
        if excerpt.frequency != self._tuning:
            self._retune(excerpt.frequency)
        if excerpt.time is not None or not excerpt.continues or not self._splitter.position:
            time = self._timeline.at(excerpt.input_index, self.sample_rate).time
            mark = Mark(excerpt.input_index, excerpt.input_index, time, excerpt.frequency)
            self._timeline.mark(mark if excerpt.time is None else mark._replace(time=excerpt.time))
        self._splitter.put(excerpt.samples)
        self._splitter.split()
        if self.scanner:
            self.scanner.advance()
        self._work()

    def end(self, lost: int = 0) -> None:
        if self.scanner:
            self.scanner.advance(final=True)
        self._splitter.end(lost)
        self._work()

    def _retune(self, tuning: float | None) -> None:
        before, self._tuning = self._tuning, tuning
        if before is None or tuning is None:
            return
        jump = before - tuning
        if self.scanner and abs(jump) > self.sample_rate / 100:
            self.end()
            self.scanner.forget()
        for channel in self._open.values():
            channel.retune(self._splitter.position, jump if self._stays_in_air else 0.0, jump)

    def _work(self) -> None:
        for channel in self._open.values():
            channel.drain()

    def _open_channel(self, number: int, settings: dict[str, Any], since: int | None) -> None:
        def deliver(outputs: list[Output]) -> None:
            position = channel.position - channel.decimation
            for output in outputs:
                stamp = self._timeline.stamp(
                    output.input_index, self.sample_rate, carrier_of(output), position
                )
                self._sink(number, output, stamp)
            if self.scanner:
                self.scanner.heard(number, outputs[-1], position)

        values = dict(settings)
        waveform = values.pop("waveform", None)
        channel = self._splitter.open(
            waveform, values, deliver, self.counts, shared=bool(number), since=since
        )
        self.channels[number] = self._open[number] = channel

    def _close_channel(self, number: int) -> None:
        channel = self._open.pop(number)
        self._splitter.close(channel)
        channel.end(self._splitter.position)
        channel.drain()
