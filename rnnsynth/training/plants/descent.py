"""Levenberg-Marquardt on the error of a plant's runs, over its weights and each segment's start. It minimises

    mean_i log(MSE_i)  +  Σ_j penalty_j (w_j - centre_j)²  +  a penalty on growing modes

over the measured states i. The logarithm weighs each state by its own noise, and frees the penalty of any unit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from rnnsynth.training.budget import Budget
from rnnsynth.training.plants.plant import Plant
from rnnsynth.training.plants.segments import Runner, Segments

_FLOOR = 1e-12  # of an MSE, in the data's variance: the fixed steps of the runs cannot show less
_START_PRECISION = 0.1  # of a hidden start about its guess, in rows' worth of evidence
_FIRST_DAMPING, _DAMPING_RANGE, _UP, _DOWN = 1e-2, (1e-9, 1e8), 4.0, 3.0
_PATIENCE, _PROGRESS = 4, 0.004  # a descent ends when that many steps lower the objective by less
_HELD = 1e8  # the penalty on an entry of V that starts at zero, and is meant to stay there
_FAST = 5  # per time scale
_AT_ONCE = 2_000_000  # slopes
_SMALLEST_STATE = 1e-3  # a hidden state that varies less is idle, and is not blown up
_STEP_ERROR, _MOST_SUBSTEPS = 0.1, 8  # the first is a share of the misfit


@dataclass(frozen=True)
class Prior:
    """It draws L and W to zero, and V to where it started, since a unit that shrank to nothing could never return."""

    units: np.ndarray  # Vᵀ at the start
    precisions: np.ndarray  # the penalty on each weight
    longest: float  # no mode of L should grow by more than e in this time. Units are bounded, so then the plant is too
    basis: np.ndarray | None = None  # (P, free): the weights may move along its columns only

    @staticmethod
    def of(
        start: Plant, units: np.ndarray, linear: float, penalty: float, longest: float, unheard: np.ndarray
    ) -> "Prior":
        """`linear` is the penalty on L. A fast state needs large weights, so its own count relative to its rate.
        The columns `unheard` of L stay at zero."""
        eased = 1 / np.maximum(1, (start.L**2).sum(axis=1, keepdims=True) / _FAST**2)
        held = np.where(units == 0, _HELD, penalty)
        precisions = Plant(linear * eased * np.ones_like(start.L), held, penalty * eased * np.ones_like(start.W))
        precisions.L[:, unheard] = _HELD
        return Prior(units, precisions.vector, longest)

    def rows(self, plant: Plant) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each weight's penalty and its distance from the centre; and for each growing mode λ, the row
        (Re λ, its slope by the weights) · longest."""
        precisions = self.precisions
        rates, right = np.linalg.eig(plant.L[:, : plant.size])
        left, growing = np.linalg.pinv(right), np.flatnonzero(rates.real > 0)
        growth = np.zeros((len(growing), 1 + len(precisions)))
        for row, mode in zip(growth, growing):
            slope = np.pad(np.outer(left[mode], right[:, mode]).real, ((0, 0), (0, plant.L.shape[1] - plant.size)))
            row[0], row[1 : 1 + slope.size] = rates[mode].real, slope.ravel()
        return precisions, plant._replace(V_transposed=plant.V_transposed - self.units).vector, growth * self.longest


@dataclass(frozen=True)
class Fitted:
    """A plant with the starts that go with it."""

    plant: Plant
    starts: np.ndarray  # (S, n)
    runner: Runner


def mean_squares(paths: np.ndarray, segments: Segments, weights: np.ndarray) -> np.ndarray:
    """(p,), over the rows that have weight."""
    misfit = paths[:, :, : segments.measured.shape[2]] - segments.measured
    return np.einsum("sr,srp,srp->p", weights, misfit, misfit) / max(weights.sum(), 1) + _FLOOR


def _start_precisions(fitted: Fitted, segments: Segments) -> np.ndarray:
    hidden = np.arange(fitted.plant.size) >= segments.measured.shape[2]
    return hidden * _START_PRECISION / segments.used.sum() / segments.measured.shape[2]


