"""The settings as the receiver uses them.

    x(t) = exp(j2π ∫ f + Σ s[n]·g(t − nT) dt) + noise,    or as audio    b(t) + Σ s[n]·g(t − nT) + noise

`detector` turns either into two real samples a symbol, and `equalizer` turns those into s. Neither needs the
pulse g, which holds the modulation index and every filter on the way, or the baseline b.
"""

from dataclasses import dataclass

from blindrx.dsp.alphabet import Alphabet, alphabet_of
from blindrx.waveforms.fsk.settings import Settings

CARRIER_RANGE = 1.0
"""On each side, in symbol rates, or in deviations where those are larger."""
AUDIO_BAND = 1.3
"""In symbol rates: what lies above would alias into the signal, at two samples a symbol."""
_USUAL_DEVIATION = 4.0  # symbol rates: the most that is sought unasked
_GUARD_BAND = 1.25  # the working rate, over the band that must pass


@dataclass(frozen=True)
class Layout:
    alphabet: Alphabet
    symbol_rate: float
    rate: float
    """Of the working samples."""
    band: float
    """The symbol rates on each side that they hold."""
    antennas: int
    discriminated: bool
    deviation: float | None
    """In symbol rates."""
    offset: float
    """`center_offset`, in symbol rates."""

    @property
    def samples_per_symbol(self) -> float:
        return self.rate / self.symbol_rate


def layout_of(settings: Settings) -> Layout:
    symbol_rate = settings.symbol_rate
    deviation = settings.deviation / symbol_rate if settings.deviation else None
    if settings.discriminated:
        band = AUDIO_BAND
    elif deviation is None:
        band = _USUAL_DEVIATION + 1 + CARRIER_RANGE
    else:
        band = deviation + 1 + CARRIER_RANGE * max(deviation, 1)
    rate = settings.sample_rate / max(int(settings.sample_rate / (2 * _GUARD_BAND * band * symbol_rate)), 1)
    return Layout(
        alphabet_of(settings.constellation),
        symbol_rate,
        rate,
        min(band, 0.499 * rate / symbol_rate),
        settings.antennas,
        settings.discriminated,
        deviation,
        settings.center_offset / symbol_rate,
    )
