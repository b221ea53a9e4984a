"""Reed-Solomon codes over bytes, whole or shortened, with the highest power sent first.

The generator's roots are γ^(first + j) for j below `parity`, where γ = α^step. Logarithms are taken to the
base γ, so that the step appears nowhere else. A word is first divided by the generator, eight bytes to an
operation. Only one that leaves a remainder goes on to Berlekamp-Massey, Chien's search and Forney's formula.
"""

from functools import cache
from typing import Annotated, NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.types import I8_1D, I8_2D, Of

LENGTH = 255
_MOST_PARITY = 32
_LOG_ZERO = 2 * LENGTH  # stands for log 0: any sum that has it falls in the part of `exp` that holds zeros
_BYTE, _TOP = np.uint64(8), np.uint64(56)
_Words = Annotated[Array, Of(np.uint8, 2)]


class Code(NamedTuple):
    parity: int
    first: int
    exp: I8_1D
    log: I8_1D
    feedback: Annotated[Array, Of(np.uint64, 2)]
    """For each byte, its product with the generator, less the leading term, as four big-endian words."""


def powers(polynomial: int) -> Array:
    """α⁰ to α²⁵⁴, where α is a root of the field's polynomial."""
    values = [1]
    for _ in range(LENGTH - 1):
        values.append(values[-1] << 1 ^ (polynomial if values[-1] & 0x80 else 0))
    return np.array(values, np.int64)


@cache
def code(polynomial: int, parity: int, first: int, step: int = 1) -> Code:
    cycle = powers(polynomial)[step * np.arange(LENGTH) % LENGTH]
    exp, log = np.r_[cycle, cycle, np.zeros(_LOG_ZERO + 1, np.int64)], np.r_[_LOG_ZERO, np.argsort(cycle)]
    generator = np.ones(1, np.int64)
    for root in range(first, first + parity):
        generator = np.r_[generator, 0] ^ np.r_[0, exp[log[generator] + root % LENGTH]]
    products = np.zeros((256, _MOST_PARITY), np.uint8)
    products[:, :parity] = exp[log[:, None] + log[generator[1:]]]
    return Code(parity, first, exp, log, products.view(">u8").astype(np.uint64))


def dual_basis(polynomial: int, step: int) -> Array:
    """Each byte x in Berlekamp's representation: its bit k from the top is the trace of x·α^(step·k)."""
    cycle, exponents = powers(polynomial), np.arange(LENGTH)
    traces = np.bitwise_xor.reduce(cycle[np.outer(exponents, 2 ** np.arange(8)) % LENGTH], axis=1)
    table = np.zeros(256, np.uint8)
    table[cycle] = np.packbits(traces[(exponents[:, None] + step * np.arange(8)) % LENGTH], axis=1)[:, 0]
    return table


def correct(rs: Code, words: Array) -> Array:
    """Mends each row of `words` in place. Returns how many bytes changed, or -1 for a row beyond repair."""
    if not rs.parity < words.shape[1] <= LENGTH:
        raise ValueError(f"a word has {rs.parity + 1} to {LENGTH} bytes, not {words.shape[1]}")
    changed = np.empty(len(words), np.int64)
    _correct(rs, words, np.empty((6, _MOST_PARITY + 1), np.int64), changed)
    return changed


@entry
def _correct(rs: Code, words: _Words, scratch: I8_2D, changed: I8_1D) -> None:
    syndromes, locator = scratch[0], scratch[1]
    for n in range(len(words)):
        changed[n] = 0
        if _syndromes(rs, words[n], scratch[2], syndromes):
            degree = _berlekamp_massey(rs, syndromes, locator, scratch[2], scratch[3])
            found = 2 * degree <= rs.parity and _chien(rs, locator, degree, words.shape[1], scratch[2:])
            if found:
                _forney(rs, syndromes, locator, degree, scratch[4], scratch[5], words[n])
            changed[n] = degree if found else -1


@inline
def _times(rs: Code, a: int, b: int) -> int:
    return int(rs.exp[np.uintp(rs.log[np.uintp(a)] + rs.log[np.uintp(b)])])


