"""Reads a user's precoder: an array, nested lists, text, or a file."""

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from blindrx.settings import parse_complex, suggestion
from blindrx_transport.text import text_of

MOST_BYTES = 8 << 20
MOST_CONDITION = 1000.0

_ROW_BREAK = re.compile(r"[;\]\n]")
_ENTRY_BREAK = re.compile(r"[,\s\[\"']+")
_SPACED_SIGN = re.compile(r"(?<=[\d.]) ([+-]) (?=[\d.])")  # as in "1 + 2i"


def read_matrix(value: Any, most_rows: int, names: Iterable[str]) -> tuple[tuple[complex, ...], ...]:
    """A square, well-conditioned matrix, or a ValueError. `names` are what a bare word may have meant."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and not _is_matrix_text(value)):
        value = _load(Path(value), names)
    rows = _split(value) if isinstance(value, str) else value
    size = len(rows) if _is_sequence(rows) else 0
    if not 2 <= size <= most_rows or not all(_is_sequence(row) and len(row) == size for row in rows):
        raise ValueError(f"a precoder matrix should be square, with 2 to {most_rows} rows")
    entries = tuple(tuple(map(parse_complex, row)) for row in rows)
    gains = np.linalg.svd(entries, compute_uv=False)
    if not gains[0] / MOST_CONDITION < gains[-1]:
        raise ValueError(f"the matrix should be invertible, with a condition number under {MOST_CONDITION:g}")
    return entries


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_matrix_text(text: str) -> bool:
    return bool(_ROW_BREAK.search(text.strip())) and not os.path.isfile(text)


def _load(path: Path, names: Iterable[str]) -> Any:
    path = Path(os.path.expanduser(path))
    if not os.path.isfile(path):
        raise ValueError(f"it is not a precoder's name, a matrix or a file; {suggestion(str(path), names)}")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"the file should be at most {MOST_BYTES >> 20} MB")
    try:
        if path.suffix.lower() == ".npy":
            return np.asarray(np.load(path, mmap_mode="r"))  # mapped, so a false header cannot claim memory
        if "\0" in (text := text_of(path.read_bytes())):
            raise ValueError("it holds binary data")
        return text
    except (OSError, ValueError, EOFError) as error:
        raise ValueError(f"the file should be .npy, or text with a row on each line ({error})") from None


def _split(text: str) -> Any:
    if len(text) > MOST_BYTES:
        raise ValueError(f"the text should be at most {MOST_BYTES >> 20} MB")
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    text = _SPACED_SIGN.sub(r"\1", re.sub(r"#.*", "", text))
    if "]" in text and text.count("[") > 1:
        text = text.replace("\n", " ")  # nested brackets end the rows, wherever the lines break
    elif ";" in text.strip().partition("\n")[0].rstrip("; \r") and "\n" in text.strip():
        text = text.replace(";", " ")  # a CSV file with semicolons
    rows = ([entry for entry in _ENTRY_BREAK.split(row) if entry] for row in _ROW_BREAK.split(text))
    return [row for row in rows if row]
