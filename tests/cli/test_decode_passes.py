"""`decode` on what a station records: retunes, dates, several files and several signals."""

import json
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from blindrx import Output
from blindrx.cli import options
from blindrx.cli.main import main
from blindrx.sim.scoring import score
from blindrx.timeline import iso_time
from tests.channels.band import clean, over_noise, shifted

RATE, TUNING, START = 48_000, 435e6, 1_767_225_600
BPSK = {"symbol_rate": 1200, "constellation": "bpsk"}
FLAGS = ["--waveform=single-carrier", *options.as_flags(BPSK)]


@pytest.fixture
def decode(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def decode(*words, code=0):
        assert main(["decode", *words, "--json"]) == code
        out, err = capsys.readouterr()
        return json.loads(out) if out else err

    return decode


def save(name, samples, *captures, rate=RATE):
    """A capture is its first sample, its tuning and its time."""
    keys = "core:sample_start", "core:frequency", "core:datetime"
    listed = [dict(zip(keys, (at, tuning, iso_time(time)), strict=True)) for at, tuning, time in captures]
    top = {"core:datatype": "cf32_le", "core:sample_rate": rate}
    Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": top, "captures": listed}))
    samples.tofile(f"{name}.sigmf-data")
    return f"{name}.sigmf-meta"


def scored(runs, path, sent, constellation="bpsk"):
    symbols = np.fromfile(path, np.complex64)[None]
    parts = [symbols[:, run["first_symbol"] :][:, : run["count"]] for run in runs]
    return score([Output(part, 0, False, part.real, constellation) for part in parts], sent)


@pytest.mark.parametrize("signal_moves", [True, False])
def test_a_radio_that_steps_by_a_tenth_of_the_symbol_rate_keeps_the_run(decode, signal_moves):
    samples, sent, _ = clean(RATE, 6 * RATE, **BPSK)
    seconds = np.arange(6 * RATE) / RATE
    in_air, radio = 3000 - 120 * seconds * signal_moves, -120 * np.floor(seconds)
    captures = [(n * RATE, TUNING - 120 * n, None if n else START) for n in range(6)]
    name = save("a", over_noise(shifted(samples, in_air - radio, RATE), 1.5), *captures)
    centre = "--center-offset=3k" if signal_moves else f"--signal-frequency={TUNING + 3000}"
    report = decode(name, *FLAGS, centre, "-o", "out.sigmf-meta")
    result, [run] = scored(report["runs"], "out.sigmf-data", sent), report["runs"]
    assert (result.symbols > 0.99 * sent.size, result.error_rate < 1e-3) == (True, True)
    assert (report["retunes"], report["runs_ended_by_retune"]) == (5, 0)
    assert run["time"] == pytest.approx(START, abs=0.02)
    assert run["frequency"] == pytest.approx(TUNING + 3000, abs=150 if signal_moves else 2)
    [capture] = json.loads(Path("out.sigmf-meta").read_text())["captures"]
    assert (capture["core:frequency"], capture["core:datetime"]) == (run["frequency"], iso_time(run["time"]))


def test_a_large_retune_or_a_later_capture_starts_a_run_with_its_own_time(decode):
    samples, _, _ = clean(RATE, 5 * RATE, **BPSK)
    samples = over_noise(shifted(samples, np.repeat([0, -9000, 0, 0, 0], RATE), RATE))
    tunings, times = [TUNING, TUNING + 9000, 145e6, TUNING, TUNING], [START, None, None, None, START + 600]
    name = save("a", samples, *zip(range(0, 5 * RATE, RATE), tunings, times, strict=True))
    report = decode(name, *FLAGS, "--signal-frequency=435M")
    assert [run["time"] - START for run in report["runs"]] == pytest.approx([0, 1, 3, 600], abs=0.02)
    assert [run["frequency"] - TUNING for run in report["runs"]] == pytest.approx([0] * 4, abs=2)
    assert (report["retunes"], report["runs_ended_by_retune"]) == (3, 2)
    [run] = decode(name, *FLAGS, "--signal-frequency=435M", "--start=4.25")["runs"]
    assert (run["time"] - START, run["input_index"] / RATE) == pytest.approx((600.25, 4.25), abs=0.02)
    assert "ends before" in decode(name, *FLAGS, "--start=9", code=2)
    assert "not both" in decode(name, "--signal-frequency=435M", "--center-offset=0", code=2)


def test_several_files_go_to_one_output(decode):
    samples, sent, _ = clean(RATE, 2 * RATE, **BPSK)
    first = save("a", over_noise(samples[:, :RATE]), (0, TUNING, START))
    empty = save("b", over_noise(0 * samples), (0, TUNING, START))
    last = save(
        "c", over_noise(shifted(samples[:, RATE:], [5000] * RATE, RATE)), (0, TUNING - 5000, START + 9)
    )
    report = decode(first, empty, last, *FLAGS, "--signal-frequency=435M", "-o", "out.cf32")
    runs = [
        (run["file"], round(run["time"] - START), run["settings"]["center_offset"]) for run in report["runs"]
    ]
    assert runs == [(first, 0, 0), (last, 9, 5000)]
    assert report["settings"] == report["runs"][0]["settings"]
    assert scored(report["runs"], "out.cf32", sent).symbols > 0.97 * sent.size
    assert "that is the input" in decode(first, last, *FLAGS, "-o", last, code=2)
    assert "absent" in decode(first, "absent.sigmf-meta", *FLAGS, code=1)


@pytest.mark.parametrize("signals", [1, 2])
def test_sigterm_before_the_first_sample_says_that_nothing_was_written(decode, monkeypatch, capsys, signals):
    name, opens = save("a", over_noise(clean(RATE, RATE, **BPSK)[0]), (0, TUNING, START)), options.open_input

    def interrupted(*arguments):
        for _ in range(signals):
            signal.raise_signal(signal.SIGTERM)
        return opens(*arguments)

    monkeypatch.setattr(options, "open_input", interrupted)
    with pytest.raises(SystemExit, match="0"):
        sys.exit(main(["decode", name, *FLAGS, "-q", "-o", "out.cf32"]))
    assert "nothing was written" in capsys.readouterr().err
    assert not Path("out.cf32").exists()


def test_all_signals_receives_each_from_its_first_symbol(decode):
    rate, count = 200_000, 600_000
    plans = [
        (-60e3, 9600, "qpsk", 0, count),
        (15e3, 4800, "bpsk", 230_000, count),
        (60e3, 20e3, "8psk", 90_000, 300_000),
    ]
    band, sents = np.exp(2j * np.pi * -0.1 * np.arange(count))[None], []  # a bare carrier, to be left out
    for seed, (offset, baud, name, start, end) in enumerate(plans):
        samples, sent, _ = clean(
            rate, end - start, seed=seed, center_offset=offset, symbol_rate=baud, constellation=name
        )
        band[:, start:end] += samples
        sents.append(sent)
    name = save("a", over_noise(band), (0, TUNING, START), rate=rate)
    report = decode(name, "--all-signals", "-o", "out.cf32")
    found = sorted(report["signals"], key=lambda one: one["settings"]["center_offset"])
    for one, sent, (offset, _, constellation, start, _) in zip(found, sents, plans, strict=True):
        result = scored(one["runs"], f"out.{one['signal']}.cf32", sent, constellation)
        assert (result.symbols / sent.size, result.error_rate) == pytest.approx((1, 0), abs=0.01)
        assert one["runs"][0]["time"] == pytest.approx(START + start / rate, abs=0.01)
        assert one["runs"][0]["frequency"] == pytest.approx(TUNING + offset, abs=5)
    report = decode(name, "--all-signals", "--max-signals=1")
    assert [one["signal"] for one in report["signals"]] == [1]
    assert "max_signals" in report["warnings"][0]
