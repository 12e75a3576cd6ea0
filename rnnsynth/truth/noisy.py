"""The true trials of a problem with noise, on a given grid of steps and with given random numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rnnsynth.solvers import stochastic
from rnnsynth.solvers.flow import Solution
from rnnsynth.solvers.grids import subdivided
from rnnsynth.solvers.noisy_steps import noisy_grid, usual_rate
from rnnsynth.solvers.noisy_systems import fastest_rates, probes_about, stochastic_flow, system_boundaries
from rnnsynth.solvers.stochastic import StochasticFlow, Wiener
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive, Sampled, Shifted, Signal, constant
from rnnsynth.truth.event_loop import Change, Followed, across_changes
from rnnsynth.truth.experiment import Experiment, TrueOrbits, guessed_scale, true_flow
from rnnsynth.truth.problem import delay_inputs

_PILOTS, _PILOT_ROWS = 16, 201  # rough trials that show where the noise leads, and so how short the steps must be
_PILOT_PACE = 5  # times the usual step
_PROBES = 200
_NEGLIGIBLE_LAG = 0.1  # of a step. Taking such a lag as 0 errs less than the step itself does


class NoisyExperiment:
    def __init__(self, experiment: Experiment, starts: np.ndarray, usual: np.ndarray, scale: np.ndarray) -> None:
        """`starts` (orbits, n) and `usual` (N, n) are where its trials begin and go, and `scale` (n,) how far."""
        self.experiment, self.scale = experiment, scale
        ode, drive, problem = experiment.ode, experiment.drive, experiment.problem
        padded = experiment.padded_scale(scale)
        limits = np.full((ode.size, 2), np.nan)
        limits[: len(scale)] = problem.ranges[: len(scale)]
        probes = experiment.first_values(probes_about(usual, scale))
        after_first_events = across_changes(_no_solver, experiment.first_values(starts), np.zeros(1), self._changes())
        boundaries = system_boundaries(ode, drive, after_first_events.values[:, 0], probes, limits, experiment.duration)
        flow = true_flow(ode, drive, padded, np.union1d(experiment.stops, experiment.event_times))
        self.sde = stochastic_flow(ode, drive, flow, boundaries)

    def _changes(self, kicks: Sequence[Change] = ()) -> list[Change]:
        return self.experiment.changes(kicks)

    def grid(self, usual: np.ndarray, times: np.ndarray, pilot: bool = False) -> np.ndarray:
        """Steps that resolve the field and the noise at the (N, n) usual states. It holds the times."""
        experiment = self.experiment
        probes = experiment.first_values(usual[:: 1 + len(usual) // _PROBES])
        points = experiment.drive.points(np.linspace(0, times[-1], len(probes)), probes)
        rate = usual_rate(fastest_rates(experiment.ode, points)) / (_PILOT_PACE if pilot else 1)
        grid = noisy_grid(self.sde, probes, rate, times, limit_kicks=not pilot)
        lags = self._felt_lags(grid)
        if not lags:
            return grid
        return subdivided(grid, np.ceil(np.diff(grid) / min(lags) - 1e-9).clip(1).astype(int))[0]

    def _felt_lags(self, grid: np.ndarray) -> list[float]:
        return [each.lag for each in self.experiment.state_lags if each.lag > _NEGLIGIBLE_LAG * np.diff(grid).max()]

    def trials(
        self, starts: np.ndarray, grid: np.ndarray, times: np.ndarray, wiener: Wiener, kicks: Sequence[Change] = ()
    ) -> TrueOrbits:
        """From the (trials, n) starts. The grid must hold the times, and those of the events and the kicks."""
        firsts, n = self.experiment.first_values(starts), starts.shape[1]
        if self._felt_lags(grid):
            pasts = [_Past(self, first, grid) for first in firsts]
            followed = self._delayed(pasts, firsts, grid, times, wiener, kicks)
            return TrueOrbits(followed.values[..., :n], followed.failures, [p.signals() for p in pasts], self.scale)

        def between(y: np.ndarray, rows: np.ndarray, whole: np.ndarray) -> Solution:
            def of_whole(steps: np.ndarray) -> np.ndarray:
                return wiener(steps)[:, whole]

            return stochastic.solve(self.sde, y[whole], grid, rows, of_whole, y.shape[1])

        followed = across_changes(between, firsts, times, self._changes(kicks))
        return TrueOrbits(followed.values[..., :n], followed.failures, [{} for _ in starts], self.scale)

    def _delayed(
        self,
        pasts: Sequence["_Past"],
        firsts: np.ndarray,
        grid: np.ndarray,
        times: np.ndarray,
        wiener: Wiener,
        kicks: Sequence[Change],
    ) -> Followed:
        """Each trial has a past of its own, so they are followed one after the other, a lag at a time."""
        shortest = min(self._felt_lags(grid))

        def between(y: np.ndarray, rows: np.ndarray, whole: np.ndarray) -> Solution:
            first, last = np.searchsorted(grid, rows[[0, -1]])
            trials: list[int] = np.flatnonzero(whole).tolist()
            failures: dict[int, str | None] = dict.fromkeys(trials)
            for trial in trials:
                pasts[trial].values[first] = y[trial]
            while first < last:
                end = int(np.clip(np.searchsorted(grid, grid[first] + shortest, "right") - 1, first + 1, last))
                increments = wiener(np.diff(grid[first : end + 1]))
                for trial in trials:
                    failures[trial] = failures[trial] or pasts[trial].advance(first, end, increments[:, [trial]])
                first = end
            states = np.array([pasts[trial].values[np.searchsorted(grid, rows)] for trial in trials])
            return Solution(states, list(failures.values()), stiff=False)

        return across_changes(between, firsts, times, self._changes(kicks))


def _no_solver(*_: np.ndarray) -> Solution:
    raise AssertionError("no time passes")


class _Past:
    """One noisy trial at every step so far. Between two steps it is taken to run straight."""

    def __init__(self, noisy: NoisyExperiment, first: np.ndarray, grid: np.ndarray) -> None:
        self.sde, self.experiment, self.grid = noisy.sde, noisy.experiment, grid
        self.lags = [each for each in self.experiment.state_lags if each.lag in noisy._felt_lags(grid)]
        self.histories = self.experiment.state_histories(first)
        self.values = np.full((len(grid), len(first)), np.nan)

    def _shifted(self, name: str, lag: float, rows: slice) -> Shifted:
        known = Sampled(self.grid[rows], self.values[rows, self.experiment.ode.states.index(name)])
        return Shifted(self.histories[name], known, lag)

    def signals(self) -> dict[str, Signal]:
        return {name: self._shifted(name, 0.0, slice(None)) for name in self.histories}

    def advance(self, first: int, last: int, increments: np.ndarray) -> str | None:
        """From one point of the grid to a later one. Returns why the trial fails, if it does."""
        signals = dict(self.experiment.signals)
        for each in self.lags:
            oldest = max(int(np.searchsorted(self.grid, self.grid[first] - each.lag)) - 1, 0)
            delayed = self._shifted(each.variable, each.lag, slice(oldest, first + 1))
            signals.update(zip(delay_inputs(each), (delayed, constant(0.0), constant(0.0))))
        ode = self.experiment.ode
        drive = Drive(ode.inputs, signals)

        def rate(times: np.ndarray, states: np.ndarray) -> np.ndarray:
            return ode.field(drive.points(times, states))

        sde: StochasticFlow = replace(self.sde, drive=drive, flow=replace(self.sde.flow, rate=rate))
        rows = self.grid[first : last + 1]
        solution = stochastic.solve(sde, self.values[[first]], rows, rows, stochastic.replayed(increments), ode.size)
        self.values[first : last + 1] = solution.states[0]
        return solution.failures[0]


def noisy_trials(experiment: Experiment, starts: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> TrueOrbits:
    """One trial from each of the (trials, n) starts, on steps that a few rough trials have chosen."""
    few_starts = starts[np.linspace(0, len(starts) - 1, _PILOTS).astype(int)]
    rows = np.linspace(0, times[-1], _PILOT_ROWS)
    usual = _visited(few_starts, experiment.orbits(np.unique(few_starts, axis=0), rows, tolerance=1e-7))
    pilot = NoisyExperiment(experiment, starts, usual, guessed_scale(usual))
    wiener = pilot.sde.wiener(_PILOTS, random_stream(0, "pilots"))
    usual = _visited(usual, pilot.trials(few_starts, pilot.grid(usual, rows, pilot=True), rows, wiener))

    halves = np.ptp(usual, axis=0) / 2
    noisy = NoisyExperiment(experiment, starts, usual, np.where(halves > 0, halves, guessed_scale(usual)))
    return noisy.trials(starts, noisy.grid(usual, times), times, noisy.sde.wiener(len(starts), rng))


def _visited(known: np.ndarray, orbits: TrueOrbits) -> np.ndarray:
    """(N, n): the known states, and those of the orbits that have not failed."""
    whole = [states for states, failure in zip(orbits.states, orbits.failures) if not failure]
    return np.concatenate([known, *whole])
