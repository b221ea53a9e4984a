"""Each code against an encoder that shares nothing with it, or against its standard's own numbers."""

import numpy as np
import pytest

from blindrx.codes import convolutional, hdlc, reed_solomon, scrambler
from blindrx.protocols import codeblock, outer
from tests.protocols import senders


@pytest.mark.parametrize(
    ("code", "data"), [((0x11D, 16, 0), 188), ((0x187, 32, 112, 11), 223), ((0x187, 32, 112, 11), 9)]
)
def test_reed_solomon_corrects_half_its_parity_and_refuses_more(code, data):
    rng, most = np.random.default_rng(data), code[1] // 2
    sent = senders.rs_encode(rng.integers(0, 256, (400, data), np.uint8), *code)
    words, counts = sent.copy(), np.arange(400) % (most + 4)
    for word, count in zip(words, counts, strict=True):
        word[rng.choice(len(word), count, replace=False)] ^= rng.integers(1, 256, count, np.uint8)
    damaged = words.copy()
    changed = reed_solomon.correct(reed_solomon.code(*code), words)
    np.testing.assert_array_equal(changed, np.where(counts <= most, counts, -1))
    np.testing.assert_array_equal(words, np.where((counts <= most)[:, None], sent, damaged))


def test_a_word_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="17 to 255"):
        reed_solomon.correct(reed_solomon.code(0x11D, 16, 0), np.zeros((1, 256), np.uint8))


def test_tables_begin_as_their_standards_print_them():
    assert reed_solomon.dual_basis(0x187, 117)[128 >> np.arange(8)].tobytes().hex() == "8defec86fa99af7b"
    assert codeblock.randomizer("ccsds", 5).tobytes().hex() == "ff480ec09a"
    assert codeblock.randomizer("ccsds-long", 5).tobytes().hex() == "1c71b91ba9"
    assert outer.DISPERSAL[0, :3].tobytes().hex() == "ff03f6"


@pytest.mark.parametrize(
    ("rate", "esn0_db"), [("1/2", 2.5), ("2/3", 4), ("3/4", 5), ("5/6", 6), ("7/8", 6.5)]
)
def test_any_span_of_a_punctured_stream_decodes_as_the_whole_does(rate, esn0_db):
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, 42_000, np.uint8)
    llrs = np.ascontiguousarray(senders.noisy(senders.bpsk(senders.convolve(bits, rate)), esn0_db - 3).real)
    layout, decoder = convolutional.Layout.punctured(rate, np.arange(24)), convolutional.Decoder()
    whole = np.unpackbits(decoder.decode(llrs, 0, layout, 0, len(bits) // 8))
    assert 0 < np.mean(whole != bits) < 0.01
    for first in rng.integers(0, 40_000, 20).tolist():
        np.testing.assert_array_equal(
            np.unpackbits(decoder.decode(llrs, 0, layout, first, 99)), whole[first:][:792]
        )


def test_hdlc_finds_flags_that_share_a_zero_and_refuses_an_abort():
    assert list(hdlc.flags(bytes(map(int, "1011111101111110111111100")))) == [1, 8]
    line = senders.ax25([b"123456789\xff\x7e"], "none", idle=2)
    bits = (scrambler.descramble(line, (1,)) ^ 1).tobytes()
    *_, first, second, _, _ = hdlc.flags(bits)
    assert hdlc.frame(bits[first + 8 : second]) == b"123456789\xff\x7e"
    assert hdlc.frame(bits[first + 8 : second].replace(b"\1\1\1\1\1\0", b"\1\1\1\1\1")) is None
