"""Whether the memory of a delay is long enough for a diagram.

Both sides of a diagram hold a delay as the same finite memory, which was sized for the spec's orbits. It is exact at a
fixed point, but it may miss a fast mode that makes that point unstable. So the stability is found again with a memory
that resolves every mode which could grow. With the rates' derivatives J by the outputs and J_d by the delayed values,
such a mode has |λ| ≤ ‖J‖ + ‖J_d‖, and a memory of order d holds the delay up to about |λ| lag = 2 d.
"""

import numpy as np

from rnnsynth.analysis.bifurcations.family import Family
from rnnsynth.meter import current
from rnnsynth.numerics.linear.delay_line import DelayLine

_CHECKED_POINTS = 40  # of each branch
_ORDER_PER_RADIAN = 0.6  # of |λ| lag, which leaves some room
_FURTHER_ORDER = 10
_HIGHEST_ORDER = 200
_NEUTRAL = 1e-3  # of 1 / lag: a growth that is too near 0 for its sign to count


def _with_longer_memories(family: Family, jacobian: np.ndarray) -> np.ndarray:
    """Return the Jacobian of the outputs and of longer memories, from that (n, n) of the fitted system's states."""
    coordinates = family.coordinates
    count = len(coordinates.outputs)
    blocks = [block for block in coordinates.latent if block.signal in coordinates.outputs]  # not a delayed input's
    half = family.region.half
    in_half_ranges = jacobian * half[: len(jacobian)] / half[: len(jacobian), None]
    fastest = np.abs(in_half_ranges[:count]).sum(axis=1).max()

    longer = jacobian[:count, :count]
    for block in blocks:
        order = min(int(_ORDER_PER_RADIAN * fastest * block.memory.lag) + _FURTHER_ORDER, _HIGHEST_ORDER)
        line = DelayLine.of(block.memory.lag, order)
        first = len(longer)
        longer = np.pad(longer, (0, order))
        longer[first:, first:] = line.F
        longer[first:, coordinates.outputs.index(block.signal)] = line.g
        longer[:count, first:] = np.outer(jacobian[:count, block.columns.start], line.c)
    return longer


def first_wrong_stability(family: Family, paths: list[np.ndarray]) -> float | None:
    """Return the least value of the parameter at which a longer memory has another number of unstable modes.

    `family` is the system's, and the `paths` hold the y of its branches of fixed points.
    """
    lags = family.coordinates.lags
    if not lags:
        return None
    neutral = _NEUTRAL / max(lags.values())

    wrong_values = []
    for path in paths:
        checked = path[:: 1 + len(path) // _CHECKED_POINTS]
        jacobians = family.field_jacobian(family.points(checked[:, :-1], checked[:, -1]))
        for y, jacobian in zip(checked, np.nan_to_num(jacobians)):
            longer = _with_longer_memories(family, jacobian)
            current().charge(25 * len(longer) ** 3)
            fitted_growth = np.linalg.eigvals(jacobian).real
            true_growth = np.linalg.eigvals(longer).real
            misses_a_mode = (true_growth > neutral).sum() > (fitted_growth > -neutral).sum()
            invents_a_mode = (fitted_growth > neutral).sum() > (true_growth > -neutral).sum()
            if misses_a_mode or invents_a_mode:
                wrong_values.append(float(family.along.value(y[-1])))
    return min(wrong_values, default=None)
