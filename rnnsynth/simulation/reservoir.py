"""A network's hidden units as a reservoir: drive them, and fit a linear readout to a target.

This is the training of an echo state network (Jaeger & Haas 2004). The recurrent weights stay as they are, and ridge
regression finds the readout in

    target(t) ≈ σ(η(t) + B_in u(t)) · weights + offset
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rnnsynth.errors import InputError, IntegrationError, quote, suggestion
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.numerics.ridge import ridge_path
from rnnsynth.simulation.flow import network_flow
from rnnsynth.solvers.driver import integrate
from rnnsynth.systems.signals import Sampled

_WASHOUT = 0.1  # the share of the rows that is left out at first, while the network forgets its start
_HELD_OUT = 0.2  # the share on which the penalty is chosen, and again the share for the test
_FEWEST_TIMES = 20  # with fewer, some of those parts would have hardly a row
_PENALTIES = 10.0 ** np.arange(-12, 1)  # of the largest singular value of the centred activity
_TOLERANCE = 1e-9  # of the solver
_TINY = 1e-300  # keeps a constant target from giving 0 / 0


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
        """Return the readout under new signals. Its first values are a transient, as the network forgets its start."""
        activity = _activity(self.network, _checked_times(times), signals, self.gain)
        return activity @ self.weights + self.offset


def fit_readout(
    network: Weights, times: ArrayLike, signals: dict[str, ArrayLike], target: ArrayLike, *, gain: float | None = None
) -> Readout:
    """Use the network as a reservoir: drive it with sampled signals, and fit a ridge readout of its hidden units.

    A signal named after an input is that input. One named after a state x adds gain · (signal - x) to x'; the default
    gain is the inverse of twice the median time step.
    """
    sample_times = _checked_times(times)
    target_values = np.asarray(target, dtype=float)
    if target_values.shape[:1] != sample_times.shape or not np.isfinite(target_values).all():
        raise InputError(f"the target needs a finite value, or row, for each of the {len(sample_times)} times.")
    if gain is None:
        gain = 0.5 / float(np.median(np.diff(sample_times)))

    activity = _activity(network, sample_times, signals, gain)
    weights, offset, held_out_error = ridge_readout(activity, target_values)
    return Readout(network=network, gain=gain, weights=weights, offset=offset, held_out_error=held_out_error)


def ridge_readout(activity: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the weights, the offset and the held-out error, for the activity (T, m) and the target (T,) or (T, d).

    The rows go in turn to the washout, the training, the choice of the penalty and the test.
    """
    shares = np.array([_WASHOUT, 1 - 2 * _HELD_OUT, 1 - _HELD_OUT])
    boundaries = (shares * len(target)).astype(int)
    _, training_rows, validation_rows, test_rows = np.split(np.arange(len(target)), boundaries)
    mean_activity = activity[training_rows].mean(axis=0)
    mean_target = target[training_rows].mean(axis=0)

    def normalised_error(weights: np.ndarray, rows: np.ndarray) -> float:
        predicted = (activity[rows] - mean_activity) @ weights + mean_target
        spread = np.sqrt(target[rows].var(axis=0).mean() + _TINY)
        return float(rms_error(predicted, target[rows], spread))

    design = activity[training_rows] - mean_activity
    penalties = _PENALTIES * np.linalg.norm(design, 2)
    candidates = ridge_path(design, target[training_rows] - mean_target, penalties)
    weights = min(candidates, key=lambda candidate: normalised_error(candidate, validation_rows))
    offset = mean_target - mean_activity @ weights
    return weights, offset, normalised_error(weights, test_rows)


def _checked_times(times: ArrayLike) -> np.ndarray:
    values = np.asarray(times, dtype=float)
    if values.ndim != 1 or len(values) < _FEWEST_TIMES or not (np.diff(values) > 0).all():
        raise InputError(f"times must be at least {_FEWEST_TIMES} increasing numbers.")
    return values


def _check_signals(network: Weights, times: np.ndarray, signals: dict[str, ArrayLike]) -> None:
    """Refuse a signal with an unknown name or unusable values, and an input without a signal."""
    inputs = network.coordinates.supplied
    if network.is_circuit and signals.keys() & set(network.coordinates.names):
        raise InputError("a circuit's outputs do not act on its units, so no signal can drive a state. Use its inputs.")
    known = [*network.coordinates.names, *inputs]
    for name in (*signals, *inputs):
        if name not in known:
            raise InputError(f"no state or input is named {quote(name)}. {suggestion(name, known)}")
        values = signals.get(name, ())
        if np.shape(values) != times.shape or not np.isfinite(values).all():
            raise InputError(f"the signal {quote(name)} needs one finite value for each of the {len(times)} times.")


def _with_teacher_forcing(network: Weights, forced: list[str], gain: float) -> Weights:
    """Return the network with a new input s for each of those states x, which adds gain · (s - x) to x'."""
    columns = [network.coordinates.names.index(name) for name in forced]
    forcing = gain * np.eye(network.size)[:, columns]
    return replace(
        network,
        E=network.E - np.diag(forcing.sum(axis=1)),
        D=np.hstack([network.D, forcing]),
        B_in=np.hstack([network.B_in, np.zeros((network.hidden_units, len(forced)))]),
        inputs=network.inputs + tuple(forced),
    )


def _activity(network: Weights, times: np.ndarray, signals: dict[str, ArrayLike], gain: float) -> np.ndarray:
    """Return σ(η + B_in u) at the times (T, m), from a start in the middle of the region."""
    network.require_rates("fit_readout")
    signals = dict(signals)
    _check_signals(network, times, signals)

    state_names = network.coordinates.names
    driven = _with_teacher_forcing(network, [name for name in signals if name in state_names], gain)
    sampled = {name: Sampled(times, np.asarray(values, float)) for name, values in signals.items()}
    drive = driven.coordinates.drive(sampled, times[-1])
    start = network.region.middle[: len(state_names)] if network.region else np.zeros(network.size)

    flow = network_flow(driven, drive, times[-1])
    solution = integrate(flow, driven.start(start[None]), times, _TOLERANCE)
    if solution.failures[0]:
        raise IntegrationError(f"the driven network {solution.failures[0]}. Keep the signals within its domain.")
    eta = solution.states[0, :, network.size :]
    return network.sigma(eta + drive(times) @ driven.B_in.T)
