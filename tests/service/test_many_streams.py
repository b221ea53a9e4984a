import os
import signal as signals

import zmq

from blindrx_transport import IqPublisher
from tests.service.rig import COLD_START, get, parts, send, serving, signal
from tests.transport.servers import zmq_sender
from tests.transport.wire import PATIENCE, tagged, until

LOW = {"center_offset": -250e3, "symbol_rate": 125e3}
HIGH = {"center_offset": 200e3, "symbol_rate": 200e3}


def test_streams_share_a_wideband_input_and_fail_alone():
    with zmq_sender(zmq.PUSH) as (wide, endpoint), IqPublisher("tcp://127.0.0.1:0", 1e6) as other:
        shared = {"input": endpoint, "socket": "pull"}
        streams = {"low": shared | LOW, "high": shared | HIGH, "Zürich 2": {"input": other.endpoint}}
        with serving(streams=streams, stuck_after=600) as rig:
            workers = {name: stream.worker for name, stream in rig.service.streams.items()}
            assert len({worker.pid for worker in workers.values()}) == 3
            index = 0

            def play(*names, size=4096):
                nonlocal index
                (low, low_sent), (high, high_sent) = signal(seed=index, **LOW), signal(seed=index + 1, **HIGH)
                rig.forget()
                for start, part in parts(low + high, size):
                    wide.send(tagged(index + start, part.tobytes()))
                index += 80_000
                for name in names:
                    rig.expect({"low": low_sent, "high": high_sent}[name], name)
                    rig.await_flush(index, name)

            wide.send(b"odd")
            play("low", "high")
            assert [rig.metric("rejected_messages_total", n, reason="partial_sample") for n in streams] == [
                1,
                1,
                0,
            ]

            os.kill(workers["low"].pid, signals.SIGSTOP)
            play("high")
            for _ in range(12):  # more messages than the stopped worker's queue holds
                play("high", size=800)
            os.kill(workers["low"].pid, signals.SIGCONT)
            rig.await_flush(index, "low")
            assert rig.metric("input_samples_total", "low") == index
            assert (
                rig.metric("dropped_samples_total", "low") > 0 == rig.metric("dropped_samples_total", "high")
            )

            os.kill(workers["high"].pid, signals.SIGKILL)
            samples, sent = signal()
            assert other.wait_for_subscriber(PATIENCE)
            send(other, samples)
            rig.expect(sent, "Zürich 2")
            assert get(f"{rig.service.url}/readyz")[0] == 200
            until(lambda: workers["high"].restarts and workers["high"].is_up, COLD_START)
            rig.forget()
            until(lambda: rig.messages("status", "high") and "waiting" not in rig.status("high").reason)
            play("low", "high")
            assert [rig.metric("worker_restarts_total", name) for name in streams] == [0, 1, 0]
