"""Reads a TOML file however an editor saved it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from blindrx.settings import SettingsError

LARGEST_FILE = 1 << 20
_MOST_DOTS_IN_A_KEY = 8
# A closing quote is optional, so that an unclosed string is scanned only once.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|'''
    r"""'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_TYPOGRAPHY = str.maketrans(
    {"“": '"', "”": '"', "‘": "'", "’": "'", "\u00a0": " ", "−": "-", "\u200b": None, "\ufeff": None}
)


def read_config_file(path: str | Path) -> dict[str, Any]:
    """The file's tables, for `parse_config`. Raises a `SettingsError` that names the faulty line."""
    from blindrx_transport.text import text_of  # here, because the package brings NumPy

    try:
        with Path(path).open("rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise SettingsError(f"cannot read the config file {path}: {error.strerror}") from None
    if len(raw) > LARGEST_FILE:
        raise SettingsError(f"{path} is over {LARGEST_FILE} bytes, so it is not a config file")
    text = re.sub(r"\r+\n?", "\n", text_of(raw)).rstrip("\x1a\0")
    if not text.strip():
        raise SettingsError(f"{path} is empty; to run on flags and defaults, give no config file")
    try:
        try:
            return _tables(text)
        except tomllib.TOMLDecodeError:
            return _tables(text.translate(_TYPOGRAPHY))  # as pasted from a page or a word processor
    except RecursionError:
        limit = f"a key may have {_MOST_DOTS_IN_A_KEY + 1} dotted parts"
        raise SettingsError(f"{path} is nested too deeply; {limit}") from None
    except ValueError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}{_advice(text, str(error))}") from None


def _tables(text: str) -> dict[str, Any]:
    """tomllib's time and memory grow with the square of a dotted key's length, so that is checked first."""
    keys_and_numbers = re.split(r"[=,\n\[\]{}]", _STRING_OR_COMMENT.sub("", text))
    if any(part.count(".") > _MOST_DOTS_IN_A_KEY for part in keys_and_numbers):
        raise RecursionError
    return tomllib.loads(text)


def _advice(text: str, error: str) -> str:
    found = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if "secret" in key.lower() or not line.isprintable():
        return ""
    quotable = equals and value and not re.search(r"[\"'\[{]", value) and "overwrite" not in error
    remedy = f'\n  text and rates with units need quotes: {key} = "{value[:80]}"' if quotable else ""
    return f"\n  {line.strip()[:100]}{remedy}"
