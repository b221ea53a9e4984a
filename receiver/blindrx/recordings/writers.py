"""Writes what a receiver puts out, in the form that a file's extension asks for."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from blindrx.protocols import kiss
from blindrx.recordings import pcap, sigmf
from blindrx.recordings.raw import EXTENSIONS
from blindrx.recordings.staging import Staging, is_stream
from blindrx.results import Output
from blindrx.settings import wrong
from blindrx.timeline import Stamp, iso_time
from blindrx_transport.chunk import FORMATS

if TYPE_CHECKING:
    from blindrx.bits.demapper import Bits, Demapper

_KINDS = {
    **{suffix: "symbols" for suffix, encoding in EXTENSIONS.items() if encoding == FORMATS["cf32"]},
    sigmf.META: "sigmf",
    sigmf.DATA: "sigmf",
    ".pcap": "packets",
    ".kiss": "kiss",
    ".ts": "transport",
    ".bits": "bits",
    ".llr": "llrs",
}


def kind_of(path: Path) -> str:
    kind = _KINDS.get(path.suffix.lower(), "symbols" if is_stream(path) else None)
    if kind is None:
        raise wrong(
            "output", path.name, "its name should end in .cf32, .sigmf-meta, .pcap, .kiss, .ts, .bits or .llr"
        )
    return kind


def open_sigmf(staging: Staging, path: Path) -> tuple[BinaryIO, BinaryIO]:
    """The metadata and the data of the pair to which `path` belongs."""
    meta, data = (path if path.suffix.lower() == s else path.with_suffix(s) for s in (sigmf.META, sigmf.DATA))
    return staging.open(meta), staging.open(data)


def sigmf_metadata(top: dict[str, Any], captures: list[dict[str, Any]]) -> bytes:
    """Fields whose value is None are left out."""
    extension = {"name": "blindrx", "version": "1.0.0", "optional": True}
    top = {"core:version": "1.2.0", "core:recorder": "blindrx", "core:extensions": [extension], **top}
    known, *captures = ({k: v for k, v in fields.items() if v is not None} for fields in [top, *captures])
    return json.dumps({"global": known, "captures": captures, "annotations": []}, indent=1).encode() + b"\n"


def _mer_db(symbols: int, error_energy: float) -> float | None:
    return float(10 * np.log10(symbols / error_energy)) if 0 < error_energy < np.inf else None


class ResultWriter:
    """Writes each output to every file, and keeps the list of runs that tells the files apart.

    Layers are interleaved symbol by symbol. Bits are made only if there is a `demapper`.
    """

    def __init__(self, staging: Staging, paths: Iterable[Path], demapper: "Demapper | None" = None) -> None:
        self.runs: list[dict[str, Any]] = []
        self.bit_runs: list[dict[str, Any]] = []
        self.symbols = self.bits = self.frames = self.layers = 0
        self._demapper = demapper
        self._files: dict[str, list[BinaryIO]] = {kind: [] for kind in _KINDS.values()}
        self._error_energy = self._run_energy = 0.0
        for path in paths:
            if kind_of(path) == "sigmf":
                meta, data = open_sigmf(staging, path)
                self._files["sigmf"].append(meta)
                self._files["symbols"].append(data)
            else:
                self._files[kind_of(path)].append(staging.open(path))

    @property
    def mer_db(self) -> float | None:
        """The receiver's own estimate, over all symbols."""
        return _mer_db(self.symbols * self.layers, self._error_energy)

    def write(self, output: Output, stamp: Stamp) -> None:
        self.layers, count = output.symbols.shape
        if not self.runs:
            self._put("packets", pcap.file_header((output.settings and output.settings.protocol) or "wifi"))
        if not (output.continues and self.runs):
            run = {"input_index": int(output.input_index), "first_symbol": self.symbols, "count": 0}
            self.runs.append(run | {"mer_db": None, "time": stamp.time, "frequency": stamp.frequency})
            self._run_energy = 0.0
        self.runs[-1]["count"] += count
        self.symbols += count
        energy = float(output.noise.sum())
        self._error_energy, self._run_energy = self._error_energy + energy, self._run_energy + energy
        self.runs[-1]["mer_db"] = _mer_db(self.runs[-1]["count"] * self.layers, self._run_energy)
        self._put("symbols", np.ascontiguousarray(output.symbols.T, "<c8"))
        if output.frames:
            self._write_frames(output, stamp)
        if self._demapper:
            self._write_bits(self._demapper.process(output))

    def finish(self, settings: dict[str, Any]) -> None:
        """Writes the metadata, given the receiver's settings as JSON values."""
        top = {
            "core:datatype": "cf32_le",
            "core:sample_rate": settings.get("symbol_rate"),
            "core:num_channels": self.layers,
            "core:description": "Equalized symbols. Each capture is one run.",
            "blindrx:settings": settings,
        }
        runs = self.runs if self._files["sigmf"] else []
        captures = [
            {
                "core:sample_start": run["first_symbol"],
                "core:datetime": iso_time(run["time"]),
                "core:frequency": run["frequency"],
                "blindrx:input_index": run["input_index"],
            }
            for run in runs
        ]
        self._put("sigmf", sigmf_metadata(top, captures))

    def _write_frames(self, output: Output, stamp: Stamp) -> None:
        self.frames += len(output.frames)
        if self._files["transport"]:
            self._put("transport", b"".join(frame.data for frame in output.frames))
        if self._files["kiss"]:
            self._put("kiss", b"".join(map(kiss.encode, output.frames)))
        for frame in output.frames if self._files["packets"] else ():
            began = stamp.later(output.offset_of(frame))
            seconds, start_time = began.input_index / began.sample_rate, began.later(-began.input_index).time
            self._put("packets", pcap.record(frame, seconds, start_time, began.frequency))

    def _write_bits(self, bits: "Bits") -> None:
        if not (bits.continues and self.bit_runs and self.bit_runs[-1]["resolved"] == bits.resolved):
            place = {"input_index": int(bits.input_index), "first_bit": self.bits, "count": 0}
            about = {"bits_per_symbol": bits.bits_per_symbol, "resolved": bits.resolved}
            self.bit_runs.append(place | about | {"sync_positions": [[] for _ in bits.hard]})
        for listed, found in zip(self.bit_runs[-1]["sync_positions"], bits.sync_positions, strict=True):
            listed += [self.bits + position for position in found]
        self.bit_runs[-1]["count"] += bits.hard.shape[1]
        self.bits += bits.hard.shape[1]
        for kind, values in (("bits", bits.hard), ("llrs", bits.llrs)):
            by_symbol = values.reshape(len(values), -1, bits.bits_per_symbol).transpose(1, 0, 2)
            self._put(kind, np.ascontiguousarray(by_symbol))

    def _put(self, kind: str, data: Any) -> None:
        for file in self._files[kind]:
            file.write(data)
