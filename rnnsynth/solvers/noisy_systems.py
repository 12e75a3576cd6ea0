"""A noisy system of equations as a stochastic flow, and the probes from which its boundaries and steps are judged.

A probe is a state where the trials may go. A point is a state together with the inputs at some time.
"""

from collections.abc import Sequence

import numpy as np

from rnnsynth.solvers import tapes
from rnnsynth.solvers.flow import Flow
from rnnsynth.solvers.grids import midpoints, strictly_between
from rnnsynth.solvers.stochastic import CompiledDrift, StochasticFlow
from rnnsynth.systems.boundaries import Boundaries, find_boundaries
from rnnsynth.systems.noise import NoiseTerm, noise_switches
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive

_PROBES = 200  # each costs a Jacobian and its eigenvalues. Far fewer could miss where the field is steep
_MOST_PHASES = 4000  # between two switches, in which a boundary is tried. More are thinned out, to bound the work


def probes_about(usual: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return states (N, n) that are scattered about the usual ones by up to their scale, as noise may take them."""
    rng = random_stream(0, "probes")
    centres = usual[rng.integers(len(usual), size=_PROBES)]
    offsets = scale * rng.uniform(-1, 1, (_PROBES, len(scale)))
    return centres + offsets


def timed_probes(
    noise: Sequence[NoiseTerm], drive: Drive, probes: np.ndarray, duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return points (N, variables) and their times (N,), at which to try whether a face is a boundary.

    The times are evenly spaced, with one more in each phase between two switches of the drive or of the noise.
    Otherwise a brief pulse would be missed, and a state that only this pulse can move would count as stuck for good.
    """
    switches = np.concatenate([drive.stops(0, duration), noise_switches(noise, drive, probes[0], 0, duration)])
    phase_edges = np.union1d([0, duration], strictly_between(switches, 0, duration))
    phase_middles = midpoints(phase_edges)
    stride = 1 + len(phase_middles) // _MOST_PHASES

    times = np.concatenate([np.linspace(0, duration, len(probes)), phase_middles[::stride]])
    states = np.resize(probes, (len(times), probes.shape[1]))  # the probes, repeated as often as needed
    return drive.points(times, states), times


def system_boundaries(
    system: Ode, drive: Drive, starts: np.ndarray, probes: np.ndarray, limits: np.ndarray, duration: float
) -> Boundaries:
    """Return the values that the system's noisy states cannot pass.

    `probes` (N, n) are states where the trials go, and `limits` (n, 2) are those of the spec's domain.
    """
    points, times = timed_probes(system.noise, drive, probes, duration)
    return find_boundaries(system.field, system.noise, starts, points, times, limits)


def stochastic_flow(system: Ode, drive: Drive, flow: Flow, boundaries: Boundaries) -> StochasticFlow:
    """Return the system with its noise, given its `flow` without the noise. It has no hidden units."""
    n = system.size
    k = len(system.inputs)
    compiled = None
    if system.symbolic:
        linear = np.hstack([system.coupling, system.additive])
        tape = tapes.drift_tape(linear, system.parts, constant=np.empty(0))
        compiled = CompiledDrift(tape, A=np.empty((n, 0)), B_in=np.empty((0, k)), bias=np.empty(0))
    return StochasticFlow(flow, drive, system.noise, boundaries, B=np.empty((0, n)), compiled=compiled)


def fastest_rates(system: Ode, points: np.ndarray) -> np.ndarray:
    """Return the spectral radius (N,) of the Jacobian at each point. Entries that are not finite count as zero."""
    jacobians = np.nan_to_num(system.jacobian(points), posinf=0, neginf=0)
    return np.abs(np.linalg.eigvals(jacobians)).max(axis=1)


def fastest_rate(system: Ode, points: np.ndarray) -> float:
    return float(fastest_rates(system, points).max())
