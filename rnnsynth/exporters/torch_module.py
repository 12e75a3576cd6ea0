"""The network as a PyTorch module."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from rnnsynth.errors import InputError
from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.expressions.program import Operations
from rnnsynth.network.equations import stored_noise
from rnnsynth.network.weights import Weights
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.noise import ITO, source_count
from rnnsynth.systems.signals import Drive

_TINY = 1e-300  # keeps the gradient of a root finite where the noise has vanished
_SAME_NAME = "add sub mul div exp log sin cos tan sinh cosh tanh asin acos atan atan2 erf abs sign floor"


def _exprel(x: torch.Tensor) -> torch.Tensor:
    x = x + (x == 0) * 1e-200
    return torch.expm1(x) / x


_STEPS: Operations = {name: getattr(torch, name) for name in _SAME_NAME.split()} | {
    "sqrt": lambda x: x.clamp(min=_TINY).sqrt(),
    "power": torch.pow,
    "exprel": _exprel,
    "exprel_slope": lambda x: torch.where(x.abs() < 1e-5, 1 / 2 + x / 3, (x.exp() - _exprel(x)) / (x + (x == 0))),
    "min": torch.minimum,
    "max": torch.maximum,
    "heaviside": lambda x: (x >= 0).to(x.dtype),
    "where": lambda condition, then, otherwise: torch.where(condition != 0, then, otherwise),
}


class RecurrentModule(torch.nn.Module):
    """`forward(t, s)` is s' for all n + m units, as torchdiffeq's `odeint` wants it. A, B and θ are trainable."""

    def __init__(self, network: Weights, inputs: Callable[[torch.Tensor], torch.Tensor] | None) -> None:
        super().__init__()
        varied = network.coordinates.varied if inputs is None else {}  # which then keep their defaults
        self.signal_names = [name for name in network.coordinates.supplied if name not in varied]
        if self.signal_names and inputs is None:
            raise InputError(f"the network has inputs {self.signal_names}. Pass inputs=, a function from t to them.")
        if inputs and network.coordinates.varied.keys() & targets_of(network.coordinates.events):
            raise InputError(
                "events set a varied parameter of this network, so it cannot take `inputs` too. Leave them out."
            )
        self.size, self.tau, self.signal = len(network.outputs), network.tau, inputs
        self.coordinates, self._drive_until = network.coordinates, -1.0
        self.exact, self.sigma = network.form == "exact", network.sigma.torch_form().value
        for name in ("A", "B", "theta", "B_in", "E", "D"):
            weights = torch.tensor(getattr(network, name))
            if name in ("E", "D") or not weights.numel():  # `odeint_adjoint` cannot take an empty parameter
                self.register_buffer(name, weights)
            else:
                setattr(self, name, torch.nn.Parameter(weights))

        # The bias is tied to θ, so that the exact form stays exact while θ is trained. An edit of it is kept apart.
        added_bias = network.bias - self.exact * network.theta / network.tau
        self.register_buffer("added_bias", torch.tensor(added_bias), persistent=bool(added_bias.any()))
        self.register_buffer("c", torch.tensor(network.constant))
        self.register_buffer("latent", None if network.latent is None else torch.tensor(network.latent))

    def initial_state(self, states: torch.Tensor) -> torch.Tensor:
        """(..., n) -> (..., n + m), after any events at t = 0."""
        states = torch.as_tensor(states, dtype=self.A.dtype, device=self.A.device)
        whole = states = self.coordinates.forward(states, torch)
        if self.coordinates.latent:
            matrix, offset = map(states.new_tensor, self.coordinates.latent_map(self._drive(0.0)))
            whole = states @ matrix.T + offset
        if self.latent is not None:
            whole = torch.cat([whole, whole @ self.latent[:, :-1].T + self.latent[:, -1]], dim=-1)
        return self.after_events(0.0, torch.cat([states, whole @ self.B.T + self.theta], dim=-1))

    def _supplied(self, column: int, times: np.ndarray) -> np.ndarray:
        assert self.signal
        values = (torch.atleast_1d(torch.as_tensor(self.signal(self.A.new_tensor(time)))) for time in times)
        return np.array([each[..., column].item() for each in values])

    def _drive(self, time: float) -> Drive:
        """With the events up to that time at least."""
        if time > self._drive_until:
            given = enumerate(self.coordinates.supplied if self.signal else ())
            self._drive_until = max(2 * time, self.tau)
            signals = {name: partial(self._supplied, column) for column, name in given}
            self._known_drive = self.coordinates.drive(signals, self._drive_until)
        return self._known_drive

    def event_times(self, duration: float) -> list[float]:
        """Those after t = 0 at which states are set. Stop the solver at each, and go on from `after_events`."""
        return [time for time in self._drive(duration).jumps.times.tolist() if 0 < time <= duration]

    def after_events(self, t: float, units: torch.Tensor) -> torch.Tensor:
        """(..., n + m): the units after whatever happens at that one of the `event_times`."""
        jumps = self._drive(float(t)).jumps
        for index in np.flatnonzero(np.abs(jumps.times - float(t)) <= SAME_TIME * float(t)).tolist():
            change = jumps.apply(index, units[..., : self.size], torch, _STEPS) - units[..., : self.size]
            units = units + torch.cat([change, change @ self.B[:, : self.size].T], dim=-1)
        return units

    def outputs(self, units: torch.Tensor) -> torch.Tensor:
        """(..., n + m) -> (..., n). Angles lie in [-π, π]."""
        return self.coordinates.restore(units[..., : self.size], torch)

    def inputs_at(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        inputs = units.new_zeros(0)
        if self.signal:
            inputs = torch.atleast_1d(torch.as_tensor(self.signal(t), dtype=units.dtype, device=units.device))
        time, given = float(torch.as_tensor(t).detach()), len(self.coordinates.supplied) if self.signal else 0
        if own := self._drive(time).signals[given:]:
            terms = units.new_tensor([signal(np.array([time]))[0] for signal in own])
            inputs = torch.cat([inputs, terms.expand(*inputs.shape[:-1], -1)], dim=-1)
        return inputs

    def forward(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        inputs = self.inputs_at(t, units)
        hidden = self.sigma(units[..., self.size :] + inputs @ self.B_in.T)
        drive = hidden @ self.A.T + units[..., : self.size] @ self.E.T[: self.size] + inputs @ self.D.T + self.c
        bias = self.exact * self.theta / self.tau + self.added_bias
        return torch.cat([drive[..., : self.size], drive @ self.B.T + bias], dim=-1) - units / self.tau


class NoisyModule(RecurrentModule):
    """ds = f(t, s) dt + g(t, s) dW in Itô's sense, as torchsde's `sdeint` wants it. `forward` leaves the noise out."""

    noise_type, sde_type = "general", "ito"

    def __init__(self, network: Weights, inputs: Callable[[torch.Tensor], torch.Tensor] | None) -> None:
        super().__init__(network, inputs)
        self.noise = stored_noise(network, "the network")

    def _noise_matrix(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        """(..., n + m, sources + 1). The last column is Itô's term, which multiplies dt."""
        time = torch.as_tensor(t, dtype=units.dtype, device=units.device)
        latent = [time] * (
            len(self.coordinates.names) - self.size
        )  # in the places of latent states, which no noise uses
        variables = [*units[..., : self.size].unbind(-1), *latent, *self.inputs_at(t, units).unbind(-1), time]
        G = units.new_zeros(*units.shape[:-1], self.size, source_count(self.noise) + 1)
        for term in self.noise:
            (size,) = term.size.run([variables[column] for column in term.columns], _STEPS, units.new_tensor)
            G[..., term.state, term.source] = torch.where(size.isnan(), 0.0, size)
        return torch.cat([G, self.B[:, : self.size] @ G], dim=-2)

    def f(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        return self(t, units) + self._noise_matrix(t, units)[..., ITO]

    def g(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        return self._noise_matrix(t, units)[..., :ITO]
