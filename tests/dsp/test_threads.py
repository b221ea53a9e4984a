import dis
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from blindrx import Receiver
from blindrx.dsp.jit.threads import one_thread
from blindrx.sim.radio import Radio
from blindrx.waveforms._continuous.engine import ContinuousEngine
from tests.helpers import receive


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("waveform", ["single-carrier", "cp-ofdm", "zero-padded", "mimo-zp", "fsk"])
def test_matrices_are_multiplied_on_one_thread_and_the_callers_count_returns(waveform):
    """A profiler sees each function that is called, and so which of them name a product or a solver."""
    radio, seen = Radio(waveform), {}
    samples, receiver = radio.read(100_000)[0], Receiver(waveform, **radio.values)
    receiver.warm_up()

    @cache
    def uses_blas(code):
        is_product = any(one.argrepr == "@" for one in dis.get_instructions(code))
        return "blindrx" in code.co_filename and (is_product or "linalg" in code.co_names)

    def watch(frame, event, _):
        if event == "call" and uses_blas(frame.f_code):
            seen.setdefault(frame.f_code.co_qualname, set()).update(pool.num_threads for pool in pools)

    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    with threadpool_limits(2):
        before = counts()
        sys.setprofile(watch)
        try:
            receive(receiver, samples)
            receiver.channel()
        finally:
            sys.setprofile(None)
        assert counts() == before
    assert seen
    assert {name for name, threads in seen.items() if threads != {1}} == set()


def test_a_flush_and_a_channel_estimate_are_on_one_thread_and_leave_an_outer_limit_in_place(monkeypatch):
    seen = []
    for name in ("finish", "channel"):
        monkeypatch.setattr(ContinuousEngine, name, lambda *_: seen.append(counts()) or [])
    receiver = Receiver("single-carrier", sample_rate=2, symbol_rate=1)
    with threadpool_limits(2):
        before = counts()
        receiver.flush()
        receiver.channel()
        assert counts() == before
        with one_thread:
            receiver.flush()
            assert counts() == {1}
    assert seen == [{1}] * 3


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
