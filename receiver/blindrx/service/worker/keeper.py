"""Saves the samples around signals that could not be received.

The worker's loop only keeps references to recent chunks. A thread does all that touches the disk, and a
recording for which that thread has no time is given up.
"""

import fcntl
import logging
import os
import queue
import re
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from blindrx.recordings.capture import CaptureWriter
from blindrx.recordings.sigmf import DATA, META
from blindrx.recordings.staging import Staging
from blindrx.service.reports import Tally
from blindrx.service.settings import ServiceSettings
from blindrx.service.worker.intake import Complaints
from blindrx.service.worker.stream import Shared, Stream
from blindrx.timeline import Mark, iso_time
from blindrx_transport import Chunk

log = logging.getLogger(__name__)
_MOST_BYTES = 128 << 20  # in memory, and so in one recording
_BYTES_TO_HOLD_A_CHUNK = 1024
_REST = 5  # lengths of a recording; a signal that keeps failing must not push all others off the disk
_MOST_ANNOTATIONS = 64
_OURS = re.compile(r"\.?missed-\d{8}T\d{6}\.\d{3}Z-.*\.(sigmf-meta|sigmf-data|part)")


class _Clip(NamedTuple):
    path: Path
    pieces: list[tuple[Chunk, Mark]]
    sample_rate: float
    annotations: list[dict[str, Any]]
    most_bytes: int


class Keeper:
    def __init__(self, shared: Shared, tally: Tally) -> None:
        self._shared, self._tally = shared, tally
        self._settings: ServiceSettings | None = None
        self._recent: deque[Chunk] = deque()
        self._bytes = self._samples = self._rests_until = 0
        self._clips: queue.Queue[_Clip] = queue.Queue()
        self._results: deque[str | None] = deque()  # a fault, or None for a recording that was saved
        self._complaints = Complaints()
        self._writer: threading.Thread | None = None

    def configure(self, settings: ServiceSettings) -> None:
        self._settings = settings if settings.save_folder else None
        if not self._settings:
            self._forget()

    def keep(self, chunks: list[Chunk], sample_rate: float | None) -> None:
        if not (self._settings and sample_rate):
            return
        recent, first = self._recent, chunks[0]
        if recent and _form(recent[-1]) != _form(first):
            self._forget()
        recent.extend(chunks)
        self._bytes += sum(len(chunk.data) + _BYTES_TO_HOLD_A_CHUNK for chunk in chunks)
        self._samples += sum(chunk.count for chunk in chunks)
        while len(recent) > 1 and self._samples > self._capacity(sample_rate):
            oldest = recent.popleft()
            self._bytes -= len(oldest.data) + _BYTES_TO_HOLD_A_CHUNK
            self._samples -= oldest.count

    def tend(self, streams: Iterable[Stream]) -> None:
        """Saves once a miss has reached the middle of what is kept, or the input has paused."""
        while self._results:
            fault = self._results.popleft()
            self._tally["unsaved_recordings" if fault else "saved_recordings"] += 1
            if fault:
                self._complaints.say("save", f"the samples of a missed signal were not saved: {fault}")
        missing = [stream for stream in streams if stream.miss]
        if not missing:
            return
        if self._recent and self._shared.fed >= self._rests_until:
            since = self._shared.splitter.position - min(s.miss.position for s in missing if s.miss)
            if self._shared.flowing and since < self._capacity(missing[0].sample_rate or 0) / 2:
                return
            self._save(missing)
        for stream in missing:
            stream.miss = None

    def finish(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._clips.unfinished_tasks and time.monotonic() < deadline:
            time.sleep(0.01)

    def _most_bytes(self) -> int:
        assert self._settings
        return min(_MOST_BYTES, self._settings.save_bytes // 2)

    def _capacity(self, sample_rate: float) -> float:
        """In samples."""
        assert self._settings
        return min(
            self._settings.save_seconds * sample_rate, self._samples * self._most_bytes() / self._bytes
        )

    def _forget(self) -> None:
        self._recent.clear()
        self._bytes = self._samples = 0

    def _save(self, streams: list[Stream]) -> None:
        assert self._settings
        rate = streams[0].sample_rate or 1.0
        if self._shared.flowing:
            self._rests_until = self._shared.fed + _REST * self._samples
        if self._clips.unfinished_tasks:
            self._results.append("the disk is still busy with the recording before")
            return
        pieces = [(chunk, self._shared.timeline.at(chunk.index or 0, rate)) for chunk in self._recent]
        when = re.sub("[-:]", "", iso_time(pieces[0][1].time) or iso_time(time.time()) or "")[:19]
        label = re.sub(r"[^A-Za-z0-9_.+-]", "_", streams[0].name)  # a name that any locale and shell can take
        path = Path(self._settings.save_folder or "", f"missed-{when}Z-{label}{META}")
        notes = [_annotation(stream, self._recent) for stream in streams[:_MOST_ANNOTATIONS]]
        self._clips.put(_Clip(path, pieces, rate, notes, self._settings.save_bytes))
        self._forget()
        if not self._writer:
            self._writer = threading.Thread(target=self._keep_writing, name="keeper", daemon=True)
            self._writer.start()

    def _keep_writing(self) -> None:
        while True:
            clip = self._clips.get()
            try:
                _write(clip)
                self._results.append(None)
            except Exception as error:
                self._results.append(str(error) or type(error).__name__)
            del clip  # its samples must not outlast it while the thread waits
            self._clips.task_done()


def _form(chunk: Chunk) -> object:
    return chunk.format, chunk.antennas, chunk.sample_rate


def _annotation(stream: Stream, chunks: Iterable[Chunk]) -> dict[str, Any]:
    assert stream.miss
    position = stream.miss.position
    settings = stream.channel.receiver.settings if stream.channel else None
    given = settings.model_dump(mode="json", exclude_unset=True) if settings else {}
    return {
        "core:sample_start": sum(min(max(position - (chunk.index or 0), 0), chunk.count) for chunk in chunks),
        "core:label": stream.name,
        "core:comment": stream.miss.reason,
        "blindrx:settings": {"waveform": stream.config.waveform or "auto", **given},
    }


def _write(clip: _Clip) -> None:
    folder = clip.path.parent
    folder.mkdir(parents=True, exist_ok=True)
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # other workers share the folder, but not every file system has locks
            fcntl.flock(handle, fcntl.LOCK_EX)
        with Staging() as staging:
            _make_room(folder, clip.most_bytes - sum(len(chunk.data) for chunk, _ in clip.pieces))
            writer = CaptureWriter(staging, clip.path, clip.pieces[0][0], clip.sample_rate)
            for chunk, mark in clip.pieces:
                writer.write(chunk, mark)
            first = clip.annotations[0]
            writer.finish(f"{first['core:label']} missed a signal: {first['core:comment']}", clip.annotations)
            staging.commit()
        _make_room(folder, clip.most_bytes)
    finally:
        os.close(handle)
    log.info("saved %s", clip.path)


def _make_room(folder: Path, most_bytes: int) -> None:
    """Deletes our oldest recordings, and nothing else, until the rest fit."""
    recordings: dict[str, list[tuple[float, int, str]]] = {}
    for entry in os.scandir(folder):
        if _OURS.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
            facts, stem = entry.stat(), entry.name.removesuffix(META).removesuffix(DATA)
            recordings.setdefault(stem, []).append((facts.st_mtime, facts.st_size, entry.path))
    total = sum(size for files in recordings.values() for _, size, _ in files)
    for files in sorted(recordings.values(), key=max):
        if total <= most_bytes:
            return
        for _, size, path in files:
            Path(path).unlink(missing_ok=True)
            total -= size
