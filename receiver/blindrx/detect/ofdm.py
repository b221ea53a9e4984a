"""The numerology of an OFDM signal, from its cyclic prefix, and the carriers that it uses."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from blindrx.arrays import Array, Samples, spans
from blindrx.dsp.buffer import SLACK
from blindrx.dsp.features.baseband import Baseband
from blindrx.dsp.features.spectrum import Band
from blindrx.dsp.lines import power_of, vertex
from blindrx.frontend.tuner import Tuner
from blindrx.settings import Settings
from blindrx.waveforms.cp_ofdm.grid import LARGEST_FFT
from blindrx.waveforms.cp_ofdm.settings import DVB_T_GUARDS, DVB_T_SIZES, DVB_T_WIDTHS

_SHORTEST_LAG = 14  # seven carriers, at the baseband's oversampling
_FEWEST_BLOCKS, _MOST_BLOCKS = 12, 400
_SAME_LENGTH, _SAME_GUARD = 2e-3, 0.03
_CANDIDATES = 32  # scattered pilots give a dozen peaks above that of a short prefix
_PEAK, _PERIODIC = 18.0, 14.0  # powers, over their means by chance
_EDGE = 4.0  # the step in power, from a carrier to its neighbour, that ends the used ones


class Timing(NamedTuple):
    useful: float
    period: float
    """Both in input samples."""
    share: float
    """About how much of the band the signal fills."""


class Grid(NamedTuple):
    size: int
    prefix: int
    spacing: float
    centre: float
    used: Array
    """Signed indices, ascending."""
    blocks: Samples
    """(blocks, used carriers), as received."""
    first: float
    """The input sample at which the first block's FFT window opens."""


