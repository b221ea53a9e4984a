"""Names FSK: in a band of complex samples, or in a real input that is a discriminator's audio.

Either way the frequency is a real PAM signal. Its components at ±R/2 carry the same data, so the square of
its positive part has a line at the symbol rate R. That is sought in short frames, with the amplitude limited,
since bursts may be brief and quieter than the noise around them. The receiver then has to lock where the line
was.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from blindrx.arrays import Array, Samples, spans
from blindrx.detect.trial import Lock, Trials
from blindrx.dsp.features.baseband import Baseband
from blindrx.dsp.lines import power_of, vertex

STEADY, NEARLY_STEADY = 1.1, 1.4
"""Of `envelope_kurtosis`. Pulse-shaped PSK has 1.15 or more, and so has FSK in some noise."""
_RUNG = 1.5  # the ratio of the rates that one filter serves
_EDGES = 0.14, 0.72  # of that filter, in its highest rate
_FRAME, _FEWEST_SYMBOLS = 1024, 150
_NEIGHBOURS = 64  # bins that give the background
# Of a frame's line over its background. A pattern's lines must not outweigh that of data in many frames.
_CHANCE, _ENOUGH = 7.0, 45.0
_LEAST_SCORE = 9.0
_LOWER_FIRST = 1.5  # with 1, a rate would only tie with its harmonics
_MOST_RATES = 5
_CLOCK_RANGE = 0.01
TRIAL_SYMBOLS = 4096
_SURELY_TWO_DB = 12.0  # four levels, taken for two, have an MER of 3 dB
_SURE_DB = {2: 6.0, 4: 12.0}  # by levels. A discriminator can make a poorer FSK than this of noisy PSK
_WIDE = 3.0  # symbol rates of deviation, from which the receiver is told
_LOWEST_TONES = 0.45  # symbol rates from 0 Hz to the centre of real tones. Lower down, it is baseband
_LEAST_BASS = 0.5  # the response at a tenth of the rate, over its peak


class Clock(NamedTuple):
    score: float
    """It grows with the time for which its line lasts."""
    rate: float
    """Cycles a sample."""
    place: float
    """A sample near the end of where it showed best, since data follow a preamble."""


def clocks(frequency: Array, lowest: float, highest: float) -> list[Clock]:
    """Lines between two rates in a real signal, the likeliest first."""
    size = fft.next_fast_len(len(frequency), real=True)
    spectrum, found = fft.rfft(frequency.astype(np.float32), size), []
    lowest, top = max(lowest, _FEWEST_SYMBOLS / len(frequency)), highest
    while top > lowest:
        first, end = (round(edge * top * size) for edge in _EDGES)
        part = (
            spectrum[first:end]
            * np.sin(np.pi * np.linspace(0, 1, end - first, dtype=np.float32))[: len(spectrum) - first]
        )
        count = fft.next_fast_len(2 * (end - first))
        x = fft.ifft(part, count)
        # Cycles a sample of x² are `scale` cycles an input sample, from `base`.
        scale, base = count / size, 2 * first / size
        limits = ((edge - base) / scale for edge in (max(top / _RUNG / 1.01, lowest), top))
        for score, at, place in _lines(x * x / (power_of(x) + 1e-30), *limits):
            found.append(Clock((score - _LEAST_SCORE) / top**_LOWER_FIRST, base + at * scale, place / scale))
        top /= _RUNG
    distinct: list[Clock] = []
    for clock in sorted(found, reverse=True):
        if all(abs(clock.rate / other.rate - 1) > _CLOCK_RANGE for other in distinct):
            distinct.append(clock)
    return distinct[:_MOST_RATES]


def _lines(x: Samples, low: float, high: float) -> list[tuple[float, float, float]]:
    """The score, frequency and best place of the strongest few between two frequencies."""
    length = min(_FRAME, len(x))
    padded = np.pad(x, (0, -(len(x) - length) % (length // 2)))
    power = power_of(fft.fft(sliding_window_view(padded, length)[:: length // 2], 2 * length))
    usual = np.exp(ndimage.uniform_filter1d(np.log(power + 1e-9), _NEIGHBOURS, mode="wrap") + np.euler_gamma)
    ratio = power / np.maximum(usual, 0.2 * length)
    evidence = np.clip(ratio, _CHANCE, _ENOUGH) - _CHANCE
    total = evidence.sum(0) - len(evidence) * 4 * math.exp(-_CHANCE)
    total[: max(math.floor(low * 2 * length), 0)] = total[math.ceil(high * 2 * length) + 1 :] = 0
    lines: list[tuple[float, float, float]] = []
    while len(lines) < _MOST_RATES and total[at := int(total.argmax())] > _LEAST_SCORE:
        shown = evidence[:, at]
        first, end = max(spans(shown > 0.3 * shown.max()), key=lambda span: shown[slice(*span)].sum())
        peak = vertex(np.sqrt(shown @ power), at) / (2 * length)
        lines.append((float(total[at]), peak, max(end - 1, first + 1) * length / 2))
        total[max(at - 8, 0) : at + 9] = 0
    return lines


def _rates(trials: Trials, highest: float, guess: float | None = None) -> tuple[float, float]:
    """Those to search, in cycles an input sample."""
    given = trials.known.frequency("symbol_rate") or guess
    return (given * (1 - _CLOCK_RANGE), given * (1 + _CLOCK_RANGE)) if given else (0.0, min(highest, 0.5))


def _around(clock: Clock, symbols: int, end: int) -> slice:
    first = max(min(round(clock.place - symbols / 2 / clock.rate), end - round(symbols / clock.rate)), 0)
    return slice(first, first + round(symbols / clock.rate))


def _confirm(trials: Trials, samples: Samples, clock: Clock, guess: dict[str, Any]) -> Lock | None:
    hertz = min(clock.rate, 0.5) * trials.known.shared.sample_rate
    guess, best = guess | {"symbol_rate": float(f"{hertz:.5g}")}, None
    for levels in trials.known.choices("levels", (2, 4)):
        lock = trials.run(
            samples[:, _around(clock, TRIAL_SYMBOLS, samples.shape[1])], "fsk", guess | {"levels": levels}
        )
        best = lock if lock and (not best or lock.evidence > best.evidence) else best
        if best and best.mer_db > _SURELY_TWO_DB:
            break
    return best


def in_audio(trials: Trials, samples: Samples) -> Lock | None:
    """If (1, n) real samples are a discriminator's."""
    if (
        trials.receiver("fsk", {"symbol_rate": trials.known.shared.sample_rate / 4, "discriminated": True})
        is None
    ):
        return None
    for clock in clocks(samples[0].real, *_rates(trials, 0.5)):
        lock = _confirm(trials, samples, clock, {"discriminated": True})
        # Tones, or PSK on an audio carrier, can be sampled at their peaks. But they have no bass.
        if lock and lock.channel is not None:
            response = abs(fft.rfft(lock.channel[0, 0].real, 40))
            if response[2] > _LEAST_BASS * response.max():
                return lock
    return None


