"""What Trischler & D'Eleuterio (2016) print and claim."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caption:
    """The figures that the paper prints under one of its examples."""

    spectral_radius: float
    mse: float
    e_max: float  # which appears to be a squared norm: see docs/method/departures.md
    e_orb: float


# In the paper's order.
PRINTED = {
    "fixed_point": Caption(spectral_radius=0.302, mse=7.5e-6, e_max=8.9e-5, e_orb=3.1e-4),
    "two_fixed_points": Caption(spectral_radius=0.411, mse=8.1e-6, e_max=0.0075, e_orb=0.033),
    "four_fixed_points": Caption(spectral_radius=0.492, mse=2.2e-5, e_max=0.011, e_orb=0.044),
    "limit_cycle": Caption(spectral_radius=7.13, mse=1.4e-5, e_max=0.0013, e_orb=3.2e-4),
    "van_der_pol": Caption(spectral_radius=85.2, mse=3.4e-3, e_max=0.057, e_orb=0.047),
    "duffing": Caption(spectral_radius=0.303, mse=2.3e-6, e_max=5.4e-3, e_orb=7.1e-4),
    "rossler": Caption(spectral_radius=47.1, mse=0.00267, e_max=0.0053, e_orb=1.8e-4),
    "lorenz": Caption(spectral_radius=105, mse=0.0367, e_max=0.249, e_orb=0.0079),
}
MSE_FACTOR = 2  # an example is reproduced up to this many times the printed MSE

# The claims on τ and on δ(t) that are tried on each example, as functions of pipeline/claims.py.
CLAIMS = {
    "two_fixed_points": ("tau_can_fall", "fixed_points_shift", "drift_is_linear"),
    "limit_cycle": ("cycle_becomes_spiral",),
    "lorenz": ("chaos_resists",),
}
