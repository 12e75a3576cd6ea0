"""Real solutions of a delay equation, by the method of steps. They are the audit's reference, and use no memory.

No step is longer than the shortest lag, so each delayed value is read from the part of the orbit that is known already.
Without noise that is the dense output of SciPy's LSODA, which is started anew wherever a derivative may jump
(Bellen & Zennaro 2003, chapter 3). With noise it is the line between two steps of the stochastic solver.
"""

import bisect
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rnnsynth.deadline import current
from rnnsynth.expressions.conditions import SAME_TIME, first_of_each_instant
from rnnsynth.solvers import stochastic
from rnnsynth.solvers.events import across_events
from rnnsynth.solvers.flow import DIVERGED, LEFT_THE_FIELD, First, Solution
from rnnsynth.solvers.stochastic import StochasticFlow
from rnnsynth.systems.rewrites.memory import Lag
from rnnsynth.systems.signals import RESOLUTION, Drive, Signal, constant, parsed
from rnnsynth.systems.starts import Past, with_history
from rnnsynth.systems.system import System, default_drive

_TOLERANCE = 1e-12  # relative, and of each state's scale
_GENERATIONS = 3  # of a jump through the lags. Each makes it one derivative smoother, and step control finds the rest
_MOST_STOPS = 5000  # beyond which no further generation is added


def _history(system: System, lag: Lag, drive: Drive, start: np.ndarray) -> Signal:
    """Of a state before t = 0, or of an input at any time."""
    given = parsed(lag.history) if lag.history else None
    if lag.variable in system.inputs:
        return with_history(drive.signals[system.inputs.index(lag.variable)], given)
    return given or constant(start[system.states.index(lag.variable)])


def _stops(system: System, drive: Drive, end: float) -> np.ndarray:
    """The start, the events and the switches, each again after every lag."""
    corners = [parsed(each.history).switches(-each.lag, 0) for each in system.lags if each.history]
    found = newest = np.unique(np.concatenate([[0.0], drive.switches(0, end), system.switches, *corners]))
    for _ in range(_GENERATIONS):
        newest = np.unique(np.add.outer(newest, [each.lag for each in system.lags]))
        found = np.union1d(found, newest := newest[newest < end])
        if len(found) > _MOST_STOPS:
            break
    return found[first_of_each_instant(found) & (found > 0)]


class _Orbit:
    """One orbit, as far as it is known."""

    def __init__(self, system: System, start: np.ndarray, scale: np.ndarray, end: float) -> None:
        self.system, self.drive, self.scale, self.end = system, default_drive(system), scale, end
        self.stops = _stops(system, self.drive, end)
        self.histories = {each.variable: _history(system, each, self.drive, start) for each in system.lags}
        self.begins: list[float] = []  # of the steps
        self.pieces: list[Callable[..., np.ndarray]] = []  # the polynomial on each
        self.longest = min(each.lag for each in system.lags)
        if self.drive.may_pulse:
            self.longest = min(self.longest, end / RESOLUTION)

    def value(self, variable: str, time: float) -> float:
        if time < 0 or not self.pieces or variable in self.system.inputs:
            return float(self.histories[variable](np.array([time]))[0])
        piece = self.pieces[bisect.bisect_right(self.begins, time) - 1]
        return piece(time)[self.system.states.index(variable)]

    def _rate(self, begin: float, end: float, time: float, state: np.ndarray) -> np.ndarray:
        """Between two stops. At either, whatever jumps there is taken from within."""
        margin = min(SAME_TIME * max(end, self.longest), (end - begin) / 2)
        time = min(max(time, begin + margin), end - margin)
        point = self.drive.points(np.array([time]), state[None]).copy()
        for each in self.system.lags:
            point[0, self.system.variables.index(each.name())] = self.value(each.variable, time - each.lag)
        return self.system.field(point)[0]

    def _follow(self, y: np.ndarray, begin: float, end: float) -> np.ndarray | str:
        """The state at the end; or why it is not reached."""
        from scipy.integrate import LSODA

        options = {"max_step": self.longest, "rtol": _TOLERANCE, "atol": _TOLERANCE * self.scale}
        solver = LSODA(partial(self._rate, begin, end), begin, y, end, **options)
        while solver.status == "running":
            solver.step()
            if solver.status == "failed" or not (np.abs(solver.y) < DIVERGED * (self.scale + np.abs(y))).all():
                return f"{LEFT_THE_FIELD} at t = {solver.t:.6g}"
            if current().is_up:
                return f"{current().complaint} at t = {solver.t:.6g}"
            self.begins.append(solver.t_old)
            self.pieces.append(solver.dense_output())
        return solver.y

    def advance(self, starts: np.ndarray, times: np.ndarray) -> Solution:
        inner = self.stops[(self.stops > times[0] * (1 + SAME_TIME)) & (self.stops < times[-1] * (1 - SAME_TIME))]
        y, edges = starts[0], [times[0], *inner, times[-1]]
        for begin, end in zip(edges, edges[1:]):
            if end - begin <= SAME_TIME * max(end, self.longest) * 10:  # too short for the solver, and for any change
                self.begins.append(begin)
                self.pieces.append(partial(lambda held, _: held, y))
            elif isinstance(y := self._follow(y, begin, end), str):
                return Solution(np.full((1, len(times), starts.shape[1]), np.nan), [y], False, ends=starts)
        rows = [self.pieces[bisect.bisect_right(self.begins, time) - 1](time) for time in times[:-1]]
        return Solution(np.array([[*rows, y]]), [None], False, ends=y[None])


