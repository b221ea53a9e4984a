import numpy as np
import pytest

from blindrx import waveforms
from blindrx.settings import SettingsError
from tests.waveforms._blocks.links import MIMO, SYNC, rayleigh, receive

SMALL = {"sample_rate": 1e6, **MIMO, "block_symbols": 4, "guard": 2, "pilot_interval": 8}
ROWS = [[1 + 1j, 1 + 1j, -1 + 1j, 1 - 1j], [1 + 1j, -1 - 1j, -1 + 1j, -1 + 1j]]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("waveform", "settings"),
    [
        ("mimo-zp", MIMO),
        ("mimo-zp", MIMO | {"antennas": 6, "layers": 4, "constellation": "16qam"}),
        ("mimo-zp", MIMO | {"constellation": "bpsk"}),
        ("mimo-zp", MIMO | {"method": "all-rows-mmse"}),
        ("mimo-zp", SMALL | {"pilot_block": ROWS}),
        ("sync-equalizer", SYNC | {"antennas": 2, "constellation": "8psk"}),
        ("sync-equalizer", SYNC | {"antennas": 2, "method": "semi-blind"}),
    ],
)
def test_a_pilot_fixes_the_order_and_rotation_of_the_layers(waveform, settings, seed):
    taps = rayleigh(settings["antennas"], settings.get("layers", 1), min(settings.get("guard", 3), 3), seed)
    trial = receive(
        waveform, {"pilot_interval": 24} | settings, 400, taps=taps, seed=seed, carrier_offset=2e4
    )
    assert trial.whole
    got = np.hstack([output.symbols for output in trial.outputs])
    late = range(min(trial.sent.shape[1] - got.shape[1] + 1, 200))
    assert min(np.mean(abs(got - trial.sent[:, n : n + got.shape[1]]) ** 2) for n in late) < 0.05


@pytest.mark.parametrize(("waveform", "settings"), [("mimo-zp", MIMO), ("sync-equalizer", SYNC)])
def test_there_is_no_lock_without_the_promised_pilot(waveform, settings):
    assert not receive(waveform, settings, 300, told={"pilot_interval": 16}).outputs


def test_the_built_in_pilot_is_the_documented_one():
    block = waveforms.parse_settings("mimo-zp", SMALL).checked_pilot(2).block
    points = np.array([-1 - 1j, -1 + 1j, 1 - 1j, 1 + 1j]) / np.sqrt(2)
    np.testing.assert_allclose(block.ravel(), points[[pow(75, n, 65537) // 16 % 4 for n in range(1, 9)]])


@pytest.mark.parametrize(
    "given",
    [
        np.array(ROWS) / np.sqrt(2),
        np.ravel(ROWS).tolist(),
        "1+1j,1+1j,-1+1j,1-1j; 1+1i, -1-1i, -1 + 1i, -1+1i",
        str(ROWS),
    ],
)
def test_a_users_pilot_reads_in_any_form_and_writes_back(given):
    settings = waveforms.parse_settings("mimo-zp", SMALL | {"pilot_block": given})
    np.testing.assert_allclose(settings.checked_pilot(2).block, np.array(ROWS) / np.sqrt(2))
    assert waveforms.parse_settings("mimo-zp", settings.model_dump(mode="json")) == settings


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pilot_block": ROWS, "pilot_interval": None}, "needs pilot_interval"),
        ({"pilot_block": ROWS[0]}, "should have 8 symbols"),
        ({"pilot_block": [ROWS[0], ROWS[0]]}, "too much alike"),
        ({"pilot_block": [0.3] * 8}, "a point of qpsk"),
        ({"pilot_block": ["nan"] * 8}, "NaN or Inf"),
        ({"pilot_block": "one,two"}, "complex numbers"),
        ({"pilot_block": 5}, "complex numbers"),
        ({"pilot_block": [1] * 2000}, "up to 1024"),
        ({"pilot_interval": 257}, "pilot_interval = 257"),
        ({"block_symbols": 3}, "needs 4 or more"),
    ],
)
def test_a_bad_pilot_is_refused(change, cause):
    with pytest.raises(SettingsError, match=cause):
        waveforms.parse_settings("mimo-zp", SMALL | change)


def test_a_pilot_refuses_symbols_that_a_carrier_offset_has_shifted_by_whole_subcarriers():
    blind, piloted = (
        receive("sync-equalizer", SYNC | {"pilot_interval": interval}, 300, carrier_offset=125e3)
        for interval in (None, 16)
    )
    assert blind.outputs
    assert piloted.whole or not piloted.outputs
