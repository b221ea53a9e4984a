import time

import numpy as np
import pytest

from blindrx.service.reports import Bookmark, Tally
from blindrx.service.settings import InputSettings
from blindrx.service.worker import intake
from blindrx_transport import Chunk, Source

RATE, START = 1000, 1_767_225_600


class Script(Source):
    def __init__(self, *_):
        self.chunks = []

    def read(self, timeout):
        return [self.chunks.pop()] if self.chunks else []


@pytest.fixture
def opened(monkeypatch):
    monkeypatch.setattr(intake, "open_source", Script)

    def opened(bookmark=None):
        tally = Tally()
        taken = intake.Intake(InputSettings.parse({"frequency": 1e6}), RATE, None, tally, bookmark)

        def hear(index, framing="native", **stated):
            """The mark of a message of 100 samples."""
            taken._source.chunks.append(
                Chunk(memoryview(bytes(800)), "cf32", 1, 100, framing, index, **stated)
            )
            [chunk] = taken.read(0)
            return taken.timeline.at(chunk.index, RATE)

        return taken, hear, tally

    return opened


def test_a_time_that_was_stated_once_lasts_through_gaps_retunes_and_a_new_worker(opened):
    taken, hear, _ = opened()
    hear(500, "tagged", time=START)
    assert hear(2500, "tagged", frequency=2e6) == (2000, 2500, START + 2, 2e6)
    taken, hear, tally = opened(taken.bookmark)
    assert hear(9500, "tagged")[1:] == (9500, START + 9, 2e6)
    hear(9600, "tagged")
    assert (tally["missing_samples"], tally["input_samples"]) == (6900, 200)
    restarted = hear(0, "tagged")
    assert (restarted.position, restarted.time) == (200, pytest.approx(time.time(), abs=60))


def test_gnu_radios_vectors_are_not_taken_for_a_restart_on_resuming(opened):
    _, hear, tally = opened(Bookmark(10_000))
    hear(120, "tagged")  # in items of 100 samples, which the first message cannot show
    hear(12_100, "tagged", renumbered=True)
    assert (tally["missing_samples"], tally["input_restarts"]) == (2000, 0)


def test_without_a_date_samples_are_dated_by_their_arrival_less_its_jitter(opened, monkeypatch):
    now = [START]
    monkeypatch.setattr(intake.time, "time", lambda: now[0])
    taken, hear, _ = opened()
    dates, ends = [], START + 0.1 * np.arange(1, 41) + np.repeat([0, 30], 20)
    for end, jitter in zip(ends, np.random.default_rng(0).uniform(0, 0.03, 40), strict=True):
        now[0] = end - 0.01
        assert taken.read(0) is None
        now[0] = end + jitter
        dates.append(hear(None, "bare", time=5.0).time)  # a radio's own clock, which was never set
    late = np.array(dates) - (ends - 0.1)
    assert 0 <= late.min() <= late.max() < 0.03
    assert np.count_nonzero(abs(np.diff(late)) > 1e-5) < 8


@pytest.mark.parametrize("seed", range(5))
def test_every_sample_is_counted_however_often_the_worker_is_replaced(opened, seed):
    rng, (taken, hear, tally), total, index = np.random.default_rng(seed), opened(), Tally(), 0
    framing = ["native", "tagged"][seed % 2]
    hear(0, framing)
    for fate in [*rng.choice(["heard", "heard", "lost", "dies"], 200), "heard", "heard"]:
        if fate == "dies":
            total.absorb(tally)
            taken, hear, tally = opened(taken.bookmark)
        else:
            index += 100
            if fate == "heard":
                hear(index, framing)
    total.absorb(tally)
    assert (total["input_samples"] + total["missing_samples"], total["input_restarts"]) == (index + 100, 0)
