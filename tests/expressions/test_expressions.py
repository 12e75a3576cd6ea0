"""From text to a field: its values, its Jacobian, and what is refused."""

import contextlib
import math

import numpy as np
import pytest
from helpers import call_of, fitted, line_system
from hypothesis import given
from hypothesis import strategies as st

import rnnsynth
from rnnsynth.expressions.functions import FUNCTIONS

X = 0.3


def value(text, x=X):
    return fitted(line_system(text)).field(np.array([[x]]))[0, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-2**2", -4),
        ("2^-1 * x", 0.15),
        ("1e-3", 0.001),
        ("8/3/2", 4 / 3),
        ("1 − 2 × x", 0.4),
        ("x² + x⁻¹", 0.09 + 1 / X),
        ("sin(π * x) + pi", math.sin(math.pi * X) + math.pi),
        ("log(x) + log10(x) + sqrt(x)", math.log(X) + math.log10(X) + math.sqrt(X)),
        ("sigmoid(x) * erf(x)", math.erf(X) / (1 + math.exp(-X))),
        ("min(x, 0.1, 2) + max(x, 0) + abs(-x)", 0.7),
        ("mod(-x, 1)", 0.7),
        ("asinh(x) + atan2(x, -1)", math.asinh(X) + math.atan2(X, -1)),
        ("regularize(x, 0.6, -1, 1)", (3 * 0.5 - 0.5**3) / 2),
        ("regularize(x, 0.1, -1, 7)", 7),
        ("x + sign(sin(pi))", X),
        ("floor(sqrt(2)^2) + floor(1 - 1e-50) + heaviside(sqrt(3)^2 - 3)", 3),
        ("exp(-700) * exp(690)", math.exp(-10)),
        ("((1 + 1e-280) - 1) * 1e280 + sign(exp(-100))", 2),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(("text", "limit"), [("x / (1 - exp(-x / 10))", 10), ("sin(x) / x", 1)])
def test_zero_over_zero_takes_its_limit(text, limit):
    assert value(text, 0.0) == pytest.approx(limit)


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_jacobians_match_differences(name):
    system = line_system(call_of(name))
    left, right = fitted(system).field(np.array([[X - 1e-6], [X + 1e-6]]))[:, 0]
    assert fitted(system).jacobian(np.array([[X]]))[0, 0, 0] == pytest.approx((right - left) / 2e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "unexpected"),
        ("x.real", "unexpected '.'"),
        ("eval(x)", "unknown function 'eval'"),
        ("2 x", "Write the operator"),
        ("0,5 * x", "decimals with a point"),
        ("9^9^9^9", "too large"),
        ("x^99999", "limit"),
        ("(" * 5000 + "x" + ")" * 5000, "nested deeper"),
        ("x / 0", "division by zero"),
        ("sqrt(-1)", "not a real number"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(rnnsynth.InputError, match=f"equations.x.*{message}"):
        line_system(text)


def call_text(name, arguments):
    return f"{name}({','.join(arguments[: FUNCTIONS[name].arity])})"


def compound(inner):
    """Return the strategy for an operator or a function on the inner expressions."""
    operations = st.builds("({}{}{})".format, inner, st.sampled_from("+-*/^"), inner)
    calls = st.builds(call_text, st.sampled_from(sorted(FUNCTIONS)), st.lists(inner, min_size=4, max_size=4))
    return operations | calls


ATOMS = st.sampled_from(["x", "t", "0", "1", "2", "0.5", "9", "1e200", "pi", "(x-x)"])
EXPRESSIONS = st.recursive(ATOMS, compound, max_leaves=12)


@given(EXPRESSIONS | st.text("x12.e+-*/^(), siné²−", max_size=25))
def test_any_text_gives_a_field_or_our_error(text):
    with contextlib.suppress(rnnsynth.InputError):
        system = line_system(text)
        assert fitted(system).field(np.full((2, len(fitted(system).variables)), X)).shape == (2, 1)


def test_a_definition_does_not_capture_an_operator():
    system = rnnsynth.define_system(
        {"x": "2^3 + pow(1, 1)"}, definitions={"pow(a, b)": "a + b"}, initial_states=[0], duration=1
    )
    assert fitted(system).field(np.zeros((1, 1))) == 10
