"""Chen and Lin, "Blind-Channel Identification for MIMO Single-Carrier Zero-Padding Block-Transmission
Systems" (2008), as functions on recorded, block-aligned samples.

    powers = optimal_powers(guard, tau)
    covariance = block_covariance(samples, block_symbols + guard)
    noise = estimate_noise(covariance, antennas)
    products = least_squares_products(covariance, antennas, powers, noise)
    channel = channel_from_products(products, antennas, layers)
    outputs = equalize(samples, channel, powers, block_symbols, noise)
    mixing = mixing_from_constellation(outputs, "qpsk")
    symbols, channel = mixing.conj().T @ outputs, remix(channel, mixing)

Samples are (antennas, n), symbols (layers, m), and channels (antennas, layers, taps).
"""

from blindrx.waveforms.mimo_zp.layout import noise_gain, optimal_powers
from blindrx.waveforms.mimo_zp.paper.ambiguity import mixing_from_constellation, mixing_from_pilot, remix
from blindrx.waveforms.mimo_zp.paper.equalization import equalize, recoverable
from blindrx.waveforms.mimo_zp.paper.identification import (
    block_covariance,
    channel_from_products,
    estimate_noise,
    least_squares_products,
    triangular_products,
)
from blindrx.waveforms.mimo_zp.paper.subspace import subspace_channel

__all__ = [
    "block_covariance",
    "channel_from_products",
    "equalize",
    "estimate_noise",
    "least_squares_products",
    "mixing_from_constellation",
    "mixing_from_pilot",
    "noise_gain",
    "optimal_powers",
    "recoverable",
    "remix",
    "subspace_channel",
    "triangular_products",
]
