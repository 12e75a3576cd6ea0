"""The two compiled methods, each bound to one orbit's arrays: their coefficients, and their scratch space.

The steps themselves are in `compiled/kernels/explicit.py` and `compiled/kernels/implicit.py`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from rnnsynth.compiled.arguments import ExplicitMethod, ImplicitMethod, OrbitState, SolverTask, padded
from rnnsynth.compiled.loader import Kernel
from rnnsynth.solvers import tableau
from rnnsynth.solvers.flow import STIFF_TOLERANCE, CompiledForm

RADAU_STAGES = 5  # order 9. Three stages take ten times the steps at these tolerances, and seven gain little


def explicit(task: SolverTask, orbit: OrbitState) -> Kernel:
    """Return the kernel that advances the orbit by DOP853."""
    stages = len(tableau.NODES)  # with those of the dense output
    estimates = np.pad(tableau.ESTIMATES, ((0, 0), (0, stages - tableau.STAGES)))
    table = np.vstack([tableau.MATRIX, estimates, tableau.DENSE])

    # Each row's nonzero weights are moved to the front, in their order.
    weighted_stages = np.argsort(table == 0, axis=1, kind="stable")
    weights = np.take_along_axis(table, weighted_stages, axis=1)
    # The kernel multiplies by some of the zeros. Stage 0 is always finite, where a later one may be NaN that is left
    # over from a failed step.
    weighted_stages[weights == 0] = 0

    d = len(orbit.y)
    method = ExplicitMethod(
        nodes=tableau.NODES,
        weights=weights,
        weighted_stages=weighted_stages,
        rates=padded(stages, d),
        work=padded(8, d),
    )
    return Kernel("explicit.advance", task, orbit, method)


class RadauCoefficients(NamedTuple):
    """A Radau IIA method of s stages. S is the first s rows of `differentiation`, and has p modes (see `radau`)."""

    nodes: np.ndarray  # (s,)
    differentiation: np.ndarray  # (s + 1, s): from the stages' increments to h y', at the nodes and then at 0
    eigenvalues: np.ndarray  # (p,) complex
    to_modes: np.ndarray  # (p, s) complex
    from_modes: np.ndarray  # (s, p) complex


@cache
def radau(stages: int) -> RadauCoefficients:
    """Return the coefficients of the Radau IIA method of s stages (Hairer & Wanner 1996, sections IV.5 and IV.8).

    The nodes are the zeros of P_s - P_(s-1), for Legendre's polynomials on [0, 1]. The last node is 1. Within a step, y
    changes by the polynomial that is 0 at 0 and has the stages' increments at the nodes.

    The modes are the eigenvectors of S. They come in conjugate pairs, which give conjugate results for a real field. So
    only one of each pair is kept, and its real part counts twice.
    """
    legendre_series = np.zeros(stages + 1)
    legendre_series[stages] = 1
    legendre_series[stages - 1] = -1
    inner_zeros = legendre.legroots(legendre_series)[:-1]  # on [-1, 1]
    nodes = np.append((inner_zeros + 1) / 2, 1.0)

    # The column of the point 0 is dropped, since the polynomial is 0 there.
    differentiation = _differentiation_matrix(np.append(nodes, 0.0))[:, :stages]

    eigenvalues, eigenvectors = np.linalg.eig(differentiation[:stages])
    is_kept = eigenvalues.imag >= 0
    multiplicities = np.where(eigenvalues[is_kept].imag > 0, 2, 1)
    return RadauCoefficients(
        nodes=nodes,
        differentiation=np.ascontiguousarray(differentiation),
        eigenvalues=eigenvalues[is_kept],
        to_modes=np.ascontiguousarray(np.linalg.inv(eigenvectors)[is_kept]),
        from_modes=np.ascontiguousarray(eigenvectors[:, is_kept] * multiplicities),
    )


def _differentiation_matrix(x: np.ndarray) -> np.ndarray:
    """Return the matrix D from a polynomial's values at the points x to its derivatives there.

    By Lagrange's formula, D_ij = (w_i / w_j) / (x_i - x_j) for i ≠ j, where w_i = Π_(k≠i) (x_i - x_k). The diagonal
    makes each row sum to zero, since a constant has the derivative 0.
    """
    differences = x[:, None] - x + np.eye(len(x))  # the ones on the diagonal leave the products as they are
    w = differences.prod(axis=1)
    D = w[:, None] / w / differences
    D -= np.diag(D.sum(axis=1))
    return D


def implicit(task: SolverTask, orbit: OrbitState, native: CompiledForm) -> Kernel:
    """Return the kernel that advances the orbit by Radau IIA."""
    coefficients = radau(RADAU_STAGES)
    gains = native.gains()
    d = len(orbit.y)
    n = native.B.shape[1]
    modes = len(coefficients.eigenvalues)
    method = ImplicitMethod(
        gains=gains.callee,
        B_transposed=np.ascontiguousarray(native.B.T),
        leak=native.leak,
        nodes=coefficients.nodes,
        differentiation=coefficients.differentiation,
        eigenvalues=coefficients.eigenvalues,
        to_modes=coefficients.to_modes,
        from_modes=coefficients.from_modes,
        G=np.zeros((n, d)),
        reduced=np.zeros((n, n)),
        factors=np.zeros((modes, n, n), dtype=complex),
        pivots=np.zeros((modes, n), dtype=np.int64),
        stages=np.zeros((4, RADAU_STAGES, d)),
        work=np.zeros((4, d)),
        complex_work=np.zeros((2, d), dtype=complex),
    )
    stiff_task = task._replace(tolerance=max(task.tolerance, STIFF_TOLERANCE))
    return Kernel("implicit.advance", stiff_task, orbit, method, keep=gains)
