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

ARRAYS = ("A", "B", "theta", "bias", "E", "B_in", "D")
_ROUNDING = 2 * np.finfo(float).eps  # of θ / τ and of the product with τ
_LARGE, _SPARSE = 100_000, 0.15  # entries of A, and the nonzero share, at which sparse products are quicker


class _Metrics:
    """A network's metrics, which are empty once its weights are no longer those that were measured."""

    def __get__(self, weights: "Weights | None", _: type | None = None) -> Any:
        if weights is None:
            return None  # the default
        stored = vars(weights)["metrics"]
        return stored if stored and weights.measured == weights.checksum else {}

    def __set__(self, weights: "Weights", metrics: Mapping[str, Any]) -> None:
        vars(weights)["metrics"] = metrics


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """n output units ω and m hidden units η, with inputs u:

        drive = A σ(η + B_in u) + E ω + D u + c
        ω' = -ω/τ + drive                     ω(0) = q(0)
        η' = -η/τ + B drive + bias            η(0) = B q(0) + θ

    All weights are float64, in the user's units. They may be edited in place.

    The first entries of ω are the `outputs`, which are the user's `states` unless `coordinates` says otherwise. Any
    others are latent: users neither give nor get them. `first_units` starts them all. Those of the fitted system come
    first, and start as its rewrites say. Those that a trainer has added start at `latent` · (the ones before, 1).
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

    def __post_init__(self) -> None:
        if vars(self)["metrics"] and not self.measured:
            object.__setattr__(self, "measured", self.checksum)

    def __repr__(self) -> str:
        return f"Network(states={self.states}, hidden_units={self.hidden_units}, form={self.form!r}, tau={self.tau:g})"

    @cached_property
    def coordinates(self) -> Coordinates:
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
        """(n + m, outputs): how all of ω and η move when the outputs are moved, and the latent states are not."""
        count = len(self.outputs)
        return np.vstack([np.eye(self.size, count), self.B[:, :count]])

    @property
    def controls(self) -> Controls:
        coordinates = self.coordinates
        return Controls(
            owner="network",
            states=self.states,
            further_starts=self.origin.further_starts,
            named=tuple(coordinates.named),
            supplied=tuple(coordinates.supplied),
            varied=tuple(coordinates.varied),
            events=coordinates.events,
            lags=coordinates.lags,
            spec=self.origin.spec if isinstance(self.origin, FromEquations) else {},
            held=self.held_inputs,
            aliases=self.origin.aliases,
        )

    @property
    def recording(self) -> FromRecording:
        """How recorded rows set the state. A network that is not from a recording has all its states measured."""
        return self.origin if isinstance(self.origin, FromRecording) else FromRecording(states=self.states)

    @property
    def held_inputs(self) -> tuple[str, ...]:
        """Those whose samples are kept until the next, as in the recording, and not joined by lines."""
        return self.origin.held if isinstance(self.origin, Coupled) else self.inputs * self.recording.hold

    @property
    def hidden_units(self) -> int:
        return len(self.theta)

    @property
    def size(self) -> int:
        """n, with the latent states."""
        return len(self.A)

    @property
    def constant(self) -> np.ndarray:
        return np.zeros(self.size) if self.c is None else self.c

    @property
    def sigma(self) -> Activation:
        self.require_rates("this")
        return ACTIVATIONS[self.activation]

    def require_rates(self, what: str) -> None:
        if self.neuron:
            raise InputError(f"{what} needs a network of rates, and this one spikes. Use recipe precise or robust.")

    @property
    def checksum(self) -> str:
        names = (*ARRAYS, "tau", "c", "latent")
        values = [
            np.ascontiguousarray(getattr(self, name), "<f8").tobytes()
            for name in names
            if getattr(self, name) is not None
        ]
        kind = f"{self.form} {self.activation}{self.neuron or ''}"
        return hashlib.sha256(b"".join([*values, kind.encode()])).hexdigest()[:16]

    @property
    def is_edited(self) -> bool:
        """Whether its weights are no longer those that were measured."""
        return bool(self.measured) and self.measured != self.checksum

    @property
    def factors(self) -> tuple[Any, Any]:
        """Aᵀ and Bᵀ for multiplying rows; sparse where a construction has left a large network mostly zeros."""
        if self.A.size < _LARGE:
            return np.ascontiguousarray(self.A.T), np.ascontiguousarray(self.B.T)
        A, B, factors = vars(self).get("_factors", (None, None, None))
        if not (np.array_equal(A, self.A) and np.array_equal(B, self.B)):
            from scipy.sparse import csc_array

            A, B = self.A.copy(), self.B.copy()
            sparse = np.count_nonzero(A) + np.count_nonzero(B) <= _SPARSE * A.size
            factors = (csc_array(A.T), csc_array(B.T)) if sparse else (A.T, B.T)
            vars(self)["_factors"] = A, B, factors
        return factors

    def completed(self, states: np.ndarray) -> np.ndarray:
        """States (N, ·) of the fitted system -> (N, n), with the latent states that a trainer has added."""
        if self.latent is None or states.shape[1] == self.size:
            return states
        return np.hstack([states, states @ self.latent[:, :-1].T + self.latent[:, -1]])

    def start(self, states: np.ndarray, time: float = 0.0) -> np.ndarray:
        """The fitted system's states, or all of ω -> (N, n + m) at that time, by when the paper form has drifted."""
        states = self.completed(states)
        return np.hstack([states, states @ self.factors[1] + self.offset(time)])

    def first_units(
        self, states: np.ndarray, drive: Drive, time: float = 0.0, history: Mapping[str, Signal] | None = None
    ) -> np.ndarray:
        """The user's states (N, ·) -> (N, n + m): all units, from which a solver can start at that time."""
        outputs = self.coordinates.forward(states)
        return self.start(self.coordinates.first_states(outputs, drive, time, history), time)

    def offset(self, times: np.ndarray | float) -> np.ndarray:
        """η - B ω at these times. It relaxes from θ to τ · bias: to 0 in the paper form, and to itself in the exact."""
        return self.theta + np.multiply.outer(
            np.expm1(-np.asarray(times) / self.tau), self.theta - self.tau * self.bias
        )

    @property
    def keeps_its_offset(self) -> bool:
        """Whether τ · bias is θ to rounding, as in the exact form until it is edited. If not, its field drifts."""
        return bool((np.abs(self.tau * self.bias - self.theta) <= _ROUNDING * np.abs(self.theta)).all())

    def settled(self) -> "Weights":
        """With the field that it has once η - B ω has relaxed."""
        return self if self.keeps_its_offset else dataclasses.replace(self, theta=self.tau * self.bias)

    def _split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the fitted system -> ω and u."""
        count = self._state_count(points)
        return self.completed(points[:, :count]), points[:, count:]

    def _state_count(self, points: np.ndarray) -> int:
        return points.shape[1] - len(self.inputs)

    def _argument(self, points: np.ndarray, offset: np.ndarray) -> np.ndarray:
        outputs, inputs = self._split(points)
        argument = outputs @ self.factors[1] + offset
        return argument + inputs @ self.B_in.T if self.inputs else argument

    def drive(self, points: np.ndarray, offset: np.ndarray | None = None) -> np.ndarray:
        """Of the states, at points (q, u), with η = B ω + offset. Neurons that spike count with their steady rates."""
        argument = self._argument(points, self.theta if offset is None else offset)
        hidden = self.neuron.steady_rate(argument) if self.neuron else self.sigma(argument)
        outputs, inputs = self._split(points)
        drive = hidden @ self.factors[0] + outputs @ self.E.T + inputs @ self.D.T + self.constant
        return drive[:, : self._state_count(points)]

    def fitted_field(self, points: np.ndarray) -> np.ndarray:
        """What stands for F in the fit: with the leak in the exact form, without it in the paper form."""
        blocks = in_blocks(points, self.hidden_units)
        drive = np.concatenate([self.drive(block) for block in blocks])
        return drive - points[:, : self._state_count(points)] / self.tau if self.form == "exact" else drive

    def output_field(self, points: np.ndarray, times: np.ndarray | float = 0.0) -> np.ndarray:
        """ω' as a function of the outputs and inputs alone. Without latent states, it is exact for every orbit."""
        return self.drive(points, self.offset(times)) - points[:, : self._state_count(points)] / self.tau

    def output_jacobian(self, points: np.ndarray, times: np.ndarray | float = 0.0) -> np.ndarray:
        """(N, n, n)."""
        slopes = self.sigma.slope_at(self._argument(points, self.offset(times)))
        return (self.A * slopes[:, None, :]) @ self.B + self.E - np.eye(self.size) / self.tau
