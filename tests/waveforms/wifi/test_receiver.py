import numpy as np
import pytest
from scipy import signal

from blindrx import Receiver
from blindrx.codes import wlan
from blindrx.detect.survey import find_signals
from blindrx.dsp import ofdm
from blindrx.dsp.resample import design, resample
from blindrx.settings import SettingsError
from blindrx.waveforms.wifi import transmitter
from blindrx.waveforms.wifi.settings import Settings
from tests.waveforms.wifi import air


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.parametrize("mbps", air.RATES)
def test_every_rate_gives_its_packet_and_symbols(rng, mbps):
    data = air.packet(rng, 300)
    samples, symbols = transmitter.frame(data, mbps, 1 + mbps)
    heard = air.impair(rng, np.convolve(air.spaced(samples), [1, 0, 0.4j, -0.2]), 30, offset=-230e3)
    (output,), counts = air.receive(heard)

    error = np.mean(abs(output.symbols[0] - symbols) ** 2)
    assert (output.frame.data, output.frame.bit_rate, counts) == (data, mbps * 1e6, {"frames": 1})
    assert (output.constellation, output.continues) == (air.RATES[mbps].constellation, False)
    assert abs(output.input_index - 720) <= 3
    assert output.frame.carrier_offset == pytest.approx(-230e3, abs=300)
    assert output.frame.level_db == pytest.approx(0.8, abs=1)
    assert output.frame.mer_db == pytest.approx(-10 * np.log10(error), abs=0.01)
    assert output.noise.mean() == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("length", [5, 14, 24, 4095])
@pytest.mark.parametrize("mbps", [6, 9, 54])
def test_shortest_and_longest_packets_with_nothing_around_them(rng, mbps, length):
    data = air.packet(rng, length)
    assert air.packets(air.receive(air.frame(data, mbps))[0]) == [data]


def test_every_scrambler_state_and_none(rng):
    data = air.packet(rng, 20)
    samples = air.spaced(*(transmitter.frame(data, 24, state)[0] for state in range(128)), pause=0)
    assert air.packets(air.receive(air.impair(rng, samples, 25))[0]) == [data] * 128


def test_refining_beats_training_alone_and_nears_the_known_channel(rng):
    frames = [np.convolve(air.frame(air.packet(rng, 138), 12), [1, 0.3j]) for _ in range(10)]
    heard = air.impair(rng, air.spaced(*frames), 25, offset=35e3)
    outputs, _ = air.receive(heard)
    ours = np.mean([10 ** (-output.frame.mer_db / 10) for output in outputs])
    plain = np.mean([air.training_only_error(heard, output) for output in outputs])
    response = np.fft.fft([1, 0.3j], 64)[list(wlan.DATA_CARRIERS)]
    assert len(outputs) == 10
    assert 10 * np.log10(plain / ours) > 1.5
    assert ours == pytest.approx(10**-2.5 * 52 / 64 * np.mean(abs(response) ** -2), rel=0.07)


@pytest.mark.parametrize(("mbps", "snr_db"), [(6, 2), (24, 11), (54, 19.5)])
def test_packets_get_through_near_the_limit_of_the_code(rng, mbps, snr_db):
    assert air.error_rates(rng, mbps, snr_db, 30, length=500)[0] <= 0.1


@pytest.mark.parametrize("ppm", [-100, 40])
def test_follows_the_senders_clock_through_the_longest_frame(rng, ppm):
    data = air.packet(rng, 4095)
    sent = air.spaced(air.frame(data, 6), pause=2000)[None]
    heard = resample(sent, 0, 1 + ppm * 1e-6, sent.size, design(0.43, 0.57))[0]
    receiver = Receiver("wifi", sample_rate=20e6)
    (output,) = receiver.process(air.impair(rng, heard, 20))
    assert output.frame.data == data
    assert output.frame.mer_db > 20
    assert receiver.status.clock_offset_ppm == pytest.approx(ppm, abs=1)


def test_follows_a_channel_that_moves_during_the_frame(rng):
    data = air.packet(rng, 4095)
    sent = air.spaced(air.frame(data, 24))
    echo = 0.6 * np.roll(sent, 3) * np.exp(2j * np.pi * 200 / 20e6 * np.arange(len(sent)))
    (output,), _ = air.receive(air.impair(rng, sent + echo, 25))
    assert output.frame.data == data
    assert output.frame.mer_db > 22


@pytest.mark.parametrize("taps", [[1] + [0] * 13 + [0.5], [0.4] + [0] * 11 + [1]])
def test_echoes_that_fill_the_prefix_cost_nothing(rng, taps):
    heard = air.impair(rng, np.convolve(air.spaced(air.frame(air.packet(rng, 400), 54)), taps), 35)
    assert air.receive(heard)[0][0].frame.mer_db > 33


