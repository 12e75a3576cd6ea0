"""Every enclosure holds the exact value, which comes from 120-digit arithmetic.

The cases are tight: boxes of no size leave only rounding, and wide boxes at a low order only truncation. So each term
is needed by some case, which `python -m benchmarks mutations` checks by dropping them one at a time.
"""

import math
import random

import mpmath
import numpy as np
import pytest
from helpers import fitted, line_system
from mpmath import mpf

import rnnsynth
from rnnsynth.activations import ACTIVATIONS
from rnnsynth.expressions.syntax import Parser
from rnnsynth.intervals import series
from rnnsynth.intervals.balls import Ball
from rnnsynth.intervals.taylor import TaylorModel, basis_for, variables
from rnnsynth.proofs.enclosures import program_models
from rnnsynth.proofs.layers import layer_models
from rnnsynth.proofs.premises import NotProved, provable

RNG = np.random.default_rng


@pytest.fixture(autouse=True)
def digits():
    with mpmath.workdps(120), np.errstate(all="ignore"):
        yield


def holds(ball, exact):
    """Return whether the ball holds the exact value. One that is not finite claims nothing, and so does."""
    centre = float(ball.centre)
    radius = float(ball.radius)
    return not math.isfinite(centre + radius) or abs(mpf(centre) - exact) <= radius


def ends(ball):
    return mpf(ball.centre) - mpf(ball.radius), mpf(ball.centre) + mpf(ball.radius)


def test_balls():
    rng = RNG(0)
    for _ in range(300):
        size = 10.0 ** rng.choice([0, 0, -170])
        a, b = (Ball(size * rng.normal(), size * rng.choice([0, 1e-17, 1]) * rng.random()) for _ in range(2))
        between = Ball.between(a.centre, a.centre + rng.choice([3e-16, 1]) * size)
        assert holds(between, a.centre)
        for x in ends(a):
            assert a.low <= x <= a.high
            assert abs(x) <= a.magnitude
            assert holds(a / 3, x / 3)
            assert holds(a.reciprocal(), 1 / x)
            assert holds(a.monotone(np.exp), mpmath.exp(x))
            assert holds(a.wave(np.sin), mpmath.sin(x))
            for y in ends(b):
                assert holds(a + b, x + y)
                assert holds(a - b, x - y)
                assert holds(a * b, x * y)

    assert not np.isfinite(Ball(0.1, 1.0).reciprocal().radius)
    # A library that errs as much as is assumed.
    assert holds(Ball(1.0).monotone(lambda x: x * (1 + 28 * 2.0**-53)), 1)


def exprel(x):
    return mpmath.expm1(x) / x if x else mpf(1)


SERIES = {name: getattr(mpmath, name) for name in ("exp", "sin", "cos", "log", "sqrt", "tanh", "atan", "asin", "erf")}


@pytest.mark.parametrize("name", [*SERIES, "exprel"])
def test_series(name):
    centres = RNG(0).uniform(0.05, 0.8, 6)
    if name == "exprel":  # which has a sum for either sign, and is hardest far from zero
        centres = centres * np.array([-12, 12] * 3)
    for centre in centres:
        exact = mpmath.taylor(SERIES.get(name, exprel), mpf(centre), 6)
        for shift in (0, 0.04):
            balls = getattr(series, name)(Ball(np.array(centre + shift), np.array(1.0001 * shift)), 6)
            assert all(map(holds, balls, exact))
            assert all(np.isfinite(ball.radius) for ball in balls)


def polynomial(model, box, u):
    """Return the exact value of the model's polynomial at the point u of that box."""
    terms = zip(model.coefficients[:, box].tolist(), model.basis.monomials)
    return sum(mpf(value) * mpmath.fprod(u[index] for index in monomial) for value, monomial in terms)


def model_holds(model, box, u, exact):
    known = np.isfinite(model.coefficients[:, box].sum() + model.remainder[box])
    return not known or abs(polynomial(model, box, u) - exact) <= float(model.remainder[box])


