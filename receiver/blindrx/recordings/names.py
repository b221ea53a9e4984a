"""The rate, tuning and time that programs put in a recording's name."""

import re
from contextlib import suppress
from datetime import UTC, datetime

from blindrx.recordings.recording import Recording

GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(?P<frequency>\d+)_(?P<rate>\d+)_fc", re.IGNORECASE)
SATDUMP = re.compile(r"_(?P<rate>\d+)SPS_(?P<frequency>\d+)Hz", re.IGNORECASE)
_OSMOCOM = re.compile(r"-f(?P<frequency>{0})-s(?P<rate>{0})".format(r"\d\.\d+e[+-]\d\d"), re.IGNORECASE)
# rtl_433 reads a number and a unit between separators. A bare M is a frequency, and a bare k a rate.
_QUANTITY = r"(?<![a-z\d])(?<!\d\.)(\d+(?:\.\d+)?)({})(?![a-z\d])"
_RATE = re.compile(_QUANTITY.format("k|[kmg]?sps"), re.IGNORECASE)
_FREQUENCY = re.compile(_QUANTITY.format("m|[kmg]?hz"), re.IGNORECASE)
# Universal Radio Hacker writes 2.4 MS/s as -2_4MSps.
_URH_POINT = re.compile(r"(-\d+)_(\d{1,3}[KMG](?:Sps|Hz))")
_TIMES = (  # where the time is, how it is written, and whether it is UTC
    (r"gqrx_(\d{8}_\d{6})_", "%Y%m%d_%H%M%S", True),
    (r"_(\d{8}_\d{6})Z", "%Y%m%d_%H%M%S", True),  # SDR#, HDSDR, SDRuno
    (r"([\d-]{10}_[\d-]{8})_\d+SPS_", "%Y-%m-%d_%H-%M-%S", True),  # SatDump
    (r"([\d-]{10}_[\d-]{12})_\d+SPS_", "%Y-%m-%d_%H-%M-%S-%f", True),
    (r"satnogs_\d+_([\d-]{10}T[\d-]{8})", "%Y-%m-%dT%H-%M-%S", True),
    (r"e[+-]\d\d-t(\d{14})", "%Y%m%d%H%M%S", False),  # osmocom_fft
    (r"Hz_([\d-]{8}_[\d-]{10})", "%H-%M-%S_%d-%m-%Y", False),  # SDR++
)


def complete(recording: Recording, name: str, has_header: bool) -> None:
    """Adds what the name states and the file does not. A header's rate is never taken from the name."""
    if match := GQRX.search(name) or SATDUMP.search(name) or _OSMOCOM.search(name):
        rates, frequencies = {float(match["rate"])}, {float(match["frequency"])}
    else:
        rates, frequencies = _quantities(_RATE, name), _quantities(_FREQUENCY, name)
    if not has_header:
        recording.sample_rate = _only(rates, "rate", recording.warnings)
    recording.frequency = recording.frequency or _only(frequencies, "frequency", recording.warnings)
    if recording.start_time is None:
        recording.start_time = _time(name, recording.warnings)


def _quantities(pattern: re.Pattern[str], name: str) -> set[float]:
    powers = {"k": 3, "m": 6, "g": 9}
    name = _URH_POINT.sub(r"\1.\2", name) if "Sps" in name else name
    return {float(f"{number}e{powers.get(unit[0].lower(), 0)}") for number, unit in pattern.findall(name)}


def _only(values: set[float], what: str, warnings: list[str]) -> float | None:
    if len(values) > 1:
        listed = " and ".join(f"{value:.10g}" for value in sorted(values))
        warnings.append(f"the name gives the {what} as {listed} Hz, so none of them is used")
    return next(iter(values)) if len(values) == 1 else None


def _time(name: str, warnings: list[str]) -> float | None:
    for pattern, form, is_utc in _TIMES:
        if match := re.search(pattern, name, re.IGNORECASE):
            with suppress(ValueError, OverflowError, OSError):
                seconds = (
                    datetime.strptime(match[1], form).replace(tzinfo=UTC if is_utc else None).timestamp()
                )
                if not is_utc:
                    warnings.append(
                        "the time in the name is local, and is taken to be in this machine's zone"
                    )
                return seconds
    return None
