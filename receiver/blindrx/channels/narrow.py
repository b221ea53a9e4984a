"""A receiver behind the channelizer."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blindrx import waveforms
from blindrx.arrays import Samples
from blindrx.channels.squelch import FLAT, TILE, is_quiet
from blindrx.diagnosis import Diagnosis
from blindrx.dsp.features.spectrum import Spectrum
from blindrx.frontend.channelizer import LEAKAGE, Channelizer, Conditioned, Passband
from blindrx.frontend.conditioner import Conditioner
from blindrx.pipeline import Receiver, retuned
from blindrx.results import Output, Status
from blindrx.settings import Settings, SettingsError
from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms.contract import Finding

_LEAST_RATE = 0.9  # of the working rate that the waveform would have chosen from the whole input
_QUIET_TILES = 6  # before it dozes
_KEPT_TILES = 2  # while it dozes; a signal may have begun too late in the last one to show
_NOISE = "waiting for a signal: the channel holds only noise"
_UNINFORMED = (Status().reason, "collecting samples")


class _Diagnosis(Diagnosis):
    """It looks at the channel with its centre at 0 Hz, and gives its advice for the whole input."""

    center_offset = 0.0

    def look(self, x: Samples, settings: Settings) -> Finding | None:
        cycles = (1 if settings.swap_iq else -1) * settings.center_offset / settings.sample_rate
        centred = x * np.exp(2j * np.pi * cycles * np.arange(len(x))).astype(np.complex64)
        spectrum = Spectrum(centred[None], False)
        if spectrum.mean[abs(spectrum.frequencies) > FLAT].max() > max(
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
        if isinstance(self._engine, ContinuousEngine):
            self._engine.keep_less()


class NarrowReceiver:
    """Takes and counts the samples of its `passband`, but its settings are those of the whole input.

    On nothing but noise it dozes: it keeps the latest samples, and hands them on once something shows.
    """

    def __init__(
        self, waveform: str, values: dict[str, Any], conditioner: Conditioner, channelizer: Channelizer
    ) -> None:
        self.waveform = waveforms.canonical(waveform)
        self.settings = waveforms.parse_settings(waveform, values)
        self._inner, factor = _narrowest(self.waveform, self.settings, values, conditioner, channelizer)
        self.passband = Passband(channelizer.size, factor, 0.0)
        self.steer(self.settings.center_offset)
        low, high = self.settings.traits.band
        self._may_doze = factor > 1 and 1.5 * (high - low) <= 2 * FLAT * self._inner.settings.sample_rate
        self._untested = self._kept = np.zeros((self.settings.antennas, 0), np.complex64)
        self._quiet_tiles = _QUIET_TILES * self._may_doze
        self.slept = 0
        """Samples that it left out, and that its outputs' indices do not count."""

    @property
    def status(self) -> Status:
        status = self._inner.status
        if self._dozes and status.reason in _UNINFORMED:
            return replace(status, reason=_NOISE if self._quiet_tiles > _QUIET_TILES else _UNINFORMED[1])
        return status

    def warm_up(self) -> None:
        self._inner.warm_up()

    def process(self, samples: ArrayLike) -> list[Output]:
        rows, outputs = np.asarray(samples), list[Output]()
        if self._dozes:
            self._kept = np.concatenate([self._kept, rows], axis=1)
        else:
            outputs = self._inner.process(rows)
        if outputs or not self._may_doze:
            self._untested, self._quiet_tiles = self._kept, 0
        else:
            outputs = self._listen(rows)
        return self._relabelled(outputs)

    def flush(self) -> list[Output]:
        return self.skip(0)

    def skip(self, n: int) -> list[Output]:
        if self._dozes and (self._kept.shape[1] >= TILE and self._is_quiet(self._kept[:, -TILE:])):
            self.slept += self._kept.shape[1] + n
            self._untested = self._kept = self._kept[:, :0].copy()
            return []
        outputs = self._wake() if self._kept.size else []
        self._untested = self._kept
        return self._relabelled(outputs + self._inner.skip(n))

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

    @property
    def _dozes(self) -> bool:
        return self._quiet_tiles >= _QUIET_TILES

    def _is_quiet(self, tile: Samples) -> bool:
        settings = self._inner.settings
        return is_quiet(tile, (-1 if settings.swap_iq else 1) * settings.center_offset / settings.sample_rate)

    def _listen(self, rows: Samples) -> list[Output]:
        rest, dozed = np.concatenate([self._untested, rows], axis=1), self._dozes
        tiles = [rest[:, at : at + TILE] for at in range(0, rest.shape[1] - TILE + 1, TILE)]
        self._untested = rest[:, len(tiles) * TILE :]
        if not all(map(self._is_quiet, tiles)):
            return self._wake()
        self._quiet_tiles += len(tiles)
        if self._dozes and not dozed and self._inner.status.mer_db is not None:
            self._quiet_tiles = 0  # it follows a signal too weak to show
        if (excess := self._kept.shape[1] - self._untested.shape[1] - _KEPT_TILES * TILE) > 0:
            self._kept, self.slept = self._kept[:, excess:], self.slept + excess
        return []

    def _wake(self) -> list[Output]:
        """Noise is joined to noise, so the receiver need not be told of what was left out."""
        kept, self._kept, self._quiet_tiles = self._kept, self._kept[:, :0].copy(), 0
        return self._inner.process(kept)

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
