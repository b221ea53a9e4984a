"""No samples make `process` raise, under any valid settings of any method."""

import numpy as np
import pytest

from blindrx import Receiver, SettingsError, waveforms
from blindrx.sim.radio import Radio
from tests.helpers import noise

METHODS = [(name, method) for name in waveforms.names() for method in waveforms.settings_class(name).METHODS]
CHOICES = {
    "constellation": ["bpsk", "qpsk", "8psk", "16qam", "4pam", "16apsk", "oqpsk", "unknown"],
    "equalizer_taps": [2, 7, 40],
    "min_mer_db": [0, 15],
    "swap_iq": [True],
}


def damaged(samples, rng):
    """The signal in pieces, of which some are zeros, faint, huge, constant, a tone, noise or not numbers."""
    pieces = np.split(samples.copy(), np.sort(rng.integers(samples.shape[1], size=12)), axis=1)
    for piece in pieces:
        short, count = piece[:, : rng.choice([1, 200, len(piece[0])])], piece.shape[1]
        kind = rng.integers(12)
        if kind < 4:
            short *= [0, 1e-25, 1e-6, 1e18][kind]
        elif kind < 7:
            short[:] = [1, np.nan, np.inf][kind - 4]
        elif kind < 9:
            piece[:] = np.exp(0.5j * np.pi * np.arange(count)) if kind == 7 else noise(kind, *piece.shape)
    return pieces


@pytest.mark.parametrize(("waveform", "method"), METHODS)
def test_degenerate_input_raises_nothing_and_gives_only_finite_symbols(waveform, method):
    rng, fields = (
        np.random.default_rng(METHODS.index((waveform, method))),
        waveforms.settings_class(waveform).model_fields,
    )
    for trial in range(6 if method == "auto" else 2):
        radio = Radio(waveform, seed=trial)
        values = {
            k: v[rng.integers(len(v))] for k, v in CHOICES.items() if k in fields and rng.random() < 0.3
        }
        try:
            receiver = Receiver(waveform, **radio.values | values | {"method": method})
        except SettingsError:
            continue
        outputs = []
        for piece in damaged(radio.read(30_000)[0], rng):
            outputs += receiver.process(piece) + (receiver.flush() if rng.random() < 0.1 else [])
            assert receiver.status.reason
        for output in outputs + receiver.flush():
            assert np.isfinite(output.symbols).all()
            assert (np.isfinite(output.noise) & (output.noise > 0)).all()
