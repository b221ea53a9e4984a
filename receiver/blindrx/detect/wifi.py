"""Wi-Fi needs no features: one frame whose checksum holds proves it."""

import math

import numpy as np
from scipy import ndimage

from blindrx.arrays import Array, Samples
from blindrx.detect.identify import Finding
from blindrx.detect.trial import Lock, Trials
from blindrx.dsp.features.spectrum import Band, Spectrum
from blindrx.waveforms.wifi.settings import WIDTHS

# Of a channel of 20 MHz. A narrower one has a `scale` below 1.
_HALF_WIDTH_HZ = 8.3e6
_RASTER_HZ = 0.5e6  # channels lie on a coarser one, and the receiver reaches 625 kHz
_MOST_CHANNELS, _MOST_STEPS = 12, 12_000
_PREAMBLE_SECONDS, _BLOCK_SECONDS = 20e-6, 4e-6


Channel = tuple[Finding, list[tuple[int, int]]]
"""With the first and last input sample of each frame."""


def find_channels(trials: Trials, samples: Samples, spectrum: Spectrum) -> list[Channel]:
    """Tries the input's centre, and each place where the spectrum has the outline of a channel."""
    if "wifi" not in trials.known.waveforms:
        return []
    rate, given = trials.known.shared.sample_rate, trials.known.frequency("center_offset")
    channels: list[Channel] = []
    for width in WIDTHS:
        scale, wanted = width / WIDTHS[0], trials.known.frequency("channel_width")
        if width > rate * (1 + 1e-9) or (wanted and not math.isclose(wanted * rate, width)):
            continue
        centres = [hertz * scale for hertz in _outlines(spectrum, rate / scale)]
        centres += [0.0] * (scale == 1 or bool(wanted) or rate < 2 * width)
        for hertz in dict.fromkeys(centres) if given is None else [given * rate]:
            if all(
                abs(hertz - other.band.centre * rate) > _HALF_WIDTH_HZ / 2 * scale for other, _ in channels
            ):
                channels += _listen(trials, samples, hertz, scale)
    return channels


def _outlines(spectrum: Spectrum, rate: float) -> list[float]:
    """Centres in Hz, the best first, by how far the level falls at the two edges of the carriers."""

    def level(hertz: Array) -> Array:
        return np.interp(hertz / rate, spectrum.frequencies, np.log(spectrum.density))

    steps = min(int((rate / 2 - _HALF_WIDTH_HZ) / _RASTER_HZ), _MOST_STEPS)
    centres = np.arange(-steps, steps + 1)[:, None] * _RASTER_HZ
    depths = np.linspace(0.2e6, 1.4e6, 12)
    falls = [
        level(centres + e * (_HALF_WIDTH_HZ - depths)) - level(centres + e * (_HALF_WIDTH_HZ + depths))
        for e in (-1, 1)
    ]
    score = np.mean(falls, axis=(0, 2))
    peaks = np.flatnonzero((score > 0.5) & (score == ndimage.maximum_filter1d(score, 5)))
    return [float(centres[n, 0]) for n in peaks[np.argsort(-score[peaks])][:_MOST_CHANNELS]]


def _listen(trials: Trials, samples: Samples, hertz: float, scale: float) -> list[Channel]:
    width = {"channel_width": WIDTHS[0] * scale} if scale < 1 else {}
    if (receiver := trials.receiver("wifi", {"center_offset": hertz} | width)) is None:
        return []
    rate, frames, times = receiver.settings.sample_rate, [], []
    for output in receiver.process(samples) + receiver.flush():
        if output.frame:
            start, blocks = output.input_index, output.symbols.size // 48
            frames.append(output.frame)
            end = start + round(blocks * _BLOCK_SECONDS / scale * rate)
            times.append((max(start - round(_PREAMBLE_SECONDS / scale * rate), 0), end))
    if not frames:
        return []
    offset, mer_db = np.median([(frame.carrier_offset, frame.mer_db) for frame in frames], axis=0).tolist()
    raster, half = _RASTER_HZ * scale, _HALF_WIDTH_HZ * scale
    values = {"center_offset": round((hertz + offset) / raster) * raster} | width | trials.known.values
    rates = ", ".join(f"{bit_rate / 1e6:g}" for bit_rate in sorted({frame.bit_rate for frame in frames}))
    remark = (
        f"{len(frames)} good 802.11{'p' if width else 'a/g'} frame{'s' * (len(frames) > 1)}, at {rates} Mb/s"
    )
    if newer := receiver.status.counts["frames_newer_format"]:
        remark += f", and {newer} of 802.11n or later"
    band = Band((hertz + offset - half) / rate, (hertz + offset + half) / rate)
    return [(Finding(Lock("wifi", values, [], mer_db, offset, np.inf, True), band, remark), times)]
