"""The bifurcation diagrams of a system and of its network, with their special points paired.

Each side is found from its own field, and knows nothing of the other's branches.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from rnnsynth.analysis.bifurcations.branches import Branch, SpecialPoint
from rnnsynth.analysis.bifurcations.cycles import search_cycles
from rnnsynth.analysis.bifurcations.equilibria import search_fixed_points
from rnnsynth.analysis.bifurcations.family import Along, Family, held_inputs, network_family, system_family
from rnnsynth.analysis.bifurcations.peaks import unexplained_peaks
from rnnsynth.errors import InputError, Unavailable, quote
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.fitted.values import at_values
from rnnsynth.metrics import Bifurcations
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region
from rnnsynth.systems.treatments import require_varied

_FARTHEST_PAIR = 0.25  # of the range. Points of one kind that lie farther apart have nothing to do with each other
_STATE_WEIGHT = 1e-3  # in the cost of a pair. It is small, so that the states only settle a tie between the shifts
_UNPAIRED_COST = 1.0  # above that of any pair


@dataclass(frozen=True)
class Side:
    """What was found of one field."""

    points: list[SpecialPoint]  # sorted by their values
    branches: list[Branch]
    peaks: np.ndarray  # (N, 2): a value at which no branch is stable, and a peak of the first state there
    cut_short: list[str]  # the kinds of branch of which there were too many to follow, in words

    @property
    def lost(self) -> list[str]:
        """A sentence for each way in which this side may be incomplete."""
        sentences = []
        for branch in self.branches:
            if branch.lost:
                kind = "fixed points" if branch.periods is None else "cycles"
                sentences.append(f"a branch of {kind} ends: {branch.lost}")
        for kind in self.cut_short:
            sentences.append(f"there are too many branches of {kind}, so some were not followed")
        return sentences


class PointPair(NamedTuple):
    """A special point that both sides have."""

    system: int  # its place among the system's points
    network: int  # and among the network's
    shift: float  # the distance between its two values, as a share of the range


def _state_distances(of_system: list[SpecialPoint], of_network: list[SpecialPoint]) -> np.ndarray:
    """Return how far apart the states of any two points are: the mean share of each state's range among all points."""
    system_states = np.array([point.state for point in of_system])
    network_states = np.array([point.state for point in of_network])
    ranges = np.ptp(np.vstack([system_states, network_states]), axis=0) + 1e-300
    return (np.abs(system_states[:, None] - network_states) / ranges).mean(axis=2)


def _paired(of_system: list[SpecialPoint], of_network: list[SpecialPoint], width: float) -> list[PointPair]:
    """Pair points of the same kind so that the sum of their shifts is least. `width` is that of the range."""
    if not of_system or not of_network:
        return []
    system_values = [point.value for point in of_system]
    network_values = [point.value for point in of_network]
    shifts = np.abs(np.subtract.outer(system_values, network_values)) / width

    system_kinds = [point.kind for point in of_system]
    network_kinds = [point.kind for point in of_network]
    may_pair = np.equal.outer(system_kinds, network_kinds) & (shifts < _FARTHEST_PAIR)

    costs = shifts + _STATE_WEIGHT * _state_distances(of_system, of_network)
    rows, columns = linear_sum_assignment(np.where(may_pair, costs, _UNPAIRED_COST))
    pairs = []
    for row, column in zip(rows.tolist(), columns.tolist()):
        if may_pair[row, column]:
            pairs.append(PointPair(system=row, network=column, shift=float(shifts[row, column])))
    return pairs


@dataclass(frozen=True)
class Diagram:
    along: Along
    states: tuple[str, ...]  # the user's
    system: Side
    network: Side

    @property
    def sides(self) -> dict[str, Side]:
        return {"system": self.system, "network": self.network}

    @property
    def pairs(self) -> list[PointPair]:
        return _paired(self.system.points, self.network.points, width=self.along.high - self.along.low)

    @property
    def metrics(self) -> Bifurcations:
        pairs = self.pairs
        point_count = len(self.system.points) + len(self.network.points)
        return Bifurcations(
            bifurcation_shift=max((pair.shift for pair in pairs), default=None),
            bifurcations_unpaired=point_count - 2 * len(pairs),
            bifurcations=self.to_record(),
        )

    def to_record(self) -> dict[str, Any]:
        """Return what the command prints with `--json`."""
        other_inputs = {name: value for name, value in self.along.held.items() if name != self.along.name}
        pairs = [{"system": pair.system, "network": pair.network, "shift": pair.shift} for pair in self.pairs]
        return {
            "parameter": self.along.name,
            "range": [self.along.low, self.along.high],
            "held": other_inputs,
            "states": self.states,
            "system": self.system.points,
            "network": self.network.points,
            "pairs": pairs,
            "lost": {"system": self.system.lost, "network": self.network.lost},
        }


