"""Random OFDM symbols with their pilots and, where the settings have training, in frames."""

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.waveforms.cp_ofdm.layout import Layout
from blindrx.waveforms.cp_ofdm.settings import Settings
from blindrx.waveforms.cp_ofdm.standards import dvb_t

FRAME_SYMBOLS = 500
"""Data symbols after each training sequence, as in the simulations of Muquet et al."""


class Transmitter:
    """Sends at the signal's own rate, `fft_size` times the carrier spacing."""

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        self.rate, self._settings, self._rng = settings.rate, settings, rng
        self._layout = layout = Layout(settings)
        self._polarity = np.array(settings.pilot_polarity or (1,))
        power = np.sum(layout.cells.is_data + abs(layout.cells.values) ** 2, axis=1).mean()
        self._gain = np.sqrt(layout.period / (layout.period - layout.tail) * layout.fft_size / power)
        self._sent = 0

    def send(self, least: int) -> tuple[Samples, Samples]:
        layout, size = self._layout, self._layout.fft_size
        count = max(-(-least // (size + layout.prefix)), 1)
        place = self._sent + np.arange(count)
        self._sent += count
        if len(layout.training):
            place %= FRAME_SYMBOLS
        rows = place % layout.rows
        values, is_data, _ = layout.cells.part(rows)
        cells = values * self._polarity[place % len(self._polarity), None].astype(complex)
        cells[is_data] = self._rng.choice(layout.alphabet.points, is_data.sum())
        symbols = cells[layout.is_shown[rows]]
        if self._settings.preset == "dvb-t":
            self._signal(cells, place)
        cells *= np.exp(2j * np.pi * layout.turns[rows, None])
        if len(layout.training):
            starts = np.flatnonzero(place == 0)
            before = starts.repeat(len(layout.training))
            cells = np.insert(cells, before, np.tile(layout.training, (len(starts), 1)), axis=0)
            rows = np.insert(rows, before, 0)
        samples = self._gain * self._modulate(cells, layout.pattern.prefixes[rows])
        return samples[None].astype(np.complex64), symbols[None].astype(np.complex64)

    def _modulate(self, cells: Array, prefixes: Array) -> Array:
        size = self._layout.fft_size
        bins = np.zeros((len(cells), size), complex)
        bins[:, self._layout.used] = cells
        bodies, longest = np.fft.ifft(bins, norm="ortho"), int(prefixes.max())
        times = np.arange(size + longest)
        if self._layout.tail:
            return np.asarray(np.pad(bodies, ((0, 0), (0, longest)))[times < size + prefixes[:, None]])
        return np.asarray(bodies[:, (times - longest) % size][times >= longest - prefixes[:, None]])

    def _signal(self, cells: Array, place: Array) -> None:
        size, prefix, name = self._layout.fft_size, self._layout.prefix, self._settings.constellation
        bits = np.array([dvb_t.signalling_bits(size, prefix, name, frame) for frame in range(4)])
        signs, carriers = np.cumprod(1 - 2 * bits, axis=1).ravel(), dvb_t.steady_carriers(size)[0]
        cells[:, carriers] = np.outer(signs[place % len(signs)], dvb_t.reference(size)[carriers])