def _objective(fitted: Fitted, segments: Segments, prior: Prior, budget: Budget) -> tuple[float, np.ndarray]:
    """And each state's MSE."""
    budget.charge(fitted.runner.operations(fitted.plant, segments, 0))
    squares = mean_squares(fitted.runner(fitted.plant, segments, fitted.starts)[0], segments, segments.used)
    precisions, offsets, growth = prior.rows(fitted.plant)
    penalty = precisions @ offsets**2 + growth[:, 0] @ growth[:, 0]
    return float(
        np.log(squares).mean() + penalty + (fitted.starts**2 @ _start_precisions(fitted, segments)).sum()
    ), squares


@dataclass(frozen=True)
class _Normal:
    """Gauss-Newton's equations, for P weights and S starts."""

    weights: np.ndarray  # (P, P)
    mixed: np.ndarray  # (S, n, P)
    starts: np.ndarray  # (S, n, n)
    by_weights: np.ndarray  # (P,): half the gradient
    by_starts: np.ndarray  # (S, n)

    def within(self, basis: np.ndarray | None) -> "_Normal":
        if basis is None:
            return self
        return _Normal(
            basis.T @ self.weights @ basis, self.mixed @ basis, self.starts, self.by_weights @ basis, self.by_starts
        )

    def step(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """Each start meets only its own segment, so the starts are eliminated first (Schur's complement)."""
        count, n = self.by_starts.shape
        inverse = np.linalg.inv(self.starts + damping / count * np.eye(n))
        reduced, flat = inverse @ self.mixed, self.mixed.reshape(count * n, -1)
        matrix = self.weights - flat.T @ reduced.reshape(flat.shape) + damping * np.eye(flat.shape[1])
        gradient = self.by_weights - np.einsum("snp,sn->p", reduced, self.by_starts)
        change = -cho_solve(cho_factor(matrix, check_finite=False), gradient, check_finite=False)
        return change, -np.einsum("snk,sk->sn", inverse, self.by_starts) - reduced @ change


def _linearised(fitted: Fitted, segments: Segments, prior: Prior, squares: np.ndarray, budget: Budget) -> _Normal:
    plant, n, p = fitted.plant, fitted.plant.size, len(squares)
    columns = n + len(plant.vector)
    budget.charge(fitted.runner.operations(plant, segments, columns))
    gram, gradient, own = np.zeros((columns, columns)), [], []
    size = max(1, _AT_ONCE // (segments.measured[0].size * columns))
    for first in range(0, len(segments), size):
        part = segments[first : first + size]
        paths, slopes = fitted.runner(plant, part, fitted.starts[first : first + size], columns)
        weights = part.used[:, :, None] / np.sqrt(squares * p * segments.used.sum())
        slopes *= weights[..., None]
        slopes, misfit = slopes.reshape(len(part), -1, columns), (paths[:, :, :p] - part.measured) * weights
        flat = slopes.reshape(-1, columns)
        gram += flat.T @ flat
        gradient.append((misfit.reshape(len(part), 1, -1) @ slopes)[:, 0])
        own.append(slopes[:, :, :n].transpose(0, 2, 1) @ slopes)
    by_all, blocks, tied = np.concatenate(gradient), np.concatenate(own), _start_precisions(fitted, segments)
    precisions, offsets, growth = prior.rows(plant)
    return _Normal(
        gram[n:, n:] + np.diag(precisions) + growth[:, 1:].T @ growth[:, 1:],
        blocks[:, :, n:],
        blocks[:, :, :n] + np.diag(tied),
        by_all[:, n:].sum(axis=0) + precisions * offsets + growth[:, 0] @ growth[:, 1:],
        by_all[:, :n] + tied * fitted.starts,
    )


def resolved(fitted: Fitted, segments: Segments, budget: Budget) -> Fitted:
    """With steps so short that halving them changes the runs by far less than their misfit. Otherwise the descent would
    fit the errors of the steps, which the network will not have."""
    coarse = fitted.runner(fitted.plant, segments, fitted.starts)[0]
    while fitted.runner.substeps < _MOST_SUBSTEPS:
        budget.charge(3 * fitted.runner.operations(fitted.plant, segments, 0))
        fine = fitted.runner.finer(fitted.plant, segments, fitted.starts)[0]
        change = mean_squares(
            coarse, replace(segments, measured=fine[:, :, : segments.measured.shape[2]]), segments.used
        )
        if (change < _STEP_ERROR**2 * mean_squares(fine, segments, segments.used) + 2 * _FLOOR).all():
            break
        fitted, coarse = replace(fitted, runner=fitted.runner.finer), fine
    return fitted


def descended(fitted: Fitted, segments: Segments, prior: Prior, steps: int, budget: Budget) -> Fitted:
    fitted, damping = resolved(fitted, segments, budget), _FIRST_DAMPING
    lowest, squares = _objective(fitted, segments, prior, budget)
    history = [lowest]
    while len(history) <= steps and not budget.spent and damping < _DAMPING_RANGE[1]:
        normal = _linearised(fitted, segments, prior, squares, budget).within(prior.basis)
        while damping < _DAMPING_RANGE[1]:
            budget.charge(len(normal.weights) ** 2 * (len(normal.weights) + 3.0 * fitted.starts.size))
            try:
                change, moves = normal.step(damping)
            except LinAlgError:
                damping *= _UP**2
                continue
            change = change if prior.basis is None else prior.basis @ change
            tried = Fitted(fitted.plant.moved(change), fitted.starts + moves, fitted.runner)
            value, new_squares = _objective(tried, segments, prior, budget)
            if value < lowest:
                fitted, lowest, squares, damping = tried, value, new_squares, max(damping / _DOWN, _DAMPING_RANGE[0])
                break
            damping *= _UP
        history.append(lowest)
        if len(history) > _PATIENCE and history[-1 - _PATIENCE] - lowest < _PROGRESS:
            break
    return fitted


def fitted_starts(plant: Plant, runner: Runner, segments: Segments, guess: np.ndarray, steps: int = 6) -> np.ndarray:
    """(S, n): for each segment apart, the start whose run best meets the rows that may be fitted."""
    n, p = plant.size, segments.measured.shape[2]
    best, lowest, starts, reach = guess.copy(), np.full(len(guess), np.inf), guess, np.ones(len(guess))
    change = np.zeros_like(guess)
    for _ in range(steps):
        paths, slopes = runner(plant, segments, starts, n)
        misfit = ((paths[:, :, :p] - segments.measured) * segments.used[:, :, None]).reshape(len(guess), -1)
        slopes = np.nan_to_num(slopes * segments.used[:, :, None, None]).clip(-1e6, 1e6).reshape(len(guess), -1, n)
        squares = (misfit**2).sum(axis=1)
        tied = ((squares / p / segments.used.sum(axis=1).clip(1))[:, None] + _FLOOR) * _START_PRECISION
        matrix = slopes.transpose(0, 2, 1) @ slopes + tied[:, :, None] * np.eye(n)
        gradient = (misfit[:, None] @ slopes)[:, 0] + tied * (starts - guess)
        better = squares < lowest
        best[better], lowest[better], reach = starts[better], squares[better], np.where(better, 1.0, reach / 3)
        change[better] = -(np.linalg.pinv(matrix, 1e-14) @ gradient[:, :, None])[better, :, 0]
        starts = best + reach[:, None] * change
    return best


def whitened(fitted: Fitted, segments: Segments, drifting: np.ndarray) -> Fitted:
    """The same plant, with hidden states that along its runs have mean 0 and variance 1, and no correlation with the
    others that do not drift. A penalty and a start of zero then mean the same for every plant."""
    (L, V, W), n, p = fitted.plant, fitted.plant.size, segments.measured.shape[2]
    paths = fitted.runner(fitted.plant, segments, fitted.starts)[0][segments.used > 0]
    known = np.column_stack([paths[:, :p] * ~drifting, np.ones(len(paths))])
    explained = np.linalg.lstsq(known, paths[:, p:], rcond=1e-6)[0]
    _, sizes, axes = np.linalg.svd((paths[:, p:] - known @ explained) / np.sqrt(len(paths)), full_matrices=False)
    forward = np.eye(L.shape[1])  # the new z from the old
    forward[p:n, [*range(p), -1]] = -explained.T
    forward[p:n] = axes / np.maximum(sizes, _SMALLEST_STATE)[:, None] @ forward[p:n]
    back, rates = np.linalg.inv(forward), forward[:n, :n]
    starts = fitted.starts @ rates.T + forward[:n, -1]
    return Fitted(Plant(rates @ L @ back, back.T @ V, rates @ W), starts, fitted.runner)
