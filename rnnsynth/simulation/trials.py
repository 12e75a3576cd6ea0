"""A network with its system's noise. That enters every unit through [I; B], as the drive does, so η - B ω never feels
it and the outputs obey dω = F(ω) dt + G(ω) dW."""

from collections.abc import Sequence

import numpy as np

from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow, state_scale
from rnnsynth.solvers import stochastic, tapes
from rnnsynth.solvers.flow import Solution
from rnnsynth.solvers.noisy_steps import noisy_grid
from rnnsynth.solvers.noisy_systems import probes_about, system_boundaries
from rnnsynth.solvers.stochastic import CompiledDrift, StochasticFlow
from rnnsynth.systems.boundaries import find_boundaries
from rnnsynth.systems.noise import NoiseTerm
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive
from rnnsynth.systems.system import System

_PROBES = 200
_USUAL = 0.9  # the quantile of the region's fastest rates that sets the step; its corners are seldom visited
_FIT_ERROR = 1e-4  # of the largest rate: a network's drift on a boundary that stands for none


def _probes(network: Weights, starts: np.ndarray, drive: Drive) -> np.ndarray:
    """(N, outputs + inputs)."""
    if network.region:
        return network.region.uniform(_PROBES, random_stream(0, "steps"))
    states = probes_about(starts, state_scale(network)[: starts.shape[1]])
    return drive.points(np.zeros(len(states)), states)


def network_sde(
    network: Weights, source: System | Sequence[NoiseTerm], starts: np.ndarray, drive: Drive, duration: float
) -> StochasticFlow:
    """`source` is the fitted system, or only its noise where the field is not known."""
    n, probes = len(network.outputs), _probes(network, starts, drive)
    if isinstance(source, System):
        noise: Sequence[NoiseTerm] = source.noise
        boundaries = system_boundaries(source, drive, starts, probes[:, :n], duration)
    else:
        noise, times, unknown = source, np.linspace(0, duration, len(probes)), np.full((n, 2), np.nan)
        boundaries = find_boundaries(network.output_field, noise, starts, probes, times, unknown, _FIT_ERROR)
    tape = tapes.drift_tape(np.hstack([network.E, network.D]), (), network.constant)
    compiled = CompiledDrift(tape, network.A, network.B_in, network.bias, 1 / network.tau, network.sigma.kernel)
    return StochasticFlow(network_flow(network, drive, duration), drive, noise, boundaries, network.B, compiled)


def network_grid(network: Weights, sde: StochasticFlow, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
    probes = _probes(network, starts, sde.drive)
    rates = np.abs(np.linalg.eigvals(network.output_jacobian(probes))).max(axis=1)
    # The leak of η - B ω, which is constant, needs only to stay stable.
    rate = max(float(np.quantile(rates, _USUAL)), 0.03 * max(rates.max(), 1 / network.tau))
    return noisy_grid(sde, network.start(probes[:, : len(network.outputs)]), rate, times)


def noisy_trials(
    network: Weights,
    source: System | Sequence[NoiseTerm],
    starts: np.ndarray,
    times: np.ndarray,
    drive: Drive,
    seed: int,
    kept: int,
) -> Solution:
    sde = network_sde(network, source, starts, drive, times[-1])
    wiener = sde.wiener(len(starts), random_stream(seed, "trials"))
    return stochastic.solve(sde, network.start(starts), network_grid(network, sde, starts, times), times, wiener, kept)
