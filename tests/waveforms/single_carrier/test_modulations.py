"""Alphabets beyond square QAM, turned and staggered signals, and alphabets that are learned."""

import numpy as np
import pytest

from blindrx import Receiver
from blindrx.bits.demapper import BitsSettings, Demapper
from blindrx.constellations import TURNED
from blindrx.detect.survey import find_signals
from blindrx.sim.scoring import score
from tests.helpers import OWN_POINTS, receive
from tests.waveforms.single_carrier.air import data, new_receiver, on_air
from tests.waveforms.single_carrier.theory import RATE, decode, radio

CONDITIONS = {"sps": 4.3, "carrier_offset": 0.15 * RATE, "clock_offset_ppm": 200}


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [("16apsk", 14), ("32apsk", 20), ("32qam", 20), ("128qam", 28), ("512qam", 36), ("1024qam", 40),
     ("4pam", 14), ("8pam", 22), ("pi4-qpsk", 6), ("pi2-bpsk", 3), ("oqpsk", 6), ("msk", 4), ("gmsk", 4),
     (OWN_POINTS.tolist(), 18), ("1, -0.5+0.87j, -0.5-0.87j", 10)],
)  # fmt: skip
def test_each_modulation_is_received_near_the_matched_filters_bound(name, snr_db):
    result = decode(radio(name, snr_db=snr_db, multipath=False, **CONDITIONS), 20_000)
    assert (result.runs, result.symbols > 19_900) == (1, True)
    assert result.mer_db == pytest.approx(snr_db, abs=0.8)


def test_headers_off_the_alphabet_do_not_end_a_run():
    sent = data("32apsk", 60_000)
    for at in range(3000, 60_000, 3000):  # as DVB-S2's, which fall between two rings
        sent[at : at + 90] = data("qpsk", 90, at)
    result = score(receive(new_receiver("32apsk"), on_air(sent, 14.5)), sent[None])
    assert (result.runs, result.symbols > 59_900) == (1, True)


def test_ring_ratios_move_the_points():
    result = decode(radio("16apsk", settings={"ring_ratios": "3.15"}, snr_db=35, multipath=False), 6000)
    points = Receiver(
        "single-carrier", **radio("16apsk").values, ring_ratios=[3.15]
    ).settings.constellation.points
    assert result.mer_db == pytest.approx(35, abs=0.5)
    assert abs(points[-1] / points[0]) == pytest.approx(3.15)


@pytest.mark.parametrize(
    ("sent", "told", "named"),
    [("oqpsk", "qpsk", ["oqpsk"]), ("qpsk", "oqpsk", ["qpsk"]), ("pi4-qpsk", "qpsk", ["pi4-qpsk"]),
     ("qpsk", "pi4-qpsk", ["qpsk"]), ("bpsk", "pi2-bpsk", ["bpsk"]), ("gmsk", "bpsk", ["msk", "gmsk"]),
     ("16apsk", "16qam", ["16apsk"]), ("4pam", "bpsk", ["4pam"])],
)  # fmt: skip
def test_a_relative_gives_nothing_and_is_named(sent, told, named):
    receiver = Receiver("single-carrier", **radio(told, 4).values)
    assert receive(receiver, radio(sent, 4, snr_db=26).read(40_000)[0]) == []
    assert receiver.status.reason in [f"this looks like {name}: set constellation" for name in named]


@pytest.mark.parametrize("method", ["auto", "cma"])
def test_unknown_takes_a_named_alphabet_by_its_name(method):
    samples, sent = radio("16qam", 4, snr_db=28).read(80_000)
    receiver = Receiver("single-carrier", **radio("unknown", 4).values, method=method)
    result = score(receive(receiver, samples), sent)
    assert (result.symbols > 19_900, result.error_rate < 1e-3) == (True, True)
    assert receiver.status.constellation == "16qam"


def test_unknown_learns_points_that_have_no_name():
    samples, sent = radio(OWN_POINTS.tolist(), snr_db=24, **CONDITIONS).read(86_000)
    receiver = Receiver("single-carrier", **radio("unknown", 4.3).values)
    outputs = receive(receiver, samples)
    z = np.hstack([out.symbols for out in outputs])[0]
    fit = abs(np.correlate(sent[0], z[:5000])).max() / np.linalg.norm(z[:5000]) / 5000**0.5
    assert (len(z) > 19_900, fit > 0.98) == (True, True)
    assert (receiver.status.constellation, len(receiver.status.constellation.points)) == ("unknown", 12)
    assert Demapper().process(outputs[0]).bits_per_symbol == 4


@pytest.mark.parametrize("skipped", range(4))
def test_a_sync_word_gives_oqpsks_bits_whichever_rail_leads(skipped):
    samples, sent = radio("oqpsk", 4, snr_db=20, seed=skipped).read(12_000)
    bits = (sent[0].view(np.float32) < 0).astype(int)
    word = "0b" + "".join(map(str, bits[1000:1064]))
    (output,) = Receiver("single-carrier", **radio("oqpsk", 4).values).process(samples[:, 100 + skipped :])
    got = Demapper(BitsSettings(sync_word=word)).process(output)
    assert got.hard[0, got.sync_positions[0][0] :][:4000].tolist() == bits[1000:5000].tolist()


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [("bpsk", 3), ("qpsk", 5), ("16apsk", 18), ("pi4-qpsk", 14), ("oqpsk", 10), ("gmsk", 30)],
)
def test_the_survey_names_it(name, snr_db):
    source = radio(name, 6, snr_db=snr_db, multipath=False, carrier_offset=0.3 * RATE)
    found = find_signals(source.read(200_000)[0], sample_rate=6 * RATE)[0].settings
    assert TURNED.get(found["constellation"], found["constellation"]) == TURNED.get(name, name)
    assert found["symbol_rate"] == pytest.approx(RATE, rel=1e-3)
