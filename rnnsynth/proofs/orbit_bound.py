"""A bound of the distance between a system's orbit and its network's, from Grönwall's inequality.

While both are in the box, d|ω - q|/dt ≤ μ |ω - q| + ε(t). Here μ bounds the logarithmic norm of the Jacobian, and
ε(t) is the proved E_max plus the leak and the hidden drift that the fit does not cover.
"""

import time
from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import basis_for, variables
from rnnsynth.network.network import Network
from rnnsynth.proofs.enclosures import is_continuous, program_models
from rnnsynth.proofs.fit_error import NotProved, outer_box, provable
from rnnsynth.proofs.search import bound_maximum
from rnnsynth.proofs.signals import inputs_inside_until
from rnnsynth.solvers.flow import STIFF_TOLERANCE, TOLERANCE
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.regions import Region
from rnnsynth.systems.system import System

_MAX_SPLITS = 1500
_MAX_VARIABLES = 16


def prove_log_norm(system: System, region: Region, time_limit: float) -> float:
    """An upper bound of the largest eigenvalue of (J + Jᵀ)/2 over the box: a one-sided Lipschitz constant.

    A piece counts as unbounded until the field is proved continuous on it, since J says nothing of a jump.
    """
    box, system = outer_box(system, region), provable(system)
    fields = [part.field for part in system.parts if isinstance(part.field, SymbolicField)]
    if len(fields) < len(system.parts) or len(system.variables) > _MAX_VARIABLES:
        raise NotProved(f"the orbit bound needs equations with at most {_MAX_VARIABLES} variables")
    basis = basis_for(len(system.variables), 2)

    def enclose(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = variables(basis, low, high)
        entries = {
            (i, j): x[0].like(Ball(value, 2 * UNIT * abs(value)))
            for (i, j), value in np.ndenumerate(system.coupling)
            if value
        }
        known = np.ones(len(low), dtype=bool)
        for part, field in zip(system.parts, fields):
            own = [x[column] for column in part.columns]
            known &= is_continuous(field.values, own)
            slopes = program_models(field.derivatives, own)
            for (i, j), slope in zip(field.entries, slopes):
                place = part.columns[i], part.columns[j]
                entries[place] = entries[place] + slope if place in entries else slope
        centre, radius = np.zeros((2, len(low), system.size, system.size))
        for (i, j), entry in entries.items():
            twice = (entry + entries[j, i] if (j, i) in entries else entry).range
            centre[:, i, j] = centre[:, j, i] = twice.centre / 2
            radius[:, i, j] = radius[:, j, i] = twice.radius / 2
        known &= np.isfinite((centre + radius).sum(axis=(1, 2)))
        top, spread = (np.linalg.eigvalsh(np.where(known[:, None, None], m, 0))[:, -1] for m in (centre, radius))
        # Weyl's inequality, and an allowance for the backward error of the eigenvalue solver.
        bounds = top + up(spread + 1e-12 * (np.abs(centre) + radius).sum(axis=(1, 2)))
        return np.where(known, bounds, np.inf), np.where(
            known & (spread < np.abs(top)), top, np.minimum(top, top - spread)
        )

    def target(attained: float, _: int) -> float:
        return attained + 0.01 * abs(attained) + 1e-3 / system.duration

    bound = bound_maximum(enclose, box.low, box.high, target, time.monotonic() + time_limit, 64, _MAX_SPLITS).bound
    if not np.isfinite(bound):
        raise NotProved("the field may jump, or its slope is unbounded, so it has no Lipschitz constant")
    return bound


@dataclass(frozen=True)
class OrbitBound:
    curve: np.ndarray  # at the comparison's times; inf where it overflows
    holds_until: float  # for every one of the spec's orbits
    for_all_time: float | None


def orbit_bound(
    system: System, network: Network, region: Region, orbits: Comparison, e_max: float, log_norm: float
) -> OrbitBound:
    n, times = system.size, orbits.times
    farthest = np.linalg.norm(np.maximum(np.abs(region.low), np.abs(region.high))[:n])
    steady = e_max + (farthest / network.tau if network.form == "paper" else 0.0)
    shift = np.abs(network.theta - network.tau * network.bias) + 4 * UNIT * np.abs(network.theta)
    drift = network.sigma.max_slope * np.linalg.norm(np.abs(network.A) @ shift)
    # Room for the solver's own error, so that the bound also holds for the computed orbits.
    solver = 100 * (
        (STIFF_TOLERANCE if orbits.stiff else TOLERANCE) * np.linalg.norm(region.half[:n]) + UNIT * farthest
    )
    steady += solver * len(times) / system.duration / 100
    with np.errstate(over="ignore"):
        growth = np.expm1(log_norm * times) / log_norm if log_norm else times
        curve = up(
            solver * np.exp(max(log_norm, 0) * times) + (steady - drift * np.expm1(-times / network.tau)) * growth
        )

    inside = times <= inputs_inside_until(provable(system), outer_box(system, region), times)
    limit = float(up(solver + (steady + drift) / -log_norm)) if log_norm < 0 and not system.inputs else None
    for states in orbits.true:
        points = orbits.points(states)
        bend = np.pad(
            np.abs(np.diff(states, 2, axis=0)), ((1, 1), (0, 0)), mode="edge"
        )  # how far it strays between samples
        room = (np.minimum(states - region.low[:n], region.high[:n] - states) - bend).min(axis=1)
        inside &= (room > np.append(curve[1:], curve[-1])) & region.contains(points)
        # In a contraction the speed decays like exp(μ t), so the rest of the orbit is at most speed/|μ| long.
        if limit and not room[-1] > np.linalg.norm(system.field(points[-1:])) / -log_norm + limit:
            limit = None
    until = float(times[-1] if inside.all() else times[max(int(inside.argmin()) - 1, 0)])
    return OrbitBound(curve, until, limit if inside.all() else None)
