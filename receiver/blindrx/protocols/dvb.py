"""DVB-S (EN 300 421) and DVB-T (EN 300 744, not hierarchical), to MPEG transport packets.

They differ only in where the coded bits lie. A reading is right if its bits have a sync byte in every row.
It is then followed, from as far back as the run reaches, until the sync bytes stop or the run ends.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from blindrx.codes import convolutional, interleaver
from blindrx.codes.convolutional import Layout
from blindrx.protocols import readings
from blindrx.protocols.contract import Deframer, Packet
from blindrx.protocols.outer import BRANCHES, GROUP, PACKET, ROW, SYNC, SYNC_BYTES, Outer
from blindrx.protocols.readings import Reading
from blindrx.protocols.tape import Span, Tape
from blindrx.settings import Settings

_ROW_BITS, _GROUP_BYTES = 8 * ROW, GROUP * ROW
_TRIAL_ROWS = BRANCHES  # a shorter run has no whole packet
_WINDOW = 2 * (_TRIAL_ROWS * _ROW_BITS + 8)  # LLRs that hold them at the lowest rate
_MOST_SYNC_ERRORS = 14  # of a trial's 96 bits. Random bits pass on some reading in 3 of 10 million trials
_GROUP_SIGNS = np.where((np.arange(GROUP)[:, None] + np.arange(_TRIAL_ROWS)) % GROUP, 1, -1).astype(
    np.float32
)
_PATIENCE = 8  # rows without a sync byte, before the reading is given up
_LEAST_ROWS, _MOST_ROWS = 4, 256  # decoded at once: margins cost 6% of the least
_SEARCH_SECONDS, _MOST_REPLAY = 0.5, 1 << 22  # the longest pause between trials, and that in LLRs
_MOST_SLIP = 2  # bytes between two runs that still leave the interleaver's contents of use


@dataclass
class _Lock:
    reading: Reading
    inverted: bool
    bit: int
    """The next to decode."""
    proved: int
    """The bit up to which the trial saw sync bytes."""


class _Dvb(Deframer):
    def __init__(self, settings: Settings, tape: Tape) -> None:
        super().__init__(settings, tape)
        self._viterbi = convolutional.Decoder()
        self._rates = [settings.code_rate] if settings.code_rate else list(convolutional.RATES)
        self._lock: _Lock | None = None
        self._outer: Outer | None = None
        self._run_start = self._at = self._trial_at = self._pause = 0
        self._longest_pause = min(max(int(_SEARCH_SECONDS * self.llr_rate), _WINDOW), _MOST_REPLAY)

    @abstractmethod
    def _readings(self, rate: str) -> list[Reading]: ...

    def _describe(self, lock: _Lock) -> None:
        self.variant, self.code_rate = lock.reading.variant, lock.reading.code_rate

    def advance(self, final: bool) -> list[Packet]:
        packets: list[Packet] = []
        while True:
            following = next((at for at in self.tape.breaks if at > self._run_start), None)
            run, closed = self.tape.span(self._run_start, following), final or following is not None
            while self._follow(self._lock, run, closed, packets) if self._lock else self._search(run, closed):
                pass
            if following is None:
                break
            self._run_start = following
            self._give_up(following)
        grain = self._lock.reading.grain if self._lock else 0
        self.tape.forget(self._at - grain - 2 * convolutional.MARGIN)
        return packets

    def _give_up(self, position: int) -> None:
        self._lock, self._trial_at, self._pause = None, position, 0
        self._at = max(self._at, position - _WINDOW)

    def _search(self, run: Span, closed: bool) -> bool:
        """Makes the next trial, if it is due. The end of a run gets one too."""
        end = run.start + len(run.llrs)
        due = self._trial_at + self._trial_length <= end
        if not due and not (closed and end - max(self._at, run.start) >= _TRIAL_ROWS * _ROW_BITS):
            return False
        for rate in self._rates:
            for reading in self._readings(rate):
                last = reading.bit(end) - _TRIAL_ROWS * _ROW_BITS
                if self._try(reading, run, reading.bit(self._trial_at) if due else last):
                    self._rates.sort(key=lambda each: each != reading.variant["code_rate"])
                    return True
        if due:
            self._at = max(self._at, self._trial_at - self._longest_pause)
            self._pause = min(max(2 * self._pause, _WINDOW), self._longest_pause)
            self._trial_at += self._pause
        return due

    @property
    def _trial_length(self) -> int:
        return _WINDOW + 2 * convolutional.MARGIN

    def _try(self, reading: Reading, run: Span, first: int) -> bool:
        stream = reading.read(self._viterbi, run, first, _TRIAL_ROWS * ROW + 1).astype(np.uint16)
        windows = (stream[:-1, None] << 8 | stream[1:, None]) >> np.arange(8, 0, -1, dtype=np.uint16)
        wrong = np.bitwise_count(windows.astype(np.uint8) ^ SYNC).reshape(_TRIAL_ROWS, _ROW_BITS)
        fits = _GROUP_SIGNS @ (
            4 - wrong.astype(np.float32)
        )  # right bits less half of all, by place and offset
        place, offset = divmod(int(np.abs(fits).argmax()), _ROW_BITS)
        if abs(fits[place, offset]) < 4 * _TRIAL_ROWS - _MOST_SYNC_ERRORS:
            return False
        group = first + offset - place * _ROW_BITS  # a bit at which a group starts
        resume = reading.bit(self._at) - group
        slip = (self._outer.phase - resume // 8 + ROW) % _GROUP_BYTES - ROW if self._outer else ROW
        if self._outer and abs(slip) <= _MOST_SLIP:
            resume = 8 * (resume // 8 + slip)
        else:
            rows = -(-resume // _ROW_BITS)
            self._outer, resume = Outer(rows % GROUP), rows * _ROW_BITS
        self._lock = _Lock(
            reading, bool(fits[place, offset] < 0), group + resume, first + _TRIAL_ROWS * _ROW_BITS
        )
        self._describe(self._lock)
        return True

    def _follow(self, lock: _Lock, run: Span, closed: bool, packets: list[Packet]) -> bool:
        """Decodes some more. Rows after the last good sync byte wait, since another reading may want them."""
        assert self._outer
        reading, end = lock.reading, run.start + len(run.llrs)
        available = ((reading.bit(end) if closed else reading.settled(end)) - lock.bit) // 8
        count = min(available, _MOST_ROWS * ROW)
        if count < (1 if closed else _LEAST_ROWS * ROW):
            return False
        stream = reading.read(self._viterbi, run, lock.bit, count) ^ np.uint8(0xFF * lock.inverted)
        syncs = np.arange(-self._outer.phase % ROW, count, ROW)
        wrong = np.bitwise_count(stream[syncs] ^ SYNC_BYTES[(self._outer.phase + syncs) // ROW % GROUP])
        # One inverted sync byte in a group is as telling as many wrong ones: the count of rows has slipped.
        seen = np.append(0, syncs[(wrong <= 1) | (lock.bit + 8 * syncs < lock.proved)])
        stops = np.flatnonzero(np.append(seen[1:], count) - seen > _PATIENCE * ROW)
        slips = syncs[(wrong == 8) & (lock.bit + 8 * syncs >= lock.proved)]
        lost = min([*seen[stops[:1]].tolist(), *slips[:1].tolist()], default=None)
        taken = lost if lost is not None else count if closed and count == available else int(seen[-1])
        start = lock.bit - 8 * self._outer.held
        whole, corrected = self._outer.process(stream[:taken])
        good = np.flatnonzero(corrected >= 0)
        data = whole[good].view(f"V{PACKET}").ravel().tolist()
        positions = reading.position(start) + (good * (_ROW_BITS / reading.code_rate)).astype(int)
        packets += zip(data, positions.tolist(), corrected[good].tolist(), strict=True)
        self.failed += int(np.count_nonzero(corrected < 0))
        lock.bit += 8 * taken
        self._at = reading.position(lock.bit)
        if lost is not None:
            self._give_up(reading.position(lock.bit + _ROW_BITS))
        return lost is not None or count < available


class DvbS(_Dvb):
    def _readings(self, rate: str) -> list[Reading]:
        return _satellite_readings(rate)

    def _describe(self, lock: _Lock) -> None:
        super()._describe(lock)
        self.variant = {**self.variant, **lock.reading.orientation.describe(2, lock.inverted)}


class DvbT(_Dvb):
    """A run starts with a whole symbol, which may be even or odd, and of either size."""

    _CELLS = {"2k": 1512, "8k": 6048}  # noqa: RUF012

    def _readings(self, rate: str) -> list[Reading]:
        found, size = [], self.tape.symbol_bits
        for mode, cells in self._CELLS.items():
            layout, grain = _terrestrial_layout(rate, cells, size), cells * size
            for origin in (self._run_start, self._run_start - grain):
                found.append(Reading(layout, origin, {"code_rate": rate, "mode": mode}, grain=grain))
        return found

    @property
    def _trial_length(self) -> int:
        return super()._trial_length + self._CELLS["8k"] * self.tape.symbol_bits


@lru_cache
def _satellite_readings(rate: str) -> list[Reading]:
    return list(readings.serial(rate, readings.QPSK, step=2))


@lru_cache(maxsize=10)
def _terrestrial_layout(rate: str, cells: int, cell_bits: int) -> Layout:
    """A cell's LLRs are those of I, which are y0, y2 and y4, and then those of Q."""
    cell, y = interleaver.dvb_t(cells, cell_bits)
    return Layout.punctured(rate, cell * cell_bits + y % 2 * (cell_bits // 2) + y // 2)
