import numpy as np
from scipy.signal import lfilter

from rnnsynth.recordings.scales import estimate_noise, time_scale_in_rows


def test_a_resonance_of_a_few_rows_has_a_time_scale_of_one():
    """Its poles are 0.95 exp(±2.6 i), so its autocorrelation is negative after one row."""
    y = lfilter([1], [1, -1.9 * np.cos(2.6), 0.95**2], np.random.default_rng(0).normal(size=800))
    stretches = [np.column_stack([np.arange(800.0), y])]
    noise = estimate_noise(stretches, 1)
    assert noise <= y.std()
    assert time_scale_in_rows(stretches, 1, noise) == 1
