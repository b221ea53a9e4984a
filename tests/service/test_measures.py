import time

import numpy as np
import pytest

from blindrx.service.reports import DELAY_BUCKETS, Tally
from blindrx.service.worker.measures import Delays, clipped_share, rms_delay_spread
from blindrx_transport import Chunk
from tests.transport.wire import noise, quantise


def share(samples, format):
    return clipped_share(Chunk.of(memoryview(quantise(samples, format)), format, 1))


@pytest.mark.parametrize(("format", "rail"), [("cf32", 1), ("cf32", 0.3), ("cu8", 1), ("cs16", 2047 / 2**15)])
def test_clipping_is_the_gaussian_tail_beyond_the_rail(format, rail):
    numbers = noise(2048).view(np.float32) * 5 * rail  # the rail is two deviations out
    assert share(np.clip(numbers, -rail, rail).view(np.complex64), format) == pytest.approx(0.0455, abs=0.01)


@pytest.mark.parametrize("format", ["cf32", "cs16", "cs8", "cu8"])
@pytest.mark.parametrize("level", [0, 0.02, 1])
def test_weak_and_clean_signals_do_not_clip(format, level):
    assert share(noise(2048) * level, format) == 0


def test_two_equal_paths_spread_by_half_their_distance():
    assert rms_delay_spread(np.array([[[0.01, 1, 0, 0, 0, 1j, 0.01]]])) == pytest.approx(2)
    assert rms_delay_spread(np.zeros((1, 1, 4))) is None


def test_symbols_that_waited_for_the_next_message_are_timed_from_their_own():
    tally = Tally()
    delays = Delays(tally)
    delays.arrived(1000, time.monotonic() - 1000)
    delays.arrived(2000, time.monotonic() + 1000)
    delays.published(900, 1900, symbols=250)
    assert (tally["delay_bucket", len(DELAY_BUCKETS)], tally["delay_bucket", 0]) == (25, 225)
