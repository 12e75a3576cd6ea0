"""All places at which x' = f(x) rests: isolated fixed points, whole lines and surfaces of them, and slow points.

1. Newton's method finds the exact fixed points.
2. A descent of the speed leaves points spread over every set of states that are at rest.
3. Two such points are joined if the way between them is at rest too. A joined set that is large is a *continuum*, such
   as a line attractor, and takes the place of the exact fixed points on it.
4. The other points descend further. One that ends in a minimum of the speed above 0 is a *slow point*.

Every distance is in scales, which for the outputs are the half ranges of the region.
"""

from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.analysis.invariants.fixed_points import (
    MOST_FIXED_POINTS,
    Equilibrium,
    eigenvalues_at,
    fixed_points,
    search_starts,
    start_count,
)
from rnnsynth.analysis.invariants.slow_states import Patience, are_at_rest, descended, speeds

_SPACING = 0.02  # of the points that are kept of a continuum. Points that are closer together count as one
_LONGEST_LINK = 0.5  # between two points that may be joined
_MIDDLE_STAYS = 0.25  # of a link's length: how far its middle may move on the way to rest, as it does on a curve
_LEAST_EXTENT = 0.5  # of a continuum, which is a quarter of the range. A flat minimum about one fixed point is smaller
_NEIGHBOURHOOD = 0.3  # the radius within which a continuum's dimension is measured,
_THICK = 0.4  # as the number of directions in which it spreads by this share of the most
_FEWEST_POINTS = 3  # of a part of a continuum,
_LEAST_PART = 0.1  # and its least extent. A smaller one is only where its stability changes
_NEUTRAL = 3  # times the speed of rest: a growth below this may be the error's
_RING_GAP = 0.6 * np.pi  # the widest angle about its centre that a closed line may leave empty

# For the copy of a continuum.
_FEWEST_CROSSINGS_OF_A_COPY = 2  # in the time of its patience,
_HIGH_SPEED = 0.9  # at this quantile of the speeds. The median is low where the region is a tube about the continuum
_COVERED = 0.1  # how near the copy must come to a true point,
_NEARLY_ALL = 0.95  # and to what share of them. Those at the region's edge are fitted worst
_SHORTER = 0.6  # the factor from one time that is tried to the next

_SLOW = 0.05  # of the median speed, below which a minimum is a slow point
_VALLEY_ROOM = 1.2  # times the speed of the minima: how fast the way between two may be, if they lie in one valley
_NEAR_A_FIXED_POINT = 0.05  # a descent that ends there has merely not finished
_INSIDE = 0.999  # from the middle of the box. A descent that ends farther out was only stopped by the box


@dataclass(frozen=True)
class Resting:
    fixed_points: list[Equilibrium]  # the isolated ones, and then one entry for each continuum
    slow_points: list[Equilibrium]


def _thinned(dynamics: Autonomous, states: np.ndarray) -> np.ndarray:
    """Return those of the states (N, n) that are not within the spacing of an earlier one."""
    kept = []
    while len(states):
        kept.append(states[0])
        distances = np.linalg.norm(dynamics.unit_outputs(states) - dynamics.unit_outputs(states[0]), axis=1)
        states = states[distances > _SPACING]
    return np.array(kept).reshape(-1, len(dynamics.scale))


