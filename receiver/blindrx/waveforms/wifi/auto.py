"""The engine for 802.11a/g. Each frame whose FCS holds comes out as one run; the others are counted."""

import math

import numpy as np

from blindrx.arrays import Samples
from blindrx.codes import wlan
from blindrx.dsp import ofdm
from blindrx.dsp.buffer import SampleBuffer
from blindrx.dsp.jit.threads import one_thread
from blindrx.results import Frame, Output, Status
from blindrx.waveforms.contract import Locate
from blindrx.waveforms.wifi import acquire, layout, workspace
from blindrx.waveforms.wifi.settings import Settings
from blindrx.waveforms.wifi.track import frame, loops

_LEAD = 4 * acquire.PERIOD  # zeros before the first sample, for a frame that began a moment earlier
# From the first FFT window, which opens half a prefix early: the end of SIGNAL's window, and the data.
_HEADER_END = 2 * wlan.FFT_SIZE + layout.BLOCK
_DATA_START = _HEADER_END + wlan.PREFIX // 2
_LOCK_SAMPLES = 5_000_000  # 250 ms at 20 MHz, which spans two beacon intervals
_DELAYS = np.arange(-12, 13)
_CLOCK_MEMORY = 0.9
_TROUBLES = {
    frame.BAD_HEADER: "had an unreadable SIGNAL field",
    frame.NEWER_FORMAT: "was 802.11n or later",
    frame.CUT_OFF: "was cut off",
    frame.COLLIDED: "collided with another signal",
    frame.BAD_FCS: "failed its FCS: the signal may be too weak for its rate",
}


class FrameReceiver:
    leakage = 0.0

    def __init__(self, settings: Settings, locate: Locate) -> None:
        antennas, self.rate, self._min_mer_db = settings.antennas, settings.channel_width, settings.min_mer_db
        self.bandwidth = 0.43 * self.rate  # the outermost carrier, and room for a carrier offset
        self._locate, self._buffer = locate, SampleBuffer(antennas)
        self._work = workspace.allocate(antennas)
        self._state = workspace.State.new()
        self._counts = [0] * len(frame.OUTCOMES)
        self._latest: Frame | None = None
        self._drift_sum = self._drift_weight = 0.0
        self._lock_losses = {"signal_gone": 0, "gap": 0}
        self._restart()

    @one_thread
    def process(self, samples: Samples) -> list[Output]:
        self._buffer.append(samples)
        outputs = self._read_frames(self._buffer.end, final=False)
        self._expire_lock(self._search)
        self._buffer.discard(min(self._search, self._start) if self._waiting else self._search)
        return outputs

    def finish(self, gap: bool) -> list[Output]:
        end = self._buffer.end
        self._buffer.append(np.zeros((len(self._buffer.data), acquire.REACH), np.complex64))
        outputs = self._read_frames(end, final=True)
        self._lock_losses["gap"] += gap and self._locked_until is not None
        self._restart()
        return outputs

    def status(self) -> Status:
        counts, losses = dict(zip(frame.OUTCOMES, self._counts, strict=True)), dict(self._lock_losses)
        if self._locked_until is None or self._latest is None:
            idle = "no 802.11a/g frames are arriving"
            reason = f"the last frame {self._trouble}" if self._trouble else idle
            return Status(reason=reason, lock_losses=losses, counts=counts)
        reason, latest = "frames are arriving, and their checksums hold", self._latest
        estimates = latest.mer_db, latest.carrier_offset, -1e6 * self._drift_sum / self._drift_weight
        reason += ", but their MER is below min_mer_db" * self._is_too_poor
        return Status(not self._is_too_poor, reason, *estimates, lock_losses=losses, counts=counts)

    @property
    def _is_too_poor(self) -> bool:
        return bool(self._latest and self._min_mer_db is not None and self._latest.mer_db < self._min_mer_db)

    def channel(self) -> Samples | None:
        if self._latest is None:
            return None
        response = self._work[1].channel[:, workspace.KEPT, : workspace.USED]
        taps = ofdm.impulse_response(response, workspace.CARRIERS, wlan.FFT_SIZE, _DELAYS)
        return taps[:, None].astype(np.complex64)

    def _restart(self) -> None:
        self._buffer.clear()
        self._buffer.append(np.zeros((len(self._buffer.data), _LEAD), np.complex64))
        self._search = self._start = self._blocks = 0
        self._waiting = False  # for the rest of a frame whose header was read
        self._locked_until: int | None = None
        self._trouble = ""

    def _read_frames(self, end: int, final: bool) -> list[Output]:
        """`end` is one past the last true sample. If `final`, zeros follow it."""
        outputs = []
        while self._waiting or self._next_header(end):
            last = self._start + _HEADER_END + (self._blocks - workspace.FIRST_DATA) * layout.BLOCK
            if last + loops.MOST_SLIP > end and not final:
                break
            self._waiting = False
            if last > end + wlan.PREFIX:
                self._count(frame.CUT_OFF)
            elif output := self._read_payload():
                outputs += [] if self._is_too_poor else [output]
                # Only a good frame is skipped. After any other, the search goes on from its preamble.
                self._search = max(self._search, last - last % acquire.PERIOD - _LEAD)
                self._expire_lock(self._start)
                self._locked_until = last + _LOCK_SAMPLES
        return outputs

    def _next_header(self, end: int) -> bool:
        data, origin, fields = self._buffer.data, self._buffer.origin, self._state
        fields.search = self._search - origin
        while not self._waiting and acquire.find(self._state, data, self._buffer.end - origin):
            outcome = frame.read_header(self._state, data, *self._work)
            self._start, self._blocks = fields.start + origin, fields.blocks
            self._waiting = outcome == frame.GOOD
            if not self._waiting:
                self._count(frame.CUT_OFF if self._start + _HEADER_END > end else outcome)
        self._search = fields.search + origin
        return self._waiting

    def _read_payload(self) -> Output | None:
        shape = 1, (self._blocks - workspace.FIRST_DATA) * layout.DATA
        symbols, noise = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        self._state.start = self._start - self._buffer.origin
        outcome = frame.read_payload(self._state, self._buffer.data, *self._work, symbols, noise)
        self._count(outcome)
        if outcome != frame.GOOD:
            return None
        _, _, frequency, power, index, length, _, _, _, drift, weight, error = self._state.item()
        rate, packet = layout.RATES[index], self._work[2].packet[:length].tobytes()
        mer_db, level_db = -10 * math.log10(error), 10 * math.log10(power)
        self._latest = Frame(
            packet, rate.mbps * 1e6 * self.rate / wlan.SAMPLE_RATE, mer_db, level_db, frequency * self.rate
        )
        self._drift_sum = _CLOCK_MEMORY * self._drift_sum + weight * drift
        self._drift_weight = _CLOCK_MEMORY * self._drift_weight + weight
        arrival = self._locate(self._start + _DATA_START - _LEAD)
        return Output(
            symbols, arrival, False, noise, rate.constellation, self._latest, self._latest.carrier_offset
        )

    def _count(self, outcome: int) -> None:
        self._counts[outcome] += 1
        self._trouble = _TROUBLES.get(outcome, "")

    def _expire_lock(self, now: int) -> None:
        if self._locked_until is not None and now > self._locked_until:
            self._locked_until = None
            self._lock_losses["signal_gone"] += 1
