"""The tracking kernels against plain NumPy."""

import numpy as np
import pytest

from blindrx.arrays import aligned
from blindrx.dsp import fir, lock
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.carrier import chirp
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import kernel
from blindrx.waveforms.single_carrier.taps import new_taps, newton_step, preconditioner, rails
from blindrx.waveforms.single_carrier.track import dfe
from blindrx.waveforms.single_carrier.track.follower import follow, new_follower, restart_follower
from blindrx.waveforms.single_carrier.track.state import FORWARD, OUTPUT, new_work
from tests.helpers import noise, power_db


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


def started(name, stated, span):
    follower = new_follower(alphabet_of(name).slicer, 128, 8)
    restart_follower(follower, 1 + 0j, stated, span, 0.0)
    return follower


def followed(name, z, stated):
    follower = started(name, stated, 128)
    out, verdicts = [], []
    for at in range(0, len(z), 128):
        follower.work[FORWARD, :128] = z[at : at + 128]
        verdicts.append(follow(follower, 128, dfe.new_table(0), 0))
        out.append(follower.work[OUTPUT, :128].copy())
    return np.concatenate(out), verdicts


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "64qam", "16apsk"])
def test_the_loops_pull_in_phase_gain_and_frequency(name):
    sent = np.random.default_rng(1).choice(alphabet_of(name).points, 2560)
    z = (sent + 0.01 * noise(2, 2560)) * 1.03 * np.exp(1j * (0.03 + 4e-4 * np.arange(2560)))
    out, verdicts = followed(name, z, 1e-4)
    assert power_db((out - sent)[-512:]) == pytest.approx(-40, abs=1)
    assert verdicts[-1] == lock.GOOD


@pytest.mark.parametrize(("name", "stated"), [("qpsk", 0.01), ("bpsk", 0.5), ("16apsk", 0.03)])
def test_cruising_gives_what_steering_at_each_stride_would(name, stated):
    sent, n = np.random.default_rng(1).choice(alphabet_of(name).points, 12_800), np.arange(12_800)
    z = (sent + stated**0.5 * noise(2, 12_800)) * (1 + 5e-6 * n) * np.exp(1e-4j * n)
    cruising, steering = started(name, stated, 2048), started(name, stated, 2048)
    apart = []
    for tile in z.reshape(-1, 128):
        steering.now.loops.has_tail = False  # which rules cruising out
        for follower in (cruising, steering):
            follower.work[FORWARD, :128] = tile
            follow(follower, 128, dfe.new_table(0), 0)
        apart.append(cruising.work[OUTPUT, :128] - steering.work[OUTPUT, :128])
    assert -90 < power_db(np.array(apart)) < 10 * np.log10(stated) - 25


def test_a_chirp_keeps_its_phase_over_many_cycles():
    t = np.arange(30_001) - 15_000
    assert chirp(0.3, -1e-5, 30_001) == pytest.approx(np.exp(2j * np.pi * (0.3 * t - 5e-6 * t**2)), abs=2e-5)


@pytest.mark.parametrize("place", [1290, 1350, 1404])
def test_a_step_in_frequency_is_followed_wherever_in_a_tile_it_falls(place):
    sent = np.random.default_rng(1).choice([-1, 1], 2560)
    z = (sent + 0.2 * noise(2, 2560)) * np.exp(0.2j * np.maximum(np.arange(2560) - place, 0))
    out, verdicts = followed("bpsk", z, 0.04)
    assert np.mean(np.sign(out.real) != sent) < 0.002
    assert lock.LOST not in verdicts


@pytest.mark.parametrize("is_real", [False, True])
def test_a_newton_step_reaches_the_least_squares_fit(is_real):
    lags, rows = 8, aligned(2, 640)
    rows[:] = noise(3, 2, 640)
    y = np.hstack([np.lib.stride_tricks.sliding_window_view(row, lags)[:512] for row in rows])
    true = noise(4, 2, lags)
    wanted = y @ true.ravel()
    own = fir.padded(rails(rows) if is_real else rows)
    inverse = preconditioner(fir.covariance(own, 512, (lags,) * len(own)), lags, is_real, 1e-6)
    errors, gradient, step = aligned(640), new_taps(2, lags), new_taps(2, lags)
    errors[:512] = wanted.real if is_real else wanted
    one_step(rows, errors, inverse, gradient, step)
    assert step.rows == pytest.approx(true, abs=2e-3)


@kernel(allocates=True)
def one_step(rows, errors, inverse, gradient, step):
    newton_step(rows, 0, errors, 512, inverse, gradient, step)


def test_a_gain_that_has_run_away_ends_the_run_with_no_symbols():
    follower = started("qpsk", 0.3, 128)
    follower.now.loops.gain, follower.work[FORWARD, :128] = 1e3, noise(1, 128)
    assert follow(follower, 128, dfe.new_table(0), 0) == lock.LOST
    assert not follower.work[OUTPUT, :128].any()
