import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from blindrx.waveforms.single_carrier import giannakis as gh
from tests.waveforms.single_carrier.paper import endurance, links

SHAPES = pytest.mark.parametrize(
    ("antennas", "oversampling", "order"), [(1, 2, 7), (1, 3, 4), (3, 1, 2), (2, 2, 8)]
)
START = 200


class Link:
    """Samples of unit power at the start, and their whole windows in the order of the taps."""

    def __init__(self, antennas, oversampling, order):
        rng = np.random.default_rng(4)
        channel = links.gaussian(rng, antennas, 3 * oversampling)
        samples, _ = links.transmit(rng, channel, 900, 0.02, oversampling)
        self.head, self.order = samples[:, : START * oversampling], order
        scale = gh.Statistics.estimate(self.head, order, oversampling).power ** -0.5
        samples *= scale
        self.start = gh.Statistics.estimate(
            self.head, order, oversampling, first_tap=scale * channel[:, :oversampling]
        )
        length = (order + 1) * oversampling
        views = sliding_window_view(samples, length, axis=1)[:, ::oversampling, ::-1]
        self.samples, self.windows = samples, views.transpose(1, 0, 2).reshape(-1, antennas * length)
        self.column = np.pad(
            scale * channel[:, oversampling - 1 :: -1].conj(), ((0, 0), (0, length - oversampling))
        ).ravel()


def descend(windows, g, error, column, step, block):
    outputs = []
    for y in np.split(windows, range(block, len(windows), block)):
        outputs.append(z := y @ g)
        if len(y) == block:
            g = g - step * (error(z) @ y.conj() - block * column)
    return np.concatenate(outputs), g


@SHAPES
@pytest.mark.parametrize("block", [1, 8, 32])
def test_lms_and_cma_follow_their_recursions(antennas, oversampling, order, block):
    link = Link(antennas, oversampling, order)
    first = gh.mmse(link.start)
    lms = gh.CyclicLMS(link.start, step_size=1e-3, block=block)
    cma = gh.CMA(first, oversampling, constellation="16qam", step_size=5e-4, block=block)
    for equalizer, error, column in (
        (lms, lambda z: z, link.column),
        (cma, lambda z: z * (abs(z) ** 2 - 1.32), 0),
    ):
        outputs, g = descend(link.windows, first.ravel(), error, column, 5e-4, block)
        np.testing.assert_allclose(equalizer.process(link.samples)[order:], outputs, atol=1e-4)
        np.testing.assert_allclose(equalizer.taps.ravel(), g, atol=1e-4)


@SHAPES
@pytest.mark.parametrize("forgetting", [1, 0.998])
def test_rls_is_the_weighted_batch_solution_at_every_symbol(antennas, oversampling, order, forgetting):
    link = Link(antennas, oversampling, order)
    head = link.windows[: START - order]
    total, count, outputs = head.conj().T @ head, len(head), []
    for y in link.windows:
        outputs.append(y @ np.linalg.solve(total, count * link.column))
        total, count = forgetting * total + np.outer(y.conj(), y), forgetting * count + 1
    rls = gh.CyclicRLS(link.start, forgetting_factor=forgetting)
    np.testing.assert_allclose(rls.process(link.samples)[order:], outputs, atol=1e-3)
    np.testing.assert_allclose(rls.taps.ravel(), np.linalg.solve(total, count * link.column), atol=1e-3)


MAKERS = {
    "rls": lambda start: gh.CyclicRLS(start, forgetting_factor=0.999),
    "rls, delay 2": lambda start: gh.CyclicRLS(start, forgetting_factor=0.999, delay=2),
    "lms": gh.CyclicLMS,
    "lms, delay 2": lambda start: gh.CyclicLMS(start, delay=2),
    "block lms": lambda start: gh.CyclicLMS(start, block=16),
    "cma": lambda start: gh.CMA(gh.mmse(start), power=start.power),
    "block cma": lambda start: gh.CMA(gh.mmse(start), power=start.power, block=32),
}
EVERY = pytest.mark.parametrize("name", MAKERS)


