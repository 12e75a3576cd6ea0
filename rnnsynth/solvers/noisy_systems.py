"""A noisy system's own trials."""

import numpy as np

from rnnsynth.solvers import stochastic, tapes
from rnnsynth.solvers.equations import system_flow
from rnnsynth.solvers.noisy_steps import noisy_grid
from rnnsynth.solvers.stochastic import CompiledDrift, StochasticFlow
from rnnsynth.systems.boundaries import Boundaries, find_boundaries
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive
from rnnsynth.systems.system import System

_PROBES = 200
_ROWS = 2001  # of a trial that marks out a region, so that a brief spike shows
_COARSER = 5  # times the usual step, and no limit on a kick, as these trials only mark out a region
_MOST_STEPS, _FEWEST_TRIALS = 5_000_000, 4  # of all trials together, which is some seconds


def probes_about(usual: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(N, n): states scattered about the usual ones by up to their scale, as noise may take them."""
    rng = random_stream(0, "probes")
    return usual[rng.integers(len(usual), size=_PROBES)] + scale * rng.uniform(-1, 1, (_PROBES, len(scale)))


def system_boundaries(
    system: System, drive: Drive, starts: np.ndarray, probes: np.ndarray, duration: float
) -> Boundaries:
    times = np.linspace(0, duration, len(probes))
    return find_boundaries(system.field, system.noise, starts, drive.points(times, probes), times, system.ranges)


def stochastic_flow(system: System, drive: Drive, usual: np.ndarray, scale: np.ndarray) -> StochasticFlow:
    """`usual` are states (N, n) that its orbits visit."""
    n, k, linear = system.size, len(system.inputs), np.hstack([system.coupling, system.additive])
    compiled = None
    if system.symbolic:
        tape = tapes.drift_tape(linear, system.parts, np.empty(0))
        compiled = CompiledDrift(tape, np.empty((n, 0)), np.empty((0, k)), np.empty(0))
    boundaries = system_boundaries(system, drive, system.starts(drive), probes_about(usual, scale), system.duration)
    flow = system_flow(system, drive, scale, system.duration)
    return StochasticFlow(flow, drive, system.noise, boundaries, np.empty((0, n)), compiled)


def fastest_rate(system: System, points: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(system.jacobian(points), posinf=0, neginf=0))).max())


def noisy_orbits(
    system: System, drive: Drive, usual: np.ndarray, scale: np.ndarray, trials: int, rng: np.random.Generator
) -> np.ndarray:
    """(trials, times, variables), from its starts in turn, without the trials that fail.

    `usual` are points (N, variables) that its orbits visit without noise.
    """
    n, rate = system.size, fastest_rate(system, usual) / _COARSER
    sde, ends = stochastic_flow(system, drive, usual[:, :n], scale), np.linspace(0, system.duration, _ROWS)
    grid = noisy_grid(sde, usual[:, :n], rate, ends, limit_kicks=False)
    asked, trials = trials, min(trials, max(_MOST_STEPS // len(grid), _FEWEST_TRIALS))
    times = grid[:: max(len(grid) * trials // (asked * _ROWS), 1)]  # fewer and longer trials give as many points
    solution = stochastic.solve(
        sde, np.resize(system.starts(drive), (trials, n)), grid, times, sde.wiener(trials, rng), n
    )
    return np.array(
        [drive.points(times, path) for path, failure in zip(solution.states, solution.failures) if not failure]
    )
