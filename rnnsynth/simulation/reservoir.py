"""A network's hidden units as a reservoir: drive them, and fit a linear readout to a target."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rnnsynth.errors import InputError, IntegrationError, quote, suggestion
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.numerics.ridge import ridge_path
from rnnsynth.simulation.flow import network_flow
from rnnsynth.solvers.driver import integrate
from rnnsynth.systems.signals import Sampled

_WASHOUT = 0.1
_HELD_OUT = 0.2
_PENALTIES = 10.0 ** np.arange(-12, 1)


def _activity(network: Weights, times: np.ndarray, signals: dict[str, ArrayLike], gain: float) -> np.ndarray:
    """σ(η) at the times. A signal named after a state pulls that state towards it; one named after an input is it."""
    network.require_rates("fit_readout")
    inputs, signals = network.coordinates.supplied, dict(signals)
    for name in (*signals, *inputs):
        if name not in (*network.coordinates.names, *inputs):
            raise InputError(
                f"no state or input is named {quote(name)}. {suggestion(name, [*network.coordinates.names, *inputs])}"
            )
        if np.shape(signals.get(name, ())) != times.shape or not np.isfinite(signals[name]).all():
            raise InputError(f"the signal {quote(name)} needs one finite value for each of the {len(times)} times.")
    pulled = [name for name in signals if name in network.coordinates.names]
    pull = gain * np.eye(network.size)[:, [network.coordinates.names.index(name) for name in pulled]]
    driven = dataclasses.replace(
        network,
        E=network.E - np.diag(pull.sum(axis=1)),
        D=np.hstack([network.D, pull]),
        B_in=np.hstack([network.B_in, np.zeros((network.hidden_units, len(pulled)))]),
        inputs=network.inputs + tuple(pulled),
    )
    drive = driven.coordinates.drive(
        {name: Sampled(times, np.asarray(values, float)) for name, values in signals.items()}, times[-1]
    )
    start = network.region.middle[: len(network.coordinates.names)] if network.region else np.zeros(network.size)
    solution = integrate(network_flow(driven, drive, times[-1]), driven.start(start[None]), times, 1e-9)
    if solution.failures[0]:
        raise IntegrationError(f"the driven network {solution.failures[0]}. Keep the signals within its domain.")
    return network.sigma(solution.states[0, :, network.size :] + drive(times) @ driven.B_in.T)


def _checked_times(times: ArrayLike) -> np.ndarray:
    checked = np.asarray(times, dtype=float)
    if checked.ndim != 1 or len(checked) < 20 or not (np.diff(checked) > 0).all():
        raise InputError("times must be at least 20 increasing numbers.")
    return checked


@dataclass(frozen=True, eq=False)
class Readout:
    """The result of `fit_readout`, for which target ≈ σ(η) · `weights` + `offset`.

    `held_out_error` is the RMS error on rows that were not fitted, over the target's standard deviation.
    """

    network: Weights
    gain: float
    weights: np.ndarray
    offset: np.ndarray
    held_out_error: float

    def predict(self, times: ArrayLike, signals: dict[str, ArrayLike]) -> np.ndarray:
        """The readout under new signals. The first values are a transient, while the network forgets its start."""
        return _activity(self.network, _checked_times(times), signals, self.gain) @ self.weights + self.offset


def ridge_readout(activity: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Weights, offset and held-out error. The rows go to washout, training, picking the penalty and the test."""
    shares = np.array([_WASHOUT, 1 - 2 * _HELD_OUT, 1 - _HELD_OUT])
    _, train, choose, test = np.split(np.arange(len(target)), (shares * len(target)).astype(int))
    centre, mean = activity[train].mean(axis=0), target[train].mean(axis=0)

    def error(weights: np.ndarray, rows: np.ndarray) -> float:
        spread = np.sqrt(target[rows].var(axis=0).mean() + 1e-300)
        return float(rms_error((activity[rows] - centre) @ weights + mean, target[rows], spread))

    design = activity[train] - centre
    path = ridge_path(design, target[train] - mean, _PENALTIES * np.linalg.norm(design, 2))
    weights = min(path, key=lambda each: error(each, choose))
    return weights, mean - centre @ weights, error(weights, test)


def fit_readout(
    network: Weights, times: ArrayLike, signals: dict[str, ArrayLike], target: ArrayLike, *, gain: float | None = None
) -> Readout:
    """Use the network as a reservoir: drive it with sampled signals, and fit a ridge readout of its hidden units.

    A signal named after an input is that input. One named after a state x adds gain · (signal - x) to x'; the default
    gain is the inverse of twice the median time step.
    """
    checked, values = _checked_times(times), np.asarray(target, dtype=float)
    if values.shape[:1] != checked.shape or not np.isfinite(values).all():
        raise InputError(f"the target needs a finite value, or row, for each of the {len(checked)} times.")
    gain = 0.5 / float(np.median(np.diff(checked))) if gain is None else gain
    return Readout(network, gain, *ridge_readout(_activity(network, checked, signals, gain), values))
