"""A network's free run beside those of its two baselines: the recording's best linear model, and staying put.

Rows are as in `free_runs.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.network.origin import FromRecording
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.free_runs import free_run


@dataclass(frozen=True)
class RunWithBaselines:
    paths: dict[str, np.ndarray]  # the measured states (rows, p), by `network`, `linear` if there is one, `stay_put`
    failure: str | None  # of the network's run


def with_baselines(network: Weights, rows: np.ndarray, warmup: int, hold: bool | None = None) -> RunWithBaselines:
    """Return the measured states as the network and each baseline predict them from the first `warmup` rows."""
    p = len(network.recording.states)
    run = free_run(network, rows, warmup, hold)
    linear = linear_model(network)
    staying_put = _staying_put(rows, warmup, p)

    runs = {"network": run.states[:, :p]}
    if linear:
        runs["linear"] = free_run(linear, rows, warmup, hold).states

    # Before a run begins, the measured values stand in for it.
    is_warmup = (np.arange(len(rows)) < warmup)[:, None]
    paths = {name: np.where(is_warmup & np.isnan(path), staying_put, path) for name, path in runs.items()}
    paths["stay_put"] = staying_put
    return RunWithBaselines(paths, run.failure)


def linear_model(network: Weights) -> Weights | None:
    """Return the best linear model of the network's recording as weights, or None if there is no such model.

    Their one hidden unit is silent, and E = F + I/τ, so that they obey ω' = F ω + D u + c.
    """
    states = network.recording.states
    linear = network.recording.linear
    if not linear or not network.region:
        return None

    n = len(linear.c)
    p = len(states)
    k = len(network.inputs)
    first_input = len(network.coordinates.names)
    region = network.region.restricted([*range(p), *range(first_input, first_input + k)])
    origin = FromRecording(
        states=states, hold=linear.hold, window=linear.window, linear=replace(linear, is_network=True)
    )
    latent = np.zeros((n - p, p + 1)) if n > p else None
    return Weights(
        A=np.zeros((n, 1)),
        B=np.zeros((1, n)),
        theta=np.zeros(1),
        bias=np.zeros(1),
        E=linear.F + np.eye(n) / network.tau,
        B_in=np.zeros((1, k)),
        D=linear.D.reshape(n, k),
        c=linear.c,
        latent=latent,
        tau=network.tau,
        form="exact",
        activation="tanh",
        states=states,
        inputs=network.inputs,
        origin=origin,
        region=region,
    )


def _staying_put(rows: np.ndarray, warmup: int, p: int) -> np.ndarray:
    """Return the measured states (rows, p) of the warm-up with its empty cells filled in, and then its last values."""
    warmup_rows = rows[:warmup]
    columns = []
    for values in warmup_rows[:, 1 : 1 + p].T:
        is_filled = np.isfinite(values)
        columns.append(np.interp(rows[:, 0], warmup_rows[is_filled, 0], values[is_filled]))
    return np.column_stack(columns)
