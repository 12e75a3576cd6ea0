"""A network as one plain ODE, and the step that every export takes:

    x' = A σ(B x + B_in u + θ) + L x + D u + c

The hidden units η need no states of their own, since η - B ω is the same on every orbit. So x is ω: the outputs, and
then any latent states, among which are a circuit's units. Where η - B ω drifts, as in the paper's form or after an
edit, one further state exp(-t/τ) - 1 carries that drift exactly.

A step holds the inputs, and is made of equal substeps of the classical Runge-Kutta method. In float32 a short
substep may change a state by less than its rounding, so that it would never move. There, what each sum loses
to rounding is carried into the next (Kahan 1965).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rnnsynth.activations import ACTIVATIONS, Sigmoid
from rnnsynth.errors import InputError
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.network.weights import Weights
from rnnsynth.systems.signals import Drive, constant

_ARRAYS = ("A", "B", "B_in", "theta", "L", "D", "c")
_RECTIFIERS = ("softplus", "relu")


@dataclass(frozen=True)
class StepModel:
    """The equation above, for N states, m units and k inputs.

    It starts at x = init_matrix y + init_offset + init_inputs u, where y holds the outputs and u the first inputs.
    The last term is the past of a delayed input.
    """

    A: np.ndarray  # (N, m)
    B: np.ndarray  # (m, N)
    B_in: np.ndarray  # (m, k)
    theta: np.ndarray  # (m,)
    L: np.ndarray  # (N, N)
    D: np.ndarray  # (N, k)
    c: np.ndarray  # (N,)
    activation: str  # tanh, softplus or relu
    init_matrix: np.ndarray  # (N, outputs)
    init_offset: np.ndarray  # (N,)
    init_inputs: np.ndarray  # (N, k)
    coordinates: Coordinates  # between the outputs and the user's states

    @property
    def size(self) -> int:
        return len(self.c)

    @property
    def output_count(self) -> int:
        return len(self.coordinates.outputs)

    def in_precision(self, precision: str) -> "StepModel":
        """Return the model with its equation's numbers rounded to that type, in which it then computes."""
        with np.errstate(over="ignore"):
            rounded: dict[str, Any] = {name: getattr(self, name).astype(precision) for name in _ARRAYS}
        return replace(self, **rounded)

    def first_states(self, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return x (trials, N) for the user's states (trials, states) and the first inputs (trials, k)."""
        outputs = self.coordinates.forward(states)
        return outputs @ self.init_matrix.T + self.init_offset + inputs @ self.init_inputs.T

    def rates(self, x: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return x' (trials, N)."""
        activity = ACTIVATIONS[self.activation](x @ self.B.T + (inputs @ self.B_in.T + self.theta))
        return activity @ self.A.T + x @ self.L.T + (inputs @ self.D.T + self.c)

    def jacobians(self, x: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the derivatives (trials, N, N) of x' by x."""
        slopes = ACTIVATIONS[self.activation].slope_at(x @ self.B.T + inputs @ self.B_in.T + self.theta)
        return (self.A * slopes[:, None, :]) @ self.B + self.L

    def change(self, x: np.ndarray, inputs: np.ndarray, h: float) -> np.ndarray:
        """Return what one substep of length h adds to x (trials, N)."""
        k1 = self.rates(x, inputs)
        k2 = self.rates(x + h / 2 * k1, inputs)
        k3 = self.rates(x + h / 2 * k2, inputs)
        k4 = self.rates(x + h * k3, inputs)
        return h / 6 * (k1 + 2 * (k2 + k3) + k4)

    def stepped(self, x: np.ndarray, inputs: np.ndarray, step: float, substeps: int) -> np.ndarray:
        """Return x (trials, N) one step later, by plain sums."""
        for _ in range(substeps):
            x = x + self.change(x, inputs, step / substeps)
        return x

    def run(self, starts: np.ndarray, inputs: np.ndarray, step: float, substeps: int) -> np.ndarray:
        """Return the user's states (trials, K, states) after each step, under the inputs (trials, K, k)."""
        x = self.first_states(starts, inputs[:, 0]).astype(self.c.dtype)
        carry = np.zeros_like(x)
        rows = []
        with np.errstate(all="ignore"):
            for held in inputs.astype(x.dtype).transpose(1, 0, 2):
                for _ in range(substeps):
                    change = self.change(x, held, step / substeps) + carry
                    total = x + change
                    carry = change - (total - x)
                    x = total
                rows.append(x[:, : self.output_count])
            return self.coordinates.restore(np.stack(rows, axis=1)).astype(float)


def _check_form_can_hold(network: Weights, what: str) -> None:
    if network.neuron:
        raise InputError(f"{what} cannot hold spikes. Use recipe precise or robust, or the export to NIR.")
    if network.origin.noisy:
        raise InputError(f"{what} cannot hold the system's noise. Synthesize the network without `noise`.")
    if network.coordinates.events:
        raise InputError(
            f"{what} cannot hold the system's events. Synthesize the network without `events`, with an input for "
            "whatever they set."
        )
    if not (isinstance(network.sigma, Sigmoid) or network.activation in _RECTIFIERS):
        raise InputError(f"{what} cannot hold the activation {network.activation}. Use tanh, softplus or relu.")


def _with_drift(model: StepModel, network: Weights) -> StepModel:
    """Return the model with the state d = exp(-t/τ) - 1, for which η = B ω + θ + d (θ - τ bias)."""
    one_more_row = ((0, 1), (0, 0))
    L = np.pad(model.L, (0, 1))
    L[-1, -1] = -1 / network.tau
    return replace(
        model,
        A=np.pad(model.A, one_more_row),
        B=np.column_stack([model.B, network.theta - network.tau * network.bias]),
        L=L,
        D=np.pad(model.D, one_more_row),
        c=np.append(model.c, -1 / network.tau),
        init_matrix=np.pad(model.init_matrix, one_more_row),
        init_offset=np.append(model.init_offset, 0.0),
        init_inputs=np.pad(model.init_inputs, one_more_row),
    )


def _with_tanh(model: StepModel, sigma: Sigmoid) -> StepModel:
    """Return the model with σ(z) = offset + height · tanh(gain · z) taken into its weights."""
    return replace(
        model,
        A=sigma.height * model.A,
        B=sigma.gain * model.B,
        B_in=sigma.gain * model.B_in,
        theta=sigma.gain * model.theta,
        c=model.c + sigma.offset * model.A.sum(axis=1),
        activation="tanh",
    )


def step_model(network: Weights, what: str) -> StepModel:
    """Return the network's model, or refuse what it cannot hold. `what` names the export in messages."""
    _check_form_can_hold(network, what)
    coordinates = network.coordinates

    # The fitted system's states are affine in the outputs and the first inputs, and all of ω is affine in those.
    from_outputs, offset = coordinates.latent_map(Drive.of([constant(0.0)] * len(network.inputs)))
    at_zero = network.completed(np.zeros((1, len(offset))))[0]
    to_omega = (network.completed(np.eye(len(offset))) - at_zero).T

    model = StepModel(
        A=network.A,
        B=network.B,
        B_in=network.B_in,
        theta=network.theta,
        L=network.E - np.eye(network.size) / network.tau,
        D=network.D,
        c=network.constant,
        activation=network.activation,
        init_matrix=to_omega @ from_outputs,
        init_offset=to_omega @ offset + at_zero,
        init_inputs=to_omega @ coordinates.latent_map_of_inputs,
        coordinates=coordinates,
    )
    if not network.keeps_its_offset:
        model = _with_drift(model, network)
    if isinstance(network.sigma, Sigmoid):
        model = _with_tanh(model, network.sigma)
    return model
