"""The bifurcation diagrams of a system and of its network, with their special points paired.

Each side is found from its own field, and knows nothing of the other's branches. A network from a recording has no
system, so its diagram has one side.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from rnnsynth.analysis.bifurcations.branches import Branch, SpecialPoint
from rnnsynth.analysis.bifurcations.cycles import CycleSearch, search_cycles, seconds_for_a_branch
from rnnsynth.analysis.bifurcations.equilibria import search_fixed_points
from rnnsynth.analysis.bifurcations.family import Along, Family, network_family, system_family
from rnnsynth.analysis.bifurcations.memory_check import first_wrong_stability
from rnnsynth.analysis.bifurcations.peaks import unexplained_peaks
from rnnsynth.analysis.held_fields import held_inputs, input_ranges, is_rough
from rnnsynth.errors import InputError, Unavailable, quote, suggestion
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.fitted.values import at_values
from rnnsynth.meter import current, limited
from rnnsynth.metrics import Bifurcations
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.treatments import require_varied

_FARTHEST_PAIR = 0.25  # of the range. Points of one kind that lie farther apart have nothing to do with each other
_STATE_WEIGHT = 1e-3  # in the cost of a pair. It is small, so that the states only settle a tie between the shifts
_UNPAIRED_COST = 1.0  # above that of any pair

# A recording has no spec, so its branches are looked for along orbits from random starts.
_RECORDED_STARTS = 8
_RECORDED_CROSSINGS = 100  # their duration, in crossings of a half range by the slowest state at its top speed


@dataclass(frozen=True)
class Side:
    """What was found of one field."""

    points: list[SpecialPoint]  # sorted by their values
    branches: list[Branch]
    peaks: np.ndarray  # (N, 2): a value at which no branch is stable, and a peak of the first state there
    doubts: list[str]  # why whole branches may be missing or wrong, a sentence each

    @property
    def lost(self) -> list[str]:
        """A sentence for each way in which this side may be incomplete."""
        sentences = []
        for branch in self.branches:
            if branch.lost:
                kind = "fixed points" if branch.periods is None else "cycles"
                sentences.append(f"a branch of {kind} ends: {branch.lost}")
        return sentences + self.doubts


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
    system: Side | None  # None for a recording
    network: Side
    searched: np.ndarray  # (states, 2): the limits of the network's region, outside which no branch is followed

    @property
    def sides(self) -> dict[str, Side]:
        if self.system is None:
            return {"network": self.network}
        return {"system": self.system, "network": self.network}

    @property
    def doubts(self) -> list[str]:
        """A sentence for each reason why it may be incomplete or wrong within the region."""
        doubts = dict.fromkeys(doubt for side in self.sides.values() for doubt in side.doubts)
        return [f"the bifurcation diagram is not complete: {doubt}" for doubt in doubts]

    @property
    def pairs(self) -> list[PointPair]:
        if self.system is None:
            return []
        return _paired(self.system.points, self.network.points, width=self.along.high - self.along.low)

    @property
    def metrics(self) -> Bifurcations:
        pairs = self.pairs
        point_count = len(self.system.points) + len(self.network.points) if self.system else 0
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
            "searched": dict(zip(self.states, self.searched)),
            "system": self.system.points if self.system else None,
            "network": self.network.points,
            "pairs": pairs,
            "lost": {name: side.lost for name, side in self.sides.items()},
        }


def _side(family: Family, seconds: float, is_true: bool = False) -> Side:
    """Return what that many counted seconds find of one field. That of the true system may hold a delay."""
    doubts = []
    with limited(seconds, "the stage bifurcations", activity="following branches"):
        fixed_points = search_fixed_points(family)
        wrong_value = first_wrong_stability(family, fixed_points.paths) if is_true else None
        seconds_for_cycles = seconds_for_a_branch(family) * max(len(fixed_points.true_hopfs), 1)
        if seconds_for_cycles < seconds:
            cycles = search_cycles(family, fixed_points.true_hopfs)
        else:
            cycles = CycleSearch(family)
            doubts.append(
                f"no cycle was followed, since with {family.size} states that needs a time_limit above "
                f"{2 * seconds_for_cycles:.0f}"
            )
        branches = fixed_points.branches + cycles.branches
        peaks = np.empty((0, 2)) if doubts else unexplained_peaks(family, branches)
        if current().spent:
            doubts.append(f"the search {current().complaint}")

    if wrong_value is not None:
        order = max(block.memory.order for block in family.coordinates.latent)
        doubts.append(
            f"the delay's memory is too short, and gives a fixed point the wrong stability at {family.along.name} = "
            f"{wrong_value:.4g}. Set a `memory` well above {order}, or start an orbit away from rest"
        )
    for kind, search in (("fixed points", fixed_points), ("cycles", cycles)):
        if search.cut_short:
            doubts.append(f"there are too many branches of {kind}, so some were not followed")

    points = fixed_points.special_points(cycles.degenerate_hopfs) + cycles.special_points()
    return Side(points=sorted(points, key=lambda point: point.value), branches=branches, peaks=peaks, doubts=doubts)


def _usable_ranges(network: Weights) -> dict[str, tuple[float, float]]:
    """Return the range of each input and varied parameter that a user may set."""
    coordinates = network.coordinates
    ranges = {name: limits for name, limits in input_ranges(network).items() if name in coordinates.supplied}

    # The region has a margin around these.
    ranges |= {name: (parameter.low, parameter.high) for name, parameter in coordinates.varied.items()}
    recorded_ranges = network.measured_metrics.get("input_ranges", {})
    return ranges | {name: (low, high) for name, (low, high) in recorded_ranges.items()}


def _followed(network: Weights, name: str | None, values: Mapping[str, float], candidates: list[str]) -> str:
    """Check the user's choice of what to follow, and of values for the others. Return the name to follow.

    Without a name, that is the first of the candidates that has no value.
    """
    ranges = _usable_ranges(network)
    for key in list(values) if name is None else [name, *values]:
        if key not in ranges:
            advice = suggestion(str(key), ranges)
            raise InputError(f"the network has no varied parameter {quote(key)}, nor such an input. {advice}")
    for key, value in values.items():
        low, high = ranges[key]
        if not low <= value <= high:
            raise InputError(f"{key} = {value:g} is outside its range. Use {low:g} to {high:g}.")

    candidates = [name] if name else candidates
    without_value = [key for key in candidates if key not in values]
    if not without_value:
        raise InputError(f"{quote(candidates[0])} is followed along its range, so give it no value.")
    return without_value[0]


def _along(system: FittedSystem, network: Weights, name: str | None, values: Mapping[str, float]) -> Along:
    """Return the varied parameter or the input that is followed, with all other inputs as the spec holds them."""
    varied = system.coordinates.varied
    if name is None and not varied and system.coordinates.supplied:
        raise InputError(
            "there is no varied parameter. Name the input to follow, as with "
            f"along={system.coordinates.supplied[0]!r} or --along, or synthesize it with --vary."
        )
    if not system.coordinates.supplied:
        require_varied(varied)
    followed = _followed(network, name, values, list(varied))
    low, high = _usable_ranges(network)[followed]
    declared = system.ranges[system.variables.index(followed)]
    if followed not in varied and np.isfinite(declared).all():
        low, high = declared.tolist()
    usual = varied[followed].default if followed in varied else (low + high) / 2

    held = held_inputs(at_values(system, {followed: usual, **values}))
    if isinstance(held, Unavailable):
        raise InputError(f"{held.reason}, so there are no fixed points. Hold it, vary it, or leave it out of the spec.")
    return Along(name=followed, low=low, high=high, held=held)


def _without_gaps(network: Weights) -> Weights:
    """Return a rough network with a region in which any of its outputs may go with any input, as for `fixed_points`.

    Its tube holds only those pairs that training happened to visit, which would cut the branches into pieces. Its
    units are so smooth that it bridges those gaps, which a precise network does not.
    """
    region = network.region
    assert region
    if not is_rough(network) or region.centres is None:
        return network
    outputs = list(range(len(network.outputs)))
    return replace(network, region=Region(region.low, region.high, tubes=((outputs, region.restricted(outputs)),)))


def _searched(network: Weights) -> np.ndarray:
    assert network.region
    limits = network.coordinates.restore_box(np.column_stack([network.region.low, network.region.high]))
    return limits[: len(network.states)]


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
    """Return both diagrams along the parameter or input `name`, with others held at those values.

    Each side may use half of the current meter.
    """
    network.require_rates("a bifurcation diagram")
    network = _without_gaps(network)
    assert network.region
    along = _along(system, network, name, values)
    true_system, region = _true_system(system, network.region)
    seconds = current().total / 2

    with np.errstate(all="ignore"):
        of_system = system_family(true_system, region, along)
        system_side = _side(of_system, seconds, is_true=True)

        of_network = network_family(network, along, system.starts(), system.duration)
        # The system's totals mean something only in the system's own states.
        if of_system.coordinates.names == network.coordinates.names and network.latent is None:
            of_network = replace(of_network, level=of_system.level)
        network_side = _side(of_network, seconds)
    return Diagram(along, network.states, system=system_side, network=network_side, searched=_searched(network))


def recorded_diagram(network: Weights, name: str | None, values: Mapping[str, float]) -> Diagram:
    """Return the diagram of a recording's network along an input. Others are held at the middles of their ranges."""
    network = _without_gaps(network)
    assert network.region
    ranges = _usable_ranges(network)
    if not ranges:
        raise InputError("the recording has no input to follow. Name its inputs, as with --inputs u.")
    followed = _followed(network, name, values, list(ranges))
    middles = {key: (low + high) / 2 for key, (low, high) in ranges.items()}
    along = Along(followed, *ranges[followed], held={**middles, **values})

    starts = network.region.uniform(_RECORDED_STARTS, random_stream(0, "diagram"))[:, : len(network.outputs)]
    with np.errstate(all="ignore"):
        family = network_family(network, along, starts, duration=1.0)
        family = replace(family, duration=_RECORDED_CROSSINGS / family.largest_rates.min())
        side = _side(family, current().total)
    return Diagram(along, network.states, system=None, network=side, searched=_searched(network))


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
