"""A network with its system's noise.

The noise enters every unit through [I; B], as the drive does. So η - B ω never feels it, and the outputs obey

    dω = F(ω) dt + G(ω) dW

with the network's field F and the system's own G. A `source` of noise is the fitted system, or only its noise where the
field is not known.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow, state_scale
from rnnsynth.simulation.perturbations import follow_perturbed, perturbed_at, switching_times
from rnnsynth.simulation.runs import NetworkRun, Past, recorded_units, strictly_within
from rnnsynth.simulation.spiking import SystemNoise
from rnnsynth.solvers import stochastic, tapes
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import Advance, First, Solution
from rnnsynth.solvers.noisy_steps import noisy_grid, usual_rate
from rnnsynth.solvers.noisy_systems import probes_about, system_boundaries, timed_probes
from rnnsynth.solvers.stochastic import CompiledDrift, StochasticFlow, Wiener
from rnnsynth.systems.boundaries import find_boundaries
from rnnsynth.systems.noise import NoiseTerm
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive

_PROBES = 200  # random points of the region, from which the boundaries and the length of the steps are found
_PROBES_OF_A_CIRCUIT = 4  # for its steps. Its eigenvalues cost far more, and the fastest vary little
_FASTER = 3  # times the intact network's rate, from which a perturbed one gets shorter steps. Heun then errs by 2e-3
_WIDE_DIFFERENCE = 0.1  # of a state's scale, over which the corners of many neurons average out
_FIT_ERROR = 1e-4  # of the largest rate: a network's drift on a boundary that stands for none


def _probes(network: Weights, starts: np.ndarray, drive: Drive) -> np.ndarray:
    """Return points (N, states + inputs) where trials may go: in the region, or without one near the starts."""
    if network.region:
        return network.region.uniform(_PROBES, random_stream(0, "steps"))
    states = probes_about(starts, state_scale(network)[: starts.shape[1]])
    return drive.points(np.zeros(len(states)), states)


def network_sde(
    network: Weights, source: FittedSystem | Sequence[NoiseTerm], starts: np.ndarray, drive: Drive, duration: float
) -> StochasticFlow:
    """Return the stochastic equation of all units, with the boundaries that trials from those starts cannot cross."""
    n = len(network.coordinates.names)
    probe_states = _probes(network, starts, drive)[:, :n]
    if isinstance(source, FittedSystem):
        noise: Sequence[NoiseTerm] = source.noise
        boundaries = system_boundaries(source, drive, starts, probe_states, source.ranges[:n], duration)
    else:  # the network's own field must show the boundaries
        noise = source
        points, times = timed_probes(noise, drive, probe_states, duration)
        no_limits = np.full((n, 2), np.nan)
        boundaries = find_boundaries(network.output_field, noise, starts, points, times, no_limits, _FIT_ERROR)

    flow = network_flow(network, drive, duration)
    compiled = _compiled_drift(network)
    sde = StochasticFlow(flow=flow, drive=drive, noise=noise, boundaries=boundaries, B=network.B, compiled=compiled)
    if network.is_circuit:
        return replace(sde, spread=network.lift[n : network.size])
    return sde


def _compiled_drift(network: Weights) -> CompiledDrift | None:
    if network.neuron:  # whose drift has a solver of its own
        return None
    linear_terms = tapes.drift_tape(np.hstack([network.E, network.D]), (), network.constant)
    return CompiledDrift(
        tape=linear_terms,
        A=network.A,
        B_in=network.B_in,
        bias=network.bias,
        leak=1 / network.tau,
        activation=network.sigma.kernel,
    )


def _smoothed_jacobians(network: Weights, points: np.ndarray) -> np.ndarray:
    """Return the Jacobians (N, n, n) of a spiking network's steady field, by wide differences.

    A steady rate has an infinite slope at the threshold. The balance is left out: the neurons' steps resolve it.
    """
    n = len(network.coordinates.names)
    columns = []
    for state, scale in enumerate(state_scale(network)[:n]):
        shift = _WIDE_DIFFERENCE * scale * np.eye(points.shape[1])[state]
        rise = network.output_field(points + shift) - network.output_field(points - shift)
        columns.append(rise[:, :n] / (2 * shift[state]))
    return np.stack(columns, axis=2)


def _usual_rate(network: Weights, sde: StochasticFlow, starts: np.ndarray) -> float:
    """Return the rate that the steps must resolve, from the Jacobian's spectral radius where trials may go."""
    probes = _probes(network, starts, sde.drive)
    if network.is_circuit:
        probes = probes[:_PROBES_OF_A_CIRCUIT]
    if network.neuron:
        jacobians = _smoothed_jacobians(network, probes)
    else:
        jacobians = network.output_jacobian(probes)
    eigenvalues = np.linalg.eigvals(jacobians)
    spectral_radii = np.abs(eigenvalues).max(axis=1)
    return usual_rate(spectral_radii, leak=1 / network.tau)