@pytest.mark.parametrize(("up", "down", "centre"), [(5, 4, 0), (2, 1, -9e6), (384, 125, 17e6)])
def test_other_input_rates(rng, up, down, centre):
    data, rate = air.packet(rng), 20e6 * up / down
    heard = signal.resample_poly(air.spaced(air.frame(data, 54)), up, down)
    heard = air.impair(rng, heard, 35, offset=centre * down / up)
    (output,), _ = air.receive(heard, sample_rate=rate, center_offset=centre)
    assert output.frame.data == data
    assert abs(output.input_index * down / up - 720) <= 2


@pytest.mark.parametrize(
    ("gains", "noises", "gain_db"), [([1, 1j], [1, 1], 3), ([1, 0], [1, 0], 0), ([1, 1], [1, 3], 0.5)]
)
def test_antennas_are_combined_by_their_snr(rng, gains, noises, gain_db):
    sent = air.spaced(air.frame(air.packet(rng, 1000), 12))
    heard = np.outer(gains, sent) + 0.1 * np.array(noises)[:, None] * air.gaussian(rng, 2, len(sent))
    (output,), _ = air.receive(heard, antennas=2)
    assert output.frame.mer_db == pytest.approx(20.9 + gain_db, abs=0.3)


@pytest.mark.parametrize("level", [1e-6, 3e4, 1e9])
def test_level_and_dc_do_not_matter(rng, level):
    data = air.packet(rng)
    heard = air.impair(rng, air.spaced(air.frame(data, 48), pause=3000), 30, offset=100e3)
    assert air.receive(level * (heard + 0.5))[0][0].frame.data == data


def test_the_senders_iq_imbalance_is_removed(rng):
    sent = air.spaced(air.frame(air.packet(rng, 1500), 48))
    (output,), _ = air.receive(air.impair(rng, np.convolve(sent + 0.05j * sent.conj(), [1, 0.3]), 35, 90e3))
    assert output.frame.mer_db > 33  # the image alone would leave 26 dB


def test_channel_is_the_impulse_response(rng):
    receiver, taps = Receiver("wifi", sample_rate=20e6), np.array([1, 0, 0.5j, 0, -0.3])
    assert receiver.channel() is None
    receiver.process(
        air.impair(rng, np.convolve(air.spaced(air.frame(air.packet(rng), 12), pause=2000), taps), 30)
    )
    (estimate,) = receiver.channel()[0]
    assert max(abs(np.correlate(estimate, taps))) > 0.93 * np.linalg.norm(estimate) * np.linalg.norm(taps)


def turned(samples, *blocks):
    """With the data carriers of some blocks after SIGNAL turned by 90°, as later standards mark theirs."""
    for start in air.PREAMBLE + 80 * np.array(blocks):
        bins = np.fft.fft(samples[start + 16 : start + 80], norm="ortho")
        bins[list(wlan.DATA_CARRIERS)] *= 1j
        samples[start : start + 80] = ofdm.modulate(bins, 16)
    return samples


def unreadable(rng):
    def long(mbps=6):
        return air.frame(air.packet(rng, 500), mbps)

    repeated, headless = long(), long()
    repeated[400:480] = repeated[320:400]
    # The code is linear, so two SIGNAL fields add up to a codeword, whose rate and length are invalid.
    fields = [np.fft.fft(long(mbps)[336:400], norm="ortho") for mbps in (6, 9)]
    fields[0][list(wlan.DATA_CARRIERS)] *= -np.sign(fields[1][list(wlan.DATA_CARRIERS)].real)
    headless[320:400] = ofdm.modulate(fields[0], 16)
    return {
        "11n": (turned(long(), 0, 1), "frames_newer_format"),
        "11ac": (turned(long(), 1), "frames_newer_format"),
        "11ax": (repeated, "frames_newer_format"),
        "header": (headless, "frames_bad_header"),
        "cut": (long()[:1500], "frames_cut_off"),
        "jammed": (long() + np.pad(3 * air.gaussian(rng, 2000), (2000, 9840)), "frames_collided"),
        "fcs": (air.frame(rng.bytes(100), 36), "frames_bad_fcs"),
    }


@pytest.mark.parametrize("kind", ["11n", "11ac", "11ax", "header", "cut", "jammed", "fcs"])
def test_unreadable_frames_are_counted_and_hide_nothing(rng, kind):
    (bad, name), data = unreadable(rng)[kind], air.packet(rng)
    outputs, counts = air.receive(air.impair(rng, air.spaced(bad, air.frame(data, 18)), 20))
    assert (air.packets(outputs), counts) == ([data], {"frames": 1, name: 1})


