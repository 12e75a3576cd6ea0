"""The printed weights of the paper's Example 1, and closed forms."""

import numpy as np
import pytest
from helpers import fitted, printed_network
from scipy.integrate import quad

import rnnsynth
from rnnsynth.analysis.fit_errors import fit_errors
from rnnsynth.analysis.paper_figures import log10_e_l, paper_figures, spectral_radius_of_w
from rnnsynth.analysis.potentials import full_potential, output_potential
from rnnsynth.network.dense import dense_weights
from rnnsynth.pipeline.integrate import compare_orbits

SYSTEM = fitted(rnnsynth.load_system("fixed_point"))
NETWORK = printed_network()


def test_the_printed_figures():
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 500)] * 2), axis=-1).reshape(-1, 2)
    squares = ((NETWORK.fitted_field(grid) - SYSTEM.field(grid)) ** 2).sum(axis=1)
    assert (squares.mean(), squares.max()) == pytest.approx((7.502e-6, 8.866e-5), rel=1e-4)
    assert spectral_radius_of_w(NETWORK) == pytest.approx(0.30176, abs=1e-5)
    errors = fit_errors(SYSTEM, NETWORK, NETWORK.region, seed=0)
    assert errors.e_max == pytest.approx(9.416e-3, rel=1e-4)
    assert errors.mse == pytest.approx(7.5e-6, rel=0.03)
    assert compare_orbits(SYSTEM, NETWORK).error[0].max() == pytest.approx(9.036e-3, rel=1e-4)


@pytest.mark.parametrize("tau", [1e6, 100, 3])
def test_the_drift_has_its_closed_form(tau):
    orbits = compare_orbits(SYSTEM, printed_network(tau))
    closed_form = np.linalg.norm(NETWORK.theta) * -np.expm1(-orbits.times / tau)
    np.testing.assert_allclose(orbits.drift[0], closed_form, rtol=1e-6, atol=1e-14)


def test_lipschitz_constants_and_e_l():
    figures = paper_figures(SYSTEM, NETWORK, NETWORK.region, 0.01, seed=0)
    assert figures.lipschitz == pytest.approx(0.3)
    assert figures.lipschitz_network == pytest.approx(1e-6 + np.linalg.norm(dense_weights(NETWORK)["W"], 2))
    assert 10**figures.log10_e_l == pytest.approx(2 * 0.01 * np.expm1(0.3 * 40) / 0.3)
    assert log10_e_l(0.5, 100, 80) == pytest.approx(8000 / np.log(10) - 2)
    conditions = [
        paper_figures(SYSTEM, printed_network(tau), NETWORK.region, 0.01, 0).tau_condition_leak for tau in (150, 130)
    ]
    assert conditions == [True, False]


def test_potentials_against_the_dense_definition():
    states = np.array([[0.3, -0.8]])
    units = NETWORK.start(states)[0]
    network = printed_network(2.0)
    interaction = -0.5 * np.tanh(units) @ dense_weights(network)["W"] @ np.tanh(units)
    leak = sum(quad(lambda z: z / np.cosh(z) ** 2, 0, unit)[0] for unit in units) / 2
    assert output_potential(network, states)[0] == pytest.approx(interaction)
    assert full_potential(network, units[None])[0] == pytest.approx(interaction + leak)
