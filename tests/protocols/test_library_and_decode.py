"""From samples to frames, and the files that other programs read."""

import json
import shutil
import subprocess

import numpy as np
import pytest

from blindrx import Frame, Output, Receiver, SettingsError
from blindrx.bits.demapper import Demapper
from blindrx.cli.main import main
from blindrx.protocols import kiss
from blindrx.protocols.text import describe
from blindrx.recordings.staging import Staging
from blindrx.recordings.writers import ResultWriter
from blindrx.timeline import Stamp
from tests.bench.protocols import generated_packets
from tests.helpers import noise, receive
from tests.protocols.senders import Line, ax25, ax25_frame, bpsk, ccsds, dvb, noisy, on_air, qpsk

BPSK = {"sample_rate": 38400, "symbol_rate": 9600, "constellation": "bpsk"}
FLAGS = [
    "--waveform=single-carrier",
    *(f"--{name.replace('_', '-')}={value}" for name, value in BPSK.items()),
]
SENT = [ax25_frame(b"Hello \x1b[2J world"), ax25_frame(b"\xc0\xdb\xdc")]


@pytest.fixture
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    on_air(bpsk(ax25(SENT, idle=120))).tofile("a.cf32")
    return ["decode", "a.cf32", *FLAGS, "--protocol=ax25"]


def test_a_bursts_last_frame_comes_out_when_the_signal_goes_without_a_flush():
    sent = [np.random.default_rng(n).bytes(223) for n in range(2)]
    samples = np.r_[on_air(bpsk(ccsds(sent))), 0.01 * noise(0, 30_000)]
    receiver = Receiver("single-carrier", **BPSK, protocol="ccsds")
    outputs = [output for part in np.array_split(samples, 200) for output in receiver.process(part)]
    frames = [frame for output in outputs for frame in output.frames]
    assert [frame.data for frame in frames] == sent
    assert frames[0].input_index == pytest.approx(2032 + 4 * 600, abs=8)
    assert frames[0].carrier_offset == pytest.approx(76.8, abs=5)
    assert frames[0].mer_db == pytest.approx(20, abs=1.5)
    assert receiver.status.counts["frames_good"] == 2
    assert not receiver.flush()


def test_frames_in_an_output_without_symbols_reach_every_file(tmp_path):
    symbols, paths = (
        bpsk(ccsds([bytes(range(223))])),
        [tmp_path / name for name in ("a.kiss", "a.cf32", "a.llr")],
    )
    chain, first = (
        Line("ccsds").chain,
        Output(symbols[None], 0, False, np.ones((1, len(symbols)), "f4"), "bpsk"),
    )
    outputs = chain.process([first], 0, ended=False) + chain.process([], 0, ended=True)
    assert [(output.symbols.size, len(output.frames)) for output in outputs] == [(len(symbols), 0), (0, 1)]
    with Staging([]) as staging:
        writer = ResultWriter(staging, paths, Demapper())
        for output in outputs:
            writer.write(output, Stamp(output.input_index))
        staging.commit()
    assert [path.stat().st_size for path in paths] == [223 + 5, 8 * len(symbols), 4 * len(symbols)]


def test_a_flush_brings_out_the_last_frame_once():
    sent = [np.random.default_rng(0).bytes(223)]
    outputs = receive(Receiver("single-carrier", **BPSK, protocol="ccsds"), on_air(bpsk(ccsds(sent)))[:-2000])
    assert [frame.data for output in outputs for frame in output.frames] == sent


def test_ccsds_on_weak_msk_decodes_through_the_discriminators_clicks():
    sent = [np.random.default_rng(n).bytes(223) for n in range(6)]
    phase = np.pi / 16 * np.cumsum(np.repeat(2.0 * ccsds(sent) - 1, 8))
    receiver = Receiver("fsk", sample_rate=76800, symbol_rate=9600, protocol="ccsds", polarity="normal")
    got = [frame.data for out in receive(receiver, noisy(np.exp(1j * phase), -4.7)) for frame in out.frames]
    assert set(got) <= set(sent)
    assert len(got) >= 5


@pytest.mark.skipif(not shutil.which("atest"), reason="needs Dire Wolf")
@pytest.mark.parametrize("baud", [1200, 9600])
def test_we_get_as_many_packets_as_dire_wolf(baud):
    theirs, _, ours, false = generated_packets(baud, 48000)
    assert ours >= theirs > 60
    assert not false


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"protocol": "ax26"}, "'ax25', 'ccsds'"),
        ({"frame_bytes": 223}, "needs protocol ccsds"),
        ({"protocol": "ax25", "scrambler": "ccsds"}, "needs protocol ccsds"),
        ({"protocol": "ccsds", "scrambler": "g3ruh"}, "needs protocol ax25"),
        ({"protocol": "dvb-s", "code_rate": "none"}, "needs protocol ccsds"),
        ({"protocol": "ccsds", "frame_bytes": 227}, "words of up to 223"),
        ({"protocol": "ccsds", "interleaving": 2}, "interleaving = 2"),
        ({"protocol": "ccsds", "code_rate": "3/4", "convolutional": "ccsds"}, "only code_rate 1/2"),
        ({"protocol": "ccsds", "polarity": "normal"}, "only fsk"),
        ({"protocol": "ax25", "constellation": "16qam"}, "not 16qam"),
        ({"protocol": "dvb-s"}, "qpsk, not bpsk"),
        ({"protocol": "dvb-t"}, "preset dvb-t"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, words):
    with pytest.raises(SettingsError, match=words):
        Receiver("single-carrier", **BPSK | settings)


