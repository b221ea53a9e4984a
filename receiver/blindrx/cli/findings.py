"""Puts what `inspect` found into words, with the command and the config file that decode it."""

from __future__ import annotations

import json
import shlex
import textwrap
from collections.abc import Mapping
from itertools import groupby
from typing import TYPE_CHECKING, Any

from blindrx import waveforms
from blindrx.cli.options import as_flags, summary
from blindrx.cli.terminal import counted, scaled
from blindrx.settings import Settings

if TYPE_CHECKING:
    from blindrx.detect.survey import Signal

_BURSTS_SHOWN = 4


def _ranges(carriers: list[int]) -> str:
    """[1, 2, 3, 5] gives "1..3,5"."""
    runs = ([k for _, k in run] for _, run in groupby(enumerate(carriers), lambda item: item[1] - item[0]))
    return ",".join(f"{run[0]}..{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _parsed(settings: Mapping[str, Any]) -> Settings:
    values = dict(settings)
    return waveforms.parse_settings(values.pop("waveform"), values)


def _brief(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without what is a default, and with carriers as ranges."""
    brief = {k: v for k, v in settings.items() if (k, v) not in (("antennas", 1), ("center_offset", 0))}
    if isinstance(brief.get("carriers"), list):
        brief["carriers"] = _ranges(brief["carriers"])
    return brief


def command(source: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    """`source` has a live `input` or a `file`, and whatever else was needed to read it."""
    flags = as_flags({k: v for k, v in source.items() if k != "file"} | _brief(settings))
    if "file" not in source:
        return shlex.join(["blindrx", "serve", *flags])
    file = source["file"] if source["file"] == "-" or source["file"][0] != "-" else f"./{source['file']}"
    out = "packets.pcap" if _parsed(settings).traits.has_frames else "symbols.cf32"
    return shlex.join(["blindrx", "decode", file, *flags, "-o", out])


def toml(source: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return "{ " + ", ".join(f"{json.dumps(str(k))} = {text(v)}" for k, v in value.items()) + " }"
        return f"{value:.12g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)

    values = {k: v for k, v in source.items() if k != "file"} | _brief(settings)
    return "".join(f"{name} = {text(value)}\n" for name, value in values.items())


def _kind(settings: Mapping[str, Any] | None) -> str:
    if settings is None:
        return "unknown"
    parsed = _parsed(settings)
    parts = [settings["waveform"], *summary(parsed)]
    if ofdm := parsed.traits.ofdm:
        parts.append(f"FFT of {ofdm.fft_size} with a prefix of {ofdm.prefix}")
        parts.append(counted(len(ofdm.carriers), "data carrier"))
        parts += [counted(ofdm.pilots, "pilot")] if ofdm.pilots else []
    if blocks := parsed.traits.blocks:
        parts.append("blocks of {} with a guard of {}".format(*blocks))
    return ", ".join(parts)


def _times(bursts: list[tuple[int, int]], span: tuple[int, int], rate: float) -> str:
    if bursts == [span]:
        return "throughout"
    shown = [f"{start / rate:.6g} to {end / rate:.6g} s" for start, end in bursts[:_BURSTS_SHOWN]]
    return f"{counted(len(bursts), 'burst')}: {', '.join(shown)}{', ...' * (len(bursts) > _BURSTS_SHOWN)}"


def describe(
    signal: Signal, source: Mapping[str, Any], span: tuple[int, int], rate: float, tuning: float | None
) -> str:
    """`span` is the samples that were examined, and `tuning` the radio's frequency."""
    where = f" ({(tuning + signal.center_offset) / 1e6:.6f} MHz)" if tuning else ""
    levels = [f"{signal.level_db:.1f} dB"]
    levels += [f"SNR {signal.snr_db:.1f} dB"] if signal.snr_db is not None else []
    levels += [f"locked with an MER of {signal.mer_db:.1f} dB"] if signal.mer_db is not None else []
    rows = {
        "centre": f"{scaled(round(signal.center_offset), 'Hz')}{where}",
        "bandwidth": scaled(signal.bandwidth, "Hz"),
        "level": ", ".join(levels),
        "active": _times(signal.bursts, span, rate),
        "note": signal.remark,
    }
    lines = [_kind(signal.settings), *(f"  {name:11}{text}" for name, text in rows.items() if text)]
    if signal.settings:
        lines += ["", "  To decode it:", f"    {command(source, signal.settings)}", "", "  As a config file:"]
        lines.append(textwrap.indent(toml(source, signal.settings).rstrip(), "    "))
    return "\n".join(lines)
