import subprocess
import sys

import pytest

from blindrx import waveforms
from blindrx.cli import bench, decode, options
from blindrx.cli.main import COMMANDS, main
from blindrx.cli.parser import Parser
from blindrx.service.config import setting_names


def test_help_needs_neither_numpy_nor_numba():
    script = (
        "import contextlib, sys, blindrx.cli.main as m\n"
        "for name in m.COMMANDS:\n"
        "    with contextlib.suppress(SystemExit): m.main([name, '--help'])\n"
        "sys.exit(', '.join({'numpy', 'numba'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(f"usage: blindrx {name}" in done.stdout for name in COMMANDS)
    assert all(f"\n  {name} " in done.stdout for name in waveforms.names())


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["decod"], "did you mean decode?"),
        (["decode", "a", "--symbolrate=1"], "did you mean --symbol-rate?"),
        (["decode"], "INPUT"),
        (["simulate", "-o", "a", "--samples", "-1"], "above zero"),
    ],
)
def test_wrong_usage_gets_brief_advice(capsys, words, advice):
    with pytest.raises(SystemExit, match="2"):
        main(words)
    said = capsys.readouterr().err
    assert advice in said
    assert said.count("\n") == 2


def test_flags_may_be_typed_loosely():
    parser = Parser("decode", "")
    decode.add_arguments(parser)
    args = parser.read(["--swap-iq", "a", "--center_offset", "-12k", "--differential", "no", "-o", "-"])
    assert options.flags_among(args, setting_names()) == {
        "swap_iq": "true",
        "center_offset": "-12k",
        "differential": "no",
    }
    assert args.input == ["a"]


def test_a_bug_is_one_message_unless_a_traceback_is_asked_for(capsys, monkeypatch):
    monkeypatch.setattr(bench, "run", lambda _: 1 / 0)
    monkeypatch.delenv("BLINDRX_TRACEBACK", raising=False)
    assert main(["bench"]) == 1
    assert "internal error, ZeroDivisionError" in capsys.readouterr().err
    monkeypatch.setenv("BLINDRX_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        main(["bench"])
