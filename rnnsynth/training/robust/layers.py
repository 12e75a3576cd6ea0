"""One robust layer: its objective for a given design, its start, its descent, and its weights in the user's units.

The system is q' = F(q, u) + D u, where D holds the inputs that only add to the rates. The network that follows it is

    q' = -q/τ + A σ(B (q, u) + θ) + D u + c.

The layer has m units, and works in unit coordinates. A point x holds the n states ξ = (q - centre) / scale, then the
balance z, then the inputs that do more than add to the rates, scaled likewise, and last a 1. The attractor is then
centred, with an RMS radius of about 1. z exists only under Dale's law. It is one more state, through which each unit's
weights get one sign, and which should stay at 0.

With `inner` (m, variables + 1) and `outer` (m, states), the units have the activities r = σ(inner x) and the
derivatives s = σ'(inner x). The network has the system's field if outerᵀ r + constant equals the target
y = ξ + τ F / scale.

Let b_i be the states' columns of row i of `inner`, and a_j row j of `outer`, so that unit j reaches unit i with the
weight b_i · a_j. To first order, the expected squared misfit under random faults is the points' weighted mean of

      ‖outerᵀ r + constant - y‖²                       the misfit
    + ε² Σ_i s_i² ‖a_i‖² Σ_j (b_i · a_j)² r_j²         relative faults in the weights among the units
    + ν² Σ_i s_i² ‖a_i‖² |b_i|²                        noise in the units
    + p Σ_j ‖a_j‖² r_j²                                lost units
    + κ Σ_j |a_j|² r_j²                                relative faults in the outputs' own weights, which z has not

|e| is Euclid's norm. ‖e‖² = eᵀ M e is each point's own, in which an error counts by how long the orbit keeps it. This
file sets the points, the targets and the four variances, and hands them to `Objective`, which evaluates the sum.

In the user's units, c = (scale · constant + centre) / τ, and A = scale · outerᵀ / (τ (1 - p/2)). The last factor makes
up for half of the drive that lost units take away.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter
from rnnsynth.network.factors import Fit, WholeFitTerms
from rnnsynth.numerics.ridge import Ridge
from rnnsynth.settings import Settings
from rnnsynth.training.robust import dale
from rnnsynth.training.robust.objective import Objective, Parameters
from rnnsynth.training.robust.persistence import ErrorPersistence
from rnnsynth.training.robust.points import ATTRACTOR_WEIGHT, TrainingPoints

_FAST = 3  # a target this many times the usual is on a fast transient, and counts relative to its size
_BALANCE_RANGE = 0.03  # the deviation of z about 0 in the training points; a wider one costs accuracy
_BALANCE_EMPHASIS = 0.1  # an error in z matters only once z leaves that range
# On an orbit that forgets nothing, only this share of the weight noise's variance is trained for. There the misfit is
# the same at every turn and piles up, while a fault's part averages out. So the full variance would cost more under
# small faults than it buys under large ones.
_FAULT_SHARE = 0.4

_SILENT = (0.02, 0.98)  # a starting unit is silent on the share √U of the attractor, with U uniform in this range
_LEAST_VARIANCE = 1e-6  # keeps the first ridge fit well posed if no fault is set
_LEAST_ACTIVITY = 1e-9  # the same for a unit that is silent everywhere
# Under Dale's law a unit sends z the norm of its other output weights, plus a free slack by which training balances z.
# The slack starts at this share of that norm, since at 0 it would have no gradient.
_START_SLACK = 0.1

_OUTER_PACE = 0.3  # the objective is steeper in the output weights than in the others
_CONSTANT_SIZE = 3  # the constant moves in units of this divided by m, as an output weight is about 1/m
_CORRECTIONS = 30  # past steps from which L-BFGS estimates the curvature


@dataclass(frozen=True)
class RobustDesign:
    """The choices that the trainer makes by comparing the orbits of short trainings under faults."""

    tau: float
    gain: float  # of the starting units, over the attractor's radius. Sharper units are silent more of the time
    thickness: float  # of the region about the orbits, in radii
    activation: str


@dataclass(frozen=True)
class RobustProblem:
    """What all designs share."""

    system: FittedSystem
    training: TrainingPoints
    horizon: float  # about one turn of the attractor
    persistence: ErrorPersistence  # M (N, n, n) for each point, and the time over which an error usually piles up
    settings: Settings
    budget: Meter

    def signs(self, width: int) -> np.ndarray | None:
        """Return the units' signs under Dale's law, and else None."""
        if self.settings.excitatory is None:
            return None
        return dale.signs_for(width, self.settings.excitatory)


class TrainedParameters(NamedTuple):
    free: Parameters  # under Dale's law, `dale.constrained` makes the layer from them
    loss: float


def _discounting_fast(weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the points' weights, lowered where the targets are far larger than usual.

    The usual size is averaged with the squared weights, so that the light points off the attractor hardly raise it.
    """
    squares = (targets**2).sum(axis=1)
    usual_square = np.average(squares, weights=weights**2)
    return weights / (1 + squares / (_FAST**2 * usual_square))


