"""Where a run leaves the region of the fit. Without equations, that is all that can be checked.

A point here has the columns on which the fit depends: the outputs, the delayed values and the inputs.
"""

from collections.abc import Sequence

import numpy as np

from rnnsynth.network.weights import Weights
from rnnsynth.simulation.checking.part import CheckedPart
from rnnsynth.solvers.flow import Watch
from rnnsynth.solvers.stochastic import replayed
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive

_MOST_TUBE_POINTS = 200_000  # that are held against a tube, which costs far more than its box does
_MOST_SUSPECTS = 12  # variables, of those that are farthest from the region, among which one is blamed

# The solvers for noise and for spikes do not show their steps, so a few trials are run again with many rows.
_RERUN_PARTS = 4
_RERUN_TRIALS = 4  # of each part
_RERUN_ROWS = 50_000


def fitted_region(network: Weights) -> Region:
    """Return the network's region over the columns on which the fit depends."""
    assert network.region
    return network.region.restricted(network.coordinates.fitted)


def where_outside(network: Weights, point: np.ndarray) -> str:
    """Return a clause that names the user's variable for which the point lies outside the region, with its value."""
    coordinates = network.coordinates
    region = fitted_region(network)
    n = len(network.outputs)

    # A state may have several columns, as an angle has two. Each delayed value and each input has one.
    columns_of_variables = [list(range(n)[columns]) for _, columns in coordinates.placed]
    columns_of_variables += [[column] for column in range(n, len(point))]
    culprit = _culprit(region, point, columns_of_variables)

    column_names = coordinates.names + network.inputs
    names = [*network.states, *(column_names[column] for column in coordinates.fitted[n:])]
    values = np.append(coordinates.restore(point[:n]), point[n:])
    limits = coordinates.restore_box(np.column_stack([region.low, region.high]))

    value = values[culprit]
    low, high = limits[culprit]
    clause = f"{names[culprit]} = {value:.6g} is outside the {region.kind}"
    if low <= value <= high:  # outside a tube, but within its box
        return clause
    return f"{clause} (from {low:.6g} to {high:.6g})"


def _culprit(region: Region, point: np.ndarray, columns_of_variables: list[list[int]]) -> int:
    """Return the variable whose change alone would bring the point nearest to the region.

    In a tie, it is the one that lies farthest out.
    """
    column_excess = np.abs(point - region.nearest(point[None])[0]) / region.half
    excess = [column_excess[columns].max() for columns in columns_of_variables]
    suspects = sorted(range(len(excess)), key=lambda variable: -excess[variable])[:_MOST_SUSPECTS]

    def rank(variable: int) -> tuple[float, float]:
        return _distance_without(region, point, columns_of_variables[variable]), -excess[variable]

    return min(suspects, key=rank)


def _distance_without(region: Region, point: np.ndarray, columns: list[int]) -> float:
    """Return the point's distance from the region in half widths, where those columns may take any values."""
    others = [column for column in range(len(point)) if column not in columns]
    if not others:
        return 0.0
    projection = region.restricted(others)
    nearest = projection.nearest(point[None, others])[0]
    return float(np.linalg.norm((nearest - point[others]) / projection.half))


class RegionWatch:
    """Finds the earliest point outside the region, of all that it is shown during and after a run."""

    def __init__(self, network: Weights) -> None:
        self.network = network
        self.region = fitted_region(network)
        self.box = Region(self.region.low, self.region.high)
        self.points_seen = 0
        self.exits: list[tuple[float, np.ndarray]] = []  # the time and the point, of the first outside in each showing

    def for_solver(self, drive: Drive) -> Watch:
        """Return the watch through which the solver of a run under that drive shows its steps."""
        coordinates = self.network.coordinates
        fitted_columns = coordinates.fitted

        def see(times: np.ndarray, states: np.ndarray) -> None:
            self._see_points(times, drive.points(times, states)[:, fitted_columns])

        return Watch(count=len(coordinates.names), see=see)

    def warning(self, parts: Sequence[CheckedPart]) -> str | None:
        """Return the warning if an orbit of these parts, which have been run, has left the region."""
        unwatched = [part for part in parts if part.noisy or self.network.neuron]
        for part in unwatched[:_RERUN_PARTS]:
            if not part.run.resumed:  # whose trials cannot be run again from their starts
                self._see_steps(part)

        # The rows lack a delay's memory, which the solver has shown unless it was not watched.
        if not self.network.coordinates.latent or unwatched:
            for part in parts:
                self._see_states(part, part.times, part.states)

        if not self.exits:
            return None
        time, point = min(self.exits, key=lambda time_and_point: time_and_point[0])
        return (
            f"at t = {time:.6g}, {where_outside(self.network, point)} on which the network was fitted. "
            "Its errors do not apply from there on."
        )

    def _see_points(self, times: np.ndarray, points: np.ndarray) -> None:
        region = self.region if self.points_seen < _MOST_TUBE_POINTS else self.box
        self.points_seen += len(points)
        is_outside = np.isfinite(points).all(axis=1) & ~region.contains(np.nan_to_num(points))
        if is_outside.any():
            row = is_outside.argmax()
            self.exits.append((float(times[row]), points[row].copy()))

    def _see_states(self, part: CheckedPart, times: np.ndarray, states: np.ndarray) -> None:
        """Look at orbits (orbits, times, n) in the user's states.

        A delayed value is put in the middle of its range, since the state that it repeats is looked at anyway.
        """
        coordinates = self.network.coordinates
        first_delayed = len(self.network.outputs)
        middle = self.region.middle[first_delayed : first_delayed + len(coordinates.latent)]
        delayed = np.tile(middle, (len(times), 1))
        inputs = part.run.translation.drive(times)
        for orbit in states:
            outputs = coordinates.forward(orbit, checked=False)
            self._see_points(times, np.hstack([outputs, delayed, inputs]))

    def _see_steps(self, part: CheckedPart) -> None:
        """Run the first few trials again, with a row at nearly every step."""
        trials = np.arange(min(len(part.states), _RERUN_TRIALS))
        starts = part.case.starts[trials]
        end = part.times[-1]
        if part.noisy:
            grid = part.noisy.grid
            times = np.union1d(grid[:: 1 + len(grid) // _RERUN_ROWS], end)
            states = part.noisy.trials(starts, times, replayed(part.increments(trials))).states
        else:
            assert self.network.neuron
            row_count = int(np.clip(end / self.network.neuron.step, 2, _RERUN_ROWS))
            times = np.linspace(0, end, row_count)
            states = part.run.orbits(starts, times).states
        self._see_states(part, times, states)
