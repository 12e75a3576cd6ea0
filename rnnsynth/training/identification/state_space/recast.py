"""From a plant in unit coordinates to a fit in the user's units."""

from dataclasses import replace

import numpy as np

from rnnsynth.network.factors import Fit, Whole, largest_weight, linear_units
from rnnsynth.network.origin import FromRecording
from rnnsynth.numerics.shooting import Shot
from rnnsynth.numerics.state_space import MSE_FLOOR, Segments, StateSpaceModel, mean_squares
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.validation import Identification
from rnnsynth.training.samples import Training

# Of the unit that carries a state's linear terms. The first errs by 3e-9, and needs the largest weights.
_GAINS = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 0.03, 0.1)
# Of a model's misfit. The linear units' error is cubic, so it stays below that misfit at 4 times the range.
_UNNOTICED = 0.01
_INTEGRAL_RANGE = 100  # times the recorded one, which an integral may well reach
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


def _time_constant(job: Identification, record: ScaledRecord) -> float:
    return job.settings.tau or float(f"{record.time_scale:.1g}")


def _gains(record: ScaledRecord, order: int, gain: float) -> np.ndarray:
    """(n,): that of each state's linear unit."""
    drifting = np.pad(record.drifting, (0, order - record.size))
    return np.where(drifting, max(gain / _INTEGRAL_RANGE, _GAINS[0]), gain)


def linear_gain(job: Identification, record: ScaledRecord, shot: Shot, segments: Segments) -> float:
    """The largest at which the linear units' curvature leaves the runs as they are. It gives the smallest weights."""
    if record.activation.straight_at:  # a rectifier is exactly straight, whatever the gain
        return _GAINS[-1]
    (W, L, V), n, sigma = shot.model, shot.model.size, record.activation
    leak, paths = np.eye(*L.shape) * record.time_scale / _time_constant(job, record), shot.paths(segments)
    own, misfit = replace(segments, measured=paths[:, :, : record.size]), mean_squares(paths, segments, segments.used)
    for gain in _GAINS[:0:-1]:
        gains = _gains(record, n, gain)
        outer, constant = linear_units((L + leak)[:, :n], gains, sigma)
        rest = np.hstack([-leak[:, :n], L[:, n:-1], L[:, -1:] + constant[:, None]])
        model = StateSpaceModel(np.hstack([W, outer]), rest, np.hstack([V, np.eye(len(V), n) * gains]))
        if (
            mean_squares(replace(shot, model=model).paths(segments), own, segments.used)
            < _UNNOTICED**2 * misfit + 2 * MSE_FLOOR
        ).all():
            return gain
    return _GAINS[0]


def _as_fit(
    record: ScaledRecord,
    plant: StateSpaceModel,
    latent: np.ndarray,
    tau: float,
    width: int | None,
    cap: float | None,
    least_gain: float,
    method: str,
) -> Fit:
    """One more unit for each state carries the linear terms and the leak, where σ is straight. `latent` maps the
    measured states, in unit coordinates, and 1 to the hidden ones. Silent units make up a `width` that was set."""
    (W, L, V), centre, scale = _in_user_units(record, plant)
    n, p, sigma, spare = plant.size, record.size, record.activation, max((width or 0) - plant.width - plant.size, 0)
    linear, at = L[:, :n] + np.eye(n) / tau, np.array(sigma.straight_at)
    larger = [np.full(n, gain) for gain in _GAINS if gain > least_gain]  # which serve a cap on the weights
    for gains in [np.ones(n)] if at else [_gains(record, n, least_gain), *larger]:
        outer, constant = linear_units(linear * scale, gains, sigma)
        A = np.hstack([W, outer, np.zeros((n, spare))])
        B = np.vstack([V[:-1].T, np.eye(n, len(V) - 1) * (gains / scale)[:, None], np.zeros((spare, len(V) - 1))])
        if not cap or largest_weight(A, B[:, :n]) <= cap:
            break
    theta = np.concatenate([V[-1], at - gains * centre / scale, np.zeros(spare)])
    c = L[:, -1] + linear @ centre + constant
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
    gain: float = _GAINS[0],
) -> Training:
    """`path` holds states (N, n) that the model visits."""
    tau = _time_constant(job, record)
    fit = _as_fit(record, plant, latent, tau, job.width, job.settings.max_weight, gain, method)
    typical = path[:: 1 + len(path) // _TYPICAL, record.size :].round(4).tolist() if plant.size > record.size else []
    return Training([fit], job.data.measured_region, tau, replace(origin, typical=typical))
