"""The running service through a pass: reloads, rigctl, saved samples and the socket for LLRs."""

import json
import shutil
import signal as signals
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import zmq

from blindrx.cli.main import main
from blindrx_transport import IqPublisher, Subscriber
from tests.channels.band import clean, over_noise, shifted
from tests.service.rig import COLD_START, Rig, config_of, get, parts, serving
from tests.transport.servers import RTL_GREETING, tcp_server
from tests.transport.wire import PATIENCE, free_port, quantise, until

RATE, TUNING, START = 240_000, 435e6, 1_767_225_600
QPSK = {"symbol_rate": 9600, "constellation": "qpsk"}
COMMON = {"sample_rate": RATE, "idle_flush": 600, "frequency": TUNING, **QPSK}


def play(rig, radio, samples, stream):
    """Sends them with their times, and waits until they have reached that stream's worker."""
    before = rig.count("input_samples", stream)
    for _, part in parts(samples, 12_000):
        radio.send(part, START + radio.index / RATE)
    until(lambda: rig.count("input_samples", stream) == before + samples.shape[1])


def ask(address, *lines):
    host, port = address.split(":")
    with socket.create_connection((host, int(port)), PATIENCE) as link:
        link.sendall("".join(f"{line}\n" for line in (*lines, "q")).encode())
        return link.makefile().read().splitlines()


def test_a_reload_changes_some_streams_and_the_others_lose_nothing(caplog):
    made = {
        name: clean(RATE, 3 * RATE, seed=n, center_offset=60e3 * (n - 1), **QPSK)
        for n, name in enumerate("abc")
    }
    samples = over_noise(sum(part[0] for part in made.values()))
    a, b, c = ({"signal_frequency": TUNING + offset} for offset in (-60e3, 0, 60e3))
    with (
        IqPublisher("tcp://127.0.0.1:0", RATE, frequency=TUNING) as radio,
        socket.create_server(("127.0.0.1", 0)) as other,
    ):
        common, busy = COMMON | {"input": radio.endpoint}, f"127.0.0.1:{other.getsockname()[1]}"
        with serving(
            **common, streams={"a": a, "b": b | {"symbol_rate": 5000}, "gone": b}, reloadable=True
        ) as rig:
            service, pid = rig.service, rig.service.streams["a"].worker.pid
            assert radio.wait_for_subscriber(PATIENCE)
            play(rig, radio, samples[:, :RATE], "a")

            for wrong, cause in [
                ({"streams": {"a": a | {"symbol_rate": -1}}}, "stream a: symbol_rate"),
                ({"streams": {"a": a | {"raw_output": f"tcp://{busy}"}}}, "the port is in use"),
                ({"streams": {"a": a | {"rigctl": busy}}}, "change --rigctl"),
                ({"input": f"raw_tcp_listen://{busy}"}, "the port is in use"),
                ({"http": busy}, "http cannot change"),
            ]:
                assert not service.reload(lambda wrong=wrong: config_of(**common | wrong))
                assert cause in caplog.messages[-1]
            assert "blindrx_config_last_reload_successful 0" in get(f"{service.url}/metrics")[1]
            assert list(service.streams) == ["a", "b", "gone"]

            streams = {"a": {"signal_frequency": TUNING - 59_900}, "b": b, "c": c}
            assert service.reload(lambda: config_of(**common, streams=streams))
            until(lambda: rig.messages("status", "c"))
            play(rig, radio, samples[:, RATE:], "a")
            for name, share in {"a": 0.97, "b": 0.63, "c": 0.63}.items():
                assert rig.expect(made[name][1], name, share).runs == 1
                assert not any(message.lost for message in rig.messages("symbols", name))
            metrics = get(f"{service.url}/metrics")[1]
            assert 'blindrx_config_reloads_total{result="refused"} 5' in metrics
            assert ("blindrx_config_last_reload_successful 1" in metrics, '"gone"' in metrics) == (
                True,
                False,
            )
            assert (service.streams["c"].worker.pid, rig.count("input_samples", "c")) == (pid, 2 * RATE)
            assert rig.messages("symbols", "gone")[-1].header["input_index"] < RATE

            for message in rig.messages("symbols", "a") + rig.messages("channel", "a"):
                assert message.header["time"] == pytest.approx(
                    START + message.header["input_index"] / RATE, abs=1e-5
                )
                assert message.header["frequency"] == pytest.approx(TUNING - 60e3, abs=40)


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    """A lone stream with all that a station would turn on."""
    folder = tmp_path_factory.mktemp("saved")
    sent = clean(RATE, RATE, seed=5, **QPSK)[1]
    word = "0b" + "".join(map(str, (sent.view(np.float32)[0, 2000:2048] < 0).astype(int)))
    own = {
        "signal_frequency": TUNING + 20e3,
        "rigctl": "0",
        "llr_output": "tcp://127.0.0.1:0",
        "sync_word": word,
    }
    with (
        IqPublisher("tcp://127.0.0.1:0", RATE, frequency=TUNING) as radio,
        serving(**COMMON, **own, input=radio.endpoint, save_folder=str(folder), save_seconds=2) as rig,
    ):
        assert radio.wait_for_subscriber(PATIENCE)
        yield rig, radio, folder


