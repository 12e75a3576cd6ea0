"""Enclosures of the Taylor coefficients of the elementary functions.

Each function takes a ball x and an order. It returns, for k = 0 ... order, a ball that holds

    f_k = f⁽ᵏ⁾(ξ) / k!        for every ξ in x.

Most follow a recurrence, which comes from equating the powers in a differential equation that f obeys. Where that is an
equation for the derivative g = f', its coefficients g_k are found first, with g_(-1) = 0.
"""

import math
from collections.abc import Callable

import numpy as np

from rnnsynth.intervals.balls import UNIT, Ball, up

Series = Callable[[Ball, int], list[Ball]]

_ZERO = Ball(0.0)
_TWO_OVER_ROOT_PI = Ball(2 / math.sqrt(math.pi), 8 * UNIT)

_EXPREL_TERMS = 100  # of the sum for one coefficient
_EXPREL_LIMIT = 10  # up to this |x|, the terms that are left out are below 1e-57 of the sum
_EXPREL_ERROR = 400 * UNIT  # the relative rounding error of that sum, whose terms are products of up to 100 factors


def _cyclic(derivatives: list[Ball], order: int) -> list[Ball]:
    """Return the series of a function whose derivatives f, f', ... go through this list again and again."""
    return [derivatives[k % len(derivatives)] / math.factorial(k) for k in range(order + 1)]


def integrated(value: Ball, derivative: list[Ball], order: int) -> list[Ball]:
    """Return the series of f from its value and the series of g = f', by f_(k+1) = g_k / (k + 1)."""
    higher_terms = [term / (k + 1) for k, term in enumerate(derivative[:order])]
    return [value, *higher_terms]


def differentiated(terms: list[Ball]) -> list[Ball]:
    """Return the series of g = f' from that of f, by g_(k-1) = k f_k. It is one term shorter."""
    return [terms[k] * k for k in range(1, len(terms))]


def exp(x: Ball, order: int) -> list[Ball]:
    return _cyclic([x.monotone(np.exp)], order)


def sin(x: Ball, order: int) -> list[Ball]:
    sine = x.wave(np.sin)
    cosine = x.wave(np.cos)
    return _cyclic([sine, cosine, -sine, -cosine], order)


def cos(x: Ball, order: int) -> list[Ball]:
    sine = x.wave(np.sin)
    cosine = x.wave(np.cos)
    return _cyclic([cosine, -sine, -cosine, sine], order)


def reciprocal(x: Ball, order: int) -> list[Ball]:
    """Return the series of 1 / x, by f_(k+1) = -f_k / x."""
    inverse = x.reciprocal()
    terms = [inverse]
    for _ in range(order):
        terms.append(-terms[-1] * inverse)
    return terms


def log(x: Ball, order: int) -> list[Ball]:
    return integrated(x.monotone(np.log, floor=0), reciprocal(x, order), order)


def sqrt(x: Ball, order: int) -> list[Ball]:
    """Return the binomial series, by f_k = f_(k-1) (3 - 2k) / (2k x)."""
    terms = [x.monotone(np.sqrt, floor=0)]
    inverse = x.reciprocal()
    for k in range(1, order + 1):
        terms.append(terms[-1] * inverse * (3 - 2 * k) / (2 * k))
    return terms


def _coefficient_of_square(terms: list[Ball], k: int) -> Ball:
    """Return (f²)_k = Σ_j f_j f_(k-j), in which every product but the middle one occurs twice."""
    first_half = _ZERO
    for j in range((k + 1) // 2):
        first_half = first_half + terms[j] * terms[k - j]
    if k % 2 == 1:
        return first_half * 2
    middle = terms[k // 2]
    return first_half * 2 + middle * middle


def tanh(x: Ball, order: int) -> list[Ball]:
    """Return the series from f' = 1 - f², which gives (k + 1) f_(k+1) = (1 - f²)_k."""
    terms = [x.monotone(np.tanh)]
    for k in range(order):
        coefficient_of_one = 1 if k == 0 else 0
        derivative_term = -_coefficient_of_square(terms, k) + coefficient_of_one
        terms.append(derivative_term / (k + 1))
    return terms


def atan(x: Ball, order: int) -> list[Ball]:
    """Return the series from (1 + x²) g = 1, which gives g_(k+1) = -(2 x g_k + g_(k-1)) / (1 + x²)."""
    inverse = (x * x + 1).reciprocal()
    g = [_ZERO, inverse]
    for _ in range(order):
        g.append(-(x * g[-1] * 2 + g[-2]) * inverse)
    return integrated(x.monotone(np.arctan), g[1:], order)


def asin(x: Ball, order: int) -> list[Ball]:
    """Return the series from (1 - x²) g' = x g, which gives (k + 1) (1 - x²) g_(k+1) = (2k + 1) x g_k + k g_(k-1)."""
    inverse = (-(x * x) + 1).reciprocal()
    g = [_ZERO, inverse.monotone(np.sqrt)]
    for k in range(order):
        right_side = x * g[-1] * (2 * k + 1) + g[-2] * k
        g.append(right_side * inverse / (k + 1))
    return integrated(x.monotone(np.arcsin, floor=-1, ceiling=1), g[1:], order)


def erf(x: Ball, order: int) -> list[Ball]:
    """Return the series from g' = -2 x g, which gives (k + 1) g_(k+1) = -2 (x g_k + g_(k-1))."""
    gaussian = (-(x * x)).monotone(np.exp)
    g = [_ZERO, gaussian * _TWO_OVER_ROOT_PI]
    for k in range(order):
        right_side = (x * g[-1] + g[-2]) * -2
        g.append(right_side / (k + 1))
    value = x.monotone(np.vectorize(math.erf, otypes=[float]))
    return integrated(value, g[1:], order)


def _exprel_coefficient(x: np.ndarray, k: int) -> np.ndarray:
    """Return ∫₀¹ sᵏ exp(x s) ds / k! in floats, or NaN where |x| is too large for the sum.

    It is summed as a series of positive terms, so that nothing cancels:

        Σ_j |x|ʲ / (j! (j + k + 1) k!)        for x ≥ 0
        exp(x) Σ_j |x|ʲ / (j + k + 1)!        for x < 0
    """
    j = np.arange(float(_EXPREL_TERMS))
    size = np.abs(x)[..., None]

    ratios = np.where(j > 0, size / np.maximum(j, 1), 1)
    terms = np.cumprod(ratios, axis=-1) / (j + k + 1) / math.factorial(k)
    if_positive = terms.sum(-1)

    ratios = np.where(j > 0, size / (j + k + 1), 1)
    terms = np.cumprod(ratios, axis=-1) / math.factorial(k + 1)
    if_negative = np.exp(x) * terms.sum(-1)

    coefficient = np.where(x >= 0, if_positive, if_negative)
    return np.where(size[..., 0] > _EXPREL_LIMIT, np.nan, coefficient)


def exprel(x: Ball, order: int) -> list[Ball]:
    """Return the series of (exp(x) - 1) / x. Its f_k = ∫₀¹ sᵏ exp(x s) ds / k! rises with x, so the ends bound it."""
    terms = []
    for k in range(order + 1):
        computed = Ball.between(_exprel_coefficient(x.low, k), _exprel_coefficient(x.high, k))
        radius = up(computed.radius + _EXPREL_ERROR * computed.magnitude)
        terms.append(Ball(computed.centre, radius))
    return terms


def exprel_slope(x: Ball, order: int) -> list[Ball]:
    """Return the series of exprel's derivative."""
    return differentiated(exprel(x, order + 1))