def test_a_stronger_frame_is_read_from_the_middle_of_another(rng):
    weak, data = air.spaced(air.frame(air.packet(rng, 1000), 12)), air.packet(rng, 500)
    strong = 6 * air.frame(data, 12)
    weak[3000 : 3000 + len(strong)] += strong
    outputs, counts = air.receive(air.impair(rng, weak, 20))
    assert (air.packets(outputs), counts) == ([data], {"frames": 1, "frames_collided": 1})


def test_any_chunking_gives_the_same_outputs(rng):
    frames = [bad for bad, _ in unreadable(rng).values()]
    frames += [air.frame(air.packet(rng, 200), mbps) for mbps in air.RATES]
    heard = air.impair(rng, air.spaced(*(frames[n] for n in rng.permutation(len(frames)))), 25, 80e3)
    whole, counts = air.receive(heard)
    assert len(whole) == 8
    for most in (40, 5000):
        receiver, cuts = Receiver("wifi", sample_rate=20e6), np.cumsum(rng.integers(0, most, len(heard)))
        pieces = [o for piece in np.split(heard, cuts[cuts < len(heard)]) for o in receiver.process(piece)]
        for a, b in zip(whole, pieces + receiver.flush(), strict=True):
            assert (a.input_index, a.frame) == (b.input_index, b.frame)
            np.testing.assert_array_equal(a.symbols, b.symbols)
        assert counts.items() <= receiver.status.counts.items()


def test_a_gap_cuts_only_the_frame_that_it_falls_in(rng):
    data, receiver = air.packet(rng), Receiver("wifi", sample_rate=20e6)
    heard = air.impair(rng, air.spaced(air.frame(data, 6), air.frame(data, 6)), 20)
    assert receiver.process(heard[:2000]) + receiver.skip(500) == []
    (output,) = receiver.process(heard[2500:]) + receiver.flush()
    assert (output.input_index, receiver.status.counts["frames_cut_off"]) == (4240, 1)


def test_lock_lasts_while_frames_arrive(rng):
    receiver = Receiver("wifi", sample_rate=20e6)
    receiver.process(air.impair(rng, air.spaced(air.frame(air.packet(rng), 6), pause=2000), 20))
    assert receiver.status.locked
    receiver.process(np.zeros(5_100_000, np.complex64))
    status = receiver.status
    assert (status.locked, status.mer_db, status.lock_losses["signal_gone"]) == (False, None, 1)


def test_noise_tones_and_rubbish_give_nothing(rng):
    noise, tone = air.gaussian(rng, 200_000), np.exp(0.3j * np.arange(200_000))
    keyed = tone * (np.arange(200_000) // 500 % 2)
    for samples in (
        noise,
        noise + tone,
        0.1 * noise + keyed,
        0 * noise,
        np.where(noise.real > 1, np.nan, noise),
    ):
        outputs, counts = air.receive(samples)
        assert (outputs, set(counts) - {"blanked_samples"}) == ([], set())


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "16qam", "64qam"])
def test_transmitter_sends_what_the_receiver_puts_out(rng, name):
    samples, symbols = transmitter.Transmitter(Settings(sample_rate=20e6, constellation=name), rng).send(
        30_000
    )
    outputs, _ = air.receive(samples)
    assert np.mean(abs(samples) ** 2) == pytest.approx(1, rel=0.05)
    np.testing.assert_allclose(np.hstack([output.symbols for output in outputs]), symbols, atol=0.02)


def test_refuses_a_rate_that_cannot_hold_the_channel():
    with pytest.raises(SettingsError, match=r"sample_rate.*20e6"):
        Receiver("wifi", sample_rate=10e6)


@pytest.mark.parametrize("width", [10e6, 5e6])
def test_narrow_channels_scale_every_rate(rng, width):
    data = air.packet(rng)
    heard = air.impair(rng, air.spaced(*8 * [air.frame(data, 12)]), 30, offset=40e3)
    output = air.receive(heard, sample_rate=width, channel_width=width)[0][0]
    assert (output.frame.data, output.frame.bit_rate) == (data, 0.6 * width)
    assert output.carrier_offset == pytest.approx(width / 500, abs=200)
    assert find_signals(heard, sample_rate=width)[0].settings["channel_width"] == width


def test_min_mer_db_keeps_poorer_frames_back(rng):
    good, poor = air.packet(rng), air.packet(rng)
    heard = np.hstack(
        [air.impair(rng, air.spaced(air.frame(x, 6)), db) for x, db in ((good, 30), (poor, 15))]
    )
    assert air.packets(air.receive(heard)[0]) == [good, poor]
    assert air.packets(air.receive(heard, min_mer_db=20)[0]) == [good]
