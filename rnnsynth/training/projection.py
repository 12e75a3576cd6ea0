"""Variable projection: the output weights are a ridge solve, and Levenberg-Marquardt moves only the hidden units.

Unit i has the weights B_i and the bias θ_i, which together are row i of `inner` = [B, θ].
Over points x_j with targets y_j and weights w_j, where Σ w_j² = 1, the cost is

    Σ_j w_j² ‖σ([x_j, 1] innerᵀ) outer - y_j‖² + penalty² ‖outer‖²

For given hidden units (`inner`) it is quadratic in the output weights (`outer`). So those are solved for, and the cost
is a function of `inner` alone. The method is Golub and Pereyra's (1973) with the Jacobian of Kaufman (1975).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lapack

from rnnsynth.activations import Activation
from rnnsynth.meter import Meter
from rnnsynth.numerics.levenberg_marquardt import levenberg_marquardt
from rnnsynth.numerics.ridge import Ridge
from rnnsynth.training.problem import ACTIVATION_COST, TINY, Layer, Points, unit_arguments

MIN_PENALTY = 1e-16  # just enough to keep the triangular solve finite
MAX_PARAMETERS = 2500  # of one Levenberg-Marquardt problem: a step then takes about a second
STEPS_PER_ROUND = 5  # steps between two looks at the penalty, which each cost about as much as a step

# The penalty is lowered until penalty · ‖outer‖ is at most this share of the RMS misfit, and is never raised. Its term
# is then under a tenth of the misfit's, and costs the fit little.
_PENALTY_SHARE = 0.3
_PENALTY_FALL = 30  # the most that it falls at once; a faster fall leaves the valley that the units are in
_REAL_PROGRESS = 0.998  # a round that keeps more of the cost than this has converged
# With less damping than this, relative to the largest curvature, normal equations lose the step to rounding.
_GRAM_LIMIT = 3e-14

# What is charged to a budget is the leading term of each factorisation or product, with a factor for its speed beside
# a plain matrix product. Those factors decide only when a search ends.

# The columns that LAPACK's blocked QR factorisations take at once.
_TRIANGLE_BLOCK = 32
_FULL_BLOCK = 64


class Projection:
    """The best output weights for given hidden units, and the misfit that they leave.

    For N points and m units, `inner` is (m, variables + 1), `outer` (m, outputs) and `weights` (N,). The units'
    `argument` and their values `hidden` are (N, m). `misfit` (N, outputs) is the output less the target, unweighted.
    """

    def __init__(
        self,
        points: Points,
        inner: np.ndarray,
        activation: Activation,
        penalty: float,
        weights: np.ndarray | None = None,
    ) -> None:
        if weights is None:
            count = len(points.x)
            weights = np.full(count, count**-0.5)
        self.points = points
        self.inner = inner
        self.activation = activation
        self.penalty = penalty
        self.weights = weights

        self.argument = unit_arguments(points.x, inner)
        self.hidden = activation(self.argument)
        self.ridge = Ridge(self.hidden * weights[:, None], penalty)
        self.outer = self.ridge.solve(points.y * weights[:, None])
        self.misfit = self.hidden @ self.outer - points.y
        self.cost = float((self.weighted_misfit**2).sum() + penalty**2 * (self.outer**2).sum())

    @property
    def layer(self) -> Layer:
        return Layer(self.inner, self.outer)

    @property
    def width(self) -> int:
        return len(self.inner)

    @property
    def weighted_misfit(self) -> np.ndarray:
        return self.misfit * self.weights[:, None]

    @property
    def rms(self) -> float:
        """The weighted root mean square of the misfit's norm."""
        return float(np.linalg.norm(self.weighted_misfit))

    @property
    def flops(self) -> float:
        """The floating-point operations that it took to make: a QR factorisation, and the activations."""
        return self.hidden.size * (6.0 * self.width + 300)

    def penalty_at_share(self, share: float) -> float:
        """Return the penalty at which penalty · ‖outer‖ would be that share of the RMS misfit."""
        return share * self.rms / (np.linalg.norm(self.outer) + TINY)

    def moved(self, inner: np.ndarray) -> "Projection":
        """Return the same fit with other hidden units."""
        return Projection(self.points, inner, self.activation, self.penalty, self.weights)

    def penalised(self, penalty: float) -> "Projection":
        """Return the same fit under another penalty."""
        return Projection(self.points, self.inner, self.activation, penalty, self.weights)