@pytest.mark.parametrize(("slope", "remainder"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_taylor_models(slope, remainder):
    rng = RNG(0)

    def random_model():
        coefficients = rng.random((3, 30)) * [[1], [slope], [slope]]
        return TaylorModel(basis_for(1, 2), coefficients, remainder * rng.random(30))

    a = random_model()
    b = random_model()
    for box in range(30):
        # The largest values that the models allow.
        x = polynomial(a, box, [1]) + float(a.remainder[box])
        y = polynomial(b, box, [1]) + float(b.remainder[box])
        assert x <= a.range.high[box]
        assert model_holds(a + b, box, [1], x + y)
        assert model_holds(a * b, box, [1], x * y)
        assert model_holds(a.composed(series.exp), box, [1], mpmath.exp(x))


EXACT_ACTIVATIONS = {
    "tanh": mpmath.tanh,
    "logistic": mpmath.sigmoid,
    "softplus": lambda x: mpmath.log1p(mpmath.exp(x)),
    "relu": lambda x: max(x, 0),
}


@pytest.mark.parametrize("name", ACTIVATIONS)
@pytest.mark.parametrize(
    ("half", "offset", "units", "order"),
    [(0, 0, 1, 2), (0, 1e6, 1, 2), (0, 0, 300, 2), (0.1, 0, 1, 2), (1e-3, 0, 1, 9), (9, 0, 1, 2)],
)
def test_layers(name, half, offset, units, order):
    exact = EXACT_ACTIVATIONS[name]
    rng = RNG(0)
    A = rng.uniform(0.5, 1, (1, units))
    B = rng.uniform(0.5, 1, (units, 1))
    theta = rng.normal(size=units) - offset * B[:, 0]
    centres = offset + rng.normal(size=(20, 1))
    weights = list(zip(A[0].tolist(), B[:, 0].tolist(), theta.tolist()))

    (x,) = variables(basis_for(1, order), centres - half, centres + half)
    (model,) = layer_models(A, B, theta, ACTIVATIONS[name], [x])
    assert np.isfinite(model.remainder).all()
    for box in range(20):
        for u in (-1, 0, 1):
            point = polynomial(x, box, [u])
            value = sum(a * exact(b * point + c) for a, b, c in weights)
            assert model_holds(model, box, [u], value)


def test_a_layer_allows_for_its_activation_and_for_its_sums():
    class Rough(type(ACTIVATIONS["tanh"])):
        def series(self, x, order):
            return [Ball(term.centre + shift, term.radius + shift) for term in super().series(x, order)]

    class Exact(Rough):
        def series(self, x, order):
            zero = np.zeros_like(x.centre)
            return [Ball(1 + zero, zero)] + [Ball(zero, zero)] * order

    shift = 1e-3
    A = RNG(0).random((1, 50))
    zeros = np.zeros(50)
    (x,) = variables(basis_for(1, 2), np.zeros((1, 1)), np.zeros((1, 1)))
    for kind, value in ((Rough, 0), (Exact, sum(map(mpf, A[0].tolist())))):
        (model,) = layer_models(A, zeros[:, None], zeros, kind(**vars(ACTIVATIONS["tanh"])), [x])
        assert model_holds(model, 0, [0], value)


EXACT = {name: getattr(mpmath, name) for name in [*SERIES, "tan", "sinh", "cosh", "acos", "atan2", "sign", "floor"]}
EXACT |= {"abs": abs, "min": min, "max": max, "exprel": exprel, "^": mpmath.power, "heaviside": lambda x: mpf(x >= 0)}
EXACT |= {"where": lambda c, a, b: a if c else b}
ARITY = {"atan2": 2, "min": 2, "max": 2, "where": 3}


def exact_value(node, x):
    """Return the tree's value at x. Raise an ArithmeticError where it is undefined or huge."""
    if node.kind == "number":
        return mpf(node.text)
    if node.kind == "name":
        return {"x": x, "e": mpmath.e}[node.text]

    values = [exact_value(child, x) for child in node.children]
    if node.kind == "sum":
        value = sum(term if sign == "+" else -term for sign, term in zip(node.text, values))
    elif node.kind == "product":
        value = mpmath.fprod(factor if sign == "*" else 1 / factor for sign, factor in zip(node.text, values))
    elif max(map(abs, values)) < 1e4 or node.text not in ("exp", "sinh", "cosh", "exprel", "^"):
        value = EXACT[node.text](*values)
    else:
        raise OverflowError
    if not isinstance(value, mpf) or not mpmath.isfinite(value):
        raise ArithmeticError
    return value


def random_text(rng, depth):
    if not depth or rng.random() < 0.15:
        return rng.choice(["x"] * 6 + ["0.1", "3", "0.7", "e", "1e-30", "1e17"])
    name = rng.choice([*EXACT, *"+-*/" * 4])
    if name.isalnum():
        arguments = [random_text(rng, depth - 1) for _ in range(ARITY.get(name, 1))]
        return f"{name}({', '.join(arguments)})"
    left = random_text(rng, depth - 1)
    right = random_text(rng, depth - 1)
    return f"(({left}) {name} ({right}))"


def check_expression(text, centres, halves):
    """Check the text's model on each box. Return at how many points a finite enclosure was put to the test."""
    node = Parser(text).parse()
    program = provable(fitted(line_system(text))).parts[0].field.values
    (x,) = variables(basis_for(1, 3), (centres - halves)[:, None], (centres + halves)[:, None])
    (model,) = program_models(program, [x])

    tested = 0
    for box in range(len(centres)):
        for u in (-1, mpf(-1) / 3, 0, 1):
            try:
                value = exact_value(node, polynomial(x, box, [u]))
            except ArithmeticError:  # undefined there
                continue
            assert model_holds(model, box, [u], value), (text, centres[box], halves[box], u)
            tested += np.isfinite(model.remainder[box])
    return tested


@pytest.mark.slow
def test_random_expressions():
    rng = random.Random(0)
    boxes = RNG(0)
    tested = 0
    for _ in range(400):
        halves = boxes.choice([0, 1e-9, 0.01, 0.3, 2], 8)
        try:
            tested += check_expression(random_text(rng, 3), np.append(0.0, boxes.uniform(-2, 2, 7)), halves)
        except (rnnsynth.InputError, NotProved):  # a constant that is not real, or a huge power
            continue
    assert tested > 5000


@pytest.mark.parametrize(
    "text",
    [
        "0.1 + 0 * x",
        "abs(x)",
        "floor(1e17 * x)",
        "where(heaviside(x), 3, 5)",
        "acos(x / 3)",
        "atan2(x, -1)",
        "(x^2)^0.3",
        "x^(2 + heaviside(x - 0.5))",
        "(sqrt(2)^2 - 2 + 1e-60) * 1e60 * x",
        "(e^2 - exp(2) + 1e-50) * 1e50",
    ],
)
def test_chosen_expressions(text):
    assert check_expression(text, np.array([0, 0, -1.3, 0.1, 1.1]), np.array([0, 1, 0, 0.5, 0]))
