"""The activation functions σ. To add one, subclass `Activation` and list it in `ACTIVATIONS` (docs/extending.md)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.intervals import series
from rnnsynth.intervals.balls import Ball

SATURATED = 40.0  # an argument at which a sigmoid is exactly 1 in float64, and a rectifier exactly straight
_BULK = 2000  # values from which one exp and three passes are quicker than one tanh


class TorchForm(NamedTuple):
    value: Callable[[Any], Any]  # x -> σ(x)
    backward: Callable[[Any, Any, Any], Any]  # (g, x, σ(x)) -> g σ'(x)


class Activation(ABC):
    """A rising function, applied to each entry of an array. `value` is σ(x), passed along where it is known already."""

    name: str
    max_slope: float  # an upper bound of σ', on which the proofs rely
    gain: float  # σ bends over an argument of about 1 / gain; trainers scale their starting units by it
    kernel: str | None = None  # its function in compiled/kernels/activations.py; without one, NumPy simulates it
    smooth_version: str | None = None  # if it has a kink: the activation with which gradient methods stand in for it

    @abstractmethod
    def __call__(self, x: np.ndarray) -> np.ndarray:
        """σ(x)."""

    @abstractmethod
    def slope(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """σ'(x)."""

    @abstractmethod
    def bend(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """σ''(x) / σ'(x), which stays finite where σ' underflows."""

    @abstractmethod
    def moment(self, x: np.ndarray) -> np.ndarray:
        """∫₀ˣ ζ σ'(ζ) dζ, a unit's share of the network's potential."""

    @abstractmethod
    def series(self, x: Ball, order: int) -> list[Ball]:
        """Balls that hold σ⁽ᵏ⁾(ξ)/k!, k = 0 ... order, for every ξ in the ball x."""

    @abstractmethod
    def torch_form(self) -> TorchForm:
        """σ on tensors. Import torch inside, so that it loads only when it is needed."""

    def slope_at(self, x: np.ndarray) -> np.ndarray:
        return self.slope(x, self(x))

    @property
    def straight_at(self) -> float:
        """Where σ is straight: about 0 for a sigmoid, and far out for a rectifier."""
        return SATURATED * bool(self.slope_at(np.array(SATURATED)) > self.max_slope / 2)

    def in_bulk(self, x: np.ndarray) -> np.ndarray:
        """σ(x) within a few 1e-16, by whatever is quickest."""
        return self(x)


@dataclass(frozen=True)
class Sigmoid(Activation):
    """offset + height · tanh(gain · x). The three constants are zero or powers of two, so scaling by them is exact."""

    name: str
    offset: float
    height: float
    gain: float
    max_slope: float  # height · gain
    torch_name: str

    @property
    def kernel(self) -> str:  # type: ignore[override]
        return self.name

    @property
    def _plain(self) -> bool:
        return (self.offset, self.height, self.gain) == (0, 1, 1)

    def _tanh(self, value: np.ndarray) -> np.ndarray:
        return value if self._plain else (value - self.offset) / self.height

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.tanh(x) if self._plain else self.offset + self.height * np.tanh(self.gain * x)

    def slope(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return self.max_slope * (1 - self._tanh(value) ** 2)

    def bend(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return -2 * self.gain * self._tanh(value)

    def moment(self, x: np.ndarray) -> np.ndarray:
        z = self.gain * x
        return (z * np.tanh(z) - np.logaddexp(z, -z) + np.log(2)) * self.height / self.gain

    def series(self, x: Ball, order: int) -> list[Ball]:
        if self._plain:
            return series.tanh(x, order)
        terms = series.tanh(x.scaled(self.gain), order)
        terms = [term.scaled(self.height * self.gain**k) for k, term in enumerate(terms)]
        return [terms[0] + Ball(self.offset), *terms[1:]]

    def torch_form(self) -> TorchForm:
        import torch

        backward = getattr(torch.ops.aten, f"{self.torch_name}_backward").default
        return TorchForm(getattr(torch, self.torch_name), lambda gradient, _, value: backward(gradient, value))

    def in_bulk(self, x: np.ndarray) -> np.ndarray:
        """By tanh z = 1 - 2 / (exp(2z) + 1), in which exp may overflow harmlessly."""
        if x.size < _BULK:
            return self(x)
        values = np.exp(2 * self.gain * x)
        values += 1
        np.divide(-2 * self.height, values, out=values)
        values += self.offset + self.height
        return values


class Softplus(Activation):
    """log(1 + eˣ), whose slope is the logistic function."""

    name = kernel = "softplus"
    gain, max_slope = 0.5, 1.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))

    def in_bulk(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, 0) + np.log(1 + np.exp(-np.minimum(np.abs(x), 40)))

    def slope(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return 1 - np.exp(-value)

    def bend(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.exp(-value)

    def moment(self, x: np.ndarray) -> np.ndarray:
        """σ' is 1/2 plus an odd function, whose share comes from the dilogarithm at -exp(-|x|)."""
        from scipy.special import spence

        size = np.abs(x)
        tail = np.pi**2 / 12 + spence(1 + np.exp(-size)) - size * np.log1p(np.exp(-size))  # ∫₀ ζ σ'(-ζ) dζ
        return np.where(x > 0, x**2 / 2 - tail, tail)

    def series(self, x: Ball, order: int) -> list[Ball]:
        return series.integrated(x.monotone(self), ACTIVATIONS["logistic"].series(x, order), order)

    def torch_form(self) -> TorchForm:
        import torch

        return TorchForm(lambda x: torch.logaddexp(x, x.new_zeros(())), lambda g, x, _: g * torch.sigmoid(x))


class Relu(Activation):
    """max(x, 0)."""

    name = kernel = "relu"
    gain, max_slope, smooth_version = 0.5, 1.0, "softplus"

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, 0)

    def slope(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return (np.asarray(x) > 0).astype(np.result_type(x))

    def bend(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.zeros_like(x)

    def moment(self, x: np.ndarray) -> np.ndarray:
        return self(x) ** 2 / 2

    def series(self, x: Ball, order: int) -> list[Ball]:
        """Across the kink, every difference quotient lies in [0, 1], and nothing is known of higher orders."""
        on, across = x.low > 0, ~((x.low > 0) | (x.high < 0))
        slope = Ball(np.where(across, 0.5, 1.0 * on), 0.5 * across)
        return [x.monotone(self), slope, *[Ball(0.0 * on, np.where(across, np.inf, 0.0))] * order][: order + 1]

    def torch_form(self) -> TorchForm:
        import torch

        return TorchForm(torch.relu, lambda gradient, x, _: gradient * (x > 0))


ACTIVATIONS: dict[str, Activation] = {
    "tanh": Sigmoid("tanh", offset=0.0, height=1.0, gain=1.0, max_slope=1.0, torch_name="tanh"),
    "logistic": Sigmoid("logistic", offset=0.5, height=0.5, gain=0.5, max_slope=0.25, torch_name="sigmoid"),
    "softplus": Softplus(),
    "relu": Relu(),
}
