"""Each activation as x -> (σ, σ'), without branches or library calls, so that a loop over units is vectorised."""

import math
from typing import Any

from llvmlite import ir
from numba import types

from rnnsynth.compiled.kernels.basics import inlined, intrinsic

_LOG2_E = 1 / math.log(2)
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # k times the first is exact
_SHIFTER = 1.5 * 2.0**52 + 1023  # adding it rounds to a whole number, whose last bits are then a float's exponent
_C = tuple(1 / math.factorial(k) for k in range(14))  # for |r| ≤ ln 2 / 2, the next term is 1e-17 of the sum
_A = tuple(2 / (2 * k + 1) for k in range(16))  # of 2 atanh z; for z ≤ 1/3 the next term is 2e-17 of the sum
_SATURATED = 20.0  # tanh of this rounds to 1


@intrinsic
def _power_of_two(_: Any, shifted: Any) -> Any:
    """2ᵏ from k + _SHIFTER."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        return builder.bitcast(builder.shl(builder.bitcast(arguments[0], word), word(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@inlined
def exponential(x: float) -> tuple[float, float]:
    """(2ᵏ, p) with exp(x) = 2ᵏ (1 + p), for |x| < 700: x = k ln 2 + r, and p is Taylor's series of exp(r) - 1."""
    shifted = x * _LOG2_E + _SHIFTER
    k = shifted - _SHIFTER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    square = r * r
    # Two interleaved Horner sums, which the processor works on at once.
    even = _C[2] + square * (_C[4] + square * (_C[6] + square * (_C[8] + square * (_C[10] + square * _C[12]))))
    odd = _C[3] + square * (_C[5] + square * (_C[7] + square * (_C[9] + square * (_C[11] + square * _C[13]))))
    return _power_of_two(shifted), r + square * (even + r * odd)


@inlined
def tanh(x: float) -> tuple[float, float]:
    """tanh |x| = -e / (e + 2) with e = exp(-2|x|) - 1, which keeps its relative accuracy near 0. NaN stays NaN."""
    power, rest = exponential(-2 * (_SATURATED if abs(x) > _SATURATED else abs(x)))
    e = power * rest + (power - 1)
    value = math.copysign(e / (e + 2), x)
    return value, 1 - value * value


@inlined
def logistic(x: float) -> tuple[float, float]:
    value, slope = tanh(x / 2)
    return 0.5 + value / 2, slope / 4


@inlined
def softplus(x: float) -> tuple[float, float]:
    """max(x, 0) + log(1 + e) with e = exp(-|x|), by log(1 + e) = 2 atanh(e / (2 + e))."""
    power, rest = exponential(-(2 * _SATURATED if abs(x) > 2 * _SATURATED else abs(x)))
    e = power * rest + power
    z = e / (2 + e)
    u = z * z
    v, w = u * u, (u * u) * (u * u)
    # Four interleaved sums in z⁸.
    first = _A[0] + w * (_A[4] + w * (_A[8] + w * _A[12])) + u * (_A[1] + w * (_A[5] + w * (_A[9] + w * _A[13])))
    second = _A[2] + w * (_A[6] + w * (_A[10] + w * _A[14])) + u * (_A[3] + w * (_A[7] + w * (_A[11] + w * _A[15])))
    return (x if x > 0 else 0.0) + z * (first + v * second), (1.0 if x > 0 else e) / (1 + e)


@inlined
def relu(x: float) -> tuple[float, float]:
    return 0.0 if x < 0 else x, 1.0 if x > 0 else 0.0
