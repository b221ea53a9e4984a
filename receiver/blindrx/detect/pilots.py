"""Which carriers of an OFDM signal are pilots, and what they carry."""

from itertools import pairwise
from typing import Any

import numpy as np

from blindrx.arrays import Array
from blindrx.codes import wlan
from blindrx.detect.ofdm import Grid
from blindrx.dsp import ofdm
from blindrx.dsp.lines import power_of, vertex
from blindrx.results import Output

_SPAN = 48  # blocks over which the channel is taken to hold still
_BOOSTS = np.array([1, 4 / 3, 2**0.5, 2])


def find_pilots(grid: Grid) -> Array:
    """A mask of the used carriers. Pilots move together, or repeat from block to block; data do neither."""
    unit = grid.blocks / np.maximum(abs(grid.blocks), 1e-20)
    turns = (unit[1:] * unit[:-1].conj())[: 4 * _SPAN]
    together = abs(turns.conj().T @ turns) / len(turns)
    np.fill_diagonal(together, 0)
    limit = min(max(0.5, 4.2 / len(turns) ** 0.5), 0.9)
    pilots = (together.max(axis=1) > limit) | (abs(turns.mean(axis=0)) > limit)
    return np.asarray(pilots & (2 * pilots.sum() <= len(pilots)))


def pilot_settings(grid: Grid, pilots: Array, outputs: list[Output]) -> dict[str, Any] | None:
    """`pilots` and perhaps `pilot_polarity`, from a lock on the data carriers; None if they have no pattern.

    Nothing in the signal says which quarter turn of all the pilots is the true one. This takes the one
    that makes them most nearly positive.
    """
    sent = _equalized_pilots(grid, pilots, outputs)
    if sent is None:
        return None
    pattern = np.linalg.svd(sent, full_matrices=False)[2][0]
    course = sent @ pattern.conj()
    signs = np.where((course * course[0].conj()).real > 0, 1, -1)
    values = signs @ sent / len(signs)
    polarity = _polarity(signs)
    if polarity is None or power_of(sent - np.outer(signs, values)).mean() > 0.3 * power_of(values).mean():
        return None
    values = _BOOSTS[abs(_BOOSTS - np.median(abs(values))).argmin()] * _nearest_eighth(values)
    values = max((values * 1j**n for n in range(4)), key=lambda v: (round(v.real.sum(), 3), v[0].real))
    texts = [
        round(z.real, 4) if abs(z.imag) < 1e-6 else f"{z.real + 0:.4g}{z.imag:+.4g}j"
        for z in values.round(6).tolist()
    ]
    return {"pilots": dict(zip(grid.used[pilots].tolist(), texts, strict=True))} | polarity


def _nearest_eighth(values: Array) -> Array:
    return np.exp(0.25j * np.pi * np.rint(np.angle(values) / (np.pi / 4)))


def _equalized_pilots(grid: Grid, pilots: Array, outputs: list[Output]) -> Array | None:
    """(blocks, pilots), through the channel that the data carriers' symbols reveal."""
    data = ~pilots
    starts = [n for n, output in enumerate(outputs) if not output.continues] + [len(outputs)]
    runs = (outputs[a:b] for a, b in pairwise(starts))
    run = max(runs, key=lambda run: sum(output.symbols.size for output in run))
    z = np.concatenate([output.symbols[0] for output in run])
    z = z[: len(z) // data.sum() * data.sum()].reshape(-1, data.sum())
    near = round((run[0].input_index - grid.first) * grid.spacing * grid.size / (grid.size + grid.prefix))

    def paired(shift: int) -> tuple[Array, Array]:
        received, decided = grid.blocks[max(shift, 0) :], z[max(-shift, 0) :]
        count = min(len(received), len(decided))
        return received[:count], decided[:count]

    def agreement(pair: tuple[Array, Array]) -> float:
        products = (pair[0][:, data] * pair[1].conj())[:_SPAN]
        return float(abs(np.sum(products[:, 1:] * products[:, :-1].conj())))

    received, decided = max(map(paired, range(near - 2, near + 3)), key=agreement)
    if len(received) < 8:
        return None
    parts = np.array_split(np.arange(len(received)), -(-len(received) // _SPAN))
    return np.concatenate([_through_channel(grid, pilots, received[part], decided[part]) for part in parts])


def _undrift(carriers: Array, pilots: Array, products: Array) -> Array:
    """What removes the growing slope across carriers that a clock offset causes."""
    half = len(products) // 2
    moved = np.zeros(8 * (carriers[-1] - carriers[0] + 1), complex)
    moved[carriers[~pilots]] = (products[half : 2 * half] * products[:half].conj()).sum(axis=0)
    delays = abs(np.fft.fftshift(np.fft.fft(moved)))
    slope = (vertex(delays, int(delays.argmax())) / len(moved) - 0.5) / half
    return np.asarray(np.exp(-2j * np.pi * slope * np.outer(np.arange(len(products)), carriers)))


def _through_channel(grid: Grid, pilots: Array, received: Array, decided: Array) -> Array:
    received = received * _undrift(grid.used, pilots, received[:, ~pilots] * decided.conj())
    products = received[:, ~pilots] * decided.conj()
    phases = np.linalg.svd(products, full_matrices=False)[0][:, 0]
    phases /= np.maximum(abs(phases), 1e-20)
    response = phases.conj() @ products / power_of(decided).sum(axis=0)
    carriers = grid.used[~pilots]
    step = np.vdot(response[:-1], response[1:] * (np.diff(carriers) == 1))
    delay = -np.angle(step) * grid.size / (2 * np.pi)
    delays = delay + np.arange(-grid.prefix, grid.prefix + 1) * 0.75
    taps = ofdm.impulse_response(response, carriers, grid.size, delays)
    at_pilots = ofdm.delay_response(grid.used[pilots], grid.size, delays) @ taps
    return np.asarray(received[:, pilots] / np.outer(phases, at_pilots))


def _polarity(signs: Array) -> dict[str, Any] | None:
    """The setting that gives this sequence of signs, allowing a few errors."""

    def fits(sequence: Array) -> bool:
        repeated = np.resize(sequence, len(signs) + len(sequence) - 1)
        return bool(abs(np.correlate(repeated, signs)).max() > 0.9 * len(signs))

    if fits(np.ones(1)):
        return {}
    for period in range(2, len(signs) // 3 + 1):
        sequence = np.where(np.bincount(np.arange(len(signs)) % period, signs) >= 0, 1, -1)
        if period != len(wlan.POLARITY) and np.mean(np.resize(sequence, len(signs)) == signs) > 0.95:
            return {"pilot_polarity": sequence.tolist()}
    return {"pilot_polarity": "802.11"} if fits(np.array(wlan.POLARITY)) else None
