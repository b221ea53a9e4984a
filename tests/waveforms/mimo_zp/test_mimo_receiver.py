import numpy as np
import pytest

from blindrx import Receiver
from blindrx.settings import SettingsError
from blindrx.sim.radio import Radio
from blindrx.waveforms.mimo_zp import chen
from blindrx.waveforms.mimo_zp.paper.equalization import block_response
from blindrx.waveforms.mimo_zp.settings import Settings
from blindrx.waveforms.mimo_zp.transmitter import Transmitter
from tests.papers.chen import aligned
from tests.papers.prakriya import gaussian
from tests.waveforms._blocks.links import MIMO, rayleigh, receive

METHODS = [f"{name}-{kind}" for name in ("triangular", "all-rows", "subspace") for kind in ("mmse", "zf")]


def bound_db(taps, snr_db, size=27):
    """Of the unbiased block MMSE equalizer that knows the channel."""
    _, layers, guard = taps.shape
    powers = np.resize(chen.optimal_powers(guard, 0.8), size) * (size + guard) / size / layers
    response = block_response(taps, np.sqrt(powers), size + guard)
    errors = np.linalg.inv(np.eye(layers * size) + response.conj().T @ response * 10 ** (snr_db / 10))
    return -10 * np.log10(np.mean(errors.diagonal().real / (1 - errors.diagonal().real)))


def test_the_transmitter_sends_the_periodic_powers_and_a_silent_guard():
    settings = Settings.parse(MIMO | {"sample_rate": 1e6, "tau": 0.6})
    samples, symbols = Transmitter(settings, np.random.default_rng(0)).send(300)
    blocks = samples.reshape(2, 10, 30)
    gains = blocks[..., :27] / symbols.reshape(2, 10, 27)
    np.testing.assert_allclose(gains**2, np.broadcast_to([1, 1 / 3, 1 / 3] * 9, gains.shape), atol=1e-5)
    assert not blocks[..., 27:].any()


@pytest.mark.parametrize(
    ("antennas", "layers", "name", "snr_db"),
    [
        (1, 1, "qpsk", 20),
        (2, 2, "qpsk", 22),
        (3, 2, "bpsk", 10),
        (3, 2, "8psk", 22),
        (4, 3, "64qam", 34),
        (8, 4, "16qam", 22),
    ],
)
def test_auto_reaches_the_known_channel_receiver(antennas, layers, name, snr_db):
    taps, settings = (
        rayleigh(antennas, layers, 3),
        {"antennas": antennas, "layers": layers, "constellation": name},
    )
    trial = receive("mimo-zp", MIMO | settings, 300, taps=taps, snr_db=snr_db, carrier_offset=7e3)
    assert trial.whole
    assert trial.score.mer_db == pytest.approx(bound_db(taps, snr_db), abs=0.4)


@pytest.mark.parametrize("method", METHODS)
def test_each_published_method_streams(method):
    taps = rayleigh(3, 2, 3)
    trial = receive("mimo-zp", MIMO | {"method": method}, 1200, taps=taps, snr_db=18, carrier_offset=7e3)
    assert trial.whole
    assert -0.2 < bound_db(taps, 18) - trial.score.mer_db < (3 if "triangular" in method else 1.5)


def test_mmse_beats_zf_and_debiasing_helps_in_noise():
    def mer_db(method, debias=True):
        settings = MIMO | {"method": method, "debias": debias, "antennas": 4}
        return receive("mimo-zp", settings, 2000, taps=rayleigh(4, 2, 3), snr_db=11).score.mer_db

    assert mer_db("triangular-mmse") > max(mer_db("triangular-zf"), mer_db("triangular-mmse", False)) > 5


@pytest.mark.parametrize("method", ["auto", "triangular-mmse", "all-rows-mmse", "subspace-mmse"])
def test_pulse_shaped_input_with_a_drifting_clock(method):
    trial = receive("mimo-zp", {"method": method}, 400, snr_db=25, carrier_offset=1e3, clock_offset_ppm=200)
    assert trial.whole
    assert trial.score.mer_db > (24 if method == "auto" else 11)


def test_an_overestimated_order_does_no_harm():
    taps = rayleigh(3, 2, 2)
    trial = receive("mimo-zp", MIMO | {"guard": 9}, 300, taps=taps, snr_db=20)
    assert trial.whole
    assert trial.score.mer_db > bound_db(np.pad(taps, ((0, 0), (0, 0), (0, 7))), 20) - 0.4


