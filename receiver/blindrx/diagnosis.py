"""Finds a wrong `symbol_rate` or `center_offset`, which shows only in samples wider than the tuner passes."""

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp.features import cyclic
from blindrx.dsp.features.baseband import Tuner, activity
from blindrx.dsp.features.spectrum import Band, Spectrum
from blindrx.dsp.jit.threads import one_thread
from blindrx.settings import Settings
from blindrx.waveforms.contract import Finding

_SYMBOLS, _FEWEST_SAMPLES, _MOST_SAMPLES = 8192, 1 << 15, 1 << 19  # in a look
_SHORTEST_LOOK = 1 << 12
_SECONDS_APART, _LOOKS_APART = 5.0, 8
_QUIET_SYMBOLS = 2048  # without output, before samples are kept
_RATE_ERROR = 0.012  # that the clock loop follows
_SAME_WIDTH = 1.4


class Diagnosis:
    """While nothing comes out it keeps the loudest stretch of the input, and looks at that when asked.

    A finding stands until symbols come out or another replaces it, so it does not flicker between bursts.
    """

    def __init__(self, settings: Settings) -> None:
        samples = settings.sample_rate / settings.traits.rate
        self._length = int(np.clip(_SYMBOLS * samples, _FEWEST_SAMPLES, _MOST_SAMPLES))
        self._interval = max(_SECONDS_APART * settings.sample_rate, _LOOKS_APART * self._length)
        self._patience, self._wait = _QUIET_SYMBOLS * samples, 0.0
        self._pieces: list[Samples] = []
        self._count = 0
        self._loudest: tuple[float, Samples] | None = None
        self._looked, self._since = 0, 0  # the length of the last look, and the samples since
        self._has_locked = False
        self._finding: Finding | None = None
        self.findings = 0

    def heard(self, samples: Samples, has_output: bool) -> None:
        """Takes the conditioner's samples."""
        if has_output:
            self._wait, self._has_locked, self._finding, self._loudest = self._patience, True, None, None
            self._pieces, self._count = [], 0
        elif self._wait > 0:
            self._wait -= samples.shape[1]
        elif samples.shape[1]:
            self._pieces.append(samples[0].copy())
            self._count, self._since = self._count + samples.shape[1], self._since + samples.shape[1]
            if self._count >= self._length:
                self._keep_loudest()
                self._pieces, self._count = [], 0

    def advice(self, settings: Settings) -> str | None:
        length = max(self._count, self._length if self._loudest else 0)
        if length >= _SHORTEST_LOOK and (length >= 2 * self._looked or self._since > self._interval):
            if self._loudest is None:
                self._keep_loudest()
            if self._loudest:
                with np.errstate(all="ignore"):
                    found = self.look(self._loudest[1], settings)
                self._finding, self.findings = found or self._finding, self.findings + bool(found)
            self._loudest, self._looked, self._since = None, max(length, self._looked), 0
        return self._finding.advice if self._finding else None

    def look(self, x: Samples, settings: Settings) -> Finding | None:
        return _look(x, settings, not self._has_locked)

    @one_thread
    def _keep_loudest(self) -> None:
        samples = np.concatenate(self._pieces)
        energy = float(np.vdot(samples, samples).real)
        if 0 < energy < np.inf and not (self._loudest and self._loudest[0] > energy):
            self._loudest = energy, samples * np.float32((len(samples) / energy) ** 0.5)


def _look(x: Samples, settings: Settings, may_be_elsewhere: bool) -> Finding | None:
    """Blames a setting only if the signal fits all the others, since a neighbour may be anything."""
    x, traits, rate = 1j * x.conj() if settings.swap_iq else x, settings.traits, settings.sample_rate
    expected = Band(*((settings.center_offset + edge) / rate for edge in traits.band))
    spectrum = Spectrum(x[None], not x.imag.any())
    bands = sorted(spectrum.bands(spectrum.whole), key=spectrum.power, reverse=True)
    here = [band for band in bands if band.low < expected.high and expected.low < band.high]
    for band in (here if here or not may_be_elsewhere else bands)[:2]:
        core = spectrum.occupied(band, 0.8)
        if traits.pulsed and traits.symbol_rate:
            told = traits.symbol_rate / rate if traits.blocks else None
            found = _pulses(x, band.widened(0.1, spectrum.whole), core, told)
            if not (rates := [one.rate * rate for one in found]):
                continue
            centre = found[0].carrier
            is_same = min(abs(r / traits.symbol_rate - 1) for r in rates) < _RATE_ERROR
            if not is_same and abs(centre - expected.centre) < max(expected.width, core.width) / 2:
                is_narrow = core.width < cyclic.OQPSK_WIDTH * found[0].rate
                return Finding(
                    "symbol_rate", rates[-1] if is_narrow or settings.constellation == "oqpsk" else rates[0]
                )
        else:
            centre, is_same = core.centre, 1 / _SAME_WIDTH < core.width / (0.8 * expected.width) < _SAME_WIDTH
        reach = getattr(settings, "carrier_range", None)
        reach = expected.width * (0.5 if traits.pulsed else 0.25) if reach is None else reach / rate
        if is_same and may_be_elsewhere and abs(centre - expected.centre) > reach + 0.05 * expected.width:
            return Finding("center_offset", centre * rate - sum(traits.band) / 2)
        if is_same:
            break
    return None


def _pulses(x: Samples, band: Band, core: Band, told: float | None) -> list[cyclic.Pair]:
    """The rates at which the band's strongest burst may have been sent. A staggered signal has two.

    Blocks put many lines beside that of the symbol rate, so for them the rate that was `told` comes first.
    """
    start, end = activity(Tuner(x).tune(band), len(x)).stretches[0]
    tuner = Tuner(x[start:end])
    baseband = tuner.tune(band, cyclic.OVERSAMPLING)
    if len(baseband.samples) < 512:
        return []
    if pair := cyclic.staggered_rate(baseband, core):
        return [pair, pair._replace(rate=pair.rate / 2)]
    white = tuner.tune(band, cyclic.OVERSAMPLING, True)
    lines = cyclic.symbol_rates(white, told * (1 - _RATE_ERROR), told * (1 + _RATE_ERROR)) if told else []
    lines = lines or cyclic.symbol_rates(white, 0.6 * core.width, band.width)
    return [cyclic.Pair(line.frequency, cyclic.centre_of(baseband, line.frequency)) for line in lines[:1]]
