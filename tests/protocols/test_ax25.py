import numpy as np
import pytest

from tests.protocols.senders import SAMPLES_PER_SYMBOL, Line, ax25, ax25_frame, bpsk


def frames(count, size=40):
    rng = np.random.default_rng(count)
    return [ax25_frame(rng.bytes(size)) for _ in range(count)]


@pytest.mark.parametrize("scrambler", ["none", "g3ruh"])
@pytest.mark.parametrize(("sign", "piece"), [(1, 1), (-1, 13), (-1, 10_000)])
def test_any_variant_polarity_and_cut(scrambler, sign, piece):
    sent = [ax25_frame(b"\xff\x7e\xff" * 9), ax25_frame(b"")]
    line = Line("ax25").run(sign * bpsk(ax25(sent, scrambler)), piece, ended=False)
    assert line.data == sent
    assert line.status.variant == {"scrambler": scrambler}
    first = line.frames[0]
    assert (first.protocol, first.input_index, first.bit_rate) == (
        "ax25",
        SAMPLES_PER_SYMBOL * (17 + 64),
        9600,
    )
    assert first.mer_db == pytest.approx(10)


def test_a_scrambler_that_is_set_is_the_only_one_tried():
    assert not Line("ax25", scrambler="none").run(bpsk(ax25(frames(2)))).data


def test_on_msk_the_line_is_the_frequency():
    sent = frames(2)
    assert Line("ax25", "gmsk").run(bpsk(np.bitwise_xor.accumulate(ax25(sent)))).data == sent


def test_repairs_by_the_llrs_add_frames_and_no_false_one():
    sent = frames(200)
    symbols = bpsk(ax25(sent, between=4))
    plain, repaired = (Line("ax25", esn0_db=5.5, repairs=n).run(symbols) for n in (0, None))
    assert set(plain.data) < set(repaired.data) <= set(sent)
    assert len(repaired.data) > 2 * len(plain.data)
    counts = repaired.status.counts
    assert counts["frames_good"] == len(plain.data)
    assert counts["frames_corrected"] == sum(frame.corrected > 0 for frame in repaired.frames)
    assert 0.6 < counts["frames_failed"] / (len(sent) - len(repaired.data)) <= 1


@pytest.mark.parametrize(("sign", "claimed"), [(1, 0), (-1, 0), (-1, 1)])
def test_a_frame_survives_a_break_in_its_middle(sign, claimed):
    sent = frames(1)
    symbols = bpsk(ax25(sent))
    assert Line("ax25").run(symbols[:300]).run(sign * symbols[300:], lost=claimed).data == sent


def test_a_frame_without_call_signs_needs_two_flags_before_it():
    odd = bytes(range(1, 40))
    assert Line("ax25").run(bpsk(ax25([odd], idle=8))).data == [odd]
    assert not Line("ax25").run(bpsk(ax25([odd], "none", idle=1))).data


@pytest.mark.parametrize("level", [0, 1])
def test_noise_and_random_symbols_give_nothing(level):
    line = Line("ax25").run(level * bpsk(np.random.default_rng(0).integers(0, 2, 1_000_000)))
    assert line.status.counts == {"frames_good": 0, "frames_corrected": 0, "frames_failed": 0}
