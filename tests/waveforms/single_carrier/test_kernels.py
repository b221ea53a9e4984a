"""The tracking kernels against plain NumPy."""

import numpy as np
import pytest

from blindrx.dsp import fir
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import kernel
from blindrx.waveforms.single_carrier.acquire.wiener import Design
from blindrx.waveforms.single_carrier.track import block_rls, dfe, phase_loop
from blindrx.waveforms.single_carrier.track.state import DECIDED, FORWARD, OUTPUT, new_work
from tests.helpers import noise, power_db


@pytest.mark.parametrize("lags", [4, 8, 16, 21])
@pytest.mark.parametrize("width", [0.08, 0.3])
def test_feedback_in_vectors_cancels_the_past_symbols(lags, width):
    sent = np.random.default_rng(lags).choice(alphabet_of("16qam").points, 256 + lags).astype(np.complex64)
    taps, work, table = 0.4 * noise(1, lags), new_work(128, lags), dfe.new_table(lags)
    forward = sent[lags:] - np.correlate(sent[:-1], taps.conj())
    loop = phase_loop.new_loop(1, 1e-3, 0.6)
    loop.bandwidth = width
    for at in (0, 128):
        dfe.load_feedback(taps, sent[at : at + lags], table, work)
        work[FORWARD, :128] = forward[at : at + 128]
        phase_loop.decide_tile(loop, work, 128, table, alphabet_of("16qam").slicer)
        assert work[OUTPUT, :128] == pytest.approx(sent[lags + at :][:128], abs=1e-3)


@kernel(allocates=True)
def feed_back_tile(work, table, slicer):
    dfe.rewind_feedback(work, table)
    for n in range(0, 128, 8):
        v.store(work, (OUTPUT, n), dfe.feed_back(v.load(work, (FORWARD, n)), work, n, table, slicer))
    dfe.carry_feedback(work, table, 128)


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "64qam"])
@pytest.mark.parametrize("lags", [1, 8, 21])
def test_feedback_on_noise_decides_as_one_symbol_at_a_time_would(name, lags):
    """In noise the guesses are wrong, so every group has to settle."""
    alphabet, forward, taps = alphabet_of(name), noise(2, 256), 0.7 * noise(3, lags)
    decided, expected = list(alphabet.decide(noise(4, lags))), []
    for sample in forward:
        expected.append(sample + taps @ decided[-lags:])
        decided.append(alphabet.decide(np.array(expected[-1:]))[0])
    work, table = new_work(128, lags), dfe.new_table(lags)
    dfe.load_feedback(taps, np.array(decided[:lags], np.complex64), table, work)
    for at in (0, 128):
        work[FORWARD, :128] = forward[at : at + 128]
        feed_back_tile(work, table, alphabet.slicer)
        assert work[OUTPUT, :128] == pytest.approx(np.array(expected[at : at + 128]), abs=1e-4)


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "64qam"])
def test_the_loop_pulls_in_phase_gain_and_frequency(name):
    alphabet = alphabet_of(name)
    sent = np.random.default_rng(1).choice(alphabet.points, 1280)
    z = (sent + 0.01 * noise(2, 1280)) * 1.03 * np.exp(1j * (0.05 + 4e-4 * np.arange(1280)))
    loop, work = phase_loop.new_loop(1, 1e-4, alphabet.spacing), new_work(128)
    for at in range(0, 1280, 128):
        work[FORWARD, :128] = z[at : at + 128]
        phase_loop.decide_tile(loop, work, 128, dfe.new_table(0), alphabet.slicer)
    assert work[DECIDED, :128] == pytest.approx(sent[-128:], abs=1e-6)
    assert power_db(work[OUTPUT, :128] - sent[-128:]) == pytest.approx(-40, abs=1)
    assert loop.frequency / 8 == pytest.approx(4e-4, rel=0.3)


def test_block_rls_is_the_least_squares_fit_to_all_its_tiles():
    lags, history = 5, noise(3, 3, 600)
    y = np.hstack([np.lib.stride_tricks.sliding_window_view(row, lags)[:512] for row in history[:2]])
    wanted = y @ noise(4, 10) + 0.1 * noise(5, 512)
    first = np.linalg.lstsq(y[:128], wanted[:128])[0].reshape(2, lags)
    design = Design(0, first, fir.covariance(history[:2, : 127 + lags], [lags] * 2)[0], 0.01)
    learner = block_rls.new_learner(design, 128, 1, block_rls.LONGEST_SPAN)
    for at in (128, 256, 384):
        errors = wanted[at : at + 128] - y[at : at + 128] @ learner.taps.ravel()
        block_rls.learn(learner, history, at, errors, 128, 1.0)
    assert learner.taps.ravel() == pytest.approx(np.linalg.lstsq(y, wanted)[0], abs=1e-4)
