"""From a plant in unit coordinates to a fit in the user's units."""

from dataclasses import replace

import numpy as np

from rnnsynth.network.factors import Fit, Whole, largest_weight
from rnnsynth.network.origin import FromRecording
from rnnsynth.numerics.state_space import StateSpaceModel
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.validation import Identification
from rnnsynth.training.problem import SATURATED
from rnnsynth.training.samples import Training

# Of the unit that carries a state's linear terms. The first errs by 3e-9; the others serve a cap on the weights.
_SMALL_GAINS = (1e-4, 1e-3, 1e-2, 0.03, 0.1)
_TYPICAL = 60  # latent states that are kept, from which the estimate of a start may begin


def _in_user_units(record: ScaledRecord, plant: StateSpaceModel) -> tuple[StateSpaceModel, np.ndarray, np.ndarray]:
    """The plant for z = (ω, u, 1), with the centre and the scale of ω. Hidden states keep their unit size."""
    hidden = plant.size - record.size
    centre, scale = (
        np.insert(record.centre, record.size, np.zeros(hidden)),
        np.insert(record.scale, record.size, np.ones(hidden)),
    )
    to_unit = np.block([[np.diag(1 / scale), -(centre / scale)[:, None]], [np.zeros(len(scale)), 1.0]])
    rates = scale[: plant.size, None] / record.time_scale
    found = StateSpaceModel(rates * plant.W, rates * plant.L @ to_unit, to_unit.T @ plant.V_transposed)
    return found, centre[: plant.size], scale[: plant.size]


def linear_terms(record: ScaledRecord, plant: StateSpaceModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """F, D and c of ω' = F ω + D u + c."""
    L = _in_user_units(record, plant)[0].L
    return L[:, : plant.size], L[:, plant.size : -1], L[:, -1]


def _as_fit(
    record: ScaledRecord,
    plant: StateSpaceModel,
    latent: np.ndarray,
    tau: float,
    width: int | None,
    cap: float | None,
    method: str,
) -> Fit:
    """One more unit for each state carries the linear terms and the leak, where σ is straight: about 0 for a sigmoid,
    and far out for a rectifier. `latent` maps the measured states, in unit coordinates, and 1 to the hidden ones.
    Silent units make up a `width` that was set."""
    (W, L, V), centre, scale = _in_user_units(record, plant)
    n, p, sigma, spare = plant.size, record.size, record.activation, max((width or 0) - plant.width - plant.size, 0)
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


def as_training(
    job: Identification,
    record: ScaledRecord,
    plant: StateSpaceModel,
    path: np.ndarray,
    latent: np.ndarray,
    origin: FromRecording,
    method: str,
) -> Training:
    """`path` holds states (N, n) that the model visits."""
    tau = job.settings.tau or float(f"{record.time_scale:.1g}")
    fit = _as_fit(record, plant, latent, tau, job.width, job.settings.max_weight, method)
    typical = path[:: 1 + len(path) // _TYPICAL, record.size :].round(4).tolist() if plant.size > record.size else []
    return Training([fit], job.data.measured_region, tau, replace(origin, typical=typical))
