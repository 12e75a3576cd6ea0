"""A network with its system's noise. That enters every unit through [I; B], as the drive does, so η - B ω never feels
it and the outputs obey dω = F(ω) dt + G(ω) dW."""

from collections.abc import Sequence

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow, state_scale
from rnnsynth.simulation.runs import NetworkRun, Past
from rnnsynth.solvers import stochastic, tapes
from rnnsynth.solvers.flow import Solution
from rnnsynth.solvers.noisy_steps import noisy_grid, usual_rate
from rnnsynth.solvers.noisy_systems import probes_about, system_boundaries, timed_probes
from rnnsynth.solvers.stochastic import CompiledDrift, StochasticFlow, Wiener
from rnnsynth.systems.boundaries import find_boundaries
from rnnsynth.systems.noise import NoiseTerm
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive

_PROBES = 200
_FIT_ERROR = 1e-4  # of the largest rate: a network's drift on a boundary that stands for none


def _probes(network: Weights, starts: np.ndarray, drive: Drive) -> np.ndarray:
    """(N, outputs + inputs)."""
    if network.region:
        return network.region.uniform(_PROBES, random_stream(0, "steps"))
    states = probes_about(starts, state_scale(network)[: starts.shape[1]])
    return drive.points(np.zeros(len(states)), states)


def network_sde(
    network: Weights, source: FittedSystem | Sequence[NoiseTerm], starts: np.ndarray, drive: Drive, duration: float
) -> StochasticFlow:
    """`source` is the fitted system, or only its noise where the field is not known."""
    n, probes = len(network.coordinates.names), _probes(network, starts, drive)
    if isinstance(source, FittedSystem):
        noise: Sequence[NoiseTerm] = source.noise
        boundaries = system_boundaries(source, drive, starts, probes[:, :n], source.ranges[:n], duration)
    else:
        noise = source
        points, times = timed_probes(noise, drive, probes[:, :n], duration)
        no_limits = np.full((n, 2), np.nan)
        boundaries = find_boundaries(network.output_field, noise, starts, points, times, no_limits, _FIT_ERROR)
    tape = tapes.drift_tape(np.hstack([network.E, network.D]), (), network.constant)
    compiled = CompiledDrift(tape, network.A, network.B_in, network.bias, 1 / network.tau, network.sigma.kernel)
    return StochasticFlow(network_flow(network, drive, duration), drive, noise, boundaries, network.B, compiled)


def network_grid(network: Weights, sde: StochasticFlow, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
    probes = _probes(network, starts, sde.drive)
    rates = np.abs(np.linalg.eigvals(network.output_jacobian(probes))).max(axis=1)
    rate = usual_rate(rates, leak=1 / network.tau)
    return noisy_grid(sde, network.start(probes[:, : len(network.coordinates.names)]), rate, times)


class NoisyRun:
    """A network's noisy trials under one treatment. They share a `grid` of steps, which holds the times."""

    def __init__(
        self, run: NetworkRun, source: FittedSystem | Sequence[NoiseTerm], starts: np.ndarray, times: np.ndarray
    ) -> None:
        self.run, translation = run, run.translation
        firsts = translation.first_states(starts)
        self.rows = translation.rows(times)
        self.sde = network_sde(run.network, source, firsts, translation.drive, times[-1])
        self.grid = network_grid(run.network, self.sde, firsts, self.rows)

    def trials(
        self,
        starts: np.ndarray,
        times: np.ndarray,
        wiener: Wiener,
        grid: np.ndarray | None = None,
        past: Past | None = None,
        hidden: bool = False,
    ) -> Solution:
        """From the first of the times, which must lie on the grid. Another `grid` must hold the run's own."""
        network, steps = self.run.network, self.grid if grid is None else grid

        def solve(states: np.ndarray, rows: np.ndarray) -> Solution:
            units = network.start(states, rows[0])
            return stochastic.solve(self.sde, units, steps, rows, wiener, self.run.kept(hidden))

        rows = times
        if network.coordinates.circles:
            rows = np.union1d(times, self.rows[(self.rows > times[0]) & (self.rows < times[-1])])
        return self.run.translation.follow(solve, starts, times, rows, past)