class _FaultVariances(NamedTuple):
    weights: float  # ε²
    units: float  # ν²
    lesions: float  # p
    outputs: float  # κ


def _fault_variances(task: RobustProblem, tau: float) -> _FaultVariances:
    """Return the variance of each fault, as it counts beside an error of the field that piles up for a time T.

        ε² = share · weight_noise²      κ = ε² (τ/T)²      ν² = unit_noise² (τ/T) / n      p = lesions

    The share falls from 1 to `_FAULT_SHARE` as T grows. A fault in the outputs' own weights is no part of the feedback.
    It lasts only for τ, so its size counts τ/T and its variance (τ/T)². Noise in the units is drawn anew every τ, so it
    adds up as a random walk, whose variance counts τ/T. It is relative to the spread of a unit's argument, whose square
    is about |b_i|² / n on an attractor of radius 1. A unit that is lost with the small probability p has a relative
    variance of about p, and stays lost.
    """
    settings = task.settings
    persistence_time = task.persistence.time
    brevity = tau / persistence_time

    # An orbit that keeps an error for half a turn counts as one that forgets nothing.
    fault_share = float(np.interp(persistence_time, [0, task.horizon / 2], [1, _FAULT_SHARE]))
    weight_variance = fault_share * (settings.weight_noise or 0.0) ** 2
    return _FaultVariances(
        weights=weight_variance,
        units=(settings.unit_noise or 0.0) ** 2 * brevity / task.system.size,
        lesions=settings.lesions or 0.0,
        outputs=weight_variance * brevity**2,
    )


def objective_for(task: RobustProblem, design: RobustDesign, rng: np.random.Generator) -> Objective:
    """Return the objective on points that are scattered by the design's thickness, with their targets y."""
    system = task.system
    training = task.training
    settings = task.settings
    n = system.size

    # An input that only adds to the rates reaches the states directly, and is no part of the target.
    points = training.scattered(design.thickness, rng)
    rates = system.field(points) - points[:, n:] @ system.additive.T
    usable = np.isfinite(rates).all(axis=1)
    x = ((points - training.centre) / training.scale)[usable][:, system.field_columns]
    y = x[:, :n] + design.tau * rates[usable] / training.scale[:n]
    weights = _discounting_fast(training.weights[usable], y)
    metric = task.persistence.metric[usable]

    if settings.excitatory is not None:  # the balance is one more state, whose target is 0
        x = np.insert(x, n, _BALANCE_RANGE * rng.standard_normal(len(x)), axis=1)
        y = np.pad(y, ((0, 0), (0, 1)))
        metric = np.pad(metric, ((0, 0), (0, 1), (0, 1)))
        metric[:, n, n] = _BALANCE_EMPHASIS

    variances = _fault_variances(task, design.tau)
    output_variance = np.zeros(y.shape[1])
    output_variance[:n] = variances.outputs

    return Objective(
        x=np.column_stack([x, np.ones(len(x))]).astype(np.float32),
        y=y,
        weights=weights / weights.sum(),
        metric=metric,
        activation=ACTIVATIONS[design.activation],
        weight_variance=variances.weights,
        unit_variance=variances.units,
        lesion_variance=variances.lesions,
        output_variance=output_variance,
    )


def _sparse_units(
    task: RobustProblem, objective: Objective, x: np.ndarray, gain: float, width: int, rng: np.random.Generator
) -> np.ndarray:
    """Return units (width, variables + 1) in random directions, most of which are silent at any point of x.

    A unit with the direction d has the argument gain · (d · x - threshold) / (2 g). Here 2 is the attractor's diameter,
    and g = `activation.gain` is how sharply σ itself bends. So the design's gain means the same for every activation.
    """
    directions = rng.standard_normal((width, x.shape[1] - 1))
    directions[:, task.system.size : objective.y.shape[1]] = 0  # the balance, if there is one
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    # Each threshold is a quantile of what its unit sees on the attractor, whose points come first in x. If the field
    # was not finite at a few of them, as many others slip in, which does a random start no harm.
    on_attractor = x[: np.sum(task.training.weights == ATTRACTOR_WEIGHT), :-1]
    seen = np.sort(on_attractor @ directions.T, axis=0)
    silent_shares = np.sqrt(rng.uniform(*_SILENT, width))
    thresholds = seen[(len(seen) * silent_shares).astype(int), np.arange(width)]
    return gain * np.column_stack([directions, -thresholds]) / (2 * objective.activation.gain)


