"""The state machine alone, around a toy waveform whose samples spell out the verdicts."""

import numpy as np
import pytest

from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.buffer import SampleBuffer
from blindrx.dsp.lock import DOUBTFUL, GOOD, LOST
from blindrx.settings import Settings
from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms._continuous.search import REPLAY_LIMIT, Search
from blindrx.waveforms.contract import Demodulator, Estimates, Geometry, Stretch
from tests.helpers import noise, runs

TILE = 64


@pytest.fixture(autouse=True)
def _any_symbols_will_do(monkeypatch):
    monkeypatch.setattr("blindrx.waveforms._continuous.engine.looks_like_data", lambda *_: True)
    # A run's beginning is kept whole, and what is held at its end is dropped.
    monkeypatch.setattr("blindrx.dsp.evidence.extent", lambda z, _, __, least=None: z.size * (least is None))
    monkeypatch.setattr("blindrx.waveforms._continuous.engine.find_tones", lambda *_: None)


class Toy(Demodulator):
    """A tile is good if its samples are positive numbers, doubtful if some are negative, and else lost. So is
    the third doubtful one in a row."""

    geometry = Geometry(1e7, 4e6, shortest=256, first=1024, longest=4096, tile=TILE)
    alphabet = alphabet_of("bpsk")

    def __init__(self, needs=0, not_before=0, position=0):
        self.windows, self._needs, self._not_before, self.needs_from = [], needs, not_before, position

    def detect(self, window):
        return True

    def acquire(self, window, start, patient):
        self.windows.append(window.shape[1])
        assert 0.49 < np.mean(abs(window) ** 2) < 2.01
        fits = window.shape[1] >= self._needs and start >= self._not_before and not window.imag.any()
        return self if fits else None

    def __call__(self, start):
        return Toy(position=start)

    def advance(self, view, final):
        count = (view.end - self.needs_from) // TILE
        if count <= 0:
            return None
        symbols = view.between(self.needs_from, self.needs_from + count * TILE).copy()
        tiles, positions = symbols.reshape(count, TILE), self.needs_from + TILE * np.arange(count + 1.0)
        verdicts = np.where(tiles.imag.any(1), LOST, np.where((tiles.real < 0).any(1), DOUBTFUL, GOOD))
        verdicts[np.convolve(verdicts == DOUBTFUL, np.ones(3))[:count] == 3] = LOST
        count = int(np.argmax(np.r_[verdicts[:-1] == LOST, True])) + 1
        self.needs_from += count * TILE
        whole = Stretch(symbols, abs(symbols), verdicts, TILE * np.arange(len(positions)), positions)
        return whole.tiles(0, count)

    def estimates(self):
        return Estimates(10, 0, 0)

    def channel(self):
        return np.ones((1, 1, 1), np.complex64)


def spans(samples, toy):
    engine, samples = (
        ContinuousEngine(lambda _: toy, Settings(sample_rate=1e7, constellation="bpsk"), round),
        samples.astype(np.complex64)[None],
    )
    outputs = [
        o for at in range(0, samples.size, 30_000) for o in engine.process(samples[:, at : at + 30_000])
    ]
    outputs += engine.finish(gap=False)
    return [(start, start + symbols.size) for start, symbols in runs(outputs)], engine.status()


def test_replay_reaches_back_to_the_onset_after_the_window_had_to_grow():
    toy = Toy(needs=4000)
    (span,), _ = spans(np.r_[noise(1, 5000), np.full(20_000, 1e-3)], toy)
    assert span == pytest.approx((5000, 25_000), abs=TILE)
    assert "1024, 2048, 4096" in str(toy.windows[4:])


def test_a_burst_shorter_than_the_first_window_is_acquired_when_it_ends():
    (span,), status = spans(np.r_[noise(1, 5000), np.full(900, 10), noise(2, 5000)], Toy())
    assert span == pytest.approx((5000, 5900), abs=TILE)
    assert status.lock_losses["signal_gone"] == 1


def test_replay_goes_back_to_the_limit_and_no_further():
    (span,), _ = spans(np.ones(3 * REPLAY_LIMIT), Toy(not_before=REPLAY_LIMIT // 4))
    assert span == (0, 3 * REPLAY_LIMIT)
    (span,), _ = spans(np.ones(3 * REPLAY_LIMIT), Toy(not_before=2 * REPLAY_LIMIT))
    assert REPLAY_LIMIT <= span[0] <= 2 * REPLAY_LIMIT


class Drifting(Toy):
    """A solution holds only from its own window on, as when the carrier moves too fast to extrapolate."""

    def acquire(self, window, start, patient):
        self._locked = getattr(self, "_locked", False) or start >= 10_000
        return Anchored(start) if self._locked else None


class Anchored:
    def __init__(self, start):
        self._start = start

    def __call__(self, start):
        return Toy(position=start if start >= self._start else 10**9)


def test_replay_acquires_earlier_windows_where_one_solution_does_not_reach():
    (span,), _ = spans(np.ones(40_000), Drifting())
    assert span == pytest.approx((0, 40_000), abs=TILE)


@pytest.mark.parametrize(("doubtful", "expected"), [(2, [(0, 12_800)]), (3, [(0, 6400), (6528, 12_800)])])
def test_doubtful_tiles_come_out_only_if_a_good_one_follows_in_time(doubtful, expected):
    samples = np.ones(12_800)
    samples[6400 : 6400 + doubtful * TILE] = -1
    assert np.array(spans(samples, Toy())[0]) == pytest.approx(np.array(expected), abs=TILE)


def test_false_starts_of_a_replay_cost_few_attempts_and_do_not_lose_the_signal():
    before = np.where(np.arange(400_000) % 200 < 150, 1, 1j)  # good for two tiles, time and again
    toy = Toy()
    found, _ = spans(np.r_[before, np.full(50_000, 10)], toy)
    assert found[-1] == pytest.approx((400_000, 450_000), abs=4 * TILE)
    assert len(toy.windows) < 60


def test_dear_failures_leave_no_debt_that_keeps_the_search_waiting():
    search, buffer = Search(Toy.geometry), SampleBuffer(1)
    search.charge(100 * REPLAY_LIMIT)
    buffer.append(noise(1, 1, REPLAY_LIMIT))
    assert search.next_window(buffer.view(), final=False)


def test_the_search_backs_off_even_when_the_input_keeps_changing():
    toy, count = Toy(), 4_000_000
    found, status = spans(noise(3, count) * np.where(np.arange(count) // 3000 % 2, 1, 10), toy)
    assert found == []
    assert 0 < sum(toy.windows) < 0.03 * count
    assert "does not fit bpsk" in status.reason