def test_decode_writes_kiss_and_says_what_it_found(recording, capsys, tmp_path):
    assert main([*recording, "-o", "a.kiss", "--json"]) == 0
    out, err = capsys.readouterr()
    escaped = SENT[1][:-3] + b"\xdb\xdc\xdb\xdd\xdc"
    assert (tmp_path / "a.kiss").read_bytes() == b"\xc0\0" + SENT[0] + b"\xc0\xc0\0" + escaped + b"\xc0"
    report = json.loads(out)
    assert (report["frames"], report["variant"]) == (2, {"scrambler": "g3ruh"})
    assert "2 of ax25, 0 of them corrected, and 0 failed; scrambler g3ruh" in err


def test_with_no_file_decode_lists_the_frames_as_text(recording, capsys):
    assert main(recording) == 0
    lines = [line.split(maxsplit=1)[1] for line in capsys.readouterr().out.splitlines()]
    assert lines == ["N0CALL-7>CQ,RELAY: Hello <0x1b>[2J world", "N0CALL-7>CQ,RELAY: c0dbdc"]


def test_the_protocol_is_the_only_setting_needed(recording, capsys):
    on_air(bpsk(ax25(20 * SENT))).tofile("a.cf32")
    assert main(["decode", "a.cf32", "--sample-rate=38400", "--protocol=ax25", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["frames"] >= 39


def test_a_signal_that_cannot_carry_the_protocol_is_not_taken(recording, capsys):
    on_air(qpsk(np.random.default_rng(0).integers(0, 2, 8000))).tofile("a.cf32")
    assert main(["decode", "a.cf32", "--sample-rate=38400", "--protocol=ax25"]) == 1
    assert "not qpsk" in capsys.readouterr().err


def test_a_file_that_the_protocol_cannot_fill_is_refused(recording, capsys):
    assert main([*recording, "-o", "a.ts"]) == main([*recording[:-1], "-o", "a.kiss"]) == 2
    assert capsys.readouterr().err.count("--protocol") == 2


def test_any_bytes_are_described_in_printable_ascii():
    rng = np.random.default_rng(0)
    for size in rng.integers(0, 90, 3000):
        for protocol in ("ax25", "ccsds", "dvb-s"):
            text = describe(protocol, rng.bytes(size))
            assert text.isascii()
            assert text.isprintable()


def test_a_wifi_packet_loses_its_checksum_in_kiss():
    assert kiss.encode(Frame(b"packetFCS!", 6e6, 0, 0, 0)) == b"\xc0\0packet\xc0"


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
def test_tshark_reads_the_call_signs_and_times(recording):
    assert main([*recording, "-o", "a.pcap"]) == 0
    command = ["tshark", "-r", "a.pcap", "-T", "fields", "-e", "frame.time_epoch", "-e", "_ws.col.Source"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert [line.split()[1] for line in lines] == 2 * ["N0CALL-7"]
    assert float(lines[0].split()[0]) == pytest.approx((2032 / 4 + 17 + 960) / 9600, abs=1e-3)


@pytest.mark.skipif(not shutil.which("ffprobe"), reason="needs FFmpeg")
def test_ffprobe_finds_the_programme_in_a_dvb_s_recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make = "ffmpeg -v error -f lavfi -i testsrc=d=1:s=64x48 -c:v mpeg2video -f mpegts -"
    programme = subprocess.run(make.split(), capture_output=True, check=True).stdout
    packets = np.frombuffer(2 * programme, np.uint8).reshape(-1, 188)
    on_air(qpsk(dvb(packets, "7/8"))).tofile("a.cf32")
    assert (
        main(["decode", "a.cf32", "--sample-rate=4M", "--symbol-rate=1M", "--protocol=dvb-s", "-o", "a.ts"])
        == 0
    )
    stream = (tmp_path / "a.ts").read_bytes()
    assert stream in packets.tobytes()
    assert len(stream) >= 188 * (len(packets) - 14)
    probe = "ffprobe -v quiet -show_entries stream=codec_name,width -of csv=p=0 a.ts"
    assert "mpeg2video,64" in subprocess.run(probe.split(), capture_output=True, text=True, check=True).stdout
