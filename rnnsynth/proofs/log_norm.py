"""A bound of how fast true orbits can part anywhere in the box."""

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import basis_for, variables
from rnnsynth.meter import limited
from rnnsynth.proofs.enclosures import is_continuous, program_models
from rnnsynth.proofs.fit_error import NotProved, outer_box, provable
from rnnsynth.proofs.search import bound_maximum
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.regions import Region

_MAX_SPLITS = 1500
_MAX_VARIABLES = 16


def prove_log_norm(system: FittedSystem, region: Region, time_limit: float) -> float:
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

    with limited(time_limit, "the proof of the logarithmic norm"):
        bound = bound_maximum(enclose, box.low, box.high, target, 64, _MAX_SPLITS).bound
    if not np.isfinite(bound):
        raise NotProved("the field may jump, or its slope is unbounded, so it has no Lipschitz constant")
    return bound