def network_grid(network: Weights, sde: StochasticFlow, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the times of the solver's steps, which hold the given times and resolve the network's usual rates."""
    probes = _probes(network, starts, sde.drive)
    probe_units = network.start(probes[:, : len(network.coordinates.names)])
    return noisy_grid(sde, probe_units, _usual_rate(network, sde, starts), times)


class NoisyRun:
    """A network's noisy trials under one treatment. They share a `grid` of steps, which holds the times."""

    def __init__(
        self, run: NetworkRun, source: FittedSystem | Sequence[NoiseTerm], starts: np.ndarray, times: np.ndarray
    ) -> None:
        self.run = run
        translation = run.translation
        first_states = run.resumed_states
        if first_states is None:
            first_states = translation.first_states(starts)
        self.rows = translation.rows(times)
        self.sde = network_sde(run.network, source, first_states, translation.drive, times[-1])
        self.grid = network_grid(run.network, self.sde, first_states, self.rows)
        if run.perturbations:
            self.grid = self._perturbed_grid(first_states)

    def _sde_of(self, network: Weights) -> StochasticFlow:
        """Return the equation of a perturbed network, with the noise and the boundaries of the intact one."""
        if network is self.run.network:
            return self.sde
        flow = network_flow(network, self.sde.drive, self.run.duration)
        return replace(self.sde, flow=flow, compiled=_compiled_drift(network))

    def _perturbed_grid(self, first_states: np.ndarray) -> np.ndarray:
        """Return the grid with each perturbation's ends, and with shorter steps wherever one makes the network faster.

        The steps stay as they are if they can, since the same seed then gives the same noise as without perturbations.
        """
        run = self.run
        edges = switching_times(run.perturbations, self.rows)
        grid = np.union1d(self.grid, edges)
        if run.network.neuron:  # whose own steps are short enough
            return grid
        intact_rate = _usual_rate(run.network, self.sde, first_states)

        for begin, end in pairwise(edges):
            network = perturbed_at(run.network, run.perturbations, (begin + end) / 2)
            sde = self._sde_of(network)
            if _usual_rate(network, sde, first_states) > _FASTER * intact_rate:
                stretch = grid[(grid >= begin) & (grid <= end)]
                grid = np.union1d(grid, network_grid(network, sde, first_states, stretch))
        return grid

    def trials(
        self,
        starts: np.ndarray,
        times: np.ndarray,
        wiener: Wiener,
        grid: np.ndarray | None = None,
        past: Past | None = None,
        hidden: bool = False,
    ) -> Solution:
        """Return a trial from each start at the first of the times, in the user's states.

        The times must lie on the grid. Another `grid` must hold the run's own. With `hidden`, the hidden units are the
        last columns.
        """
        network = self.run.network
        step_times = self.grid if grid is None else grid
        kept = recorded_units(network, hidden)
        membranes = self.run.carried_membranes(len(starts)) if network.neuron else None

        def solver_for(perturbed: Weights) -> Advance:
            if membranes:
                with_noise = replace(membranes, noise=SystemNoise(self.sde, step_times, wiener))
                flow = network_flow(perturbed, self.sde.drive, self.run.duration, with_noise)
                return partial(integrate, flow, observe=First(kept))
            sde = self._sde_of(perturbed)
            return lambda units, rows: stochastic.solve(sde, units, step_times, rows, wiener, kept)

        def solve(states: np.ndarray, rows: np.ndarray) -> Solution:
            units = self.run.first_units(states, rows[0])
            return follow_perturbed(network, self.run.perturbations, solver_for, units, rows, First(kept))

        rows = times
        if network.coordinates.circles:
            rows = np.union1d(times, strictly_within(self.rows, times))
        return self.run.translation.follow(solve, starts, times, rows, past, self.run.resumed_states)