def _side(family: Family) -> Side:
    fixed_points = search_fixed_points(family)
    cycles = search_cycles(family, fixed_points.hopfs)
    points = fixed_points.special_points() + cycles.special_points()
    branches = fixed_points.branches + cycles.branches

    cut_short = []
    if fixed_points.cut_short:
        cut_short.append("fixed points")
    if cycles.cut_short:
        cut_short.append("cycles")

    return Side(
        points=sorted(points, key=lambda point: point.value),
        branches=branches,
        peaks=unexplained_peaks(family, branches),
        cut_short=cut_short,
    )


def _along(system: FittedSystem, name: str | None, values: Mapping[str, float]) -> Along:
    """Check the user's choice of a parameter and of values for the others.

    Without a name, the first varied parameter that has no value is followed.
    """
    varied = system.coordinates.varied
    named = list(values) if name is None else [name, *values]
    require_varied(varied, named)
    for key, value in values.items():
        low = varied[key].low
        high = varied[key].high
        if not low <= value <= high:
            raise InputError(f"{key} = {value:g} is outside its range. Use {low:g} to {high:g}.")

    candidates = [name] if name else list(varied)
    without_value = [key for key in candidates if key not in values]
    if not without_value:
        raise InputError(f"{quote(candidates[0])} is followed along its range, so give it no value.")
    parameter = varied[without_value[0]]

    held = held_inputs(at_values(system, {parameter.name: parameter.default, **values}))
    if isinstance(held, Unavailable):
        raise InputError(f"{held.reason}, so there are no fixed points. Hold it, or vary it.")
    return Along(name=parameter.name, low=parameter.low, high=parameter.high, held=held)


def _true_system(system: FittedSystem, region: Region) -> tuple[FittedSystem, Region]:
    """Return the system from which the system's side is found, and the region in its coordinates.

    That is the user's own equations, unless they need their rewrites: a turning angle closes no cycle, a corner has no
    Jacobian, and a delay has no finite state.
    """
    coordinates = system.coordinates
    needs_rewrites = coordinates.circles or coordinates.smoothing or coordinates.time_terms or coordinates.latent
    if needs_rewrites or not coordinates.changed or not system.source:
        return system, region

    from rnnsynth.fitted.lowering import plain_system  # which loads SymPy

    plain = plain_system(system.source)
    low, high = coordinates.restore_box(np.column_stack([region.low, region.high])).T
    return plain, Region(low, high)


def diagram(system: FittedSystem, network: Weights, name: str | None, values: Mapping[str, float]) -> Diagram:
    """Return both diagrams along the parameter `name`, with other varied parameters held at those values."""
    assert network.region
    network.require_rates("a bifurcation diagram")
    along = _along(system, name, values)
    true_system, region = _true_system(system, network.region)

    with np.errstate(all="ignore"):
        of_system = system_family(true_system, region, along)
        system_side = _side(of_system)
        of_network = network_family(network, of_system, system.starts())
        network_side = _side(of_network)
    return Diagram(along=along, states=system.coordinates.states, system=system_side, network=network_side)


def fixed_point_paths(system: FittedSystem, region: Region) -> list[np.ndarray]:
    """Return the branches of fixed points in the region along each varied parameter, as points (N, variables).

    There are none if an input changes in time.
    """
    held = held_inputs(system)
    if isinstance(held, Unavailable):
        return []

    paths = []
    with np.errstate(all="ignore"):
        for parameter in system.coordinates.varied.values():
            along = Along(name=parameter.name, low=parameter.low, high=parameter.high, held=held)
            family = system_family(system, region, along)
            for path in search_fixed_points(family).paths:
                paths.append(family.points(path[:, :-1], path[:, -1]))
    return paths
