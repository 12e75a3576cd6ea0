"""Each activation as x -> (σ, σ'), without jumps or library calls, so that a loop over units is vectorised.

The compiler turns each conditional expression here into a selection between two values.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types

from rnnsynth.compiled.kernels.basics import inlined, intrinsic

_LOG2_E = 1 / math.log(2)
# ln 2 in two parts, of which the first has so few digits that its product with k is exact.
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_SHIFTER = 1.5 * 2.0**52 + 1023  # adding it rounds to a whole number, whose last bits are then a float's exponent
_MANTISSA_BITS = 52

# Taylor's coefficients of exp r. For |r| ≤ ln 2 / 2, the next term is 1e-17 of the sum.
_EXP = tuple(1 / math.factorial(k) for k in range(14))
# Those of 2 atanh(z) / z, in powers of z². For z ≤ 1/3, the next term is 2e-17 of the sum.
_ATANH = tuple(2 / (2 * k + 1) for k in range(16))
_SATURATED = 20.0  # tanh of this rounds to 1


@intrinsic
def _power_of_two(_typing_context: Any, shifted: Any) -> Any:
    """Return 2ᵏ, given k + _SHIFTER, by moving the last bits of that float into the exponent."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        bits = builder.bitcast(arguments[0], word)
        return builder.bitcast(builder.shl(bits, word(_MANTISSA_BITS)), ir.DoubleType())

    return types.float64(types.float64), generate


@inlined
def exponential(x: float) -> tuple[float, float]:
    """Return (2ᵏ, p) with exp(x) = 2ᵏ (1 + p), for |x| < 700.

    With x = k ln 2 + r for the nearest whole k, p is Taylor's series of exp(r) - 1.
    """
    shifted = x * _LOG2_E + _SHIFTER
    k = shifted - _SHIFTER
    r = x - k * _LN2_HIGH - k * _LN2_LOW

    # p = r + r² (even + r odd), by two Horner sums in r², which the processor works on at once.
    r2 = r * r
    even_tail = _EXP[8] + r2 * (_EXP[10] + r2 * _EXP[12])
    even = _EXP[2] + r2 * (_EXP[4] + r2 * (_EXP[6] + r2 * even_tail))
    odd_tail = _EXP[9] + r2 * (_EXP[11] + r2 * _EXP[13])
    odd = _EXP[3] + r2 * (_EXP[5] + r2 * (_EXP[7] + r2 * odd_tail))
    return _power_of_two(shifted), r + r2 * (even + r * odd)


@inlined
def tanh(x: float) -> tuple[float, float]:
    """Use tanh |x| = -e / (e + 2) with e = exp(-2|x|) - 1, which keeps its relative accuracy near 0."""
    size = _SATURATED if abs(x) > _SATURATED else abs(x)  # NaN stays NaN
    power, p = exponential(-2 * size)
    e = power * p + (power - 1)
    value = math.copysign(e / (e + 2), x)
    return value, 1 - value * value


@inlined
def logistic(x: float) -> tuple[float, float]:
    """Use 1 / (1 + exp(-x)) = (1 + tanh(x/2)) / 2."""
    value, derivative = tanh(x / 2)
    return 0.5 + value / 2, derivative / 4


@inlined
def _twice_atanh(z: float) -> float:
    """Return 2 atanh z for 0 ≤ z ≤ 1/3, by four Horner sums in z⁸, which the processor works on at once."""
    z2 = z * z
    z4 = z2 * z2
    z8 = z4 * z4
    sum0 = _ATANH[0] + z8 * (_ATANH[4] + z8 * (_ATANH[8] + z8 * _ATANH[12]))
    sum1 = _ATANH[1] + z8 * (_ATANH[5] + z8 * (_ATANH[9] + z8 * _ATANH[13]))
    sum2 = _ATANH[2] + z8 * (_ATANH[6] + z8 * (_ATANH[10] + z8 * _ATANH[14]))
    sum3 = _ATANH[3] + z8 * (_ATANH[7] + z8 * (_ATANH[11] + z8 * _ATANH[15]))
    return z * ((sum0 + z2 * sum1) + z4 * (sum2 + z2 * sum3))


@inlined
def softplus(x: float) -> tuple[float, float]:
    """Use log(1 + exp x) = max(x, 0) + log(1 + e) with e = exp(-|x|), and log(1 + e) = 2 atanh(e / (2 + e))."""
    size = 2 * _SATURATED if abs(x) > 2 * _SATURATED else abs(x)
    power, p = exponential(-size)
    e = power * p + power
    positive_part = x if x > 0 else 0.0
    value = positive_part + _twice_atanh(e / (2 + e))
    derivative = (1.0 if x > 0 else e) / (1 + e)
    return value, derivative


@inlined
def relu(x: float) -> tuple[float, float]:
    value = 0.0 if x < 0 else x  # NaN stays NaN
    derivative = 1.0 if x > 0 else 0.0
    return value, derivative
