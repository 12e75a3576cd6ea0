"""The quantities that the paper defines: the spectral radius, L_F, L_G, E_L and its conditions on τ."""

from typing import Any

import numpy as np

from rnnsynth.analysis.fit_errors import peak
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import PaperFigures
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region, random_stream


def spectral_radius_of_w(network: Weights) -> float:
    """W = [I; B] A has the nonzero eigenvalues of the n × n matrix A B."""
    return float(np.abs(np.linalg.eigvals(network.A @ network.B)).max())


def network_lipschitz(network: Weights) -> float:
    """L_G ≤ 1/τ + max σ' |W| + |K|, with the spectral norms found from n × n matrices."""
    metric = np.eye(network.size) + network.B.T @ network.B

    def lifted_norm(block: np.ndarray) -> float:
        return float(np.sqrt(np.abs(np.linalg.eigvals(metric @ (block @ block.T))).max()))

    return 1 / network.tau + network.sigma.max_slope * lifted_norm(network.A) + lifted_norm(network.E)


def field_lipschitz(system: FittedSystem, region: Region, seed: int) -> float:
    """L_F, sampled: the largest spectral norm of the Jacobian that was found on the region."""

    def norms(points: np.ndarray) -> np.ndarray:
        jacobians = np.nan_to_num(system.jacobian(points), posinf=0, neginf=0)
        return np.sqrt(np.linalg.eigvalsh(jacobians @ jacobians.transpose(0, 2, 1))[:, -1])

    points = region.covering(int(np.clip(2e6 / system.size**2, 16, 4096)), random_stream(seed, "lipschitz"))
    return peak(norms, region, points, norms(points), seed) if system.size <= 20 else float(norms(points).max())


def log10_growth(rate: float, times: Any) -> Any:
    """log₁₀ of (exp(rate · t) - 1) / rate, which itself overflows."""
    with np.errstate(divide="ignore"):
        if rate == 0:
            return np.log10(times)
        return max(rate, 0) * times / np.log(10) + np.log10(-np.expm1(-abs(rate) * times) / abs(rate))


def log10_e_l(e_max: float, lipschitz: float, times: Any) -> Any:
    """The paper's E_L = 2 E_max (exp(L_F t) - 1) / L_F."""
    return np.log10(max(2 * e_max, 1e-300)) + log10_growth(lipschitz, times)


def paper_figures(system: FittedSystem, network: Weights, region: Region, e_max: float, seed: int) -> PaperFigures:
    lipschitz, network_constant = field_lipschitz(system, region, seed), network_lipschitz(network)
    bound = float(log10_e_l(e_max, lipschitz, system.duration))
    farthest = np.linalg.norm(np.maximum(np.abs(region.low), np.abs(region.high))[: system.size])
    # The conditions involve the theorem's ε. It is taken as the smallest that this E_max allows, which is 2 E_L.
    drift_limit = bound - np.log10(2) - log10_growth(network_constant, system.duration)
    return PaperFigures(
        lipschitz=lipschitz,
        lipschitz_network=network_constant,
        log10_e_l=bound,
        tau_condition_leak=bool(farthest / network.tau < e_max),
        tau_condition_lipschitz=bool(1 / network.tau < network_constant / 2),
        tau_condition_bias=bool(np.log10(np.linalg.norm(network.theta) / network.tau + 1e-300) < drift_limit),
    )
