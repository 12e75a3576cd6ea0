"""Multiple shooting (Bock 1981): a model is fitted so that its runs pass through the rows of many short segments.

Each segment's start is an unknown too, so noise in the rows is never differentiated and never taken for a state.
A start meets only its own segment, so every step eliminates the starts first. `shoot` minimises

    mean_i log(MSE_i)  +  Σ_j precision_j (w_j - centre_j)²  +  a penalty on growing modes

over the measured states i. The logarithm weighs each state by its own noise, and frees the penalties of any unit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from rnnsynth.numerics.levenberg_marquardt import levenberg_marquardt
from rnnsynth.numerics.state_estimation import GUESS_WEIGHT, estimate_starts
from rnnsynth.numerics.state_space import MSE_FLOOR, Integrator, Segments, StateSpaceModel, mean_squares

_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-9  # the objective is of size 1, and below the second Cholesky's method fails
_TRIES = 12  # of a larger damping. The runs of an integral are so sensitive that its first step may need 1e5
_AT_ONCE = 2_000_000  # slopes, which bounds the memory
_STEP_ERROR = 0.1  # of the misfit: what halving the Runge-Kutta steps may still change
_MOST_TURN = 0.8  # radians in one Runge-Kutta step, which then damps an oscillation by under 0.2%
_MOST_SUBSTEPS = 8  # a model that needs more is faster than the rows can show
_OUTLIER = 6  # times the median squared misfit: a segment beyond it is lost, and would mislead

Charge = Callable[[float], None]  # is told the operations that are spent


@dataclass(frozen=True)
class Prior:
    centre: np.ndarray  # (P,), as the model's `vector`
    precisions: np.ndarray  # (P,)
    longest: float = 0.0  # no mode of L should grow by more than e in this time. Units are bounded, so then x is too
    basis: np.ndarray | None = None  # (P, free): the weights may move along its columns only

    def growth(self, model: StateSpaceModel) -> np.ndarray:
        """For each growing mode λ of L, the row (Re λ, its slope by the weights) · longest.

        A mode that barely decays has a row too, with 0 for Re λ. Else every step might run into the penalty.
        """
        rates, right = np.linalg.eig(model.L[:, : model.size])
        left, growing = np.linalg.pinv(right), np.flatnonzero(rates.real * self.longest > -1)
        rows = np.zeros((len(growing), 1 + len(self.centre)))
        for row, mode in zip(rows, growing):
            slope = np.pad(np.outer(left[mode], right[:, mode]).real, ((0, 0), (0, model.L.shape[1] - model.size)))
            row[0], row[1 + model.W.size :][: slope.size] = max(rates[mode].real, 0), slope.ravel()
        return rows * self.longest


@dataclass(frozen=True)
class ShootingFit:
    """A model with the starts of its runs."""

    model: StateSpaceModel
    starts: np.ndarray  # (S, n)
    integrator: Integrator

    @property
    def finer(self) -> "ShootingFit":
        return replace(self, integrator=self.integrator.finer)

    def paths(self, segments: Segments) -> np.ndarray:
        return self.integrator(self.model, segments, self.starts)[0]

    def operations(self, segments: Segments, columns: int = 0) -> float:
        return self.integrator.operations(self.model, segments, columns)

    def misfits(
        self, segments: Segments, emphasis: np.ndarray | float, columns: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For a few segments at a time: the misfits (S, R p) of the fitted rows, each state's times its emphasis, and
        their slopes (S, R p, columns)."""
        size = max(1, _AT_ONCE // (segments.measured[0].size * columns))
        for rows in (slice(first, first + size) for first in range(0, len(segments), size)):
            part = segments[rows]
            paths, slopes = self.integrator(self.model, part, self.starts[rows], columns)
            weights = part.used[:, :, None] * emphasis
            slopes *= weights[..., None]
            misfit = (paths[:, :, : part.measured.shape[2]] - part.measured) * weights
            yield misfit.reshape(len(part), -1), slopes.reshape(len(part), -1, columns)


def with_best_starts(
    shot: ShootingFit, segments: Segments, steps: int, emphasis: np.ndarray | float = 1.0, longest_move: float = np.inf
) -> tuple[ShootingFit, np.ndarray]:
    """The same model with the starts whose runs best meet the fitted rows, and each segment's squared misfit."""

    def misfits(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misfit, slopes = zip(*replace(shot, starts=starts).misfits(segments, emphasis, shot.model.size))
        return np.concatenate(misfit), np.concatenate(slopes)

    starts, squares = estimate_starts(misfits, shot.starts, steps, longest_move)
    return replace(shot, starts=starts), squares


def linear_problem(
    shot: ShootingFit, segments: Segments, emphasis: np.ndarray, squares: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """X and y of the Gauss-Newton step X δ ≈ y, in which each row of W moves by `basis` (m, free) times its part of δ.

    The starts are projected out, where `shoot` eliminates them from the normal equations. Those are cheaper, but would
    lose a nearly flat layer to rounding. `squares` are the segments' squared misfits, by which lost ones count less.
    """
    n, tables = shot.model.size, []
    for misfit, slopes in shot.misfits(segments, emphasis, n + shot.model.W.size):
        slopes = np.nan_to_num(slopes, copy=False)
        by_weights = (slopes[:, :, n:].reshape(*misfit.shape, n, -1) @ basis).reshape(*misfit.shape, -1)
        table, by_starts = np.dstack([by_weights, -misfit]), np.linalg.qr(slopes[:, :, :n])[0]
        tables.append(table - by_starts @ (by_starts.transpose(0, 2, 1) @ table))
    trust = np.sqrt(np.minimum(1, _OUTLIER * np.median(squares) / (squares + 1e-300)))
    table = np.concatenate(trust[:, None, None] * np.concatenate(tables))
    return table[:, :-1], table[:, -1]


@dataclass(frozen=True)
class _Measured:
    shot: ShootingFit
    squares: np.ndarray  # (p,): each state's MSE
    cost: float


def _start_precisions(shot: ShootingFit, segments: Segments) -> np.ndarray:
    """(n,). The hidden states of each start are drawn weakly to zero."""
    p = segments.measured.shape[2]
    return (np.arange(shot.model.size) >= p) * GUESS_WEIGHT / segments.used.sum() / p


def _measured(shot: ShootingFit, segments: Segments, prior: Prior, charge: Charge) -> _Measured:
    charge(shot.operations(segments))
    squares, growth = mean_squares(shot.paths(segments), segments, segments.used), prior.growth(shot.model)[:, 0]
    penalty = prior.precisions @ (shot.model.vector - prior.centre) ** 2 + growth @ growth
    cost = np.log(squares).mean() + penalty + (shot.starts**2 @ _start_precisions(shot, segments)).sum()
    return _Measured(shot, squares, float(cost))


@dataclass(frozen=True)
class _NormalEquations:
    """Gauss-Newton's equations, for P weights and S starts."""

    weights: np.ndarray  # (P, P)
    mixed: np.ndarray  # (S, n, P)
    starts: np.ndarray  # (S, n, n)
    by_weights: np.ndarray  # (P,): half the gradient
    by_starts: np.ndarray  # (S, n)

    def within(self, basis: np.ndarray | None) -> "_NormalEquations":
        if basis is None:
            return self
        return _NormalEquations(
            basis.T @ self.weights @ basis, self.mixed @ basis, self.starts, self.by_weights @ basis, self.by_starts
        )

    def step(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The change of the weights, from Schur's complement, and then that of the starts."""
        count, n = self.by_starts.shape
        inverse = np.linalg.inv(self.starts + damping / count * np.eye(n))
        reduced, flat = inverse @ self.mixed, self.mixed.reshape(count * n, -1)
        matrix = self.weights - flat.T @ reduced.reshape(flat.shape) + damping * np.eye(flat.shape[1])
        gradient = self.by_weights - np.einsum("snp,sn->p", reduced, self.by_starts)
        change = -cho_solve(cho_factor(matrix, check_finite=False), gradient, check_finite=False)
        return change, -np.einsum("snk,sk->sn", inverse, self.by_starts) - reduced @ change


def _normal_equations(at: _Measured, segments: Segments, prior: Prior) -> _NormalEquations:
    shot, n, columns = at.shot, at.shot.model.size, at.shot.model.size + len(prior.centre)
    gram, gradients, own = np.zeros((columns, columns)), [], []
    for misfit, slopes in shot.misfits(
        segments, 1 / np.sqrt(at.squares * len(at.squares) * segments.used.sum()), columns
    ):
        flat = slopes.reshape(-1, columns)
        gram += flat.T @ flat
        gradients.append((misfit[:, None] @ slopes)[:, 0])
        own.append(slopes[:, :, :n].transpose(0, 2, 1) @ slopes)
    gradient, blocks, tied = np.concatenate(gradients), np.concatenate(own), _start_precisions(shot, segments)
    offsets, growth = shot.model.vector - prior.centre, prior.growth(shot.model)
    return _NormalEquations(
        gram[n:, n:] + np.diag(prior.precisions) + growth[:, 1:].T @ growth[:, 1:],
        blocks[:, :, n:],
        blocks[:, :, :n] + np.diag(tied),
        gradient[:, n:].sum(axis=0) + prior.precisions * offsets + growth[:, 0] @ growth[:, 1:],
        gradient[:, :n] + tied * shot.starts,
    ).within(prior.basis)


def _resolved(shot: ShootingFit, segments: Segments, charge: Charge) -> ShootingFit:
    """With steps so short that halving them changes the runs by far less than their misfit. Otherwise the fit would
    take up the errors of the steps, which the network will not have.

    Long steps also damp a fast oscillation, which the rows may never excite. So they must resolve every mode of L.
    """
    rates = np.linalg.eigvals(shot.model.L[:, : shot.model.size])
    turn_per_row = np.abs(rates.imag).max() * np.median(segments.steps[segments.steps > 0])
    while shot.integrator.substeps < _MOST_SUBSTEPS and turn_per_row / shot.integrator.substeps > _MOST_TURN:
        shot = shot.finer
    coarse, p = shot.paths(segments), segments.measured.shape[2]
    while shot.integrator.substeps < _MOST_SUBSTEPS:
        charge(3 * shot.operations(segments))
        fine = shot.finer.paths(segments)
        change = mean_squares(coarse, replace(segments, measured=fine[:, :, :p]), segments.used)
        if (change < _STEP_ERROR**2 * mean_squares(fine, segments, segments.used) + 2 * MSE_FLOOR).all():
            break
        shot, coarse = shot.finer, fine
    return shot


def shoot(shot: ShootingFit, segments: Segments, prior: Prior, charge: Charge) -> Iterator[tuple[ShootingFit, float]]:
    """The start and then each Levenberg-Marquardt step, with its objective, for as long as the caller asks."""

    def stepped(shot: ShootingFit, normal: _NormalEquations, damping: float) -> _Measured | None:
        charge(len(normal.weights) ** 2 * (len(normal.weights) + 3.0 * shot.starts.size))
        try:
            change, moves = normal.step(max(damping, _LEAST_DAMPING))
        except LinAlgError:
            return None
        model = shot.model.moved(change if prior.basis is None else prior.basis @ change)
        return _measured(ShootingFit(model, shot.starts + moves, shot.integrator), segments, prior, charge)

    def linearise(at: _Measured) -> Callable[[float], _Measured | None]:
        charge(at.shot.operations(segments, at.shot.model.size + len(prior.centre)))
        return partial(stepped, at.shot, _normal_equations(at, segments, prior))

    first = _measured(_resolved(shot, segments, charge), segments, prior, charge)
    yield first.shot, first.cost
    for point, _ in levenberg_marquardt(first, linearise, _FIRST_DAMPING, _TRIES):
        yield point.shot, point.cost
