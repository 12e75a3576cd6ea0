"""The true trials of a problem with noise, on a given grid of steps and with given random numbers.

The audit gives a network the same grid and the same Wiener increments, so the two can be compared trial by trial.
`noisy_trials` chooses a grid itself, for trials of the equations alone.

With delayed states, each trial keeps its value at every step, and is followed a lag at a time by the method of steps.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rnnsynth.solvers import stochastic
from rnnsynth.solvers.flow import Solution
from rnnsynth.solvers.grids import subdivided
from rnnsynth.solvers.noisy_steps import noisy_grid, usual_rate
from rnnsynth.solvers.noisy_systems import fastest_rates, probes_about, stochastic_flow, system_boundaries
from rnnsynth.solvers.stochastic import StochasticFlow, Wiener
from rnnsynth.systems.lags import Lag
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive, Sampled, Shifted, Signal
from rnnsynth.truth.event_loop import Change, SegmentSolver, across_changes
from rnnsynth.truth.experiment import Experiment, TrueOrbits, guessed_scale, true_flow
from rnnsynth.truth.problem import DelayInputs

# Pilots are rough trials that show where the noise leads, and so how short the steps must be.
_PILOTS = 16
_PILOT_ROWS = 201
_PILOT_PACE = 5  # times the usual step
_PILOT_TOLERANCE = 1e-7  # for the orbits without noise that come before them, which only show where the states go

_PROBES = 200  # the most states at which the field's fastest rate is looked at
_NEGLIGIBLE_LAG = 0.1  # of a step. Taking such a lag as 0 errs less than the step itself does
_STEP_SLACK = 1e-9  # of a lag, so that a step which equals the lag but for rounding is not halved


class NoisyExperiment:
    """An experiment with its noise. `grid` chooses steps for it, and `trials` follows it."""

    def __init__(self, experiment: Experiment, starts: np.ndarray, usual: np.ndarray, scale: np.ndarray) -> None:
        """The trials begin at the `starts` (orbits, n), and go to states such as the `usual` ones (N, n).

        The `scale` (n,) says how far each state moves.
        """
        self.experiment = experiment
        self.scale = scale
        ode = experiment.ode
        drive = experiment.drive

        n = len(scale)
        limits = np.full((ode.size, 2), np.nan)
        limits[:n] = experiment.problem.ranges[:n]
        probes = experiment.first_values(probes_about(usual, scale))
        first_rows = _after_events_at_zero(experiment, starts)
        boundaries = system_boundaries(ode, drive, first_rows, probes, limits, experiment.duration)

        stops = np.union1d(experiment.stops, experiment.event_times)
        flow = true_flow(ode, drive, experiment.padded_scale(scale), stops)
        self.sde = stochastic_flow(ode, drive, flow, boundaries)

    def grid(self, usual: np.ndarray, times: np.ndarray, pilot: bool = False) -> np.ndarray:
        """Return steps that resolve the field and the noise at the usual states (N, n). The grid holds the times.

        A `pilot` gets longer steps. No step is longer than a lag that it does not neglect.
        """
        experiment = self.experiment
        stride = 1 + len(usual) // _PROBES
        probes = experiment.first_values(usual[::stride])
        points = experiment.drive.points(np.linspace(0, times[-1], len(probes)), probes)
        rate = usual_rate(fastest_rates(experiment.ode, points))
        if pilot:
            rate /= _PILOT_PACE
        grid = noisy_grid(self.sde, probes, rate, times, limit_kicks=not pilot)

        lags = self._resolved_lags(grid)
        if not lags:
            return grid
        shortest_lag = min(delay.lag for delay in lags)
        counts = np.ceil(np.diff(grid) / shortest_lag - _STEP_SLACK)
        finer_grid, _ = subdivided(grid, counts.clip(1).astype(int))
        return finer_grid

    def _resolved_lags(self, grid: np.ndarray) -> list[Lag]:
        """Return the delays of states that are not negligible beside the grid's longest step."""
        if not self.experiment.state_lags:
            return []
        negligible = _NEGLIGIBLE_LAG * np.diff(grid).max()
        return [delay for delay in self.experiment.state_lags if delay.lag > negligible]

    def trials(
        self, starts: np.ndarray, grid: np.ndarray, times: np.ndarray, wiener: Wiener, kicks: Sequence[Change] = ()
    ) -> TrueOrbits:
        """Return one trial from each of the starts (trials, n), at the times.

        The grid must hold the times, and those of the events and the kicks. `wiener` gives the increments for each run
        of steps in turn, as an array (steps, trials, ...).
        """
        first_values = self.experiment.first_values(starts)
        lags = self._resolved_lags(grid)
        if lags:
            delayed_trials = [_DelayedTrial(self, first, grid, lags) for first in first_values]
            solve_segment = _solver_with_delays(delayed_trials, grid, wiener, lags)
        else:
            solve_segment = _solver_without_delays(self.sde, grid, wiener)

        solution = across_changes(solve_segment, first_values, times, self.experiment.changes(kicks))

        if lags:
            pasts = [trial.past() for trial in delayed_trials]
        else:
            pasts = [{} for _ in starts]
        states = solution.values[..., : starts.shape[1]]
        return TrueOrbits(states=states, failures=solution.failures, pasts=pasts, scale=self.scale)


