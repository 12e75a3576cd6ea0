"""A noisy ODE as a stochastic flow."""

from collections.abc import Sequence

import numpy as np

from rnnsynth.solvers import tapes
from rnnsynth.solvers.flow import Flow
from rnnsynth.solvers.stochastic import CompiledDrift, StochasticFlow
from rnnsynth.systems.boundaries import Boundaries, find_boundaries
from rnnsynth.systems.noise import NoiseTerm, noise_switches
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive

_PROBES = 200
_MOST_PHASES = 2000  # between switches, at which a boundary is tried


def probes_about(usual: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(N, n): states scattered about the usual ones by up to their scale, as noise may take them."""
    rng = random_stream(0, "probes")
    return usual[rng.integers(len(usual), size=_PROBES)] + scale * rng.uniform(-1, 1, (_PROBES, len(scale)))


def timed_probes(
    noise: Sequence[NoiseTerm], drive: Drive, probes: np.ndarray, duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points (N, variables) and their times (N,), at which to try whether a face is a boundary.

    The times are even, with one more between each two switches of the drive or of the noise. Otherwise a brief pulse
    would be missed, and a state that only this pulse can move would count as stuck for good.
    """
    switches = np.concatenate([drive.stops(0, duration), noise_switches(noise, drive, probes[0], 0, duration)])
    edges = np.union1d([0, duration], switches[(switches > 0) & (switches < duration)])
    middles = (edges[1:] + edges[:-1]) / 2
    middles = middles[:: 1 + len(middles) // (2 * _MOST_PHASES)]
    times = np.concatenate([np.linspace(0, duration, len(probes)), middles])
    states = np.resize(probes, (len(times), probes.shape[1]))
    return drive.points(times, states), times


def system_boundaries(
    system: Ode, drive: Drive, starts: np.ndarray, probes: np.ndarray, limits: np.ndarray, duration: float
) -> Boundaries:
    """`probes` (N, n) are states where the trials go, and `limits` (n, 2) are those of the spec's domain."""
    points, times = timed_probes(system.noise, drive, probes, duration)
    return find_boundaries(system.field, system.noise, starts, points, times, limits)


def stochastic_flow(system: Ode, drive: Drive, flow: Flow, boundaries: Boundaries) -> StochasticFlow:
    """`flow` is the system's without its noise."""
    n, k = system.size, len(system.inputs)
    compiled = None
    if system.symbolic:
        tape = tapes.drift_tape(np.hstack([system.coupling, system.additive]), system.parts, np.empty(0))
        compiled = CompiledDrift(tape, np.empty((n, 0)), np.empty((0, k)), np.empty(0))
    return StochasticFlow(flow, drive, system.noise, boundaries, np.empty((0, n)), compiled)


def fastest_rates(system: Ode, points: np.ndarray) -> np.ndarray:
    """(N,): the spectral radius of the Jacobian at each point."""
    jacobians = np.nan_to_num(system.jacobian(points), posinf=0, neginf=0)
    return np.abs(np.linalg.eigvals(jacobians)).max(axis=1)


def fastest_rate(system: Ode, points: np.ndarray) -> float:
    return float(fastest_rates(system, points).max())
