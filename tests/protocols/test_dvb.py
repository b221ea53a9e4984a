import subprocess
from functools import cache

import numpy as np
import pytest

from blindrx import Receiver
from tests.bench.protocols import gnuradio
from tests.helpers import receive
from tests.protocols.senders import Line, dvb, dvb_t_cells, noisy, qpsk, transport_packets

PACKETS = transport_packets(np.random.default_rng(0), 120)
NUMBERS = {packet.tobytes(): n for n, packet in enumerate(PACKETS)}
ROW = 1632  # symbols at rate 1/2


@cache
def symbols(rate="1/2"):
    return qpsk(dvb(PACKETS, rate))


def numbers(line):
    """A packet that was not sent is an error."""
    return [NUMBERS[data] for data in line.data]


def satellite(esn0_db=8, **settings):
    return Line("dvb-s", "qpsk", esn0_db, 2e6, **settings)


@pytest.mark.parametrize(
    ("rate", "esn0_db", "turns", "mirror"),
    [("1/2", 2.8, 0, 0), ("2/3", 4.4, 1, 0), ("3/4", 5.4, 2, 1), ("5/6", 6.6, 3, 0), ("7/8", 7.3, 1, 1)],
)
def test_every_rate_and_orientation_near_its_threshold(rate, esn0_db, turns, mirror):
    turned = symbols(rate)[101:] * 1j**turns
    line = satellite(esn0_db).run(turned.conj() if mirror else turned, 3000)
    assert numbers(line) == list(range(1, 109))
    found = line.status.variant
    assert (found["code_rate"], found["spectrum"]) == (rate, "inverted" if mirror else "normal")
    assert mirror or found["rotation"] == 90 * turns
    assert line.status.counts["frames_corrected"]
    assert line.frames[9].input_index == pytest.approx(4 * (10 * len(turned) / 120 - 92), abs=8)


def test_the_cut_does_not_matter_even_where_packets_fail():
    whole, cut = (satellite(1.4).run(symbols(), piece) for piece in (1 << 20, 777))
    assert numbers(whole) == numbers(cut)
    assert 0 < whole.status.counts["frames_failed"] == 109 - len(whole.data) < 100


@pytest.mark.parametrize(("turn", "lost", "claimed"), [(1, 0, 0), (1j, 200, 200), (-1, 200, 203)])
def test_a_short_break_keeps_what_the_interleaver_holds(turn, lost, claimed):
    at = 50 * ROW + 700
    line = satellite().run(symbols()[:at]).run(turn * symbols()[at + lost :], lost=claimed)
    assert numbers(line) == list(range(109))


def test_a_long_break_loses_only_the_packets_that_it_touches():
    line = satellite().run(symbols()[: 40 * ROW]).run(1j * symbols()[50 * ROW - 50 :], lost=10 * ROW - 50)
    assert numbers(line) == [*range(29), *range(50, 109)]


@pytest.mark.parametrize(("turn", "lost"), [(1j, 0), (-1, 0), (1, 3), (1, ROW), (1, 3 * ROW)])
def test_a_slip_that_no_break_announces_gives_no_false_packet(turn, lost):
    at = 50 * ROW + 700
    found = numbers(satellite().run(np.r_[symbols()[:at], turn * symbols()[at + lost :]]))
    assert found == sorted(set(found))
    assert len(found) >= 109 - (13 if lost < ROW else 20)


def test_a_signal_that_starts_late_in_a_run_is_decoded_from_its_start():
    other = qpsk(np.random.default_rng(0).integers(0, 2, 200_000))
    assert numbers(satellite().run(np.r_[other, symbols()])) == list(range(109))


def test_random_symbols_and_a_wrong_rate_give_nothing():
    assert not satellite().run(qpsk(np.random.default_rng(0).integers(0, 2, 200_000))).data
    assert not satellite(code_rate="3/4").run(symbols()).data


@pytest.mark.parametrize(
    ("mode", "name", "rate", "esn0_db", "first"),
    [
        ("2k", "qpsk", "7/8", 8, 0),
        ("2k", "16qam", "1/2", 8.8, 3),
        ("8k", "16qam", "5/6", 13.5, 0),
        ("8k", "64qam", "2/3", 16, 1),
    ],
)
def test_dvb_t_from_an_even_or_odd_symbol_near_its_threshold(mode, name, rate, esn0_db, first):
    cells = dvb_t_cells(dvb(PACKETS, rate), {"2k": 1512, "8k": 6048}[mode], name)
    line = Line("dvb-t", name, esn0_db).run(cells[first:].ravel(), 5000)
    found = numbers(line)
    assert found == list(range(found[0], found[-1] + 1))
    assert len(found) > 108 * (len(cells) - first - 1.2) / len(cells)
    assert line.status.variant == {"code_rate": rate, "mode": mode}


def test_dvb_t_follows_a_change_of_constellation():
    line = Line("dvb-t", "qpsk", 20).run(dvb_t_cells(dvb(PACKETS, "1/2"), 1512, "qpsk").ravel())
    line.constellation, before = "64qam", len(line.frames)
    line.run(dvb_t_cells(dvb(PACKETS, "3/4"), 1512, "64qam").ravel())
    assert min(before, len(numbers(line)) - before) > 100


def test_dvb_t_from_gnu_radios_transmitter(tmp_path):
    if subprocess.run(
        ["sh", "-c", "/usr/bin/python3 -c 'import gnuradio.dtv'"], capture_output=True
    ).returncode:
        pytest.skip("needs GNU Radio")
    packets = transport_packets(np.random.default_rng(1), 800)
    packets.tofile(tmp_path / "sent")
    gnuradio("send", tmp_path / "sent", tmp_path / "air", 2048, 64, "16qam", "3/4")
    samples = np.fromfile(tmp_path / "air", np.complex64)[40_001:]
    outputs = receive(Receiver(protocol="dvb-t", sample_rate=64e6 / 7), noisy(samples / samples.std(), 16))
    stream = b"".join(frame.data for output in outputs for frame in output.frames)
    assert stream in packets.tobytes()
    assert len(stream) > 650 * 188
