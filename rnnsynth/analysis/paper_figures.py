"""The quantities that the paper defines: the spectral radius, L_F, L_G, E_L and its conditions on τ.

L_F and L_G are Lipschitz constants of the system's field and of the whole network's. E_L bounds the error of an orbit,
from the largest error E_max of the field. docs/method/equations.md gives the numbers of the paper's equations.
"""

from typing import Any

import numpy as np

from rnnsynth.analysis.fit_errors import peak
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import PaperFigures
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region, random_stream

# The samples for L_F. Each needs the norm of a Jacobian, so a large system gets fewer, and no climb to a peak.
_JACOBIAN_ENTRIES = 2e6  # of all samples together
_FEWEST_SAMPLES = 16
_MOST_SAMPLES = 4096
_MOST_STATES_TO_CLIMB = 20


def spectral_radius_of_w(network: Weights) -> float:
    """Return the spectral radius of W = [I; B] A, whose nonzero eigenvalues are those of the n × n matrix A B."""
    return float(np.abs(np.linalg.eigvals(network.A @ network.B)).max())


def network_lipschitz(network: Weights) -> float:
    """Return L_G = 1/τ + max σ' |W| + |K|, with the spectral norms of W = [I; B] A and K = [I; B] E.

    Those need only n × n matrices, since |[I; B] X|² is the largest eigenvalue of (I + Bᵀ B) X Xᵀ.
    """
    gram = np.eye(network.size) + network.B.T @ network.B

    def lifted_norm(X: np.ndarray) -> float:
        eigenvalues = np.linalg.eigvals(gram @ (X @ X.T))
        return float(np.sqrt(np.abs(eigenvalues).max()))

    return 1 / network.tau + network.sigma.max_slope * lifted_norm(network.A) + lifted_norm(network.E)


def field_lipschitz(system: FittedSystem, region: Region, seed: int) -> float:
    """Return L_F as it is sampled: the largest spectral norm of the Jacobian that was found in the region."""

    def jacobian_norms(points: np.ndarray) -> np.ndarray:
        jacobians = np.nan_to_num(system.jacobian(points), posinf=0, neginf=0)
        eigenvalues = np.linalg.eigvalsh(jacobians @ jacobians.transpose(0, 2, 1))
        return np.sqrt(eigenvalues[:, -1])

    count = int(np.clip(_JACOBIAN_ENTRIES / system.size**2, _FEWEST_SAMPLES, _MOST_SAMPLES))
    points = region.covering(count, random_stream(seed, "lipschitz"))
    norms = jacobian_norms(points)
    if system.size > _MOST_STATES_TO_CLIMB:
        return float(norms.max())
    return peak(jacobian_norms, region, points, norms, seed)


def log10_growth(rate: float, times: Any) -> Any:
    """Return log₁₀ of (exp(rate t) - 1) / rate, at one time or at an array of them.

    That itself overflows, so it is written as exp(max(rate, 0) t) (1 - exp(-|rate| t)) / |rate|.
    """
    with np.errstate(divide="ignore"):
        if rate == 0:
            return np.log10(times)
        bounded_factor = -np.expm1(-abs(rate) * times) / abs(rate)
        return max(rate, 0) * times / np.log(10) + np.log10(bounded_factor)


def log10_e_l(e_max: float, lipschitz: float, times: Any) -> Any:
    """Return log₁₀ of the paper's E_L = 2 E_max (exp(L_F t) - 1) / L_F."""
    return np.log10(max(2 * e_max, 1e-300)) + log10_growth(lipschitz, times)


def paper_figures(system: FittedSystem, network: Weights, region: Region, e_max: float, seed: int) -> PaperFigures:
    """Return L_F, L_G and E_L over the duration T, and whether τ meets the theorem's three conditions:

        leak        |x| / τ < E_max for every x in the region's box
        Lipschitz   1 / τ < L_G / 2
        bias        |θ| / τ < ε L_G / (4 (exp(L_G T) - 1))

    The theorem's ε is taken as the smallest that this E_max allows, which is 2 E_L.
    """
    L_F = field_lipschitz(system, region, seed)
    L_G = network_lipschitz(network)
    log10_bound = float(log10_e_l(e_max, L_F, system.duration))

    farthest_corner = np.maximum(np.abs(region.low), np.abs(region.high))[: system.size]
    largest_leak = np.linalg.norm(farthest_corner) / network.tau
    log10_drift = np.log10(np.linalg.norm(network.theta) / network.tau + 1e-300)
    log10_drift_limit = log10_bound - np.log10(2) - log10_growth(L_G, system.duration)
    return PaperFigures(
        lipschitz=L_F,
        lipschitz_network=L_G,
        log10_e_l=log10_bound,
        tau_condition_leak=bool(largest_leak < e_max),
        tau_condition_lipschitz=bool(1 / network.tau < L_G / 2),
        tau_condition_bias=bool(log10_drift < log10_drift_limit),
    )
