"""Bare samples, of which only the file's name says anything."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import PurePath

from blindrx.recordings.recording import FORMAT_FLAG, Given, Recording, Segment
from blindrx.recordings.source import Source
from blindrx.settings import SettingsError
from blindrx_transport.chunk import FORMATS, Format

_SUFFIXES = {
    "cf32": ("cf32", "fc32", "cfile", "complex", "c32"),
    "cs16": ("cs16", "sc16", "ci16", "c16", "complex32s"),
    "cs8": ("cs8", "sc8", "ci8", "c8", "complex16s"),
    "cu8": ("cu8", "complex16u"),
}
EXTENSIONS = {f".{suffix}": FORMATS[name] for name, suffixes in _SUFFIXES.items() for suffix in suffixes}

_GQRX = re.compile(r"gqrx_(\d{8}_\d{6})_(\d+)_(\d+)_fc", re.IGNORECASE)
# rtl_433 reads a number and a unit between separators. A bare M is a frequency, and a bare k a rate.
_QUANTITY = r"(?<![a-z\d])(?<!\d\.)(\d+(?:\.\d+)?)({})(?![a-z\d])"
_RATE = re.compile(_QUANTITY.format("k|[kmg]?sps"), re.IGNORECASE)
_FREQUENCY = re.compile(_QUANTITY.format("m|[kmg]?hz"), re.IGNORECASE)
# Universal Radio Hacker writes 2.4 MS/s as -2_4MSps.
_URH_POINT = re.compile(r"(-\d+)_(\d{1,3}[KMG](?:Sps|Hz))")
_RTL_433 = re.compile(r"g\d+_[\d.]+m_[\d.]+k\.data$", re.IGNORECASE)


def read(source: Source, given: Given, name: str) -> Recording:
    encoding = given.encoding or _encoding_in(name)
    if encoding is None:
        raise SettingsError(f"the name does not tell the sample format: give {FORMAT_FLAG}")
    recording = Recording(source, encoding, given.antennas or 1, [Segment(source.remaining)])
    if match := _GQRX.search(name):
        recording.frequency, recording.sample_rate = float(match[2]), float(match[3])
        with suppress(ValueError):
            start = datetime.strptime(match[1], "%Y%m%d_%H%M%S")
            recording.start_time = start.replace(tzinfo=UTC).timestamp()
    else:
        recording.sample_rate = _quantity(_RATE, name)
    return recording


def frequency_in(name: str) -> float | None:
    """The tuning that rtl_433, SDR# and SDR++ put in a name."""
    return _quantity(_FREQUENCY, name)


def _encoding_in(name: str) -> Format | None:
    if encoding := EXTENSIONS.get(PurePath(name).suffix.lower()):
        return encoding
    return FORMATS["cf32"] if _GQRX.search(name) else FORMATS["cu8"] if _RTL_433.search(name) else None


def _quantity(pattern: re.Pattern[str], name: str) -> float | None:
    """The value that a name gives, unless it gives several."""
    powers = {"k": 3, "m": 6, "g": 9}
    name = _URH_POINT.sub(r"\1.\2", name) if "Sps" in name else name
    values = {float(f"{number}e{powers.get(unit[0].lower(), 0)}") for number, unit in pattern.findall(name)}
    return values.pop() if len(values) == 1 else None
