"""Where a run leaves the region of the fit. Without equations, that is all that can be checked."""

from collections.abc import Sequence

import numpy as np

from rnnsynth.network.weights import Weights
from rnnsynth.simulation.checking.part import CheckedPart
from rnnsynth.solvers.flow import Watch
from rnnsynth.solvers.stochastic import replayed
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive

_TUBE_POINTS = 200_000  # that are held against a tube, which costs far more than its box does
_SUSPECTS = 12  # variables, of those that are farthest from the region, among which one is blamed
_RERUN_TRIALS, _RERUN_ROWS = 4, 50_000  # of a noisy or spiking run, whose solvers leave no trail


def fitted_region(network: Weights) -> Region:
    """Over the columns on which the fit depends."""
    assert network.region
    return network.region.restricted(network.coordinates.fitted)


def where_outside(network: Weights, point: np.ndarray) -> str:
    """Names the user's variable whose change alone would bring the point (fitted columns,) nearest to the region."""
    coordinates, n = network.coordinates, len(network.outputs)
    region, names = fitted_region(network), coordinates.names + network.inputs
    variables = [list(range(n)[columns]) for _, columns in coordinates.placed] + [[at] for at in range(n, len(point))]
    excess = np.abs(point - region.nearest(point[None])[0]) / region.half

    def left(variable: int) -> tuple[float, float]:
        """The distance without it; and for a tie, how little of the distance is its own."""
        others = [column for column in range(len(point)) if column not in variables[variable]]
        rest = region.restricted(others)
        distance = np.linalg.norm((rest.nearest(point[None, others])[0] - point[others]) / rest.half) if others else 0
        return float(distance), -excess[variables[variable]].max()

    suspects = sorted(range(len(variables)), key=lambda each: -excess[variables[each]].max())[:_SUSPECTS]
    worst = min(suspects, key=left)
    value = np.append(coordinates.restore(point[:n]), point[n:])[worst]
    low, high = coordinates.restore_box(np.column_stack([region.low, region.high]))[worst]
    name = [*network.states, *(names[column] for column in coordinates.fitted[n:])][worst]
    limits = "" if low <= value <= high else f" (from {low:.6g} to {high:.6g})"
    return f"{name} = {value:.6g} is outside the {region.kind}{limits}"


class RegionWatch:
    """It keeps the earliest point outside the region, of all that it is shown."""

    def __init__(self, network: Weights) -> None:
        self.network, self.region = network, fitted_region(network)
        self.box = Region(self.region.low, self.region.high)
        self.seen = 0
        self.outside: list[tuple[float, np.ndarray]] = []

    def of(self, drive: Drive) -> Watch:
        """For the solver of a run under that drive."""
        fitted = self.network.coordinates.fitted
        return Watch(
            len(self.network.coordinates.names),
            lambda times, states: self._see(times, drive.points(times, states)[:, fitted]),
        )

    def _see(self, times: np.ndarray, points: np.ndarray) -> None:
        region = self.region if self.seen < _TUBE_POINTS else self.box
        self.seen += len(points)
        for row in np.flatnonzero(np.isfinite(points).all(axis=1) & ~region.contains(np.nan_to_num(points)))[:1]:
            self.outside.append((float(times[row]), points[row].copy()))

    def _see_states(self, part: CheckedPart, times: np.ndarray, states: np.ndarray) -> None:
        """The user's states (orbits, T, n). A latent state is left out, as what it holds is looked at."""
        coordinates, count = self.network.coordinates, len(self.network.outputs)
        latent = np.tile(self.region.middle[count : count + len(coordinates.latent)], (len(times), 1))
        inputs = part.run.translation.drive(times)
        for orbit in states:
            self._see(times, np.hstack([coordinates.forward(orbit, checked=False), latent, inputs]))

    def _see_steps(self, part: CheckedPart) -> None:
        """Run the first few trials again, with a row at nearly every step."""
        trials = np.arange(min(len(part.states), _RERUN_TRIALS))
        starts, end = part.case.starts[trials], part.times[-1]
        if part.noisy:
            grid = part.noisy.grid
            times = np.union1d(grid[:: 1 + len(grid) // _RERUN_ROWS], end)
            states = part.noisy.trials(starts, times, replayed(part.increments(trials))).states
        else:
            assert self.network.neuron
            times = np.linspace(0, end, int(np.clip(end / self.network.neuron.step, 2, _RERUN_ROWS)))
            states = part.run.orbits(starts, times).states
        self._see_states(part, times, states)

    def warning(self, parts: Sequence[CheckedPart]) -> str | None:
        """Once the parts have been run."""
        unwatched = [part for part in parts if part.noisy or self.network.neuron]
        for part in unwatched[:_RERUN_TRIALS]:
            self._see_steps(part)
        if not self.network.coordinates.latent or unwatched:
            for part in parts:
                self._see_states(part, part.times, part.states)
        if not self.outside:
            return None
        time, point = min(self.outside, key=lambda pair: pair[0])
        return (
            f"at t = {time:.6g}, {where_outside(self.network, point)} on which the network was fitted. "
            "Its errors do not apply from there on."
        )
