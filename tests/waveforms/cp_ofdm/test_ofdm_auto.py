import numpy as np
import pytest

from blindrx import Receiver
from blindrx.codes import wlan
from blindrx.dsp.buffer import View
from blindrx.dsp.jit import lanes
from blindrx.dsp.loops import new_sampler
from blindrx.settings import SettingsError
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from blindrx.waveforms import parse_settings
from blindrx.waveforms.cp_ofdm.acquire.timing import Timing, read_symbols
from blindrx.waveforms.cp_ofdm.layout import Layout
from blindrx.waveforms.cp_ofdm.track import reader
from blindrx.waveforms.cp_ofdm.track.state import Loops
from tests.helpers import noise, receive
from tests.papers import muquet
from tests.waveforms.cp_ofdm.links import HIPERLAN, channel_error_db, expect, is_upright, layout, link


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [("bpsk", 9), ("qpsk", 13), ("8psk", 19), ("16qam", 21), ("64qam", 27), ("256qam", 34)],
)
def test_it_is_within_a_third_of_a_db_of_knowing_the_channel(name, snr_db):
    taps = np.array([0.9, 0.3j, 0, -0.2])
    receiver, samples, sent = link({"constellation": name}, snr_db=snr_db, taps=taps, carrier_offset=3e3)
    gains = abs(np.fft.fft(taps, 64)[list(wlan.DATA_CARRIERS)]) ** 2 * 64 / 52
    outputs = expect(receiver, samples, sent, snr_db - 10 * np.log10(np.mean(1 / gains)) - 0.33)
    assert is_upright(outputs, sent)


@pytest.mark.parametrize(("carriers", "ppm"), [(0.49, 0), (-3.4, 100), (7.7, -100), (0, 3)])
def test_carrier_and_clock_offsets_are_found_and_followed(carriers, ppm):
    receiver, samples, sent = link(count=400_000, carrier_offset=carriers * 1e6 / 64, clock_offset_ppm=ppm)
    result = score(receiver.process(samples), sent)
    assert (result.runs, result.errors) == (1, 0)
    assert result.symbols > 0.99 * sent.size
    assert receiver.status.carrier_offset == pytest.approx(carriers * 1e6 / 64, abs=10)
    assert receiver.status.clock_offset_ppm == pytest.approx(ppm, abs=1)
    assert receiver.status.mer_db == pytest.approx(result.mer_db, abs=0.7)


@pytest.mark.parametrize("rate", [20.5e6, 25e6, 61.44e6])
def test_any_higher_input_rate(rate):
    expect(*link(HIPERLAN | {"sample_rate": rate, "center_offset": (rate - 20e6) / 3}, 200_000))


@pytest.mark.parametrize(
    ("size", "prefix"), [(16, 4), (48, 12), (128, 9), (512, 64), (1200, 84), (2048, 512)]
)
def test_other_sizes(size, prefix):
    expect(*link(layout(size, prefix), max(150 * (size + prefix), 30_000), 100, clock_offset_ppm=20))


@pytest.mark.parametrize("name", ["qpsk", "16qam", "64qam"])
def test_with_no_pilots_only_the_symmetry_is_left(name):
    expect(*link(layout(64, 16, 0) | {"constellation": name}, snr_db=32, carrier_offset=2e4), mer_db=28)


def test_antennas_are_combined():
    taps = np.array([[[1, 1]], [[1, -1]]]) / 2**0.5  # each alone has a null, and together they are flat
    expect(*link({"antennas": 2}, snr_db=20, taps=taps), mer_db=23.5)


@pytest.mark.parametrize("seed", range(4))
def test_a_polarity_sequence_is_joined_anywhere(seed):
    receiver, samples, sent = link(HIPERLAN | {"training": []}, 20_000, 500 + 811 * seed, seed=seed)
    assert is_upright(expect(receiver, samples, sent, share=0.8), sent)


def test_a_window_too_short_to_show_the_polarity_does_not_invert_the_run():
    signal = muquet.frame(28, "16qam", 25, 0)  # the search first tries its opening seven symbols
    receiver = Receiver("cp-ofdm", preset="hiperlan2", constellation="16qam", training=[])
    outputs = receive(receiver, np.pad(signal.samples[160:], 80))
    assert is_upright(outputs, signal.sent[:, muquet.PILOTS == 0].reshape(1, -1))


def test_training_is_not_put_out_and_does_not_break_the_run():
    receiver, samples, sent = link(HIPERLAN | {"constellation": "64qam"}, 130_000, 0, snr_db=33)
    assert is_upright(expect(receiver, samples, sent, 29, 0.99), sent)


