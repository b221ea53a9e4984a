"""Finds every signal in a window of samples."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blindrx import waveforms
from blindrx.arrays import Samples
from blindrx.detect import fsk, wifi
from blindrx.detect.episodes import episodes
from blindrx.detect.identify import Finding, Identifier
from blindrx.detect.known import Known
from blindrx.detect.trial import Lock, Trials
from blindrx.dsp.features.baseband import Activity, Tuner, activity
from blindrx.dsp.features.spectrum import Band, Spectrum
from blindrx.dsp.lines import power_of
from blindrx.pipeline import as_rows
from blindrx.protocols.settings import misfit

__all__ = ["Signal", "find_signals"]

FEWEST_SAMPLES = 400
MOST_SAMPLES = 1 << 22
"""In a window, over all antennas."""
MOST_BANDS = 32

_MARGIN = 0.1  # a band's skirts go on below the noise
_SPLITS = 3
_FAINT, _FAINT_MARGIN, _FAINT_GROUPS = 30.0, 0.35, 2  # a peak over the noise; a share of the width
_SPIKE = 1e3
_FEWEST_INDEPENDENT = 200


@dataclass(frozen=True)
class Signal:
    center_offset: float
    """Hz from the middle of the input, or from zero if the input is real."""
    bandwidth: float
    """The Hz that hold 99% of its power."""
    level_db: float
    """Its power while it is on, relative to a sample of magnitude 1."""
    snr_db: float | None
    """Within its bandwidth. Where no noise shows beside it or between its bursts, this is its MER."""
    bursts: list[tuple[int, int]]
    """The first sample of each, and one past the last."""
    settings: dict[str, Any] | None
    """`waveform` and what `Receiver` needs with it, or None if the signal is unknown."""
    mer_db: float | None
    remark: str


def find_signals(samples: ArrayLike, **known: Any) -> list[Signal]:
    """The signals in real or complex samples of shape (n,) or (antennas, n), the strongest first.

    `sample_rate` is required. Any other setting that is given, `waveform` too, is taken as true.
    """
    given = Known(known)
    return Survey(as_rows(samples, given.shared.antennas), given).run()


def _conditioned(rows: Any) -> tuple[Samples, float]:
    """A copy of unit power, free of DC, spikes and values that are not finite; and the power it had."""
    with np.errstate(all="ignore"):
        x = np.array(rows, np.complex64, order="C")
        size = abs(x)
    x[~(size < 1e12)] = size[~(size < 1e12)] = 0
    usual = np.partition(size.ravel(), -min(64, size.size))[-min(64, size.size)]
    x[size > math.sqrt(_SPIKE) * usual] = 0
    x /= max(usual, 1e-30)
    x -= x.mean(axis=1, keepdims=True, dtype=complex).astype(np.complex64)
    power = float(power_of(x).mean(dtype=float))
    if power < 1e-12:
        return x, 0.0
    x /= np.float32(math.sqrt(power))
    return x, power * float(usual) ** 2


def _plain(lock: Lock) -> dict[str, Any]:
    """The settings as JSON can hold them, with any that the user gave as text now read."""
    read = waveforms.parse_settings(lock.waveform, lock.values).model_dump(mode="json")
    plain = {name: value for name, value in read.items() if name in lock.values}
    if isinstance(polarity := lock.values.get("pilot_polarity"), str) and "," not in polarity:
        plain["pilot_polarity"] = polarity  # a name is shorter than its sequence
    return {"waveform": lock.waveform} | plain


def _overlap(one: Signal, other: Signal) -> bool:
    return abs(one.center_offset - other.center_offset) < (one.bandwidth + other.bandwidth) / 2


class Survey:
    def __init__(self, rows: Any, known: Known, trials: Trials | None = None) -> None:
        self.trials, self._known, self._rows = trials or Trials(known), known, rows
        self._rate = known.shared.sample_rate
        self._taken: list[Band] = []
        self._unnamed: list[Signal] = []  # OFDM, which shows even if no noise beside it does
        self._examined, self._scale = 0, 0.0

    @property
    def level_db(self) -> float | None:
        """The input's power, once it has run."""
        return 10 * math.log10(self._scale) if self._scale else None

    def run(self, first_only: bool = False) -> list[Signal]:
        """With `first_only`, stops at the first signal that it can name."""
        signals = self._look(first_only)
        if self._scale and not any(signal.settings for signal in signals):
            named = self._look_closer()
            signals = named + [one for one in signals if not any(_overlap(one, other) for other in named)]
        return sorted(signals, key=lambda signal: -signal.level_db)

    def _look_closer(self) -> list[Signal]:
        """Surveys the longest episode of each kind by itself, free of the others' spectrum and level."""
        for kind in episodes(self._best):
            start, end = max(kind, key=lambda episode: episode[1] - episode[0])
            found = Survey(self._rows[:, start:end], self._known, self.trials)._look(first_only=True)
            if named := [replace(signal, bursts=kind) for signal in found if signal.settings]:
                return named
        return []

    def _look(self, first_only: bool) -> list[Signal]:
        if self._rows.shape[1] < FEWEST_SAMPLES:
            return []
        self._samples, self._scale = _conditioned(self._rows)
        if not self._scale:
            return []
        real = not self._samples.imag.any()
        seen = 1j * self._samples.conj() if self._known.shared.swap_iq else self._samples
        self._best = seen[power_of(seen[:, ::7]).sum(axis=1).argmax()]
        self._spectrum, self._tuner = Spectrum(seen, real), Tuner(self._best)
        bands = self._wanted(self._spectrum.bands(self._spectrum.whole))
        with np.errstate(all="ignore"):
            if real and (lock := fsk.in_audio(self.trials, self._samples)):
                return [self._audio(lock, first_only)]
            signals = self._wifi() or self._whole_input(bands)
            signals += self._search(bands, _SPLITS, first_only) if not (first_only and signals) else []
            signals = (
                signals if first_only and any(s.settings for s in signals) else self._faint(bands, signals)
            )
        return [
            signal
            for signal in signals
            if signal.settings or (signal.snr_db or 0) > 0 or signal in self._unnamed
        ]

    def _faint(self, bands: list[Band], signals: list[Signal]) -> list[Signal]:
        """The noise hides a weak signal's edges, and its echoes part it. So neighbours are tried as one."""
        spectrum, groups = self._spectrum, list[Band]()
        for band in bands:
            if self._untaken(band) == [band] and spectrum.peak(band) < _FAINT * spectrum.floor:
                if groups and band.low - groups[-1].high < max(band.width, groups[-1].width):
                    band = Band(groups.pop().low, band.high)
                groups.append(band)
        for group in sorted(groups, key=spectrum.power, reverse=True)[:_FAINT_GROUPS]:
            wide = group.widened(_FAINT_MARGIN, spectrum.whole)
            if group.width * len(self._best) < 16 * _FEWEST_INDEPENDENT:
                continue
            if finding := self._identifier(wide, (0, len(self._best)), patient=True).pulses():
                self._taken.append(finding.band)
                found = self._describe(finding.band, finding, finding.remark)
                signals = [one for one in signals if one.settings or not _overlap(one, found)] + [found]
        return signals

    def _wanted(self, bands: list[Band]) -> list[Band]:
        """With a given centre, only the band that lies there."""
        centre = self._known.frequency("center_offset")
        if centre is None:
            return bands
        return [band for band in bands if abs(band.centre - centre) <= 0.75 * band.width]

    def _audio(self, lock: Lock, briefly: bool) -> Signal:
        """A discriminator's output is one signal, from 0 Hz up."""
        settings = _plain(lock)
        bursts = [(0, len(self._best))] if briefly else fsk.bursts(self.trials, self._samples, lock)
        power = np.concatenate([power_of(self._best[start:end]) for start, end in bursts]).mean(dtype=float)
        level_db, band = 10 * math.log10(power * self._scale), min(settings["symbol_rate"], self._rate / 2)
        remark = "a discriminator's audio"
        return _suited(Signal(0.0, band, level_db, lock.mer_db, bursts, settings, lock.mer_db, remark))

    def _wifi(self) -> list[Signal]:
        signals = []
        for finding, frames in wifi.find_channels(self.trials, self._samples, self._spectrum):
            self._taken.append(finding.band.widened(0.1, self._spectrum.whole))
            signals.append(self._describe(finding.band, finding, finding.remark, frames))
        return signals

    def _whole_input(self, bands: list[Band]) -> list[Signal]:
        """A signal that fills the input leaves no noise to stand out from, and its echoes shape the bands.

        Where those turn out to be parts of one OFDM signal, they are joined in `bands`.
        """
        whole = self._spectrum.whole
        identifier = self._identifier(whole, self._activity(whole).stretches[0])
        finding = identifier.sample_spaced() if whole.width == 1 else None
        flat_top = self._spectrum.floor > 2 * np.quantile(self._spectrum.mean, 0.03)
        widest = max((band.width for band in bands), default=0.0)
        if finding is None and (not bands or (flat_top and widest < whole.width / 2)):
            finding = identifier.run()
        elif finding is None and len(bands) > 1:
            finding = identifier.multicarrier(least_share=0.6)
        if finding is None and identifier.is_multicarrier:
            core = self._spectrum.occupied(whole, 0.8).widened(0.15, whole)
            parts = [band for band in bands if band.low < core.high and core.low < band.high]
            joined = Band(min(band.low for band in [core, *parts]), max(band.high for band in [core, *parts]))
            bands[:] = [band for band in bands if band not in parts] + [joined]
        if finding is None:
            return []
        self._taken.append(finding.band)
        return [self._describe(finding.band, finding, finding.remark)]

    def _search(self, bands: list[Band], splits: int, first_only: bool) -> list[Signal]:
        signals: list[Signal] = []
        waiting = list(bands)
        while (
            waiting and self._examined < MOST_BANDS and not (first_only and any(s.settings for s in signals))
        ):
            band = max(waiting, key=self._spectrum.power)
            waiting.remove(band)
            if (rest := self._untaken(band)) != [band]:
                waiting += rest
                continue
            finding, identifier = self._identify(band)
            if finding:
                self._taken.append(finding.band)
                signals.append(self._describe(self._extent(band, finding), finding, finding.remark))
                waiting += self._untaken(band) if self._untaken(band) != [band] else []
                continue
            is_whole = identifier.carrier_only or identifier.is_multicarrier
            inner = self._spectrum.parts(band) if splits and not is_whole else []
            parts = self._search(self._wanted(inner), splits - 1, first_only)
            if not any(part.settings for part in parts):
                parts = [self._describe(band, None, identifier.remark)]
            signals += parts
            self._unnamed += parts if identifier.is_multicarrier else []
            if is_whole:
                self._taken.append(band)
        return signals

    def _untaken(self, band: Band) -> list[Band]:
        """What remains of a band beside the signals already named, and above their sidelobes."""
        for taken in self._taken:
            if taken.low < band.high and band.low < taken.high:
                both = Band(band.low, taken.low), Band(taken.high, band.high)
                sides = [side for side in both if side.width > 0]
                parts = [part.widened(0, side) for side in sides for part in self._spectrum.bands(side)]
                return [part for part in parts if part.width > 0 and not self._is_skirt(part, taken)]
            if self._is_skirt(band, taken):
                return []
        return [band]

    def _is_skirt(self, band: Band, taken: Band) -> bool:
        """Whether a band falls away from a signal, no higher than the sidelobes of rectangular pulses.

        A band that stands apart can only be the last ripple of that, barely above the noise.
        """
        spectrum = self._spectrum
        part = spectrum.bins(band)
        level, distance = spectrum.density[part], abs(spectrum.frequencies[part] - taken.centre) / taken.width
        skirt = spectrum.peak(taken) * 0.09 / np.maximum(distance, 0.3) ** 2 + 2 * spectrum.floor
        touches = distance.min() < 0.5 + max(0.1, 2 * spectrum.resolution / taken.width)
        falls = touches and level.max() <= 1.5 * level[distance < distance.min() + 0.7].max()
        ripple = distance.min() < 1.5 and level.max() < min(5 * spectrum.floor, 0.01 * spectrum.peak(taken))
        return bool((falls or ripple) and (level <= skirt).all())

    def _extent(self, band: Band, finding: Finding) -> Band:
        """The part of a band that belongs to the signal found in it."""
        if not self._untaken(band):
            return band
        return Band(max(band.low, finding.band.low), min(band.high, finding.band.high))

    def _activity(self, band: Band) -> Activity:
        return activity(self._tuner.tune(band), len(self._best))

    def _identifier(self, band: Band, stretch: tuple[int, int], patient: bool = False) -> Identifier:
        part = slice(*stretch)
        core = self._spectrum.occupied(band, 0.8)
        return Identifier(self.trials, self._samples[:, part], self._best[part], band, core, patient)

    def _identify(self, band: Band) -> tuple[Finding | None, Identifier]:
        """Tries the two best bursts, and then the whole window if they are brief, as an AGC's overshoot is.

        With no finding, the first one's identifier can say what it saw.
        """
        self._examined += 1
        wide = self._spectrum.occupied(band, 0.9999).widened(_MARGIN, self._spectrum.whole)
        tried, stretches = [], self._activity(band).stretches[:2]
        if sum(end - start for start, end in stretches) < len(self._best) / 2:
            stretches.append((0, len(self._best)))
        for start, end in stretches:
            tried.append(self._identifier(wide, (start, end)))
            if (end - start) * wide.width >= _FEWEST_INDEPENDENT and (finding := tried[-1].run()):
                return finding, tried[-1]
        return None, tried[0]

    def _describe(
        self, band: Band, finding: Finding | None, remark: str, bursts: list[tuple[int, int]] | None = None
    ) -> Signal:
        spectrum = self._spectrum
        band = band.widened(0, spectrum.whole)
        occupied = band if band.width == 1 else spectrum.occupied(band, 0.99)
        active = self._activity(occupied)
        noise = active.idle_power or spectrum.floor * occupied.width
        power = active.power - noise
        snr_db = 10 * math.log10(power / noise) if power > 0.1 * noise else None
        centre, settings, mer_db = occupied.centre, None, None
        if finding:
            centre, mer_db = finding.band.centre, finding.lock.mer_db
            settings = _plain(finding.lock)
            if snr_db is None or snr_db < mer_db - 3:  # what passed for noise was signal
                snr_db, power = mer_db, active.power
        power = max(power, 0.1 * active.power, 1e-30) * self._scale / spectrum.whole.width
        hertz = centre * self._rate, occupied.width * self._rate
        level_db = 10 * math.log10(power)
        return _suited(Signal(*hertz, level_db, snr_db, bursts or active.bursts, settings, mer_db, remark))


def _suited(signal: Signal) -> Signal:
    """Without its settings, if it cannot carry the protocol that they name."""
    fault = signal.settings and misfit(signal.settings)
    return replace(signal, settings=None, remark=fault) if fault else signal
