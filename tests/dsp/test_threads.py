from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from blindrx import Receiver
from blindrx.dsp.jit.threads import one_thread
from blindrx.waveforms._continuous.engine import ContinuousEngine


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_all_of_a_receivers_work_is_on_one_thread_and_the_callers_count_returns(monkeypatch):
    seen = []
    for name in ("process", "finish", "channel"):
        monkeypatch.setattr(ContinuousEngine, name, lambda *_: seen.append(counts()) or [])
    receiver = Receiver("single-carrier", sample_rate=2, symbol_rate=1)
    with threadpool_limits(2):
        before = counts()
        receiver.process(np.ones(10_000))
        receiver.flush()
        receiver.channel()
        assert counts() == before
        with one_thread:
            receiver.flush()
            assert counts() == {1}
    assert len(seen) >= 4
    assert all(each == {1} for each in seen)


def test_any_thread_may_set_the_limit_and_another_may_lift_it():
    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        before = counts()
        other.submit(one_thread.__enter__).result()
        inside = counts()
        one_thread.__exit__()
        assert (inside, counts()) == ({1}, before)

        one_thread.__enter__()
        other.submit(one_thread.__exit__).result()
        assert counts() == before
