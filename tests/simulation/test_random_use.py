"""Random systems with several features, used away from their specs, against SciPy."""

import pytest

from benchmarks.random_use import outcomes

pytestmark = pytest.mark.slow


def test_no_run_is_wrong_in_silence_and_no_right_run_is_warned_of():
    results = [each for number in range(10) for each in outcomes(0, number, uses=4, memory=24)]
    assert {each.kind for each in results} == {"right and silent", "wrong and warned of"}, [
        each for each in results if each.kind in ("wrong and silent", "right and warned of")
    ]
    for each in results:
        assert each.warnings <= 1
        assert each.reported == pytest.approx(each.error, rel=0.1, abs=1e-6), each.case
