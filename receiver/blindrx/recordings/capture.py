"""Writes a live input as SigMF, with its gaps, times and tunings."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from blindrx.recordings import sigmf_meta
from blindrx.recordings.staging import Staging
from blindrx.recordings.writers import open_sigmf, sigmf_metadata
from blindrx.timeline import Mark, iso_time
from blindrx_transport.chunk import FORMATS, Chunk

_CLOCK_SLACK = 0.1  # seconds by which the count of samples may stray from their times within a capture
_ROOM, _ROOM_FOR_EACH = 1 << 16, 256  # bytes of metadata, and more for each capture


class CaptureWriter:
    """For chunks of the same format and antennas as `first`. Their bytes are kept as they came."""

    def __init__(self, staging: Staging, path: Path, first: Chunk, sample_rate: float) -> None:
        self._meta, self._data = open_sigmf(staging, path)
        self._antennas, self._rate = first.antennas, sample_rate
        self._widens = FORMATS[first.format].bits is not None  # SigMF has no type for 24 bits in 32
        self._encoding = FORMATS["cf32" if self._widens else first.format]
        self._captures: list[dict[str, Any]] = []
        self._start: tuple[int, Mark] | None = None  # of the latest capture
        self.count = 0

    def write(self, chunk: Chunk, mark: Mark) -> None:
        """`mark` describes its first sample."""
        if chunk.interrupted or not self._continues(mark):
            self._start = self.count, mark
            capture = {"sample_start": self.count, "global_index": mark.input_index, "frequency": mark.tuning}
            self._captures.append(
                {f"core:{k}": v for k, v in (capture | {"datetime": iso_time(mark.time)}).items()}
            )
        data = memoryview(self._encoding.encode(chunk.samples())) if self._widens else chunk.data
        while data:  # past the file's buffer, which could not be emptied once the disk is full
            data = data[os.write(self._data.fileno(), data) :]
        self.count += chunk.count

    def salvage(self) -> None:
        """After a failed write: gives up the last samples, so that a full disk can take the metadata."""
        size = self._encoding.size * self._antennas
        self.count = max(self.count - (_ROOM + _ROOM_FOR_EACH * len(self._captures)) // size, 0)
        self._captures[1:] = [c for c in self._captures[1:] if c["core:sample_start"] < self.count]
        os.ftruncate(self._data.fileno(), self.count * size)

    def finish(self, description: str, annotations: Sequence[dict[str, Any]] = ()) -> None:
        top = {
            "core:datatype": sigmf_meta.datatype(self._encoding),
            "core:sample_rate": self._rate,
            "core:num_channels": self._antennas,
            "core:description": description,
        }
        ordered = sorted(annotations, key=lambda annotation: annotation["core:sample_start"])
        whole = json.loads(sigmf_metadata(top, self._captures)) | {"annotations": ordered}
        self._meta.write(json.dumps(whole, indent=1).encode() + b"\n")

    def _continues(self, mark: Mark) -> bool:
        if self._start is None:
            return False
        count, start = self.count - self._start[0], self._start[1]
        strays = mark.time and start.time and abs(mark.time - start.time - count / self._rate) > _CLOCK_SLACK
        return mark.input_index == start.input_index + count and mark.tuning == start.tuning and not strays
