"""The direct equalizers (section III of the paper), in the notation of `statistics`.

They exist when the subchannels share no root and (order + 1)(subchannels − 1) ≥ the channel's order, and
work when its first tap stands clear of the noise. The output's phase is unknown unless that tap was given.
"""

import numpy as np
from numpy.typing import ArrayLike

from blindrx.arrays import Array
from blindrx.waveforms.single_carrier.paper.notation import as_rows, to_taps, whole
from blindrx.waveforms.single_carrier.paper.statistics import FLOOR, Statistics, colour_filter


def zero_forcing(statistics: Statistics, delay: int = 0) -> Array:
    """The zero-forcing equalizer of least norm, g = R_x⁺ p_d (eqs. 17 and 26), as (antennas, taps)."""
    return to_taps(statistics.signal_solve(statistics.column(delay)), statistics.antennas)


def mmse(statistics: Statistics, delay: int = 0) -> Array:
    """The Wiener equalizer, g = R⁻¹ p_d (eqs. 32 and 33, with the first conjugate restored)."""
    return to_taps(np.linalg.solve(statistics.covariance, statistics.column(delay)), statistics.antennas)


def zf_mmse(statistics: Statistics, delay: int = 0) -> Array:
    """The zero-forcing equalizer that passes the least noise. In white noise it is `zero_forcing`.

    Eq. 36 inverts a matrix that is singular whenever there is a choice. With the signal eigenvectors U
    the same constraint is Uᴴg = Uᴴg_ZF, whence g = R_v⁻¹U (UᴴR_v⁻¹U)⁻¹ Uᴴg_ZF.
    """
    basis = statistics.split[2]
    whitened = np.linalg.solve(statistics.lagged(statistics.noise_shape, 0), basis)
    constraint = basis.conj().T @ statistics.signal_solve(statistics.column(delay))
    return to_taps(whitened @ np.linalg.solve(basis.conj().T @ whitened, constraint), statistics.antennas)


def delay_errors(statistics: Statistics) -> Array:
    """The blind estimate of the MMSE equalizer's error at each delay, 1 − p_dᴴR⁻¹p_d (eq. 41).

    Eq. 43 finds p_d by correlating the input with the output at delay 0. The two share their noise, and the
    window explains that output fully at d = 0, which would always win. So the noise's share is taken out.
    """
    columns = np.stack([statistics.column(delay) for delay in range(statistics.max_delay + 1)], axis=1)
    return np.asarray(1 - np.sum(columns.conj() * np.linalg.solve(statistics.covariance, columns), 0).real)


def best_delay(statistics: Statistics) -> int:
    """The delay with the least estimated error (eq. 42)."""
    return int(np.argmin(delay_errors(statistics)))


def iir_zf_mmse(
    channel: ArrayLike,
    delay: int = 0,
    oversampling: int = 2,
    *,
    noise_colour: ArrayLike | None = None,
    symbols: int = 256,
) -> Array:
    """The frequency response of the ZF-MMSE equalizer of unlimited length for a known channel (eq. 37).

    It has shape (antennas, symbols · oversampling), in FFT order. Its inverse FFT gives taps as `equalize`
    takes them, wrapped round; how fast they die away shows what order and delay an FIR equalizer needs.
    """
    h, colour = as_rows("channel", channel), colour_filter(noise_colour)
    least = -(-max(h.shape[1], len(colour)) // whole("oversampling", oversampling, 1))
    points = whole("symbols", symbols, least) * oversampling
    response = np.fft.fft(h, points)
    matched = response.conj() / (np.abs(np.fft.fft(colour, points)) ** 2 + FLOOR)
    folded = (matched * response).real.reshape(-1, symbols).sum(0)
    if not folded.min() > FLOOR**2 * folded.max():
        raise ValueError("the subchannels share a root on the unit circle: no equalizer can force zeros")
    lag = (delay + 1) * oversampling - 1  # outputs are taken at the last sample of a frame
    turn = np.exp(-2j * np.pi * lag * np.arange(points) / points)
    return np.asarray(oversampling * turn * matched / np.tile(folded, oversampling))
