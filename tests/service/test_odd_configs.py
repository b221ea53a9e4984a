"""Names in any spelling and locale, and configs that are no configs."""

import os
import subprocess
import sys

import pytest

from blindrx import SettingsError
from blindrx.service import parse_config
from blindrx.service.config_file import read_config_file

WHOLE, APART = "m\u00e9t\u00e9o", "me\u0301te\u0301o"
ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@pytest.mark.parametrize(("name", "chosen"), [(WHOLE, APART), (APART, WHOLE)])
def test_a_name_with_decomposed_accents_is_the_same_name(name, chosen):
    config = parse_config({"streams": {name: {}, "मौसम": {}}, "only": [chosen]})
    assert [stream.name for stream in config.streams] == [WHOLE]
    with pytest.raises(SettingsError, match="two streams are named"):
        parse_config({"streams": {name: {}, chosen: {}}})


@pytest.mark.parametrize("config", [None, 3, "input", [("name", "a")], {1: 2}, {"streams": {"a": {1: 2}}}])
def test_what_is_not_a_table_is_refused(config):
    with pytest.raises(SettingsError, match="table of settings"):
        parse_config(config)


def test_an_ascii_locale_prints_what_it_can(tmp_path):
    (tmp_path / "a.toml").write_text(f'[streams."{WHOLE}"]\n[streams.b]', "utf-8")
    code = "import sys; from blindrx.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "serve", tmp_path / "a.toml", "--check", "--only", APART]
    done = subprocess.run(command, env=os.environ | ASCII, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "e9t" in done.stdout
    missing = subprocess.run([*command[:4], f"{WHOLE}.toml"], env=os.environ | ASCII, capture_output=True)
    assert f"{WHOLE}.toml".encode() in missing.stderr


LONG = ".a" * 2000


@pytest.mark.parametrize(
    "text",
    [
        f'","{LONG} = 1',
        f"'#='{LONG} = 1",
        f"x = {{y = 1, a{LONG} = 1}}",
        f'["]"{LONG}]',
        f'x = """a""""\n"\\""{LONG} = 1',
        f"x = “#”\n“#”{LONG} = 1",
    ],
    ids=range(6),
)
def test_a_long_dotted_key_is_refused_wherever_it_hides(text, tmp_path):
    (tmp_path / "a.toml").write_text(text, "utf-8")
    with pytest.raises(SettingsError, match="nested too deeply"):
        read_config_file(tmp_path / "a.toml")


def test_dots_in_strings_comments_and_lists_are_not_keys(tmp_path):
    text = f'# {LONG}\na = \'{LONG}\'\nb = """\n{LONG}\n"""\nc = [{"1.5, " * 99}]'
    (tmp_path / "a.toml").write_text(text)
    assert list(read_config_file(tmp_path / "a.toml")) == ["a", "b", "c"]
