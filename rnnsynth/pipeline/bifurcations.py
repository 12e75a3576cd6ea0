"""Stage: the bifurcation diagram along the first varied parameter; and the same for a saved network."""

from collections.abc import Iterator, Mapping
from typing import Any

from threadpoolctl import threadpool_limits

from rnnsynth.analysis.bifurcations.diagram import Diagram, diagram
from rnnsynth.errors import InputError, Unavailable, at_place, quote
from rnnsynth.files import PathLike, write_csv
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.systems.treatments import require_varied


def find_bifurcations(system: FittedSystem, network: Weights) -> Diagram | Unavailable:
    """Return the diagram along the first varied parameter, or the reason why there is none."""
    try:
        with threadpool_limits(1):
            return diagram(system, network, None, {})
    except InputError as reason:
        return Unavailable(f"there is no bifurcation diagram: {str(reason).rstrip('.')}")


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name}: {quote(value)} cannot be used. Give a number.") from None


def stored_diagram(network: Weights, along: str | None, values: Mapping[str, Any], place: str) -> Diagram:
    from rnnsynth.network.equations import fitted_system  # which loads SymPy

    system = fitted_system(network, place)
    with at_place(place), threadpool_limits(1):
        require_varied(network.coordinates.varied)
        if isinstance(system, Unavailable) or not network.region:
            raise InputError("the file holds no equations and region to compare with. Synthesize the network anew.")
        return diagram(system, network, along, {name: _number(name, value) for name, value in values.items()})


def branch_table(found: Diagram) -> dict[str, list[Any]]:
    """A row for each point of each branch. `stable` is that of the way to the next point."""

    def rows() -> Iterator[list[Any]]:
        for name, side in found.sides.items():
            for number, branch in enumerate(side.branches):
                kind, stable = "fixed_point" if branch.periods is None else "cycle", [*branch.stable, branch.stable[-1]]
                for at, value in enumerate(branch.values.tolist()):
                    period = None if branch.periods is None else float(branch.periods[at])
                    extremes = [float(x) for pair in zip(branch.low[at], branch.high[at]) for x in pair]
                    yield [name, number, kind, value, bool(stable[at]), period, *extremes]

    header = ["source", "branch", "kind", "value", "stable", "period"]
    header += [f"{state}_{end}" for state in found.states for end in ("min", "max")]
    table = list(rows())
    return {name: [row[at] for row in table] for at, name in enumerate(header)}


def save_branches(found: Diagram, path: PathLike) -> None:
    table = branch_table(found)
    write_csv(path, list(table), zip(*table.values()))
