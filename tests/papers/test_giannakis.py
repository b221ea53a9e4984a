import numpy as np
import pytest

from tests.papers import giannakis, real_pulses
from tests.papers.giannakis import JUMP, TABLE_I, TABLE_IV, TIMES


def test_table_i_is_reproduced_within_a_tenth():
    for snr_db, (told, best, blind) in giannakis.white_noise(100).items():
        assert (told, best) == pytest.approx(TABLE_I[snr_db], rel=0.1)
        assert blind < 1.1 * TABLE_I[snr_db][0]


def test_table_iv_has_the_published_ranking():
    def ranking(figures):
        columns = np.array(list(figures.values())).T.round(6)
        return np.sign(columns[:, :, None] - columns[:, None]).tolist()

    for figures in giannakis.coloured_noise(20).values():
        assert ranking(figures) == ranking(TABLE_IV)


def test_every_method_stays_stable_on_near_common_roots_and_rls_ends_lowest():
    errors, bound = giannakis.near_common_roots(6)
    final = {name: curve[-1] for name, curve in errors.items()}
    assert bound < final["Cyclic RLS"] == min(final.values())
    assert final["Cyclic LMS from zero"] < 0.02
    assert final["Cyclic LMS"] < errors["Cyclic LMS"][0] < 0.3


def test_both_adaptive_methods_recover_from_the_jump():
    errors, bound = giannakis.moving_channel(6)
    for name, curve in errors.items():
        assert curve[TIMES > JUMP][0] > 2 * curve[TIMES <= JUMP][-1]
        assert curve[-1] < (2 if "RLS" in name else 6) * bound[-1]


def test_on_real_pulses_auto_is_at_the_bound_and_the_paper_is_far_from_it():
    gaps = real_pulses.gaps_db(8, stages=(1000,), gnuradio=False)
    assert np.median(auto := gaps.pop("`auto`")) < 0.6
    assert np.mean(auto <= 1) > 0.85
    reread = np.median(gaps.pop("CMA, rereading"))
    assert np.median(auto) < reread < 1 < np.median(gaps.pop("CMA, one pass"))
    assert min(map(np.median, gaps.values())) > 3


@pytest.mark.skipif(not real_pulses.has_gnuradio(), reason="needs GNU Radio")
def test_gnuradio_cma_converges_but_auto_is_ahead():
    gaps = real_pulses.gaps_db(4, stages=(1000,))
    assert np.median(gaps["`auto`"]) < np.median(gaps[real_pulses.GNU_RADIO]) < 2