def _joined_sets(dynamics: Autonomous, states: np.ndarray, patience: Patience) -> list[np.ndarray]:
    """Return the rows of the states (N, n) in sets that are joined by links at rest.

    The links that are tried are those of the shortest tree through all the states.
    """
    places = dynamics.unit_outputs(states)
    tree = coo_array(minimum_spanning_tree(cdist(places, places)))
    is_short = tree.data < _LONGEST_LINK
    first, second, lengths = tree.row[is_short], tree.col[is_short], tree.data[is_short]
    if not len(lengths):
        return []

    middles = (states[first] + states[second]) / 2
    settled, _ = descended(dynamics, middles, patience, may_slide=False)
    moves = np.linalg.norm(dynamics.unit_outputs(settled) - dynamics.unit_outputs(middles), axis=1)
    holds = are_at_rest(dynamics, settled, patience) & (moves < np.maximum(_MIDDLE_STAYS * lengths, _SPACING))

    links = coo_array((lengths[holds], (first[holds], second[holds])), shape=tree.shape)
    count, labels = connected_components(links, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _dimension(places: np.ndarray) -> int:
    """Return the median number of directions in which the places (N, outputs) spread about each of them."""
    counts = []
    for distances in cdist(places, places):
        neighbours = places[distances < _NEIGHBOURHOOD]
        spreads = np.linalg.svd(neighbours - neighbours.mean(axis=0), compute_uv=False)
        counts.append((spreads > _THICK * spreads[0]).sum())
    return max(int(np.median(counts)), 1)


def _is_closed(places: np.ndarray) -> bool:
    """Return whether a line's places (N, outputs) surround their centre, in the plane in which they spread most."""
    centred = places - places.mean(axis=0)
    if centred.shape[1] < 2:
        return False
    _, _, directions = np.linalg.svd(centred, full_matrices=False)
    across, up = directions[:2] @ centred.T
    angles = np.sort(np.arctan2(up, across))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    keeps_off_the_centre = np.hypot(across, up).min() > 2 * _SPACING
    return bool(gaps.max() < _RING_GAP and keeps_off_the_centre)


class _Across(Enum):
    """What happens beside a continuum. The value makes its type of its shape."""

    ATTRACTS = "{} attractor"
    REPELS = "unstable {}"
    NEUTRAL = "neutral {}"
    MOVES_ON = "slow {}"  # of one that is slow, but not at rest


def _across(dynamics: Autonomous, state: np.ndarray, dimension: int, patience: Patience) -> _Across:
    """Return what the modes do at that state, but for the slowest, which run along a continuum."""
    eigenvalues = eigenvalues_at(dynamics, state)
    growth = eigenvalues[np.argsort(np.abs(eigenvalues))[dimension:]].real.max(initial=-np.inf)
    if abs(growth) < _NEUTRAL * patience.speed:
        return _Across.NEUTRAL
    return _Across.ATTRACTS if growth < 0 else _Across.REPELS


def _continuum(dynamics: Autonomous, states: np.ndarray, dimension: int, across: _Across) -> Equilibrium:
    places = dynamics.unit_outputs(states)
    if dimension == 1:
        shape = "ring" if _is_closed(places) else "line"
    else:
        shape = "plane" if dimension == 2 else "volume"

    middle = states[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    eigenvalues = eigenvalues_at(dynamics, middle)
    return Equilibrium(
        state=middle,
        user_state=dynamics.user_states(middle),
        type=across.value.format(shape),
        stable=across is _Across.ATTRACTS,
        eigenvalues=np.column_stack([eigenvalues.real, eigenvalues.imag]),
        dimension=dimension,
        points=states[np.lexsort(places.T[::-1])],
    )


def _continua(dynamics: Autonomous, at_rest: np.ndarray, patience: Patience) -> list[Equilibrium]:
    """Return the continua among those states (N, n). One that attracts only in part gives several entries."""
    continua = []
    for rows in _joined_sets(dynamics, at_rest, patience):
        states = at_rest[rows]
        places = dynamics.unit_outputs(states)
        if cdist(places, places).max() < _LEAST_EXTENT:
            continue
        dimension = _dimension(places)
        behaviours = [_across(dynamics, state, dimension, patience) for state in states]
        for across in dict.fromkeys(behaviours):
            part = states[[behaviour is across for behaviour in behaviours]]
            if len(part) >= _FEWEST_POINTS and np.ptp(dynamics.unit_outputs(part), axis=0).max() > _LEAST_PART:
                continua.append(_continuum(dynamics, part, dimension, across))
    return continua


def _distances(dynamics: Autonomous, states: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Return how far the outputs of each of the states (N, n) are from the nearest row of the other arrays."""
    if not others or not len(states):
        return np.full(len(states), np.inf)
    return cdist(dynamics.unit_outputs(states), dynamics.unit_outputs(np.vstack(others))).min(axis=1)


def _slow_points(dynamics: Autonomous, states: np.ndarray, slow: float, patience: Patience) -> np.ndarray:
    """Return the minima (N, n) of the speed within the region that the states descend to, if they are that slow."""
    if not len(states):
        return states
    minima, has_ended = descended(dynamics, states, patience, may_slide=True)
    is_inside = dynamics.contains(minima) & (np.abs(dynamics.unit_outputs(minima)).max(axis=1) < _INSIDE)
    minima = minima[has_ended & is_inside & (speeds(dynamics, minima) < slow)]
    return _thinned(dynamics, minima[np.argsort(speeds(dynamics, minima))])


def _as_slow_point(dynamics: Autonomous, state: np.ndarray) -> Equilibrium:
    eigenvalues = eigenvalues_at(dynamics, state)
    return Equilibrium(
        state=state,
        user_state=dynamics.user_states(state),
        type="slow point",
        stable=False,
        eigenvalues=np.column_stack([eigenvalues.real, eigenvalues.imag]),
    )


def _as_slow_sets(dynamics: Autonomous, minima: np.ndarray, patience: Patience) -> list[Equilibrium]:
    """Return the minima (N, n) as slow points, but as one entry where they form a valley, as in a driven integrator."""
    if len(minima) < _FEWEST_POINTS:
        return [_as_slow_point(dynamics, state) for state in minima]
    valley_speed = _VALLEY_ROOM * speeds(dynamics, minima).max()
    is_in_valley = np.zeros(len(minima), dtype=bool)
    valleys = []
    for rows in _joined_sets(dynamics, minima, Patience(valley_speed * patience.time, patience.time)):
        places = dynamics.unit_outputs(minima[rows])
        if len(rows) >= _FEWEST_POINTS and cdist(places, places).max() >= _LEAST_EXTENT:
            valleys.append(_continuum(dynamics, minima[rows], _dimension(places), _Across.MOVES_ON))
            is_in_valley[rows] = True
    return [_as_slow_point(dynamics, state) for state in minima[~is_in_valley]] + valleys


class _Continua(NamedTuple):
    """The continua at one patience, with the ends (N, n) of the descents that they were found among."""

    found: list[Equilibrium]
    ends: np.ndarray

    @staticmethod
    def of(dynamics: Autonomous, starts: np.ndarray, roots: np.ndarray, patience: Patience) -> "_Continua":
        ends, _ = descended(dynamics, starts, patience, may_slide=False)
        at_rest = np.vstack([ends[are_at_rest(dynamics, ends, patience)], roots])
        found = _continua(dynamics, _thinned(dynamics, at_rest), patience) if len(at_rest) else []
        return _Continua(found, ends)

    @property
    def samples(self) -> list[np.ndarray]:
        return _samples(self.found)


def _samples(points: list[Equilibrium]) -> list[np.ndarray]:
    """Return the samples (N, n) of each continuum among those."""
    return [point.points for point in points if point.points is not None]


def _copied_continua(
    dynamics: Autonomous, starts: np.ndarray, roots: np.ndarray, patience: Patience, original: Resting
) -> _Continua | None:
    """Return the continua for the longest time at which they are no more than the original's, and cover those.

    If even a short time is too long, the field is no copy of the original there, and the result is None.
    """
    true_samples = _samples(original.fixed_points)
    if not true_samples:
        return None
    shortest_time = _FEWEST_CROSSINGS_OF_A_COPY / np.quantile(speeds(dynamics, starts), _HIGH_SPEED)
    while patience.time >= shortest_time:
        continua = _Continua.of(dynamics, starts, roots, patience)
        is_covered = _distances(dynamics, np.vstack(true_samples), continua.samples) < _COVERED
        if len(continua.found) <= len(true_samples) and is_covered.mean() >= _NEARLY_ALL:
            return continua
        patience = replace(patience, time=_SHORTER * patience.time)
    return None


def resting_places(dynamics: Autonomous, patience: Patience, original: Resting | None = None) -> Resting:
    """Return all that the search finds. It is no proof that there is nothing else.

    `original` is where the field rests that this one was fitted to. A rough fit drifts along that field's continua
    faster than the patience allows, and they are then still told as continua.
    """
    with np.errstate(all="ignore"):
        roots = fixed_points(dynamics, most=MOST_FIXED_POINTS)
        root_states = np.array([root.state for root in roots]).reshape(-1, len(dynamics.scale))

        starts = search_starts(dynamics, start_count(dynamics) // 2, "slow points")
        median_speed = float(np.median(speeds(dynamics, starts))) + 1e-300
        patience = patience.for_speed(median_speed)
        continua = _copied_continua(dynamics, starts, root_states, patience, original) if original else None
        if continua is None:
            continua = _Continua.of(dynamics, starts, root_states, patience)
        ends = continua.ends
        on_continua = continua.samples
        is_isolated = _distances(dynamics, root_states, on_continua) > 2 * _SPACING
        isolated = [root for root, is_kept in zip(roots, is_isolated) if is_kept]

        known = [root_states, *on_continua] if roots else on_continua
        others = _thinned(dynamics, ends[_distances(dynamics, ends, known) > _NEAR_A_FIXED_POINT])
        minima = _slow_points(dynamics, others, _SLOW * median_speed, patience)
        minima = minima[_distances(dynamics, minima, known) > _NEAR_A_FIXED_POINT]
        minima = minima[
            ~are_at_rest(dynamics, minima, patience) | (_distances(dynamics, minima, on_continua) > _LEAST_PART)
        ]
        slow_points = _as_slow_sets(dynamics, minima, patience)
    return Resting(fixed_points=[*isolated, *continua.found], slow_points=slow_points)
