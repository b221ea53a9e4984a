"""An endless simulated radio: transmitter, multipath, sampling clock, carrier and noise, in that order.

With the setting `discriminated`, an FM discriminator follows, whose full scale is half the sample rate.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blindrx import waveforms
from blindrx.arrays import Array, Samples
from blindrx.dsp.buffer import SampleBuffer
from blindrx.dsp.lines import rotation
from blindrx.dsp.resample import ONE, design, lead, length
from blindrx.frontend.decimator import Stage
from blindrx.settings import wrong
from blindrx.sim.channel import Multipath, gaussian, random_taps
from blindrx.sim.settings import Conditions
from blindrx.waveforms.contract import Transmitter

# Amplitudes of the default paths, one transmitter sample apart.
_SHORT_ECHOES = (1.0, 0.4, 0.2)
_LONG_ECHOES = (1.0, 0.25, 0.35, 0.0, 0.15)
_INTERPOLATOR = design(0.44, 0.56, 4096, 80.0)


class Radio:
    """`Radio("single-carrier", {"constellation": "qpsk"}, snr_db=20, carrier_offset=3e3)`.

    `settings` override the waveform's example, and keywords are `Conditions`. `taps` replaces the random
    channel; it has shape (taps,) or (antennas, layers, taps), at the transmitter's own rate, and its
    gain is left as it is. `Receiver(radio.waveform, **radio.values)` is the matching receiver.
    """

    def __init__(
        self,
        waveform: str,
        settings: Mapping[str, Any] | None = None,
        *,
        taps: ArrayLike | None = None,
        **conditions: Any,
    ) -> None:
        self.waveform = waveforms.canonical(waveform)
        self.values = waveforms.with_example(waveform, settings or {})
        self.settings = waveforms.parse_settings(waveform, self.values)
        self.conditions = Conditions.parse(conditions)
        data, paths, self._noise_rng = np.random.default_rng(self.conditions.seed).spawn(3)
        transmitter = waveforms.part(waveform, "transmitter").Transmitter
        self._transmitter: Transmitter = transmitter(self.settings, data)
        rate, sample_rate = self._transmitter.rate, self.settings.sample_rate
        self.layers = self.settings.traits.layers
        self.symbol_rate = self.settings.traits.rate
        """The band in which `snr_db` holds."""
        self.sample_spaced = abs(rate / sample_rate - 1) < 1e-9
        """Whether the transmitter's samples are the receiver's, with no filter between them."""
        self.taps = self._choose_taps(taps, paths)
        given = self.conditions
        self._multipath = Multipath(self.taps, given.doppler / rate, given.rice_factor, paths)
        step = rate / sample_rate * (1 + given.clock_offset_ppm / 1e6)
        self._clock = Stage(self.settings.antennas, step, _INTERPOLATOR)
        self._sampled, self._made = SampleBuffer(self.settings.antennas), 0
        self._turn = (self.settings.center_offset + self.conditions.carrier_offset) / sample_rate
        self._noise = (sample_rate / self.symbol_rate) ** 0.5 * 10 ** (-self.conditions.snr_db / 20)
        self._previous = np.ones((1, 1), np.complex64)
        self.input_index = 0
        """How many samples have been read."""

    @property
    def power_db(self) -> float:
        """The mean power of signal and noise together, through a channel of unit gain."""
        return self.conditions.level_db + 10 * math.log10(1 + self._noise**2)

    def read(self, count: int) -> tuple[Samples, Samples]:
        """The next (antennas, count) samples, and the (layers, m) symbols that were sent to make them.

        The symbols run ahead of the samples by up to a filter's length and a block or frame.
        """
        sent = np.zeros((self.layers, 0), np.complex64)
        clock, start = self._clock, self.input_index
        exact = clock.step == ONE  # the samples then pass untouched
        reach = 1 if exact else length(_INTERPOLATOR) - lead(_INTERPOLATOR)
        if (lacking := (start + count - 1) * clock.step // ONE + reach - self._made) > 0:
            clean, sent = self._transmitter.send(lacking)
            self._made += clean.shape[1]
            (self._sampled if exact else clock.input).append(self._multipath.process(clean))
            clock.run(self._sampled, final=False)
        samples = self._sampled.view().between(start, start + count).copy()
        self._sampled.discard(start + count)
        if self._turn:
            samples *= rotation(self._turn, count, start)
        if self._noise:
            samples += np.float32(self._noise) * gaussian(self._noise_rng, count, len(samples)).T
        if getattr(self.settings, "discriminated", False):
            stream = np.hstack([self._previous, samples])
            self._previous = stream[:, -1:]
            samples = (np.angle(samples * stream[:, :-1].conj()) / np.pi).astype(np.complex64)
        samples *= np.float32(10 ** (self.conditions.level_db / 20))
        self.input_index += count
        return (np.complex64(1j) * samples.conj() if self.settings.swap_iq else samples), sent

    def _choose_taps(self, given: ArrayLike | None, rng: np.random.Generator) -> Array:
        shape = (self.settings.antennas, self.layers)
        if given is None:
            echoes = _SHORT_ECHOES if self.sample_spaced else _LONG_ECHOES
            return random_taps(rng, *shape, echoes if self.conditions.multipath else (1.0,))
        taps = np.array(given, complex, ndmin=3)
        if taps.shape[:-1] != shape or not taps.size:
            raise wrong("taps", taps.shape, f"the shape should be (antennas, layers, taps), from {shape}")
        return taps
