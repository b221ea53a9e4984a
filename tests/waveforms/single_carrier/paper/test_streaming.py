import numpy as np
import pytest

from blindrx import Receiver
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.resample import design, resample
from blindrx.settings import SettingsError
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from tests.waveforms.single_carrier.paper import links

METHODS = ("zf", "mmse", "zf-mmse", "cyclic-rls", "cyclic-lms", "cma")
EVERY = pytest.mark.parametrize("method", METHODS)
RATE = 1e5


def link(
    count, channel=None, snr_db=25, carrier=0.02, ppm=0, oversampling=2, seed=0, colour=(1,), name="qpsk"
):
    """The paper's channel behind a radio whose carrier (in cycles per symbol) and clock are off."""
    rng = np.random.default_rng(seed)
    channel = links.two_rays(oversampling=oversampling) if channel is None else channel
    samples, symbols = links.transmit(rng, channel, count, 0, oversampling, name=name)
    if ppm:
        step = 1 + ppm / 1e6
        samples = resample(
            samples, rng.random(), step, int(samples.shape[1] / step), design(0.48, 0.52, 4096)
        )
    noise = links.noise_power(channel, snr_db, oversampling)
    hiss, _ = links.transmit(rng, 0 * channel, count + 100, noise, oversampling, colour)
    turning = np.exp(2j * np.pi * carrier / oversampling * np.arange(samples.shape[1]))
    return samples * turning + hiss[:, : samples.shape[1]], symbols[None].astype(np.complex64)


def new_receiver(method, **settings):
    return Receiver(
        "single-carrier", **{"sample_rate": 2 * RATE, "symbol_rate": RATE, "method": method, **settings}
    )


def decode(receiver, samples, sent):
    outputs = receiver.process(samples)
    status = receiver.status
    return score(outputs + receiver.flush(), sent), status


@EVERY
def test_16qam_on_the_papers_channel(method):
    samples, sent = link(20_000, snr_db=30, name="16qam")
    result, status = decode(new_receiver(method, constellation="16qam", equalizer_taps=16), samples, sent)
    assert (result.runs, result.errors) == (1, pytest.approx(0, abs=4))
    assert result.symbols > 19_900
    assert result.mer_db > 20
    assert status.mer_db == pytest.approx(result.mer_db, abs=2.5)
    assert status.carrier_offset == pytest.approx(0.02 * RATE, abs=10)


@EVERY
@pytest.mark.parametrize(("ppm", "carrier"), [(100, 0.05), (-20, -0.01)])
def test_clock_and_carrier_errors_are_followed(method, ppm, carrier):
    samples, sent = link(40_000, ppm=ppm, carrier=carrier)
    result, status = decode(new_receiver(method), samples, sent)
    assert result.runs == 1
    assert result.symbols > 39_800
    assert result.error_rate < 1e-4
    assert status.clock_offset_ppm == pytest.approx(ppm, abs=5)


@EVERY
@pytest.mark.parametrize(("antennas", "oversampling"), [(1, 3), (2, 2)])
def test_more_subchannels(method, antennas, oversampling):
    rays = [((1, 0.15), (0.8, 0.6)), ((1, 0.45), (0.4, 0.1))][:antennas]
    channel = np.vstack([links.two_rays(*pair, oversampling) for pair in rays])
    samples, sent = link(8000, channel, oversampling=oversampling)
    settings = {"sample_rate": oversampling * RATE, "antennas": antennas, "oversampling": oversampling}
    receiver = new_receiver(method, equalizer_taps=12, **settings)
    result, _ = decode(receiver, samples, sent)
    assert (result.runs, result.errors) == (1, 0)
    assert result.symbols > 7900
    assert receiver.channel().shape == (antennas, 1, 24)


def test_antennas_can_replace_oversampling():
    channel = np.vstack(
        [links.two_rays(), links.two_rays((1, 0.45), (0.4, 0.1)), links.two_rays((1, 0), (0.7, 0.3))]
    )
    result, _ = decode(new_receiver("mmse", antennas=3, oversampling=1), *link(8000, channel))
    assert (result.runs, result.errors) == (1, 0)
    assert result.symbols > 7900


@pytest.mark.parametrize("method", METHODS[:-1])
def test_a_given_delay_and_noise_colour(method):
    samples, sent = link(12_000, colour=links.COLOUR)
    settings = {
        "delay": "3",
        "noise_colour": "1,0.5-0.25j,0.5-0.1j,0.4+0.3j",
        "channel_order": 3,
        "loading": 0,
    }
    result, _ = decode(new_receiver(method, equalizer_taps=16, **settings), samples, sent)
    assert (result.runs, result.errors) == (1, 0)
    assert result.mer_db > 16