@pytest.mark.parametrize(("method", "doppler"), [("auto", 50), ("all-rows-mmse", 5)])
def test_a_moving_channel_is_followed(method, doppler):
    settings = MIMO | {"method": method, "forgetting_factor": 0.99}
    trial = receive("mimo-zp", settings, 2000, snr_db=25, doppler=doppler)
    assert trial.whole
    assert trial.score.mer_db > 16


def test_the_channel_is_reported_for_each_layer():
    taps = rayleigh(3, 2, 3)
    channel = receive("mimo-zp", MIMO, 300, taps=taps, snr_db=25).receiver.channel()
    first = np.correlate((abs(channel) ** 2).sum((0, 1)), np.ones(3)).argmax()
    ours, true = (h.swapaxes(0, 1).reshape(2, -1) for h in (channel[..., first : first + 3], taps))
    likeness = abs(ours.conj() @ true.T) / np.outer(*(np.linalg.norm(h, axis=1) for h in (ours, true)))
    assert sorted(likeness.argmax(1)) == [0, 1]
    assert likeness.max(1).min() > 0.999


@pytest.mark.parametrize(
    ("method", "limit"), [("auto", 0.06), ("all-rows-mmse", 0.06), ("triangular-mmse", 0.15)]
)
@pytest.mark.parametrize(("antennas", "layers"), [(1, 2), (2, 4)])
def test_more_layers_than_antennas_give_the_channel_and_a_reason(antennas, layers, method, limit):
    taps = rayleigh(antennas, layers, 3)
    settings = MIMO | {"antennas": antennas, "layers": layers, "method": method}
    trial = receive("mimo-zp", settings, 3000, taps=taps, snr_db=20)
    status, channel = trial.receiver.status, trial.receiver.channel()
    assert not trial.outputs
    assert not status.locked
    assert status.reason.startswith("the channel is identified, but symbols cannot be recovered")
    estimate = aligned(channel / np.linalg.norm(channel), taps)
    assert np.linalg.norm(estimate - taps / np.linalg.norm(taps)) < limit


def test_the_identified_channel_does_not_depend_on_chunking():
    radio = Radio("mimo-zp", {"antennas": 2, "layers": 3})
    samples, channels = radio.read(80_000)[0], []
    for cuts in ([], [1, 2, 777, 20_481, 50_000]):
        receiver = Receiver("mimo-zp", **radio.values)
        for part in np.split(samples, cuts, axis=1):
            receiver.process(part)
        channels.append(receiver.channel())
    np.testing.assert_allclose(*channels, atol=1e-3)


@pytest.mark.parametrize("tone", [0, 30])
def test_no_channel_is_identified_without_a_signal(tone):
    receiver = Receiver("mimo-zp", sample_rate=1e6, **MIMO | {"antennas": 1})
    receiver.process(np.zeros(10_000))
    receiver.process(gaussian(np.random.default_rng(0), 200_000) + tone * np.exp(0.02j * np.arange(200_000)))
    assert receiver.channel() is None
    assert "no blocks" in receiver.status.reason
    assert "cannot be recovered" in receiver.status.warnings[-1]


def test_short_blocks_carry_more_layers_than_antennas():
    settings = MIMO | {"antennas": 2, "layers": 3, "block_symbols": 3}
    assert receive("mimo-zp", settings, 2000, taps=rayleigh(2, 3, 3), snr_db=40).whole


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"layers": 5}, "layers = 5"),
        ({"tau": 0}, "tau = 0"),
        ({"guard": 17}, "at most 16"),
        ({"block_symbols": 2}, "should be 3 to 256"),
        ({"block_symbols": 200, "layers": 4}, "should be 3 to 128"),
        ({"antennas": 1, "layers": 4}, "at most antennas · guard = 3"),
        ({"antennas": 1, "method": "subspace-zf"}, "at least 2 antennas"),
        ({"antennas": 8, "block_symbols": 200, "method": "all-rows-zf"}, "use auto"),
    ],
)
def test_impossible_settings_are_refused(change, cause):
    with pytest.raises(SettingsError, match=cause):
        Receiver("mimo-zp", sample_rate=1e6, **MIMO | change)
