"""A network's weights, and the field that they define."""

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rnnsynth.activations import ACTIVATIONS, Activation
from rnnsynth.errors import InputError
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.network.origin import Coupled, FromEquations, FromRecording, Origin
from rnnsynth.neurons import Neuron
from rnnsynth.numerics.blocks import in_blocks
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive, Signal
from rnnsynth.systems.treatments import Controls

# The numbers that the checksum covers. Files hold that checksum, so their order must stay.
_CHECKSUMMED = ("A", "B", "theta", "bias", "E", "B_in", "D", "tau", "c", "latent")
_TAU_DIGITS = 12  # of a circuit's time constants, which gives them back as they were written
_ROUNDING = 2 * np.finfo(float).eps  # of θ / τ and of the product with τ

# Sparse products are quicker only where A has this many entries, and A and B have few that are not zero.
_LARGE_ENTRIES = 100_000
_SPARSE_SHARE = 0.15  # of A's size


class _Metrics:
    """The descriptor of a network's metrics, which are empty once its weights are not those that were measured."""

    def __get__(self, weights: "Weights | None", _: type | None = None) -> Any:
        if weights is None:
            return None  # which the dataclass takes as the field's default
        metrics = vars(weights)["metrics"]
        if metrics and weights.measured == weights.checksum:
            return metrics
        return {}

    def __set__(self, weights: "Weights", metrics: Mapping[str, Any] | None) -> None:
        vars(weights)["metrics"] = metrics