def _after_events_at_zero(experiment: Experiment, starts: np.ndarray) -> np.ndarray:
    """Return the values y (orbits, d) with which the first step begins."""

    def never_called(*_: np.ndarray) -> Solution:
        raise AssertionError("no time passes")

    solution = across_changes(never_called, experiment.first_values(starts), np.zeros(1), experiment.changes(kicks=()))
    return solution.values[:, 0]


def _solver_without_delays(sde: StochasticFlow, grid: np.ndarray, wiener: Wiener) -> SegmentSolver:
    """Return a solver that follows all trials together."""

    def solve_segment(y: np.ndarray, times: np.ndarray, is_alive: np.ndarray) -> Solution:
        # Increments are drawn for the failed trials too, so that each trial keeps its own noise.
        def wiener_of_alive(steps: np.ndarray) -> np.ndarray:
            return wiener(steps)[:, is_alive]

        return stochastic.solve(sde, y[is_alive], grid, times, wiener_of_alive, y.shape[1])

    return solve_segment


def _solver_with_delays(
    trials: Sequence["_DelayedTrial"], grid: np.ndarray, wiener: Wiener, lags: Sequence[Lag]
) -> SegmentSolver:
    """Return a solver that goes a lag at a time, and one trial after the other, since each has a past of its own."""
    shortest_lag = min(delay.lag for delay in lags)

    def solve_segment(y: np.ndarray, times: np.ndarray, is_alive: np.ndarray) -> Solution:
        # Both `begin` and `end` are indices into the grid.
        begin, segment_end = np.searchsorted(grid, times[[0, -1]])
        alive: list[int] = np.flatnonzero(is_alive).tolist()
        failures: dict[int, str | None] = dict.fromkeys(alive)
        for number in alive:
            trials[number].values[begin] = y[number]

        while begin < segment_end:
            last_within_lag = np.searchsorted(grid, grid[begin] + shortest_lag, "right") - 1
            end = int(np.clip(last_within_lag, begin + 1, segment_end))
            increments = wiener(np.diff(grid[begin : end + 1]))
            for number in alive:
                if not failures[number]:
                    failures[number] = trials[number].advance(begin, end, increments[:, [number]])
            begin = end

        rows = np.searchsorted(grid, times)
        states = np.array([trials[number].values[rows] for number in alive])
        return Solution(states, list(failures.values()), stiff=False)

    return solve_segment


