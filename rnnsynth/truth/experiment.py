"""The true orbits of a problem under one treatment."""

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
from rnnsynth.systems.lags import longest_lags
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.signals import CLOCK, TIME, Drive, Shifted, Signal, constant, may_pulse, parsed, switches_of
from rnnsynth.systems.treatments import Treatment
from rnnsynth.truth.event_loop import Assignments, Change, Followed, across_changes
from rnnsynth.truth.method_of_steps import DelayedOrbit, breaking_points
from rnnsynth.truth.problem import Problem, delay_inputs
from rnnsynth.truth.troughs import RELATIVE, better_scale

CORNERS = frozenset({"sign", "heaviside", "sqrt", "power"})  # the steps on which an orbit can stick
_LARGEST = 1e100  # of a state that has not diverged. A seed may grow by any factor, so its start is no guide
_HISTORY_PROBES = 101
_SECONDS_PER_CALL = 5e-4  # of a solver


@dataclass(frozen=True)
class TrueOrbits:
    states: np.ndarray  # (orbits, times, n); NaN after a failure
    failures: list[str | None]
    pasts: list[dict[str, Signal]]  # of each orbit: its delayed states at any time
    scale: np.ndarray  # (n,): the sizes against which the solver's errors counted
    parameters: np.ndarray | None = None  # (orbits, times, d - n): those that events set


def solver_seconds(operations: float, calls: int = 0) -> float:
    """Return the counted time of that many operations of compiled equations, in that many calls of a solver."""
    return SECONDS_PER_OPERATION * operations + _SECONDS_PER_CALL * calls


def true_flow(ode: Ode, drive: Drive, scale: np.ndarray, stops: np.ndarray) -> Flow:
    return replace(flow_with_stops(ode, drive, scale, stops), largest=_LARGEST)


