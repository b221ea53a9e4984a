"""Writes IQ samples in the form that a file's extension asks for."""

from pathlib import Path
from typing import Any, BinaryIO

from numpy.lib import format as npy

from blindrx.arrays import Samples
from blindrx.recordings import sigmf, sigmf_meta, wav
from blindrx.recordings.raw import EXTENSIONS
from blindrx.recordings.recording import FORMAT_FLAG, format_named
from blindrx.recordings.staging import Staging, is_stream
from blindrx.recordings.writers import open_sigmf, sigmf_metadata
from blindrx.settings import wrong
from blindrx_transport.chunk import FORMATS, Format

_FIXED = {**EXTENSIONS, ".wav": FORMATS["cs16"], ".npy": FORMATS["cf32"]}


def encoding_for(path: Path, format: str | None) -> Format:
    suffix = path.suffix.lower()
    if format and _FIXED.get(suffix, format_named(format)) != format_named(format):
        raise wrong("format", format, f"a {suffix} file cannot hold it; use .{format} or .sigmf-meta")
    if format:
        return format_named(format)
    if suffix in _FIXED or suffix in (sigmf.META, sigmf.DATA) or is_stream(path):
        return _FIXED.get(suffix, FORMATS["cf32"])
    remedy = f"end it in .cf32, .cs16, .wav, .npy or .sigmf-meta, or give {FORMAT_FLAG}"
    raise wrong("output", path.name, remedy)


class SamplesWriter:
    """For `count` samples of a signal with these receiver settings, which SigMF keeps as a note."""

    def __init__(
        self, staging: Staging, path: Path, encoding: Format, count: int, settings: dict[str, Any]
    ) -> None:
        self._encoding, suffix = encoding, path.suffix.lower()
        rate, antennas = settings["sample_rate"], settings["antennas"]
        self.describes_itself = suffix in (sigmf.META, sigmf.DATA, ".wav")
        """Whether the file states its rate, format and antennas."""
        self._file: BinaryIO
        if suffix in (sigmf.META, sigmf.DATA):
            meta, self._file = open_sigmf(staging, path)
            top = {
                "core:datatype": sigmf_meta.datatype(encoding),
                "core:sample_rate": rate,
                "core:num_channels": antennas,
                "core:description": "A simulated signal",
                "blindrx:settings": settings,
            }
            meta.write(sigmf_metadata(top, [{"core:sample_start": 0}]))
            return
        self._file = staging.open(path)
        if suffix == ".wav":
            if rate != int(rate) or rate >= 2**32:
                raise wrong("sample_rate", rate, "a WAV file needs a whole number of Hz, below 4.29 GHz")
            self._file.write(wav.header(int(rate), 2 * antennas, count * antennas * encoding.size))
        elif suffix == ".npy":
            shape = (count,) if antennas == 1 else (antennas, count)
            npy.write_array_header_1_0(self._file, {"descr": "<c8", "fortran_order": True, "shape": shape})

    def write(self, samples: Samples) -> None:
        self._file.write(self._encoding.encode(samples))