def tune(rig, frequency):
    assert ask(rig.service.streams["rx0"].rigctl, f"F {frequency:.0f}", "f") == ["RPRT 0", f"{frequency:.0f}"]
    until(lambda: rig.status().center_offset == frequency - TUNING)


def test_rigctl_follows_doppler_within_one_run_and_the_llrs_are_the_sent_bits(station):
    (rig, radio, _), count = station, 5 * RATE // 2
    samples, sent, _ = clean(RATE, count, seed=5, **QPSK)
    samples = over_noise(shifted(samples, np.linspace(20e3, 19e3, count), RATE))
    with zmq.Context() as context, context.socket(zmq.SUB) as llrs:
        llrs.subscribe("")
        llrs.linger = 0
        with llrs.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
            llrs.connect(rig.service.streams["rx0"].llr_output)
            assert monitor.poll(1000 * PATIENCE)
            llrs.disable_monitor()
        tune(rig, TUNING + 19_900)
        rig.forget()
        before = rig.count("runs_ended_by_retune")
        for n, (_, part) in enumerate(parts(samples, RATE // 2)):
            tune(rig, TUNING + 20e3 - 200 * n)
            play(rig, radio, part, "rx0")
        assert rig.expect(sent, share=0.98).runs == 1
        bare = b"".join(llrs.recv() for _ in rig.messages("symbols") if llrs.poll(1000 * PATIENCE))
    bits = (np.frombuffer(bare, np.float32) < 0).tobytes()
    assert (sent.view(np.float32)[0, 12_000:40_000] < 0).tobytes() in bits
    assert rig.metric("runs_ended_by_retune_total") == before
    assert rig.metric("last_lock_timestamp_seconds") == pytest.approx(time.time(), abs=PATIENCE)
    assert rig.metric("last_frame_timestamp_seconds") == 0
    tune(rig, TUNING - 50e3)
    play(rig, radio, samples[:, :12_000], "rx0")
    until(lambda: rig.metric("runs_ended_by_retune_total") == before + 1)


def test_rigctl_refuses_what_it_cannot_do(station):
    address = station[0].service.streams["rx0"].rigctl
    assert address.startswith("127.0.0.1:")
    before = ask(address, "f")
    assert ask(address, "F 145e6", "F nan", "F", "T 1", "AOS") == ["RPRT -1"] * 3 + ["RPRT -11", "RPRT 0"]
    assert ask(address, "POST / HTTP/1.1", "", f"F {TUNING}") == []
    assert ask(address, "f") == before


@pytest.mark.skipif(not shutil.which("rigctl"), reason="needs Hamlib's rigctl")
def test_hamlibs_own_client_sets_and_gets_the_frequency(station):
    client = ["rigctl", "-m", "2", "-r", station[0].service.streams["rx0"].rigctl]
    for words, answer in [(["F", "435012345"], ""), (["f"], "435012345\n")]:
        done = subprocess.run(client + words, capture_output=True, text=True, timeout=PATIENCE)
        assert (done.returncode, done.stdout, done.stderr) == (0, answer, "")
    until(lambda: station[0].status().center_offset == 12_345)


def test_a_signal_that_was_missed_is_saved_ready_for_decode(station, capsys):
    rig, radio, folder = station
    tune(rig, TUNING + 20e3)
    quiet = np.zeros((1, RATE))
    good, other = (
        clean(RATE, RATE, center_offset=20e3, **QPSK | {"constellation": name}) for name in ("qpsk", "8psk")
    )
    for part in (quiet, good[0], quiet, quiet):
        play(rig, radio, over_noise(part), "rx0")
    assert not list(folder.iterdir())
    began = START + radio.index / RATE
    for _, part in parts(np.hstack([other[0], quiet, quiet]), RATE // 4):
        play(rig, radio, over_noise(part), "rx0")
    until(lambda: rig.metric("saved_recordings_total") == 1)
    [meta] = folder.glob("*.sigmf-meta")
    [note] = json.loads(meta.read_text())["annotations"]
    assert (note["core:label"], note["blindrx:settings"]["symbol_rate"]) == ("rx0", 9600)
    assert "8psk" in note["core:comment"] or "a signal, but" in note["core:comment"]
    assert main(["decode", str(meta), "--json"]) == 0
    [run] = json.loads(capsys.readouterr().out)["runs"]
    assert (run["settings"]["constellation"], run["count"]) == ("8psk", pytest.approx(9600, abs=200))
    assert (run["time"] - began, (run["frequency"] - TUNING) / 1e3) == pytest.approx((0, 20), abs=0.02)


def test_sighup_and_a_changed_file_retune_a_dongle_and_move_a_stream(tmp_path):
    commands, links = bytearray(), []
    samples, sent, _ = clean(RATE, RATE, center_offset=30e3, **QPSK)

    def talk(link):
        links.append(link)
        link.sendall(RTL_GREETING)
        while more := link.recv(5):
            commands.extend(more)

    def is_tuned_to(frequency):
        return b"\1" + int(frequency).to_bytes(4) in commands

    config, output, http, rig = (
        tmp_path / "rx.toml",
        f"tcp://127.0.0.1:{free_port()}",
        free_port(),
        free_port(),
    )

    def write(source, frequency, more=""):
        text = f'input = "{source}"\nfrequency = {frequency}\nsignal_frequency = {frequency + 30e3}\n{more}'
        (tmp_path / "new").write_text(text)
        (tmp_path / "new").replace(config)

    flags = [
        f"--output={output}",
        f"--http={http}",
        f"--rigctl={rig}",
        "--reconnect-after=600",
        "--status-interval=0.1",
    ]
    flags += ["--waveform=single-carrier", f"--sample-rate={RATE}", "--symbol-rate=9600"]
    serve = [sys.executable, "-c", "import sys, blindrx.cli.main as m; sys.exit(m.main())", "serve", config]
    with (
        tcp_server(talk) as address,
        IqPublisher("tcp://127.0.0.1:0", RATE) as radio,
        Subscriber(output) as subscriber,
    ):
        write(f"rtl_tcp://{address}", 435e6)
        with subprocess.Popen(serve + flags, stderr=subprocess.PIPE, text=True) as process:

            def says(words):
                return any(words in line for line in process.stderr)

            try:
                assert says("ready: publishing")
                until(lambda: is_tuned_to(435e6))
                config.write_text("frequency = ")
                process.send_signal(signals.SIGHUP)
                assert says("is not valid TOML")
                write(f"rtl_tcp://{address}", 437e6, "watch_config = true")
                process.send_signal(signals.SIGHUP)
                until(lambda: is_tuned_to(437e6))
                assert ask(f"127.0.0.1:{rig}", "f", "F 145930000") == ["437030000", "RPRT 0"]
                until(lambda: is_tuned_to(145.9e6))
                [link] = links
                heard = Rig(None, subscriber)
                until(lambda: heard.messages("status"))
                link.sendall(quantise(over_noise(samples), "cu8"))
                heard.expect(sent)
                header = heard.messages("symbols")[0].header
                assert header["frequency"] == pytest.approx(145.93e6, abs=5)
                assert header["time"] == pytest.approx(time.time(), abs=PATIENCE)

                write(radio.endpoint, 437e6)
                assert radio.wait_for_subscriber(COLD_START)
                heard.forget()
                until(lambda: heard.messages("status"))
                radio.send(over_noise(samples))
                heard.expect(sent)
                assert heard.messages("symbols")[0].header["run"] > header["run"]
            finally:
                process.terminate()
            assert process.wait(PATIENCE) == 0