class Experiment:
    """The ODE that is solved has the problem's states, and then the parameters that events set, with the rate 0."""

    def __init__(self, problem: Problem, treatment: Treatment, duration: float, meter: Meter | None = None) -> None:
        self.treatment, self.duration = treatment, float(duration)
        self.events = problem.events if treatment.events is None else treatment.events
        self.parameters = [name for name in targets_of(self.events) if name not in problem.states]
        self._use(problem)
        self.meter = meter or Meter()
        self.is_smoothed = False  # whether the corners had to be rounded, since an orbit stuck on one

        self.signals: dict[str, Signal] = {name: constant(value) for name, value in problem.defaults.items()}
        self.signals |= {**treatment.signals, TIME: CLOCK}
        self.histories = self._given_histories()
        self.state_lags = [each for each in problem.lags if each.variable in self.ode.states]
        for each in problem.lags:
            self.signals.update(zip(delay_inputs(each), self._delay_signals(each.variable, each.lag)))

    def _use(self, problem: Problem) -> None:
        self.problem = problem
        self.ode = problem.ode.with_inputs_as_states(self.parameters) if self.parameters else problem.ode

    def lasting(self, duration: float, treatment: Treatment | None = None) -> "Experiment":
        """The same for another duration, and perhaps another treatment. It keeps the meter, and any smoothing."""
        return Experiment(self.problem, treatment or self.treatment, duration, self.meter)

    def _given_histories(self) -> dict[str, Signal]:
        histories: dict[str, Signal] = {
            each.variable: parsed(each.history) for each in self.problem.lags if each.history
        }
        histories = {**histories, **self.treatment.history}
        lags = longest_lags(self.problem.lags)
        for name, history in histories.items():
            times = np.linspace(-lags[name], 0, _HISTORY_PROBES)
            with np.errstate(all="ignore"):
                undefined = times[~np.isfinite(history(times))]
            if len(undefined):
                raise InputError(
                    f"history.{name}: {name} is not a finite number at t = {undefined[0]:g}. "
                    f"Define it from t = {times[0]:g} on."
                )
        return histories

    def _delay_signals(self, variable: str, lag: float) -> tuple[Signal, Signal, Signal]:
        """A delayed input is known in advance. A delayed state has its present value, until a solver gives its past."""
        if variable in self.ode.states:
            return constant(0.0), constant(1.0), constant(0.0)
        signal = self.signals[variable]
        history = self.histories.get(variable) or constant(float(signal(np.zeros(1))[0]))
        return Shifted(history, signal, lag), constant(0.0), constant(0.0)

    @cached_property
    def drive(self) -> Drive:
        return Drive(self.ode.inputs, self.signals)

    @cached_property
    def event_times(self) -> np.ndarray:
        return np.array([instant[0].time for instant in instants(self.events, self.duration)])

    @cached_property
    def switches(self) -> np.ndarray:
        """The times at which an input, or the field itself, jumps or has a corner."""
        switches = [self.drive.switches(0, self.duration), np.array(self.ode.switches)]
        state = self.first_values(self.problem.initial_states[:1])

        def variables(columns: Sequence[int], times: np.ndarray) -> np.ndarray:
            return self.drive.points(times, np.tile(state, (len(times), 1)))[:, columns]

        for part in self.ode.parts if self.drive.may_pulse else ():
            if isinstance(part.field, SymbolicField):
                switches.append(switch_times(part.field.values, 0, self.duration, partial(variables, part.columns)))
        return np.unique(np.concatenate(switches))

    @cached_property
    def stops(self) -> np.ndarray:
        """The times that no step may cross."""
        return np.union1d(self.switches, self.drive.pulse_stops(0, self.duration))

    def first_values(self, starts: np.ndarray) -> np.ndarray:
        """(orbits, n) -> (orbits, d): the states, with the parameters that events set."""
        values = [self.signals[name](np.zeros(1))[0] for name in self.parameters]
        return np.hstack([starts, np.tile(values, (len(starts), 1))])

    def padded_scale(self, scale: np.ndarray) -> np.ndarray:
        """(n,) -> (d,). A parameter never moves, so any scale serves it."""
        return np.append(scale, np.ones(len(self.parameters)))

    def changes(self, kicks: Sequence[Change]) -> list[Change]:
        return [*Assignments(self.ode.states, self.signals).changes(self.events, self.duration), *kicks]

    def state_histories(self, first: np.ndarray) -> dict[str, Signal]:
        """Of an orbit from the values (d,). A state without a history has always been as it starts."""
        names = dict.fromkeys(each.variable for each in self.state_lags)
        return {name: self.histories.get(name) or constant(first[self.ode.states.index(name)]) for name in names}

    def _ordinary(
        self, firsts: np.ndarray, times: np.ndarray, scale: np.ndarray, tolerance: float, kicks: Sequence[Change]
    ) -> Followed:
        flow = true_flow(self.ode, self.drive, scale, self.stops)

        def between(y: np.ndarray, grid: np.ndarray, whole: np.ndarray) -> Solution:
            return follow(self.ode, self.drive, flow, y[whole], grid, tolerance)

        followed = across_changes(between, firsts, times, self.changes(kicks))
        self.meter.add(solver_seconds(followed.operations, followed.calls))
        return followed

    def _delayed(
        self, first: np.ndarray, times: np.ndarray, scale: np.ndarray, tolerance: float, kicks: Sequence[Change]
    ) -> tuple[Followed, dict[str, Signal]]:
        """One orbit, with its past."""
        histories = self.state_histories(first)
        lags = longest_lags(self.state_lags)
        corners = [switches_of(history, -lags[name], 0) for name, history in histories.items()]
        corners = [times_of_one[times_of_one < 0] for times_of_one in corners]
        jumps = np.concatenate([[0.0], self.switches, self.event_times, [time for time, _ in kicks], *corners])
        breaks = breaking_points(jumps, self.state_lags, times[-1])

        def solve(y: np.ndarray, grid: np.ndarray, delayed: Mapping[str, Signal]) -> Solution:
            drive = Drive(self.ode.inputs, self.signals | dict(delayed))
            stops = [self.stops[slice(*np.searchsorted(self.stops, grid[[0, -1]]))]]
            # A quiet state must not step over a pulse in its past, so the steps also end with that past's pieces.
            pasts = [signal for signal in delayed.values() if isinstance(signal, Shifted)]
            stops += [switches_of(past.after, 0, self.duration) + past.lag for past in pasts]
            stops += [np.linspace(0, past.lag, _HISTORY_PROBES) for past in pasts if may_pulse(past.before)]
            stops.append(breaks[slice(*np.searchsorted(breaks, grid[[0, -1]]))])
            flow = true_flow(self.ode, drive, scale, np.concatenate(stops))
            return follow(self.ode, drive, flow, y, grid, tolerance)

        columns = {name: self.ode.states.index(name) for name in histories}
        orbit = DelayedOrbit(solve, self.state_lags, columns, histories, breaks, scale, tolerance, times[-1])
        followed = across_changes(lambda y, grid, _: orbit.advance(y, grid), first[None], times, self.changes(kicks))
        self.meter.add(solver_seconds(orbit.operations, orbit.calls))
        return followed, orbit.past()

    def once(
        self, starts: np.ndarray, times: np.ndarray, scale: np.ndarray, tolerance: float, kicks: Sequence[Change] = ()
    ) -> TrueOrbits:
        """The orbits from the (orbits, n) starts, with errors that count against the (n,) scale.

        The times begin at 0. The `kicks` are further changes of y, by which an analysis can disturb the orbits.
        """
        firsts, n, padded = self.first_values(starts), len(scale), self.padded_scale(scale)
        if self.state_lags:
            orbits = [self._delayed(first, times, padded, tolerance, kicks) for first in firsts]
            values = np.concatenate([followed.values for followed, _ in orbits])
            failures = [followed.failures[0] for followed, _ in orbits]
            pasts = [past for _, past in orbits]
        else:
            followed = self._ordinary(firsts, times, padded, tolerance, kicks)
            values, failures, pasts = followed.values, followed.failures, [{} for _ in starts]
        return TrueOrbits(values[..., :n], failures, pasts, scale, parameters=values[..., n:])

    def orbits(
        self, starts: np.ndarray, times: np.ndarray, scale: np.ndarray | None = None, tolerance: float = TOLERANCE
    ) -> TrueOrbits:
        """As `once`, but followed again if the orbits stick, or show that the scale was a poor guess."""
        scale = guessed_scale(starts) if scale is None else scale
        is_logarithm = np.isin(self.problem.states, self.problem.spec.get("logarithms", []))
        scale = np.where(is_logarithm & (starts > 0).all(axis=0), RELATIVE, scale)
        orbits = self.once(starts, times, scale, tolerance)
        if any(orbits.failures) and self._may_be_stuck(starts) and not current().spent:
            orbits = self._smoothed(orbits, starts, times, tolerance)
        better = better_scale(orbits.states, orbits.scale, partial(self._jacobians, orbits, times))
        if any(orbits.failures):  # so that the sizes reached are no guide
            better = np.where(better == RELATIVE, RELATIVE, scale)
        if (better == scale).all() or current().spent:
            return orbits
        again = self.once(starts, times, better, tolerance)
        if again.failures.count(None) >= orbits.failures.count(None):
            return again
        return orbits

    def _jacobians(self, orbits: TrueOrbits, times: np.ndarray, numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(N, n, n): of the field, at those rows of those orbits."""
        assert orbits.parameters is not None
        n = len(orbits.scale)
        values = np.hstack([orbits.states[numbers, rows], orbits.parameters[numbers, rows]])
        with np.errstate(all="ignore"):
            jacobians = self.ode.jacobian(self.drive.points(times[rows], values))
        return np.nan_to_num(jacobians[:, :n, :n], posinf=0, neginf=0)

    def _may_be_stuck(self, starts: np.ndarray) -> bool:
        """Whether the field has a corner. A start at which it has no value is the user's mistake, and no sticking."""
        fields = [part.field for part in self.ode.parts]
        if not self.ode.symbolic or not any(isinstance(f, SymbolicField) and f.values.uses(CORNERS) for f in fields):
            return False
        points = self.drive.points(np.zeros(len(starts)), self.first_values(starts))
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.ode.field(points)).all())

    def _smoothed(self, stuck: TrueOrbits, starts: np.ndarray, times: np.ndarray, tolerance: float) -> TrueOrbits:
        """The orbits with the corners rounded very narrowly, if that helps. Later orbits then use that field too."""
        from rnnsynth.truth.narrower import narrower  # which loads SymPy

        inputs = Drive(self.problem.ode.inputs, self.signals)
        points = np.concatenate([inputs.points(times, states) for states in stuck.states])
        as_written = self.problem
        # A stuck state creeps at a speed in proportion to the width, so a longer run needs a narrower one.
        shrink = max(self.duration / as_written.duration, 1.0)
        smooth_ode = narrower(as_written.ode, points, as_written.spec.get("smoothing", np.inf), shrink)
        self._use(replace(as_written, ode=smooth_ode))
        smooth = self.once(starts, times, stuck.scale, tolerance)
        if smooth.failures.count(None) > stuck.failures.count(None):
            self.is_smoothed = True
            return smooth
        self._use(as_written)
        return stuck


def guessed_scale(starts: np.ndarray) -> np.ndarray:
    """(n,): each state's size at the starts. One that starts at 0 gets that of the largest."""
    sizes = np.abs(starts).max(axis=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)
