"""Which waveforms a protocol goes with. Free of NumPy and Numba, like all settings."""

from collections.abc import Mapping
from typing import Any

from blindrx import waveforms
from blindrx.settings import Settings, SettingsError, fold_case, wrong

_BINARY = ("bpsk", "pi2-bpsk", "msk", "gmsk")
_CONSTELLATIONS = {"ax25": _BINARY, "ccsds": (*_BINARY, "qpsk", "oqpsk"), "dvb-s": ("qpsk",)}


def implied(waveform: str | None, values: Mapping[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """Adds what a DVB protocol says of its signal. DVB-S with no `symbol_rate` is still to be inspected."""
    protocol = str(fold_case(values.get("protocol")))
    if protocol == "dvb-t" and fold_case(waveform) in (None, "cp-ofdm", "cp_ofdm"):
        return "cp-ofdm", {"preset": "dvb-t", **values}
    if protocol == "dvb-s" and waveform is None:
        return "single-carrier" if "symbol_rate" in values else None, {"constellation": "qpsk", **values}
    return waveform, dict(values)


def require_fit(waveform: str, settings: Settings) -> None:
    protocol, traits = settings.protocol, settings.traits
    if protocol == "dvb-t":
        if getattr(settings, "preset", None) != "dvb-t":
            raise wrong("protocol", protocol, "it needs waveform cp-ofdm with preset dvb-t: leave both out")
    elif protocol and (traits.ofdm or traits.has_frames or traits.layers > 1):
        raise wrong("protocol", protocol, f"it needs one stream of symbols, which {waveform} does not give")
    elif protocol and traits.fixed_constellation not in _CONSTELLATIONS[protocol]:
        needed = (
            "fsk of 2 levels, or " * (protocol != "dvb-s")
            + "constellation "
            + ", ".join(_CONSTELLATIONS[protocol])
        )
        raise wrong("protocol", protocol, f"it needs {needed}, not {traits.fixed_constellation}")
    if settings.polarity and waveform != "fsk":
        raise wrong("polarity", settings.polarity, "only fsk has one: a carrier's phase is new in each run")


def misfit(found: Mapping[str, Any]) -> str | None:
    """Why a signal cannot carry its protocol, given `waveform` and the settings that inspection found."""
    values = dict(found)
    waveform = values.pop("waveform")
    try:
        if values.get("protocol"):
            require_fit(waveform, waveforms.parse_settings(waveform, values))
    except SettingsError as error:
        return str(error)
    return None
