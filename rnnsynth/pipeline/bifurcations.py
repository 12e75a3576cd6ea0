"""Stage: the bifurcation diagram along the first varied parameter or recorded input; and a saved network's."""

from collections.abc import Iterator, Mapping
from typing import Any

from threadpoolctl import threadpool_limits

from rnnsynth.analysis.bifurcations.diagram import Diagram, diagram, recorded_diagram
from rnnsynth.errors import InputError, Unavailable, at_place, quote
from rnnsynth.files import PathLike, write_csv
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import LEAST_SECONDS, limited
from rnnsynth.network.origin import FromRecording
from rnnsynth.network.weights import Weights
from rnnsynth.settings import DIAGRAM_PATIENCE, Settings
from rnnsynth.systems.treatments import require_varied


def find_bifurcations(system: FittedSystem, network: Weights) -> Diagram | Unavailable:
    """Return the diagram along the first varied parameter, or the reason why there is none."""
    try:
        with threadpool_limits(1):
            return diagram(system, network, None, {})
    except InputError as reason:
        return Unavailable(f"there is no bifurcation diagram: {str(reason).rstrip('.')}")


def find_recorded_bifurcations(network: Weights) -> Diagram | Unavailable:
    """Return the diagram of a recording's network along its first input, or the reason why there is none."""
    try:
        return recorded_diagram(network, None, {})
    except InputError as reason:
        return Unavailable(f"there is no bifurcation diagram: {str(reason).rstrip('.')}")


def stored_diagram(
    network: Weights, along: str | None, values: Mapping[str, Any], place: str, time_limit: Any = None
) -> Diagram:
    """Return a saved network's diagram along that parameter or input, with others held at the `values`.

    The `time_limit` is in counted seconds. By default it is what the stage would have had.
    """
    from rnnsynth.network.equations import fitted_system  # which loads SymPy

    if time_limit is None:
        training_limit = network.settings.get("time_limit") or Settings.time_limit
        seconds = DIAGRAM_PATIENCE * max(training_limit, LEAST_SECONDS)
    else:
        seconds = _number("time_limit", time_limit)
        if not seconds > 0:
            raise InputError(f"time_limit: {quote(time_limit)} cannot be used. Give a positive number of seconds.")

    system = fitted_system(network, place)
    with at_place(place), threadpool_limits(1), limited(seconds, "the diagram"):
        numbers = {name: _number(name, value) for name, value in values.items()}
        if isinstance(network.origin, FromRecording) and network.region:
            return recorded_diagram(network, along, numbers)
        if not network.coordinates.supplied:
            require_varied(network.coordinates.varied)
        if isinstance(system, Unavailable) or not network.region:
            raise InputError("the file holds no equations and region to compare with. Synthesize the network anew.")
        return diagram(system, network, along, numbers)


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name}: {quote(value)} cannot be used. Give a number.") from None


def branch_table(result: Diagram) -> dict[str, list[Any]]:
    """Return the columns, by name, of a table with a row for each point of each branch.

    `stable` is that of the way to the next point.
    """
    header = ["source", "branch", "kind", "value", "stable", "period"]
    for state in result.states:
        header += [f"{state}_min", f"{state}_max"]
    rows = list(_branch_rows(result))
    return {name: [row[column] for row in rows] for column, name in enumerate(header)}


def _branch_rows(result: Diagram) -> Iterator[list[Any]]:
    for source, side in result.sides.items():
        for number, branch in enumerate(side.branches):
            kind = "fixed_point" if branch.periods is None else "cycle"
            stable = [*branch.stable, branch.stable[-1]]  # the last point has no way onwards
            for point, value in enumerate(branch.values.tolist()):
                period = None if branch.periods is None else float(branch.periods[point])
                row = [source, number, kind, value, bool(stable[point]), period]
                for low, high in zip(branch.low[point], branch.high[point]):
                    row += [float(low), float(high)]
                yield row


def save_branches(result: Diagram, path: PathLike) -> None:
    """Write the `branch_table` as a CSV file."""
    table = branch_table(result)
    write_csv(path, list(table), zip(*table.values()))
