"""Runs of any length, turn and loss: whatever comes out was sent, in order, wherever the input was cut."""

from functools import cache

import numpy as np
import pytest

from tests.protocols import senders
from tests.protocols.senders import Line, bpsk, qpsk


@cache
def link(name):
    """The frames, their symbols, and the line's settings."""
    rng = np.random.default_rng(0)
    if name == "ax25":
        sent = [senders.ax25_frame(rng.bytes(60)) for _ in range(30)]
        return sent, bpsk(senders.ax25(sent)), {"protocol": "ax25", "esn0_db": 7}
    if name == "dvb-s":
        packets = senders.transport_packets(rng, 150)
        settings = {"protocol": name, "constellation": "qpsk", "esn0_db": 7, "code_rate": "3/4"}
        return [row.tobytes() for row in packets], qpsk(senders.dvb(packets, "3/4")), settings
    sent, rate = [rng.bytes(150) + bytes(73) for _ in range(12)], name.removeprefix("ccsds ")
    settings = {"protocol": "ccsds", "esn0_db": 6 if rate == "none" else 2, "code_rate": rate}
    return sent, bpsk(senders.ccsds(sent, code_rate=rate)), settings


def received(name, seed, piece):
    sent, symbols, settings = link(name)
    rng, line, at = np.random.default_rng(seed), Line(**settings), 0
    while at < len(symbols):
        length, lost = int(len(symbols) * rng.random() ** 3 / 2) + 1, int(5000 * rng.random() ** 6)
        turn = rng.choice([1, -1, 1j, -1j] if name == "dvb-s" else [1, -1])
        claimed = max(lost + rng.choice([0, 0, 0, 1, -1, 8, -16, 1088]), 0)
        line.run(turn * symbols[at + lost :][:length], piece, lost=claimed)
        at += lost + length
    return [sent.index(data) if data in sent else None for data in line.data]


@pytest.mark.parametrize("name", ["ax25", "ccsds none", "ccsds 1/2", "dvb-s"])
def test_broken_runs(name):
    total = 0
    for seed in range(6):
        found = received(name, seed, 1 << 20)
        assert None not in found
        assert found == sorted(set(found)) == received(name, seed, 997)
        total += len(found)
    assert total > 0.4 * 6 * len(link(name)[0])


@pytest.mark.parametrize("name", ["ax25", "ccsds 1/2", "dvb-s"])
def test_a_signal_with_no_frames_fills_no_memory(name):
    line = Line(**link(name)[2]).run(qpsk(np.random.default_rng(0).integers(0, 2, 600_000)), 2000)
    tape = line.chain._deframer.tape
    assert tape.end - tape.start < 100_000
    assert len(line.chain._marks) < 80
