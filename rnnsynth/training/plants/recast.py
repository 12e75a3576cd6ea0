"""From a plant in unit coordinates to a fit in the user's units."""

import numpy as np

from rnnsynth.network.factors import Fit, Whole, largest_weight
from rnnsynth.training.plants.plant import Plant
from rnnsynth.training.plants.task import Task
from rnnsynth.training.problem import SATURATED

# Of the unit that carries a state's linear terms. The first errs by 3e-9; the others serve a cap on the weights.
_SMALL_GAINS = (1e-4, 1e-3, 1e-2, 0.03, 0.1)


def _in_user_units(task: Task, plant: Plant) -> tuple[Plant, np.ndarray, np.ndarray]:
    """The plant for z = (ω, u, 1), with the centre and the scale of ω. Hidden states keep their unit size."""
    hidden = plant.size - task.size
    centre, scale = (
        np.insert(task.centre, task.size, np.zeros(hidden)),
        np.insert(task.scale, task.size, np.ones(hidden)),
    )
    to_unit = np.block([[np.diag(1 / scale), -(centre / scale)[:, None]], [np.zeros(len(scale)), 1.0]])
    rates = scale[: plant.size, None] / task.time_scale
    found = Plant(rates * plant.L @ to_unit, to_unit.T @ plant.V_transposed, rates * plant.W)
    return found, centre[: plant.size], scale[: plant.size]


def linear_terms(task: Task, plant: Plant) -> dict[str, np.ndarray]:
    """Of ω' = F ω + D u + c."""
    L = _in_user_units(task, plant)[0].L
    return {"F": L[:, : plant.size], "D": L[:, plant.size : -1], "c": L[:, -1]}


def as_fit(
    task: Task, plant: Plant, latent: np.ndarray, tau: float, width: int | None, cap: float | None, method: str
) -> Fit:
    """One more unit for each state carries the linear terms and the leak, where σ is straight: about 0 for a sigmoid,
    and far out for a rectifier. `latent` maps the measured states, in unit coordinates, and 1 to the hidden ones.
    Silent units make up a `width` that was set."""
    (L, V, W), centre, scale = _in_user_units(task, plant)
    n, p, sigma, spare = plant.size, task.size, task.activation, max((width or 0) - plant.width - plant.size, 0)
    linear, rectifier = L[:, :n] + np.eye(n) / tau, bool(sigma.slope_at(np.array(SATURATED)) > 0.5)
    at = np.array(SATURATED * rectifier)
    for gain in (1.0,) if rectifier else _SMALL_GAINS:
        carriers = linear * scale / (gain * sigma.slope_at(at))
        A = np.hstack([W, carriers, np.zeros((n, spare))])
        B = np.vstack([V[:-1].T, gain * np.eye(n, len(V) - 1) / scale[:, None], np.zeros((spare, len(V) - 1))])
        if not cap or largest_weight(A, B[:, :n]) <= cap:
            break
    theta = np.concatenate([V[-1], at - gain * centre / scale, np.zeros(spare)])
    c = L[:, -1] + linear @ centre - carriers.sum(axis=1) * sigma(at)
    start = np.column_stack([latent[:, :p] / scale[:p], latent[:, p] - latent[:, :p] @ (centre / scale)[:p]])
    return Fit(A, B, theta, method, whole=Whole(c, L[:, n:-1].copy(), start if n > p else None))
