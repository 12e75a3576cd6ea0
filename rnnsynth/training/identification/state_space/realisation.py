"""Changes of a model's states, such that the first are the measured ones and the others have a standard size."""

from dataclasses import replace

import numpy as np

from rnnsynth.numerics.linear.models import ContinuousModel
from rnnsynth.numerics.shooting import ShootingFit
from rnnsynth.numerics.state_space import Segments, StateSpaceModel
from rnnsynth.training.identification.state_space.record import ScaledRecord

_WEAK = 0.02  # standard deviations. A mix of outputs that moves less would need large weights to serve as a state
_SURPLUS_RATE = 1.0  # per row, at which such a mix decays to the value that the states give it
_SMALLEST_STATE = 1e-3  # a fitted model's hidden state that varies less is idle, and is not blown up
_OFFSET_SIZE = 0.1  # standard deviations of an output, by which its offset may be expected to drift
_FASTEST_IDLE = 2.0  # the rate of the first idle state, per time scale
_IDLE_RATIO = 0.7  # of each next one's rate to the last, so that no two are alike


def outputs_first(model: ContinuousModel, mean: np.ndarray, root: np.ndarray) -> tuple[ContinuousModel, np.ndarray]:
    """Return the same model with the states z = (y, hidden), and the matrix from (x, 1) to z.

    The old states x have that mean (n,), and the covariance rootᵀ root. The hidden states are the mixes of x that the
    outputs do not show, each with mean 0 and variance 1. Where several outputs show the same mix of x, there are more
    new states than old ones, and the surplus decays.
    """
    p = len(model.C)
    _, sizes, axes = np.linalg.svd(root, full_matrices=False)
    from_unit = axes.T * sizes
    to_unit = axes / sizes[:, None]

    left, shown, right = np.linalg.svd(model.C @ from_unit)
    rank = int((shown > _WEAK).sum())
    to_hidden = right[rank:] @ to_unit
    forward = np.vstack([model.C, to_hidden])  # z = forward x + shift
    shift = np.append(model.offset, -to_hidden @ mean)
    from_outputs = right[:rank].T / shown[:rank] @ left[:, :rank].T
    backward = from_unit @ np.hstack([from_outputs, right[rank:].T])  # x = backward (z - shift)

    surplus = np.eye(len(forward)) - forward @ backward
    F = forward @ model.F @ backward - _SURPLUS_RATE * surplus
    G = forward @ model.G
    G[:, -1] -= F @ shift
    changed = replace(model, F=F, G=G, C=np.eye(p, len(F)), offset=np.zeros(p), K=forward @ model.K)
    return changed, np.column_stack([forward, shift])


def hidden_regression(record: ScaledRecord, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress the hidden states along the path (N, n) on 1 and on the measured states that are no integrals.

    Return the coefficients (p + 1, n - p), with that of 1 last, and what they leave unexplained.
    """
    hidden = path[:, record.size :]
    known = np.column_stack([path[:, : record.size] * ~record.drifting, np.ones(len(path))])
    coefficients = np.linalg.lstsq(known, hidden, rcond=1e-6)[0]
    return coefficients, hidden - known @ coefficients


def whitened(record: ScaledRecord, fit: ShootingFit, segments: Segments) -> ShootingFit:
    """Return the same model with hidden states that along its runs have mean 0 and variance 1.

    They also have no correlation with each other, or with the measured states that are no integrals. A penalty and a
    start of zero then mean the same for every model.
    """
    model = fit.model
    n = model.size
    p = record.size
    explained, unexplained = hidden_regression(record, fit.paths(segments)[segments.used > 0])
    _, sizes, axes = np.linalg.svd(unexplained / np.sqrt(len(unexplained)), full_matrices=False)

    forward = np.eye(model.L.shape[1])  # the new (x, u, 1) from the old
    forward[p:n, [*range(p), -1]] = -explained.T
    forward[p:n] = axes / np.maximum(sizes, _SMALLEST_STATE)[:, None] @ forward[p:n]
    backward = np.linalg.inv(forward)
    on_rates = forward[:n, :n]
    changed = StateSpaceModel(on_rates @ model.W, on_rates @ model.L @ backward, backward.T @ model.V_transposed)
    return ShootingFit(changed, fit.starts @ on_rates.T + forward[:n, -1], fit.integrator)


def with_idle_states(fit: ShootingFit, order: int, record: ScaledRecord) -> ShootingFit:
    """Add states up to that order. Each is a filter of a random mix of the others and the inputs, and feeds nothing."""
    model = fit.model
    n = model.size
    count = order - n
    rates = np.minimum(_FASTEST_IDLE * _IDLE_RATIO ** np.arange(count), 1 / record.step)

    incoming = np.random.default_rng(order).standard_normal((count, model.L.shape[1]))
    incoming[:, np.flatnonzero(record.drifting)] = 0
    incoming[:, -1] = 0
    L = np.insert(np.vstack([model.L, rates[:, None] * incoming]), [n] * count, 0, axis=1)
    L[n:, n:order] = -np.diag(rates)
    W = np.pad(model.W, ((0, count), (0, 0)))
    V_transposed = np.insert(model.V_transposed, [n] * count, 0, axis=0)
    return ShootingFit(StateSpaceModel(W, L, V_transposed), np.pad(fit.starts, ((0, 0), (0, count))), fit.integrator)


def with_drifting_offsets(fit: ShootingFit, p: int, rate: float) -> ShootingFit:
    """Add a state d to each of a linear model's p outputs. It decays at that slow rate, and nothing drives it yet."""
    n = fit.model.size
    L = np.insert(np.pad(fit.model.L, ((0, p), (0, 0))), [n] * p, 0, axis=1)
    offsets = slice(n, n + p)
    L[offsets, offsets] = -rate * np.eye(p)

    # The new outputs are y + size · d.
    forward = np.eye(L.shape[1])
    forward[:p, offsets] = _OFFSET_SIZE * np.eye(p)
    L = forward[: n + p, : n + p] @ L @ np.linalg.inv(forward)
    return ShootingFit(StateSpaceModel.linear(L), np.pad(fit.starts, ((0, 0), (0, p))), fit.integrator)
