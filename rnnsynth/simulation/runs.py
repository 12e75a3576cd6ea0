"""A network under one treatment: its orbits in the user's states, from orbits of its outputs.

An angle is held as a point on a circle, which forgets how many turns it has made. The turns are counted from row to
row, so such an orbit is solved at more rows than were asked for.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.endings import Ending
from rnnsynth.simulation.flow import network_flow
from rnnsynth.simulation.perturbations import Perturbation, follow_perturbed
from rnnsynth.simulation.spiking import Membranes, require_intact
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import TOLERANCE, Advance, First, Flow, Solution, Watch
from rnnsynth.solvers.grids import subdivided
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Signal
from rnnsynth.systems.treatments import Treatment

_SPEED_PROBES = 500  # random points of the region, at which the angles' highest speed is looked for
_LARGEST_TURN = 0.5  # radians between two rows. That is well below π, with room for noise and inputs beyond their range

Past = Mapping[str, Signal]  # delayed states up to the time at which a run starts
Solve = Callable[[np.ndarray, np.ndarray], Solution]  # from the fitted system's states (N, n) at the first of the times


class Follower(Protocol):
    """What can be held against the true orbit: a network, or the system that a network will be fitted to."""

    def orbits(self, starts: np.ndarray, times: np.ndarray, past: Past | None = None) -> Solution:
        """Return the orbits from the starts (N, n) at the first of the times. Both are in the user's states."""


def turning_rate(coordinates: Coordinates, rates: np.ndarray) -> float:
    """Return the highest angular speed of any angle, from the outputs' rates (N, outputs) on the unit circles."""
    highest_speeds = []
    for circle in coordinates.circles:
        speeds = np.linalg.norm(rates[:, circle], axis=1)
        highest_speeds.append(float(np.nanmax(speeds)))
    return max(highest_speeds, default=0.0)


def network_turning_rate(network: Weights) -> float:
    """Return the highest angular speed of the network's angles, anywhere on their circles within the region."""
    if not network.coordinates.circles or not network.region:
        return 0.0
    points = network.region.uniform(_SPEED_PROBES, random_stream(0, "turning"))
    for circle in network.coordinates.circles:
        points[:, circle] /= np.linalg.norm(points[:, circle], axis=1, keepdims=True)
    return turning_rate(network.coordinates, network.output_field(points))


def rows_between(times: np.ndarray, turning: float) -> np.ndarray:
    """Return into how many parts to cut each interval, so that an angle of that speed turns by little in each."""
    return (1 + np.diff(times) * turning / _LARGEST_TURN).astype(int)


