import numpy as np
import pytest

from blindrx import Bank, Receiver, SettingsError
from blindrx.sim.scoring import score
from tests.channels.band import clean, over_noise, shifted
from tests.helpers import receive

RATE, COUNT = 480e3, 240_000
QPSK = {"symbol_rate": 9600, "constellation": "qpsk"}


def play(bank, samples, cuts=(), flush=True):
    heard = {name: [] for name in bank.names}
    for outputs in [*map(bank.process, np.split(samples, cuts, axis=1)), bank.flush() if flush else {}]:
        for name, some in outputs.items():
            heard[name] += some
    return heard


def test_each_channel_receives_as_a_receiver_of_its_own_would():
    kinds = {
        "single-carrier": {"center_offset": -200e3, **QPSK},
        "zero-padded": {"center_offset": -120e3, "symbol_rate": 20e3},
        "cp-ofdm": {"center_offset": 90e3, "subcarrier_spacing": 1e3},
        "fsk": {"center_offset": 200e3, "symbol_rate": 4800},
    }
    made = {name: clean(RATE, COUNT, name, **settings) for name, settings in kinds.items()}
    samples, bank = over_noise(sum(part[0] for part in made.values()), 0.1), Bank(RATE)
    for name, (_, _, values) in made.items():
        bank.add(name, name, **values)
        assert bank._channels[name].decimation > 1
    heard = play(bank, samples, np.sort(np.random.default_rng(0).integers(0, COUNT, 20)))
    for name, (_, sent, values) in made.items():
        alone = receive(Receiver(name, sample_rate=RATE, **values), samples)
        ours, theirs = score(heard[name], sent), score(alone, sent)
        assert (ours.runs, ours.error_rate) == (1, pytest.approx(0, abs=1e-3)), name
        assert ours.symbols > 0.97 * theirs.symbols, name
        assert ours.mer_db > theirs.mer_db - 1, name
        assert heard[name][0].input_index == pytest.approx(alone[0].input_index, abs=1000), name
        assert heard[name][0].settings == alone[0].settings


def test_channels_come_and_go_and_a_gap_advances_the_index():
    samples, sent, _ = clean(RATE, 2 * COUNT, center_offset=50e3, antennas=2, **QPSK)
    samples, bank = over_noise(samples), Bank(RATE, antennas=2)
    bank.add("first", "single-carrier", center_offset=50e3, **QPSK)
    first = play(bank, samples[:, :120_000], flush=False)["first"]
    bank.add("late", "single-carrier", center_offset=50e3, **QPSK)
    heard = play(bank, samples[:, 120_000:320_000], flush=False)
    assert bank.status("late").locked
    assert bank.channel("late").shape[:2] == (2, 1)
    assert heard["late"][0].input_index == pytest.approx(120_000, abs=5000)
    assert score(first + heard["first"] + bank.remove("first"), sent).runs == 1
    bank.skip(1_000_001)
    heard = play(bank, samples[:, 320_000:])
    assert list(heard) == ["late"]
    assert heard["late"][0].input_index == pytest.approx(1_320_001, abs=300)
    assert bank.status("late").lock_losses["gap"] == 1


@pytest.mark.parametrize("swap_iq", [False, True])
def test_a_run_outlasts_retunes_across_many_widths_of_its_channel(swap_iq):
    rate, count, step = 96e3, 720_000, 9600
    samples, sent, _ = clean(rate, count, symbol_rate=2400, constellation="bpsk")
    path = np.linspace(2000, -7000, count)
    samples, bank, heard = over_noise(shifted(samples, path, rate)), Bank(rate), []
    bank.add(
        "a", "single-carrier", symbol_rate=2400, constellation="bpsk", center_offset=2000, swap_iq=swap_iq
    )
    for start in range(0, count, step):
        bank.retune("a", path[start])
        part = samples[:, start : start + step]
        heard += bank.process(1j * part.conj() if swap_iq else part).get("a", [])
    result = score(heard, sent)
    assert (result.runs, result.error_rate) == (1, 0)
    assert result.symbols > 0.97 * sent.size
    assert heard[-1].settings.center_offset + heard[-1].carrier_offset == pytest.approx(-7000, abs=150)
    bank.retune("a", 30e3)
    assert not bank.process(samples[:, :step]).get("a", [heard[-1]])[-1].input_index > count
    assert not bank.status("a").locked


@pytest.mark.parametrize(
    ("truth", "advice"),
    [({"symbol_rate": 7000}, "about 7000 Bd"), ({"center_offset": 111e3}, None)],
)
def test_advice_is_for_the_whole_input_and_never_from_part_of_a_signal(truth, advice):
    bank, given = Bank(RATE), {"center_offset": 100e3, **QPSK}
    bank.add("a", "single-carrier", **given)
    bank.process(over_noise(clean(RATE, 2 * COUNT, **given | truth)[0]))
    reason = bank.status("a").reason
    assert advice in reason if advice else ": set " not in reason, reason


@pytest.mark.parametrize(("snr_db", "symbols"), [(1, 12_000), (12, 300)])
def test_an_idle_channel_searches_nothing_and_yet_misses_no_weak_or_brief_signal(
    monkeypatch, snr_db, symbols
):
    rate, lead, searched, process = 96e3, 500_000, [], Receiver.process
    signal = clean(rate, 10 * symbols, center_offset=-30e3, symbol_rate=9600, constellation="bpsk")[0]
    samples = over_noise(np.pad(signal, ((0, 0), (lead, 40_000))), np.sqrt(10 / 10 ** (snr_db / 10)))
    values, bank = {"center_offset": -30e3, "symbol_rate": 9600, "constellation": "bpsk"}, Bank(rate)
    alone = receive(Receiver("single-carrier", sample_rate=rate, **values), samples)
    bank.add("a", "single-carrier", **values)
    monkeypatch.setattr(Receiver, "process", lambda self, x: searched.append(x.size) or process(self, x))
    heard = play(bank, samples, range(0, samples.size, 20_000))["a"]
    assert sum(searched) * bank._channels["a"].decimation < samples.size - lead // 2
    assert heard[0].input_index == pytest.approx(lead, abs=2000)
    assert sum(o.symbols.size for o in heard) >= sum(o.symbols.size for o in alone) - 150 > 0


def test_wrong_use_is_refused():
    bank = Bank("480k")
    bank.add("a", "single-carrier", **QPSK)
    for name, more, words in [("a", {}, "has a channel"), ("b", {"sample_rate": 1}, "give it to the bank")]:
        with pytest.raises(SettingsError, match=words):
            bank.add(name, "single-carrier", **QPSK | more)
    with pytest.raises(SettingsError, match="center_offset"):
        bank.retune("a", 1e6)
    assert bank.names == ["a"]
