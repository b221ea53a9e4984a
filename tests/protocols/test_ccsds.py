import numpy as np
import pytest

from tests.protocols.senders import Line, bpsk, ccsds, qpsk


def frames(count, size=223):
    """Like telemetry, a third of each is idle."""
    rng = np.random.default_rng(count)
    return [rng.bytes(size - size // 3) + bytes(size // 3) for _ in range(count)]


@pytest.mark.parametrize(
    ("size", "variant"),
    [
        (223, {}),
        (223, {"convolutional": "nasa-dsn", "scrambler": "none"}),
        (223, {"rs_basis": "conventional", "scrambler": "none", "convolutional": "ccsds-uninverted"}),
        (223, {"rs_basis": "conventional", "convolutional": "nasa-dsn-uninverted"}),
        (114, {"precoding": "differential", "rs_basis": "conventional"}),
        (114, {"code_rate": "none", "interleaving": 2}),
        (1115, {"code_rate": "none", "interleaving": 5, "precoding": "differential"}),
        (892, {"code_rate": "2/3", "interleaving": 4, "scrambler": "ccsds-long"}),
        (200, {"code_rate": "3/4"}),
        (200, {"code_rate": "5/6", "interleaving": 8}),
        (223, {"code_rate": "7/8"}),
    ],
)
def test_each_variant_is_found_and_named(size, variant):
    sent = frames(3, size)
    line = Line("ccsds", esn0_db=7, frame_bytes=size).run(-bpsk(ccsds(sent, **variant))[5:])
    assert line.data == sent
    assert variant.items() <= line.status.variant.items()
    assert line.status.variant["polarity"] == ("normal" if "precoding" in variant else "inverted")
    assert line.status.counts["frames_failed"] == 0


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirror", [False, True])
def test_qpsk_in_any_orientation(turns, mirror):
    sent = frames(2)
    symbols = qpsk(ccsds(sent, code_rate="3/4")) * 1j**turns
    line = Line("ccsds", "qpsk").run(symbols.conj() if mirror else symbols)
    assert line.data == sent
    assert line.status.variant["spectrum"] == ("inverted" if mirror else "normal")
    assert mirror or line.status.variant["rotation"] == 90 * turns


@pytest.mark.parametrize("scrambler", ["ccsds", "none"])
@pytest.mark.parametrize("frame", [bytes(range(223)), bytes(200) + bytes(range(23))], ids=["count", "idle"])
def test_redundancy_tells_whether_an_unshortened_frame_was_randomized(frame, scrambler):
    line = Line("ccsds").run(bpsk(ccsds([frame], scrambler=scrambler)))
    assert (line.data, line.status.warnings) == ([frame], ())


def test_frames_without_redundancy_are_taken_to_be_randomized():
    sent = [np.random.default_rng(n).bytes(223) for n in range(200)]
    symbols = bpsk(ccsds(sent, code_rate="none"))
    assumed, told = (Line("ccsds", code_rate="none", scrambler=name).run(symbols) for name in (None, "ccsds"))
    assert assumed.data == told.data == sent
    assert "set scrambler" in assumed.status.warnings[0]
    assert not told.status.warnings


def test_oqpsk_whose_other_rail_leads():
    sent = frames(2)
    assert Line("ccsds", "oqpsk").run(qpsk(ccsds(sent)[1:]).conj()).data == sent


def test_soft_decisions_reach_the_codes_threshold_wherever_the_input_is_cut():
    sent = frames(30)
    whole, cut = (Line("ccsds", esn0_db=-0.8).run(bpsk(ccsds(sent)), piece) for piece in (1 << 20, 333))
    assert whole.data == cut.data == sent  # at Eb/N0 = 2.8 dB
    assert whole.status.counts["frames_corrected"] > 20


def test_frames_come_out_while_the_run_goes_on():
    sent = frames(4)
    assert Line("ccsds").run(bpsk(ccsds(sent)), 500, ended=False).data == sent[:3]


def test_a_fast_signal_is_searched_seldom_and_loses_nothing():
    sent = frames(20)
    idle = np.random.default_rng(0).integers(0, 2, 9000)
    assert Line("ccsds", symbol_rate=5e6).run(bpsk(np.r_[idle, ccsds(sent)])).data == sent


@pytest.mark.parametrize(("turn", "lost", "claimed"), [(1, 40, 40), (-1, 0, 0), (1j, 30, 31), (-1j, 9, 7)])
def test_a_break_inside_a_frame_loses_nothing(turn, lost, claimed):
    sent = frames(3)
    symbols = qpsk(ccsds(sent))
    line = Line("ccsds", "qpsk").run(symbols[:3500]).run(turn * symbols[3500 + lost :], lost=claimed)
    assert line.data == sent


def test_a_frame_whose_marker_begins_before_its_run_is_placed_by_that_run():
    sent = frames(2)
    symbols = bpsk(ccsds(sent))
    line = Line("ccsds").run(symbols[:4744]).run(symbols[4750:], lost=100_006)
    assert line.data == sent
    assert [frame.input_index for frame in line.frames] == [4 * 600, 4 * 104_744]


def test_a_slip_of_half_a_turn_never_gives_the_inverse_of_a_frame():
    sent = frames(3)
    symbols = bpsk(ccsds(sent, code_rate="none"))
    for at in 300 + 2072 + np.array([28, 32, 37, 80, 150, 1000, 2040]):
        line = Line("ccsds", code_rate="none").run(np.r_[symbols[:at], -symbols[at:]])
        assert line.data == (sent if at > 4000 else sent[::2])


def test_a_break_right_after_the_last_marker_never_gives_the_inverse_of_a_frame():
    symbols = bpsk(ccsds(frames(1), code_rate="none"))
    assert not Line("ccsds", code_rate="none").run(symbols[:332]).run(-symbols[332:]).data


@pytest.mark.parametrize("claimed", [100, 116, 223])
def test_a_wrong_length_gives_a_warning_and_no_frame(claimed):
    line = Line("ccsds", frame_bytes=claimed).run(bpsk(ccsds(frames(5, 114))))
    assert not line.data
    assert line.status.counts["frames_failed"] == 5
    assert "frame_bytes" in line.status.warnings[0]


def test_a_marker_before_a_bare_carrier_is_no_frame():
    marker = ccsds(frames(1), code_rate="none")[:332]
    assert not Line("ccsds").run(bpsk(np.r_[marker, np.zeros(3000)])).data


def test_a_variant_that_is_set_is_the_only_one_tried():
    symbols = bpsk(ccsds(frames(2, 114)))
    others = {
        "rs_basis": "conventional",
        "code_rate": "3/4",
        "precoding": "differential",
        "scrambler": "none",
    }
    for name, value in (others | {"convolutional": "nasa-dsn", "polarity": "inverted"}).items():
        assert not Line("ccsds", frame_bytes=114, **{name: value}).run(symbols).data, name