def delayed_orbits(system: System, times: np.ndarray, scale: np.ndarray) -> tuple[Solution, list[Past]]:
    """The spec's orbits of a system as it is written, from t = 0. And for each, its delayed variables at any time."""
    orbits = [_Orbit(system, start, scale, times[-1]) for start in system.initial_states]
    with warnings.catch_warnings(action="ignore"):
        found = [
            across_events(orbit.advance, orbit.drive.jumps, start[None], times, First())
            for orbit, start in zip(orbits, system.starts())
        ]
    solution = Solution(np.concatenate([each.states for each in found]), [each.failures[0] for each in found], False)
    states = {each.variable for each in system.lags} & set(system.states)
    return solution, [{name: np.vectorize(partial(orbit.value, name)) for name in states} for orbit in orbits]


class NoisyPast:
    """One noisy trial of a system as it is written, as far as it is known."""

    def __init__(self, system: System, start: np.ndarray) -> None:
        drive = default_drive(system)
        self.system, self.times, self.states = system, np.empty(0), np.empty((0, system.size))
        self.histories = {each.variable: _history(system, each, drive, start) for each in system.lags}

    def value(self, variable: str, times: np.ndarray) -> np.ndarray:
        if variable in self.system.inputs:
            return self.histories[variable](times)
        history = self.histories[variable](times.clip(max=0))
        if not len(self.times):
            return history
        return np.where(
            times < 0, history, np.interp(times, self.times, self.states[:, self.system.states.index(variable)])
        )

    def _drive(self, drive: Drive) -> Drive:
        signals = dict(zip(self.system.inputs, drive.signals))
        for each in self.system.lags:
            signals[each.name()] = partial(lambda lag, times: self.value(lag.variable, times - lag.lag), each)
        return Drive(self.system.inputs, signals, drive.jumps)

    def follow(self, sde: StochasticFlow, start: np.ndarray, grid: np.ndarray, increments: np.ndarray) -> np.ndarray:
        """(len(grid), n), under the increments (steps, sources).
        What was known from the grid's start on is replaced."""
        known = self.times < grid[0]
        self.times, self.states = np.append(self.times[known], grid[0]), np.vstack([self.states[known], start])
        sde, first = replace(sde, drive=self._drive(sde.drive)), 0
        sde = replace(sde, flow=replace(sde.flow, rate=lambda t, y: self.system.field(sde.drive.points(t, y))))
        while first < len(grid) - 1:
            last = max(
                np.searchsorted(grid, grid[first] + min(each.lag for each in self.system.lags), "right") - 1, first + 1
            )
            rows, wiener = grid[first : last + 1], stochastic.replayed(increments[first:last, None])
            found = stochastic.solve(sde, self.states[-1:], rows, rows, wiener, self.system.size).states[0]
            self.times, self.states, first = np.append(self.times, rows[1:]), np.vstack([self.states, found[1:]]), last
        return self.states[-len(grid) :]
