"""Bare samples, of which only the file's name says anything."""

import re
from pathlib import PurePath

from blindrx.recordings import names
from blindrx.recordings.recording import FORMAT_FLAG, Given, Recording, Segment
from blindrx.recordings.source import Source
from blindrx.settings import SettingsError
from blindrx_transport.chunk import FORMATS, Format
from blindrx_transport.survey import guess_format

_SUFFIXES = {
    "cf32": ("cf32", "fc32", "cfile", "complex", "c32"),
    "cs16": ("cs16", "sc16", "ci16", "c16", "complex32s"),
    "cs8": ("cs8", "sc8", "ci8", "c8", "complex16s"),
    "cu8": ("cu8", "uc8", "complex16u"),
    "cs32": ("cs32", "sc32", "ci32"),
}
EXTENSIONS = {f".{suffix}": FORMATS[name] for name, suffixes in _SUFFIXES.items() for suffix in suffixes}
_PAIRS_OR_REAL = {".f32": "cf32", ".s16": "cs16", ".s8": "cs8", ".u8": "cu8"}
_RTL_433 = re.compile(r"g\d+_[\d.]+m_[\d.]+k\.data$", re.IGNORECASE)
_BYTES_TO_JUDGE = 1 << 18


def read(source: Source, given: Given, name: str) -> Recording:
    warnings: list[str] = []
    encoding = given.encoding or _encoding_in(name, source, warnings)
    return Recording(source, encoding, given.antennas or 1, [Segment(source.remaining)], warnings=warnings)


def _encoding_in(name: str, source: Source, warnings: list[str]) -> Format:
    suffix = PurePath(name).suffix.lower()
    if suffix == ".c32":
        format = "cf32" if guess_format(source.peek(_BYTES_TO_JUDGE)) == "cf32" else "cs32"
        doubt = ".c32 means 32-bit integers to inspectrum and floats to others"
        warnings.append(
            f"{doubt}; going by its bytes it was read as {format}, unless --format says otherwise"
        )
    elif suffix in EXTENSIONS:
        return EXTENSIONS[suffix]
    elif suffix in _PAIRS_OR_REAL:
        format = _PAIRS_OR_REAL[suffix]
        if not names.SATDUMP.search(name):
            doubt = f"{suffix} means I and Q to SatDump and a real signal to inspectrum"
            other = f"; for a real signal give --format {suffix[1:]}" if suffix[1:] in FORMATS else ""
            warnings.append(f"{doubt}; it was read as {format}{other}")
    elif names.GQRX.search(name) or _RTL_433.search(name):
        format = "cf32" if names.GQRX.search(name) else "cu8"
    else:
        raise SettingsError(f"the name does not tell the sample format: give {FORMAT_FLAG}")
    return FORMATS[format]