class _FactorCache:
    """Aᵀ and Bᵀ of a large network. It keeps copies of A and B, by which an edit in place is noticed."""

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        from scipy.sparse import csc_array

        self.A = A.copy()
        self.B = B.copy()
        self.factors: tuple[Any, Any] = (self.A.T, self.B.T)
        if np.count_nonzero(A) + np.count_nonzero(B) <= _SPARSE_SHARE * A.size:
            self.factors = (csc_array(self.A.T), csc_array(self.B.T))

    def is_of(self, A: np.ndarray, B: np.ndarray) -> bool:
        return np.array_equal(self.A, A) and np.array_equal(self.B, B)


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """A network of n output units ω and m hidden units η, with inputs u:

        drive = A σ(η + B_in u) + E ω + D u + c
        ω' = -ω/τ + drive                     ω(0) = q(0)
        η' = -η/τ + B drive + bias            η(0) = B q(0) + θ

    All weights are float64, in the user's units. They may be edited in place.

    The first entries of ω are the `outputs`, which are the user's `states` unless `coordinates` says otherwise. Any
    others are latent: users neither give nor get them. `first_units` starts them all. Those of the fitted system come
    first, and start as its rewrites say. Those that a trainer has added start at `latent` · (the ones before, 1).

    Below, a point is a row (q, u) of the fitted system's states and its inputs. All of ω may stand in place of q.
    """

    A: np.ndarray  # (n, m)
    B: np.ndarray  # (m, n)
    theta: np.ndarray  # (m,)
    bias: np.ndarray  # (m,)
    E: np.ndarray  # (n, n)
    B_in: np.ndarray  # (m, inputs)
    D: np.ndarray  # (n, inputs)
    tau: float
    form: str
    activation: str
    states: tuple[str, ...]  # the user's
    inputs: tuple[str, ...] = ()
    origin: Origin = Origin()
    region: Region | None = None  # of the fitted system's states and inputs: where it was fitted
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    metrics: _Metrics = _Metrics()
    measured: str = ""  # the checksum of the weights that the metrics belong to; by default these
    c: np.ndarray | None = None  # (n,)
    latent: np.ndarray | None = None  # (added latent states, the states before them + 1)
    neuron: Neuron | None = None  # if the hidden units spike. Their spike trains then take the place of σ
    population_sizes: tuple[tuple[str, int], ...] = ()  # if it is a circuit, as `circuit.py` describes it

    def __post_init__(self) -> None:
        if vars(self)["metrics"] and not self.measured:
            object.__setattr__(self, "measured", self.checksum)

    @cached_property
    def coordinates(self) -> Coordinates:
        """The map between the user's states and those of the fitted system."""
        return Coordinates(tuple(self.states), tuple(self.inputs), self.origin.rewrites)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the entries of ω that stand for the user's states, such as x or log(x)."""
        return self.coordinates.outputs

    @property
    def has_latent_states(self) -> bool:
        return self.size > len(self.outputs)

    @property
    def lift(self) -> np.ndarray:
        """The matrix (n + m, outputs) by which ω and η move when an event or noise moves the outputs.

        Latent states stay as they are. Only a circuit's move, as they would with its start, since they are its units.
        """
        count = len(self.outputs)
        if not self.is_circuit:
            return np.vstack([np.eye(self.size, count), self.B[:, :count]])
        assert self.latent is not None
        of_states = np.vstack([np.eye(self.size - self.hidden_units, count), self.latent[:, :count]])
        return np.vstack([of_states, self.B @ of_states])

    @property
    def is_circuit(self) -> bool:
        return bool(self.population_sizes)

    @property
    def why_no_field(self) -> str | None:
        """Why its outputs have no field that could be compared with the system's, if that is so."""
        if self.neuron:
            return "the network spikes"
        if self.is_circuit:
            return "the network is a circuit, whose outputs only read its units"
        return None

    @property
    def unit_taus(self) -> np.ndarray:
        """The time constant (m,) of each hidden unit."""
        if not self.is_circuit:
            return np.full(self.hidden_units, self.tau)
        taus = 1 / (1 / self.tau - np.diag(self.E)[-self.hidden_units :])
        return np.array([float(f"{tau:.{_TAU_DIGITS}g}") for tau in taus])

    @property
    def controls(self) -> Controls:
        """What a user may set in a run of this network."""
        coordinates = self.coordinates
        spec = self.origin.spec if isinstance(self.origin, FromEquations) else {}
        return Controls(
            owner="network",
            states=self.states,
            further_starts=self.origin.further_starts,
            named=tuple(coordinates.named),
            supplied=tuple(coordinates.supplied),
            varied=tuple(coordinates.varied),
            events=coordinates.events,
            lags=coordinates.lags,
            spec=spec,
            held=self.held_inputs,
            aliases=self.origin.aliases,
        )

    @property
    def recording(self) -> FromRecording:
        """How recorded rows set the state. A network that is not from a recording has all its states measured."""
        if isinstance(self.origin, FromRecording):
            return self.origin
        return FromRecording(states=self.states)

    @property
    def held_inputs(self) -> tuple[str, ...]:
        """The inputs whose samples are kept until the next, as in the recording, and not joined by lines."""
        if isinstance(self.origin, Coupled):
            return self.origin.held
        return self.inputs if self.recording.hold else ()

    @property
    def hidden_units(self) -> int:
        return len(self.theta)

    @property
    def populations(self) -> dict[str, np.ndarray]:
        """The indices of the hidden units in each named group. Under Dale's law those are E and I."""
        if self.is_circuit:
            names, sizes = zip(*self.population_sizes)
            return dict(zip(names, np.split(np.arange(self.hidden_units), np.cumsum(sizes)[:-1])))
        excitatory_share = self.settings.get("excitatory")
        if excitatory_share is None:
            return {}
        # The balance of excitation and inhibition is the last state, and each unit drives it with its own sign.
        return {"E": np.flatnonzero(self.A[-1] > 0), "I": np.flatnonzero(self.A[-1] < 0)}

    @property
    def size(self) -> int:
        """The length n of ω, with the latent states."""
        return len(self.A)

    @property
    def constant(self) -> np.ndarray:
        """The constant c (n,), which is zeros for a network that has none."""
        return np.zeros(self.size) if self.c is None else self.c

    @property
    def sigma(self) -> Activation:
        self.require_rates("this")
        return ACTIVATIONS[self.activation]

    def require_rates(self, what: str) -> None:
        """Refuse a spiking network. `what` names the thing that needs a smooth field."""
        if self.neuron:
            raise InputError(f"{what} needs a network of rates, and this one spikes. Use recipe precise or robust.")

    @property
    def checksum(self) -> str:
        """A hash of all that defines the network's equations."""
        digest = hashlib.sha256()
        for name in _CHECKSUMMED:
            values = getattr(self, name)
            if values is not None:
                digest.update(np.ascontiguousarray(values, "<f8").tobytes())
        digest.update(f"{self.form} {self.activation}{self.neuron or ''}".encode())
        if self.neuron and self.neuron.membrane_noise:
            digest.update(f"noise {self.neuron.membrane_noise!r}".encode())
        return digest.hexdigest()[:16]

    @property
    def measured_metrics(self) -> Mapping[str, Any]:
        """The metrics as they were measured, even if an edit has since changed the weights."""
        return vars(self)["metrics"] or {}

    @property
    def is_edited(self) -> bool:
        """Whether its weights are no longer those that were measured."""
        return bool(self.measured) and self.measured != self.checksum

    @property
    def factors(self) -> tuple[Any, Any]:
        """Aᵀ and Bᵀ, to multiply rows. They are sparse where a construction has left a large network mostly zeros."""
        if self.A.size < _LARGE_ENTRIES:
            return np.ascontiguousarray(self.A.T), np.ascontiguousarray(self.B.T)

        cache = vars(self).get("_factor_cache")
        if cache is None or not cache.is_of(self.A, self.B):
            cache = _FactorCache(self.A, self.B)
            vars(self)["_factor_cache"] = cache
        return cache.factors

    def completed(self, states: np.ndarray) -> np.ndarray:
        """Return ω (N, n) for N states of the fitted system, by appending the latent states that a trainer added."""
        if self.latent is None or states.shape[1] == self.size:
            return states
        added = states @ self.latent[:, :-1].T + self.latent[:, -1]
        return np.hstack([states, added])

    def start(self, states: np.ndarray, time: float = 0.0) -> np.ndarray:
        """Return all units (N, n + m) for N states of the fitted system, or for N values of ω.

        The time matters in the paper form, whose `offset` drifts.
        """
        omega = self.completed(states)
        _, B_transposed = self.factors
        eta = omega @ B_transposed + self.offset(time)
        return np.hstack([omega, eta])

    def first_units(
        self, states: np.ndarray, drive: Drive, time: float = 0.0, history: Mapping[str, Signal] | None = None
    ) -> np.ndarray:
        """Return all units (N, n + m) from which a solver can start at that time, for N of the user's states."""
        outputs = self.coordinates.forward(states)
        fitted_states = self.coordinates.first_states(outputs, drive, time, history)
        return self.start(fitted_states, time)

    def offset(self, times: np.ndarray | float) -> np.ndarray:
        """Return η - B ω at these times, which is the same on every orbit:

            η - B ω = θ + (exp(-t/τ) - 1) (θ - τ bias)

        It relaxes from θ to τ bias, which is 0 in the paper form, and θ itself in the exact form.
        """
        decay = np.expm1(-np.asarray(times) / self.tau)
        return self.theta + np.multiply.outer(decay, self.theta - self.tau * self.bias)

    @property
    def keeps_its_offset(self) -> bool:
        """Whether τ bias is θ to rounding, as in the exact form until it is edited. If not, its field drifts."""
        gap = np.abs(self.tau * self.bias - self.theta)
        return bool((gap <= _ROUNDING * np.abs(self.theta)).all())

    def settled(self) -> "Weights":
        """Return the network with the field that this one has once η - B ω has relaxed."""
        if self.keeps_its_offset:
            return self
        return dataclasses.replace(self, theta=self.tau * self.bias)

    def with_currents(self, currents: np.ndarray) -> "Weights":
        """Return the network in which the currents (m,) are added to the hidden units' rates of change."""
        if self.is_circuit:  # whose latent states are its units
            return dataclasses.replace(self, c=self.constant + currents @ self.B)
        return dataclasses.replace(self, bias=self.bias + currents)

    def drive(self, points: np.ndarray, offset: np.ndarray | None = None) -> np.ndarray:
        """Return the drive (N, states) of the points' states, with η = B ω + offset. The default offset is θ.

        Neurons that spike count with their steady rates.
        """
        arguments = self._arguments(points, self.theta if offset is None else offset)
        activity = self.neuron.steady_rate(arguments) if self.neuron else self.sigma(arguments)
        omega, inputs = self._omega_and_inputs(points)
        A_transposed, _ = self.factors
        drive = activity @ A_transposed + omega @ self.E.T + inputs @ self.D.T + self.constant
        return drive[:, : self._state_count(points)]

    def fitted_field(self, points: np.ndarray) -> np.ndarray:
        """Return what stands for F in the fit (N, states): the drive, less the leak if the form is exact."""
        drive = np.concatenate([self.drive(block) for block in in_blocks(points, self.hidden_units)])
        if self.form == "exact":
            return drive - self._leak(points)
        return drive

    def output_field(self, points: np.ndarray, times: np.ndarray | float = 0.0) -> np.ndarray:
        """Return ω' (N, states) as a function of the points alone. Without latent states, it holds on every orbit."""
        return self.drive(points, self.offset(times)) - self._leak(points)

    def output_jacobian(self, points: np.ndarray, times: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the Jacobian (N, n, n) of ω' by ω, which is A diag(σ') B + E - I/τ."""
        sigma_prime = self.sigma.slope_at(self._arguments(points, self.offset(times)))
        return self.through_units(sigma_prime) + self.E - np.eye(self.size) / self.tau

    def through_units(self, slopes: np.ndarray) -> np.ndarray:
        """Return A diag(σ') B (N, n, n), for the slopes σ' (N, m)."""
        gains = self.A * slopes[:, None, :]
        if self.is_circuit and np.array_equal(
            self.B, np.eye(self.hidden_units, self.size, self.size - self.hidden_units)
        ):
            return np.pad(gains, ((0, 0), (0, 0), (self.size - self.hidden_units, 0)))
        return gains @ self.B

    def _state_count(self, points: np.ndarray) -> int:
        return points.shape[1] - len(self.inputs)

    def _omega_and_inputs(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = self._state_count(points)
        return self.completed(points[:, :count]), points[:, count:]

    def _leak(self, points: np.ndarray) -> np.ndarray:
        """Return q / τ for each point."""
        return points[:, : self._state_count(points)] / self.tau

    def _arguments(self, points: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return the arguments (N, m) of σ, which are B ω + offset + B_in u."""
        omega, inputs = self._omega_and_inputs(points)
        _, B_transposed = self.factors
        eta = omega @ B_transposed + offset
        if self.inputs:
            return eta + inputs @ self.B_in.T
        return eta
