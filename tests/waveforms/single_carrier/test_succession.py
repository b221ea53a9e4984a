"""What came before a signal, or comes after it, must not pass for a part of it."""

import numpy as np
import pytest
from scipy import signal

from blindrx.sim.scoring import score
from tests.helpers import noise, receive
from tests.waveforms.single_carrier.air import data, new_receiver, on_air


def rms(x):
    return np.sqrt(np.mean(abs(x) ** 2))


@pytest.mark.parametrize("name", ["qpsk", "16qam"])
def test_a_tone_that_follows_at_once_does_not_continue_the_run(name):
    rng, x = np.random.default_rng(0), on_air(data(name, 3000), 28)
    for _ in range(25):
        cycles = rng.uniform() + rng.choice([-1, 1]) * rng.uniform(0.01, 0.05) / 4 * np.arange(12_000)
        tone = rms(x) * rng.uniform(0.6, 1.6) * (np.exp(2j * np.pi * cycles) + 0.05 * noise(1, len(cycles)))
        outputs = receive(new_receiver(name), np.r_[x, tone])
        assert 2950 < sum(output.symbols.size for output in outputs) < 3150


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk"])
def test_the_end_of_a_strong_signal_misleads_neither_carrier_nor_clock(name):
    rng, sent = np.random.default_rng(0), data(name, 1500)
    x = on_air(sent, 20)
    for seed in range(120):
        before = rms(x) * 10 ** rng.uniform(1, 3) * noise(seed, rng.integers(100, 3000))
        result = score(receive(new_receiver(name), np.r_[before, x]), sent[None])
        assert result.error_rate < 0.02


def test_a_burst_does_not_inherit_the_clock_of_another_sender():
    first = signal.resample_poly(on_air(data("qpsk", 2000, 1), 20), 250, 251)  # 4,000 ppm fast
    sent = data("qpsk", 2000)
    before = np.r_[first, 0.1 * rms(first) * noise(1, 4000)]
    outputs = receive(new_receiver(), np.r_[before, on_air(sent, 20)])
    result = score([output for output in outputs if output.input_index > len(before) - 1000], sent[None])
    assert (result.runs, result.symbols > 1950, result.mer_db > 19.3) == (1, True, True)


def test_the_stated_carrier_is_not_that_of_the_junk_after_a_burst():
    for seed in range(20):
        x = on_air(data("qpsk", 1500, seed), 20, 0.01)
        outputs = receive(new_receiver(), np.r_[x, rms(x) * noise(seed, 4000)])
        assert [output.carrier_offset for output in outputs] == pytest.approx([12] * len(outputs), abs=1)
