"""Records under feedback, with and without anything from outside that moves the loop."""

import numpy as np
import pytest
from scipy.signal import lfilter, lsim

from rnnsynth.analysis.excitation import feedback_doubts

ROWS = 400


def loop(set_point, gain, integral_gain):
    """Return the columns y and u of a disturbed first-order plant under PI control."""
    rng = np.random.default_rng(0)
    y, u = np.zeros(ROWS), np.zeros(ROWS)
    integral = 0.0
    for row in range(1, ROWS):
        y[row] = 0.8 * y[row - 1] + 0.2 * u[row - 1] + rng.normal(0, 0.1)
        error = set_point[row] - y[row]
        integral += integral_gain * error
        u[row] = gain * error + integral + rng.normal(0, 0.01)
    return np.column_stack([y, u])


@pytest.mark.parametrize("integral_gain", [0, 0.3])
def test_only_a_fixed_set_point_raises_a_doubt(integral_gain):
    [doubt] = feedback_doubts([loop(np.ones(ROWS), 2, integral_gain)], 1, ["u"])
    assert "determine the input 'u'" in doubt
    steps = np.repeat(np.random.default_rng(1).uniform(-1, 1, 8), ROWS // 8)
    assert feedback_doubts([loop(steps, 2, integral_gain)], 1, ["u"]) == []


def test_open_loops_raise_none():
    rng = np.random.default_rng(0)
    times = np.arange(ROWS) / 5
    steps = np.repeat(rng.uniform(-1, 1, 40), 10)
    smooth = lfilter([1], [1, -1.9, 0.9025], rng.normal(size=ROWS))
    for u in (steps, smooth, rng.normal(size=ROWS), np.sin(times), np.ones(ROWS)):
        for plant in (([1], [1, 1]), ([1], [1, 0.5, 1]), ([1], [1, 0])):
            assert feedback_doubts([np.column_stack([lsim(plant, u, times)[1], u])], 1, ["u"]) == []
