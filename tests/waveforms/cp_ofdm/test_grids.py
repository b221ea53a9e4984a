"""Resource grids, the broadcast presets, and what a radio or a wrong setting does to them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from blindrx import Receiver
from blindrx.detect.survey import find_signals
from blindrx.settings import SettingsError
from blindrx.sim.radio import Radio
from blindrx.sim.scoring import score
from blindrx.waveforms import parse_settings
from blindrx.waveforms.cp_ofdm.standards import dvb_t
from tests.helpers import noise, receive
from tests.waveforms.cp_ofdm.links import expect, is_upright, layout, link

DVB_T, DAB = {"preset": "dvb-t", "sample_rate": 64e6 / 7}, {"preset": "dab", "sample_rate": 2.048e6}


def scattered(size=128, rows=7, pilots=((0, 0), (4, 3)), spacing=6):
    """Random QPSK pilots in some rows, each from a carrier of its own."""
    rng, edge = np.random.default_rng(3), size * 5 // 16
    columns = np.r_[-edge:0, 1 : edge + 1] + size // 2
    grid = np.zeros((rows, size), complex)
    grid[:, columns] = np.nan
    for row, first in pilots:
        grid[row, columns[first::spacing]] = 1j ** rng.integers(4, size=len(columns[first::spacing]))
    return grid


def echo(delay, gain):
    return np.r_[1, np.zeros(delay - 1), gain] / np.hypot(1, abs(gain))


def first_error(outputs, sent, length):
    """Of the first symbols, if they are taken from the place that the output claims in some frame."""
    z = outputs[0].symbols[0, :200]
    starts = range(outputs[0].frame_offset, sent.size - len(z), length)
    return min(np.median(abs(sent[0, at : at + len(z)] - z)) for at in starts)


GRIDS = {
    "unequal prefixes": {"grid": scattered(), "prefix": [10, 9, 9, 9, 9, 9, 9]},
    "rows of pilots": {"grid": scattered(72, 8, [(0, 0)], 1), "prefix": 8},
    "silent guard": {"grid": scattered(128, 1, [(0, 0)], 4), "prefix": 16, "prefix_kind": "zero"},
    "silent and unequal": {
        "grid": scattered(),
        "prefix": [20, 16, 16, 16, 16, 16, 16],
        "prefix_kind": "zero",
    },
}


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("start", [1234, 1700])
def test_a_grid_is_joined_anywhere_and_its_frames_are_marked(name, start):
    conditions = {"taps": echo(4, 0.3j), "carrier_offset": 2.2e4, "clock_offset_ppm": 40}
    receiver, samples, sent = link(GRIDS[name], 50_000, start, **conditions)
    outputs = expect(receiver, samples, sent, share=0.93)
    assert is_upright(outputs, sent)
    length = np.isnan(GRIDS[name]["grid"]).sum() * (len(GRIDS[name]["grid"]) > 1)
    assert outputs[0].frame_length == length
    if length:
        assert first_error(outputs, sent, length) < 0.1
        columns = np.cumsum([0] + [output.symbols.size for output in outputs])
        starts = [at + n for at, output in zip(columns, outputs, strict=False) for n in output.frame_starts]
        assert set(np.diff(starts)) == {length}


def test_where_the_input_is_cut_changes_nothing():
    receiver, samples, _ = link(GRIDS["unequal prefixes"], 30_000, snr_db=14, doppler=100)
    whole = np.hstack([output.symbols for output in receiver.process(samples) + receiver.flush()])
    other = Receiver("cp-ofdm", **dict(receiver.settings))
    pieces = np.split(samples, np.sort(np.random.default_rng(0).integers(0, 28_000, 40)), axis=1)
    outputs = [output for piece in pieces for output in other.process(piece)] + other.flush()
    np.testing.assert_allclose(np.hstack([output.symbols for output in outputs]), whole, atol=1e-3)


def test_other_pilots_than_those_sent_give_nothing():
    samples = link(GRIDS["unequal prefixes"], 30_000)[1]
    values = Radio("cp-ofdm", GRIDS["unequal prefixes"] | {"grid": scattered(pilots=((0, 1), (3, 2)))}).values
    assert not receive(Receiver("cp-ofdm", **values), samples)


@pytest.mark.parametrize("method", ["blind", "semi-blind", "decision-directed"])
def test_the_methods_take_a_grid(method):
    settings = {"grid": scattered(64), "prefix": 8, "method": method, "constellation": "qpsk"}
    expect(*link(settings, 50_000, taps=echo(2, 0.3)), mer_db=20, share=0.9)


@pytest.mark.parametrize(
    ("size", "guard", "name", "snr_db", "ppm"),
    [(2048, 4, "qpsk", 4, -150), (2048, 32, "64qam", 19, 20), (8192, 8, "16qam", 14, 150)],
)
def test_dvb_t_finds_its_mode_through_an_equal_late_echo(size, guard, name, snr_db, ppm):
    mode, taps = (
        {"fft_size": size, "prefix": size // guard, "constellation": name},
        echo(size // guard * 4 // 5, 1j),
    )
    conditions = {"snr_db": snr_db, "taps": taps, "clock_offset_ppm": ppm, "carrier_offset": 400 * ppm}
    _, samples, sent = link(DVB_T | mode, 92 * (size + size // guard), 3 * size, **conditions)
    outputs = receive(Receiver("cp-ofdm", **DVB_T), samples)
    length, z = 68 * size * 189 // 256, np.hstack([output.symbols[0] for output in outputs])
    assert {(output.constellation, output.frame_length) for output in outputs} == {(name, length)}
    assert z.size > 0.93 * sent.size
    stated = np.hstack([output.noise[0] for output in outputs])
    errors = abs(z - sent[0, outputs[0].frame_offset :][: z.size]) ** 2
    assert np.median(errors / stated) == pytest.approx(np.log(2), rel=0.15)
    assert np.quantile(stated, 0.1) < 0.55 * 10 ** (-snr_db / 10)


def test_dvb_t_from_fewer_samples_a_second_than_its_own():
    _, samples, sent = link(DVB_T, 200_000, taps=[1])
    slower = signal.resample_poly(samples, 7, 8, axis=1, window=signal.firwin(801, 1 / 8))
    expect(Receiver("cp-ofdm", preset="dvb-t", sample_rate=8e6), slower, sent, 25)


def test_the_signalling_is_a_codeword_and_is_read_back():
    bits = dvb_t.signalling_bits(8192, 512, "64qam", 1)
    assert "".join(map(str, bits[1:17])) == "1100101000010001"
    generator = [1, 0, 0, 0, 0, 1, 1, 0, 1, 1, 1, 0, 1, 1, 1]
    assert not (np.polydiv(bits[1:], generator)[1] % 2).any()
    assert dvb_t.read_signalling(8192, 512, noise(0, 1, 80, 68 + 177), 0) is None


@pytest.mark.parametrize("doppler", [0, 10])
def test_dab_puts_out_all_its_symbols(doppler):
    conditions = {"snr_db": 12, "taps": echo(300, 0.7), "carrier_offset": 5400, "doppler": doppler}
    conditions["rice_factor"] = 3  # so that the two paths seldom fade at once
    receiver, samples, sent = link(DAB, 500_000, 150_000, **conditions)
    outputs = receive(receiver, samples)
    assert outputs[0].frame_length == 76 * 1536
    assert first_error(outputs, sent, 76 * 1536) < 0.4
    result = score(outputs, sent)
    assert (result.runs, result.symbols > 0.55 * sent.size, result.error_rate < 0.08) == (1, True, True)


@pytest.mark.parametrize("settings", [DVB_T, DAB])
def test_inspect_names_a_broadcast(settings):
    samples = link(settings, 330_000, snr_db=20)[1]
    assert (
        find_signals(samples, sample_rate=settings["sample_rate"])[0].settings["preset"] == settings["preset"]
    )


def test_inspect_gives_the_numerology_of_what_it_cannot_receive():
    samples = link({"grid": scattered(512), "prefix": [40, *6 * [36]]}, 150_000, taps=echo(9, 0.8))[1]
    (found,) = find_signals(samples, sample_rate=1e6)
    assert found.settings is None
    assert "FFT of 512, a prefix of 36." in found.remark


@pytest.mark.parametrize(("name", "snr_db"), [("qpsk", 3), ("16qam", 9), ("64qam", 15)])
def test_a_weak_signal_locks_and_states_its_noise(name, snr_db):
    receiver, samples, sent = link({"constellation": name}, 100_000, snr_db=snr_db, taps=echo(2, 0.3))
    gains = abs(np.fft.fft(echo(2, 0.3), 64)[list(receiver.settings.carriers)]) ** 2 * 64 / 52
    outputs = expect(receiver, samples, sent, snr_db - 10 * np.log10(np.mean(1 / gains)) - 0.33)
    stated = np.hstack([output.noise for output in outputs]).mean()
    assert -10 * np.log10(stated) == pytest.approx(score(outputs, sent).mer_db, abs=0.4)


@pytest.mark.parametrize("pilots", [0, 14])
@pytest.mark.parametrize("name", ["16apsk", "32qam", "4pam", [1, 2j, -1, -2j]])
def test_any_alphabet(name, pilots):
    settings = layout(64, 16, pilots) | {"constellation": name}
    expect(*link(settings, 40_000, snr_db=30, carrier_offset=3e3, taps=echo(2, 0.3)), mer_db=28)


@pytest.mark.parametrize("name", ["16qam", "8psk"])
def test_a_wrong_constellation_is_named_and_an_unknown_one_learned(name):
    receiver, samples, sent = link({"constellation": name}, 30_000, carrier_offset=2e3)
    wrong = Receiver("cp-ofdm", **dict(receiver.settings) | {"constellation": "qpsk"})
    assert not wrong.process(samples)
    assert f"looks like {name}" in wrong.status.reason
    learner = Receiver("cp-ofdm", **dict(receiver.settings) | {"constellation": "unknown"})
    assert expect(learner, samples, sent)[0].constellation == name


def test_steps_of_the_gain_keep_the_run_and_interference_owns_up():
    receiver, samples, sent = link(start=0, carrier_offset=1e3)
    samples[:, 20_000:35_000] *= 1.4
    samples[:, 45_020:45_050] += 3 * samples.std() * noise(0, 30)
    outputs = receive(receiver, samples)
    z, stated = (np.hstack([getattr(output, name)[0] for output in outputs]) for name in ("symbols", "noise"))
    assert [output.continues for output in outputs].count(False) == 1
    first = abs(np.correlate(sent[0, :1000], z[:480])).argmax()
    assert np.mean(abs(z - sent[0, first:][: z.size]) ** 2 > 12 * stated) < 3e-4
    assert np.mean(stated > 0.05) < 0.01


def test_steady_pilots_with_no_carrier_offset_cost_nothing():
    settings = layout(64, 16) | {"pilots": dict.fromkeys([-24, -10, 10, 24], 2), "constellation": "64qam"}
    settings["carriers"] = [k for k in range(-26, 27) if k and k not in settings["pilots"]]
    receiver, samples, sent = link(settings, 200_000, snr_db=40, taps=[1])
    late = [replace(output, continues=n > 0) for n, output in enumerate(receive(receiver, samples)[-4:])]
    assert score(late, sent).mer_db > 39


def test_carriers_too_far_apart_to_relate_draw_a_warning():
    receiver, samples, _ = link({"carriers": [-24, -8, 8, 24], "pilots": {}, "constellation": "qpsk"})
    assert receiver.process(samples)
    assert "quarter turn" in receiver.status.warnings[0]


def test_a_grid_survives_a_file_and_json(tmp_path):
    np.save(path := tmp_path / "frame.npy", scattered())
    for given in (scattered(), path, str(path)):
        settings = parse_settings("cp-ofdm", {"sample_rate": 1e6, "grid": given, "prefix": "10,9,9,9,9,9,9"})
        text = json.dumps(settings.model_dump(mode="json", exclude_none=True), allow_nan=False)
        assert parse_settings("cp-ofdm", json.loads(text)) == settings
        assert (settings.fft_size, settings.grid.cells.shape) == (128, (7, 128))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"grid": np.full(64, np.nan)}, "shape"),
        ({"grid": np.full((2, 4), np.nan)}, "4 columns"),
        ({"grid": np.broadcast_to(np.nan, (1000, 8192))}, "at most 2097152"),
        ({"grid": np.ones((2, 64))}, "needs data cells"),
        ({"grid": [[np.nan] * 8, [0] * 7]}, "differ in length"),
        ({"grid": np.where(scattered() == 1, np.inf, scattered())}, "pilot's size"),
        ({"grid": "missing.npy"}, "no such file"),
        ({"grid": __file__}, "not a whole .npy"),
        ({"grid": scattered(), "fft_size": 64}, "128 columns"),
        ({"grid": scattered(), "prefix": [9, 9]}, "each of its rows"),
        ({"grid": scattered(), "pilots": "1:1"}, "the grid describes"),
        ({"grid": scattered(), "prefix_kind": "zero", "method": "blind"}, "needs auto"),
        ({"prefix": 0}, "from 1 to"),
        ({"preset": "dvb-t", "fft_size": 4096}, "2048 or 8192"),
        ({"preset": "dvb-t", "sample_rate": 7e6}, "to hold this channel"),
        ({"preset": "dvb-t", "channel_width": 9e6}, "7M or 8M"),
        ({"preset": "dab", "constellation": "16qam"}, "dab has qpsk"),
    ],
)
def test_a_wrong_frame_is_refused_with_its_cause(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        Radio("cp-ofdm", settings)
