"""SigMF pairs and archives. An archive is read in place, and nothing is extracted from it."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath

from blindrx.recordings import archive, sigmf_meta
from blindrx.recordings.archive import Member
from blindrx.recordings.recording import Given, Recording, RecordingError, Segment
from blindrx.recordings.sigmf_meta import Capture, Global, Metadata

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = tuple(f".sigmf{suffix}" for suffix in ("", ".tar", ".gz", ".tar.gz", ".xz", ".bz2", ".zip"))
_CLOCK_SLACK = 1.0  # seconds by which captures may disagree and yet adjoin: many writers give whole seconds
# These describe a recording, and do not change how its samples are read.
_HARMLESS = ("adsb", "antenna", "blindrx", "capture_details", "ntia-", "signal", "spatial", "traceab", "wifi")


def beside(path: Path, name: str) -> Path | None:
    """The file of that name in the same folder as `path`, in any letter case."""
    if (path.parent / name).is_file():
        return path.parent / name
    others = path.parent.iterdir() if path.parent.is_dir() else ()
    return next((other for other in others if other.name.lower() == name.lower() and other.is_file()), None)


def read_pair(path: Path, given: Given, resources: ExitStack) -> Recording:
    with path.open("rb") as file:
        meta = sigmf_meta.parse(file)
    name = _dataset(meta, path.name)
    data = beside(path, name)
    if data is None:
        raise RecordingError(f"its samples are missing: {name} should be in the same folder")
    recording = _read(meta, Member(data.stat().st_size, partial(data.open, "rb")), given, resources)
    recording.paths = [path, data]
    return recording


def read_archive(path: Path, choice: str | None, given: Given, resources: ExitStack) -> Recording:
    """`choice` names one of several recordings."""
    listed = archive.members(resources.enter_context(path.open("rb")), "a SigMF archive", resources)
    members = {PurePosixPath(name): member for name, member in listed}
    metas = [name for name in members if name.suffix.lower() == META and not name.name.startswith("._")]
    chosen = [name for name in metas if not choice or name.with_suffix("").match(choice.removesuffix(META))]
    if not metas:
        raise RecordingError(f"the archive holds no {META} file")
    if len(chosen) != 1:
        names = ", ".join(str(name.with_suffix("")) for name in metas[:20])
        raise RecordingError(f"add a slash and one of the archive's recordings to its name: {names}")
    with members[chosen[0]].open() as file:
        meta = sigmf_meta.parse(file)
    wanted = chosen[0].parent / _dataset(meta, chosen[0].name)
    data = {str(name).lower(): member for name, member in reversed(members.items())}.get(str(wanted).lower())
    if data is None:
        raise RecordingError(f"its samples are missing: the archive should hold {wanted}")
    recording = _read(meta, data, given, resources)
    recording.paths = [path]
    return recording


def _dataset(meta: Metadata, meta_name: str) -> str:
    if meta.top.metadata_only:
        raise RecordingError(f"it has no {DATA} file, since core:metadata_only is set")
    name = meta.top.dataset or meta_name[: -len(META)] + DATA
    if meta.top.dataset and any(mark in name for mark in "/\\\0"):
        raise RecordingError(f"core:dataset is {name[:200]!r}; it must name a file in the same folder")
    return name


def _read(meta: Metadata, data: Member, given: Given, resources: ExitStack) -> Recording:
    unknown = [name for name in meta.top.required_extensions if not name.startswith(_HARMLESS)]
    if unknown and not given.encoding:
        raise RecordingError(
            f"it needs the SigMF extension {unknown[0][:100]!r}, which is not supported; "
            "give --format to read its samples all the same"
        )
    encoding, antennas = given.encoding or meta.top.encoding, given.antennas or meta.top.num_channels
    captures = sorted(meta.captures, key=lambda capture: capture.sample_start) or [Capture.model_validate({})]
    size = max(data.size - meta.top.trailing_bytes, 0)
    segments, warnings = _segments(captures, meta.top, size, encoding.size * antennas)
    stream, first = resources.enter_context(data.open()), captures[0]
    stated = meta.top.sample_rate, first.frequency, first.seconds
    return Recording(stream, encoding, antennas, segments, *stated, warnings)


def _segments(captures: list[Capture], top: Global, size: int, width: int) -> tuple[list[Segment], list[str]]:
    # Indices should count from core:offset, but some writers count from the file's start.
    origin = top.offset if captures[0].sample_start >= top.offset else 0
    starts = [(capture.sample_start - origin) * width for capture in captures]
    segments = [Segment(min(starts[0], size))]
    size -= min(starts[0], size)
    lead, began = _lead(captures[0]) or 0, None
    for n, capture in enumerate(captures):
        size -= capture.header_bytes
        if size <= 0:
            return segments, [f"the data ends before the capture at sample {capture.sample_start}"] * (n > 0)
        lost = None
        if (now := _lead(capture)) is not None and now != lead:
            lost, lead = max(now - lead, 0), now
        if (time := capture.seconds) is not None and top.sample_rate:
            before, began = began, time - (capture.sample_start + lead) / top.sample_rate
            if before is not None and abs(began - before) > _CLOCK_SLACK:
                lost = lost or 0
        length = min(starts[n + 1] - starts[n], size) if n + 1 < len(captures) else size
        segments.append(Segment(length, capture.header_bytes, lost, capture.frequency, time))
        size -= length
    return segments, []


def _lead(capture: Capture) -> int | None:
    """How far the radio's own count is ahead of the file's. It grows by the samples that were lost."""
    return None if capture.global_index is None else capture.global_index - capture.sample_start
