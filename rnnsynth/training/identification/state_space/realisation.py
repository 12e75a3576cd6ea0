"""From a sum of modes to a state-space model whose first states are the measured ones."""

import numpy as np

from rnnsynth.numerics.modes import ModalRuns, real_columns
from rnnsynth.numerics.shooting import Shot
from rnnsynth.numerics.state_space import Integrator, StateSpaceModel
from rnnsynth.numerics.vector_fitting import real_matrix
from rnnsynth.training.identification.state_space.record import ScaledRecord

_WEAK = 0.02  # standard deviations. A mix of outputs that moves less would need large weights to serve as a state
_IDLE = 1e-7  # the least size that a mix of modes is taken to have, so that one which never moves is not blown up
_STABLE_STEP = 1.5  # |λ| h, within which Runge-Kutta's steps are stable with room to spare


def _integrator(record: ScaledRecord, runs: ModalRuns) -> Integrator:
    fastest = np.abs(runs.modes.poles).max() * runs.segments.steps.max()
    substeps = 2 ** int(np.clip(np.ceil(np.log2(fastest / _STABLE_STEP + 1e-9)), 0, 5))
    return Integrator(record.activation.name, runs.modes.hold, substeps=substeps)


def realised(record: ScaledRecord, runs: ModalRuns) -> Shot:
    """With x for the modes that decay, the outputs are y = C x + y₀ plus any integrals, so y' = C x' plus their drives.

    The new states are the outputs, and the mixes of x that those do not show. Where several outputs show the same mix,
    they outnumber the modes, and the surplus decays to its value. No rate depends on an output that holds an integral.
    """
    modes, own = runs.modes, ~record.drifting
    poles, decaying, p = modes.poles[modes.poles != 0], modes.poles != 0, record.size
    x = real_columns(runs.states[:, :, decaying], poles)
    A, B = real_matrix(poles, poles), real_columns(modes.B[:, decaying], poles).T
    C = real_columns(modes.C[:, decaying].conj(), poles)

    rows = x[runs.segments.used > 0]
    sizes, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    from_unit = axes * np.sqrt(np.maximum(sizes, _IDLE**2))
    left, shown, right = np.linalg.svd(C[own] @ from_unit)
    rank = int((shown > _WEAK).sum())
    to_hidden = right[rank:] @ np.linalg.inv(from_unit)

    # x in terms of z = (y, hidden, u, 1), and with it the rates.
    n, k = p + len(to_hidden), record.inputs
    outputs = np.eye(p, n + k + 1) - np.outer(modes.offset, np.eye(n + k + 1)[-1])
    modal = from_unit @ right[:rank].T / shown[:rank] @ left[:, :rank].T @ outputs[own]
    modal[:, p:n] = from_unit @ right[rank:].T
    L = np.vstack([C, to_hidden]) @ (A @ modal + np.pad(B, ((0, 0), (n, 0))))
    L[:p][own] -= (outputs[own] - C[own] @ modal) / max(1.0, record.step)
    L[:p, n:] += (modes.C[:, ~decaying] @ modes.B[:, ~decaying].T).real
    starts = np.hstack([runs.paths[:, 0], x[:, 0] @ to_hidden.T])
    return Shot(StateSpaceModel.linear(L), starts, _integrator(record, runs))


def with_idle_states(shot: Shot, order: int, record: ScaledRecord) -> Shot:
    """Up to that order. Each new state is a filter of the others and the inputs, and nothing depends on it yet."""
    (W, L, V), n = shot.model, shot.model.size
    count, rng = order - n, np.random.default_rng(order)
    rates = np.minimum(0.7 ** np.arange(count) * 2, 1 / record.step)[:, None]
    incoming = rng.standard_normal((count, L.shape[1])) * np.append(
        np.insert(np.ones(L.shape[1] - record.size - 1), 0, ~record.drifting), 0
    )
    L = np.insert(np.vstack([L, rates * incoming]), [n] * count, 0, axis=1)
    L[n:, n:order] = -np.diag(rates[:, 0])
    model = StateSpaceModel(np.pad(W, ((0, count), (0, 0))), L, np.insert(V, [n] * count, 0, axis=0))
    return Shot(model, np.pad(shot.starts, ((0, 0), (0, count))), shot.integrator)
