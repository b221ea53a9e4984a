from blindrx.sim.scoring import Score
from tests.soak.soak import Findings, soak


def test_a_short_soak():
    findings = soak(1e7)
    assert findings.faults() == []
    assert len(findings.memory) >= 3


def test_the_verdict_sees_each_fault():
    leaking = [n << 20 for n in range(200, 300)]
    assert len(Findings(1, 1000, Score(1, 900, 9), 1000, Score(1, 800, 9, 400), 1, [], leaking).faults()) == 6
