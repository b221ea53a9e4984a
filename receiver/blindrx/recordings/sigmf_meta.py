"""The part of SigMF's metadata that says how to read the samples."""

import json
import re
import reprlib
from datetime import UTC, datetime
from typing import Annotated, Any, BinaryIO

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from blindrx.recordings.recording import FORMAT_FLAG, RecordingError
from blindrx.settings import Hertz
from blindrx_transport.chunk import FORMATS, Format
from blindrx_transport.text import text_of

_LARGEST = 64 << 20  # bytes
_MOST_VALUES = 3_000_000  # each takes up to 200 bytes once parsed, and as little as 3 in the file
_MOST_CAPTURES = 200_000

_DATATYPE = re.compile(r"([cr])(f16|f32|f64|[iu](?:8|16|32|64))(?:_([lb])e)?")
Count = Annotated[int, Field(ge=0, lt=1 << 62)]


class _Object(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, value: Any) -> Any:
        """A null is a field left out, and the case of a key does not matter."""
        if not isinstance(value, dict):
            return value
        return {key.strip().lower(): item for key, item in value.items() if item not in (None, "")}


class Global(_Object):
    datatype: str | None = None
    sample_rate: Hertz | None = None
    num_channels: int = Field(1, ge=1)
    dataset: str | None = None
    offset: Count = 0
    trailing_bytes: Count = 0
    metadata_only: bool = False
    extensions: Any = None

    @property
    def encoding(self) -> Format:
        name = (self.datatype or "").strip().lower()
        if match := _DATATYPE.fullmatch(name):
            order, bits = ">" if match[3] == "b" else "<", int(match[2][1:])
            return Format(f"{order}{match[2][0]}{bits // 8}", pairs=match[1] == "c")
        if name.startswith("cs") and name.removesuffix("_le") in FORMATS:
            return FORMATS[name.removesuffix("_le")]
        found = reprlib.repr(self.datatype) if name else "missing"
        raise RecordingError(f"core:datatype is {found}; write one such as ci16_le, or give {FORMAT_FLAG}")

    @property
    def required_extensions(self) -> list[str]:
        listed = self.extensions if isinstance(self.extensions, list) else []
        return [str(e.get("name")) for e in listed if isinstance(e, dict) and e.get("optional") is False]


class Capture(_Object):
    sample_start: Count = 0
    header_bytes: Count = 0
    global_index: Count | None = None
    frequency: Hertz | None = None
    time: Any = Field(None, alias="core:datetime")

    @property
    def seconds(self) -> float | None:
        try:
            time = datetime.fromisoformat(self.time)
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
        except (TypeError, ValueError):
            return None


class Metadata(_Object):
    top: Global = Field(alias="global")
    captures: list[Capture] = Field([], alias="captures", fail_fast=True)

    @field_validator("captures", mode="before")
    @classmethod
    def _within_limit(cls, captures: Any) -> Any:
        if isinstance(captures, list) and len(captures) > _MOST_CAPTURES:
            raise RecordingError(
                f"the SigMF metadata has {len(captures)} captures; the limit is {_MOST_CAPTURES}"
            )
        return captures


def parse(file: BinaryIO) -> Metadata:
    if len(data := file.read(_LARGEST + 1)) > _LARGEST:
        raise RecordingError(f"the SigMF metadata is over the limit of {_LARGEST >> 20} MiB")
    if not data.strip():
        raise RecordingError("the SigMF metadata is empty")
    if sum(map(data.count, (b",", b"[", b"{"))) > _MOST_VALUES:
        raise RecordingError(f"the SigMF metadata is over the limit of {_MOST_VALUES} values")
    try:
        # Zero bytes pad some files, and fill out UTF-16 that has no byte order mark.
        text = text_of(data).replace("\0", "").rstrip("\x1a")
        return Metadata.model_validate(json.loads(text, strict=False))
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "the top level"
        value = "" if fault["type"] == "missing" else f" = {reprlib.repr(fault['input'])}"
        remedy = "it should be a JSON object" if fault["type"] == "model_type" else fault["msg"]
        raise RecordingError(f"in the SigMF metadata, {place}{value}: {remedy}") from None
    except RecursionError:
        raise RecordingError("the SigMF metadata is nested too deeply") from None
    except ValueError as error:
        raise RecordingError(f"the SigMF metadata is not valid JSON: {error}") from None


def datatype(encoding: Format) -> str:
    """SigMF's name for an encoding."""
    order, kind, size = encoding.number[0], encoding.number[1], int(encoding.number[2:])
    suffix = "" if size == 1 else "_be" if order == ">" else "_le"
    return f"{'c' if encoding.pairs else 'r'}{kind}{8 * size}{suffix}"
