"""The solver in NumPy, and what it has in common with the compiled one."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import fitted, line_system, lorenz, scipy_orbit
from scipy.integrate import DOP853

import rnnsynth
from rnnsynth.fitted.system import default_drive
from rnnsynth.solvers import tableau
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import system_flow, true_orbits
from rnnsynth.solvers.flow import FailureCause, Flow
from rnnsynth.systems.signals import NO_JUMPS, Drive, Jumps


def test_a_batch_matches_scipy():
    starts = np.random.default_rng(0).normal([0, 0, 25], 5, (3, 3))
    times = np.linspace(0, 3, 31)
    ours = integrate(Flow(lambda t, y: np.transpose(lorenz(t, y.T)), np.ones(3)), starts, times).states
    np.testing.assert_allclose(ours, [scipy_orbit(lorenz, start, times, 1e-13) for start in starts], atol=1e-9)


def test_rounding_noise_does_not_shrink_the_steps():
    rng = np.random.default_rng(0)
    calls = 0

    def rate(_, y):
        nonlocal calls
        calls += 1
        assert calls < 12 * 400  # four steps between two outputs
        return 1e-7 * rng.standard_normal(y.shape) - y

    times = np.linspace(0, 1, 101)
    states = integrate(Flow(rate, np.ones(1), noise=1e-7), np.ones((20, 1)), times).states
    assert np.abs(states[..., 0] - np.exp(-times)).max() < 1e-6


def test_a_blow_up_is_reported_and_spares_the_other_orbits():
    solution = integrate(Flow(lambda _, y: y**2, np.ones(1)), np.array([[1.0], [-1.0]]), np.linspace(0, 2, 8))
    assert "diverged" in solution.failures[0]
    assert "t = 1" in solution.failures[0]
    assert np.isnan(solution.states[0, -1, 0])
    assert solution.failures[1] is None
    assert abs(solution.states[1, -1, 0] + 1 / 3) < 1e-12


def test_a_stiff_orbit_switches_solver():
    def rate(t, y):
        return -1e7 * (y - np.cos(t)[:, None]) - np.sin(t)[:, None]

    times = np.linspace(0, 5, 11)
    solution = integrate(Flow(rate, np.ones(1), jacobian=lambda *_: np.array([[-1e7]])), np.ones((1, 1)), times)
    assert solution.stiff
    np.testing.assert_allclose(solution.states[0, :, 0], np.cos(times), atol=1e-9)


@pytest.mark.parametrize("activation", ["tanh", "logistic"])
def test_a_large_batch_of_a_network_has_the_closed_form(activation):
    network = rnnsynth.synthesize("fixed_point", hidden_units=8, activation=activation, proofs=False)
    starts = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
    ends = network.simulate(starts, 5, step=5, tolerance=1e-11).states[:, -1]
    np.testing.assert_allclose(ends, starts * np.exp([-1, -1.5]), atol=1e-9)


def test_the_tableau_is_scipys():
    np.testing.assert_array_equal(tableau.MATRIX[:12, :12], DOP853.A)
    np.testing.assert_array_equal(tableau.MATRIX[12:], [np.pad(DOP853.B, (0, 4)), *DOP853.A_EXTRA])
    np.testing.assert_array_equal(tableau.NODES, [*DOP853.C, 1, *DOP853.C_EXTRA])
    np.testing.assert_array_equal(tableau.ESTIMATES, [DOP853.E5[:12], DOP853.E3[:12]])
    np.testing.assert_array_equal(tableau.DENSE, DOP853.D)


@pytest.mark.parametrize("compiled", [True, False])
def test_each_solver_on_a_system(compiled):
    system = fitted(line_system("x^2"))
    flow = system_flow(system, default_drive(system), np.ones(1), 2)
    if not compiled:
        flow = replace(flow, native=None)
    times = np.linspace(0, 2, 8)
    solution = integrate(flow, np.array([[1.0], [-1.0]]), times, tolerance=1e-11, observe=lambda y: 2 * y)

    assert solution.failures[0]
    assert solution.causes == {0: FailureCause.LEFT_THE_FIELD}
    assert np.isnan(solution.states[0, -1, 0])
    assert solution.failures[1] is None
    np.testing.assert_allclose(solution.states[1, :, 0], -2 / (1 + times), atol=1e-8)


@pytest.mark.parametrize("jumps", [NO_JUMPS, Jumps(np.array([0.5]), lambda _, y: y)])
def test_an_orbit_from_a_removable_zero_over_zero_is_followed_again(jumps):
    system = fitted(line_system("sin(x) / x"))
    times = np.linspace(0, 1, 5)
    solution = true_orbits(system, Drive.of([], jumps), np.array([[1.0], [0.0]]), times, np.ones(1))

    assert solution.failures == [None, None]
    assert not solution.causes
    expected = scipy_orbit(lambda _, x: np.sinc(x / np.pi), [0.0], times)
    np.testing.assert_allclose(solution.states[1], expected, atol=1e-9)
