"""The true orbits of a problem under one treatment.

The ODE that is solved has d values y: the problem's n states, and then the parameters that events set, with the rate 0.
Events change y between two calls of the solver. Delayed states are read from the stored past, by the method of steps.

A solver counts each state's error against a *scale*, the size that the state is expected to have.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.expressions.switches import switch_times
from rnnsynth.meter import Meter, current
from rnnsynth.solvers.equations import flow_with_stops, follow
from rnnsynth.solvers.flow import SECONDS_PER_OPERATION, TOLERANCE, Flow, Solution
from rnnsynth.systems.events import instants, targets_of
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.lags import Lag, longest_lags
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.signals import (
    CLOCK,
    TIME,
    Drive,
    Shifted,
    Signal,
    constant,
    may_pulse,
    parsed,
    switches_of,
    value_at,
)
from rnnsynth.systems.treatments import Treatment
from rnnsynth.truth.event_loop import Assignments, Change, SegmentedSolution, across_changes
from rnnsynth.truth.method_of_steps import DelayedOrbit, breaking_points, times_within
from rnnsynth.truth.problem import DelayInputs, Problem
from rnnsynth.truth.troughs import RELATIVE, better_scale

CORNERS = frozenset({"sign", "heaviside", "sqrt", "power"})  # the steps of a program on which an orbit can stick
_LARGEST = 1e100  # of a state that has not diverged. A seed may grow by any factor, so its start is no guide
_HISTORY_PROBES = 101  # even times at which a history must be finite, and at which a solver stops if it may pulse
_SECONDS_PER_CALL = 5e-4  # what the meter is charged for each call of a solver, besides its operations


@dataclass(frozen=True)
class TrueOrbits:
    """Orbits of the user's equations."""

    states: np.ndarray  # (orbits, times, n); NaN after a failure
    failures: list[str | None]  # why each orbit has failed, if it has
    pasts: list[dict[str, Signal]]  # of each orbit: its delayed states at any time
    scale: np.ndarray  # (n,): the sizes against which the solver's errors counted
    parameters: np.ndarray | None = None  # (orbits, times, d - n): those that events set


def solver_seconds(operations: float, calls: int = 0) -> float:
    """Return the counted time of that many operations of compiled equations, in that many calls of a solver."""
    return SECONDS_PER_OPERATION * operations + _SECONDS_PER_CALL * calls


def true_flow(ode: Ode, drive: Drive, scale: np.ndarray, stops: np.ndarray) -> Flow:
    """Return the flow of the ODE under that drive, in which a state may grow far beyond its scale."""
    return replace(flow_with_stops(ode, drive, scale, stops), largest=_LARGEST)


