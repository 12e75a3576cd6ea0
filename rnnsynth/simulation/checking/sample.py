"""The order in which a batch's orbits are checked. The work may end after any of them, so suspects come first."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from rnnsynth.network.weights import Weights
from rnnsynth.simulation.checking.part import CheckedPart
from rnnsynth.simulation.checking.yardstick import Yardstick

_UNUSUAL_ORBITS = 8  # that are chosen for being far from all others in the sample
_SCREENED_ROWS = 200  # at most, of each orbit, that are held against the region. All orbits pay for this
_GOLDEN_SHARE = (5**0.5 - 1) / 2


def checking_order(network: Weights, parts: Sequence[CheckedPart], yardstick: Yardstick) -> list[int]:
    """Return the numbers of all orbits: in turn one that leaves the region, an unusual one, and any one."""
    count = sum(len(part.states) for part in parts)
    if count == 1:
        return [0]

    excess = np.concatenate([_excess(network, part) for part in parts])
    farthest_first = np.argsort(-excess, kind="stable").tolist()
    leaving = [orbit for orbit in farthest_first if excess[orbit] > 0]

    starts_and_ends = np.concatenate([part.states[:, [0, -1]] for part in parts]) / yardstick.widths
    unusual = _farthest_points(starts_and_ends.reshape(count, -1))

    order = []
    for turn in zip_longest(leaving, unusual, _evenly_spread(count)):
        order += [orbit for orbit in turn if orbit is not None]
    return list(dict.fromkeys(order))


def _excess(network: Weights, part: CheckedPart) -> np.ndarray:
    """Return how far each orbit or its inputs go beyond the region's box, in half widths. It is negative inside."""
    region = network.region
    if not region:
        return np.zeros(len(part.states))

    input_columns = slice(len(network.coordinates.names), None)
    inputs = part.run.translation.drive(np.linspace(0, part.times[-1], _SCREENED_ROWS + 1))
    scaled_inputs = (inputs - region.middle[input_columns]) / region.half[input_columns]
    input_reach = np.abs(scaled_inputs).max(initial=0.0)

    rows = np.arange(0, len(part.times), 1 + len(part.times) // _SCREENED_ROWS)
    with np.errstate(all="ignore"):
        outputs = network.coordinates.forward(part.states[:, rows], checked=False)
    output_columns = slice(outputs.shape[-1])
    output_reach = np.abs((outputs - region.middle[output_columns]) / region.half[output_columns]).max(axis=(1, 2))

    return np.maximum(np.nan_to_num(output_reach, nan=np.inf), input_reach) - 1


def _farthest_points(points: np.ndarray) -> list[int]:
    """Return a few rows of the points, each the farthest from their mean and from the rows before it."""
    distances = np.linalg.norm(points - points.mean(axis=0), axis=1)
    chosen = []
    for _ in range(min(_UNUSUAL_ORBITS, len(points))):
        farthest = int(distances.argmax())
        chosen.append(farthest)
        distances = np.minimum(distances, np.linalg.norm(points - points[farthest], axis=1))
    return chosen


def _evenly_spread(count: int) -> list[int]:
    """Return the numbers below `count` in an order of which any first few are evenly spread, by the golden ratio."""
    fractions = (np.arange(count) * _GOLDEN_SHARE) % 1
    return np.argsort(fractions, kind="stable").tolist()
