"""Hands one input to its channels."""

from collections.abc import MutableMapping
from typing import Any

from blindrx.arrays import Array
from blindrx.channels.channel import Channel, Deliver
from blindrx.channels.narrow import NarrowReceiver
from blindrx.factory import make_receiver
from blindrx.frontend.channelizer import Channelizer, Passband
from blindrx.frontend.conditioner import Conditioner
from blindrx.protocols.settings import implied
from blindrx.settings import Settings

_SLICE = 1 << 15  # samples that are conditioned together, and so stay in the processor's cache
_TYPICAL_RATE = 10e3  # of a channel; it sets how much the conditioner averages


class Splitter:
    """It only fills the channels' queues. Their owners decide when they `work`.

    Channels that share the front end get their samples at each `split`. The others get the input as it is.
    """

    def __init__(self) -> None:
        self.position = 0
        """Of the next sample."""
        self._direct: list[Channel] = []
        self._sharing: dict[Passband, Channel] = {}
        self._front: tuple[Conditioner, Channelizer] | None = None
        self._antennas = 0
        self.origin = 0
        """The position of the channelizer's sample 0."""

    @property
    def held(self) -> int:
        """Samples that the channels which share the front end have yet to be given."""
        return self.position - self.origin - self._front[1].done if self._front else 0

    def front_end(self, sample_rate: float, antennas: int) -> tuple[Conditioner, Channelizer]:
        """Starts the shared front end, unless it runs already."""
        if self._front is None or antennas != self._antennas:
            self._front = (
                Conditioner(antennas, sample_rate, max(sample_rate / _TYPICAL_RATE, 1)),
                Channelizer(antennas, sample_rate),
            )
            self._antennas, self.origin = antennas, self.position
        return self._front

    def open(
        self,
        waveform: str | None,
        values: dict[str, Any],
        deliver: Deliver,
        counts: MutableMapping[Any, Any] | None = None,
        *,
        shared: bool = True,
        since: int | None = None,
    ) -> Channel:
        """Raises a `SettingsError`. With `since`, it starts from samples that the channelizer has kept."""
        waveform, values = implied(waveform, values)
        band = Settings.parse({key: values[key] for key in ("sample_rate", "antennas") if key in values})
        if not (shared and waveform):
            channel = Channel(
                make_receiver(waveform, **values), band.sample_rate, self.position, deliver, counts
            )
            self._direct.append(channel)
            return channel
        conditioner, channelizer = self.front_end(band.sample_rate, band.antennas)
        receiver = NarrowReceiver(waveform, values, conditioner, channelizer)
        wanted = channelizer.done if since is None else since - self.origin
        start, missed = channelizer.replay(receiver.passband, wanted)
        channel = Channel(receiver, band.sample_rate, self.origin + start, deliver, counts)
        for samples in missed:
            channel.put(samples)
        channelizer.passbands.add(receiver.passband)
        self._sharing[receiver.passband] = channel
        return channel

    def close(self, channel: Channel) -> None:
        """It gets no more samples. Those in its queue stay there."""
        if channel.passband is None:
            self._direct.remove(channel)
        elif self._front:
            del self._sharing[channel.passband]
            self._front[1].passbands.discard(channel.passband)

    def put(self, samples: Array) -> None:
        """Takes (antennas, n) samples, which must not change until the channels have worked on them."""
        for channel in self._direct:
            channel.put(samples)
        self.position += samples.shape[1]
        if self._front and len(samples) != self._antennas:
            self._front, self._sharing = None, {}
        if self._front:
            conditioner, channelizer = self._front
            for start in range(0, samples.shape[1], _SLICE):
                channelizer.append(conditioner.process(samples[:, start : start + _SLICE]))

    def split(self, final: bool = False) -> None:
        if self._front:
            conditioner, channelizer = self._front
            if final:
                channelizer.append(conditioner.finish())
            for passband, samples in channelizer.run(final):
                self._sharing[passband].put(samples)

    def end(self, lost: int = 0) -> None:
        """Ends every run, and says that so many samples were lost."""
        self.split(final=True)
        self.origin = self.position = self.position + lost
        if self._front:
            self._front[1].restart()
        for channel in (*self._direct, *self._sharing.values()):
            channel.end(self.position, lost)
