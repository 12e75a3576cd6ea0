"""From a state-space model in unit coordinates to a network's fit in the user's units.

A network's rates are A σ(B ω + θ) - ω / τ + D u + c, with no other linear term. So one more unit for each state carries
the model's linear terms and cancels the leak. Its gain is so small that it stays where σ is straight.
"""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.network.factors import Fit, WholeFitTerms, largest_weight, linear_units
from rnnsynth.network.origin import FromRecording
from rnnsynth.numerics.shooting import ShootingFit
from rnnsynth.numerics.state_space import MSE_FLOOR, Segments, StateSpaceModel, mean_squares
from rnnsynth.training.identification.state_space.realisation import hidden_regression
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.validation import Identification
from rnnsynth.training.samples import Training

# Of the unit that carries a state's linear terms. The first errs by 3e-9, and needs the largest weights.
_GAINS = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 0.03, 0.1)
# Of a model's misfit. The linear units' error is cubic, so it stays below that misfit at 4 times the range.
_UNNOTICED = 0.01
_INTEGRAL_RANGE = 100  # times the recorded one, which an integral may well reach
_TYPICAL = 60  # latent states that are kept, from which the estimate of a start may begin


@dataclass(frozen=True)
class InUserUnits:
    plant: StateSpaceModel  # for z = (ω, u, 1). Hidden states keep their unit size
    centre: np.ndarray  # (n,), of ω
    scale: np.ndarray  # (n,)

    @staticmethod
    def of(record: ScaledRecord, plant: StateSpaceModel) -> "InUserUnits":
        hidden = plant.size - record.size
        centre = np.insert(record.centre, record.size, np.zeros(hidden))
        scale = np.insert(record.scale, record.size, np.ones(hidden))
        to_unit = np.diag(np.append(1 / scale, 1.0))
        to_unit[:-1, -1] = -centre / scale
        rates = scale[: plant.size, None] / record.time_scale
        changed = StateSpaceModel(rates * plant.W, rates * plant.L @ to_unit, to_unit.T @ plant.V_transposed)
        return InUserUnits(changed, centre[: plant.size], scale[: plant.size])


def linear_terms(record: ScaledRecord, plant: StateSpaceModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return F, D and c of ω' = F ω + D u + c."""
    L = InUserUnits.of(record, plant).plant.L
    return L[:, : plant.size], L[:, plant.size : -1], L[:, -1]


def _time_constant(job: Identification, record: ScaledRecord) -> float:
    return job.settings.tau or float(f"{record.time_scale:.1g}")


def _gains(record: ScaledRecord, order: int, gain: float) -> np.ndarray:
    """Return the gain (n,) of each state's linear unit."""
    drifting = np.pad(record.drifting, (0, order - record.size))
    return np.where(drifting, max(gain / _INTEGRAL_RANGE, _GAINS[0]), gain)


def _with_linear_units(record: ScaledRecord, plant: StateSpaceModel, leak: float, gain: float) -> StateSpaceModel:
    """Return the model as the network will be, still in unit coordinates."""
    n = plant.size
    gains = _gains(record, n, gain)
    outer, constant = linear_units(plant.L[:, :n] + leak * np.eye(n), gains, record.activation)
    L = np.hstack([-leak * np.eye(n), plant.L[:, n:-1], plant.L[:, -1:] + constant[:, None]])
    inner = np.eye(len(plant.V_transposed), n) * gains
    return StateSpaceModel(np.hstack([plant.W, outer]), L, np.hstack([plant.V_transposed, inner]))


def linear_gain(job: Identification, record: ScaledRecord, fit: ShootingFit, segments: Segments) -> float:
    """Return the largest gain at which the linear units leave the runs as they are. It gives the smallest weights."""
    if record.activation.straight_at:  # a rectifier is exactly straight, whatever the gain
        return _GAINS[-1]
    leak = record.time_scale / _time_constant(job, record)
    paths = fit.paths(segments)
    own_runs = replace(segments, measured=paths[:, :, : record.size])
    allowed = _UNNOTICED**2 * mean_squares(paths, segments, segments.used) + 2 * MSE_FLOOR
    for gain in reversed(_GAINS[1:]):
        network = replace(fit, model=_with_linear_units(record, fit.model, leak, gain))
        if (mean_squares(network.paths(segments), own_runs, segments.used) < allowed).all():
            return gain
    return _GAINS[0]


def _layer(job: Identification, record: ScaledRecord, user: InUserUnits, gains: np.ndarray, method: str) -> Fit:
    """Return the fit with linear units of those gains (n,). Silent units make up a width that the user has set."""
    plant = user.plant
    n = plant.size
    variables = len(plant.V_transposed) - 1
    silent = max((job.width or 0) - plant.width - n, 0)
    linear = plant.L[:, :n] + np.eye(n) / _time_constant(job, record)
    outer, constant = linear_units(linear * user.scale, gains, record.activation)

    A = np.hstack([plant.W, outer, np.zeros((n, silent))])
    inner = np.eye(n, variables) * (gains / user.scale)[:, None]
    B = np.vstack([plant.V_transposed[:-1].T, inner, np.zeros((silent, variables))])
    linear_biases = record.activation.straight_at - gains * user.centre / user.scale
    theta = np.concatenate([plant.V_transposed[-1], linear_biases, np.zeros(silent)])
    c = plant.L[:, -1] + linear @ user.centre + constant
    return Fit(A, B, theta, method, whole=WholeFitTerms(c, plant.L[:, n:-1].copy(), None))


def as_training(
    job: Identification,
    record: ScaledRecord,
    plant: StateSpaceModel,
    path: np.ndarray,
    origin: FromRecording,
    method: str,
    gain: float = _GAINS[0],
    latent: np.ndarray | None = None,
) -> Training:
    """Return the model as the training's result. `path` holds states (N, n) that it visits.

    `latent` (n - p, p + 1) gives the hidden states of a start from the measured ones and 1, in unit coordinates. By
    default it is their regression along the path. The gain rises above `gain` only if `max_weight` demands that.
    """
    n = plant.size
    p = record.size
    user = InUserUnits.of(record, plant)
    if record.activation.straight_at:
        options = [np.ones(n)]
    else:
        options = [_gains(record, n, gain), *(np.full(n, larger) for larger in _GAINS if larger > gain)]
    for gains in options:
        layer = _layer(job, record, user, gains, method)
        if not job.settings.max_weight or largest_weight(layer.A, layer.B[:, :n]) <= job.settings.max_weight:
            break

    if n > p:
        if latent is None:
            latent = hidden_regression(record, path)[0].T
        on_measured = latent[:, :p] / user.scale[:p]
        start = np.column_stack([on_measured, latent[:, p] - on_measured @ user.centre[:p]])
        assert layer.whole
        layer = replace(layer, whole=replace(layer.whole, latent=start))
        origin = replace(origin, typical=path[:: 1 + len(path) // _TYPICAL, p:].round(4).tolist())
    return Training([layer], job.data.measured_region, _time_constant(job, record), origin)
