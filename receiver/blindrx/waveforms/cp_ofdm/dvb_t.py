"""Finds which of DVB-T's modes is on the air, and hands it to the one receiver."""

from dataclasses import replace

from blindrx.arrays import Samples
from blindrx.waveforms import contract
from blindrx.waveforms.contract import Geometry, Solution
from blindrx.waveforms.cp_ofdm.acquire.guards import Guards
from blindrx.waveforms.cp_ofdm.acquire.timing import read_symbols
from blindrx.waveforms.cp_ofdm.auto import Demodulator
from blindrx.waveforms.cp_ofdm.settings import DVB_T_GUARDS, DVB_T_SIZES, Settings
from blindrx.waveforms.cp_ofdm.standards import dvb_t

_WINDOW = dvb_t.SYMBOLS + 12  # a frame's signalling, and room for a late start
_MOST_SIGNALLING = 3 * dvb_t.SYMBOLS + 1  # symbols that are read for it
_TUNING = 0.008  # of the rate: a crystal 150 ppm off at 480 MHz, and more only costs the outermost carriers


class DvbTDemodulator(contract.Demodulator):
    """Its `alphabet`, and the size of a symbol in its `geometry`, are those of the last acquisition."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._receivers = settings, dict[tuple[int, int, str], Demodulator]()
        self._modes = [
            (size, size // guard)
            for size in DVB_T_SIZES
            for guard in DVB_T_GUARDS
            if settings.fft_size in (None, size) and settings.prefix in (None, size // guard)
        ]
        first = self._receiver(*self._modes[0])
        self._examined: tuple[Samples | None, tuple[float, tuple[int, int]]] = None, (0.0, self._modes[0])
        edge = min(settings.traits.band[1] + _TUNING * settings.rate, 0.488 * settings.sample_rate)
        periods = [sum(mode) for mode in self._modes]
        least, most = _WINDOW * periods[0], _WINDOW * max(2 * periods[0], *periods)
        self._sizes: Geometry = replace(first.geometry, bandwidth=edge, first=least, longest=most)
        self.geometry, self.alphabet = self._sizes, first.alphabet

    def _receiver(self, size: int, prefix: int, constellation: str = "qpsk") -> Demodulator:
        if (key := (size, prefix, constellation)) not in self._receivers:
            mode = {"fft_size": size, "prefix": prefix, "constellation": constellation}
            self._receivers[key] = Demodulator(self._settings.model_copy(update=mode))
        return self._receivers[key]

    def _likeliest(self, window: Samples) -> tuple[float, tuple[int, int]]:
        """A shorter guard's prefixes drift through the fold of a longer one, and the other way round."""
        if window is not self._examined[0]:
            self._examined = (
                window,
                max((Guards(self._receiver(*mode).layout, window).contrast(), mode) for mode in self._modes),
            )
        return self._examined[1]

    def detect(self, window: Samples) -> bool:
        return self._likeliest(window)[0] > 1

    def acquire(self, window: Samples, start: int, patient: bool) -> Solution | None:
        mode = self._likeliest(window)[1]
        layout, acquirer = self._receiver(*mode).layout, self._receiver(*mode).acquirer
        if window.shape[1] <= dvb_t.SYMBOLS * layout.period or not (placed := acquirer.place(window)):
            return None
        count, (carriers, pilots) = min(placed.count, _MOST_SIGNALLING), dvb_t.steady_carriers(mode[0])
        spectra = read_symbols(layout, window, placed.timing, count, layout.used[[*carriers, *pilots]])
        told = dvb_t.read_signalling(*mode, spectra, placed.timing.row)
        if told is None or told.is_hierarchical:
            return None
        receiver = self._receiver(*mode, told.constellation)
        solution = receiver.solve(replace(placed, timing=replace(placed.timing, row=told.row)), start, False)
        if solution:
            own = receiver.geometry
            self.alphabet = receiver.alphabet
            self.geometry = replace(self._sizes, cell=own.cell, tile=own.tile, shortest=own.shortest)
        return solution