def find_timing(white: Baseband) -> Timing | None:
    """The prefix correlates with the samples one useful length later, and does so once in every block."""
    x = white.samples
    longest = min(len(x) // _FEWEST_BLOCKS, 3 * LARGEST_FFT)
    if longest < 2 * _SHORTEST_LAG:
        return None
    correlation = abs(fft.ifft(power_of(fft.fft(x, fft.next_fast_len(len(x) + longest))))[:longest])
    height = correlation**2 * np.log(2) / (np.median(correlation) ** 2 + 1e-60)
    height[:_SHORTEST_LAG] = 0
    height *= height == ndimage.maximum_filter1d(height, 7)
    lags = [lag for lag in np.argsort(-height)[:_CANDIDATES].tolist() if height[lag] > _PEAK]
    best, most = None, 0.0
    for lag in lags:
        strength, period = _block_period(x[lag:] * x[:-lag].conj(), lag)
        useful = vertex(correlation, lag)
        share = float(correlation[lag] / correlation[0]) * period / max(period - useful, 1)
        # A comb of pilots repeats within each block too, but with a small share of the power.
        if strength > _PERIODIC and share < 2 and (merit := strength * min(share, 1) ** 2) > most:
            best, most = Timing(useful * white.step, period * white.step, share), merit
    return best


def _block_period(product: Samples, lag: int) -> tuple[float, float]:
    """The strength and the period of the line that a prefix of this lag would cause."""
    step = max(lag // 16, 1)  # the line is slow, so sums of this many will do
    product = product[: len(product) // step * step].reshape(-1, step).sum(1)
    length = fft.next_fast_len(4 * len(product))
    lines, size = abs(fft.fft(product - product.mean(), length)), length * step
    first, end = int(size / lag / 2.02), int(size / lag / 1.003) + 1
    at = first + int(lines[first:end].argmax())
    # Pulses that fill at most half of each period have a fundamental of at least 0.64 times their mean.
    # Steady pilots add to the mean, and beside a short prefix may double it.
    if lines[at] < 0.25 * abs(product.sum()):
        return 0.0, 0.0
    return float((lines[at] / np.median(lines[: 4 * size // lag])) ** 2 * np.log(2)), size / vertex(lines, at)


def presets(timing: Timing, rate: float) -> list[dict[str, Any]]:
    """The settings of the broadcasts that have this timing."""
    seconds, guard = timing.useful / rate, timing.period / timing.useful - 1
    if math.isclose(seconds, 1e-3, rel_tol=_SAME_LENGTH) and math.isclose(
        guard, 504 / 2048, rel_tol=_SAME_GUARD
    ):
        return [{"preset": "dab"}]
    return [
        {"preset": "dvb-t"} | ({} if width == DVB_T_WIDTHS[-1] else {"channel_width": width})
        for width in DVB_T_WIDTHS
        if any(math.isclose(seconds, size * 7 / 8 / width, rel_tol=_SAME_LENGTH) for size in DVB_T_SIZES)
        and any(math.isclose(guard, 1 / n, rel_tol=_SAME_GUARD) for n in DVB_T_GUARDS)
    ]


def describe(timing: Timing, band: Band, rate: float) -> str:
    """With the smallest power of two that holds the band, or the input's own size if that is smaller."""
    size = min(2 ** math.ceil(math.log2(band.width * timing.useful)), round(timing.useful))
    prefix = size * (timing.period / timing.useful - 1)
    length = f"{round(prefix)}" if abs(prefix - round(prefix)) < 0.2 else f"{prefix:.1f} on average"
    spacing = rate / timing.useful
    return f"it is OFDM with an FFT of {size}, a prefix of {length} and carriers {spacing:.5g} Hz apart"


def _numerologies(timing: Timing) -> list[tuple[int, int]]:
    """The FFT sizes and prefixes that give this timing, smallest first: powers of two, and the input's."""
    native = round(timing.useful)
    sizes = {2**n for n in range(3, LARGEST_FFT.bit_length()) if 2**n <= timing.useful + 0.3}
    if abs(timing.useful - native) < 0.15 and native <= LARGEST_FFT:
        sizes.add(native)
    prefixes = {size: size * (timing.period / timing.useful - 1) for size in sorted(sizes)}
    return [(size, round(n)) for size, n in prefixes.items() if abs(n - round(n)) < 0.2 and n > 0.5]


def find_grid(x: Samples, timing: Timing, band: Band) -> Grid | None:
    """With the smallest FFT that holds the carriers, which is an oversampled signal's own.

    A part of the carriers would lock too, so they are first counted with an FFT that spans the whole band.
    """
    options = _numerologies(timing)
    if not options or options[-1][0] < timing.share * band.width * timing.useful / 2:
        return None
    wide = next((option for option in options if option[0] >= band.width * timing.useful), options[-1])
    if (grid := read_grid(x, timing, *wide, band)) is None:
        return None
    tight = next((option for option in options if option[0] > grid.used[-1] - grid.used[0] + 1), wide)
    return grid if tight[0] >= wide[0] else read_grid(x, timing, *tight, band, grid.centre)


def read_grid(
    x: Samples, timing: Timing, size: int, prefix: int, band: Band, centre: float | None = None
) -> Grid | None:
    """Transforms the blocks in one antenna's samples, and finds the used carriers and their centre."""
    length = size + prefix
    step = timing.period / length
    count = min(int(len(x) / timing.period) - 1, _MOST_BLOCKS)
    if abs(step - 1) * count < 0.04:  # as near to the input's own rate as this many blocks can tell
        step = 1.0
    if centre is None:
        centre = band.centre if step > 1.001 else 0.0
    y = _at_own_rate(x[: math.ceil((count + 1) * timing.period)], centre, step, (count + 1) * length)

    early, late = (y[at : at + count * length].reshape(count, length) for at in (0, size))
    folded = ndimage.uniform_filter1d((late * early.conj()).mean(axis=0), prefix, mode="wrap")
    middle = int(abs(folded).argmax())
    turn = float(np.angle(folded[middle])) / (2 * np.pi * size)
    noise = float(power_of(late - early * np.exp(2j * np.pi * turn * size)).mean(axis=0).min()) / 2
    start = (middle + prefix // 4) % length
    y = (y * np.exp(-2j * np.pi * turn * np.arange(len(y))))[start : start + count * length]
    blocks = fft.fftshift(fft.fft(y.reshape(count, length)[:, :size], norm="ortho"), axes=1)

    spacing = 1 / (step * size)
    frequencies = centre + turn / step + (np.arange(size) - size // 2) * spacing
    near = (frequencies > band.low - 2 * spacing) & (frequencies < band.high + 2 * spacing)
    used = _used_bins(power_of(blocks).mean(axis=0) * near, noise)
    if len(used) < 2:
        return None
    zero = _zero_bin(used, size, int(abs(frequencies).argmin()))
    blocks = blocks[:, used].astype(np.complex64)
    return Grid(size, prefix, spacing, float(frequencies[zero]), used - zero, blocks, start * step)


def _at_own_rate(x: Samples, centre: float, step: float, count: int) -> Samples:
    """`count` samples, `step` apart, of the band around `centre`."""
    place = Settings.parse({"sample_rate": 1, "center_offset": math.remainder(centre, 1)})
    tuner = Tuner(place, 1 / step, 0.44 / step)
    length = math.ceil((count + 1) * step)
    padded = np.pad(x.astype(np.complex64), (0, max(length - len(x), 0) + SLACK))
    return tuner.process(padded[None, :length], final=True)[0, :count]


def _used_bins(power: Array, noise: float) -> Array:
    """A fade is smooth across carriers. Only a step in power marks an edge, or an empty carrier."""
    seen = power[power > 0]
    above = np.flatnonzero(power > max(2.5 * min(noise, np.quantile(seen, 0.08)), 1e-4 * seen.max()))
    if len(above) < 2:
        return above
    first, last = int(above[0]), int(above[-1])
    reach = (last - first) // 6
    first += _skirt(power[first : first + reach + 2])
    last -= _skirt(power[last - reach - 1 : last + 1][::-1]) if last > reach else 0
    used = np.zeros(len(power), bool)
    used[first : last + 1] = True
    rim = ndimage.grey_closing(power, max(len(power) // 12, 5))
    for a, b in spans(used & (_EDGE * power < rim)):
        if first + 1 < a and b < last and min(power[a - 1], power[b]) > _EDGE * power[a:b].max():
            # Beside a zero of the channel, the power goes on rising with the square of the distance.
            fade = power[a - 2] * power[b + 1] > 4 * power[a - 1] * power[b]
            used[a:b] = fade and a + b - 1 != first + last
    return np.flatnonzero(used)


def _skirt(power: Array) -> int:
    """How many bins, from the outside in, hold only what leaks from the carriers."""
    steps = np.minimum(power[1:-1], power[2:]) / np.maximum.accumulate(power + 1e-30)[:-2]
    return int(steps.argmax()) + 1 if len(steps) and steps.max() > _EDGE else 0


def _zero_bin(used: Array, size: int, tuned: int) -> int:
    """Carrier zero: an empty one near the middle, else where the radio was tuned, else the middle."""
    middle = (used[0] + used[-1] + 1) // 2
    empty = np.setdiff1d(np.arange(used[0], used[-1]), used)
    near = empty[abs(empty - middle) <= max(len(used) // 12, 2)]
    for choice in (*near[np.argsort(abs(near - middle))], *([tuned] if abs(tuned - middle) <= 2 else [])):
        if used[0] - choice >= -(size // 2) and used[-1] - choice <= (size - 1) // 2:
            return int(choice)
    return int(middle)