def two_ray_samples(count, level=1.0):
    samples, _ = links.transmit(np.random.default_rng(5), links.two_rays(), count, 1e-3, name="qpsk")
    return level * samples, gh.Statistics.estimate(level * samples[:, :2000], 4)


@EVERY
def test_any_chunking_gives_the_same_outputs(name):
    samples, start = two_ray_samples(1000)
    equalizer = MAKERS[name](start)
    whole = equalizer.process(samples)
    equalizer.reset()
    cuts = np.sort(np.r_[0:40, np.random.default_rng(0).integers(0, 2000, 60)])
    pieces = [equalizer.process(piece) for piece in np.split(samples, cuts, axis=1)]
    assert len(whole) == 1000
    np.testing.assert_array_equal(np.concatenate(pieces), whole)


@EVERY
@pytest.mark.parametrize("level", [1e-4, 3e4])
def test_silence_and_bad_samples_do_no_lasting_harm(name, level):
    samples, start = two_ray_samples(12_000, level)
    samples[0, [3000, 3500, 4000]] = np.nan, np.inf, 1e6 * level
    equalizer = MAKERS[name](start)
    outputs = [equalizer.process(part) for part in (samples[:, :8000], np.zeros(400_000), samples[:, 8000:])]
    assert np.isfinite(np.concatenate(outputs)).all()
    assert links.blind_mse(equalizer.taps * level, links.two_rays(), 1e-3, 2 * ("delay" in name)) < 0.03


def test_lms_converges_from_zero():
    samples, start = two_ray_samples(20_000)
    lms = gh.CyclicLMS(start, step_size=2.5e-3, taps=np.zeros(10))
    assert not lms.taps.any()
    lms.process(samples)
    assert links.blind_mse(lms.taps, links.two_rays(), 1e-3, 0) < 0.05


def test_rls_follows_the_first_tap_through_a_jump():
    after = links.two_rays((1, 0.45), (0.4, 0.1))
    rls = gh.CyclicRLS(two_ray_samples(1000)[1], forgetting_factor=0.998)
    rls.process(links.transmit(np.random.default_rng(6), after, 5000, 1e-3)[0])
    assert links.blind_mse(rls.taps, after, 1e-3, 0) < 0.02


@pytest.mark.parametrize("case", endurance.CASES)
def test_rls_stays_accurate_through_silence_and_tones(case):
    result = endurance.run(800_000, *case)
    assert result.restarts == 0
    assert result.deviation_db < endurance.CASES[case]


def test_loading_is_kept_up_by_rls_and_lms():
    samples, _ = two_ray_samples(30_000)
    start = gh.Statistics.estimate(samples[:, :400], 4, loading=0.1, first_tap=links.two_rays()[:, :2])
    loaded = links.wiener(links.two_rays(), 10, 1e-3 + 0.1 * start.power, 0)
    lms = (gh.CyclicLMS(start, block=block) for block in (1, 16))
    for equalizer in gh.CyclicRLS(start), *lms:
        equalizer.process(samples)
        np.testing.assert_allclose(equalizer.taps, loaded, atol=0.06)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda start: gh.CyclicRLS(start, forgetting_factor=0.5), "0.95 to 1"),
        (lambda start: gh.CyclicRLS(start, delay=99), "delay = 99"),
        (lambda start: gh.CyclicLMS(start, step_size=0), "step_size"),
        (lambda start: gh.CyclicLMS(start, block=12), "multiple of 8"),
        (lambda start: gh.CyclicLMS(start, taps=[1]), "shape"),
        (lambda start: gh.CyclicLMS(start).process(np.ones((2, 9))), "2 antennas"),
        (lambda start: gh.CMA([0, 0]), "not all zero"),
        (lambda start: gh.CMA([1, 0], constellation="fm"), "use one of"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(two_ray_samples(1000)[1])
