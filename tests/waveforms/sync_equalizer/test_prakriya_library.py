import numpy as np
import pytest

from blindrx.waveforms.sync_equalizer import prakriya
from blindrx.waveforms.sync_equalizer.paper.windows import recorded_moments, running_moments
from tests.papers.prakriya import CHANNEL, burst, delay_of, error, gaussian

FRAMING = {"block_symbols": 6, "guard": 2, "length": 8}


def test_theorem_1_alone_mixes_delays_a_block_apart_and_theorem_2_does_not():
    signal = burst(np.random.default_rng(0), 40, np.inf)
    windows = signal.windows(8)
    alone = prakriya.quadratic_equalizer(windows, 1)
    response = abs(sum(map(np.convolve, alone.taps, CHANNEL)))
    assert np.flatnonzero(response > 1e-6).tolist() == [1, 9]
    assert error(prakriya.paired_equalizers(windows, 1, 8)[0], signal, 1) < 1e-20


@pytest.mark.parametrize(("order", "failing"), [(2, 0), (4, 7)])
def test_theorem_3_with_a_wrong_order_fails_at_one_phase_only(order, failing):
    signal = burst(np.random.default_rng(1), 60, np.inf)
    pairs = [prakriya.paired_equalizers(signal.windows(8), r, order)[0] for r in range(8)]
    assert [r for r, equalizer in enumerate(pairs) if error(equalizer, signal, r) > 1e-12] == [failing]


@pytest.mark.parametrize("kind", ["zero", "cyclic"])
@pytest.mark.parametrize(("order", "length"), [(3, 4), (3, 12), (10, 24)])
def test_the_search_finds_a_single_delay_from_any_start(kind, order, length):
    rng = np.random.default_rng(2)
    channel = gaussian(rng, 2, order + 1)
    signal = burst(rng, 120, np.inf, kind, channel)
    for start in (0, 3):
        equalizer = prakriya.searched_equalizer(signal.windows(length, start=start), order)
        delay = delay_of(equalizer, channel)
        assert delay % 8 == (equalizer.phase + start) % 8
        assert error(equalizer, signal, delay) < 0.02


def test_oversampled_branches_serve_as_antennas():
    rng = np.random.default_rng(3)
    channel = gaussian(rng, 12).reshape(4, 3).T  # one antenna at three samples a symbol
    signal = burst(rng, 30, np.inf, channel=channel)
    assert error(prakriya.quadratic_equalizer(signal.windows(3), 2), signal, 2) < 1e-20


def test_folding_takes_a_known_carrier_offset():
    signal = burst(np.random.default_rng(4), 30, np.inf, "cyclic")
    turned = signal._replace(samples=signal.samples * np.exp(0.2j * np.arange(240)))
    right, wrong = (turned.windows(8, carrier_offset=f) for f in (0.1 / np.pi, 0.0))
    assert prakriya.quadratic_equalizer(right, 3).residual < 1e-12
    assert prakriya.quadratic_equalizer(wrong, 3).residual > 0.01


def test_the_residual_estimates_the_error():
    signal = burst(np.random.default_rng(5), 1000, 20)
    equalizer = prakriya.quadratic_equalizer(signal.windows(8), 3)
    assert equalizer.residual == pytest.approx(error(equalizer, signal, 3), rel=0.15)


def test_a_block_covariance_gives_the_same_moments_as_the_samples():
    samples = gaussian(np.random.default_rng(6), 2, 8 * 20 + 7)
    recorded = recorded_moments(samples, 8)
    running = running_moments(recorded(np.arange(15)), 2, 8, 0)
    np.testing.assert_allclose(running(np.array([-1, 2, 6])), recorded(np.array([7, 10, 14])))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda y: prakriya.Windows.of(y[:1], **FRAMING), "two or more"),
        (lambda y: prakriya.Windows.of(y * np.nan, **FRAMING), "NaN"),
        (lambda y: prakriya.Windows.of(y, **FRAMING, guard_kind="cp"), "guard_kind"),
        (lambda y: prakriya.quadratic_equalizer(prakriya.Windows.of(y[:, :9], **FRAMING), 0), "too few"),
        (
            lambda y: prakriya.quadratic_equalizer(prakriya.Windows.of(y, **FRAMING), 0, data_phases=7),
            "1 to 6",
        ),
        (lambda y: prakriya.paired_equalizers(prakriya.Windows.of(y, **FRAMING), 0, 0), "spacing"),
        (
            lambda y: prakriya.semi_blind_equalizer(prakriya.Windows.of(y, **FRAMING), 0, y, [1], blocks=9),
            "shape",
        ),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(gaussian(np.random.default_rng(7), 2, 80))
