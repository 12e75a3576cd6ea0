"""The peaks of long orbits, at those values of the parameter at which no branch is stable.

There the attractor is chaotic, a torus, or a cycle whose branch was not followed. Its peaks show which.
"""

import numpy as np

from rnnsynth.analysis.bifurcations.branches import Branch
from rnnsynth.analysis.bifurcations.family import Family
from rnnsynth.meter import current

_VALUES = 160  # of the parameter, evenly spaced. Each costs an orbit
_DURATIONS = 4  # of the spec's, for which an orbit runs. Its first half is left out as a transient
_ROWS = 8000  # of a whole orbit
_CHECKED_ROWS = 40  # one in this many must lie in the region
_FEWEST_STATES = 3  # with fewer, no orbit is chaotic


def _is_stable_at(branch: Branch, value: np.ndarray) -> bool:
    """Return whether one of the branch's stable stretches spans that value of the parameter."""
    lows, highs = np.sort([branch.values[:-1], branch.values[1:]], axis=0)
    return bool((branch.stable & (lows <= value) & (value <= highs)).any())


def _peak_heights(x: np.ndarray) -> np.ndarray:
    """Return the local maxima of evenly spaced samples (T,), each as the top of the parabola through three samples."""
    is_peak = (x[1:-1] > x[:-2]) & (x[1:-1] > x[2:])
    rows = 1 + np.flatnonzero(is_peak)
    before = x[rows - 1]
    highest = x[rows]
    after = x[rows + 1]
    curvature = 2 * highest - before - after  # with the sign that is positive at a peak
    return highest + (after - before) ** 2 / (8 * curvature)


def unexplained_peaks(family: Family, branches: list[Branch]) -> np.ndarray:
    """Return rows (N, 2) with a value of the parameter, and a peak of the user's first state in the first orbit."""
    peaks = [np.empty((0, 2))]
    if family.size < _FEWEST_STATES:
        return peaks[0]

    times = np.linspace(0, _DURATIONS * family.duration, _ROWS)
    for p in np.linspace(-1, 1, _VALUES + 2)[1:-1]:
        value = family.along.value(p)
        if current().spent or any(_is_stable_at(branch, value) for branch in branches):
            continue
        settled = family.spec_orbits(1, times, p)[0, _ROWS // 2 :]
        if np.isfinite(settled).all() and family.contains(settled[::_CHECKED_ROWS], p):
            heights = _peak_heights(family.user_states(settled)[:, 0])
            peaks.append(np.column_stack([np.full(len(heights), value), heights]))
    return np.concatenate(peaks)
