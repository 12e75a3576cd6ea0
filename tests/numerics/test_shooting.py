from itertools import islice

import numpy as np
import pytest
from helpers import scipy_orbit
from scipy.linalg import expm
from scipy.optimize import least_squares

from rnnsynth.activations import ACTIVATIONS, Softplus
from rnnsynth.numerics.shooting import Prior, ShootingFit, linear_problem, shoot, with_best_starts
from rnnsynth.numerics.state_estimation import estimate_starts
from rnnsynth.numerics.state_space import Integrator, Segments, StateSpaceModel

RNG = np.random.default_rng
SPIRAL = np.array([[-0.2, 1], [-1, -0.1]])
TIMES = np.linspace(0, 3, 31)


def random_model():
    rng, times = RNG(0), np.cumsum(RNG(1).uniform(0.05, 0.15, 12))
    model, u = StateSpaceModel(*(rng.normal(size=size) for size in ((2, 3), (2, 4), (4, 3)))), rng.normal(size=12)
    return model, times, u, Segments.of([np.column_stack([times, 0 * u, u, 0 * u])], 1), np.array([[0.3, 1]])


@pytest.mark.parametrize("hold", [False, True])
def test_runs_agree_with_scipy_and_their_slopes_with_differences(hold):
    model, times, u, rows, start = random_model()

    def rate(t, x):
        z = np.array([*x, u[np.searchsorted(times, t, "right") - 1] if hold else np.interp(t, times, u), 1])
        return model.L @ z + model.W @ np.tanh(z @ model.V_transposed)

    paths = Integrator("tanh", hold, longest_step=0.01)(model, rows, start)[0]
    np.testing.assert_allclose(paths[0], scipy_orbit(rate, start[0], times), atol=1e-7)
    pulled, columns = Integrator("tanh", hold, teacher_rate=2.0, substeps=8), 2 + len(model.vector)
    paths, slopes = pulled(model, rows, start, columns)
    for column, change in enumerate(1e-6 * np.eye(columns)):
        moved = pulled(model.moved(change[2:]), rows, start + change[:2])[0]
        np.testing.assert_allclose((moved - paths)[0, :, 0] / 1e-6, slopes[0, :, 0, column], atol=1e-3)


@pytest.mark.parametrize("columns", [0, 2, 8, 28])
@pytest.mark.slow
def test_numpy_gives_the_kernels_runs_and_slopes(columns, monkeypatch):
    monkeypatch.setitem(ACTIVATIONS, "plain", type("Plain", (Softplus,), {"kernel": None})())
    model, _, _, rows, start = random_model()
    both = (
        Integrator(name, False, teacher_rate=2.0, substeps=2)(model, rows, start, columns)
        for name in ("softplus", "plain")
    )
    for compiled, plain in zip(*both):
        np.testing.assert_allclose(compiled, plain, atol=1e-12)


def spiral(starts, matrix=SPIRAL):
    return np.einsum("tij,sj->sti", expm(matrix * TIMES[:, None, None]), starts)


def segments_of(paths):
    return Segments.of([np.column_stack([TIMES, path, 0 * TIMES]) for path in paths], paths.shape[2])


def linear_shot(matrix, starts):
    return ShootingFit(
        StateSpaceModel.linear(np.pad(matrix, ((0, 0), (0, 1)))), starts, Integrator("tanh", False, substeps=4)
    )


def test_shooting_finds_the_maximum_likelihood_fit_that_scipy_does():
    noisy = spiral(RNG(0).normal(size=(3, 2))) + RNG(1).normal(0, 0.05, (3, 31, 2))
    first = linear_shot(np.array([[0.0, 0.5], [-0.5, 0]]), noisy[:, 0])
    prior = Prior(np.zeros(6), np.zeros(6), basis=np.eye(6)[:, [0, 1, 3, 4]])
    shot = list(islice(shoot(first, segments_of(noisy), prior, lambda _: None), 40))[-1][0]

    def misfit(p):
        return spiral(p[4:].reshape(3, 2), p[:4].reshape(2, 2)) - noisy

    p = np.append(SPIRAL, noisy[:, 0])
    for _ in range(4):  # each state is weighed by its own noise
        p = least_squares(
            lambda p, noise: (misfit(p) / noise).ravel(), p, args=[np.sqrt((misfit(p) ** 2).mean((0, 1)))]
        ).x
    np.testing.assert_allclose(np.append(shot.model.L[:, :2], shot.starts), p, atol=1e-4)
    assert not shot.model.L[:, 2].any()


def test_a_gauss_newton_step_with_the_starts_projected_out_recovers_the_output_weights():
    true = StateSpaceModel(SPIRAL, np.zeros((2, 3)), np.eye(3, 2))
    paths = np.array([scipy_orbit(lambda _, x: SPIRAL @ np.tanh(x), start, TIMES) for start in ([1, 0], [0, -2])])
    shot = ShootingFit(true._replace(W=SPIRAL + 1e-3), paths[:, 0] + 1e-3, Integrator("tanh", False, substeps=4))
    design, targets = linear_problem(shot, segments_of(paths), np.ones(2), np.ones(2), np.eye(2))
    np.testing.assert_allclose(np.linalg.lstsq(design, targets)[0], -1e-3, rtol=0.02)


def test_hidden_starts_are_recovered_from_one_measured_state():
    starts = RNG(0).normal(size=(5, 2))
    shot, squares = with_best_starts(linear_shot(SPIRAL, 0 * starts), segments_of(spiral(starts)[..., :1]), steps=6)
    np.testing.assert_allclose(shot.starts, starts, atol=1e-6)
    assert squares.max() < 1e-12


def test_an_estimate_backtracks_and_leaves_what_is_not_measured_at_its_guess():
    def misfits(starts):  # a full Gauss-Newton step on atan overshoots from beyond 1.4
        return np.arctan(starts[:, :1]), (1 / (1 + starts**2) * [1, 0])[:, None]

    np.testing.assert_allclose(estimate_starts(misfits, np.array([[3.0, 7.0]]), 30)[0], [[0, 7]], atol=1e-6)


def test_a_start_whose_derivatives_overflow_ends_the_fit_without_an_error():
    """A subspace model can have a hidden mode that grows, and by e^600 over a segment no step can be computed."""
    times = np.arange(1200) * 0.5
    rows = Segments.of([np.column_stack([times, np.sin(times), 0 * times])], 1)
    model = StateSpaceModel.linear(np.array([[-1.0, 1, 0], [0, 1, 0]]))
    start = ShootingFit(model, np.zeros((1, 2)), Integrator("tanh", False))
    prior = Prior(np.zeros(6), np.ones(6), longest=times[-1])
    with np.errstate(all="ignore"):
        [(fit, _)] = shoot(start, rows, prior, lambda operations: None)
    np.testing.assert_array_equal(fit.model.L, model.L)
