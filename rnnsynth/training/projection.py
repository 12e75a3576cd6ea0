"""Variable projection: the output weights are a ridge solve, and Levenberg-Marquardt moves only B and θ.

The objective is Σ w² |σ([x, 1] innerᵀ) outer - y|² + penalty² |outer|², with Σ w² = 1. The method is Golub and
Pereyra's (1973) with the Jacobian of Kaufman (1975).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lapack

from rnnsynth.activations import Activation
from rnnsynth.meter import Meter
from rnnsynth.numerics.levenberg_marquardt import levenberg_marquardt
from rnnsynth.numerics.ridge import Ridge
from rnnsynth.training.problem import Layer, Points

MIN_PENALTY = 1e-16  # just enough to keep the triangular solve finite
MAX_PARAMETERS = 2500  # of one Levenberg-Marquardt problem: a step then takes about a second
ROUND = 5  # steps between two looks at the penalty, which each cost about as much as a step
_PENALTY_SHARE = 0.3  # the penalty term is held at this share of the misfit, where it costs the fit little
_PENALTY_FALL = 30  # the most that it falls at once; a faster fall leaves the valley that the units are in
_REAL_PROGRESS = 0.998  # a round that keeps more of the cost than this has converged
# With less damping than this, relative to the largest curvature, normal equations lose the step to rounding.
_GRAM_LIMIT = 3e-14


def _stacked(upper: np.ndarray, other: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of one triangular matrix on top of another."""
    return np.triu(lapack.dtpqrt(len(upper), min(32, len(upper)), upper, other)[0])


class Projection:
    """The best output weights for given hidden units, and what they leave.

    For N points, `inner` is (m, variables + 1), `outer` (m, outputs), `misfit` (N, outputs) and `weights` (N,).
    """

    def __init__(
        self,
        points: Points,
        inner: np.ndarray,
        activation: Activation,
        penalty: float,
        weights: np.ndarray | None = None,
    ) -> None:
        count = len(points.x)
        self.points, self.inner, self.activation, self.penalty = points, inner, activation, penalty
        self.weights = np.full(count, count**-0.5) if weights is None else weights
        self.argument = points.x @ inner[:, :-1].T + inner[:, -1]
        self.hidden = activation(self.argument)
        self.ridge = Ridge(self.hidden * self.weights[:, None], penalty)
        self.outer = self.ridge.solve(points.y * self.weights[:, None])
        self.misfit = self.hidden @ self.outer - points.y
        self.cost = float(((self.misfit * self.weights[:, None]) ** 2).sum() + penalty**2 * (self.outer**2).sum())

    @property
    def layer(self) -> Layer:
        return Layer(self.inner, self.outer)

    @property
    def rms(self) -> float:
        return float(np.linalg.norm(self.misfit * self.weights[:, None]))

    @property
    def flops(self) -> float:
        return self.hidden.size * (6.0 * len(self.inner) + 300)

    def moved(self, inner: np.ndarray) -> "Projection":
        return Projection(self.points, inner, self.activation, self.penalty, self.weights)

    def penalised(self, penalty: float) -> "Projection":
        return Projection(self.points, self.inner, self.activation, penalty, self.weights)


class _Linearisation:
    """Every output's Jacobian is one shared matrix with rescaled columns, so one factorisation serves them all."""

    def __init__(self, at: Projection, budget: Meter) -> None:
        self.at, self.budget = at, budget
        x = np.column_stack([at.points.x, np.ones(len(at.points.x))])
        slope = at.activation.slope(at.argument, at.hidden) * at.weights[:, None]
        self.shared = at.ridge.residual((slope[:, :, None] * x[:, None, :]).reshape(len(x), -1))
        self.factors = np.repeat(at.outer, x.shape[1], axis=0)
        self.curvature = float((np.einsum("ij,ij->j", self.shared, self.shared) * (self.factors**2).sum(axis=1)).max())
        self._gram: np.ndarray | None = None
        self._root: np.ndarray | None = None
        budget.charge(self.shared.size * (4.0 * len(at.inner) + 200))

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """(JᵀJ + damping)⁻¹ gradient."""
        rows, size = self.shared.shape
        self.budget.charge(size**3 / 1.5)
        if damping > _GRAM_LIMIT * self.curvature:
            if self._gram is None:
                self._gram = (self.shared.T @ self.shared) * (self.factors @ self.factors.T)
                self.budget.charge(0.7 * rows * size**2)
            try:
                factor = cho_factor(self._gram + damping * np.eye(size), overwrite_a=True, check_finite=False)
                return cho_solve(factor, gradient, check_finite=False)
            except LinAlgError:
                pass
        if self._root is None:
            shared_root = np.zeros((size, size))
            shared_root[:rows] = np.triu(lapack.dgeqrt(min(64, size, rows), self.shared)[0][:size])
            self._root = shared_root * self.factors[:, 0]
            for column in self.factors.T[1:]:
                self._root = _stacked(self._root, shared_root * column)
            self.budget.charge(2.0 * rows * size**2 + self.factors.shape[1] * size**3)
        root = _stacked(self._root, np.sqrt(damping) * np.eye(size))
        return cho_solve((root, False), gradient, check_finite=False)

    def stepped(self, damping: float) -> Projection | None:
        if not 0 < self.curvature < np.inf:
            return None
        at = self.at
        residual = np.vstack([at.misfit * at.weights[:, None], at.penalty * at.outer])
        gradient = (self.shared.T @ residual * self.factors).sum(axis=1)
        inner = at.inner - self.solve(gradient, damping).reshape(at.inner.shape)
        self.budget.charge(at.flops)
        return at.moved(inner) if np.isfinite(inner).all() else None


@dataclass(frozen=True)
class Descent:
    """A fit in progress."""

    now: Projection
    min_penalty: float = MIN_PENALTY
    damping: float | None = None  # for the next step; None starts afresh
    moving: bool = True  # whether the last round gained anything

    def reweighed(self, points: Points, weights: np.ndarray | None = None) -> "Descent":
        return replace(self, now=Projection(points, self.now.inner, self.now.activation, self.now.penalty, weights))


def advanced(descent: Descent, steps: int, budget: Meter) -> Descent:
    """One round: lower the penalty, then take up to this many steps.

    The penalty follows the misfit down, which keeps the weights as small as the error allows.
    """
    start = descent.now
    wanted = _PENALTY_SHARE * start.rms / (np.linalg.norm(start.outer) + 1e-300)
    penalty = max(min(wanted, start.penalty), start.penalty / _PENALTY_FALL, descent.min_penalty)
    if penalty != start.penalty:
        descent = replace(descent, now=start.penalised(penalty))
    now, damping = descent.now, descent.damping
    points = levenberg_marquardt(now, lambda at: _Linearisation(at, budget).stepped, damping or max(now.cost, 1e-300))
    for _ in range(steps):
        if budget.spent:
            break
        now, damping = next(points, (now, None))
        if damping is None:
            break
    return Descent(now, descent.min_penalty, damping, now.cost < _REAL_PROGRESS * start.cost and not budget.spent)


def descended(descent: Descent, rounds: int, budget: Meter) -> Projection:
    """After that many rounds, or fewer if one gains nothing. A layer that is too large to move stays as it is."""
    for _ in range(rounds if descent.now.inner.size <= MAX_PARAMETERS else 0):
        if not (descent := advanced(descent, ROUND, budget)).moving:
            break
    return descent.now
