"""The leaky integrate-and-fire neuron, which takes the place of σ in a spiking network."""

from dataclasses import dataclass, field

import numpy as np

LIF = "lif"  # stands where a rate network has the name of its activation
_STEP = 1e-4  # seconds. The feedback lags by half a step, which is a two-thousandth of the default synapse
_STEPS_PER_MEMBRANE = 100  # at least, for neurons that are quicker than the default

# The table of the integral in Siegert's formula, whose points are evenly spaced in asinh u.
_TABLE_POINTS = 40_001
_LOWEST_U = -1e9  # the integrand is then 1 / (√π |u|) to within rounding
_HIGHEST_U = 7.0  # beyond it a neuron fires less than once in 1e20 membrane times


@dataclass(frozen=True)
class Neuron:
    """A neuron whose potential obeys tau_m v' = -v + J + membrane_noise √(2 tau_m) ξ, with the current J.

    ξ is white noise of unit strength, so without a threshold v would have the standard deviation `membrane_noise`.
    At v = 1 the neuron fires, and v is then held at 0 for tau_ref. Both times are in the system's unit.
    """

    tau_m: float
    tau_ref: float
    time_unit: float  # seconds in one unit of the system's time
    membrane_noise: float = field(default=0.0, repr=False)  # stored checksums hold the repr, and know no noise

    @property
    def step(self) -> float:
        """The longest step that the simulator takes, in the system's unit of time."""
        return min(_STEP / self.time_unit, self.tau_m / _STEPS_PER_MEMBRANE)

    @property
    def constants(self) -> dict[str, float]:
        """Its numbers by their names, as files hold them. The noise is left out if there is none."""
        constants = {"tau_m": self.tau_m, "tau_ref": self.tau_ref, "time_unit": self.time_unit}
        if self.membrane_noise:
            constants["membrane_noise"] = self.membrane_noise
        return constants

    def steady_rate(self, current: np.ndarray) -> np.ndarray:
        """Return the mean rate under a constant current J.

        Without noise it is 1 / (tau_ref - tau_m log(1 - 1/J)) for J above 1, and else 0.
        """
        if self.membrane_noise:
            return self._noisy_rate(current)
        with np.errstate(all="ignore"):
            rate = 1 / (self.tau_ref - self.tau_m * np.log1p(-1 / current))
            return np.where(current > 1, rate, 0.0)

    def _noisy_rate(self, current: np.ndarray) -> np.ndarray:
        """Return the rate by the formula of Siegert (1951), with s = √2 membrane_noise:

        1 / rate = tau_ref + tau_m √π ∫ erfcx(-u) du,        from u = -J / s to u = (1 - J) / s.
        """
        from scipy.integrate import cumulative_trapezoid
        from scipy.special import erfcx

        w = np.linspace(np.arcsinh(_LOWEST_U), np.arcsinh(_HIGHEST_U), _TABLE_POINTS)
        antiderivative = cumulative_trapezoid(erfcx(-np.sinh(w)) * np.cosh(w), w, initial=0)

        spread = np.sqrt(2) * self.membrane_noise
        at_reset = -current / spread
        at_threshold = (1 - current) / spread
        upper = np.interp(np.arcsinh(at_threshold), w, antiderivative)
        lower = np.interp(np.arcsinh(at_reset), w, antiderivative)
        with np.errstate(divide="ignore"):
            rate = 1 / (self.tau_ref + self.tau_m * np.sqrt(np.pi) * (upper - lower))
        return np.where(at_threshold < _HIGHEST_U, rate, 0.0)

    def current_for(self, rate: np.ndarray | float) -> np.ndarray:
        """Return the current that gives that rate without noise. The rate must be below 1 / tau_ref."""
        return -1 / np.expm1((self.tau_ref - 1 / np.asarray(rate)) / self.tau_m)
