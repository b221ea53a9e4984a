"""`decode --plot`: the picture of a recording, which is drawn whether or not the receiver locked."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from blindrx.cli.main import Failure
from blindrx.cli.options import summary
from blindrx.cli.terminal import counted, scaled
from blindrx.display.digest import Digest
from blindrx.pipeline import AnyReceiver
from blindrx.recordings.recording import Recording
from blindrx.recordings.staging import Staging, is_stream
from blindrx.settings import wrong

_FORMATS = ("png", "svg", "pdf")


class Plot:
    """Refuses at once what would otherwise fail only after the whole recording."""

    def __init__(self, path: Path, recording: Recording, receiver: AnyReceiver, sample_rate: float) -> None:
        self._path, self._format = path, path.suffix[1:].lower()
        if self._format not in _FORMATS:
            raise wrong("plot", str(path), "the name should end in .png, .svg or .pdf")
        if not find_spec("matplotlib"):
            raise Failure("--plot needs Matplotlib: pip install matplotlib")
        if not is_stream(path):
            with Staging(recording.paths) as trial:
                trial.open(path)
        self._name = next((source.name for source in recording.paths), "standard input")
        self._receiver, self._sample_rate = receiver, sample_rate
        self.digest = Digest(receiver, sample_rate)

    def save(self, report: dict[str, Any]) -> None:
        from blindrx.display.figure import save_figure

        panels = self.digest.view(), self.digest.mer_history()
        with Staging() as staging:
            save_figure(staging.open(self._path), self._format, *panels, self._title(), self._state(report))
            staging.commit()

    def _title(self) -> str:
        receiver = self._receiver
        name = "".join(letter if letter.isprintable() else "?" for letter in self._name)
        parts = [name, receiver.waveform or "waveform not known"]
        if receiver.settings:
            parts += summary(receiver.settings, str.upper)
        return "  ·  ".join([*parts, scaled(self._sample_rate, "S/s")])

    def _state(self, report: dict[str, Any]) -> str:
        if not report["runs"]:
            return f"No lock: {self._receiver.status.reason}"
        quality = "" if report["mer_db"] is None else f", MER {report['mer_db']:.1f} dB"
        symbols, runs = counted(report["symbols"], "symbol"), counted(len(report["runs"]), "run")
        return f"Locked: {symbols} in {runs}{quality}"
