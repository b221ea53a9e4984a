"""The one path from samples to outputs."""

import math
import operator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from blindrx import waveforms
from blindrx.arrays import Array, Samples
from blindrx.constellations import points_of
from blindrx.diagnosis import Diagnosis
from blindrx.dsp.jit.kernel import compile_kernels
from blindrx.dsp.jit.threads import one_thread
from blindrx.frontend.conditioner import Conditioner
from blindrx.frontend.tuner import Tuner
from blindrx.protocols.settings import implied, require_fit
from blindrx.results import Output, Status
from blindrx.settings import Settings, SettingsError
from blindrx.waveforms.contract import Engine

if TYPE_CHECKING:
    from blindrx.protocols.chain import Chain

_SLICE = 1 << 16  # samples that pass through all stages together, and so stay in the processor's cache
# Steps in frequency that keep a run: cycles a symbol times √(number of points), and cycles a block.
_SYMBOL_STEP, _BLOCK_STEP = 0.05, 0.004
_set_waveform, _set_settings = (vars(Output)[name].__set__ for name in ("waveform", "settings"))


class AnyReceiver(Protocol):
    """A `Receiver` or an `AutoReceiver`, whose `waveform` and `settings` are None until it has found them."""

    @property
    def waveform(self) -> str | None: ...
    @property
    def settings(self) -> Settings | None: ...
    @property
    def status(self) -> Status: ...
    def warm_up(self) -> None: ...
    def process(self, samples: ArrayLike) -> list[Output]: ...
    def flush(self) -> list[Output]: ...
    def skip(self, n: int) -> list[Output]: ...
    def retune(self, center_offset: float) -> list[Output]: ...
    def channel(self) -> Samples | None: ...