@inline
def _value(rs: Code, polynomial: Array, terms: int, exponent: int) -> int:
    """At γ^exponent, with the lowest power first."""
    total = 0
    for k in range(terms - 1, -1, -1):
        total = rs.exp[np.uintp(rs.log[np.uintp(total)] + exponent)] ^ polynomial[k]
    return total


@kernel
def _syndromes(rs: Code, word: Array, remainder: Array, out: Array) -> bool:
    """S[j] = word(γ^(first + j)), from the word's remainder. False if they are all zero."""
    a = b = c = d = np.uint64(0)
    data = len(word) - rs.parity
    for n in range(data):
        row = rs.feedback[a >> _TOP ^ np.uint64(word[n])]
        a, b = (a << _BYTE | b >> _TOP) ^ row[0], (b << _BYTE | c >> _TOP) ^ row[1]
        c, d = (c << _BYTE | d >> _TOP) ^ row[2], d << _BYTE ^ row[3]
    differences = 0
    for n in range(rs.parity):
        remainder[rs.parity - 1 - n] = np.int64(a >> _TOP) ^ word[data + n]
        differences |= remainder[rs.parity - 1 - n]
        a, b, c, d = a << _BYTE | b >> _TOP, b << _BYTE | c >> _TOP, c << _BYTE | d >> _TOP, d << _BYTE
    if differences:
        for j in range(rs.parity):
            out[j] = _value(rs, remainder, rs.parity, (rs.first + j) % LENGTH)
    return differences != 0


@kernel
def _berlekamp_massey(rs: Code, syndromes: Array, locator: Array, earlier: Array, spare: Array) -> int:
    """The shortest Λ with Σ Λ[k]·S[n - k] = 0 for every n. Returns its length, the number of errors."""
    for k in range(rs.parity + 1):
        locator[k] = earlier[k] = k == 0
    degree, shift, last = 0, 1, 1
    for n in range(rs.parity):
        discrepancy = 0
        for k in range(degree + 1):
            discrepancy ^= _times(rs, locator[k], syndromes[n - k])
        if discrepancy:
            gain = rs.exp[rs.log[discrepancy] + LENGTH - rs.log[last]]
            for k in range(rs.parity + 1):
                spare[k] = locator[k]
            for k in range(shift, n + 2):
                locator[k] ^= _times(rs, gain, earlier[k - shift])
            if 2 * degree <= n:
                earlier, spare = spare, earlier
                degree, shift, last = n + 1 - degree, 0, discrepancy
        shift += 1
    return degree


@kernel
def _chien(rs: Code, locator: Array, degree: int, length: int, scratch: Array) -> bool:
    """Puts in row 2 the powers p with Λ(γ^-p) = 0, and says whether all of them lie inside the word."""
    logs, steps, places, terms, found = scratch[0], scratch[1], scratch[2], 0, 0
    for k in range(1, degree + 1):
        if locator[k]:
            logs[terms], steps[terms] = rs.log[locator[k]], k
            terms += 1
    for power in range(length):
        total = 1
        for k in range(terms):
            total ^= rs.exp[np.uintp(logs[k])]
            logs[k] += (LENGTH if logs[k] < steps[k] else 0) - steps[k]
        if total == 0:
            places[found] = power
            found += 1
            if found == degree:
                return True
    return False


@kernel
def _forney(
    rs: Code, syndromes: Array, locator: Array, degree: int, places: Array, evaluator: Array, word: Array
) -> None:
    """The error at X = γ^p is X^(1 - first)·Ω(1/X) / Λ'(1/X), where Ω = S·Λ mod x^degree."""
    for n in range(degree):
        evaluator[n] = 0
        for k in range(n + 1):
            evaluator[n] ^= _times(rs, locator[k], syndromes[n - k])
    for n in range(degree):
        inverse, slope = (LENGTH - places[n]) % LENGTH, 0
        for k in range(1, degree + 1, 2):
            slope ^= rs.exp[rs.log[locator[k]] + inverse * (k - 1) % LENGTH]
        scale = (inverse * (rs.first + LENGTH - 1) + LENGTH - rs.log[slope]) % LENGTH
        word[len(word) - 1 - places[n]] ^= rs.exp[rs.log[_value(rs, evaluator, degree, inverse)] + scale]
