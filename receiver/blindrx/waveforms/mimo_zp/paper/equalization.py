"""Block ZF and MMSE equalization of a known MIMO channel: Chen and Lin, Section IV."""

import numpy as np

from blindrx.arrays import Array
from blindrx.waveforms.mimo_zp.layout import power_profile
from blindrx.waveforms.mimo_zp.paper.identification import as_blocks


def recoverable(antennas: int, layers: int, block_symbols: int, guard: int) -> bool:
    """Whether a block gives as many equations as it has symbols, J (M + L) ≥ K M with L = guard - 1."""
    return antennas * (block_symbols + guard - 1) >= layers * block_symbols


def block_response(channel: Array, amplitudes: Array, instants: int) -> Array:
    """The matrix from a block's symbols, `m * layers + k`, to its first samples, `t * antennas + j`."""
    antennas, layers, taps = channel.shape
    size = len(amplitudes)
    response = np.zeros((max(instants, size + taps), antennas, size, layers), complex)
    at = np.arange(size)
    for lag in range(taps):
        response[at + lag, :, at] = amplitudes[:, None, None] * channel[:, :, lag]
    return response[:instants].reshape(instants * antennas, size * layers)


def equalize(samples: Array, channel: Array, powers: Array, block_symbols: int, noise: float = 0.0) -> Array:
    """The (layers, m) symbols of (antennas, n) samples that begin with a block, the precoder undone.

    This is eq. (4.1): MMSE for the given noise power, or ZF if that is 0. As in the paper, the MMSE
    outputs keep their bias towards zero. They also keep any mixing of layers that `channel` has.
    """
    guard = len(powers)
    if np.ndim(channel) != 3 or len(channel) != len(np.atleast_2d(samples)) or channel.shape[2] > guard + 1:
        wanted = f"(antennas, layers, up to {guard + 1} taps)"
        raise ValueError(f"the channel must be {wanted}, not {channel.shape}")
    if not noise >= 0:
        raise ValueError(f"noise = {noise}: a power cannot be negative")
    antennas, layers, _ = channel.shape
    if not recoverable(antennas, layers, block_symbols, guard):
        raise ValueError(f"{antennas} antennas give too few equations for the symbols of {layers} layers")
    period = block_symbols + guard
    response = block_response(channel, np.sqrt(power_profile(powers, period)[:block_symbols]), period)
    if noise:
        gram = response.conj().T @ response + noise * np.eye(response.shape[1])
        equalizer = np.linalg.solve(gram, response.conj().T)
    else:
        equalizer = np.linalg.pinv(response)
    return (as_blocks(samples, period) @ equalizer.T).reshape(-1, layers).T
