"""Starts each method from an acquisition."""

from dataclasses import replace
from functools import partial

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.results import Status
from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms.contract import Engine, Locate, Solution
from blindrx.waveforms.cp_ofdm.acquire import first_channel
from blindrx.waveforms.cp_ofdm.acquire.acquisition import Acquired
from blindrx.waveforms.cp_ofdm.acquire.timing import Timing, read_stream
from blindrx.waveforms.cp_ofdm.auto import Demodulator
from blindrx.waveforms.cp_ofdm.methods import baseline_loop, subspace_loop, trackers
from blindrx.waveforms.cp_ofdm.paper import subspace_kernels
from blindrx.waveforms.cp_ofdm.paper.baselines import Carriers
from blindrx.waveforms.cp_ofdm.paper.subspace import SubspaceModel, blind_channel
from blindrx.waveforms.cp_ofdm.settings import SUBSPACE_METHODS, Settings

_DECISION_MEMORY = 1 - 2 / 21  # as steady as the paper's mean of 20 symbols
_MOST_LEAK = 0.1


class _BaselineDemodulator(Demodulator):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        factor = settings.forgetting_factor or _DECISION_MEMORY
        self._factor = 1.0 if settings.method == "training" else factor
        self._modes = self._delays.modes(self._delays.flat)

    def acquire(self, window: Samples, start: int, patient: bool) -> Solution | None:
        layout, found = self.layout, self.acquirer.acquire(self.acquirer.place(window), patient)
        if found is None:
            return None
        trained = np.sum(abs(layout.training) ** 2, axis=0)
        decided = np.full(len(layout.used), 2 / max(1 - self._factor, 1e-3))
        snr = found.fit.gains.mean() / layout.antennas
        denoisers = baseline_loop.denoisers(self._modes, snr * np.array([trained, decided]))
        run = self._run(found, start)
        return partial(trackers.BaselineTracker, run, self._factor, denoisers)


class _SubspaceDemodulator(Demodulator):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._formats: dict[bool, subspace_loop.Format] = {}
        self.identified: Samples | None = None
        """The channel of the last window, if the subspace gave one and the symbols did not fit."""
        self.identifications = 0
        sizes, needed = self.geometry, (settings.least_snapshots + 16) * self.layout.period
        first = sizes.first if settings.training else max(sizes.first, needed)
        self.geometry = replace(sizes, first=first, longest=max(sizes.longest, 2 * needed))

    def detect(self, window: Samples) -> bool:
        seen = super().detect(window)
        self.identified = self.identified if seen else None
        return seen

    def acquire(self, window: Samples, start: int, patient: bool) -> Solution | None:
        layout = self.layout
        settings = self._settings
        found = self.acquirer.acquire(self.acquirer.place(window), patient)
        self.identified = None if found else self._identify(window)
        self.identifications += self.identified is not None
        if found is None:
            return None
        model = self.acquirer.model(found.fit.signed, settings.fold)
        is_data = found.fit.usable & (found.fit.training < 0)
        covariances = self._measured(model, window, found.timing, is_data)
        if covariances is None and (covariances := self._trained(model, found)) is None:
            return None
        if found.fit.signed not in self._formats:
            self._formats[found.fit.signed] = subspace_loop.format_of(layout, model, settings.pilot_weight)
        memory = subspace_kernels.memory(
            model, covariances, settings.forgetting_factor, settings.covariance_window
        )
        method = trackers.SubspaceStart(settings, model, self._formats[found.fit.signed], memory)
        return partial(trackers.SubspaceMethodTracker, self._run(found, start), method)

    def _measured(self, model: SubspaceModel, x: Samples, timing: Timing, is_data: Array) -> Array | None:
        """Each antenna's covariance, if the window is long enough."""
        chosen = is_data[1:] & is_data[:-1]
        if chosen.sum() < self._settings.least_snapshots:
            return None
        stream = read_stream(self.layout, x, timing, len(is_data))
        return np.array([model.covariance(row, chosen) for row in stream])

    def _trained(self, model: SubspaceModel, found: Acquired) -> Array | None:
        """The covariances that the window's training symbols imply (IV-B), if it has any."""
        layout, fit = self.layout, found.fit
        if (fit.training < 0).all():
            return None
        channel, energy = first_channel.from_training(layout, fit.spectra, fit.training)
        filled = energy > 0
        carriers = Carriers(layout.fft_size, layout.prefix, layout.used[filled])
        denoiser = carriers.denoiser(layout.antennas / (fit.gains.mean() * energy[filled].mean()))
        return np.array([model.channel_covariance(row) for row in channel[:, filled] @ denoiser])

    def _identify(self, window: Samples) -> Samples | None:
        """The blind channel, by steps that make no use of the constellation. Each antenna's has unit norm."""
        placed = self.acquirer.place(window)
        symbols = self.acquirer.synchronise(placed, fine=False) if placed else None
        if symbols is None:
            return None
        model = self.acquirer.model(symbols.signed, self._settings.fold)
        covariances = self._measured(model, window, symbols.timing, symbols.is_data)
        if covariances is None:
            return None
        rows = []
        for covariance in covariances:
            rows.append(blind_channel(model.quadratic_form(model.noise_subspace(covariance))))
            # The taps are right if the snapshots have little power where they say that only noise can be.
            quiet = model.noise_subspace(model.channel_covariance(rows[-1]))
            leak = np.mean(np.sum(quiet.conj() * (covariance @ quiet), axis=0).real)
            if not leak < _MOST_LEAK * covariance.diagonal().real.mean():
                return None
        return np.array(rows, np.complex64)[:, None]


class _SubspaceEngine(ContinuousEngine):
    """Also gives the channel of a signal whose symbols do not fit the constellation."""

    def __init__(self, settings: Settings, locate: Locate) -> None:
        super().__init__(self._new_identifier, settings, locate)

    def _new_identifier(self, settings: Settings) -> _SubspaceDemodulator:
        self._identifier = _SubspaceDemodulator(settings)
        return self._identifier

    def channel(self) -> Samples | None:
        identified = self._identifier.identified
        return super().channel() if identified is None else identified.copy()

    def status(self) -> Status:
        status = replace(super().status(), channel_estimates=self._identifier.identifications)
        if self._identifier.identified is None:
            return status
        name = self._identifier.alphabet.name
        return replace(status, reason=f"the channel is identified, but the symbols do not fit {name}")


def build(settings: Settings, locate: Locate) -> Engine:
    if settings.method in SUBSPACE_METHODS:
        return _SubspaceEngine(settings, locate)
    return ContinuousEngine(_BaselineDemodulator, settings, locate)
