"""Potential functions of a network."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region

_DEGREE = 18
_SIDE = 121


@dataclass(frozen=True)
class Surfaces:
    axes: np.ndarray  # (2, side)
    paper: np.ndarray  # (side, side): V_ω
    least_squares: np.ndarray  # (side, side)
    wells: np.ndarray  # (wells, 2), of the least-squares potential
    share: float  # of the squared field that the least-squares potential explains


def _interaction(network: Weights, units: np.ndarray) -> np.ndarray:
    """-½ σ(s)ᵀ W σ(s), over all n + m units."""
    outputs, hidden = network.sigma(units[:, : network.size]), network.sigma(units[:, network.size :])
    outputs[:, len(network.outputs) :] = 0  # a latent state has no unit
    outward, inward = network.factors
    return -0.5 * ((outputs + hidden @ inward.T) * (hidden @ outward)).sum(axis=1)


def full_potential(network: Weights, units: np.ndarray) -> np.ndarray:
    """Mendes & Duarte's V(s) = Σ ∫₀^sᵢ ζ σ'(ζ) dζ / τ - ½ σ(s)ᵀ W σ(s), for units of shape (N, n + m)."""
    integrals = np.delete(network.sigma.moment(units), np.s_[len(network.outputs) : network.size], axis=1).sum(axis=1)
    return integrals / network.tau + _interaction(network, units)


def output_potential(network: Weights, states: np.ndarray) -> np.ndarray:
    """The paper's V_ω. It is zero wherever A σ(B ω + θ) is, so its wells are not the attractors."""
    return _interaction(network, network.start(states))


def potential_surfaces(network: Weights, box: Region, inputs: np.ndarray, time: float) -> Surfaces:
    """V_ω on a grid over two states, and the V whose -∇V is nearest to the network's field in least squares."""

    def grid(axis: np.ndarray) -> np.ndarray:
        return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)

    nodes, weights = legendre.leggauss(3 * _DEGREE)
    states, roots = box.from_unit(grid(nodes)), np.sqrt(np.outer(weights, weights)).reshape(-1, 1)
    field = (network.output_field(np.hstack([states, np.tile(inputs, (len(states), 1))]), time) * roots).T.ravel()
    values = legendre.legvander(nodes, _DEGREE)
    slopes = legendre.legval(nodes, legendre.legder(np.eye(_DEGREE + 1))).T
    design = -np.vstack([np.kron(slopes, values) * roots / box.half[0], np.kron(values, slopes) * roots / box.half[1]])
    coefficients = np.linalg.lstsq(design, field)[0]
    axis = np.linspace(-1, 1, _SIDE)
    surface = legendre.leggrid2d(axis, axis, coefficients.reshape(_DEGREE + 1, -1))
    windows = np.lib.stride_tricks.sliding_window_view(surface, (3, 3))
    wells = axis[1 + np.argwhere(windows.min(axis=(2, 3)) == surface[1:-1, 1:-1])]
    return Surfaces(
        axes=box.from_unit(np.column_stack([axis, axis])).T,
        paper=output_potential(network, box.from_unit(grid(axis))).reshape(_SIDE, _SIDE),
        least_squares=surface - surface.min(),
        wells=box.from_unit(wells),
        share=1 - ((design @ coefficients - field) ** 2).sum() / ((field**2).sum() + 1e-300),
    )