class _DelayedTrial:
    """One noisy trial with its values at every step so far. Between two steps it is taken to run straight."""

    def __init__(self, noisy: NoisyExperiment, first: np.ndarray, grid: np.ndarray, lags: Sequence[Lag]) -> None:
        """The trial begins with the values `first` (d,). A delay that is not among the `lags` is taken as 0."""
        self.sde = noisy.sde
        self.experiment = noisy.experiment
        self.grid = grid
        self.lags = lags
        self.histories = self.experiment.state_histories(first)
        self.values = np.full((len(grid), len(first)), np.nan)

    def past(self) -> dict[str, Signal]:
        """Return each delayed state as a signal, from its history to the end of the grid."""
        return {name: self._delayed_state(name, lag=0.0, rows=slice(None)) for name in self.histories}

    def advance(self, begin: int, end: int, increments: np.ndarray) -> str | None:
        """Follow the trial from one index of the grid to a later one. Return why it fails, or None if it does not."""
        ode = self.experiment.ode
        drive = Drive(ode.inputs, self._signals_from(begin))

        def rate(times: np.ndarray, states: np.ndarray) -> np.ndarray:
            return ode.field(drive.points(times, states))

        sde = replace(self.sde, drive=drive, flow=replace(self.sde.flow, rate=rate))
        times = self.grid[begin : end + 1]
        solution = stochastic.solve(sde, self.values[[begin]], times, times, stochastic.replayed(increments), ode.size)
        self.values[begin : end + 1] = solution.states[0]
        return solution.failures[0]

    def _signals_from(self, begin: int) -> dict[str, Signal]:
        """Return the signals of all inputs, which hold for one lag from that index of the grid on."""
        signals = dict(self.experiment.signals)
        for delay in self.lags:
            one_lag_back = int(np.searchsorted(self.grid, self.grid[begin] - delay.lag))
            rows = slice(max(one_lag_back - 1, 0), begin + 1)
            past = self._delayed_state(delay.variable, delay.lag, rows)
            signals.update(DelayInputs.of(delay).reading(past))
        return signals

    def _delayed_state(self, name: str, lag: float, rows: slice) -> Shifted:
        """Return that state as it was `lag` ago, from its history and from those rows of the grid."""
        column = self.experiment.ode.states.index(name)
        since_zero = Sampled(times=self.grid[rows], values=self.values[rows, column])
        return Shifted(before=self.histories[name], after=since_zero, lag=lag)


def noisy_trials(experiment: Experiment, starts: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> TrueOrbits:
    """Return one trial from each of the starts (trials, n), on steps that a few rough trials have chosen."""
    usual = _usual_states(experiment, starts, end=times[-1])
    half_ranges = np.ptp(usual, axis=0) / 2
    scale = np.where(half_ranges > 0, half_ranges, guessed_scale(usual))

    noisy = NoisyExperiment(experiment, starts, usual, scale)
    grid = noisy.grid(usual, times)
    return noisy.trials(starts, grid, times, noisy.sde.wiener(len(starts), rng))


def _usual_states(experiment: Experiment, starts: np.ndarray, end: float) -> np.ndarray:
    """Return states (N, n) that the trials are likely to visit, from orbits without noise and then from pilots."""
    chosen = np.linspace(0, len(starts) - 1, _PILOTS).astype(int)
    pilot_starts = starts[chosen]
    times = np.linspace(0, end, _PILOT_ROWS)

    without_noise = experiment.orbits(np.unique(pilot_starts, axis=0), times, tolerance=_PILOT_TOLERANCE)
    usual = _with_visited_states(pilot_starts, without_noise)

    noisy = NoisyExperiment(experiment, starts, usual, guessed_scale(usual))
    wiener = noisy.sde.wiener(_PILOTS, random_stream(0, "pilots"))
    pilots = noisy.trials(pilot_starts, noisy.grid(usual, times, pilot=True), times, wiener)
    return _with_visited_states(usual, pilots)


def _with_visited_states(known: np.ndarray, orbits: TrueOrbits) -> np.ndarray:
    """Return the known states (N, n), and after them those of the orbits that have not failed."""
    completed = [states for states, failure in zip(orbits.states, orbits.failures) if not failure]
    return np.concatenate([known, *completed])
