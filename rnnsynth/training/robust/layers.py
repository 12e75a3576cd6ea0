"""One robust layer: its objective for a given design, its start, its descent, and its weights in the user's units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter
from rnnsynth.network.factors import Fit, WholeFitTerms
from rnnsynth.numerics.ridge import Ridge
from rnnsynth.settings import Settings
from rnnsynth.training.robust import dale
from rnnsynth.training.robust.memory import ErrorPersistence
from rnnsynth.training.robust.objective import Objective, Parameters
from rnnsynth.training.robust.points import TrainingPoints

_BALANCE_RANGE = 0.03  # the deviation of z about 0 in the training points; a wider one costs accuracy
_BALANCE_EMPHASIS = 0.1  # an error in z matters only once z leaves that range
# Of the faults' variance, on an orbit that forgets nothing. There the misfit is the same at every turn and piles up,
# where a fault's part averages out, so the full variance costs more under small faults than it buys under large ones.
_FAULT_SHARE = 0.4
_OUTER_PACE = 0.3  # the objective is steeper in the output weights than in the others
_FAST = 3  # a target this many times the usual is on a fast transient, and counts relative to its size
_SILENT = (0.02, 0.98)  # the shares of the points at which the starting units are silent, before sparsity raises them
_MEMORY = 30  # steps that L-BFGS remembers


@dataclass(frozen=True)
class RobustDesign:
    """What is chosen on orbits."""

    tau: float
    gain: float  # of the starting units, over the attractor's radius. Sharper units are silent more of the time
    thickness: float  # of the region about the orbits, in radii
    activation: str


@dataclass(frozen=True)
class RobustProblem:
    system: FittedSystem
    training: TrainingPoints
    horizon: float
    memory: ErrorPersistence
    settings: Settings
    budget: Meter

    def signs(self, width: int) -> np.ndarray | None:
        return None if self.settings.excitatory is None else dale.signs_for(width, self.settings.excitatory)


def objective_for(task: RobustProblem, design: RobustDesign, rng: np.random.Generator) -> Objective:
    system, training, settings, n = task.system, task.training, task.settings, task.system.size
    points = training.scattered(design.thickness, rng)
    rates = system.field(points) - points[:, n:] @ system.additive.T
    usable = np.isfinite(rates).all(axis=1)
    x = ((points - training.centre) / training.scale)[usable][:, task.system.field_columns]
    y, metric = x[:, :n] + design.tau * rates[usable] / training.scale[:n], task.memory.metric[usable]
    sizes = (y**2).sum(axis=1)
    weights = training.weights[usable] / (
        1 + sizes / (_FAST**2 * np.average(sizes, weights=training.weights[usable] ** 2))
    )
    if settings.excitatory is not None:
        x = np.insert(x, n, _BALANCE_RANGE * rng.standard_normal(len(x)), axis=1)
        y, metric = np.pad(y, ((0, 0), (0, 1))), np.pad(metric, ((0, 0), (0, 1), (0, 1)))
        metric[:, n, n] = _BALANCE_EMPHASIS
    # An error of the field piles up, while one that is no part of the feedback does not.
    brief, share = design.tau / task.memory.time, np.interp(task.memory.time, [0, task.horizon / 2], [1, _FAULT_SHARE])
    noise = float(share) * (settings.weight_noise or 0.0) ** 2
    return Objective(
        np.column_stack([x, np.ones(len(x))]).astype(np.float32),
        y,
        weights / weights.sum(),
        metric,
        ACTIVATIONS[design.activation],
        weight_variance=noise,
        unit_variance=(settings.unit_noise or 0.0) ** 2 * brief / n,
        lesion_variance=settings.lesions or 0.0,
        output_variance=noise * brief**2 * (np.arange(y.shape[1]) < n),
    )


def starting_layer(
    task: RobustProblem, objective: Objective, design: RobustDesign, width: int, rng: np.random.Generator
) -> Parameters:
    """Random directions, thresholds that leave most units silent at any point, and the ridge fit of the outputs."""
    x, sigma, n = objective.x.astype(float), objective.activation, task.system.size
    directions = rng.standard_normal((width, x.shape[1] - 1))
    directions[:, n : objective.y.shape[1]] = 0
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    along = np.sort(x[: np.sum(task.training.weights == 1), :-1] @ directions.T, axis=0)
    thresholds = along[(len(along) * np.sqrt(rng.uniform(*_SILENT, width))).astype(int), np.arange(width)]
    inner = design.gain * np.column_stack([directions, -thresholds]) / (2 * sigma.gain)
    roots = np.sqrt(objective.weights)[:, None]
    rates = np.column_stack([sigma(x @ inner.T), x[:, -1]]) * roots
    # Relative faults act as a ridge penalty on the rates once each is scaled to the norm 1.
    noise = objective.weight_variance + objective.lesion_variance + objective.unit_variance + 1e-6
    norms = np.sqrt((rates**2).sum(axis=0) + 1e-9 / noise)
    solved = Ridge(rates / norms, np.sqrt(noise)).solve(objective.y * roots) / norms[:, None]
    outer = solved[:-1]
    outer[:, n:] = 0.1 * np.linalg.norm(outer[:, :n], axis=1, keepdims=True)  # the slack, under Dale's law
    task.budget.charge(2.0 * len(x) * width**2 + width**3)
    return Parameters(inner, outer, solved[-1])


def _descended(
    task: RobustProblem, objective: Objective, start: Parameters, steps: int, move_units: bool
) -> tuple[Parameters, float]:
    """L-BFGS on the logarithm of the objective, with each kind of parameter in units of its own size."""
    width, signs = len(start.inner), task.signs(len(start.inner))
    sizes = np.sqrt(np.mean(start.inner**2)) * move_units, _OUTER_PACE * np.sqrt(np.mean(start.outer**2)), 3 / width
    scale = np.repeat(sizes, [each.size for each in start])

    def at(change: np.ndarray) -> Parameters:
        moves = np.split(change * scale, np.cumsum([each.size for each in start[:-1]]))
        return Parameters(*(each + move.reshape(each.shape) for each, move in zip(start, moves)))

    def measured(change: np.ndarray) -> tuple[float, np.ndarray]:
        free = at(change)
        loss, gradient = objective(free if signs is None else dale.constrained(free, signs))
        gradient = gradient if signs is None else dale.pulled_back(gradient, free, signs)
        task.budget.charge(objective.operations(width))
        return np.log(loss), np.concatenate([each.ravel() for each in gradient]) * scale / loss

    def stop_if_spent(intermediate_result: object) -> None:
        if task.budget.spent:
            raise StopIteration

    options = {"maxfun": steps, "maxiter": steps, "maxcor": _MEMORY, "ftol": 0, "gtol": 0}
    found = minimize(measured, 0 * scale, jac=True, method="L-BFGS-B", options=options, callback=stop_if_spent)
    return at(found.x), float(np.exp(found.fun))


def trained(task: RobustProblem, objective: Objective, start: Parameters, steps: int) -> tuple[Parameters, float]:
    """The free parameters, and their objective. A kink has no gradient, so a smooth version places such units."""
    if not (smooth := objective.activation.smooth_version):
        return _descended(task, objective, start, steps, move_units=True)
    placed, _ = _descended(
        task, replace(objective, activation=ACTIVATIONS[smooth]), start, 2 * steps // 3, move_units=True
    )
    return _descended(task, objective, placed, steps // 3, move_units=False)


def unscaled(task: RobustProblem, design: RobustDesign, free: Parameters) -> Fit:
    """The centre of the coordinates goes into the constant drive c."""
    system, training, n, signs = task.system, task.training, task.system.size, task.signs(len(free.inner))
    layer = free if signs is None else dale.constrained(free, signs)
    latent = layer.outer.shape[1] - n
    scale, centre = np.insert(training.scale, n, np.ones(latent)), np.insert(training.centre, n, np.zeros(latent))
    B = np.zeros((len(layer.inner), len(scale)))
    B[:, [*range(n + latent), *(column + latent for column in task.system.field_columns[n:])]] = layer.inner[:, :-1]
    B, states = B / scale, slice(n + latent)
    whole = WholeFitTerms(
        c=(layer.constant * scale[states] + centre[states]) / design.tau,
        D=np.pad(system.additive, ((0, latent), (0, 0))),
        latent=np.zeros((latent, n + 1)) if latent else None,
    )
    # Lost units weaken the drive. Making up for half of that shares the error between whole and lesioned networks.
    A = np.ascontiguousarray(layer.outer.T * scale[states, None] / design.tau) / (1 - (task.settings.lesions or 0) / 2)
    return Fit(A, B, layer.inner[:, -1] - B @ centre, "training against faults", whole=whole)
