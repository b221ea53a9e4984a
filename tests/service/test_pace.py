import time

import numpy as np
import pytest

from blindrx.service.worker.pace import Pace
from tests.service.rig import serving
from tests.transport.servers import RTL_GREETING, tcp_server
from tests.transport.wire import noise, quantise, until


def warnings_over(counts, sample_rate=2e6):
    """Those of each report, five a second and a little irregular."""
    pace, jitter = Pace(), np.random.default_rng(0).uniform(0, 0.03, len(counts))
    return [pace.add(n, 0.2 * k + jitter[k], sample_rate) or pace.warnings for k, n in enumerate(counts)]


@pytest.mark.parametrize(("rate", "words"), [(2.048e6, "2,050,000"), (1e6, "lost samples"), (4e6, "format")])
def test_a_steady_difference_is_named(rate, words):
    assert words in warnings_over([rate / 5] * 110)[-1][0]


@pytest.mark.parametrize(
    "counts",
    [[4e5] * 200, [4e5] * 50 + [0] * 30 + [4e5 * 31] + [4e5] * 99, [0, 0, 0, 0, 2e6] * 40],
    ids=["steady", "a stall and its backlog", "long messages"],
)
def test_the_right_rate_draws_no_warning(counts):
    assert not any(warnings_over(counts))


def test_the_warning_ends_with_the_difference():
    assert not warnings_over([2e5] * 110 + [4e5] * 65)[-1]


def test_the_status_warns_of_a_rate_that_the_dongle_refuses():
    def talk(link):
        link.sendall(RTL_GREETING)
        while not link.sendall(quantise(noise(5000), "cu8")):
            time.sleep(0.05)

    with tcp_server(talk) as address, serving(input=f"rtl_tcp://{address}", sample_rate=500e3) as rig:
        until(lambda: any("dongle refuses" in warning for warning in rig.status().warnings))