def strictly_within(candidates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the candidates that lie after the first of the times and before the last."""
    return candidates[(candidates > times[0]) & (candidates < times[-1])]


def recorded_units(network: Weights, hidden: bool) -> int:
    """Return how many of its first units the solver must record: the outputs, or with `hidden` all."""
    if hidden:
        return network.size + network.hidden_units
    return len(network.outputs)


class Translation:
    """Takes one treatment and its starts into the fitted system's terms, and the orbits back into the user's.

    `turning` is the highest speed of any angle.
    """

    def __init__(self, coordinates: Coordinates, treatment: Treatment, duration: float, turning: float) -> None:
        self.coordinates = coordinates
        self.treatment = treatment
        self.turning = turning
        self.drive = coordinates.drive(treatment.signals, duration, treatment.events)

    def first_states(self, starts: np.ndarray, time: float = 0.0, past: Past | None = None) -> np.ndarray:
        """Return the fitted system's states for the user's starts (N, n) at that time.

        Starts at t = 0 come before the events of that instant. Later starts come after the events of theirs.
        """
        outputs = self.coordinates.forward(starts, checked=time == 0)
        history = {**self.treatment.history, **(past or {})}
        states = self.coordinates.first_states(outputs, self.drive, time, history)

        was_finite = np.isfinite(outputs).all(axis=1)
        is_finite = np.isfinite(states).all(axis=1)
        spoiled = starts[was_finite & ~is_finite]
        if len(spoiled):
            raise InputError(
                f"events: the orbit from {quote(spoiled[0].tolist())} is not finite after those at t = 0. Check them."
            )
        return states

    def rows(self, times: np.ndarray) -> np.ndarray:
        """Return the times, with enough others to count an angle's turns. That is done across one event at a time."""
        if not self.coordinates.circles:
            return times
        finer_times, _ = subdivided(times, rows_between(times, self.turning))
        return np.union1d(finer_times, strictly_within(self.drive.jumps.times, times))

    def follow(
        self,
        solve: Solve,
        starts: np.ndarray,
        times: np.ndarray,
        rows: np.ndarray,
        past: Past | None = None,
        first: np.ndarray | None = None,
    ) -> Solution:
        """Return the orbits from the starts at the times, in the user's states.

        `first` holds the fitted system's states for those starts, where an earlier run has left them.

        They are solved at the `rows`, which must hold the times. Any columns that `solve` gives beyond the fitted
        system's states are kept at the end.
        """
        coordinates = self.coordinates
        with np.errstate(all="ignore"):
            if first is None:
                first = self.first_states(starts, times[0], past)
            solution = solve(first, rows)
            if not (coordinates.changed or coordinates.latent):
                return solution
            system_size = len(coordinates.names)
            states = coordinates.restore_orbits(solution.states[..., :system_size], starts)
        states = np.dstack([states, solution.states[..., system_size:]])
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
        perturbations: Sequence[Perturbation] = (),
        resumed: Ending | None = None,
    ) -> None:
        self.perturbations = perturbations
        self.resumed = resumed  # from which its orbits go on, in place of their starts
        self.last_membranes: np.ndarray | None = None  # at the end of the latest orbits, as `Ending` has them
        self.network = network
        self.duration = duration
        self.tolerance = tolerance
        self.membranes = membranes
        self.translation = Translation(network.coordinates, treatment, duration, network_turning_rate(network))
        self.operations = 0.0  # of all orbits so far

    @cached_property
    def flow(self) -> Flow:
        return self._flow_of(self.network, self.membranes)

    def _flow_of(self, network: Weights, membranes: Membranes) -> Flow:
        return network_flow(network, self.translation.drive, self.duration, membranes)

    @property
    def resumed_states(self) -> np.ndarray | None:
        """The fitted system's states from which the orbits go on, if they do."""
        if not self.resumed:
            return None
        return self.resumed.units[:, : len(self.network.coordinates.names)]

    def first_units(self, states: np.ndarray, time: float) -> np.ndarray:
        """Return all units (N, n + m) at the beginning, for the fitted system's states at that time."""
        return self.resumed.units if self.resumed else self.network.start(states, time)

    def carried_membranes(self, count: int) -> Membranes:
        """Return the membranes of that many spiking trials, which `last_membranes` then follows."""
        require_intact(self.network)
        if self.resumed and self.resumed.membranes is not None:
            self.last_membranes = self.resumed.membranes.copy()
        else:
            self.last_membranes = np.full((count, 2, self.network.hidden_units), np.nan)
        return replace(self.membranes, carried=self.last_membranes)

    def orbits(
        self,
        starts: np.ndarray,
        times: np.ndarray,
        past: Past | None = None,
        hidden: bool = False,
        watch: Watch | None = None,
    ) -> Solution:
        """Return the orbits as `Follower` describes them. With `hidden`, the hidden units are the last columns."""
        recorded = First(recorded_units(self.network, hidden))
        membranes = self.carried_membranes(len(starts)) if self.network.neuron else self.membranes

        def solver_for(network: Weights) -> Advance:
            is_usual = network is self.network and not network.neuron
            flow = self.flow if is_usual else self._flow_of(network, membranes)
            return partial(integrate, replace(flow, watch=watch), tolerance=self.tolerance, observe=recorded)

        def solve(states: np.ndarray, rows: np.ndarray) -> Solution:
            units = self.first_units(states, rows[0])
            return follow_perturbed(self.network, self.perturbations, solver_for, units, rows, recorded)

        rows = self.translation.rows(times)
        solution = self.translation.follow(solve, starts, times, rows, past, self.resumed_states)
        self.operations += solution.operations
        return solution
