"""A receiver behind the channelizer."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blindrx import waveforms
from blindrx.arrays import Samples
from blindrx.diagnosis import Diagnosis
from blindrx.dsp.features.spectrum import Spectrum
from blindrx.frontend.channelizer import LEAKAGE, Channelizer, Conditioned, Passband
from blindrx.frontend.conditioner import Conditioner
from blindrx.pipeline import Receiver, retuned
from blindrx.results import Output, Status
from blindrx.settings import Settings, SettingsError
from blindrx.waveforms.contract import Finding

_FLAT = 0.34  # of its rate, on each side: the least that a channel passes
_LEAST_RATE = 0.9  # of the working rate that the waveform would have chosen from the whole input


class _Diagnosis(Diagnosis):
    """It looks at the channel with its centre at 0 Hz, and gives its advice for the whole input."""

    center_offset = 0.0

    def look(self, x: Samples, settings: Settings) -> Finding | None:
        cycles = (1 if settings.swap_iq else -1) * settings.center_offset / settings.sample_rate
        centred = x * np.exp(2j * np.pi * cycles * np.arange(len(x))).astype(np.complex64)
        spectrum = Spectrum(centred[None], False)
        if spectrum.mean[abs(spectrum.frequencies) > _FLAT].max() > max(
            spectrum.mean.max() / 10, 3 * spectrum.floor
        ):
            return None  # the channel's edge cuts a signal, and what is left of that would mislead
        finding = super().look(centred, retuned(settings, 0.0))
        if finding and finding.setting == "center_offset":
            return Finding("center_offset", self.center_offset + float(finding.value))
        return finding


class _Inner(Receiver):
    largest_step = math.inf  # its centre wraps round the channel's edge, and the `Channel` judges the steps

    def __init__(self, waveform: str, shared: Conditioner, values: dict[str, Any]) -> None:
        super().__init__(waveform, **values)
        self._conditioner = Conditioned(shared, self.settings.antennas)
        self._tuner.leakage = max(self._tuner.leakage, LEAKAGE)
        self._diagnosis = self.diagnosis = _Diagnosis(self.settings)
        self.bandwidth = self._engine.bandwidth


class NarrowReceiver:
    """Takes and counts the samples of its `passband`, but its settings are those of the whole input."""

    def __init__(
        self, waveform: str, values: dict[str, Any], conditioner: Conditioner, channelizer: Channelizer
    ) -> None:
        self.waveform, self.settings = (
            waveforms.canonical(waveform),
            waveforms.parse_settings(waveform, values),
        )
        self._inner, factor = _narrowest(self.waveform, self.settings, values, conditioner, channelizer)
        self.passband = Passband(channelizer.size, factor, 0.0)
        self.steer(self.settings.center_offset)

    @property
    def status(self) -> Status:
        return self._inner.status

    def warm_up(self) -> None:
        self._inner.warm_up()

    def process(self, samples: ArrayLike) -> list[Output]:
        return self._relabelled(self._inner.process(samples))

    def flush(self) -> list[Output]:
        return self.skip(0)

    def skip(self, n: int) -> list[Output]:
        return self._relabelled(self._inner.skip(n))

    def retune(self, center_offset: float) -> list[Output]:
        """Moves the mixer only: the passband lies ahead of the queue, and is moved by `steer`."""
        self.settings = retuned(self.settings, center_offset)
        return self._inner.retune(math.remainder(center_offset, self._inner.settings.sample_rate))

    def steer(self, center_offset: float) -> None:
        self._inner.diagnosis.center_offset = center_offset
        mirror = -1 if self.settings.swap_iq else 1
        self.passband.steer(mirror * center_offset / self.settings.sample_rate)

    def channel(self) -> Samples | None:
        return self._inner.channel()

    def _relabelled(self, outputs: list[Output]) -> list[Output]:
        for output in outputs:  # they are frozen for the caller, who has not seen them yet
            object.__setattr__(output, "settings", self.settings)
        return outputs


def _narrowest(
    waveform: str, wide: Settings, values: dict[str, Any], shared: Conditioner, channelizer: Channelizer
) -> tuple[_Inner, int]:
    """A receiver at the lowest rate at which it still sees all that it would see in the whole input."""
    engine = waveforms.part(waveform, "demodulator").build(wide, int)
    is_audio = getattr(wide, "discriminated", False)
    for factor in () if is_audio else channelizer.decimations(engine.bandwidth / wide.sample_rate):
        rate = wide.sample_rate / factor
        own = {"sample_rate": rate, "center_offset": math.remainder(wide.center_offset, rate)}
        if rate >= _LEAST_RATE * engine.rate:
            with suppress(SettingsError):
                inner = _Inner(waveform, shared, values | own)
                if (
                    inner.bandwidth >= 0.99 * engine.bandwidth
                    and inner.settings.traits.rate == wide.traits.rate
                ):
                    return inner, factor
    return _Inner(waveform, shared, values), 1