def starting_layer(
    task: RobustProblem, objective: Objective, design: RobustDesign, width: int, rng: np.random.Generator
) -> Parameters:
    """Return random units that are mostly silent, with the ridge fit of their output weights."""
    n = task.system.size
    x = objective.x.astype(float)
    inner = _sparse_units(task, objective, x, design.gain, width, rng)

    # Relative faults act as a ridge penalty on the activities once each is scaled to the norm 1. That is only a
    # rough form of the objective: it ignores M and κ, and penalises the constant too.
    root_weights = np.sqrt(objective.weights)[:, None]
    activities = np.column_stack([objective.activation(x @ inner.T), x[:, -1]]) * root_weights
    variance = objective.weight_variance + objective.lesion_variance + objective.unit_variance + _LEAST_VARIANCE
    norms = np.sqrt((activities**2).sum(axis=0) + _LEAST_ACTIVITY / variance)
    ridge = Ridge(activities / norms, np.sqrt(variance))  # which squares its penalty
    solved = ridge.solve(objective.y * root_weights) / norms[:, None]
    task.budget.charge(2.0 * len(x) * width**2 + width**3)

    outer = solved[:-1]
    outer[:, n:] = _START_SLACK * np.linalg.norm(outer[:, :n], axis=1, keepdims=True)  # only under Dale's law
    return Parameters(inner=inner, outer=outer, constant=solved[-1])


def _parameter_sizes(start: Parameters, move_units: bool) -> np.ndarray:
    """Return the unit in which each of the flattened parameters moves. One of 0 holds it still."""
    inner_size = np.sqrt(np.mean(start.inner**2)) if move_units else 0.0
    return Parameters(
        inner=np.full(start.inner.shape, inner_size),
        outer=np.full(start.outer.shape, _OUTER_PACE * np.sqrt(np.mean(start.outer**2))),
        constant=np.full(start.constant.shape, _CONSTANT_SIZE / len(start.inner)),
    ).flattened()


def _descended(
    task: RobustProblem, objective: Objective, start: Parameters, steps: int, move_units: bool
) -> TrainedParameters:
    """Run L-BFGS on the logarithm of the objective, with each kind of parameter in units of its own size."""
    width = len(start.inner)
    signs = task.signs(width)
    sizes = _parameter_sizes(start, move_units)

    def log_loss_and_gradient(change: np.ndarray) -> tuple[float, np.ndarray]:
        free = start.moved(change * sizes)
        if signs is None:
            loss, gradient = objective(free)
        else:
            loss, gradient = objective(dale.constrained(free, signs))
            gradient = dale.free_gradient(gradient, free, signs)
        task.budget.charge(objective.operations(width))
        return np.log(loss), gradient.flattened() * sizes / loss

    def stop_if_spent(intermediate_result: object) -> None:
        if task.budget.spent:
            raise StopIteration

    result = minimize(
        log_loss_and_gradient,
        np.zeros_like(sizes),
        jac=True,
        method="L-BFGS-B",
        options={"maxfun": steps, "maxiter": steps, "maxcor": _CORRECTIONS, "ftol": 0, "gtol": 0},
        callback=stop_if_spent,
    )
    return TrainedParameters(free=start.moved(result.x * sizes), loss=float(np.exp(result.fun)))


def trained(task: RobustProblem, objective: Objective, start: Parameters, steps: int) -> TrainedParameters:
    """Return the parameters after about that many steps.

    A kink has no gradient. So such units are placed with a smooth version of σ, and the last third of the steps fits
    only the output weights and the constant to the real one.
    """
    smooth_version = objective.activation.smooth_version
    if not smooth_version:
        return _descended(task, objective, start, steps, move_units=True)
    smooth_objective = replace(objective, activation=ACTIVATIONS[smooth_version])
    placed = _descended(task, smooth_objective, start, 2 * steps // 3, move_units=True)
    return _descended(task, objective, placed.free, steps // 3, move_units=False)


def unscaled(task: RobustProblem, design: RobustDesign, free: Parameters) -> Fit:
    """Return the layer in the user's units. The centre of the coordinates goes into the constant drive c."""
    system = task.system
    n = system.size
    width = len(free.inner)
    signs = task.signs(width)
    layer = free if signs is None else dale.constrained(free, signs)

    # The balance, if there is one, comes between the states and the inputs.
    all_states = layer.outer.shape[1]
    latent_count = all_states - n
    scale = np.insert(task.training.scale, n, np.ones(latent_count))
    centre = np.insert(task.training.centre, n, np.zeros(latent_count))

    input_columns = [column + latent_count for column in system.field_columns[n:]]
    B = np.zeros((width, len(scale)))
    B[:, [*range(all_states), *input_columns]] = layer.inner[:, :-1]
    B /= scale
    theta = layer.inner[:, -1] - B @ centre

    # Lost units weaken the drive. Making up for half of that shares the error between whole and lesioned networks.
    A = np.ascontiguousarray(layer.outer.T * scale[:all_states, None] / design.tau)
    A /= 1 - (task.settings.lesions or 0) / 2

    whole = WholeFitTerms(
        c=(layer.constant * scale[:all_states] + centre[:all_states]) / design.tau,
        D=np.pad(system.additive, ((0, latent_count), (0, 0))),
        latent=np.zeros((latent_count, n + 1)) if latent_count else None,  # z starts at this matrix times (q, 1)
    )
    return Fit(A, B, theta, method="training against faults", whole=whole)
