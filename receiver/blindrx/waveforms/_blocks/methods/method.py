"""A paper's estimator as a streaming receiver.

The method alone shapes the equalizer. Decisions only remove what no such method can know: the carrier,
and a complex gain, which for several layers is a matrix.
"""

from copy import deepcopy

import numpy as np

from blindrx.arrays import Array
from blindrx.waveforms._blocks.acquire.capture import Capture, match
from blindrx.waveforms._blocks.acquire.carrier import find_carrier
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.acquire.levels import fine_levels
from blindrx.waveforms._blocks.acquire.refine import LEAST_BLOCKS, Separate
from blindrx.waveforms._blocks.equalizer import Equalizer, Method, unmixed
from blindrx.waveforms._blocks.extrinsic import extrinsic
from blindrx.waveforms._blocks.layout import BlockLink


class Matched:
    """Shows a method one sample a symbol of each antenna, after a capture's matched filter."""

    def __init__(self, method: Method, pulse: Array) -> None:
        self._method, self._pulse, self._reach = method, pulse, pulse.shape[1] // 2
        self.start, self.span = method.start - self._reach, method.span + 2 * self._reach

    def observe(self, branches: Array, offset: int, blocks: int) -> None:
        self._method.observe(match(branches, self._pulse), offset, blocks)

    def equalizer(self) -> Equalizer:
        inner = self._method.equalizer()
        layers, size, antennas, width = inner.weights.shape
        weights = np.zeros((layers, size, antennas, len(self._pulse), width + 2 * self._reach), complex)
        for lag, column in enumerate(self._pulse.T):
            weights[..., lag : lag + width] += inner.weights[..., None, :] * column[:, None]
        weights = weights.reshape(layers, size, -1, weights.shape[-1])
        return inner._replace(weights=weights, start=inner.start - self._reach)


def from_method(
    capture: Capture,
    link: BlockLink,
    offset: int,
    method: Method,
    separate: Separate | None = None,
    matched: bool = False,
) -> Fit | None:
    """Runs a fresh method on a capture. With `matched`, it sees `capture.matched` instead of the branches."""
    format, alphabet = link.format, link.alphabet
    if matched and capture.phases > 1:
        method = Matched(method, capture.matched_filter)
    # The offset turns the taps that a method finds, so it has to learn again once the offset is known.
    _, rough = _trained(method, capture.branches, offset, format.period)
    symbols, offset = rough.apply(capture.branches, offset, format.period)
    if symbols.shape[1] < LEAST_BLOCKS or not np.isfinite(symbols).all():
        return None
    frequency, symbols, errors = find_carrier(separate(symbols) if separate else symbols, format, alphabet)
    branches = capture.derotated(frequency)
    method, equalizer = _trained(method, branches, offset, format.period)
    for _ in range(3):
        known, usual = extrinsic(symbols, errors, alphabet)[0], np.median(errors)
        equalizer, symbols, offset = unmixed(equalizer, branches, offset, known, format.period)
        # A method's noise gives only the shape over the block.
        shape = equalizer.noise * (usual / np.median(equalizer.noise))
        if symbols.shape[1] < LEAST_BLOCKS or not np.isfinite(symbols.sum() + shape.sum()):
            return None
        equalizer = equalizer._replace(noise=shape * fine_levels(symbols, shape[:, None], alphabet)[1])
        errors = equalizer.noise[:, None]
    return Fit(
        capture, link, offset, frequency, equalizer, symbols, errors, np.nan, equalizer.taps[None], method
    )


def _trained(fresh: Method, branches: Array, offset: int, period: int) -> tuple[Method, Equalizer]:
    method = deepcopy(fresh)
    first = (offset + method.start) % period
    blocks = (branches.shape[1] - first - method.span) // period + 1
    if blocks < LEAST_BLOCKS:
        raise np.linalg.LinAlgError("too few blocks for the method")
    method.observe(branches, first - method.start, blocks)
    return method, method.equalizer()
