"""The ratios of real receivers, whose noise powers are estimates, against true error rates."""

import numpy as np
import pytest

from blindrx import Output, Receiver
from blindrx.bits.demapper import BitsSettings, Demapper
from blindrx.sim.radio import Radio
from tests.bits.test_demapper import assert_calibrated

NOTCH = np.array([1, 0.6j, -0.2]) / 1.4**0.5


def receive(waveform, constellation, snr_db, taps=None, count=300_000):
    """The ratios of the longest run, and whether each bit is wrong."""
    radio = Radio(waveform, {"constellation": constellation}, taps=taps, snr_db=snr_db, carrier_offset=200)
    samples, sent = radio.read(count)
    receiver = Receiver(waveform, **radio.values)
    outputs = receiver.process(samples) + receiver.flush()
    assert all(output.continues for output in outputs[1:])
    truth = Demapper().process(Output(sent, 0, False, np.full(sent.shape, 1e-4), constellation))
    start = 2000 * truth.bits_per_symbol
    word = "0b" + "".join(map(str, truth.hard[0, start : start + 64]))
    demapper = Demapper(BitsSettings(sync_word=word, sync_errors=14))
    symbols, noise = (
        np.hstack([getattr(output, name) for output in outputs]) for name in ("symbols", "noise")
    )
    bits = demapper.process(Output(symbols, 0, False, noise, constellation))
    llrs = bits.llrs[0, bits.sync_positions[0][0] :]
    return llrs, (llrs < 0) != truth.hard[0, start : start + len(llrs)]


@pytest.mark.parametrize(
    ("waveform", "constellation", "snr_db", "taps"),
    [
        ("single-carrier", "bpsk", 1, None),
        ("single-carrier", "qpsk", 3, None),
        ("single-carrier", "16apsk", 12, None),
        ("single-carrier", "4pam", 10, None),
        ("single-carrier", "8psk", 14, None),
        ("single-carrier", "16qam", 16, None),
        ("single-carrier", "64qam", 23, None),
        ("cp-ofdm", "16qam", 18, NOTCH),
    ],
)
def test_a_receivers_ratios_predict_its_errors(waveform, constellation, snr_db, taps):
    assert_calibrated(*receive(waveform, constellation, snr_db, taps), tolerance=0.15)
