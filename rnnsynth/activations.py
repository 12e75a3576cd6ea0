"""The activation functions σ. Each is offset + height · tanh(gain · x), so one analysis serves both."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Activation:
    name: str
    offset: float
    height: float
    gain: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.name == "tanh":
            return np.tanh(x)
        return self.offset + self.height * np.tanh(self.gain * x)

    def in_bulk(self, x: np.ndarray) -> np.ndarray:
        """σ within a few 1e-16. On a large array exp is twice as quick as tanh; it may overflow harmlessly."""
        if x.size < 2000:
            return self(x)
        values = np.exp(2 * self.gain * x)
        values += 1
        np.divide(-2 * self.height, values, out=values)
        values += self.offset + self.height
        return values

    def slope(self, x: np.ndarray) -> np.ndarray:
        return self.max_slope * (1 - np.tanh(self.gain * x) ** 2)

    @property
    def max_slope(self) -> float:
        return self.height * self.gain


ACTIVATIONS = {
    "tanh": Activation("tanh", offset=0.0, height=1.0, gain=1.0),
    "logistic": Activation("logistic", offset=0.5, height=0.5, gain=0.5),
}
