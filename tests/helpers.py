"""Small tools that many tests use."""

import numpy as np

OWN_POINTS = np.outer([0.45 + 0.1j, 0.85 + 0.65j, 1.25 + 0.1j], 1j ** np.arange(4)).ravel()
OWN_POINTS /= np.sqrt(np.mean(abs(OWN_POINTS) ** 2))
"""Twelve that no standard has."""


def noise(seed, *shape):
    """Complex Gaussian samples of unit power."""
    rng = np.random.default_rng(seed)
    return ((rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5).astype(np.complex64)


def power_db(x):
    return 10 * np.log10(np.mean(np.abs(x) ** 2) + 1e-30)


def receive(receiver, samples, cuts=()):
    """Every output, with the input cut at these places and then flushed."""
    parts = np.split(samples, list(cuts), axis=-1)
    return [output for part in parts for output in receiver.process(part)] + receiver.flush()


def runs(outputs):
    """(input index, symbols) for each run."""
    starts = [n for n, output in enumerate(outputs) if not output.continues]
    return [
        (outputs[start].input_index, np.hstack([output.symbols for output in outputs[start:end]]))
        for start, end in zip(starts, [*starts[1:], None], strict=False)
    ]


def raised_cosine(t, rolloff):
    """Of unit peak. The nudge avoids the instants at which the formula is 0/0."""
    t = np.asarray(t, float) + 1e-7
    return np.sinc(t) * np.cos(np.pi * rolloff * t) / (1 - (2 * rolloff * t) ** 2)
