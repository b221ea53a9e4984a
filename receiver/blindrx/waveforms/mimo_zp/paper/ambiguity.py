"""Resolving the unitary mixing of layers that second-order statistics leave.

Equalizing with an estimate Ĥ = H Aᴴ gives outputs z = A s. Each function here finds that A, so the
symbols are Aᴴ z, and `remix(estimate, A)` is the channel.
"""

import itertools

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.alphabet import alphabet_of

_MOST_SWEEPS = 20
_SETTLED = 1e-6  # the sine of a rotation that is not worth making


def nearest_unitary(matrix: Array) -> Array:
    """The polar factor."""
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left @ right)


def remix(channel: Array, mixing: Array) -> Array:
    """The channel from the layers s, where `channel` is that from `mixing @ s`."""
    return np.asarray(np.einsum("jkl,km->jml", channel, mixing))


def mixing_from_pilot(outputs: Array, pilot: Array) -> Array:
    """From the (layers, m) outputs for a known block. This fixes each layer's place and phase too."""
    if np.ndim(pilot) != 2 or np.shape(outputs) != np.shape(pilot):
        raise ValueError(f"outputs {np.shape(outputs)} and pilot {np.shape(pilot)} must both be (layers, m)")
    if np.linalg.matrix_rank(pilot) < len(pilot):
        raise ValueError("the pilot's rows must be linearly independent, to tell the layers apart")
    return nearest_unitary(outputs @ np.linalg.pinv(pilot))


def mixing_from_constellation(outputs: Array, constellation: str) -> Array:
    """Blindly, from (layers, n) outputs with no carrier offset.

    The layers' order stays unknown, and so does a symmetry of the constellation for each of them.
    """
    alphabet = alphabet_of(constellation)
    mixing = nearest_unitary(independent_mixing(outputs))
    moments = np.mean((mixing.conj().T @ outputs) ** alphabet.symmetry, axis=1)
    phases = np.angle(moments / np.mean(alphabet.points**alphabet.symmetry)) / alphabet.symmetry
    return np.asarray(mixing * np.exp(1j * phases))


def independent_mixing(outputs: Array) -> Array:
    """Any invertible mixing, up to each layer's place and phase, by JADE (Cardoso and Souloumiac).

    The cumulants cum(zᵢ, zⱼ*, zₖ, zₗ*) of independent layers vanish unless all four indices agree.
    A common carrier offset does not change them, except for BPSK, from which it must be removed first.
    """
    if np.ndim(outputs) != 2 or outputs.shape[1] < len(outputs):
        raise ValueError(f"outputs must be (layers, n), with n well above layers, not {np.shape(outputs)}")
    layers, count = outputs.shape
    strengths, directions = np.linalg.eigh(outputs @ outputs.conj().T / count)
    scales = np.sqrt(np.maximum(strengths, 1e-12 * strengths[-1] + 1e-300))
    z = (directions / scales).conj().T @ outputs
    pairs = (z[:, None] * z.conj()).reshape(layers**2, count)
    eye, improper = np.eye(layers), z @ z.T / count
    cumulants = (
        (pairs @ pairs.T / count).reshape((layers,) * 4)
        - np.einsum("ij,kl->ijkl", eye, eye)
        - np.einsum("il,kj->ijkl", eye, eye)
        - np.einsum("ik,jl->ijkl", improper, improper.conj())
    )
    rotation = _joint_diagonalizer(cumulants.reshape(layers**2, layers, layers))
    return np.asarray(directions * scales @ rotation)


def _joint_diagonalizer(matrices: Array) -> Array:
    """The unitary V that makes every Vᴴ M V as diagonal as can be, by Jacobi rotations."""
    size = matrices.shape[1]
    total = np.eye(size, dtype=complex)
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for p, q in itertools.combinations(range(size), 2):
            upper, lower = matrices[:, p, q], matrices[:, q, p]
            terms = np.array([matrices[:, p, p] - matrices[:, q, q], upper + lower, 1j * (lower - upper)])
            axis = np.linalg.eigh((terms @ terms.conj().T).real)[1][:, -1]
            x, y, z = axis if axis[0] >= 0 else -axis
            cosine = np.sqrt((1 + x) / 2)
            sine = (y - 1j * z) / (2 * cosine)
            turn = np.eye(size, dtype=complex)
            turn[np.ix_([p, q], [p, q])] = [[cosine, -sine.conjugate()], [sine, cosine]]
            matrices, total = turn.conj().T @ matrices @ turn, total @ turn
            largest = max(largest, abs(sine))
        if largest < _SETTLED:
            break
    return total
