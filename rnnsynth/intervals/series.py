"""Taylor coefficients f⁽ᵏ⁾(x)/k!, k = 0 ... order, as balls that hold them for every x in the argument's ball."""

import math
from collections.abc import Callable

import numpy as np

from rnnsynth.intervals.balls import UNIT, Ball, up

Series = Callable[[Ball, int], list[Ball]]
_ZERO = Ball(0.0)


def _cyclic(derivatives: list[Ball], order: int) -> list[Ball]:
    return [derivatives[k % len(derivatives)] / math.factorial(k) for k in range(order + 1)]


def integrated(value: Ball, slope: list[Ball], order: int) -> list[Ball]:
    """The series of a function from its value and the series of its derivative."""
    return [value, *(term / (k + 1) for k, term in enumerate(slope[:order]))]


def exp(x: Ball, order: int) -> list[Ball]:
    return _cyclic([x.monotone(np.exp)], order)


def sin(x: Ball, order: int) -> list[Ball]:
    sine, cosine = x.wave(np.sin), x.wave(np.cos)
    return _cyclic([sine, cosine, -sine, -cosine], order)


def cos(x: Ball, order: int) -> list[Ball]:
    sine, cosine = x.wave(np.sin), x.wave(np.cos)
    return _cyclic([cosine, -sine, -cosine, sine], order)


def reciprocal(x: Ball, order: int) -> list[Ball]:
    terms = [x.reciprocal()]
    for _ in range(order):
        terms.append(-terms[-1] * terms[0])
    return terms


def log(x: Ball, order: int) -> list[Ball]:
    return integrated(x.monotone(np.log, floor=0), reciprocal(x, order), order)


def sqrt(x: Ball, order: int) -> list[Ball]:
    terms, inverse = [x.monotone(np.sqrt, floor=0)], x.reciprocal()
    for k in range(1, order + 1):
        terms.append(terms[-1] * inverse * (3 - 2 * k) / (2 * k))
    return terms


def tanh(x: Ball, order: int) -> list[Ball]:
    """From f' = 1 - f²."""
    terms = [x.monotone(np.tanh)]
    for k in range(order):
        square = sum((terms[j] * terms[k - j] for j in range((k + 1) // 2)), _ZERO) * 2
        square = square if k % 2 else square + terms[k // 2] * terms[k // 2]
        terms.append((-square + int(k == 0)) / (k + 1))
    return terms


def atan(x: Ball, order: int) -> list[Ball]:
    """From (1 + x²) f' = 1."""
    slope = [_ZERO, (x * x + 1).reciprocal()]
    for _ in range(order):
        slope.append(-(x * slope[-1] * 2 + slope[-2]) * slope[1])
    return integrated(x.monotone(np.arctan), slope[1:], order)


def asin(x: Ball, order: int) -> list[Ball]:
    """From (1 - x²) f'' = x f'."""
    inverse = (-(x * x) + 1).reciprocal()
    slope = [_ZERO, inverse.monotone(np.sqrt)]
    for k in range(order):
        slope.append((x * slope[-1] * (2 * k + 1) + slope[-2] * k) * inverse / (k + 1))
    return integrated(x.monotone(np.arcsin, floor=-1, ceiling=1), slope[1:], order)


def erf(x: Ball, order: int) -> list[Ball]:
    """From f'' = -2 x f'."""
    slope = [_ZERO, (-(x * x)).monotone(np.exp) * Ball(2 / math.sqrt(math.pi), 8 * UNIT)]
    for k in range(order):
        slope.append((x * slope[-1] + slope[-2]) * -2 / (k + 1))
    return integrated(x.monotone(np.vectorize(math.erf, otypes=[float])), slope[1:], order)


def exprel(x: Ball, order: int) -> list[Ball]:
    """Coefficient k is ∫₀¹ sᵏ exp(x s) ds / k!, which rises with x. It is summed as a series of positive terms."""
    j = np.arange(100.0)

    def coefficient(at: np.ndarray, k: int) -> np.ndarray:
        size = np.abs(at)[..., None]
        rising = np.cumprod(np.where(j > 0, size / np.maximum(j, 1), 1), axis=-1) / (j + k + 1) / math.factorial(k)
        falling = np.cumprod(np.where(j > 0, size / (j + k + 1), 1), axis=-1) / math.factorial(k + 1)
        # Up to |x| = 10 the terms left out are below 1e-57 of the sum.
        return np.where(size[..., 0] > 10, np.nan, np.where(at >= 0, rising.sum(-1), np.exp(at) * falling.sum(-1)))

    balls = [Ball.between(coefficient(x.low, k), coefficient(x.high, k)) for k in range(order + 1)]
    return [Ball(ball.centre, up(ball.radius + 400 * UNIT * ball.magnitude)) for ball in balls]


def exprel_slope(x: Ball, order: int) -> list[Ball]:
    return [term * k for k, term in enumerate(exprel(x, order + 1))][1:]
