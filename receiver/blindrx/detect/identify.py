"""Names the signal in one band: features propose settings, and trials confirm them."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from blindrx.arrays import Samples
from blindrx.constellations import UNKNOWN
from blindrx.detect import fsk, ofdm, pilots
from blindrx.detect.known import Known
from blindrx.detect.trial import Lock, Trials
from blindrx.dsp.features import cyclic
from blindrx.dsp.features.baseband import Tuner, unmodulated_amplitude
from blindrx.dsp.features.spectrum import Band
from blindrx.settings import parse_hertz
from blindrx.waveforms.single_carrier.acquire.naming import staggered_name

_FEATURE_SAMPLES = 1 << 17  # independent ones: 15 blocks of the largest FFT
_CYCLIC_SAMPLES = 1 << 15  # few enough for a drifting clock to stay in one line
_TRIAL_SYMBOLS = 12_000
_TRIAL_BLOCKS, _TRIAL_OFDM_SAMPLES = 400, 1 << 18
_PADDED_EFFORT = 18 * 64**2  # a trial costs about the square of the period; all 18 are tried up to 64
_BROADCAST_BLOCKS = 170  # over two frames
_FILLED = 0.7  # of a band's core: OFDM that is this wide is all that the band holds
_FEWEST_CARRIERS, _MANY_CARRIERS = 40, 256  # with fewer than the first, an echo can pass for a prefix
_PRECODERS = ("identity", "ofdm", "hadamard")
_HIGHEST_RATE = 1 / 1.2  # symbols a sample, for a single carrier
_LIKE_FSK = ("bpsk", "qpsk", "8psk", UNKNOWN)
_PATIENCE = 4
_CLOCK_RANGE = 0.005
_IN_VAIN = "but nothing locked"


class Finding(NamedTuple):
    lock: Lock
    band: Band
    """What the signal occupies."""
    remark: str = ""


def rounded(hertz: float, scale: float) -> float:
    """To a millionth of `scale`, or coarser by up to ten times."""
    return round(hertz, 5 - math.floor(math.log10(scale))) + 0.0


def _is_learned_and_dense(lock: Lock, known: Known) -> bool:
    return "constellation" not in known.values and lock.values["constellation"] not in ("bpsk", "qpsk")


class Identifier:
    """Works on (antennas, n) input samples that hold one burst. Features come from the row `best`."""

    def __init__(
        self, trials: Trials, samples: Samples, best: Samples, band: Band, core: Band, patient: bool = False
    ) -> None:
        """`band` is all that may belong to the signal, and `core` the part with most of the power.

        If `patient`, it reads several times as much, for a weak signal.
        """
        self._effort = _PATIENCE if patient else 1
        self._trials, self._known, self._samples = trials, trials.known, samples
        self._best = best[: int(_FEATURE_SAMPLES / band.width)]
        self._band, self._core, self._rate = band, core, trials.known.shared.sample_rate
        self._short = Tuner(best[: int(self._effort * _CYCLIC_SAMPLES / band.width)])
        self._baseband = self._short.tune(band, cyclic.OVERSAMPLING)
        self.carrier_only = "" if len(self._known.waveforms) == 1 else unmodulated_amplitude(self._baseband)
        """Says so if this is a tone or FM, on which no trial is spent."""
        self._suspicion = ""
        self.is_multicarrier = False
        """Whether OFDM fills the band, named or not. Its pilots and its fades are then no signals."""

    @property
    def remark(self) -> str:
        """What can be said when nothing locked."""
        return self.carrier_only or self._suspicion or "no symbol rate or block structure shows"

    def sample_spaced(self) -> Finding | None:
        """Zero-padded blocks at one sample a symbol, which fill the input's whole band."""
        given = self._known.frequency("symbol_rate")
        if given is not None and not math.isclose(given, 1):
            return None
        lock = self._padded(self._best[:_CYCLIC_SAMPLES], 1.0, 1.0, 0.0)
        return Finding(lock, Band(-0.5, 0.5)) if lock else None

    def run(self) -> Finding | None:
        if self.carrier_only == "a tone":
            return None
        if self.carrier_only:
            return self._keyed()
        # An equalizer can make something like PSK of FSK, but the FSK receiver refuses PSK.
        kurtosis = fsk.envelope_kurtosis(self._baseband)
        if kurtosis < fsk.STEADY:
            return self._keyed() or self._pulses() or self._as_given()
        found = self.multicarrier()
        if self.is_multicarrier:
            return found or self._as_given()
        found = found or self.pulses()
        if found and kurtosis < fsk.NEARLY_STEADY and found.lock.values.get("constellation") in _LIKE_FSK:
            return self._rival(found) or found
        return found or self._fsk() or self._as_given()

    def _rival(self, psk: Finding) -> Finding | None:
        """FSK at the same rate. But an echo can turn BPSK into MSK, a quarter of the rate off its carrier."""
        rate = float(parse_hertz(psk.lock.values.get("symbol_rate", 0))) / self._rate
        found = self._fsk(rate) if rate else None
        if found and found.lock.length < min(psk.lock.length, fsk.TRIAL_SYMBOLS) / 2:
            return None  # PSK's steps in phase pass for frequencies now and then
        return found if found and abs(abs(found.band.centre - psk.band.centre) / rate - 0.25) > 0.05 else None

    def _keyed(self) -> Finding | None:
        """The two tones of a wide FSK also pass for the lines of a staggered signal, at a higher rate."""
        found = self._staggered()
        if found and found.lock.values.get("constellation") in ("msk", "gmsk"):
            return found
        tones = self._fsk()
        if found and tones:
            slow, fast = (float(parse_hertz(one.lock.values["symbol_rate"])) for one in (tones, found))
            return tones if slow < 0.9 * fast else found
        return found or tones

    def _fsk(self, rate: float | None = None) -> Finding | None:
        lock = fsk.in_band(self._trials, self._samples, self._baseband, self._band.width, rate)
        if lock is None:
            return None
        lock, carrier = self._centred(lock, float(parse_hertz(lock.values["symbol_rate"])) / self._rate)
        return Finding(lock, Band(carrier - self._band.width / 2, carrier + self._band.width / 2))

    def pulses(self) -> Finding | None:
        return self._staggered() or self._pulses()

    def _centred(self, lock: Lock, scale: float) -> tuple[Lock, float]:
        """With `center_offset` moved to the measured carrier, unless the user gave it; and that carrier."""
        carrier = (self._known.frequency("center_offset") or 0.0) * self._rate + lock.carrier_offset
        if "center_offset" in self._known.values:
            return lock, carrier / self._rate
        carrier += lock.values["center_offset"]
        hertz = min(max(rounded(carrier, 100 * scale * self._rate), -self._rate / 2), self._rate / 2)
        return lock._replace(values=lock.values | {"center_offset": hertz}), carrier / self._rate

    def _symbol_rates(self) -> list[tuple[float, float]]:
        """Pairs of the rate to set, and the rate as measured."""
        if not {"single-carrier", "zero-padded"} & set(self._known.waveforms):
            return []
        white = self._short.tune(self._band, cyclic.OVERSAMPLING, whiten=True)
        if given := self._known.frequency("symbol_rate"):
            lines = cyclic.symbol_rates(white, given * (1 - _CLOCK_RANGE), given * (1 + _CLOCK_RANGE))
            return [(given, line.frequency) for line in lines[:1]]
        highest = min(self._band.width, _HIGHEST_RATE)
        lines = cyclic.symbol_rates(white, 0.3 * self._core.width, highest)
        return [(0.5 if 0 < f - 0.5 < _CLOCK_RANGE / 2 else f, f) for f, _ in lines[:2]]

    def _pulses(self) -> Finding | None:
        for rate, measured in self._symbol_rates():
            seen = f"a line at {measured * self._rate:.6g} Hz may be its symbol rate, {_IN_VAIN}"
            self._suspicion = self._suspicion or seen
            centre = cyclic.centre_of(self._baseband, measured)
            lock = self._padded(self._baseband.samples, measured * self._baseband.step, rate, centre)
            if lock := lock or self._single_carrier(rate, centre):
                return self._on_pulses(lock, rate)
        return None

    def _single_carrier(self, rate: float, centre: float, constellation: str = UNKNOWN) -> Lock | None:
        """One receiver, which equalizes once and ranks the alphabets."""
        guess = self._pulse_settings(rate, centre) | {"constellation": constellation}
        return self._trials.run(self._symbols(rate), "single-carrier", guess)

    def _on_pulses(self, lock: Lock, rate: float) -> Finding:
        lock, carrier = self._centred(lock, rate)
        return Finding(lock, Band(carrier - 0.75 * rate, carrier + 0.75 * rate))

    def _staggered(self) -> Finding | None:
        """OQPSK and MSK are one signal with two names and rates, which only the pulse tells apart."""
        pair = "single-carrier" in self._known.waveforms and cyclic.staggered_rate(self._baseband, self._core)
        if not pair:
            return None
        given, rate = self._known.shared.constellation, pair.rate
        halved = abs((self._known.frequency("symbol_rate") or rate) / rate - 0.5) < _CLOCK_RANGE
        if given != "oqpsk" and not halved and rate < _HIGHEST_RATE:
            lock = self._single_carrier(rate, pair.carrier, "msk")
            if lock is None or lock.channel is None:
                return None
            if "constellation" in self._known.values:
                return self._on_pulses(lock, rate)
            name = staggered_name(lock.channel, "symbol_rate" not in self._known.values)
            # MSK on an audio carrier is a modem's two tones, whose data are the frequencies.
            if name != "oqpsk" and not self._samples.imag.any() and (tones := self._fsk()):
                return tones
            if name != "oqpsk":
                return self._on_pulses(lock._replace(values=lock.values | {"constellation": name}), rate)
        lock = self._single_carrier(rate / 2, pair.carrier, "oqpsk")
        return self._on_pulses(lock, rate / 2) if lock else None

    def _pulse_settings(self, rate: float, centre: float) -> dict[str, Any]:
        hertz = rate * self._rate
        exact = rate in (0.5, 1.0)
        symbol_rate = hertz if exact else rounded(hertz, hertz)
        return {"center_offset": centre * self._rate, "symbol_rate": symbol_rate}

    def _symbols(self, rate: float, count: int = _TRIAL_SYMBOLS) -> Samples:
        return self._samples[:, : int(self._effort * count / rate)]

    def _padded(self, x: Samples, symbols_per_sample: float, rate: float, centre: float) -> Lock | None:
        size, guard = self._known.whole("block_symbols"), self._known.whole("guard")
        if "zero-padded" not in self._known.waveforms:
            return None
        blocks = cyclic.padded_blocks(x, symbols_per_sample, size + guard if size and guard else None)
        if blocks is None:
            return None
        self._suspicion = f"its power repeats every {blocks.period} symbols, as with zero padding, {_IN_VAIN}"
        sizes = [size] if size else [blocks.period - guard] if guard else blocks.sizes
        samples = self._symbols(rate, max(_TRIAL_SYMBOLS, _TRIAL_BLOCKS // 2 * blocks.period))
        affordable = max(6, int(_PADDED_EFFORT / blocks.period**2))

        def sized(guess: dict[str, Any], size: int) -> dict[str, Any]:
            return guess | {"block_symbols": size, "guard": blocks.period - size}

        def guesses(size: int) -> Iterator[dict[str, Any]]:
            for guess in self._trials.constellations(self._pulse_settings(rate, centre)):
                for precoder in self._known.choices("precoder", _PRECODERS):
                    yield sized(guess, size) | {"precoder": precoder}

        for first in sizes[: 2 if blocks.period <= 64 else 1]:
            if lock := self._trials.best(samples, "zero-padded", islice(guesses(first), affordable)):
                # A block that is one symbol off can still lock, but explains less.
                resized = (sized(lock.values, n) for n in sizes if n != first)
                others = (self._trials.run(samples, "zero-padded", guess) for guess in resized)
                return max([lock, *filter(None, others)], key=lambda found: found.evidence)
        return None

    def multicarrier(self, least_share: float = 0.0) -> Finding | None:
        """Tried only if the OFDM signal fills at least that share of the band."""
        if "cp-ofdm" not in self._known.waveforms:
            return None
        timing = ofdm.find_timing(Tuner(self._best).tune(self._band, cyclic.OVERSAMPLING, whiten=True))
        if timing is None:
            return None
        width = timing.share * self._band.width
        self.is_multicarrier = width > max(_FILLED * self._core.width, _FEWEST_CARRIERS / timing.useful)
        if timing.share < least_share:
            return None
        self._suspicion = (
            f"{ofdm.describe(timing, self._core.widened(0.1, self._band), self._rate)}, {_IN_VAIN}"
        )
        for preset in ofdm.presets(timing, self._rate):
            if finding := self._broadcast(self._samples[:, : int(_BROADCAST_BLOCKS * timing.period)], preset):
                return finding
        if size := self._known.whole("fft_size"):
            prefix = self._known.whole("prefix") or max(round(size * (timing.period / timing.useful - 1)), 1)
            grid = ofdm.read_grid(self._best, timing, size, prefix, self._band)
        else:
            grid = ofdm.find_grid(self._best, timing, self._band)
        blocks = min(_TRIAL_BLOCKS, _TRIAL_OFDM_SAMPLES / grid.size) if grid else 0
        return self._carriers(self._samples[:, : int(blocks * timing.period)], grid) if grid else None

    def _broadcast(self, samples: Samples, preset: dict[str, Any]) -> Finding | None:
        lock = self._trials.run(
            samples, "cp-ofdm", preset | {"center_offset": self._core.centre * self._rate}
        )
        if lock is None or (settings := lock.outputs[0].settings) is None:
            return None
        half = settings.traits.band[1] / self._rate
        lock, carrier = self._centred(lock, half / 1000)
        size = 2048 if lock.outputs[0].frame_length < 68 * 2048 else 8192
        remark = f"{size // 1024}k, {lock.outputs[0].constellation}" if preset["preset"] == "dvb-t" else ""
        return Finding(lock, Band(carrier - half, carrier + half), remark)

    def _carriers(self, samples: Samples, grid: ofdm.Grid) -> Finding | None:
        """Locks on the data carriers alone, reads the pilots' values from that, and locks again with them."""
        found = pilots.find_pilots(grid)
        guess = {"center_offset": grid.centre * self._rate, "fft_size": grid.size, "prefix": grid.prefix}
        if grid.spacing * grid.size < 1 - 3e-4:
            guess["subcarrier_spacing"] = rounded(grid.spacing * self._rate, grid.spacing * self._rate)
        given = {"carriers", "pilots", "preset"} & self._known.values.keys()
        carriers = {"carriers": grid.used[~found].tolist()}
        guesses = self._trials.constellations({**guess, **carriers})
        if len(grid.used) > _MANY_CARRIERS:  # a failed trial is slow, and few blocks show the alphabet
            guesses = [{**guess, **carriers, "constellation": UNKNOWN}]
        lock = self._trials.best(samples, "cp-ofdm", guesses)
        # Rotated constellations and scattered pilots blur into a fair fit of some dense alphabet.
        if lock is None or (
            len(guesses) == 1 and not lock.certain and _is_learned_and_dense(lock, self._known)
        ):
            return None
        remark = ""
        if found.any() and not given:
            settings = pilots.pilot_settings(grid, found, lock.outputs)
            helped = self._trials.run(samples, "cp-ofdm", lock.values | settings) if settings else None
            if helped and helped.evidence > 0.8 * lock.evidence:
                lock = helped
            else:
                remark = f"carriers {', '.join(map(str, grid.used[found]))} are pilots of no simple pattern"
        lock, carrier = self._centred(lock, grid.spacing)
        low, high = (carrier + float(k) * grid.spacing for k in (grid.used[0] - 1, grid.used[-1] + 1))
        return Finding(lock, Band(low, high), remark)

    def _as_given(self) -> Finding | None:
        """For a waveform of which the user gave enough, if no features of it show or are sought."""
        centre = self._core.centre if self._band.width < 1 else 0.0
        for waveform in self._known.waveforms:
            if waveform != "wifi" and self._known.complete(waveform):
                guesses = self._trials.constellations({"center_offset": centre * self._rate})
                if lock := self._trials.best(self._symbols(self._band.width, 1 << 15), waveform, guesses):
                    return Finding(self._centred(lock, self._band.width)[0], self._band)
        return None
