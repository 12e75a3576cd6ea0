"""The activation functions σ. To add one, subclass `Activation` and list it in `ACTIVATIONS` (docs/extending.md)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.intervals import series
from rnnsynth.intervals.balls import Ball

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


ACTIVATIONS: dict[str, Activation] = {
    "tanh": Sigmoid("tanh", offset=0.0, height=1.0, gain=1.0, max_slope=1.0, torch_name="tanh"),
    "logistic": Sigmoid("logistic", offset=0.5, height=0.5, gain=0.5, max_slope=0.25, torch_name="sigmoid"),
}
