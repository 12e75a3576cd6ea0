"""The network as a PyTorch module."""

from collections.abc import Callable

import numpy as np
import torch

from rnnsynth.errors import InputError
from rnnsynth.network.weights import Weights
from rnnsynth.systems.signals import Drive


class RecurrentModule(torch.nn.Module):
    """`forward(t, s)` is s' for all n + m units, as torchdiffeq's `odeint` wants it. A, B and θ are trainable."""

    def __init__(self, network: Weights, inputs: Callable[[torch.Tensor], torch.Tensor] | None) -> None:
        super().__init__()
        self.signal_names = network.coordinates.supplied
        if self.signal_names and inputs is None:
            raise InputError(f"the network has inputs {self.signal_names}. Pass inputs=, a function from t to them.")
        self.size, self.tau, self.signal = len(network.outputs), network.tau, inputs
        self.coordinates = network.coordinates
        terms = network.coordinates.time_terms
        self.timed = Drive(list(terms), {name: term.signal for name, term in terms.items()})
        self.exact, self.sigma = network.form == "exact", network.sigma.torch_form().value
        for name in ("A", "B", "theta", "B_in", "E", "D"):
            weights = torch.tensor(getattr(network, name))
            if name in ("E", "D") or not weights.numel():  # `odeint_adjoint` cannot take an empty parameter
                self.register_buffer(name, weights)
            else:
                setattr(self, name, torch.nn.Parameter(weights))

        self.register_buffer("c", torch.tensor(network.constant))
        self.register_buffer("latent", None if network.latent is None else torch.tensor(network.latent))

    def initial_state(self, states: torch.Tensor) -> torch.Tensor:
        """(..., n) -> (..., n + m)."""
        states = torch.as_tensor(states, dtype=self.A.dtype, device=self.A.device)
        whole = states = self.coordinates.forward(states, torch)
        if self.latent is not None:
            whole = torch.cat([states, states @ self.latent[:, :-1].T + self.latent[:, -1]], dim=-1)
        return torch.cat([states, whole @ self.B.T + self.theta], dim=-1)

    def outputs(self, units: torch.Tensor) -> torch.Tensor:
        """(..., n + m) -> (..., n). Angles lie in [-π, π]."""
        return self.coordinates.restore(units[..., : self.size], torch)

    def forward(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        inputs = units.new_zeros(0)
        if self.signal:
            inputs = torch.atleast_1d(torch.as_tensor(self.signal(t), dtype=units.dtype, device=units.device))
        if self.timed.signals:
            terms = units.new_tensor(self.timed(np.array([float(torch.as_tensor(t).detach())]))[0])
            inputs = torch.cat([inputs, terms.expand(*inputs.shape[:-1], -1)], dim=-1)
        hidden = self.sigma(units[..., self.size :] + inputs @ self.B_in.T)
        drive = hidden @ self.A.T + units[..., : self.size] @ self.E.T[: self.size] + inputs @ self.D.T + self.c
        # The bias is tied to θ, so that the exact form stays exact while θ is trained.
        return (
            torch.cat([drive[..., : self.size], drive @ self.B.T + self.exact * self.theta / self.tau], dim=-1)
            - units / self.tau
        )