def guessed_scale(starts: np.ndarray) -> np.ndarray:
    """Return each state's size (n,) at the starts. One that starts at 0 gets that of the largest, or else 1."""
    sizes = np.abs(starts).max(axis=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


class Experiment:
    """A problem under one treatment, up to a duration. `orbits` follows it from any starts."""

    def __init__(self, problem: Problem, treatment: Treatment, duration: float, meter: Meter | None = None) -> None:
        """The solvers' work is charged to the `meter`."""
        self.treatment = treatment
        self.duration = float(duration)
        self.meter = meter or Meter()
        self.is_smoothed = False  # whether the corners had to be rounded, since an orbit stuck on one

        self.events = problem.events if treatment.events is None else treatment.events
        self.parameters = [name for name in targets_of(self.events) if name not in problem.states]
        self._set_problem(problem)

        self.histories = self._given_histories()
        self.state_lags = [delay for delay in problem.lags if delay.variable in self.ode.states]

        self.signals: dict[str, Signal] = {name: constant(value) for name, value in problem.defaults.items()}
        self.signals.update(treatment.signals)
        self.signals[TIME] = CLOCK
        for delay in problem.lags:
            self.signals.update(self._delay_signals(delay))

    def _set_problem(self, problem: Problem) -> None:
        self.problem = problem
        self.ode = problem.ode.with_inputs_as_states(self.parameters) if self.parameters else problem.ode

    def lasting(self, duration: float, treatment: Treatment | None = None) -> "Experiment":
        """Return the same for another duration, and perhaps another treatment. It keeps the meter and any smoothing."""
        return Experiment(self.problem, treatment or self.treatment, duration, self.meter)

    # The histories and the signals.

    def _given_histories(self) -> dict[str, Signal]:
        """Return the histories of the spec, and in their place those of the treatment. Each is checked."""
        histories: dict[str, Signal] = {}
        for delay in self.problem.lags:
            if delay.history:
                histories[delay.variable] = parsed(delay.history)
        histories.update(self.treatment.history)

        lags = longest_lags(self.problem.lags)
        for name, history in histories.items():
            _check_history(name, history, lags[name])
        return histories

    def state_histories(self, first: np.ndarray) -> dict[str, Signal]:
        """Return the history of each delayed state, for an orbit from the values `first` (d,).

        A state without a given history has always been as it starts.
        """
        histories = {}
        for delay in self.state_lags:
            start = first[self.ode.states.index(delay.variable)]
            histories[delay.variable] = self.histories.get(delay.variable) or constant(start)
        return histories

    def _delay_signals(self, delay: Lag) -> dict[str, Signal]:
        """Return the signals through which the field reads one delayed value.

        A delayed input is known in advance. A delayed state has its present value, until a solver gives its past.
        """
        inputs = DelayInputs.of(delay)
        if delay.variable in self.ode.states:
            return inputs.reading_present()

        signal = self.signals[delay.variable]
        history = self.histories.get(delay.variable) or constant(value_at(signal, 0.0))
        return inputs.reading(Shifted(before=history, after=signal, lag=delay.lag))

    @cached_property
    def drive(self) -> Drive:
        """The signals of the ODE's inputs. It has no jumps, since the event loop carries out the events."""
        return Drive(self.ode.inputs, self.signals)

    # The times at which a solver must stop.

    @cached_property
    def event_times(self) -> np.ndarray:
        return np.array([instant[0].time for instant in instants(self.events, self.duration)])

    @cached_property
    def switches(self) -> np.ndarray:
        """The times at which an input, or the field itself, jumps or has a corner."""
        of_inputs = self.drive.switches(0, self.duration)
        of_function = np.array(self.ode.switches)
        return np.unique(np.concatenate([of_inputs, of_function, *self._switches_of_equations()]))

    def _switches_of_equations(self) -> list[np.ndarray]:
        """Return, for each written part of the field, when the inputs or t alone lead it onto another branch."""
        if not self.drive.may_pulse:
            return []
        held_values = self.first_values(self.problem.initial_states[:1])

        def variables_at(columns: Sequence[int], times: np.ndarray) -> np.ndarray:
            return self.drive.points(times, np.tile(held_values, (len(times), 1)))[:, columns]

        switches = []
        for part in self.ode.parts:
            if isinstance(part.field, SymbolicField):
                switches.append(switch_times(part.field.values, 0, self.duration, partial(variables_at, part.columns)))
        return switches

    @cached_property
    def stops(self) -> np.ndarray:
        """The times that no step may cross."""
        return np.union1d(self.switches, self.drive.pulse_stops(0, self.duration))

    # From the n states to the d values y.

    def first_values(self, starts: np.ndarray) -> np.ndarray:
        """Return y (orbits, d) before any event: the starts (orbits, n), and then the parameters that events set."""
        parameter_values = [value_at(self.signals[name], 0.0) for name in self.parameters]
        return np.hstack([starts, np.tile(parameter_values, (len(starts), 1))])

    def padded_scale(self, scale: np.ndarray) -> np.ndarray:
        """Return a scale (d,) for y, from the states' (n,). A parameter never moves, so any scale serves it."""
        return np.append(scale, np.ones(len(self.parameters)))

    def changes(self, kicks: Sequence[Change]) -> list[Change]:
        """Return the changes of y for one run: those of the events, and then the kicks."""
        assignments = Assignments(self.ode.states, self.signals)
        return [*assignments.changes(self.events, self.duration), *kicks]

    # Following the orbits.

    def orbits(
        self, starts: np.ndarray, times: np.ndarray, scale: np.ndarray | None = None, tolerance: float = TOLERANCE
    ) -> TrueOrbits:
        """Return the orbits from the starts (orbits, n) at the times, which begin at 0.

        They are followed again if they stick on a corner, or if they show that the `scale` (n,) was a poor guess.
        """
        if scale is None:
            scale = guessed_scale(starts)
        # A state that the spec lists under `logarithms` spans decades, so its error counts against its own size.
        is_logarithm = np.isin(self.problem.states, self.problem.spec.get("logarithms", []))
        starts_positive = (starts > 0).all(axis=0)
        scale = np.where(is_logarithm & starts_positive, RELATIVE, scale)

        orbits = self.once(starts, times, scale, tolerance)
        if any(orbits.failures) and self._may_be_stuck(starts) and not current().spent:
            orbits = self._smoothed(orbits, starts, times, tolerance)

        new_scale = better_scale(orbits.states, orbits.scale, partial(self._jacobians, orbits, times))
        if any(orbits.failures):  # so that the sizes reached are no guide
            new_scale = np.where(new_scale == RELATIVE, RELATIVE, scale)
        if (new_scale == scale).all() or current().spent:
            return orbits

        rescaled = self.once(starts, times, new_scale, tolerance)
        if _completed_count(rescaled) >= _completed_count(orbits):
            return rescaled
        return orbits

    def once(
        self, starts: np.ndarray, times: np.ndarray, scale: np.ndarray, tolerance: float, kicks: Sequence[Change] = ()
    ) -> TrueOrbits:
        """Return the orbits from the starts (orbits, n), in one attempt with errors that count against the scale (n,).

        The times begin at 0. The `kicks` are further changes of y, by which an analysis can disturb the orbits.
        """
        first_values = self.first_values(starts)
        padded_scale = self.padded_scale(scale)

        if self.state_lags:
            solutions = []
            pasts = []
            for first in first_values:  # each orbit has a past of its own
                solution, past = self._follow_with_delays(first, times, padded_scale, tolerance, kicks)
                solutions.append(solution)
                pasts.append(past)
            values = np.concatenate([solution.values for solution in solutions])
            failures = [solution.failures[0] for solution in solutions]
        else:
            solution = self._follow_without_delays(first_values, times, padded_scale, tolerance, kicks)
            values = solution.values
            failures = solution.failures
            pasts = [{} for _ in starts]

        n = len(scale)
        return TrueOrbits(
            states=values[..., :n], failures=failures, pasts=pasts, scale=scale, parameters=values[..., n:]
        )

    def _follow_without_delays(
        self, first_values: np.ndarray, times: np.ndarray, scale: np.ndarray, tolerance: float, kicks: Sequence[Change]
    ) -> SegmentedSolution:
        """Return all orbits from the values (orbits, d), which the solver follows together."""
        flow = true_flow(self.ode, self.drive, scale, self.stops)

        def solve_segment(y: np.ndarray, grid: np.ndarray, is_alive: np.ndarray) -> Solution:
            return follow(self.ode, self.drive, flow, y[is_alive], grid, tolerance)

        solution = across_changes(solve_segment, first_values, times, self.changes(kicks))
        self.meter.add(solver_seconds(solution.operations, solution.calls))
        return solution

    def _follow_with_delays(
        self, first: np.ndarray, times: np.ndarray, scale: np.ndarray, tolerance: float, kicks: Sequence[Change]
    ) -> tuple[SegmentedSolution, dict[str, Signal]]:
        """Return the one orbit from the values `first` (d,), and its delayed states at any time."""
        histories = self.state_histories(first)
        breaks = breaking_points(self._rough_times(histories, kicks), self.state_lags, times[-1])

        def solve_window(y: np.ndarray, grid: np.ndarray, delay_signals: Mapping[str, Signal]) -> Solution:
            drive = Drive(self.ode.inputs, {**self.signals, **delay_signals})
            stops = self._stops_in_window(grid[0], grid[-1], delay_signals, breaks)
            return follow(self.ode, drive, true_flow(self.ode, drive, scale, stops), y, grid, tolerance)

        orbit = DelayedOrbit(
            solve=solve_window,
            lags=self.state_lags,
            columns={name: self.ode.states.index(name) for name in histories},
            histories=histories,
            breaks=breaks,
            scale=scale,
            tolerance=tolerance,
            duration=times[-1],
        )

        def solve_segment(y: np.ndarray, grid: np.ndarray, is_alive: np.ndarray) -> Solution:
            return orbit.advance(y, grid)

        solution = across_changes(solve_segment, first[None], times, self.changes(kicks))
        self.meter.add(solver_seconds(orbit.operations, orbit.calls))
        return solution, orbit.past()

    def _rough_times(self, histories: Mapping[str, Signal], kicks: Sequence[Change]) -> np.ndarray:
        """Return the times at which an orbit may jump or have a corner, before any delay has repeated that."""
        lags = longest_lags(self.state_lags)
        in_histories = []
        for name, history in histories.items():
            switches = switches_of(history, -lags[name], 0)
            in_histories.append(switches[switches < 0])
        kick_times = [time for time, _ in kicks]
        return np.concatenate([[0.0], self.switches, self.event_times, kick_times, *in_histories])

    def _stops_in_window(
        self, begin: float, end: float, delay_signals: Mapping[str, Signal], breaks: np.ndarray
    ) -> np.ndarray:
        """Return the times that no step may cross, within one window of the method of steps."""
        # A quiet state must not step over a pulse in its past, so the steps also end with that past's pieces.
        pasts = [signal for signal in delay_signals.values() if isinstance(signal, Shifted)]
        in_stored_pasts = [switches_of(past.after, 0, self.duration) + past.lag for past in pasts]
        in_histories = [np.linspace(0, past.lag, _HISTORY_PROBES) for past in pasts if may_pulse(past.before)]

        usual_stops = times_within(self.stops, begin, end)
        return np.concatenate([usual_stops, *in_stored_pasts, *in_histories, times_within(breaks, begin, end)])

    def _jacobians(self, orbits: TrueOrbits, times: np.ndarray, numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the field's Jacobians (N, n, n) at the rows (N,) of the orbits with the numbers (N,)."""
        assert orbits.parameters is not None
        n = len(orbits.scale)
        values = np.hstack([orbits.states[numbers, rows], orbits.parameters[numbers, rows]])
        with np.errstate(all="ignore"):
            jacobians = self.ode.jacobian(self.drive.points(times[rows], values))
        return np.nan_to_num(jacobians[:, :n, :n], posinf=0, neginf=0)

    # Orbits that stick on a corner.

    def _may_be_stuck(self, starts: np.ndarray) -> bool:
        """Return whether the field has a corner, on which a failed orbit may have stuck.

        A start at which the field has no value is the user's mistake, and no sticking.
        """
        if not self.ode.symbolic or not _has_corner(self.ode):
            return False
        points = self.drive.points(np.zeros(len(starts)), self.first_values(starts))
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.ode.field(points)).all())

    def _smoothed(self, stuck: TrueOrbits, starts: np.ndarray, times: np.ndarray, tolerance: float) -> TrueOrbits:
        """Return the orbits with the corners rounded very narrowly if that helps, and otherwise the stuck ones.

        If it helps, this experiment keeps the smoothed field for all later orbits.
        """
        from rnnsynth.truth.narrower import narrowly_smoothed  # which loads SymPy

        as_written = self.problem
        drive = Drive(as_written.ode.inputs, self.signals)
        visited = np.concatenate([drive.points(times, states) for states in stuck.states])
        # A stuck state creeps at a speed in proportion to the width, so a longer run needs a narrower one.
        shrink = max(self.duration / as_written.duration, 1.0)
        spec_width = as_written.spec.get("smoothing", np.inf)
        smooth_ode = narrowly_smoothed(as_written.ode, visited, spec_width, shrink)

        self._set_problem(replace(as_written, ode=smooth_ode))
        smooth = self.once(starts, times, stuck.scale, tolerance)
        if _completed_count(smooth) > _completed_count(stuck):
            self.is_smoothed = True
            return smooth
        self._set_problem(as_written)
        return stuck


def _check_history(name: str, history: Signal, lag: float) -> None:
    """Raise an InputError if the history is not finite as far back as the lag."""
    times = np.linspace(-lag, 0, _HISTORY_PROBES)
    with np.errstate(all="ignore"):
        undefined_times = times[~np.isfinite(history(times))]
    if len(undefined_times):
        raise InputError(
            f"history.{name}: {name} is not a finite number at t = {undefined_times[0]:g}. "
            f"Define it from t = {times[0]:g} on."
        )


def _has_corner(ode: Ode) -> bool:
    return any(isinstance(part.field, SymbolicField) and part.field.values.uses(CORNERS) for part in ode.parts)


def _completed_count(orbits: TrueOrbits) -> int:
    return orbits.failures.count(None)
