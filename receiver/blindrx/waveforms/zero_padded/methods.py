"""The paper's estimators as streaming methods."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import linalg

from blindrx.arrays import Array
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.equalizer import Equalizer, Method, windows
from blindrx.waveforms._blocks.layout import BlockFormat
from blindrx.waveforms._blocks.methods.method import from_method
from blindrx.waveforms._blocks.methods.statistics import BlockStatistics
from blindrx.waveforms.zero_padded.auto import Automatic
from blindrx.waveforms.zero_padded.paper import direct
from blindrx.waveforms.zero_padded.paper.adaptive import AdaptiveDirect
from blindrx.waveforms.zero_padded.paper.likelihood import likely_offsets
from blindrx.waveforms.zero_padded.paper.subspace import block_equalizer, convolution, subspace_channel
from blindrx.waveforms.zero_padded.settings import Settings

_MOST_RANK_PERIOD = 96  # Theorem 4 costs O(P⁴), which is a tenth of a second here
_LEAST_NOISE = 1e-9


def _equalizer(matrix: Array, taps: Array, errors: Array) -> Equalizer:
    """From an M × P·antennas matrix, and (antennas, L) taps."""
    weights = matrix.reshape(len(matrix), -1, len(taps)).transpose(0, 2, 1)
    return Equalizer(weights[None], 0, errors[None], taps[:, None])


def _noise_gains(matrix: Array, colour: Array | None = None) -> Array:
    return np.asarray(((matrix if colour is None else matrix @ colour) * matrix.conj()).real.sum(1))


class _FromCovariance(BlockStatistics):
    """A method that solves an eigenproblem on the recursive covariance of a block's M + L samples."""

    def __init__(self, settings: Settings, format: BlockFormat) -> None:
        span = format.size + settings.order
        super().__init__(settings.antennas, format.period, 0, span, settings.forgetting)
        self._name, self._precoder = settings.method, format.precoder
        self._colour = None
        if settings.noise_correlation:
            # The loading keeps a spectrum that touches zero invertible.
            column = np.r_[1 + 1e-6, settings.noise_correlation, np.zeros(self.span)][: self.span]
            self._colour = np.kron(linalg.toeplitz(column), np.eye(settings.antennas))


class Subspace(_FromCovariance):
    def equalizer(self) -> Equalizer:
        precoder, colour = self._precoder, self._colour
        self.require_rank(len(precoder))
        taps, noise = subspace_channel(self.covariance(), len(precoder), self.branches, colour)
        noise = max(noise, _LEAST_NOISE)
        matrix = block_equalizer(taps, precoder, noise if self._name == "subspace-mmse" else 0.0, colour)
        response = matrix @ convolution(taps, len(precoder)) @ precoder
        gains = response.diagonal()[:, None]
        leaks = _noise_gains(response / gains - np.eye(len(precoder)))
        return _equalizer(matrix / gains, taps, leaks + noise * _noise_gains(matrix / gains, colour))


class Direct(_FromCovariance):
    def equalizer(self) -> Equalizer:
        covariance, size = self.covariance(), len(self._precoder)
        order = self.span - size
        delay = {"direct": 0, "dual": order}.get(self._name)
        if delay is None:
            delay = direct.best_delay(covariance, size)
        if delay in (0, order):
            inverse = direct.direct_taps(covariance, size, delay > 0, self._colour)
            matrix = direct.direct_equalizer(inverse, self._precoder, delay > 0)
            taps = direct.channel_of(inverse, size, delay > 0)
        else:  # the paper has no direct form for these delays, and goes by way of the channel
            self.require_rank(size)
            taps = subspace_channel(covariance, size, 1, self._colour)[0][0]
            matrix = direct.delayed_equalizer(taps, self._precoder, delay)
        return _equalizer(matrix, taps[None], _noise_gains(matrix, self._colour))


class Adaptive:
    start = 0

    def __init__(self, settings: Settings, format: BlockFormat) -> None:
        self.span = format.size + settings.order
        self._precoder, self._period = format.precoder, format.period
        self._dual = settings.method.startswith("dual")
        self._filter = AdaptiveDirect(
            format.size,
            settings.order,
            "lms" if settings.method.endswith("lms") else "rls",
            dual=self._dual,
            step_size=settings.step_size,
            forgetting_factor=settings.forgetting,
        )

    def observe(self, branches: Array, offset: int, blocks: int) -> None:
        self._filter.update(windows(branches, offset, self._period, self.span)[:blocks, 0])

    def equalizer(self) -> Equalizer:
        inverse = self._filter.taps
        matrix = direct.direct_equalizer(inverse, self._precoder, self._dual)
        taps = direct.channel_of(inverse, len(self._precoder), self._dual)
        return _equalizer(matrix, taps[None], _noise_gains(matrix))


class Published(Automatic):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        format = self.link.format
        self._method: Method
        if settings.method.startswith("subspace"):
            self._method = Subspace(settings, format)
        elif settings.method.endswith(("lms", "rls")):
            self._method = Adaptive(settings, format)
        else:
            self._method = Direct(settings, format)
        self._edge = {"direct": 0, "dual": -1}.get(settings.method.partition("-")[0])

    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        """The fits at the proposed offsets, the best first."""
        fits = []
        for offset in dict.fromkeys(at % self.link.format.period for at in self._offsets(capture)):
            with suppress(np.linalg.LinAlgError):
                fits.append(from_method(capture, self.link, offset, self._method, matched=True))
        yield from sorted(filter(None, fits), key=lambda fit: -fit.evidence)

    def _offsets(self, capture: Capture) -> Iterator[int]:
        """Theorem 4's offset, and a second opinion for the cases that it cannot decide.

        It ties wherever the channel is shorter than the guard, and fails if a pulse's tails outlast it.
        """
        format, order = self.link.format, self.link.order
        samples = capture.matched[np.linalg.norm(capture.matched, axis=1).argmax()]
        if order == format.guard and format.period <= _MOST_RANK_PERIOD:
            yield int(direct.rank_metric(samples, format.size, order, dual=True).argmin())
        _, offset, taps, _ = likely_offsets(samples[None], format.precoder, format.guard)[0]
        energy = abs(taps[0]) ** 2
        if self._edge is None:
            yield offset + int(np.convolve(energy, np.ones(order + 1), "valid").argmax())
            return
        # A direct equalizer divides by the first tap, or its dual by the last, so that must not be empty.
        for share in (0.01, 0.2):
            strong = np.flatnonzero(energy >= share * energy.max())
            yield offset + int(strong[self._edge]) + self._edge * order
