"""One state-space model as it is fitted to each fold: its penalties, its descent, and the starts of its runs."""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.meter import Meter
from rnnsynth.numerics.shooting import Prior, ShootingFit, shoot, with_best_starts
from rnnsynth.numerics.state_space import Segments, StateSpaceModel
from rnnsynth.training.identification.state_space.record import ScaledRecord

# Penalties are divided by the number of time scales fitted, which is about the number of independent rows.
PENALTIES = tuple(30 * 3.0 ** -np.arange(12))  # on the units, from one that silences them to almost none
_LINEAR_PENALTY = 0.2  # on L. It only settles what the rows leave open
_FIXED = 1e8  # the penalty on a weight that starts at zero, and is meant to stay there
_FAST = 5  # per time scale. A faster state needs large weights, so its own count relative to its rate

STEPS = 20  # of Levenberg-Marquardt for one penalty, which starts from the fit for the one before
_STALL_STEPS = 4  # a descent ends when that many steps together
_STALL = 0.004  # lower the mean squared error by less than this share
_START_STEPS = 6  # of Gauss-Newton, for the start of a run


@dataclass(frozen=True)
class FoldFits:
    by_fold: list[ShootingFit]  # one for each fold
    drawn: list[np.ndarray]  # each one's Vᵀ before it was fitted
    penalty: float
    basis: np.ndarray | None = None  # within which its weights are held, in place of a penalty
    inputs_are_linear: bool = False  # whether no unit sees them
    forced: "FoldFits | None" = None  # for a linear model: that of its order which was fitted under teacher forcing

    @staticmethod
    def of(by_fold: list[ShootingFit]) -> "FoldFits":
        return FoldFits(by_fold, [fit.model.V_transposed for fit in by_fold], PENALTIES[0])

    @property
    def order(self) -> int:
        return self.by_fold[0].model.size

    @property
    def width(self) -> int:
        return self.by_fold[0].model.width

    @property
    def hold(self) -> bool:
        return self.by_fold[0].integrator.hold

    def prior(self, record: ScaledRecord, segments: Segments, fold: int) -> Prior:
        """Return the penalties of that fold's model.

        They draw W and L to zero, and V to where it started, as a unit that shrank to nothing could not return.
        """
        model = self.by_fold[fold].model
        drawn = self.drawn[fold]
        centre = StateSpaceModel(0 * model.W, 0 * model.L, drawn).vector
        if self.basis is not None:
            return Prior(centre, 0 * centre, basis=self.basis)

        time_scales = float((segments.steps * segments.used).sum())
        independent_rows = min(time_scales, float(segments.used.sum()))
        squared_rates = (model.L**2).sum(axis=1, keepdims=True)
        by_state = 1 / np.maximum(1, squared_rates / _FAST**2) / independent_rows
        on_W = self.penalty * by_state * np.ones_like(model.W)
        on_L = _LINEAR_PENALTY * by_state * np.ones_like(model.L)
        on_V = np.full(drawn.shape, self.penalty / independent_rows)

        integrals = np.flatnonzero(record.drifting)
        on_L[:, integrals] = _FIXED
        on_V[integrals] = _FIXED
        if self.inputs_are_linear:
            on_V[self.order : -1] = _FIXED
        longest_segment = float(segments.steps.sum(axis=1).max())
        return Prior(centre, StateSpaceModel(on_W, on_L, on_V).vector, longest_segment)


def descended(fit: ShootingFit, segments: Segments, prior: Prior, steps: int, budget: Meter) -> ShootingFit:
    """Return the model after up to that many steps of multiple shooting."""
    costs = []  # each is the logarithm of a mean squared error, with its penalties
    for latest, cost in shoot(fit, segments, prior, budget.charge):
        fit = latest
        costs.append(cost)
        has_stalled = len(costs) > _STALL_STEPS and costs[-1 - _STALL_STEPS] - cost < _STALL
        if len(costs) > steps or budget.spent or has_stalled:
            break
    return fit


def first_rows(segments: Segments, size: int) -> np.ndarray:
    """Return starts (S, size) at the first measurements, with the hidden states at zero."""
    return np.pad(segments.measured[:, 0], ((0, 0), (0, size - segments.measured.shape[2])))


def started_on(fit: ShootingFit, segments: Segments) -> ShootingFit:
    """Return the same model with the starts that best meet the fitted rows of other segments."""
    last_fitted = np.flatnonzero(segments.used.any(axis=0))[-1]
    fitted = segments[:, : last_fitted + 1]
    guess = replace(fit, starts=first_rows(fitted, fit.model.size))
    return with_best_starts(guess, fitted, _START_STEPS)[0]