class Receiver:
    """A blind receiver for one stream. It is not safe to share between threads.

    `Receiver("single-carrier", sample_rate=2.4e6, symbol_rate=500e3, constellation="qpsk")`
    raises a `SettingsError` if a setting is missing or wrong.
    """

    def __init__(self, waveform: str | None = None, **settings: Any) -> None:
        waveform, settings = implied(waveform, settings)
        if waveform is None:
            raise SettingsError(
                "waveform is missing: only protocol dvb-t, or dvb-s with symbol_rate, implies it"
            )
        self.waveform = waveforms.canonical(waveform)
        self.settings = waveforms.parse_settings(waveform, settings)
        require_fit(self.waveform, self.settings)
        self._chain = _chain_for(self.waveform, self.settings)
        build = waveforms.part(waveform, "demodulator").build
        with one_thread:
            self._engine: Engine = build(self.settings, self._locate)
        self._tuner = Tuner(self.settings, self._engine.rate, self._engine.bandwidth)
        self._conditioner = Conditioner(self.settings.antennas, self.settings.sample_rate, self._tuner.ratio)
        self._diagnosis = Diagnosis(self.settings)
        self._origin = 0  # the input index of the first sample since the last flush
        self._next = 0

    def warm_up(self) -> None:
        """Compiles, or loads from the cache, every kernel now, rather than when it is first needed."""
        compile_kernels()

    def process(self, samples: ArrayLike) -> list[Output]:
        """Takes real or complex samples of shape (n,) or (antennas, n), and returns what is now locked."""
        rows = as_rows(samples, self.settings.antennas)
        self._next += (count := rows.shape[1])
        outputs: list[Output] = []
        for start in range(0, count, _SLICE):
            wide = self._conditioner.process(rows[:, start : start + _SLICE] if count > _SLICE else rows)
            working, before = self._tuner.process(wide), len(outputs)
            if working.shape[1]:
                self._engine.leakage = self._conditioner.level * self._tuner.leakage
                outputs += self._engine.process(working)
            self._diagnosis.heard(wide, len(outputs) > before)
        if self._chain:
            outputs = self._chain.process(outputs, self._level_db, ended=not self._engine.status().locked)
        return self._labelled(outputs)

    def flush(self) -> list[Output]:
        """Acquires on whatever is buffered, returns the outputs still held, and ends the run."""
        return self._finish(0)

    def skip(self, n: int) -> list[Output]:
        """Says that `n` samples were lost: as `flush`, and `input_index` advances by `n`."""
        if operator.index(n) < 0:
            raise ValueError(f"cannot skip {n} samples: the count must not be negative")
        return self._finish(int(n))

    def retune(self, center_offset: float) -> list[Output]:
        """Moves the signal's nominal centre from the next sample on. Beyond `largest_step` it flushes."""
        settings = retuned(self.settings, center_offset)
        is_small = abs(settings.center_offset - self.settings.center_offset) <= self.largest_step
        outputs = [] if is_small else self.flush()
        self._tuner.retune(settings.center_offset, self._conditioner.held)
        self.settings = settings
        return outputs

    @property
    def largest_step(self) -> float:
        """The step in frequency, in Hz, that the carrier loop follows within a run."""
        return largest_step(self.settings)

    def channel(self) -> Samples | None:
        """The latest channel estimate, of shape (antennas, layers, taps), or None before the first lock."""
        with one_thread:
            return self._engine.channel()

    @property
    def status(self) -> Status:
        status, front = self._engine.status(), self._conditioner
        status = self._chain.describe(status) if self._chain else status
        renewals = {} if status.channel_estimates is None else {"channel_estimates": status.channel_estimates}
        with one_thread:
            advice = self._diagnosis.advice(self.settings) if status.mer_db is None else None
        findings = {"wrong_settings": self._diagnosis.findings} if self._diagnosis.findings else {}
        return replace(
            status,
            reason=advice or status.reason if self._next else Status().reason,
            level_db=self._level_db,
            warnings=front.warnings + status.warnings,
            counts={**status.counts, **renewals, **findings, "blanked_samples": front.blanked},
        )

    def _finish(self, lost: int) -> list[Output]:
        with one_thread:
            rest = self._tuner.process(self._conditioner.finish(), final=True)
            outputs = self._engine.process(rest) if rest.shape[1] else []
            outputs += self._engine.finish(lost > 0)
        self._diagnosis.heard(rest[:, :0], bool(outputs))
        self._origin = self._next = self._next + lost
        if self._chain:
            outputs = self._chain.process(outputs, self._level_db, ended=True)
        return self._labelled(outputs)

    @property
    def _level_db(self) -> float | None:
        return 10 * math.log10(self._conditioner.level) if self._conditioner.level > 0 else None

    def _labelled(self, outputs: list[Output]) -> list[Output]:
        for output in outputs:  # they are frozen for the caller, who has not seen them yet
            _set_waveform(output, self.waveform)
            _set_settings(output, self.settings)
        return outputs

    def _locate(self, position: float) -> int:
        return self._origin + (round(position * self._tuner.ratio) if position > 0 else 0)


def largest_step(settings: Settings) -> float:
    traits = settings.traits
    if traits.ofdm or traits.blocks:
        return _BLOCK_STEP * traits.rate / sum((traits.ofdm or traits.blocks or ())[:2])
    return _SYMBOL_STEP * traits.rate / math.sqrt(len(points_of(settings.constellation)))


def _chain_for(waveform: str, settings: Settings) -> "Chain | None":
    if settings.protocol is None:
        return None
    from blindrx.protocols.chain import Chain  # here, so that other receivers do not load its kernels

    return Chain(waveform, settings)


def retuned(settings: Settings, center_offset: float) -> Settings:
    """Raises a `SettingsError` for a centre that is not in the input."""
    checked = Settings.parse({"sample_rate": settings.sample_rate, "center_offset": center_offset})
    return settings.model_copy(update={"center_offset": checked.center_offset})


def as_rows(samples: ArrayLike, antennas: int) -> Array:
    """A caller's samples with shape (antennas, n), or an error that says what is wrong with them."""
    rows = np.asarray(samples)
    if rows.dtype.kind not in "cfiu":
        raise TypeError(f"samples must be real or complex numbers, not {rows.dtype}")
    if rows.ndim == 1 and (antennas == 1 or not rows.size):
        return rows[None]
    if rows.ndim != 2 or len(rows) != antennas:
        wanted = "(n,) or (1, n)" if antennas == 1 else f"({antennas}, n)"
        raise ValueError(f"samples have shape {rows.shape}, but antennas = {antennas} needs {wanted}")
    return rows