def bursts(trials: Trials, samples: Samples, lock: Lock) -> list[tuple[int, int]]:
    """Where the receiver holds its lock, which in audio no power shows."""
    whole = trials.run(samples, "fsk", lock.values)
    found: list[tuple[int, int]] = []
    for output in whole.outputs if whole else []:
        rate = output.settings.traits.rate if output.settings else math.inf
        end = output.input_index + round(output.symbols.size * trials.known.shared.sample_rate / rate)
        found.append((found.pop()[0] if output.continues else output.input_index, end))
    return found or [(0, samples.shape[1])]


def envelope_kurtosis(baseband: Baseband) -> float:
    """E|x|⁴ / (E|x|²)², wherever the signal is on."""
    power = power_of(baseband.samples).astype(float)
    level = ndimage.uniform_filter1d(power, _NEIGHBOURS)
    on = ndimage.minimum_filter1d(level, _NEIGHBOURS) > 0.4 * level.max()
    return float(np.mean((power[on] / level[on]) ** 2)) if on.any() else 2.0


def in_band(
    trials: Trials, samples: Samples, baseband: Baseband, width: float, rate: float | None
) -> Lock | None:
    """For input samples, and a band of them. Its width, and the rate if there is a guess, are per sample."""
    if "fsk" not in trials.known.waveforms:
        return None
    x, step = baseband.samples, baseband.step
    products = x[1:] * x[:-1].conj()
    frequency = np.angle(products) / (2 * np.pi)
    lowest, highest = _rates(trials, 1.5 * width, rate)
    for clock in clocks(frequency, lowest * step, highest * step) if len(x) > _FEWEST_SYMBOLS else []:
        part = _around(clock, _FRAME // 2, len(frequency))
        smooth = ndimage.uniform_filter1d(frequency[part], max(round(0.5 / clock.rate), 1))
        power = abs(products[part])
        # Half-way between the outer frequencies, since a preamble may dwell on one of them.
        low, high = np.quantile(smooth[power >= np.median(power)], [0.08, 0.92]).tolist()
        hertz = trials.known.shared.sample_rate / step
        guess = {
            "center_offset": ((baseband.centre * step + (low + high) / 2 + step / 2) % step - step / 2)
            * hertz
        }
        if not samples.imag.any() and guess["center_offset"] < _LOWEST_TONES * clock.rate * hertz:
            continue
        if (high - low) / 2 > _WIDE * clock.rate:
            guess["deviation"] = float(f"{(high - low) / 2 * hertz:.2g}")
        lock = _confirm(trials, samples, Clock(clock.score, clock.rate / step, clock.place * step), guess)
        if lock and lock.mer_db > _SURE_DB[int(lock.values["levels"])]:
            return lock
    return None
