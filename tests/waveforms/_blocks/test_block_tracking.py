"""The tracker's kernels against NumPy, and what they spend on a still channel."""

import numpy as np
import pytest

from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.buffer import SampleBuffer
from blindrx.sim.channel import gaussian
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.refine import from_channel, from_symbols
from blindrx.waveforms._blocks.equalizer import design
from blindrx.waveforms._blocks.extrinsic import extrinsic
from blindrx.waveforms._blocks.layout import BlockFormat, BlockLink
from blindrx.waveforms._blocks.taps import fit_taps
from blindrx.waveforms._blocks.track import bank, channel, state
from blindrx.waveforms._blocks.track.tracker import BlockSolution
from tests.waveforms._blocks.test_block_maths import LINKS, QPSK, draw, send


def tracked(format, taps, branches, noise):
    """A tracker that was acquired on the first 200 blocks, and has done all of them."""
    samples, buffer = branches.astype(np.complex64), SampleBuffer(len(branches))
    window, link = samples[:, : 200 * format.period], BlockLink(format, QPSK, taps.shape[2] - 1)
    fit = from_symbols(Capture.of(window, 1), link, *from_channel(window, format, 0, taps, noise))
    buffer.append(samples)
    tracker = BlockSolution(fit, 0, 1.0)(0)
    assert not tracker.advance(buffer.view(), False).verdicts.any()
    return tracker


@pytest.mark.parametrize(("name", "noise"), [("bpsk", 1.0), ("qpsk", 0.5), ("16qam", 0.1), ("32apsk", 0.05)])
def test_extrinsic_means_know_the_symbol_and_nothing_of_its_noise(name, noise):
    rng, alphabet = np.random.default_rng(0), alphabet_of(name)
    sent, error = rng.choice(alphabet.points, 200_000), np.sqrt(noise) * gaussian(rng, 200_000)
    means, power = extrinsic(sent + error, np.array([noise]), alphabet)
    assert abs(np.vdot(means, error)) < 0.1 * abs(np.vdot(alphabet.decide(sent + error), error))
    assert np.vdot(means, sent).real / len(sent) == pytest.approx(power[0], abs=0.025)
    assert np.mean(abs(means) ** 2) == pytest.approx(power[0], abs=0.025)


def test_taps_from_extrinsic_means_lack_the_bias_of_those_from_decisions():
    format, taps = BlockFormat(np.eye(16), 4), np.array([[[0.8, 0.5j, -0.33]]])
    branches, _ = send(np.random.default_rng(0), format, taps, 6000, 0.3)
    equalizer = design(format, taps, 0.3)
    z = equalizer.apply(branches, 0, 20)[0]
    soft, hard = (
        np.linalg.norm(fit_taps(branches, 0, format.encode(known), 3).taps - taps)
        for known in (extrinsic(z, equalizer.noise[:, None], QPSK)[0], QPSK.decide(z))
    )
    assert soft < 0.03 < 0.06 < hard


@pytest.mark.parametrize("name", LINKS)
def test_the_kernel_designs_the_equalizer_that_numpy_does(name):
    format, taps, branches, _ = draw(name, 200, 0.003)
    tracker = tracked(format, taps, branches, 0.003)
    work, s = tracker._work, tracker._work.s
    reference = design(format, work.designed.T.reshape(len(taps), format.layers, -1), s.designed_noise)
    weights = tracker._filter.weights.reshape(len(taps), s.width, format.layers, -1)[..., : format.size]
    assert s.start == reference.start
    assert np.allclose(weights.transpose(2, 3, 0, 1), reference.weights, atol=2e-3)
    designed = work.outputs[state.DESIGNED].reshape(format.layers, -1)[:, : format.size]
    assert np.allclose(designed, reference.noise, rtol=2e-3)


def test_each_lane_is_a_kalman_filter():
    rng, filters = np.random.default_rng(0), bank.new_bank(np.zeros((3, 1, 1)), 0.01, 4)
    upper, lane = np.triu_indices(3), 12
    x, p = np.zeros(3, complex), np.zeros((3, 3))
    p[upper] = filters.covariance[:, lane]
    for time, value in zip(rng.uniform(0.2, 2, 30), gaussian(rng, 30), strict=True):
        step, variance = (
            np.array([[1, time, time**2 / 2], [0, 1, time], [0, 0, 1]]),
            0.02 / filters.reference[0],
        )
        x, p = step @ x, step @ p @ step.T + time * np.diag(bank._PROCESS[:, lane])
        gain = p[0] / (p[0, 0] + variance)
        x, p = x + gain * (value - x[0]), p - np.outer(gain, p[0])
        bank.predict(filters, time)
        bank.correct(filters, np.array([[value]], np.complex64), 0.02, 1.0, np.inf)
    assert np.allclose(filters.states[:, lane] + 1j * filters.states[:, 16 + lane], x, atol=1e-4)
    assert np.allclose(filters.covariance[:, lane], p[upper])


def test_a_still_channel_is_seldom_measured():
    format, taps, branches, _ = draw("zero", 6000, 0.003)
    assert tracked(format, taps, branches, 0.003)._work.s.interval > channel.LONGEST_INTERVAL / 4


def test_an_echo_that_moves_is_followed_for_long_while_the_other_lags_are_averaged():
    format, rng = BlockFormat(np.eye(16), 4), np.random.default_rng(0)
    direct, _ = send(rng, format, np.ones((1, 1, 1)), 20_000)
    echo = 0.2 * np.exp(1e-4j * np.arange(direct.shape[1])) * np.roll(direct, 2)
    branches = direct + echo + 0.05 * gaussian(rng, *direct.shape)
    work = tracked(format, np.array([[[1, 0, 0.2, 0, 0]]]), branches, 0.003)._work
    assert work.tap_bank.elected[work.s.low + 2] > 0
    assert np.count_nonzero(work.tap_bank.elected) <= 4
    assert work.s.error < 1.15 * 0.05**2 / 0.96
    assert 0.8 < work.s.gain < 1.25