def _stacked_root(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Return R of the QR factorisation of one triangular matrix on top of another."""
    size = len(upper)
    return np.triu(lapack.dtpqrt(size, min(_TRIANGLE_BLOCK, size), upper, lower)[0])


class _Linearisation:
    """The Jacobian J of a fit's residual by the P entries of `inner`, and the damped Gauss-Newton steps that it gives.

    The residual (N + m, outputs) is the weighted misfit on top of penalty · outer, so that the cost is its square.

    Kaufman's Jacobian of output k has the column  Π (w σ'_i x_l) outer_ik  for entry l of unit i. Here Π adds m zeros
    below a vector and takes away what the ridge solve can fit, and x ends in a 1. So J_k = S diag(f_k), with one matrix
    S (N + m, P) that all outputs share, and factors f (P, outputs). One factorisation of S therefore serves them all.
    """

    def __init__(self, fit: Projection, budget: Meter) -> None:
        self.fit = fit
        self.budget = budget

        count = len(fit.points.x)
        x = np.column_stack([fit.points.x, np.ones(count)])
        derivatives = fit.activation.slope(fit.argument, fit.hidden) * fit.weights[:, None]
        self.shared = fit.ridge.residual((derivatives[:, :, None] * x[:, None, :]).reshape(count, -1))
        self.factors = np.repeat(fit.outer, x.shape[1], axis=0)

        gram_diagonal = np.einsum("ij,ij->j", self.shared, self.shared) * (self.factors**2).sum(axis=1)
        self.largest_curvature = float(gram_diagonal.max())
        budget.charge(self.shared.size * (4.0 * fit.width + ACTIVATION_COST))

        # Each is made when it is first needed, and then serves every damping.
        self._gram: np.ndarray | None = None  # JᵀJ
        self._root: np.ndarray | None = None  # the triangular R with RᵀR = JᵀJ

    def _solve_by_cholesky(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        rows, size = self.shared.shape
        if self._gram is None:
            self._gram = (self.shared.T @ self.shared) * (self.factors @ self.factors.T)
            self.budget.charge(0.7 * rows * size**2)
        factor = cho_factor(self._gram + damping * np.eye(size), overwrite_a=True, check_finite=False)
        return cho_solve(factor, gradient, check_finite=False)

    def _triangular_root(self) -> np.ndarray:
        """Return R of the QR factorisation of J, which is that of all outputs' Jacobians on top of each other."""
        rows, size = self.shared.shape
        shared_root = np.zeros((size, size))
        shared_root[:rows] = np.triu(lapack.dgeqrt(min(_FULL_BLOCK, size, rows), self.shared)[0][:size])
        root = shared_root * self.factors[:, 0]
        for output_factors in self.factors.T[1:]:
            root = _stacked_root(root, shared_root * output_factors)
        self.budget.charge(2.0 * rows * size**2 + self.factors.shape[1] * size**3)
        return root

    def _solve_by_qr(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        if self._root is None:
            self._root = self._triangular_root()
        damped_root = _stacked_root(self._root, np.sqrt(damping) * np.eye(len(gradient)))
        return cho_solve((damped_root, False), gradient, check_finite=False)

    def _solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return (JᵀJ + damping I)⁻¹ gradient: from the normal equations where rounding allows, and else by QR."""
        self.budget.charge(len(gradient) ** 3 / 1.5)
        if damping > _GRAM_LIMIT * self.largest_curvature:
            with suppress(LinAlgError):
                return self._solve_by_cholesky(gradient, damping)
        return self._solve_by_qr(gradient, damping)

    def stepped(self, damping: float) -> Projection | None:
        """Return the fit after one step with that damping, or None if no finite step exists."""
        if not 0 < self.largest_curvature < np.inf:
            return None
        fit = self.fit
        residual = np.vstack([fit.weighted_misfit, fit.penalty * fit.outer])
        gradient = ((self.shared.T @ residual) * self.factors).sum(axis=1)
        inner = fit.inner - self._solve(gradient, damping).reshape(fit.inner.shape)
        self.budget.charge(fit.flops)
        if not np.isfinite(inner).all():
            return None
        return fit.moved(inner)


@dataclass(frozen=True)
class Descent:
    """A fit in progress."""

    now: Projection
    min_penalty: float = MIN_PENALTY
    damping: float | None = None  # for the next step; None starts afresh
    moving: bool = True  # whether the last round made real progress, and left some of the budget

    def on_points(self, points: Points, weights: np.ndarray | None = None) -> "Descent":
        """Return the descent as it goes on with other points or weights."""
        fit = Projection(points, self.now.inner, self.now.activation, self.now.penalty, weights)
        return replace(self, now=fit)


def _with_lowered_penalty(descent: Descent) -> Projection:
    """Return the fit with a penalty that has followed the misfit down. Any lower would only enlarge the weights."""
    fit = descent.now
    wanted = min(fit.penalty_at_share(_PENALTY_SHARE), fit.penalty)
    penalty = max(wanted, fit.penalty / _PENALTY_FALL, descent.min_penalty)
    if penalty == fit.penalty:
        return fit
    return fit.penalised(penalty)


def after_round(descent: Descent, steps: int, budget: Meter) -> Descent:
    """Return the descent after one round: lower the penalty, then take up to this many Levenberg-Marquardt steps."""

    def linearise(point: Projection) -> Callable[[float], Projection | None]:
        return _Linearisation(point, budget).stepped

    fit = _with_lowered_penalty(descent)
    damping = descent.damping
    first_damping = damping or max(fit.cost, TINY)  # a damping of ‖residual‖² keeps the step's length below 1/2
    better_fits = levenberg_marquardt(fit, linearise, first_damping)
    for _ in range(steps):
        if budget.spent:
            break
        step = next(better_fits, None)
        if step is None:  # no damping gave a lower cost
            damping = None
            break
        fit, damping = step

    has_gained = fit.cost < _REAL_PROGRESS * descent.now.cost
    return Descent(now=fit, min_penalty=descent.min_penalty, damping=damping, moving=has_gained and not budget.spent)


def descended(descent: Descent, rounds: int, budget: Meter) -> Projection:
    """Return the fit after that many rounds, or fewer if it stops moving. A layer too large to move stays as is."""
    if descent.now.inner.size > MAX_PARAMETERS:
        return descent.now
    for _ in range(rounds):
        descent = after_round(descent, STEPS_PER_ROUND, budget)
        if not descent.moving:
            break
    return descent.now
