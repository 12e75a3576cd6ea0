"""The network as a PyTorch module.

Its state s = (ω, η) holds the n visible outputs and the m hidden units. With the inputs u,

    drive = A σ(η + B_in u) + E ω + D u + c
    ω' = the first n entries of the drive, minus ω / τ
    η' = B drive + bias - η / τ, where each unit of a circuit has its own τ

Any further entries of the drive belong to latent states. Those act only through η, and so need no place in s.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from rnnsynth.errors import InputError
from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.expressions.program import Operations
from rnnsynth.network.dense import dense_lift
from rnnsynth.network.equations import stored_noise
from rnnsynth.network.weights import Weights
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.noise import ITO, source_count
from rnnsynth.systems.signals import Drive

_TINY = 1e-300  # keeps the gradient of a root finite where the noise has vanished
_ALMOST_ZERO = 1e-200  # to stand in for x = 0 in exprel
_EXPREL_SERIES_BELOW = 1e-5  # for smaller |x|, two terms of the series of exprel' take the place of its quotient


def _exprel(x: torch.Tensor) -> torch.Tensor:
    x = torch.where(x == 0, x + _ALMOST_ZERO, x)
    return torch.expm1(x) / x


def _exprel_slope(x: torch.Tensor) -> torch.Tensor:
    series = 1 / 2 + x / 3
    numerator = x.exp() - _exprel(x)
    nonzero_x = x + (x == 0)
    return torch.where(x.abs() < _EXPREL_SERIES_BELOW, series, numerator / nonzero_x)


# The steps of a program on tensors, for the equations of events and of noise.
_SAME_NAME_IN_TORCH = "add sub mul div exp log sin cos tan sinh cosh tanh asin acos atan atan2 erf abs sign floor"
_OPERATIONS: Operations = {name: getattr(torch, name) for name in _SAME_NAME_IN_TORCH.split()} | {
    "sqrt": lambda x: x.clamp(min=_TINY).sqrt(),
    "power": torch.pow,
    "exprel": _exprel,
    "exprel_slope": _exprel_slope,
    "min": torch.minimum,
    "max": torch.maximum,
    "heaviside": lambda x: (x >= 0).to(x.dtype),
    "where": lambda condition, then, otherwise: torch.where(condition != 0, then, otherwise),
}


class RecurrentModule(torch.nn.Module):
    """`forward(t, s)` is s' for all n + m units, as torchdiffeq's `odeint` wants it. A, B and θ are trainable."""

    def __init__(self, network: Weights, inputs: Callable[[torch.Tensor], torch.Tensor] | None) -> None:
        super().__init__()
        coordinates = network.coordinates

        # Without `inputs`, varied parameters keep their defaults, and any other input is missing.
        self.signal_names = list(coordinates.supplied)
        if inputs is None:
            self.signal_names = [name for name in coordinates.supplied if name not in coordinates.varied]
            if self.signal_names:
                raise InputError(
                    f"the network has inputs {self.signal_names}. Pass inputs=, a function from t to them."
                )
        if inputs and coordinates.varied.keys() & targets_of(coordinates.events):
            raise InputError(
                "events set a varied parameter of this network, so it cannot take `inputs` too. Leave them out."
            )

        self.size = len(network.outputs)
        self.tau = network.tau
        self.signal = inputs
        self.coordinates = coordinates
        self.exact = network.form == "exact"
        self.sigma = network.sigma.torch_form().value
        self._drive_until = -1.0  # no drive is known yet
        self._register_weights(network)

    def _register_weights(self, network: Weights) -> None:
        # A circuit's B and θ only copy its units, and its absent synapses are to stay so.
        fixed = ("B", "theta") if network.is_circuit else ()
        self.register_buffer("synapses", torch.tensor(network.A != 0) if network.is_circuit else None)
        taus = np.append(np.full(self.size, network.tau), network.unit_taus)
        self.register_buffer("taus", torch.tensor(taus), persistent=False)
        self.register_buffer(
            "unit_lift", torch.tensor(dense_lift(network)[self.size :]) if network.is_circuit else None
        )

        for name in ("A", "B", "theta", "B_in"):
            weights = torch.tensor(getattr(network, name))
            if weights.numel() == 0 or name in fixed:  # `odeint_adjoint` cannot take an empty parameter
                self.register_buffer(name, weights)
            else:
                setattr(self, name, torch.nn.Parameter(weights))
        self.register_buffer("E", torch.tensor(network.E))
        self.register_buffer("D", torch.tensor(network.D))

        # The bias is tied to θ, so that the exact form stays exact while θ is trained. An edit of it is kept apart.
        added_bias = network.bias
        if self.exact:
            added_bias = network.bias - network.theta / network.tau
        self.register_buffer("added_bias", torch.tensor(added_bias), persistent=bool(added_bias.any()))
        self.register_buffer("c", torch.tensor(network.constant))
        self.register_buffer("latent", None if network.latent is None else torch.tensor(network.latent))

    @property
    def _hidden_lift(self) -> torch.Tensor:
        """The matrix (m, n) by which the hidden units move when an event or noise moves the outputs."""
        return self.B[:, : self.size] if self.unit_lift is None else self.unit_lift

    def initial_state(self, states: torch.Tensor) -> torch.Tensor:
        """Return the units (..., n + m) for a start in the user's states, after any events at t = 0."""
        states = torch.as_tensor(states, dtype=self.A.dtype, device=self.A.device)
        outputs = self.coordinates.forward(states, torch)

        # Latent states start as affine functions of the outputs: first the fitted system's, then the network's own.
        all_states = outputs
        if self.coordinates.latent:
            matrix, offset = self.coordinates.latent_map(self._drive(0.0))
            all_states = outputs @ outputs.new_tensor(matrix).T + outputs.new_tensor(offset)
        if self.latent is not None:
            network_latents = all_states @ self.latent[:, :-1].T + self.latent[:, -1]
            all_states = torch.cat([all_states, network_latents], dim=-1)

        hidden = all_states @ self.B.T + self.theta
        return self.after_events(0.0, torch.cat([outputs, hidden], dim=-1))

    def _supplied_input(self, column: int, times: np.ndarray) -> np.ndarray:
        """Return one of the user's inputs at those times, for NumPy."""
        assert self.signal
        values = []
        for time in times:
            inputs = torch.atleast_1d(torch.as_tensor(self.signal(self.A.new_tensor(time))))
            values.append(inputs[..., column].item())
        return np.array(values)

    def _drive(self, time: float) -> Drive:
        """Return a drive with the events up to that time at least. It is made anew only when the time has doubled."""
        if time > self._drive_until:
            self._drive_until = max(2 * time, self.tau)
            names = self.coordinates.supplied if self.signal else ()
            signals = {name: partial(self._supplied_input, column) for column, name in enumerate(names)}
            self._known_drive = self.coordinates.drive(signals, self._drive_until)
        return self._known_drive

    def event_times(self, duration: float) -> list[float]:
        """Return the times after t = 0 at which states are set. Stop the solver at each, and call `after_events`."""
        times = self._drive(duration).jumps.times.tolist()
        return [time for time in times if 0 < time <= duration]

    def after_events(self, t: float, units: torch.Tensor) -> torch.Tensor:
        """Return the units (..., n + m) after whatever happens at that one of the `event_times`."""
        time = float(t)
        jumps = self._drive(time).jumps
        is_due = np.abs(jumps.times - time) <= SAME_TIME * time
        for index in np.flatnonzero(is_due).tolist():
            new_outputs = jumps.apply(index, units[..., : self.size], torch, _OPERATIONS)
            output_jump = new_outputs - units[..., : self.size]
            hidden_jump = output_jump @ self._hidden_lift.T
            units = units + torch.cat([output_jump, hidden_jump], dim=-1)
        return units

    def outputs(self, units: torch.Tensor) -> torch.Tensor:
        """Return the user's states for the units (..., n + m). Angles lie in [-π, π]."""
        return self.coordinates.restore(units[..., : self.size], torch)

    def inputs_at(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        """Return u at that time: the user's inputs, and then the network's own, such as terms in t."""
        inputs = units.new_zeros(0)
        supplied_count = 0
        if self.signal:
            inputs = torch.atleast_1d(torch.as_tensor(self.signal(t), dtype=units.dtype, device=units.device))
            supplied_count = len(self.coordinates.supplied)

        time = float(torch.as_tensor(t).detach())
        further_signals = self._drive(time).signals[supplied_count:]
        if not further_signals:
            return inputs
        further_inputs = units.new_tensor([signal(np.array([time]))[0] for signal in further_signals])
        return torch.cat([inputs, further_inputs.expand(*inputs.shape[:-1], -1)], dim=-1)

    def forward(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        n = self.size
        inputs = self.inputs_at(t, units)
        activities = self.sigma(units[..., n:] + inputs @ self.B_in.T)
        A = self.A if self.synapses is None else self.A * self.synapses
        drive = activities @ A.T + units[..., :n] @ self.E.T[:n] + inputs @ self.D.T + self.c

        # In the paper form this is zero. As a product it still depends on θ, whose gradient is then zero and not None.
        tied_bias = self.exact * self.theta / self.tau
        bias = tied_bias + self.added_bias
        return torch.cat([drive[..., :n], drive @ self.B.T + bias], dim=-1) - units / self.taus


class NoisyModule(RecurrentModule):
    """ds = f(t, s) dt + g(t, s) dW in Itô's sense, as torchsde's `sdeint` wants it. `forward` leaves the noise out."""

    noise_type = "general"
    sde_type = "ito"

    def __init__(self, network: Weights, inputs: Callable[[torch.Tensor], torch.Tensor] | None) -> None:
        super().__init__(network, inputs)
        self.noise = stored_noise(network, "the network")

    def _noise_variables(self, t: torch.Tensor, units: torch.Tensor) -> list[torch.Tensor]:
        """Return what the columns of a noise term refer to: the states, the inputs and the time."""
        time = torch.as_tensor(t, dtype=units.dtype, device=units.device)
        outputs = units[..., : self.size].unbind(-1)
        latent_count = len(self.coordinates.names) - self.size
        placeholders = [time] * latent_count  # for the latent states, which no noise uses
        inputs = self.inputs_at(t, units).unbind(-1)
        return [*outputs, *placeholders, *inputs, time]

    def _noise_matrix(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        """Return the noise's matrix (..., n + m, sources + 1). The last column is Itô's term, which multiplies dt."""
        variables = self._noise_variables(t, units)
        on_outputs = units.new_zeros(*units.shape[:-1], self.size, source_count(self.noise) + 1)
        for term in self.noise:
            arguments = [variables[column] for column in term.columns]
            (size,) = term.size.run(arguments, _OPERATIONS, units.new_tensor)
            on_outputs[..., term.state, term.source] = torch.where(size.isnan(), 0.0, size)

        on_hidden = self._hidden_lift @ on_outputs
        return torch.cat([on_outputs, on_hidden], dim=-2)

    def f(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        return self(t, units) + self._noise_matrix(t, units)[..., ITO]

    def g(self, t: torch.Tensor, units: torch.Tensor) -> torch.Tensor:
        return self._noise_matrix(t, units)[..., :ITO]
