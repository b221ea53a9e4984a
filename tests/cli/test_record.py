import errno
import json
import os
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import zmq

from blindrx.cli.main import main
from blindrx.recordings.reader import open_recording
from tests.transport.servers import RTL_GREETING, tcp_server, zmq_sender
from tests.transport.wire import free_port, native, noise, quantise

START = 1_767_225_600


@contextmanager
def sending(messages):
    with zmq_sender(zmq.PUSH) as (sender, endpoint):
        thread = threading.Thread(target=lambda: [sender.send_multipart(message) for message in messages])
        thread.start()
        yield endpoint
        thread.join()


def excerpts(path):
    with open_recording(path) as recording:
        return recording.sample_rate, list(recording.chunks())


def test_gaps_retunes_and_times_come_back_and_a_new_rate_starts_a_file(tmp_path, capsys):
    samples = noise(5000)
    plan = [(7, 1e3, 1e8), (1007, 1e3, 1e8), (2007, 1e3, 2e8), (9007, 1e3, 2e8), (10_007, 2e3, 2e8)]
    messages = [
        native(
            samples[0, 1000 * n :][:1000],
            input_index=at,
            sample_rate=rate,
            frequency=tuning,
            time=START + at / 1e3,
        )
        for n, (at, rate, tuning) in enumerate(plan)
    ]
    with sending(messages) as endpoint:
        words = ["record", endpoint, "--socket=pull", "--samples=4500", "--json", "-o", str(tmp_path / "a")]
        assert main(words) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["samples"], report["missing_samples"]) == (4500, 6000)
    rate, parts = excerpts(tmp_path / "a.sigmf-meta")
    seen = [(part.input_index, part.frequency, round(part.time - START, 4), part.retuned) for part in parts]
    assert (rate, seen) == (
        1e3,
        [(0, 1e8, 0.007, False), (2000, 2e8, 2.007, True), (9000, 2e8, 9.007, False)],
    )
    rate, [last] = excerpts(tmp_path / "a-2.sigmf-meta")
    assert rate == 2e3
    np.testing.assert_array_equal(np.hstack([part.samples for part in (*parts, last)]), samples[:, :4500])


def test_a_dongles_bytes_are_kept_and_a_full_disk_keeps_what_came_before(tmp_path, monkeypatch, capsys):
    data = quantise(noise(400_000) / 4, "cu8")
    with tcp_server(
        lambda link: (link.sendall(RTL_GREETING + data), link.recv(99), link.recv(99))
    ) as address:
        words = [
            "record",
            f"rtl_tcp://{address}",
            "--frequency=435M",
            "--sample-rate=1M",
            "--seconds=0.3",
            "-o",
        ]
        assert main([*words, str(tmp_path / "a.sigmf-meta")]) == 0
        write = os.write

        def until_full(file, more):
            if os.fstat(file).st_size > 300_000:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return write(file, more)

        monkeypatch.setattr("blindrx.recordings.capture.os.write", until_full)
        assert main([*words, str(tmp_path / "b")]) == 1
    assert (tmp_path / "a.sigmf-data").read_bytes() == data[:600_000]
    assert "No space left on device" in capsys.readouterr().err
    kept = (tmp_path / "b.sigmf-data").read_bytes()
    assert (len(kept) > 200_000, data.startswith(kept)) == (True, True)
    assert excerpts(tmp_path / "b.sigmf-meta")[1][0].frequency == 435e6


@pytest.mark.parametrize(
    ("words", "code", "cause"),
    [
        (["-o", "a"], 1, "no samples from"),
        (["-o", "a.wav"], 2, "writes SigMF"),
        (["-o", "no/a"], 1, "cannot write"),
    ],
)
def test_a_failure_is_explained(tmp_path, monkeypatch, capsys, words, code, cause):
    monkeypatch.chdir(tmp_path)
    assert main(["record", f"tcp://127.0.0.1:{free_port()}", "--timeout=0.1", *words]) == code
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
