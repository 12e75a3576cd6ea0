"""What Trischler & D'Eleuterio (2016) print and claim."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caption:
    spectral_radius: float
    mse: float
    e_max: float  # which appears to be a squared norm: see docs/method/departures.md
    e_orb: float


# In the paper's order.
PRINTED = {
    "fixed_point": Caption(0.302, 7.5e-6, 8.9e-5, 3.1e-4),
    "two_fixed_points": Caption(0.411, 8.1e-6, 0.0075, 0.033),
    "four_fixed_points": Caption(0.492, 2.2e-5, 0.011, 0.044),
    "limit_cycle": Caption(7.13, 1.4e-5, 0.0013, 3.2e-4),
    "van_der_pol": Caption(85.2, 3.4e-3, 0.057, 0.047),
    "duffing": Caption(0.303, 2.3e-6, 5.4e-3, 7.1e-4),
    "rossler": Caption(47.1, 0.00267, 0.0053, 1.8e-4),
    "lorenz": Caption(105, 0.0367, 0.249, 0.0079),
}
MSE_FACTOR = 2  # an example is reproduced up to this many times the printed MSE

# The claims on τ and on δ(t) that are tried on each example, as functions of pipeline/claims.py.
CLAIMS = {
    "two_fixed_points": ("tau_can_fall", "fixed_points_shift", "drift_is_linear"),
    "limit_cycle": ("cycle_becomes_spiral",),
    "lorenz": ("chaos_resists",),
}
