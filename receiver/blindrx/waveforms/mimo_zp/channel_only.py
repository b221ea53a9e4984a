"""The engine for more layers than antennas, where the channel can be identified but seldom the symbols."""

from dataclasses import replace

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.buffer import SampleBuffer
from blindrx.dsp.jit.threads import one_thread
from blindrx.results import Output, Status
from blindrx.waveforms._blocks.taps import strongest_phase
from blindrx.waveforms.contract import Engine
from blindrx.waveforms.mimo_zp import chen
from blindrx.waveforms.mimo_zp.acquire.acquisition import profile_of, published_channel, with_tails
from blindrx.waveforms.mimo_zp.acquire.rough import cyclic_correlations, explained_variation, rough_channel
from blindrx.waveforms.mimo_zp.layout import format_of
from blindrx.waveforms.mimo_zp.paper.ambiguity import nearest_unitary
from blindrx.waveforms.mimo_zp.paper.identification import from_diagonals
from blindrx.waveforms.mimo_zp.settings import Settings

_STEP_BLOCKS, _LEAST_BLOCKS = 128, 48
_LEAST_SHARE = 0.5  # of the correlations' variation, that the channel must explain
_LEAST_CONTRAST = 12.0  # of what it explains, over what it would of a stationary input


class Identifier:
    """Keeps a channel estimate from recursive statistics, and says why no symbols come out.

    Very short blocks do give as many equations as symbols. Only then does `receiver` get the samples too.
    """

    leakage = 0.0

    def __init__(self, settings: Settings, receiver: Engine) -> None:
        self.rate, self.bandwidth = receiver.rate, receiver.bandwidth
        self._settings, self._receiver = settings, receiver
        sizes = settings.antennas, settings.layers, settings.block_symbols, settings.guard
        self._recoverable = chen.recoverable(*sizes)
        format = format_of(settings)
        self._profile = profile_of(format)
        self._lags = format.guard if settings.phases == 1 or settings.method != "auto" else with_tails(format)
        self._buffer = SampleBuffer(settings.antennas)
        self._channel: Array | None = None
        self._found, self._estimates = False, 0
        self._restart()

    @one_thread
    def process(self, samples: Samples) -> list[Output]:
        self._buffer.append(samples)
        while self._blocks_held() >= _STEP_BLOCKS:
            self._learn(_STEP_BLOCKS)
        self._buffer.discard(self._next)
        return self._receiver.process(samples) if self._recoverable else []

    def finish(self, gap: bool) -> list[Output]:
        if (blocks := self._blocks_held()) >= _LEAST_BLOCKS:
            self._learn(blocks)
        self._restart()
        return self._receiver.finish(gap)

    def status(self) -> Status:
        status, settings = replace(self._receiver.status(), channel_estimates=self._estimates), self._settings
        if status.locked:
            return status
        excess = f"layers ({settings.layers}) outnumber antennas ({settings.antennas})"
        chance = "can be recovered only at a very high SNR" if self._recoverable else "cannot be recovered"
        limit = f"symbols {chance}, because {excess}"
        search = "no blocks of this waveform have been found; check the rates, block_symbols, guard and tau"
        reason = f"the channel is identified, but {limit}" if self._found else search
        return replace(status, reason=reason, warnings=(limit,))

    def channel(self) -> Samples | None:
        """Unless the receiver is locked, it is known only up to a unitary mixing of the layers."""
        if self._receiver.status().locked or self._channel is None:
            return self._receiver.channel()
        return strongest_phase(self._channel, self._settings.antennas)

    def _restart(self) -> None:
        """Forgets the statistics, whose block timing a gap would spoil."""
        self._buffer.clear()
        self._next = 0
        self._sums: Array = np.zeros(())
        self._weight = self._squared_weight = 0.0

    def _blocks_held(self) -> int:
        return ((self._buffer.end - self._next) // self._settings.phases - self._lags) // len(self._profile)

    def _learn(self, blocks: int) -> None:
        phases, period = self._settings.phases, len(self._profile)
        columns = blocks * period + self._lags - 1
        samples = self._buffer.view().between(self._next, self._next + columns * phases).astype(complex)
        self._next += blocks * period * phases
        branches = samples.reshape(len(samples), columns, phases).swapaxes(1, 2).reshape(-1, columns)
        power = np.vdot(branches, branches).real / branches.size
        if not power > 0:
            self._found = False
            return
        # At unit power, a burst of interference weighs no more than any other stretch.
        kept = self._settings.forgetting_factor**blocks
        self._sums = kept * self._sums + blocks / power * cyclic_correlations(branches, period, self._lags)
        self._weight = kept * self._weight + blocks
        self._squared_weight = kept**2 * self._squared_weight + blocks
        self._identify(self._sums / self._weight, self._weight**2 / self._squared_weight)

    def _identify(self, correlations: Array, blocks: float) -> None:
        shares = explained_variation(correlations, self._profile)
        offset, unknowns = int(shares.argmax()), correlations[0, 0].size * self._lags * (self._lags + 1) / 2
        explained = shares[offset] * np.sum(abs(correlations - correlations.mean(1, keepdims=True)) ** 2)
        self._found = bool(shares[offset] > _LEAST_SHARE and explained * blocks > _LEAST_CONTRAST * unknowns)
        if not self._found:
            return
        channel = self._estimate(correlations, offset)
        if self._channel is not None:  # the same mixing as before, so that successive estimates compare
            mixing = nearest_unitary(np.einsum("jkl,jml->km", channel.conj(), self._channel))
            channel = chen.remix(channel, mixing)
        self._channel = channel
        self._estimates += 1

    def _estimate(self, correlations: Array, offset: int) -> Array:
        settings, branches = self._settings, correlations.shape[2]
        if settings.method == "auto":
            return rough_channel(correlations, self._profile, settings.layers, offset).taps
        # The estimators read only the lags within the guard, so the others are left at zero.
        period, aligned = len(self._profile), np.roll(correlations, -offset, 1)
        rows = settings.guard if settings.estimator == "triangular" else period
        diagonals = [
            aligned[lag, : rows - lag] if lag < self._lags else 0 * aligned[0, lag:rows]
            for lag in range(rows)
        ]
        noise = chen.estimate_noise(aligned[0, -1], branches)
        return published_channel(settings, from_diagonals(diagonals), branches, noise)
