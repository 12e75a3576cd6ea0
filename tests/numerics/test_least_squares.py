from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.sparse.linalg import lsqr

from rnnsynth.numerics.levenberg_marquardt import levenberg_marquardt
from rnnsynth.numerics.ridge import Ridge, ridge_path

RNG = np.random.default_rng


@pytest.mark.parametrize("shape", [(40, 5), (90, 40), (10, 30)])
def test_ridge_regression_is_scipys_damped_least_squares(shape):
    X, y, penalties = RNG(0).normal(size=shape), RNG(1).normal(size=(shape[0], 2)), [0.3, 5.0]
    for penalty, along_path in zip(penalties, ridge_path(X, y, penalties)):
        exact = np.transpose([lsqr(X, column, penalty, 1e-14, 1e-14)[0] for column in y.T])
        ridge = Ridge(X, penalty)
        np.testing.assert_allclose([ridge.solve(y), along_path], [exact, exact], atol=1e-9)
        np.testing.assert_allclose(ridge.residual(y), np.vstack([y - X @ exact, -penalty * exact]), atol=1e-9)


def test_ridge_regression_keeps_the_digits_that_normal_equations_lose():
    X, w = np.vander(np.linspace(0, 1, 200), 14), np.ones(14)  # its condition number is 4e9
    for found in (Ridge(X, 1e-16).solve(X @ w), *ridge_path(X, X @ w, [1e-16])):
        np.testing.assert_allclose(found, w, atol=1e-5)


TIMES = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-1.3 * TIMES) + RNG(0).normal(0, 0.05, 30)


@dataclass
class Decay:
    p: np.ndarray

    @property
    def residual(self):
        return self.p[0] * np.exp(-self.p[1] * TIMES) - DATA

    @property
    def cost(self):
        return self.residual @ self.residual


def linearised(at):
    J = np.exp(-at.p[1] * TIMES)[:, None] * np.column_stack([np.ones(30), -at.p[0] * TIMES])
    return lambda damping: Decay(at.p - np.linalg.solve(J.T @ J + damping * np.eye(2), J.T @ at.residual))


def test_levenberg_marquardt_ends_at_scipys_minimum():
    points = [point for point, _ in levenberg_marquardt(Decay(np.array([0.1, 5.0])), linearised, 1e-3)]
    exact = least_squares(lambda p: Decay(p).residual, [1, 1], xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(points[-1].p, exact, rtol=1e-6)
    assert len(points) < 40 and (np.diff([point.cost for point in points]) < 0).all()


def test_a_solve_that_fails_is_tried_again_with_more_damping():
    def fragile(at):
        return lambda damping: linearised(at)(damping) if damping > 0.1 else None

    assert next(levenberg_marquardt(start := Decay(np.ones(2)), fragile, 1e-3))[0].cost < start.cost
    assert list(levenberg_marquardt(start, lambda _: lambda _: None, 1e-3)) == []
