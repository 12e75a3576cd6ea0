"""The leaky integrate-and-fire neuron, which takes the place of σ in a spiking network."""

from dataclasses import dataclass

import numpy as np

LIF = "lif"  # stands where a rate network has the name of its activation
_STEP = 1e-4  # seconds. The feedback lags by half a step, which is a two-thousandth of the default synapse
_STEPS_PER_MEMBRANE = 100  # at least, for neurons that are quicker than the default


@dataclass(frozen=True)
class Neuron:
    """A neuron whose potential obeys tau_m v' = -v + J under the current J.

    At v = 1 it fires, and v is then held at 0 for tau_ref. Both times are in the system's unit.
    """

    tau_m: float
    tau_ref: float
    time_unit: float  # seconds in one unit of the system's time

    @property
    def step(self) -> float:
        """The longest step that the simulator takes, in the system's unit of time."""
        return min(_STEP / self.time_unit, self.tau_m / _STEPS_PER_MEMBRANE)

    def steady_rate(self, current: np.ndarray) -> np.ndarray:
        """Return the rate 1 / (tau_ref - tau_m log(1 - 1/J)) under a constant current J above 1, and else 0."""
        with np.errstate(all="ignore"):
            rate = 1 / (self.tau_ref - self.tau_m * np.log1p(-1 / current))
            return np.where(current > 1, rate, 0.0)

    def current_for(self, rate: np.ndarray | float) -> np.ndarray:
        """Return the current whose `steady_rate` is that rate, which must be below 1 / tau_ref."""
        return -1 / np.expm1((self.tau_ref - 1 / np.asarray(rate)) / self.tau_m)
