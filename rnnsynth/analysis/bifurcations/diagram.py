"""The bifurcation diagrams of a system and of its network, each from its own field,
with their special points paired."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from rnnsynth.analysis.bifurcations.branches import Branch, SpecialPoint
from rnnsynth.analysis.bifurcations.cycles import PeriodicOrbits
from rnnsynth.analysis.bifurcations.equilibria import Equilibria
from rnnsynth.analysis.bifurcations.family import Along, Family, held_inputs, network_family, system_family
from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.fitted.values import at_values
from rnnsynth.meter import current
from rnnsynth.metrics import Bifurcations
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region
from rnnsynth.systems.treatments import require_varied

_PEAK_VALUES, _PEAK_ROWS, _PEAK_DURATIONS = 160, 8000, 4  # of the long orbits, whose first half is left out
_FARTHEST_PAIR = 0.25  # of the range. Points of one kind that lie farther apart have nothing to do with each other


@dataclass(frozen=True)
class Side:
    """What was found of one field."""

    points: list[SpecialPoint]  # by their values
    branches: list[Branch]
    peaks: np.ndarray  # (N, 2): a value at which no branch is stable, and a peak of the first state there
    cut_short: list[str]  # the kinds of branch of which there were too many to follow

    @property
    def lost(self) -> list[str]:
        kinds = ("fixed points" if each.periods is None else "cycles" for each in self.branches)
        ends = [f"a branch of {kind} ends: {each.lost}" for kind, each in zip(kinds, self.branches) if each.lost]
        return ends + [f"there are too many branches of {kind}, so some were not followed" for kind in self.cut_short]


@dataclass(frozen=True)
class Diagram:
    along: Along
    states: tuple[str, ...]
    system: Side
    network: Side

    @property
    def sides(self) -> dict[str, Side]:
        return {"system": self.system, "network": self.network}

    @property
    def pairs(self) -> list[tuple[int, int, float]]:
        """The places of a point in both lists, and its shift as a share of the range. Its state settles a tie."""
        true, ours = self.system.points, self.network.points
        if not (true and ours):
            return []
        shifts = np.abs(np.subtract.outer(*([each.value for each in side] for side in (true, ours))))
        shifts /= self.along.high - self.along.low
        first, second = (np.array([each.state for each in side]) for side in (true, ours))
        apart = (np.abs(first[:, None] - second) / (np.ptp(np.vstack([first, second]), axis=0) + 1e-300)).mean(axis=2)
        alike = np.equal.outer(*([each.kind for each in side] for side in (true, ours))) & (shifts < _FARTHEST_PAIR)
        rows, columns = linear_sum_assignment(np.where(alike, shifts + 1e-3 * apart, 1.0))
        return [
            (row, column, float(shifts[row, column]))
            for row, column in zip(rows.tolist(), columns.tolist())
            if alike[row, column]
        ]

    @property
    def metrics(self) -> Bifurcations:
        pairs, count = self.pairs, len(self.system.points) + len(self.network.points)
        return Bifurcations(max((shift for *_, shift in pairs), default=None), count - 2 * len(pairs), self.to_record())

    def to_record(self) -> dict[str, Any]:
        return {
            "parameter": self.along.name,
            "range": [self.along.low, self.along.high],
            "held": {name: value for name, value in self.along.held.items() if name != self.along.name},
            "states": self.states,
            **{name: side.points for name, side in self.sides.items()},
            "pairs": [dict(zip(("system", "network", "shift"), pair)) for pair in self.pairs],
            "lost": {name: side.lost for name, side in self.sides.items()},
        }


def _peaks(family: Family, branches: list[Branch]) -> np.ndarray:
    """Only three states or more can be chaotic."""
    stable = [np.sort([each.values[:-1], each.values[1:]], axis=0)[:, each.stable] for each in branches]
    lows, highs = np.hstack([np.empty((2, 0)), *stable])
    times, found = np.linspace(0, _PEAK_DURATIONS * family.duration, _PEAK_ROWS), [np.empty((0, 2))]
    for p in np.linspace(-1, 1, _PEAK_VALUES + 2)[1:-1] if family.size > 2 else ():
        if ((lows <= (value := family.along.value(p))) & (value <= highs)).any() or current().spent:
            continue
        late = family.orbits(family.to_unit(family.starts[:1]), times, p)[0, _PEAK_ROWS // 2 :]
        if np.isfinite(late).all() and family.holds(late[::40], p):
            x = family.user_states(late)[:, 0]
            before, top, after = (x[1 + np.flatnonzero((x[1:-1] > x[:-2]) & (x[1:-1] > x[2:])) + k] for k in (-1, 0, 1))
            tops = top + (after - before) ** 2 / (8 * (2 * top - before - after))  # of the parabola through the three
            found.append(np.column_stack([np.full(len(tops), value), tops]))
    return np.concatenate(found)


def _side(family: Family) -> Side:
    fixed = Equilibria.of(family)
    cycles = PeriodicOrbits.of(family, fixed.hopfs)
    points, branches = fixed.special_points + cycles.special_points, fixed.branches + cycles.branches
    cut_short = ["fixed points"] * fixed.cut_short + ["cycles"] * cycles.cut_short
    return Side(sorted(points, key=lambda each: each.value), branches, _peaks(family, branches), cut_short)


def _along(system: FittedSystem, name: str | None, values: Mapping[str, float]) -> Along:
    require_varied(varied := system.coordinates.varied, [*([] if name is None else [name]), *values])
    for key, value in values.items():
        if not varied[key].low <= value <= varied[key].high:
            raise InputError(
                f"{key} = {value:g} is outside its range. Use {varied[key].low:g} to {varied[key].high:g}."
            )
    chosen = varied[name] if name else next((each for key, each in varied.items() if key not in values), None)
    if not chosen or chosen.name in values:
        raise InputError(f"{quote(name or next(iter(varied)))} is followed along its range, so give it no value.")
    if isinstance(held := held_inputs(at_values(system, {chosen.name: chosen.default, **values})), str):
        raise InputError(f"the input {quote(held)} changes in time, so there are no fixed points. Hold it, or vary it.")
    return Along(chosen.name, chosen.low, chosen.high, held)


def diagram(system: FittedSystem, network: Weights, name: str | None, values: Mapping[str, float]) -> Diagram:
    """`system` is the fitted one. Its side is found from the user's own equations, unless they need
    the rewrite: a turning angle closes no cycle, a corner has no Jacobian, and a delay has no finite state."""
    assert network.region
    network.require_rates("a bifurcation diagram")
    along, coordinates, judge, region = _along(system, name, values), system.coordinates, system, network.region
    needs_rewrites = coordinates.circles or coordinates.smoothing or coordinates.time_terms or coordinates.latent
    if system.source and coordinates.changed and not needs_rewrites:
        from rnnsynth.fitted.lowering import plain_system  # which loads SymPy

        judge = plain_system(system.source)
        region = Region(*coordinates.restore_box(np.column_stack([region.low, region.high])).T)
    with np.errstate(all="ignore"):
        true = system_family(judge, region, along)
        return Diagram(along, coordinates.states, _side(true), _side(network_family(network, true, system.starts())))


def fixed_point_paths(system: FittedSystem, region: Region) -> list[np.ndarray]:
    """The branches within the region along each varied parameter, as points (N, variables)."""
    if isinstance(held := held_inputs(system), str):
        return []
    found = []
    with np.errstate(all="ignore"):
        for each in system.coordinates.varied.values():
            family = system_family(system, region, Along(each.name, each.low, each.high, held))
            found += [family.points(path[:, :-1], path[:, -1]) for path in Equilibria.of(family).paths]
    return found
