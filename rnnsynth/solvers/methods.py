"""The compiled methods, each bound to one orbit's arrays: their coefficients, and their scratch space."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from rnnsynth.compiled.arguments import Explicit, Implicit, Orbit, Task, padded
from rnnsynth.compiled.loader import Kernel
from rnnsynth.solvers import tableau
from rnnsynth.solvers.flow import STIFF_TOLERANCE, Native

RADAU_STAGES = 5  # order 9. Three stages take ten times the steps at these tolerances, and seven gain little


def explicit(task: Task, orbit: Orbit) -> Kernel:
    table = np.vstack([tableau.MATRIX, np.pad(tableau.ESTIMATES, ((0, 0), (0, 4))), tableau.DENSE])
    used = np.argsort(table == 0, axis=1, kind="stable")
    weights, size = np.take_along_axis(table, used, axis=1), len(orbit.y)
    used[weights == 0] = 0  # the first slope is always finite, where a later one may be left over from a failed step
    method = Explicit(tableau.NODES, weights, used, padded(len(tableau.NODES), size), padded(8, size))
    return Kernel("explicit.advance", task, orbit, method)


@cache
def radau(stages: int) -> tuple[np.ndarray, ...]:
    """The nodes, slopes, eigenvalues and changes of basis that `Implicit` describes.

    The nodes are the zeros of P_s - P_(s-1) on [0, 1],
    and the slopes those of Lagrange's polynomials on them and 0.
    """
    nodes = np.append((legendre.legroots([0] * (stages - 1) + [-1, 1])[:-1] + 1) / 2, 1.0)
    points = np.append(nodes, 0.0)
    gaps = points[:, None] - points + np.eye(stages + 1)
    slopes = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1) / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    values, vectors = np.linalg.eig(slopes[:stages, :stages])
    kept = values.imag >= 0  # a conjugate mode gives the conjugate result, so the other counts twice
    modes = values[kept], np.linalg.inv(vectors)[kept], vectors[:, kept] * np.where(values[kept].imag > 0, 2, 1)
    return tuple(map(np.ascontiguousarray, (nodes, slopes[:, :stages], *modes)))


def implicit(task: Task, orbit: Orbit, native: Native) -> Kernel:
    nodes, slopes, eigenvalues, to_modes, from_modes = radau(RADAU_STAGES)
    gains, size, n, modes = native.gains(), len(orbit.y), native.B.shape[1], len(eigenvalues)
    method = Implicit(
        gains.callee,
        np.ascontiguousarray(native.B.T),
        native.leak,
        nodes,
        slopes,
        eigenvalues,
        to_modes,
        from_modes,
        G=np.zeros((n, size)),
        small=np.zeros((n, n)),
        factors=np.zeros((modes, n, n), dtype=complex),
        pivots=np.zeros((modes, n), dtype=np.int64),
        stages=np.zeros((4, RADAU_STAGES, size)),
        work=np.zeros((4, size)),
        modes=np.zeros((2, size), dtype=complex),
    )
    task = task._replace(tolerance=max(task.tolerance, STIFF_TOLERANCE))
    return Kernel("implicit.advance", task, orbit, method, keep=gains)
