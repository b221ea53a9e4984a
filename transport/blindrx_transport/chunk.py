"""Samples as they came off the wire, and the error for a message that holds none."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

REJECTION_REASONS = ("partial_sample", "bad_header", "too_deep", "too_large", "frame_count", "not_samples")
LOWEST_RATE, HIGHEST_RATE = 1e-3, 1e12
EARLIEST_TIME, LATEST_TIME = 946_684_800, 7_258_118_400  # the years 2000 and 2200


def unix_time(clock: float | None) -> float | None:
    """A radio's clock, unless it cannot be a date."""
    return clock if clock is not None and EARLIEST_TIME <= clock < LATEST_TIME else None


class MessageError(ValueError):
    """A message cannot be read. `reason` is one of `REJECTION_REASONS`, and the text gives the cause."""

    def __init__(self, reason: str, cause: str) -> None:
        super().__init__(cause)
        self.reason = reason


@dataclass(frozen=True)
class Format:
    """How samples are stored as bytes. A number x there means (x - zero) / full_scale."""

    number: str
    """The type of one number, as NumPy spells it."""
    pairs: bool = True
    """Whether numbers come as I then Q, rather than as a real signal."""
    bits: int | None = None
    """How many bits of an integer are in use, if not all."""

    @cached_property
    def size(self) -> int:
        """Bytes in one sample of one antenna."""
        return int(self.number[2:]) * (2 if self.pairs else 1)

    @cached_property
    def full_scale(self) -> float:
        half = 2.0 ** ((self.bits or 8 * int(self.number[2:])) - 1)
        return {"f": 1.0, "u": half - 0.5}.get(self.number[1], half)

    @cached_property
    def zero(self) -> float:
        return self.full_scale if self.number[1] == "u" else 0.0

    def decode(self, data: bytes | memoryview, antennas: int) -> NDArray[Any]:
        """Whole interleaved samples, as (antennas, n) complex64, or float32 if real. It may be a view."""
        values: NDArray[Any] = np.frombuffer(data, self.number)
        if self.number[1] != "f":
            values = values.astype(np.float32)
            if self.zero:
                values -= self.zero
            values *= 1 / self.full_scale
        elif values.dtype != np.float32:
            with np.errstate(all="ignore"):  # what overflows becomes infinite, and the receiver blanks it
                values = values.astype(np.float32)
        return (values.view(np.complex64) if self.pairs else values).reshape(-1, antennas).T

    def encode(self, samples: NDArray[Any]) -> bytes:
        """The inverse of `decode`, for pairs. Integers are rounded, and clip at full scale."""
        values = np.ascontiguousarray(samples.T, np.complex64).view(np.float32)
        if self.number[1] != "f":
            limits = np.iinfo(self.number)
            values = np.rint(values.astype(float) * self.full_scale + self.zero).clip(limits.min, limits.max)
        return values.astype(self.number, copy=False).tobytes()


FORMATS = {
    "cf32": Format("<f4"),
    "cs16": Format("<i2"),
    "cs8": Format("|i1"),
    "cu8": Format("|u1"),
    "cs24": Format("<i4", bits=24),
    "cs32": Format("<i4"),
    "f32": Format("<f4", pairs=False),
    "s16": Format("<i2", pairs=False),
}


@dataclass(slots=True)
class Chunk:
    """Consecutive samples, still in the sender's format, so that shedding them costs nothing."""

    data: memoryview
    format: str
    antennas: int
    count: int
    """Samples, counted once for all antennas."""
    framing: str = "bare"
    index: int | None = None
    """The sender's number for the first sample, where the framing has one."""
    sample_rate: float | None = None
    frequency: float | None = None
    """Rate and tuning, where the sender states them at the first sample."""
    time: float | None = None
    """The first sample's time in Unix seconds, where the sender states it. A radio whose clock was never
    set counts from its own start instead, which still shows overflows: `unix_time` leaves that out."""
    renumbered: bool = False
    """`index` cannot be compared with that of earlier chunks."""
    interrupted: bool = False
    """An unknown number of samples was lost before this chunk."""

    @classmethod
    def of(cls, data: memoryview, format: str, antennas: int, framing: str = "bare") -> "Chunk":
        """Raises a `MessageError` unless `data` is a whole number of samples."""
        size = FORMATS[format].size * antennas
        if len(data) % size:
            raise MessageError(
                "partial_sample",
                f"{len(data)} bytes are not a whole number of {size}-byte samples "
                f"(format = {format}, antennas = {antennas})",
            )
        return cls(data, format, antennas, len(data) // size, framing)

    @property
    def unix_time(self) -> float | None:
        """`time`, if it can be a date."""
        return unix_time(self.time)

    def part(self, start: int, end: int) -> "Chunk":
        """Samples `start` to `end`, with their index and nothing else that the sender stated."""
        size = FORMATS[self.format].size * self.antennas
        index = None if self.index is None else self.index + start
        data = self.data[start * size : end * size]
        return Chunk(data, self.format, self.antennas, len(data) // size, self.framing, index)

    def samples(self) -> NDArray[Any]:
        """Shape (antennas, count) at full scale 1: complex64, or float32 if real. May be a read-only view."""
        return FORMATS[self.format].decode(self.data, self.antennas)
