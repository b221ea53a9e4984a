"""The Python owners of the methods' loops."""

from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.buffer import View
from blindrx.waveforms.contract import Estimates
from blindrx.waveforms.cp_ofdm.methods import baseline_loop, subspace_loop
from blindrx.waveforms.cp_ofdm.methods.estimate import estimate
from blindrx.waveforms.cp_ofdm.paper import subspace_kernels
from blindrx.waveforms.cp_ofdm.paper.subspace import SubspaceModel
from blindrx.waveforms.cp_ofdm.settings import Settings
from blindrx.waveforms.cp_ofdm.track.loop import Sink
from blindrx.waveforms.cp_ofdm.track.tracker import JointTracker, Run


class SubspaceStart(NamedTuple):
    settings: Settings
    model: SubspaceModel
    form: subspace_loop.Format
    memory: subspace_kernels.Memory


class _MethodTracker(JointTracker):
    def __init__(self, run: Run, start: int) -> None:
        super().__init__(run, start)
        self._own = estimate(self._response)

    def _errors(self) -> Array:
        return self._own.errors

    def _window_moved(self, shift: int) -> None:
        self._own.response[:] *= self._layout.delayed(-shift)


class BaselineTracker(_MethodTracker):
    """Until a training sequence has passed, it starts from what acquisition found."""

    def __init__(self, run: Run, forgetting_factor: float, denoisers: Samples, start: int) -> None:
        super().__init__(run, start)
        measured, work = self._own.response.copy(), np.zeros((1, denoisers.shape[2]), np.complex64)
        state = measured, np.zeros_like(measured), np.zeros(2, np.int64), work
        self._base = baseline_loop.Baseline(forgetting_factor, self._delays.spans, denoisers, *state)

    def _track(self, view: View, sink: Sink, at: int, end: int) -> int:
        state = self._machine, self._own, self._base
        return baseline_loop.track(*state, view.data, view.origin, sink, at, end)

    def _window_moved(self, shift: int) -> None:
        super()._window_moved(shift)
        for values in (self._base.measured, self._base.sums):
            values *= self._layout.delayed(-shift)

    def estimates(self) -> Estimates:
        found = super().estimates()
        if self._base.forgetting_factor < 1 or self._base.progress[baseline_loop.SEQUENCES]:
            return found
        return found._replace(warnings=("no training has come yet, so the channel is that of acquisition",))

    def channel(self) -> Samples:
        return self._delays.taps(self._own.response)


class SubspaceMethodTracker(_MethodTracker):
    _INTERPOLATES = True

    def __init__(self, run: Run, method: SubspaceStart, start: int) -> None:
        super().__init__(run, start)
        self._method = method
        self._pilots = run.layout.piloted[: None if method.settings.method == "semi-blind" else 0]
        gains = np.array(self._response[:, self._pilots], complex, order="C")
        memory = subspace_kernels.copied(method.memory)
        self._space = subspace_loop.Subspace(method.form, memory, gains, np.zeros(1, np.uint8))
        subspace_loop.renew(self._machine, self._space, self._own.response)

    @property
    def needs_from(self) -> int:
        return super().needs_from - self._layout.period - 2

    def _track(self, view: View, sink: Sink, at: int, end: int) -> int:
        state = self._machine, self._own, self._space
        return subspace_loop.track(*state, view.data, view.origin, sink, at, end)

    def _window_moved(self, shift: int) -> None:
        """The covariance belongs to the old window, so it starts again from the taps, as from training."""
        layout, (given, model, form, _) = self._layout, self._method
        taps = np.pad(self.channel()[:, 0], ((0, 0), (layout.prefix, layout.prefix)))
        moved = taps[:, layout.prefix + shift :][:, : layout.prefix + 1]
        covariances = np.array([model.channel_covariance(row) for row in moved])
        memory = subspace_kernels.memory(model, covariances, given.forgetting_factor, given.covariance_window)
        gains = self._space.pilot_gains * layout.delayed(-shift)[self._pilots]
        self._space = subspace_loop.Subspace(form, memory, gains, np.zeros(1, np.uint8))
        super()._window_moved(shift)

    def channel(self) -> Samples:
        """The subspace's own taps, which unlike a fit to the carriers are right in the guard band too."""
        taps = self._space.memory.taps
        shapes = taps @ self._method.form.paths
        gains = np.sum(self._own.response * shapes.conj(), 1) / (np.sum(abs(shapes) ** 2, 1) + 1e-30)
        return np.asarray(taps * gains[:, None], np.complex64)[:, None]
