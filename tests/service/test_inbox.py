import numpy as np
import pytest

from blindrx.service.worker.inbox import Inbox
from blindrx_transport import Chunk

MESSAGE = memoryview(bytes(8 * 20_000))


def chunk_at(index, count=20_000, **fields):
    return Chunk(MESSAGE[: 8 * count], "cf32", 1, count, index=index, **fields)


@pytest.mark.parametrize(("most_bytes", "most_delay"), [(16 << 20, 99), (1 << 30, 0.5)])
def test_at_twice_the_sustainable_rate_it_stays_bounded_and_sheds_long_stretches(most_bytes, most_delay):
    inbox, shed, taken = Inbox(most_bytes, most_delay), 0, []
    for n in range(4000):  # a message each 5 ms, and the receiver takes 10 ms over one
        now = n * 0.005
        shed += inbox.shed_if_full(now)
        inbox.put(chunk_at(n * 20_000), now)
        assert inbox.bytes <= most_bytes + 2 * len(MESSAGE)
        if n % 2:
            [chunk], arrival = inbox.take()
            assert now - arrival < 0.55
            taken.append(chunk.index)
    assert shed + 20_000 * len(taken) + inbox.samples == 4000 * 20_000
    gaps = np.flatnonzero(np.diff(taken) != 20_000)
    assert len(gaps) > 10
    assert np.diff(gaps).min() >= 100


def test_short_chunks_are_joined_only_where_nothing_lies_between():
    inbox = Inbox(1 << 20, 1)
    breaks = {0: {}, 100: {}, 201: {}, 301: {"interrupted": True}, 401: {}, 501: {"frequency": 1e6}}
    for index, fields in breaks.items():
        inbox.put(chunk_at(index, 100, **fields), 0)
    groups = [[chunk.index for chunk in inbox.take()[0]] for _ in range(4)]
    assert groups == [[0, 100], [201], [301, 401], [501]]
    assert (inbox.bytes, inbox.samples) == (0, 0)
