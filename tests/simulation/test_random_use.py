"""Random systems with several features, used away from their specs, against SciPy."""

import pytest

from benchmarks.random_use import outcomes

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_no_run_is_wrong_in_silence_and_no_right_run_is_warned_of():
    results = []
    for number in range(10):
        results += outcomes(0, number, uses=4, memory=24)

    misjudged = [result for result in results if result.kind in ("wrong and silent", "right and warned of")]
    assert {result.kind for result in results} == {"right and silent", "wrong and warned of"}, misjudged
    for result in results:
        assert result.warnings <= 1
        assert result.reported == pytest.approx(result.error, rel=0.1, abs=1e-6), result.case