@pytest.mark.parametrize("count", [24, 40])
def test_short_bursts(count):
    delivered = 0
    for seed in range(5):
        receiver, samples, sent = link(
            count=80 * count, start=0, snr_db=np.inf, seed=seed, carrier_offset=4e3
        )
        padded = np.pad(samples, ((0, 0), (3000 + 17 * seed, 3000)))
        result = score(receive(receiver, padded + 0.04 * noise(seed, *padded.shape)), sent)
        assert result.errors <= 0.002 * result.symbols
        delivered += result.symbols / sent.size / 5
    assert delivered > 0.9


def test_it_acquires_again_after_a_channel_jump():
    receiver, before, sent = link(taps=[1, 0.4j], start=0)
    after = link(taps=[0.3, -0.9j, 0.4], start=0)[1]
    expect(receiver, np.hstack([before[:, :30_000], after[:, 30_000:]]), sent, 20, 0.98, runs=2)
    assert receiver.status.lock_losses["poor_fit"] == 1


def test_the_channel_estimate():
    taps = [0.8, 0, 0.5j, 0, 0, 0, 0.3]
    receiver, samples, _ = link(taps=taps, carrier_offset=1e3)
    receiver.process(samples)
    assert channel_error_db(receiver.channel()[0, 0], taps, list(wlan.USED_CARRIERS), 64) < -35


@pytest.mark.parametrize("kind", ["cyclic", "zero"])
@pytest.mark.parametrize(("size", "step"), [(64, 1.0), (64, 1.00005), (64, 1.0004), (48, 1.0), (150, 1.0004)])
def test_the_batch_reader_matches_numpy(size, step, kind):
    settings = layout(size, 12) | {"sample_rate": 1e6, "antennas": 2, "prefix_kind": kind}
    own = Layout(parse_settings("cp-ofdm", settings))
    timing, data, used = Timing(40.3, step, 0.003, 0.2), noise(1, 2, 3000), len(own.used)
    given = own.grid, new_sampler(40.3, step, 0.2, 0.003), Loops.new(gain=1.0)
    rows, work = lanes.batch(2 * used), reader.reader(own)
    if size != 64:
        reader.transform_ahead(*given, View(data, 0, 3000), 16, work)
    reader.read_batch(*given, data, 0, 16, work, rows)
    found = (rows[:, :16] + 1j * rows[:, 16:]).reshape(2, used, 16).mT
    np.testing.assert_allclose(
        found, read_symbols(own, data, timing, 16, own.used), atol=0.02 if step > 1 else 1e-4
    )


def test_settings_read_as_flags_write_them():
    flags = {"carriers": "-8..-1,2..8", "pilots": "1:0.7+0.7j", "training": ",".join(["1"] * 16)}
    values = Radio("cp-ofdm", flags).settings
    assert values.carriers == (*range(-8, 0), *range(2, 9))
    assert values.pilots == {1: 0.7 + 0.7j}
    assert values.training_symbols == [dict.fromkeys(values.used_carriers, 1)]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"prefix": 65}, "at most fft_size"),
        ({"fft_size": 16384}, "8192"),
        ({"carriers": "1..40"}, "from -32 to 31"),
        ({"carriers": "1..7"}, "pilots too"),
        ({"carriers": "1,1,2"}, "once"),
        ({"pilots": "7:0"}, "cannot be zero"),
        ({"pilot_polarity": "1,2"}, "1 and -1"),
        ({"training": "1,1,1"}, "all 52"),
        ({"subcarrier_spacing": 2e4}, "15625"),
        ({"method": "training"}, "needs training"),
        ({"method": "semi-blind", "pilots": {}}, "needs pilots"),
        ({"method": "blind", "fft_size": 1024}, "cubic"),
        ({"method": "blind", "covariance_window": 50}, "at least 75"),
        ({"method": "blind", "covariance_window": 99, "forgetting_factor": 0.9}, "not both"),
        ({"forgetting_factor": 0.9}, "does not use it"),
        ({"method": "blind", "pilot_weight": 1}, "does not use it"),
    ],
)
def test_wrong_settings_say_what_would_work(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        Radio("cp-ofdm", settings)


@pytest.mark.parametrize("seed", [0, 6, 7])
def test_the_prefixes_show_which_way_the_carriers_beyond_a_wide_fade_are_turned(seed):
    taps = np.poly(np.exp(1j * seed) * np.array([1, 0.97 * np.exp(0.15j), np.exp(-0.2j)])) / 4
    settings = layout(64, 16, pilot_spacing=0) | {"constellation": "16qam"}
    receiver, samples, sent = link(settings, count=8000, snr_db=22, taps=taps, seed=seed)
    # The fade itself spoils a third of the carriers. A quarter turn across it would spoil most of the rest.
    assert score(receive(receiver, samples), sent).error_rate < 0.4
