import os
import signal as signals

import pytest
import zmq

from blindrx_transport import IqPublisher
from tests.service.rig import COLD_START, get, parts, send, serving, signal
from tests.transport.servers import zmq_sender
from tests.transport.wire import PATIENCE, tagged, until

LOW = {"center_offset": -250e3, "symbol_rate": 50e3}
HIGH = {"center_offset": 200e3, "symbol_rate": 200e3}


def test_streams_on_one_input_share_a_worker_and_other_inputs_outlive_it():
    with zmq_sender(zmq.PUSH) as (wide, endpoint), IqPublisher("tcp://127.0.0.1:0", 1e6) as other:
        shared = {"input": endpoint, "socket": "pull"}
        streams = {"low": shared | LOW, "high": shared | HIGH, "Zürich 2": {"input": other.endpoint}}
        with serving(streams=streams, stuck_after=600) as rig:
            workers = {name: stream.worker for name, stream in rig.service.streams.items()}
            assert workers["low"].pid == workers["high"].pid != workers["Zürich 2"].pid
            index = 0

            def play():
                nonlocal index
                (low, low_sent), (high, high_sent) = signal(seed=index, **LOW), signal(seed=index + 1, **HIGH)
                rig.forget()
                for start, part in parts(low + high):
                    wide.send(tagged(index + start, part.tobytes()))
                for name, sent in {"low": low_sent, "high": high_sent}.items():
                    rig.expect(sent, name)
                    assert rig.messages("symbols", name)[0].header["input_index"] == pytest.approx(
                        index, abs=500
                    )
                    rig.await_flush(index + 80_000, name)
                    assert rig.metric("input_samples_total", name) == index + 80_000
                    assert rig.metric("processed_samples_total", name) == index + 80_000
                index += 80_000

            wide.send(b"odd")
            play()
            rejected = [rig.metric("rejected_messages_total", n, reason="partial_sample") for n in streams]
            assert rejected == [1, 1, 0]

            os.kill(workers["high"].pid, signals.SIGKILL)
            samples, sent = signal()
            assert other.wait_for_subscriber(PATIENCE)
            send(other, samples)
            rig.expect(sent, "Zürich 2")
            assert get(f"{rig.service.url}/readyz")[0] == 200
            until(lambda: workers["high"].restarts and workers["high"].is_up, COLD_START)
            rig.forget()
            until(lambda: rig.messages("status", "high"))
            play()
            assert [rig.metric("worker_restarts_total", name) for name in streams] == [1, 1, 0]
