import numpy as np
import pytest

from blindrx import Receiver
from blindrx.codes import wlan
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from tests.helpers import noise, receive, runs
from tests.waveforms.cp_ofdm.links import HIPERLAN, channel_error_db, expect, is_upright, layout, link

VARIANTS = [
    {"method": "blind"},
    {"method": "semi-blind"},
    {"method": "semi-blind", "fold": False},
    {"method": "semi-blind", "covariance_window": 200},
    {"method": "training"},
    {"method": "decision-directed"},
]
EVERY = pytest.mark.parametrize("variant", VARIANTS, ids=lambda v: "-".join(map(str, v.values())))
OFFSETS = {"carrier_offset": 4e5, "clock_offset_ppm": 60}


@EVERY
@pytest.mark.parametrize("more", [{}, {"antennas": 2, "sample_rate": 25e6}])
def test_each_comes_close_to_auto_and_knows_its_error(variant, more):
    settings = HIPERLAN | more
    best, own = (link(settings | method, 200_000, **OFFSETS) for method in ({}, variant))
    bound = score(receive(*best[:2]), best[2]).mer_db
    outputs = expect(*own, mer_db=bound - 2, share=0.98)
    mer_db = score(outputs, own[2]).mer_db
    assert mer_db < bound
    assert is_upright(outputs, own[2])
    assert -10 * np.log10(np.hstack([o.noise for o in outputs]).mean()) == pytest.approx(mer_db, abs=0.7)


@EVERY
def test_where_the_input_is_cut_does_not_matter(variant):
    samples = link(HIPERLAN | variant, **OFFSETS)[1]
    cuts = np.sort(np.random.default_rng(1).integers(0, samples.shape[1], 60))
    whole, pieces = (runs(receive(link(HIPERLAN | variant, 10)[0], samples, c)) for c in ([], cuts))
    assert len(whole) == len(pieces) == 1
    np.testing.assert_allclose(whole[0][1], pieces[0][1], atol=1e-3)


@EVERY
def test_lock_returns_after_silence_noise_and_a_tone(variant):
    receiver, samples, sent = link(HIPERLAN | variant, 100_000, 0)
    idle = np.hstack([np.zeros(9000), noise(1, 30_000), np.exp(0.3j * np.arange(30_000))])[None]
    expect(receiver, np.hstack([samples[:, :50_000], idle, samples[:, 50_000:]]), sent, 22, runs=2)


def test_a_still_estimate_falls_behind_a_moving_channel():
    results = {}
    for method in ("training", "semi-blind", "decision-directed", "auto"):
        receiver, samples, sent = link(HIPERLAN | {"method": method}, 200_000, 0, doppler=52, rice_factor=3)
        results[method] = score(receive(receiver, samples), sent).mer_db
    assert sorted(results, key=results.get) == list(results)


def test_a_stale_estimate_is_renewed_and_holds_no_symbols_back():
    receiver, samples, sent = link(HIPERLAN | {"method": "training"}, 400_000, 0, doppler=52)
    outputs = receiver.process(samples)
    result = score(outputs, sent)
    assert result.symbols > 0.97 * sent.size
    assert result.mer_db > 10


@EVERY
def test_the_window_follows_paths_that_move_through_the_prefix(variant):
    settings, count = HIPERLAN | variant, 1_200_000
    receiver, early, sent = link(settings, count, 0, taps=[1, 0, 0, 0, 0, 0, 0.1], snr_db=30)
    late = link(settings, count, 0, taps=[0.1, 0, 0, 0, 0, 0, 1], snr_db=30)[1]
    share = np.linspace(0, 1, count, dtype=np.float32)
    result = score(receive(receiver, (1 - share) * early + 1j * share * late), sent)
    assert result.symbols > 0.95 * sent.size
    assert result.error_rate < 0.02


@pytest.mark.parametrize("method", ["blind", "decision-directed"])
@pytest.mark.parametrize(("size", "prefix"), [(48, 12), (128, 32)])
def test_other_formats_with_no_pilots(method, size, prefix):
    expect(*link(layout(size, prefix, 0) | {"method": method}, 120_000))


def test_training_starts_the_subspace_on_a_short_frame():
    receiver, samples, sent = link(HIPERLAN | {"method": "semi-blind"}, 40 * 80, 0)
    expect(receiver, np.pad(samples, ((0, 0), (800, 800))), sent, 22, 0.9)


def test_training_says_when_it_has_seen_none():
    receiver, samples, _ = link(HIPERLAN | {"method": "training"})
    receiver.process(samples[:, :30_000])
    assert "no training" in receiver.status.warnings[0]
    receiver.process(samples[:, 30_000:])
    assert receiver.status.locked
    assert not receiver.status.warnings


@pytest.mark.parametrize("method", ["blind", "semi-blind"])
def test_the_channel_comes_out_whatever_the_constellation(method):
    taps, settings = [0.8, 0.5j, 0, -0.3], layout(64, 16) | {"sample_rate": 1e6}
    radio = Radio("cp-ofdm", settings | {"constellation": "256qam"}, taps=taps, carrier_offset=2e4)
    receiver = Receiver("cp-ofdm", **settings, constellation="qpsk", method=method)
    assert receiver.process(noise(1, 60_000)) == []
    assert receiver.channel() is None
    assert receiver.process(radio.read(100_000)[0]) == []
    assert "identified" in receiver.status.reason
    assert not receiver.status.locked
    assert receiver.status.counts["channel_estimates"]  # on which the service publishes it
    assert channel_error_db(receiver.channel()[0, 0], taps, list(wlan.USED_CARRIERS), 64) < -30
