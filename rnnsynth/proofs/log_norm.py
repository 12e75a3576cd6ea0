"""A bound of how fast true orbits can part anywhere in the box.

The logarithmic norm of the Jacobian J is the largest eigenvalue of S = (J + Jᵀ)/2. If it is at most μ on a convex set
on which the field F is continuous, then μ is a one-sided Lipschitz constant there:

    (x - y)·(F(x) - F(y)) ≤ μ ‖x - y‖²

On a small box, S lies within R of a matrix C, entry by entry. By Weyl's inequality, λ_max(S) ≤ λ_max(C) + ‖S - C‖, and
‖S - C‖ ≤ λ_max(R) since R is symmetric and has no negative entry. Branch and bound takes that over the whole box.
"""

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.intervals.arrays import EIGENVALUE_ERROR
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel, basis_for, variables
from rnnsynth.meter import limited
from rnnsynth.proofs.continuity import is_continuous
from rnnsynth.proofs.enclosures import program_models
from rnnsynth.proofs.premises import NotProved, outer_box, provable
from rnnsynth.proofs.search import bound_maximum
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.regions import Region

# The following decide how tight the bound is and how long it takes, never whether it is true.
_MAX_VARIABLES = 16
_ORDER = 2  # of the Taylor models, which then have 153 monomials at most
_BATCH = 64  # boxes that are split at once
_MAX_SPLITS = 1500  # after which the bound is taken as it is
_RELATIVE_EXCESS = 0.01  # by which the bound may exceed the largest value seen
_EXCESS_OVER_DURATION = 1e-3  # a further excess of this over the duration T changes exp(μ T) by only a thousandth

_Entries = dict[tuple[int, int], TaylorModel]  # those of a matrix that are not zero, by row and column


def _jacobian_models(system: FittedSystem, x: list[TaylorModel]) -> tuple[_Entries, np.ndarray]:
    """Return models of the Jacobian's entries, and on which boxes the field is proved continuous."""
    entries: _Entries = {}
    for (row, column), value in np.ndenumerate(system.coupling):
        if value != 0:
            entries[row, column] = x[0].constant(Ball(value, 2 * UNIT * abs(value)))

    continuous = np.ones(len(x[0].remainder), dtype=bool)
    for part in system.parts:
        assert isinstance(part.field, SymbolicField)
        arguments = [x[column] for column in part.columns]
        continuous &= is_continuous(part.field.values, arguments)

        derivatives = program_models(part.field.derivatives, arguments)
        for (i, j), derivative in zip(part.field.entries, derivatives):
            position = (part.columns[i], part.columns[j])
            if position in entries:
                entries[position] = entries[position] + derivative
            else:
                entries[position] = derivative
    return entries, continuous


def _symmetric_part(jacobian: _Entries, box_count: int, size: int) -> Ball:
    """Enclose (J + Jᵀ)/2 as (boxes, n, n). Two entries are added as models, so that what cancels is not bounded."""
    centre = np.zeros((box_count, size, size))
    radius = np.zeros((box_count, size, size))
    for (i, j), entry in jacobian.items():
        if (j, i) in jacobian:
            entry = entry + jacobian[j, i]
        twice = entry.range
        centre[:, i, j] = centre[:, j, i] = twice.centre / 2
        radius[:, i, j] = radius[:, j, i] = twice.radius / 2
    return Ball(centre, radius)


def _largest_eigenvalues(matrices: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Return λ_max of each symmetric matrix (boxes, n, n), and 0 for those that are not known."""
    return np.linalg.eigvalsh(np.where(is_known[:, None, None], matrices, 0))[:, -1]


def _enclose_log_norm(system: FittedSystem, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each box an upper bound of the logarithmic norm, and a value that it about attains.

    A box counts as unbounded until the field is proved continuous on it, since J says nothing of a jump.
    """
    x = variables(basis_for(len(system.variables), _ORDER), low, high)
    jacobian, continuous = _jacobian_models(system, x)
    S = _symmetric_part(jacobian, len(low), system.size)
    is_known = continuous & np.isfinite((S.centre + S.radius).sum(axis=(1, 2)))

    at_centre = _largest_eigenvalues(S.centre, is_known)
    spread = _largest_eigenvalues(S.radius, is_known)
    solver_error = EIGENVALUE_ERROR * (np.abs(S.centre) + S.radius).sum(axis=(1, 2))
    bounds = at_centre + up(spread + solver_error)

    # The centre of a wide enclosure need not be near any value that is attained, so there the lower end is taken.
    is_narrow = is_known & (spread < np.abs(at_centre))
    attained = np.where(is_narrow, at_centre, np.minimum(at_centre, at_centre - spread))
    return np.where(is_known, bounds, np.inf), attained


def prove_log_norm(system: FittedSystem, region: Region, time_limit: float) -> float:
    """Return an upper bound μ of the Jacobian's logarithmic norm over the region's box, or raise NotProved."""
    box = outer_box(system, region)
    system = provable(system)
    has_equations = all(isinstance(part.field, SymbolicField) for part in system.parts)
    if not has_equations or len(system.variables) > _MAX_VARIABLES:
        raise NotProved(f"the orbit bound needs equations with at most {_MAX_VARIABLES} variables")

    def enclose(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _enclose_log_norm(system, low, high)

    def target(attained: float, splits: int) -> float:
        return attained + _RELATIVE_EXCESS * abs(attained) + _EXCESS_OVER_DURATION / system.duration

    with limited(time_limit, "the proof of the logarithmic norm"):
        maximum = bound_maximum(enclose, box.low, box.high, target, _BATCH, _MAX_SPLITS)
    if not np.isfinite(maximum.bound):
        raise NotProved("the field may jump, or its slope is unbounded, so it has no Lipschitz constant")
    return maximum.bound
