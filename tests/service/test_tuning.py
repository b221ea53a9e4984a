from blindrx.service import parse_config
from blindrx.service.worker.tuning import Tuning
from blindrx_transport import Chunk


def tuning(**values):
    base = {"waveform": "single-carrier", "sample_rate": 1e6, "symbol_rate": 1e5}
    return Tuning(parse_config(base | values).streams[0])


def stating(sample_rate=None, frequency=None, antennas=1):
    return Chunk(memoryview(b""), "cf32", antennas, 0, sample_rate=sample_rate, frequency=frequency)


def test_a_first_rate_that_differs_is_tried_when_the_configured_one_fails():
    follower, rates = tuning(), []
    for _ in range(40):
        follower.update(stating(2e6))
        rates.append(follower.guess.sample_rate)
        follower.judge(100_000, decoded=len(rates) > 15 and rates[-1] == 2e6)
    assert rates[:9] == [1e6] * 3 + [2e6] * 5 + [1e6]
    assert set(rates[16:]) == {2e6}
    assert not follower.warnings


def test_a_lock_at_the_configured_rate_keeps_it_and_warns():
    follower = tuning()
    follower.update(stating(8e6))
    follower.judge(10**9, decoded=True)
    assert not follower.update(stating(8e6))
    assert follower.guess.sample_rate == 1e6
    assert "states 8e+06" in follower.warnings[0]


def test_with_no_configured_rate_it_waits_for_one():
    follower = tuning(sample_rate=None)
    follower.update(stating())
    assert follower.guess is None
    assert follower.update(stating(3e5, antennas=2))
    assert follower.guess == (3e5, 0, 2)


def test_signal_frequency_follows_every_retune():
    follower = tuning(signal_frequency="100.1M")
    for frequency, offset in [(100e6, 100e3), (100.3e6, -200e3), (200e6, -99.9e6), (100e6, 100e3)]:
        assert follower.update(stating(frequency=frequency))
        assert follower.guess.center_offset == offset


def test_a_small_retune_starts_no_trial_and_a_large_one_does():
    follower = tuning(center_offset=5e3)
    for frequency in (100e6, 100e6 + 1, 100e6 - 900):
        follower.update(stating(frequency=frequency), reach=1000)
        assert (follower.guess.center_offset, follower.is_on_trial) == (5e3, False)
    follower.update(stating(frequency=100.1e6), reach=1000)
    assert follower.is_on_trial
