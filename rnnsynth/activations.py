"""The activation functions σ. To add one, subclass `Activation` and list it in `ACTIVATIONS` (docs/extending.md)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.intervals import series
from rnnsynth.intervals.balls import Ball

SATURATED = 40.0  # an argument at which a sigmoid is exactly 1 in float64, and a rectifier exactly straight
_BULK_SIZE = 2000  # values from which one exp and three passes are quicker than one tanh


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
        """Return σ(x)."""

    @abstractmethod
    def slope(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Return σ'(x)."""

    @abstractmethod
    def bend(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Return the curvature over the slope, σ''(x) / σ'(x), which stays finite where σ' underflows."""

    @abstractmethod
    def moment(self, x: np.ndarray) -> np.ndarray:
        """Return ∫₀ˣ ζ σ'(ζ) dζ, a unit's share of the network's potential."""

    @abstractmethod
    def series(self, x: Ball, order: int) -> list[Ball]:
        """Return balls that hold σ⁽ᵏ⁾(ξ)/k!, k = 0 ... order, for every ξ in the ball x."""

    @abstractmethod
    def torch_form(self) -> TorchForm:
        """Return σ on tensors. Import torch inside, so that it loads only when it is needed."""

    def slope_at(self, x: np.ndarray) -> np.ndarray:
        """Return σ'(x), where σ(x) is not known yet."""
        return self.slope(x, self(x))

    @property
    def straight_at(self) -> float:
        """An argument about which σ is straight: 0 for a sigmoid, and far out for a rectifier."""
        is_rectifier = self.slope_at(np.array(SATURATED)) > self.max_slope / 2
        return SATURATED if is_rectifier else 0.0

    def in_bulk(self, x: np.ndarray) -> np.ndarray:
        """Return σ(x) within a few 1e-16, by whatever is quickest."""
        return self(x)


@dataclass(frozen=True)
class Sigmoid(Activation):
    """σ(x) = offset + height · tanh(gain · x).

    The three constants are zero or powers of two, so scaling by them is exact.
    """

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
    def _is_plain_tanh(self) -> bool:
        return self.offset == 0 and self.height == 1 and self.gain == 1

    def _tanh_from(self, value: np.ndarray) -> np.ndarray:
        """Return tanh(gain · x), from σ(x)."""
        if self._is_plain_tanh:
            return value
        return (value - self.offset) / self.height

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self._is_plain_tanh:
            return np.tanh(x)
        return self.offset + self.height * np.tanh(self.gain * x)

    def slope(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return self.max_slope * (1 - self._tanh_from(value) ** 2)

    def bend(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return -2 * self.gain * self._tanh_from(value)

    def moment(self, x: np.ndarray) -> np.ndarray:
        """Return (z tanh z - log cosh z) height / gain with z = gain · x, which is the integral by parts."""
        z = self.gain * x
        of_tanh = z * np.tanh(z) - np.logaddexp(z, -z) + np.log(2)
        return of_tanh * self.height / self.gain

    def series(self, x: Ball, order: int) -> list[Ball]:
        """Return the series of tanh at gain · x, with term k scaled by height · gainᵏ, and with the offset added."""
        if self._is_plain_tanh:
            return series.tanh(x, order)
        of_tanh = series.tanh(x.scaled(self.gain), order)
        terms = [term.scaled(self.height * self.gain**k) for k, term in enumerate(of_tanh)]
        terms[0] = terms[0] + Ball(self.offset)
        return terms

    def torch_form(self) -> TorchForm:
        import torch

        backward_from_value = getattr(torch.ops.aten, f"{self.torch_name}_backward").default
        return TorchForm(
            value=getattr(torch, self.torch_name),
            backward=lambda gradient, x, value: backward_from_value(gradient, value),
        )

    def in_bulk(self, x: np.ndarray) -> np.ndarray:
        """Return σ(x) by tanh z = 1 - 2 / (exp(2z) + 1), in which exp may overflow harmlessly."""
        if x.size < _BULK_SIZE:
            return self(x)
        values = np.exp(2 * self.gain * x)
        values += 1
        np.divide(-2 * self.height, values, out=values)
        values += self.offset + self.height
        return values


class Softplus(Activation):
    """σ(x) = log(1 + eˣ), whose slope is the logistic function, 1 - exp(-σ)."""

    name = "softplus"
    kernel = "softplus"
    gain = 0.5
    max_slope = 1.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))

    def in_bulk(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, 0) + np.log(1 + np.exp(-np.minimum(np.abs(x), SATURATED)))

    def slope(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return 1 - np.exp(-value)

    def bend(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.exp(-value)

    def moment(self, x: np.ndarray) -> np.ndarray:
        """Return the integral from its tail T = ∫ ζ σ'(-ζ) dζ, taken from 0 to |x|.

        Since σ'(ζ) = 1 - σ'(-ζ), it is x²/2 - T for x > 0, and T itself otherwise. With the dilogarithm Li₂,

            T = π²/12 + Li₂(-exp(-|x|)) - |x| log(1 + exp(-|x|)).
        """
        from scipy.special import spence

        size = np.abs(x)
        dilogarithm = spence(1 + np.exp(-size))  # SciPy's spence(z) is Li₂(1 - z)
        tail = np.pi**2 / 12 + dilogarithm - size * np.log1p(np.exp(-size))
        return np.where(x > 0, x**2 / 2 - tail, tail)

    def series(self, x: Ball, order: int) -> list[Ball]:
        of_slope = ACTIVATIONS["logistic"].series(x, order)
        return series.integrated(x.monotone(self), of_slope, order)

    def torch_form(self) -> TorchForm:
        import torch

        return TorchForm(
            # Above 40, σ(x) is x to the last digit.
            value=lambda x: torch.nn.functional.softplus(x, threshold=40),
            backward=lambda gradient, x, value: gradient * torch.sigmoid(x),
        )


class Relu(Activation):
    """σ(x) = max(x, 0)."""

    name = "relu"
    kernel = "relu"
    gain = 0.5
    max_slope = 1.0
    smooth_version = "softplus"

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, 0)

    def slope(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return (np.asarray(x) > 0).astype(np.result_type(x))

    def bend(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.zeros_like(x)

    def moment(self, x: np.ndarray) -> np.ndarray:
        return self(x) ** 2 / 2

    def series(self, x: Ball, order: int) -> list[Ball]:
        """Return the series of a straight line, on either side of the kink.

        Across the kink, every difference quotient lies in [0, 1], and nothing is known of higher orders.
        """
        is_on = x.low > 0
        is_off = x.high < 0
        is_across = ~(is_on | is_off)

        slope_on_one_side = np.where(is_on, 1.0, 0.0)
        slope = Ball(np.where(is_across, 0.5, slope_on_one_side), np.where(is_across, 0.5, 0.0))
        higher_term = Ball(np.zeros(np.shape(is_on)), np.where(is_across, np.inf, 0.0))
        terms = [x.monotone(self), slope] + [higher_term] * (order - 1)
        return terms[: order + 1]

    def torch_form(self) -> TorchForm:
        import torch

        def backward(gradient: Any, x: Any, value: Any) -> Any:
            slope = x > 0
            return gradient * slope

        return TorchForm(value=torch.relu, backward=backward)


ACTIVATIONS: dict[str, Activation] = {
    "tanh": Sigmoid("tanh", offset=0.0, height=1.0, gain=1.0, max_slope=1.0, torch_name="tanh"),
    "logistic": Sigmoid("logistic", offset=0.5, height=0.5, gain=0.5, max_slope=0.25, torch_name="sigmoid"),
    "softplus": Softplus(),
    "relu": Relu(),
}
