import numpy as np
import pytest
from scipy import linalg

from blindrx import Receiver
from blindrx.settings import SettingsError
from blindrx.waveforms.sync_equalizer.settings import Settings
from blindrx.waveforms.sync_equalizer.transmitter import Transmitter
from tests.papers.prakriya import CHANNEL
from tests.waveforms._blocks.links import SYNC, rayleigh, receive

KINDS = ["zero", "cyclic"]
PAPER = SYNC | {"block_symbols": 6, "channel_order": 3}


def wiener_db(taps, snr_db, length=18):
    """Of the unbiased filter that knows the channel, at its best delay."""
    mixing = np.hstack([linalg.convolution_matrix(row[0], length) for row in taps])
    error = np.linalg.inv(np.eye(len(mixing)) + mixing @ mixing.conj().T * 10 ** (snr_db / 10)).diagonal()
    return 10 * np.log10(1 / error.real.min() - 1)


def with_method(settings, method):
    return settings | {"method": method, "pilot_interval": 20 if method == "semi-blind" else None}


@pytest.mark.parametrize("kind", KINDS)
def test_the_transmitter_sends_ofdm_with_the_stated_guard(kind):
    settings = Settings.parse({**Settings.EXAMPLE, **SYNC, "guard_kind": kind})
    samples, symbols = Transmitter(settings, np.random.default_rng(0)).send(180)
    body = np.fft.ifft(symbols.reshape(10, 16), norm="ortho")
    parts = [body[:, -2:], body] if kind == "cyclic" else [body, np.zeros((10, 2))]
    gain = 1 if kind == "cyclic" else np.sqrt(18 / 16)
    np.testing.assert_allclose(samples[0], gain * np.hstack(parts).ravel(), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("antennas", "order", "more"),
    [
        (2, 6, {"constellation": "16qam"}),
        (2, 3, {"channel_order": 12, "precoder": "hadamard"}),
        (2, 10, {"channel_order": 10, "block_symbols": 6}),
        (2, 6, {"guard": 1, "precoder": "identity", "constellation": "bpsk"}),
        (8, 6, {"constellation": "64qam"}),
    ],
)
def test_auto_is_as_good_as_the_known_channel_wiener_filter(kind, antennas, order, more):
    taps, settings = (
        rayleigh(antennas, 1, order + 1),
        SYNC | {"guard_kind": kind, "antennas": antennas} | more,
    )
    trial = receive("sync-equalizer", settings, 400, taps=taps, snr_db=25, carrier_offset=9e3)
    assert trial.whole
    assert trial.score.mer_db > wiener_db(taps, 25) - 0.3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["quadratic", "semi-blind", "paired", "synchronizer"])
def test_each_theorem_streams_on_the_papers_channel(kind, method):
    taps, settings = CHANNEL[:, None], with_method(PAPER | {"guard_kind": kind}, method)
    trial = receive("sync-equalizer", settings, 1500, taps=taps, snr_db=25, carrier_offset=9e3)
    assert trial.whole
    assert trial.score.mer_db > wiener_db(taps, 25, 8) - (12 if method == "synchronizer" else 1.5)


def test_theorem_2_streams_on_a_channel_longer_than_a_block():
    settings = PAPER | {"channel_order": 10, "method": "paired"}
    trial = receive("sync-equalizer", settings, 1500, taps=rayleigh(2, 1, 11), snr_db=35)
    assert trial.whole
    assert trial.score.mer_db > 20


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["auto", "quadratic", "semi-blind", "paired", "synchronizer"])
def test_one_oversampled_antenna_with_a_drifting_clock(kind, method):
    settings = with_method({"antennas": 1, "guard_kind": kind, "channel_order": 3}, method)
    trial = receive("sync-equalizer", settings, 600, snr_db=25, carrier_offset=1e3, clock_offset_ppm=200)
    assert trial.whole
    assert trial.score.mer_db > (23 if method == "auto" else 15)


@pytest.mark.parametrize(("method", "doppler"), [("auto", 100), ("quadratic", 10), ("semi-blind", 10)])
def test_a_moving_channel_is_followed(method, doppler):
    settings = with_method(SYNC | {"forgetting_factor": 0.99}, method)
    trial = receive("sync-equalizer", settings, 3000, snr_db=25, doppler=doppler)
    assert trial.whole
    assert trial.score.mer_db > 17


@pytest.mark.parametrize("told", [{"block_symbols": 17}, {"precoder": "identity"}])
def test_a_wrong_format_gives_no_symbols(told):
    assert not receive("sync-equalizer", SYNC, 400, told=told).outputs


@pytest.mark.parametrize(("sent", "told", "seed"), [("zero", "cyclic", 0), ("cyclic", "zero", 3)])
def test_the_wrong_guard_kind_gives_no_symbols_though_they_would_fit_the_constellation(
    monkeypatch, sent, told, seed
):
    def outputs():
        settings = SYNC | {"guard_kind": sent}
        return receive(
            "sync-equalizer",
            settings,
            400,
            told={"guard_kind": told},
            taps=rayleigh(2, 1, 7, seed),
            seed=seed,
        ).outputs

    assert not outputs()
    monkeypatch.setattr("blindrx.waveforms._blocks.acquire.fit.Fit.guard_holds", lambda fit: True)
    assert outputs()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"antennas": 1}, "two or more"),
        ({"guard_kind": "both"}, "guard_kind"),
        ({"guard_kind": "cyclic", "guard": 17}, "at most 16"),
        ({"channel_order": 33}, "channel_order = 33"),
        ({"method": "semi-blind"}, "give pilot_interval"),
        ({"method": "synchronizer", "channel_order": 18}, "shorter than a block"),
        ({"method": "synchronizer", "block_symbols": 256}, "use auto"),
    ],
)
def test_impossible_settings_are_refused(change, cause):
    with pytest.raises(SettingsError, match=cause):
        Receiver("sync-equalizer", **{**Settings.EXAMPLE, **SYNC, **change})
