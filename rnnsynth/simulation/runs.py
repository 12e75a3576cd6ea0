"""A network under one treatment: its orbits in the user's states, from orbits of its outputs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import TOLERANCE, First, Flow, Solution, Watch
from rnnsynth.solvers.grids import subdivided
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Signal
from rnnsynth.systems.treatments import Treatment

_PACE_POINTS = 500
_TURN = 0.5  # radians between two rows at the most, with room for inputs beyond their range and for noise

Past = Mapping[str, Signal]  # delayed states up to the time at which a run starts
Solve = Callable[[np.ndarray, np.ndarray], Solution]  # from the fitted system's states (N, n) at the first of the times


class Follower(Protocol):
    """What can be held against the true orbit: a network, or the system that a network will be fitted to."""

    def orbits(self, starts: np.ndarray, times: np.ndarray, past: Past | None = None) -> Solution:
        """From the user's states (N, n) at the first of the times, and in those states."""


def turning_rate(coordinates: Coordinates, rates: np.ndarray) -> float:
    """The highest angular speed of any angle, from the outputs' rates (N, outputs)."""
    return max((float(np.nanmax(np.linalg.norm(rates[:, each], axis=1))) for each in coordinates.circles), default=0.0)


def network_turning_rate(network: Weights) -> float:
    """Anywhere on the circles within the region."""
    if not network.coordinates.circles or not network.region:
        return 0.0
    points = network.region.uniform(_PACE_POINTS, random_stream(0, "turning"))
    for circle in network.coordinates.circles:
        points[:, circle] /= np.linalg.norm(points[:, circle], axis=1, keepdims=True)
    return turning_rate(network.coordinates, network.output_field(points))


def rows_between(times: np.ndarray, turning: float) -> np.ndarray:
    """For each interval, enough that no angle turns by more than _TURN from one to the next."""
    return (1 + np.diff(times) * turning / _TURN).astype(int)


class Translation:
    """Takes one treatment and its starts into the fitted system's terms, and the orbits back into the user's."""

    def __init__(self, coordinates: Coordinates, treatment: Treatment, duration: float, turning: float) -> None:
        self.coordinates, self.treatment, self.turning = coordinates, treatment, turning
        self.drive = coordinates.drive(treatment.signals, duration, treatment.events)

    def first_states(self, starts: np.ndarray, time: float = 0.0, past: Past | None = None) -> np.ndarray:
        """Starts at t = 0 come before the events of that instant, and later ones after those of theirs."""
        outputs = self.coordinates.forward(starts, checked=time == 0)
        states = self.coordinates.first_states(outputs, self.drive, time, {**self.treatment.history, **(past or {})})
        for start in starts[~np.isfinite(states).all(axis=1) & np.isfinite(outputs).all(axis=1)][:1]:
            raise InputError(
                f"events: the orbit from {quote(start.tolist())} is not finite after those at t = 0. Check them."
            )
        return states

    def rows(self, times: np.ndarray) -> np.ndarray:
        """The times, and enough others to count the turns of an angle. That is done across one event at a time."""
        if not self.coordinates.circles:
            return times
        events = self.drive.jumps.times
        between = subdivided(times, rows_between(times, self.turning))[0]
        return np.union1d(between, events[(events > times[0]) & (events < times[-1])])

    def follow(
        self, solve: Solve, starts: np.ndarray, times: np.ndarray, rows: np.ndarray, past: Past | None = None
    ) -> Solution:
        """`rows` are those of the times. Columns that `solve` gives beyond the fitted system's states are kept."""
        with np.errstate(all="ignore"):
            solution = solve(self.first_states(starts, times[0], past), rows)
            if not (self.coordinates.changed or self.coordinates.latent):
                return solution
            count = len(self.coordinates.names)
            states = self.coordinates.restore_orbits(solution.states[..., :count], starts)
        states = np.dstack([states, solution.states[..., count:]])
        return replace(solution, states=states[:, np.searchsorted(rows, times)])


class NetworkRun:
    """The network without its noise. `simulate`, its check, the audit and the fresh trials all run it through this."""

    def __init__(
        self,
        network: Weights,
        treatment: Treatment,
        duration: float,
        tolerance: float = TOLERANCE,
        membranes: Membranes = Membranes(),
    ) -> None:
        self.network, self.duration, self.tolerance, self.membranes = network, duration, tolerance, membranes
        self.translation = Translation(network.coordinates, treatment, duration, network_turning_rate(network))
        self.operations = 0.0  # of all orbits so far

    @cached_property
    def flow(self) -> Flow:
        return network_flow(self.network, self.translation.drive, self.duration, self.membranes)

    def kept(self, hidden: bool) -> int:
        """How many units the solver records."""
        network = self.network
        return network.size + network.hidden_units if hidden else len(network.outputs)

    def orbits(
        self,
        starts: np.ndarray,
        times: np.ndarray,
        past: Past | None = None,
        hidden: bool = False,
        watch: Watch | None = None,
    ) -> Solution:
        """With `hidden`, the hidden units are the last columns."""
        flow = replace(self.flow, watch=watch)

        def solve(states: np.ndarray, rows: np.ndarray) -> Solution:
            return integrate(flow, self.network.start(states, rows[0]), rows, self.tolerance, First(self.kept(hidden)))

        solution = self.translation.follow(solve, starts, times, self.translation.rows(times), past)
        self.operations += solution.operations
        return solution
