"""Potential functions of a network: the paper's, and the one whose gradient is nearest to the network's field."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region

_DEGREE = 18  # of the least-squares potential, in each state. The unknowns grow as its square
_NODES = 3 * _DEGREE  # of Gauss's rule, along each state. They are many more, since the field is no polynomial
_SIDE = 121  # points along each state, at which the potentials are given and wells are looked for


@dataclass(frozen=True)
class Surfaces:
    """Both potentials on a grid over two states."""

    axes: np.ndarray  # (2, side)
    paper: np.ndarray  # (side, side): V_ω
    least_squares: np.ndarray  # (side, side)
    wells: np.ndarray  # (wells, 2), of the least-squares potential
    share: float  # of the squared field that the least-squares potential explains


def _interaction(network: Weights, units: np.ndarray) -> np.ndarray:
    """Return -½ σ(s)ᵀ W σ(s) for the units s = (ω, η), of shape (N, n + m).

    W = [I; B] A acts on σ(η) alone, so this is -½ (σ(ω) + Bᵀ σ(η)) · A σ(η).
    """
    of_outputs = network.sigma(units[:, : network.size])
    of_hidden = network.sigma(units[:, network.size :])
    of_outputs[:, len(network.outputs) :] = 0  # a latent state has no unit

    A_transposed, B_transposed = network.factors
    left = of_outputs + of_hidden @ B_transposed.T
    right = of_hidden @ A_transposed
    return -0.5 * (left * right).sum(axis=1)


def full_potential(network: Weights, units: np.ndarray) -> np.ndarray:
    """Return Mendes & Duarte's V(s) = Σ ∫₀^sᵢ ζ σ'(ζ) dζ / τ - ½ σ(s)ᵀ W σ(s), for units s of shape (N, n + m)."""
    latent_states = np.s_[len(network.outputs) : network.size]
    integrals = np.delete(network.sigma.moment(units), latent_states, axis=1).sum(axis=1)
    return integrals / network.tau + _interaction(network, units)


def output_potential(network: Weights, states: np.ndarray) -> np.ndarray:
    """Return the paper's V_ω. It is zero wherever A σ(B ω + θ) is, so its wells are not the attractors."""
    return _interaction(network, network.start(states))


def _square_grid(axis: np.ndarray) -> np.ndarray:
    """Return all pairs (side², 2) of the values (side,), with the second one changing fastest."""
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


def _nearest_potential(network: Weights, box: Region, inputs: np.ndarray, time: float) -> tuple[np.ndarray, float]:
    """Return the potential V for which ∫ |f + ∇V|² over the box is least, and the share of ∫ |f|² that it explains.

    V = Σ c_ij P_i(x) P_j(y), with Legendre's polynomials P and the box's unit coordinates x and y. The result is c. The
    integral is by Gauss's rule, so each node's equation is multiplied by the root of its weight.
    """
    nodes, weights = legendre.leggauss(_NODES)
    states = box.from_unit(_square_grid(nodes))
    root_weights = np.sqrt(np.outer(weights, weights)).reshape(-1, 1)

    points = np.hstack([states, np.tile(inputs, (len(states), 1))])
    field = network.output_field(points, time) * root_weights
    targets = field.T.ravel()  # the first state's rates at all nodes, and then the second's

    values = legendre.legvander(nodes, _DEGREE)
    derivatives = legendre.legval(nodes, legendre.legder(np.eye(_DEGREE + 1))).T
    by_first_state = np.kron(derivatives, values) * root_weights / box.half[0]
    by_second_state = np.kron(values, derivatives) * root_weights / box.half[1]
    design = -np.vstack([by_first_state, by_second_state])
    del by_first_state, by_second_state  # together they are as large as the design

    coefficients = np.linalg.lstsq(design, targets)[0]
    unexplained = ((design @ coefficients - targets) ** 2).sum()
    share = 1 - unexplained / ((targets**2).sum() + 1e-300)
    return coefficients.reshape(_DEGREE + 1, -1), share


def _local_minima(surface: np.ndarray) -> np.ndarray:
    """Return the indices (N, 2) of the inner points that none of their eight neighbours is below."""
    neighbourhoods = np.lib.stride_tricks.sliding_window_view(surface, (3, 3))
    return 1 + np.argwhere(neighbourhoods.min(axis=(2, 3)) == surface[1:-1, 1:-1])


def potential_surfaces(network: Weights, box: Region, inputs: np.ndarray, time: float) -> Surfaces:
    """Return V_ω on a grid over two states, and the V whose -∇V is nearest to the network's field at that time."""
    coefficients, share = _nearest_potential(network, box, inputs, time)
    axis = np.linspace(-1, 1, _SIDE)
    surface = legendre.leggrid2d(axis, axis, coefficients)
    paper = output_potential(network, box.from_unit(_square_grid(axis)))
    return Surfaces(
        axes=box.from_unit(np.column_stack([axis, axis])).T,
        paper=paper.reshape(_SIDE, _SIDE),
        least_squares=surface - surface.min(),
        wells=box.from_unit(axis[_local_minima(surface)]),
        share=share,
    )
