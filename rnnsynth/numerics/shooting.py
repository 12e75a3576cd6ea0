"""Multiple shooting (Bock 1981): a model is fitted so that its runs pass through the rows of many short segments.

The model is x' = W σ(V z) + L z, with z = (x, inputs, 1). It has n states, of which the first p are measured, and m
units: W is (n, m), and the square part L[:, :n] is its linear dynamics. Its P weights w are W, L and Vᵀ in a row. The
record has S segments of R rows.

Each segment's start is an unknown too, so noise in the rows is never differentiated and never taken for a state.
A start meets only its own segment, so every step eliminates the starts first. `shoot` minimises

    mean_i log(MSE_i)  +  Σ_j precision_j (w_j - centre_j)²  +  Σ_λ (T max(Re λ, 0))²  +  κ Σ_s ‖h_s‖² / N

over the weights and the starts. Here i runs over the measured states, and λ over the eigenvalues of the linear
dynamics. h_s holds the hidden states of a start, N is the number of fitted values, and κ is small. The logarithm weighs
each state by its own noise, and makes the penalties dimensionless.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from rnnsynth.numerics.levenberg_marquardt import levenberg_marquardt
from rnnsynth.numerics.state_estimation import GUESS_WEIGHT, estimate_starts
from rnnsynth.numerics.state_space import MSE_FLOOR, Integrator, Segments, StateSpaceModel, mean_squares

_FIRST_DAMPING = 1e-2  # small beside the objective, which is of size 1
_LEAST_DAMPING = 1e-9  # below it, Cholesky's method fails
_TRIES = 12  # of a larger damping. A plant with an integrator has such sensitive runs that its first step may need 1e5
_AT_ONCE = 2_000_000  # entries of the Jacobian, which bounds the memory
_STEP_ERROR = 0.1  # of the misfit: what halving the Runge-Kutta steps may still change
_MOST_TURN = 0.8  # radians in one Runge-Kutta step, which then damps an oscillation by under 0.2%
_MOST_SUBSTEPS = 8  # a model that needs more is faster than the rows can show
_OUTLIER = 6  # times the median squared misfit: a segment beyond it is lost, and would mislead
_TINY = 1e-300  # keeps a perfect fit from dividing by zero

Charge = Callable[[float], None]  # is told the operations that are spent


@dataclass(frozen=True)
class Prior:
    """The penalties on the weights."""

    centre: np.ndarray  # (P,), as the model's `vector`
    precisions: np.ndarray  # (P,)
    longest: float = 0.0  # T: no mode of L should grow by more than e in it. Then x cannot run off within it
    basis: np.ndarray | None = None  # (P, free): the weights may move along its columns only

    def growth(self, model: StateSpaceModel) -> np.ndarray:
        """Return a row T (max(Re λ, 0), ∂ Re λ / ∂w) of length 1 + P for each mode of L with Re λ > -1/T.

        With the left and right eigenvectors l and r, scaled to lᵀ r = 1, ∂λ/∂L = l rᵀ. The row of a mode that still
        decays adds no cost, only curvature. Without it every step might run into the penalty.
        """
        n = model.size
        rates, right = np.linalg.eig(model.L[:, :n])
        left = np.linalg.pinv(right)
        penalised = np.flatnonzero(rates.real * self.longest > -1)

        rows = np.zeros((len(penalised), 1 + len(self.centre)))
        first_of_L = 1 + model.W.size
        for row, mode in zip(rows, penalised):
            by_L = np.zeros(model.L.shape)
            by_L[:, :n] = np.outer(left[mode], right[:, mode]).real
            row[0] = max(rates[mode].real, 0)
            row[first_of_L : first_of_L + by_L.size] = by_L.ravel()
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
        """Return the states (S, R, n) at the rows."""
        paths, _ = self.integrator(self.model, segments, self.starts)
        return paths

    def operations(self, segments: Segments, columns: int = 0) -> float:
        return self.integrator.operations(self.model, segments, columns)

    def misfits(
        self, segments: Segments, emphasis: np.ndarray | float, columns: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the misfits (s, R p) and their Jacobians (s, R p, columns), for a few segments s at a time.

        Each state's misfit is multiplied by its `emphasis`, and is 0 on rows that are not fitted. The columns are
        those of `Integrator`: by the start, and then by the weights.
        """
        block_size = max(1, _AT_ONCE // (segments.measured[0].size * columns))
        for first in range(0, len(segments), block_size):
            block = slice(first, first + block_size)
            part = segments[block]
            paths, jacobian = self.integrator(self.model, part, self.starts[block], columns)

            weights = part.used[:, :, None] * emphasis
            jacobian *= weights[..., None]
            misfit = (paths[:, :, : part.measured_count] - part.measured) * weights
            yield misfit.reshape(len(part), -1), jacobian.reshape(len(part), -1, columns)


def with_best_starts(
    fit: ShootingFit, segments: Segments, steps: int, emphasis: np.ndarray | float = 1.0, longest_move: float = np.inf
) -> tuple[ShootingFit, np.ndarray]:
    """Return the same model with the starts whose runs best meet the fitted rows, and each segment's squared misfit."""

    def misfits(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = replace(fit, starts=starts).misfits(segments, emphasis, fit.model.size)
        misfit_blocks, jacobian_blocks = zip(*blocks)
        return np.concatenate(misfit_blocks), np.concatenate(jacobian_blocks)

    starts, squares = estimate_starts(misfits, fit.starts, steps, longest_move)
    return replace(fit, starts=starts), squares


def linear_problem(
    fit: ShootingFit, segments: Segments, emphasis: np.ndarray, squares: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return X and y of a Gauss-Newton step X δ ≈ y in W alone. Each row of W moves by `basis` (m, free) times its
    part of δ.

    The starts are projected out: each segment's rows are multiplied by I - Q Qᵀ, where Q spans its Jacobian by the
    start. `shoot` eliminates them from the normal equations instead. Those are cheaper, but would lose a nearly flat
    layer to rounding. `squares` (S,) are the segments' squared misfits, by which lost ones count less.
    """
    n = fit.model.size
    blocks = []
    for misfit, jacobian in fit.misfits(segments, emphasis, n + fit.model.W.size):
        jacobian = np.nan_to_num(jacobian, copy=False)
        by_W = jacobian[:, :, n:].reshape(*misfit.shape, n, -1)
        by_step = (by_W @ basis).reshape(*misfit.shape, -1)
        both_sides = np.dstack([by_step, -misfit])
        Q, _ = np.linalg.qr(jacobian[:, :, :n])
        blocks.append(both_sides - Q @ (Q.transpose(0, 2, 1) @ both_sides))

    largest_trusted = _OUTLIER * np.median(squares)
    segment_weights = np.sqrt(np.minimum(1, largest_trusted / (squares + _TINY)))
    all_rows = np.concatenate(segment_weights[:, None, None] * np.concatenate(blocks))
    return all_rows[:, :-1], all_rows[:, -1]


@dataclass(frozen=True)
class _Iterate:
    fit: ShootingFit
    state_errors: np.ndarray  # (p,): each state's MSE
    cost: float  # the objective


def _start_precisions(fit: ShootingFit, segments: Segments) -> np.ndarray:
    """Return the weight (n,) of each state's square in a start. Hidden states are drawn weakly to zero."""
    p = segments.measured_count
    precisions = np.zeros(fit.model.size)
    precisions[p:] = GUESS_WEIGHT / segments.used.sum() / p
    return precisions


def _evaluated(fit: ShootingFit, segments: Segments, prior: Prior, charge: Charge) -> _Iterate:
    """Return the fit with the value of the objective."""
    charge(fit.operations(segments))
    state_errors = mean_squares(fit.paths(segments), segments, segments.used)
    growth = prior.growth(fit.model)[:, 0]
    offsets = fit.model.vector - prior.centre
    weights_penalty = prior.precisions @ offsets**2 + growth @ growth
    starts_penalty = (fit.starts**2 @ _start_precisions(fit, segments)).sum()
    cost = np.log(state_errors).mean() + weights_penalty + starts_penalty
    return _Iterate(fit, state_errors, float(cost))


@dataclass(frozen=True)
class _NormalEquations:
    """Gauss-Newton's equations for the change δw of the weights and the change δx_s of each segment's start:

    H δw + Σ_s M_sᵀ δx_s = -g        M_s δw + D_s δx_s = -g_s
    """

    weights_block: np.ndarray  # H, (P, P)
    mixed_blocks: np.ndarray  # M, (S, n, P)
    start_blocks: np.ndarray  # D, (S, n, n)
    weights_gradient: np.ndarray  # g, (P,): half the objective's gradient
    starts_gradient: np.ndarray  # g_s, (S, n)

    def within(self, basis: np.ndarray | None) -> "_NormalEquations":
        """Return the equations for c, where δw = basis c."""
        if basis is None:
            return self
        return replace(
            self,
            weights_block=basis.T @ self.weights_block @ basis,
            mixed_blocks=self.mixed_blocks @ basis,
            weights_gradient=self.weights_gradient @ basis,
        )

    def step(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """Return δw and δx, with the damping μ added to H and μ/S to each D_s. Schur's complement gives δw first:

        (H - Σ_s M_sᵀ D_s⁻¹ M_s) δw = -(g - Σ_s M_sᵀ D_s⁻¹ g_s)        δx_s = -D_s⁻¹ (g_s + M_s δw)
        """
        count, n = self.starts_gradient.shape
        D_inverse = np.linalg.inv(self.start_blocks + damping / count * np.eye(n))
        D_inverse_M = D_inverse @ self.mixed_blocks
        stacked_M = self.mixed_blocks.reshape(count * n, -1)

        complement = self.weights_block - stacked_M.T @ D_inverse_M.reshape(stacked_M.shape)
        complement += damping * np.eye(len(complement))
        gradient = self.weights_gradient - np.einsum("snp,sn->p", D_inverse_M, self.starts_gradient)
        cholesky = cho_factor(complement, check_finite=False)
        weights_change = -cho_solve(cholesky, gradient, check_finite=False)

        starts_change = -np.einsum("snk,sk->sn", D_inverse, self.starts_gradient) - D_inverse_M @ weights_change
        return weights_change, starts_change


def _normal_equations(iterate: _Iterate, segments: Segments, prior: Prior) -> _NormalEquations:
    """Linearise the objective. Since d log MSE = d MSE / MSE, each state's misfits are divided by their RMS."""
    fit = iterate.fit
    n = fit.model.size
    columns = n + len(prior.centre)
    emphasis = 1 / np.sqrt(iterate.state_errors * len(iterate.state_errors) * segments.used.sum())

    gram = np.zeros((columns, columns))  # JᵀJ over all segments, of which only the weights' block has a meaning
    gradient_parts = []
    start_row_parts = []
    for misfit, jacobian in fit.misfits(segments, emphasis, columns):
        stacked = jacobian.reshape(-1, columns)
        gram += stacked.T @ stacked
        gradient_parts.append((misfit[:, None] @ jacobian)[:, 0])
        start_row_parts.append(jacobian[:, :, :n].transpose(0, 2, 1) @ jacobian)
    gradients = np.concatenate(gradient_parts)  # (S, columns): each segment's Jᵀ r
    start_rows = np.concatenate(start_row_parts)  # (S, n, columns): the first rows of each segment's JᵀJ

    start_precisions = _start_precisions(fit, segments)
    offsets = fit.model.vector - prior.centre
    growth_rows = prior.growth(fit.model)
    growth = growth_rows[:, 0]
    growth_jacobian = growth_rows[:, 1:]
    weights_block = gram[n:, n:] + np.diag(prior.precisions) + growth_jacobian.T @ growth_jacobian
    weights_gradient = gradients[:, n:].sum(axis=0) + prior.precisions * offsets + growth @ growth_jacobian
    equations = _NormalEquations(
        weights_block=weights_block,
        mixed_blocks=start_rows[:, :, n:],
        start_blocks=start_rows[:, :, :n] + np.diag(start_precisions),
        weights_gradient=weights_gradient,
        starts_gradient=gradients[:, :n] + start_precisions * fit.starts,
    )
    return equations.within(prior.basis)


def _with_short_enough_steps(fit: ShootingFit, segments: Segments, charge: Charge) -> ShootingFit:
    """Halve the Runge-Kutta steps until halving them again changes the runs by far less than their misfit.

    Otherwise the fit would take up the errors of the steps, which the network will not have. Long steps also damp a
    fast oscillation, which the rows may never excite. So they must first resolve every mode of L.
    """
    rates = np.linalg.eigvals(fit.model.L[:, : fit.model.size])
    usual_step = np.median(segments.steps[segments.steps > 0])
    turn_per_row = np.abs(rates.imag).max() * usual_step
    while fit.integrator.substeps < _MOST_SUBSTEPS and turn_per_row / fit.integrator.substeps > _MOST_TURN:
        fit = fit.finer

    coarse = fit.paths(segments)
    while fit.integrator.substeps < _MOST_SUBSTEPS:
        charge(3 * fit.operations(segments))
        fine = fit.finer.paths(segments)
        fine_as_data = replace(segments, measured=fine[:, :, : segments.measured_count])
        change = mean_squares(coarse, fine_as_data, segments.used)
        misfit = mean_squares(fine, segments, segments.used)
        if (change < _STEP_ERROR**2 * misfit + 2 * MSE_FLOOR).all():
            break
        fit = fit.finer
        coarse = fine
    return fit


def shoot(fit: ShootingFit, segments: Segments, prior: Prior, charge: Charge) -> Iterator[tuple[ShootingFit, float]]:
    """Yield the start and then each Levenberg-Marquardt step, with its objective, for as long as the caller asks."""

    def stepped(before: ShootingFit, equations: _NormalEquations, damping: float) -> _Iterate | None:
        free = len(equations.weights_block)
        charge(free**2 * (free + 3.0 * before.starts.size))  # for Cholesky's method, and for Schur's complement
        try:
            weights_change, starts_change = equations.step(max(damping, _LEAST_DAMPING))
        except LinAlgError:
            return None
        if not np.isfinite(weights_change).all():  # the derivatives of a diverging run have overflowed
            return None
        if prior.basis is not None:
            weights_change = prior.basis @ weights_change
        after = replace(before, model=before.model.moved(weights_change), starts=before.starts + starts_change)
        return _evaluated(after, segments, prior, charge)

    def linearise(iterate: _Iterate) -> Callable[[float], _Iterate | None]:
        columns = iterate.fit.model.size + len(prior.centre)
        charge(iterate.fit.operations(segments, columns))
        return partial(stepped, iterate.fit, _normal_equations(iterate, segments, prior))

    first = _evaluated(_with_short_enough_steps(fit, segments, charge), segments, prior, charge)
    yield first.fit, first.cost
    for iterate, _ in levenberg_marquardt(first, linearise, _FIRST_DAMPING, _TRIES):
        yield iterate.fit, iterate.cost
