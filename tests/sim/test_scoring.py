import numpy as np
import pytest

from blindrx import Output
from blindrx.dsp.alphabet import alphabet_of
from blindrx.sim.channel import gaussian
from blindrx.sim.scoring import Scorer, score

SENT = np.random.default_rng(0).choice(alphabet_of("qpsk").points, (2, 30_000)).astype(np.complex64)


def output(symbols, continues=False, input_index=0):
    return Output(symbols.astype(np.complex64), input_index, continues, np.ones(symbols.shape), "qpsk")


def test_a_run_is_granted_its_delay_order_and_rotations():
    noisy = SENT + 0.1 * gaussian(np.random.default_rng(1), *SENT.shape)
    first, second = noisy[::-1, 77:3000] * [[1j], [-1]], noisy[:, 20_000:20_100]
    result = score([output(first[:, :9]), output(first[:, 9:], True), output(second)], SENT)
    assert (result.runs, result.symbols, result.errors) == (2, 2 * 3023, 0)
    assert result.mer_db == pytest.approx(20, abs=0.2)


@pytest.mark.parametrize(
    "rest", [SENT[:, 1001:2001], 1j * SENT[:, 1000:2000], SENT[::-1, 1000:2000], SENT[:, 1000:2000].conj()]
)
def test_a_change_inside_a_run_is_not_granted(rest):
    assert score([output(SENT[:, :1000]), output(rest, True)], SENT).error_rate > 0.3


def test_gain_and_phase_are_not_fitted():
    assert score([output(0.9 * SENT)], SENT).mer_db == pytest.approx(20, abs=0.01)
    assert score([output(np.exp(0.1j) * SENT)], SENT).mer_db == pytest.approx(20, abs=0.01)


def test_invented_symbols_are_errors():
    assert score([output(SENT[:, :1010])], SENT[:, :1000]).errors == 20


def test_a_stream_is_scored_with_a_short_memory():
    scorer = Scorer(2, memory=3000)
    for at in range(0, 30_000, 1000):
        scorer.expect(SENT[:, at : at + 1000], 4 * (at + 1000))
        if at:
            scorer.add([output(SENT[:, at - 900 : at + 100], at % 7000 != 1000, 4 * (at - 900))])
    result = scorer.finish()
    assert (result.runs, result.symbols, result.errors) == (5, 58_000, 0)
