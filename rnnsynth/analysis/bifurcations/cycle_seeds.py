"""The first cycle of a branch. It comes from a Hopf point, from a special point of another cycle, or from an orbit.

Where a branch is born, it leaves a known solution y in a known direction, and one short step of the continuation
reaches it. With the phase s from 0 to 1:

    at a Hopf point         y is the fixed point at every phase; the direction is Re(v exp(2πi s)), with J v = iω v
    at a period doubling    y is the cycle run twice; the direction is the mode of the multiplier -1, and its negative
    at a branch point       y is the cycle; the direction is the mode of the multiplier 1, with either sign
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rnnsynth.analysis.bifurcations.collocation import (
    LOG_PERIOD,
    NODES,
    CycleCurve,
    cycle_unknowns,
    node_phases,
)
from rnnsynth.analysis.bifurcations.continuation import CurvePoint, corrected, normalised
from rnnsynth.analysis.bifurcations.family import Family
from rnnsynth.analysis.bifurcations.fixed_point_curve import hopf_frequency
from rnnsynth.analysis.invariants.stable_cycles import find_cycle

# The step from a fixed point or a cycle to one that is born there. It must be short enough for the linear direction to
# hold, and yet leave the solution that the corrector would otherwise fall back to.
FIRST_STEP = 0.004
INTERVALS = 50  # of the mesh, for each large loop of the cycle
_MOST_DOUBLINGS = 2  # each doubling doubles the work, and a cascade has no end
_MESH_ROUNDS = 4  # in which the mesh closes in on the fast parts of a cycle that an orbit has shown
_LOOP_SAMPLES = 2001  # along such a cycle, to count its loops


@dataclass(frozen=True)
class CycleSeed:
    point: CurvePoint
    doublings: int = 0  # how often the period has doubled on the way to it
    both_ways: bool = False  # whether its branch goes on to both sides, and is not born here
    beside_known: bool = False  # whether it is born at a branch point, and so lies close to the branch that it leaves
    hopf: CurvePoint | None = None  # the fixed point at which it is born


def curve_of(cycle: CurvePoint) -> CycleCurve:
    """Return the curve, with the mesh on which this cycle is given."""
    assert isinstance(cycle.curve, CycleCurve)
    return cycle.curve


def _first_cycle(curve: CycleCurve, y: np.ndarray, direction: np.ndarray) -> CurvePoint | None:
    """Return the cycle one short step from y, whose nodes move in the direction (K m, r). None if none is found."""
    tangent = normalised(curve, cycle_unknowns(direction, log_period=0, p=0))
    # The predicted cycle fixes the phase, which a fixed point could not.
    predicted = y + FIRST_STEP * tangent
    return corrected(replace(curve, reference=predicted), y, tangent, FIRST_STEP)


def seeds_at_hopf(family: Family, hopf: CurvePoint) -> list[CycleSeed]:
    """Return the small cycle of the period 2π/ω that is born at a Hopf point, if it is found."""
    fixed_point = hopf.y[:-1]
    frequency = hopf_frequency(hopf)
    eigenvalues, eigenvectors = np.linalg.eig(family.jacobian(fixed_point[None], hopf.p)[0])
    critical = np.abs(eigenvalues - 1j * frequency).argmin()

    mesh = np.linspace(0, 1, INTERVALS + 1)
    rotation = np.exp(2j * np.pi * node_phases(mesh))
    direction = np.outer(rotation, eigenvectors[:, critical]).real

    at_rest = np.tile(fixed_point, len(direction))
    y = cycle_unknowns(at_rest, log_period=np.log(2 * np.pi / frequency), p=hopf.p)
    cycle = _first_cycle(CycleCurve(family, mesh, reference=y), y, direction)
    if cycle is None:
        return []
    return [CycleSeed(cycle, hopf=hopf)]


def seeds_at_period_doubling(parent: CurvePoint, doublings: int) -> list[CycleSeed]:
    """Return the cycle of twice the period, if it is found and the parent's has not doubled too often already."""
    if doublings >= _MOST_DOUBLINGS:
        return []
    curve = curve_of(parent)
    mode = curve.floquet_mode(parent.y, multiplier=-1)
    direction = np.vstack([mode, -mode])

    mesh = np.append(curve.mesh[:-1], 1 + curve.mesh) / 2
    two_turns = np.tile(parent.y[NODES], 2)
    y = cycle_unknowns(two_turns, log_period=parent.y[LOG_PERIOD] + np.log(2), p=parent.p)
    cycle = _first_cycle(CycleCurve(curve.family, mesh, reference=y), y, direction)
    if cycle is None:
        return []
    return [CycleSeed(cycle, doublings=doublings + 1)]


def seeds_at_branch_point(parent: CurvePoint, doublings: int) -> list[CycleSeed]:
    """Return the cycles that are found on the crossing branch, to either side of the parent's."""
    curve = curve_of(parent)
    mode = curve.floquet_mode(parent.y, multiplier=1)

    # Its part along the parent's own branch is taken out, or the step might stay on that.
    along_parent = curve.weights[NODES] @ (mode.ravel() * parent.tangent[NODES])
    direction = mode - along_parent * curve.nodes(parent.tangent)

    seeds = []
    for sign in (1, -1):
        cycle = _first_cycle(curve, parent.y, sign * direction)
        if cycle is not None:
            seeds.append(CycleSeed(cycle, doublings=doublings, beside_known=True))
    return seeds


def _loop_count(family: Family, start: np.ndarray, period: float, p: float) -> int:
    """Return how often the first entry of z swings about its mean in one period, up to what the doublings allow."""
    times = np.linspace(0, period, _LOOP_SAMPLES)
    first_entry = family.orbits(start[None], times, p)[0, :, 0]
    passages = np.count_nonzero(np.diff(first_entry > first_entry.mean()))
    return int(np.clip(passages // 2, 1, 2**_MOST_DOUBLINGS))


def seeds_near_state(family: Family, state: np.ndarray, p: float) -> list[CycleSeed]:
    """Return the stable cycle near a state (r,) at which an orbit has settled, if there is one."""
    follow = partial(family.orbits, p=p)
    closed_orbit = find_cycle(follow, partial(family.rates, p=p), np.ones(family.size), state, family.duration)
    if closed_orbit is None:
        return []
    start, period = closed_orbit

    loops = _loop_count(family, start, period, p)
    mesh = np.linspace(0, 1, INTERVALS * loops + 1)
    for _ in range(_MESH_ROUNDS):
        nodes = follow(start[None], period * node_phases(mesh))[0]
        y = cycle_unknowns(nodes, log_period=np.log(period), p=p)
        curve = CycleCurve(family, mesh, reference=y)
        mesh = curve.adapted_mesh(y)

    # A step of length 0 in this direction corrects the nodes and the period, and keeps p as it is.
    along_p = np.append(0 * y[:-1], 1)
    cycle = corrected(curve, y, along_p, 0.0)
    if cycle is None:
        return []
    return [CycleSeed(cycle, doublings=int(np.log2(loops)), both_ways=True)]