@pytest.mark.parametrize("method", ["mmse", "cyclic-rls", "cma"])
def test_a_moving_channel_is_tracked(method):
    (before, sent), (after, _) = (link(60_000, links.two_rays(second=(0.8, lag))) for lag in (0.6, 0.85))
    share = np.linspace(0, 1, before.shape[1])
    result, _ = decode(new_receiver(method, equalizer_taps=16), (1 - share) * before + share * after, sent)
    assert (result.runs, result.errors) == (1, 0)
    assert result.symbols > 59_900


@pytest.mark.parametrize("method", METHODS[:-1])
def test_a_run_ends_when_the_first_tap_passes_to_another_symbol(method):
    """A drifting sampler with no anti-alias filter, on the paper's abruptly starting pulse."""
    rng, fine = np.random.default_rng(0), links.two_rays(oversampling=1000)[0].reshape(4, 1000)
    sent = rng.choice(alphabet_of("qpsk").points, 30_000).astype(np.complex64)
    symbol, phase = np.divmod((100 + 500.05 * np.arange(59_000)).astype(int), 1000)
    samples = sum(sent[symbol - k] * fine[k, phase] for k in range(4)) + 0.04 * links.gaussian(rng, 59_000)
    result, _ = decode(new_receiver(method), samples, sent[None])
    assert result.symbols > 24_000
    assert result.error_rate < 0.01


@pytest.mark.parametrize("ppm", [0, 50])
def test_the_channel_estimate_matches(ppm):
    receiver = new_receiver("cyclic-rls")
    receiver.process(link(8000, ppm=ppm, carrier=0.05)[0])
    found, true = receiver.channel()[0, 0], links.two_rays()[0]
    assert np.max(abs(np.correlate(found, true))) > 0.99 * np.linalg.norm(found) * np.linalg.norm(true)


@pytest.mark.parametrize("method", ["mmse", "cyclic-rls", "cyclic-lms", "cma"])
def test_where_the_input_is_cut_does_not_matter(method):
    samples, _ = link(8000, ppm=50)
    cuts = np.sort(np.random.default_rng(1).integers(0, 16_000, 40))
    results = []
    for pieces in [samples], np.split(samples, cuts, axis=1):
        receiver = new_receiver(method)
        outputs = [output for piece in pieces for output in receiver.process(piece)] + receiver.flush()
        results.append(np.hstack([output.symbols for output in outputs]))
    np.testing.assert_allclose(*results, atol=1e-3)


@EVERY
def test_lock_returns_after_silence_and_noise_and_tones_give_nothing(method):
    samples, sent = link(12_000)
    rng, tone = np.random.default_rng(2), np.exp(0.4j * np.arange(8000))[None]
    parts = samples[:, :12_000], np.zeros((1, 5000)), tone, links.gaussian(rng, 1, 8000), samples[:, 12_000:]
    result, status = decode(new_receiver(method, equalizer_taps=16), np.hstack(parts), sent)
    assert status.locked
    assert result.runs == 2
    assert result.symbols > 11_600
    assert result.errors <= 8


@pytest.mark.parametrize("method", ["mmse", "cyclic-rls", "cma"])
def test_on_real_pulses_what_comes_out_is_right(method):
    radio = Radio(
        "single-carrier", {"constellation": "qpsk"}, snr_db=22, carrier_offset=5e3, clock_offset_ppm=80
    )
    result, status = decode(Receiver("single-carrier", **radio.values, method=method), *radio.read(60_000))
    assert status.locked or method != "cma"
    assert result.errors <= 0.01 * result.symbols


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "auto", "step_size": 0.1}, "choose cyclic-lms, cma"),
        ({"method": "cma", "delay": 1}, "cma does not use it"),
        ({"method": "zf", "oversampling": 3}, "only 2 samples"),
        ({"method": "zf", "oversampling": 1}, "needs 2 or more"),
        ({"method": "zf", "delay": 32}, "0 to 31"),
        ({"method": "zf", "noise_colour": "0,0"}, "not all zero"),
        ({"method": "zf", "noise_colour": "1,x"}, "noise_colour"),
        ({"method": "mmse", "antennas": 2, "equalizer_taps": 200}, "at most 128"),
        ({"method": "cyclic-rls", "forgetting_factor": 0.5}, "0.95"),
    ],
)
def test_wrong_settings_say_what_would_work(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        new_receiver(**settings)
