"""The interpreter of equations and signals. It is compiled once: a user's text only ever becomes its data."""

import math
from typing import Any

import numpy as np

from rnnsynth.compiled.arguments import OPERATIONS, Tape
from rnnsynth.compiled.kernels.basics import dot, inlined, kernel

ADD = OPERATIONS.index("add")
SUB = OPERATIONS.index("sub")
MUL = OPERATIONS.index("mul")
DIV = OPERATIONS.index("div")
POWER = OPERATIONS.index("power")
EXP = OPERATIONS.index("exp")
LOG = OPERATIONS.index("log")
SQRT = OPERATIONS.index("sqrt")
SIN = OPERATIONS.index("sin")
COS = OPERATIONS.index("cos")
TAN = OPERATIONS.index("tan")
SINH = OPERATIONS.index("sinh")
COSH = OPERATIONS.index("cosh")
TANH = OPERATIONS.index("tanh")
ASIN = OPERATIONS.index("asin")
ACOS = OPERATIONS.index("acos")
ATAN = OPERATIONS.index("atan")
ATAN2 = OPERATIONS.index("atan2")
ERF = OPERATIONS.index("erf")
EXPREL = OPERATIONS.index("exprel")
EXPREL_SLOPE = OPERATIONS.index("exprel_slope")
ABS = OPERATIONS.index("abs")
MIN = OPERATIONS.index("min")
MAX = OPERATIONS.index("max")
SIGN = OPERATIONS.index("sign")
FLOOR = OPERATIONS.index("floor")
HEAVISIDE = OPERATIONS.index("heaviside")
WHERE = OPERATIONS.index("where")
JOINED = OPERATIONS.index("joined")
HELD = OPERATIONS.index("held")
DOT = OPERATIONS.index("dot")

_SERIES_RANGE = 1e-2  # nearer to 0 than this, the closed form of exprel's derivative loses digits by cancellation


@inlined
def _exprel(x: float) -> float:
    """Return (exp(x) - 1) / x, or its limit at 0."""
    return math.expm1(x) / x if x else 1.0


@inlined
def _exprel_derivative(x: float) -> float:
    if abs(x) < _SERIES_RANGE:
        from_square = 1 / 8 + x * (1 / 30 + x / 144)
        return 1 / 2 + x * (1 / 3 + x * from_square)
    return (math.exp(x) - _exprel(x)) / x


@inlined
def _sign(x: float) -> float:
    if x > 0:
        return 1.0
    if x < 0:
        return -1.0
    return x  # zero or NaN


@inlined
def _heaviside(x: float) -> float:
    if x >= 0:
        return 1.0
    if x < 0:
        return 0.0
    return x  # NaN


@inlined
def _sampled(tape: Tape, t: float, first: int, end: int, is_held: bool) -> float:
    """Return the signal whose samples are first ... end - 1, at time t. Outside them it keeps its nearest value."""
    times = tape.sample_times
    values = tape.sample_values

    # Bisect for the last sample at or before t.
    low = first
    high = end
    while high - low > 1:
        middle = (low + high) >> 1
        if times[middle] <= t:
            low = middle
        else:
            high = middle

    if is_held or high == end or t <= times[low]:
        return values[low]
    slope = (values[high] - values[low]) / (times[high] - times[low])
    return values[low] + slope * (t - times[low])


@inlined
def apply(operation: int, a: float, b: float, c: float) -> float:
    """Return the result of an operation on numbers, as `expressions.program.NUMERIC` gives it. A test compares them.

    The compiler turns the chain into one jump. `a != a` holds for NaN, which min and max pass on.
    """
    # fmt: off
    if operation == ADD: return a + b
    if operation == SUB: return a - b
    if operation == MUL: return a * b
    if operation == DIV: return a / b
    if operation == POWER: return math.pow(a, b)
    if operation == EXP: return math.exp(a)
    if operation == LOG: return math.log(a)
    if operation == SQRT: return math.sqrt(a)
    if operation == SIN: return math.sin(a)
    if operation == COS: return math.cos(a)
    if operation == TAN: return math.tan(a)
    if operation == SINH: return math.sinh(a)
    if operation == COSH: return math.cosh(a)
    if operation == TANH: return math.tanh(a)
    if operation == ASIN: return math.asin(a)
    if operation == ACOS: return math.acos(a)
    if operation == ATAN: return math.atan(a)
    if operation == ATAN2: return math.atan2(a, b)
    if operation == ERF: return math.erf(a)
    if operation == EXPREL: return _exprel(a)
    if operation == EXPREL_SLOPE: return _exprel_derivative(a)
    if operation == ABS: return abs(a)
    if operation == MIN: return a if a < b or a != a else b
    if operation == MAX: return a if a > b or a != a else b
    if operation == SIGN: return _sign(a)
    if operation == FLOOR: return np.floor(a)
    if operation == HEAVISIDE: return _heaviside(a)
    # fmt: on
    return b if a != 0 else c  # WHERE


@kernel
def run(tape: Tape, t: float, state: Any, out: Any) -> None:
    """Run the tape at (t, state), and write its outputs to their places in `out`. Other places stay as they are."""
    registers = tape.registers
    steps = tape.steps
    for i in range(tape.size):
        registers[i] = state[i]
    registers[tape.size] = t

    for step in range(len(steps)):
        operation = steps[step, 0]
        result = steps[step, 1]
        a = steps[step, 2]
        b = steps[step, 3]
        c = steps[step, 4]
        if operation == DOT:
            registers[result] = dot(registers[a : a + c], registers[b : b + c])
        elif operation == JOINED or operation == HELD:  # noqa: SIM109
            registers[result] = _sampled(tape, registers[a], b, c, operation == HELD)
        else:
            registers[result] = apply(operation, registers[a], registers[b], registers[c])

    for output in range(len(tape.outputs)):
        register = tape.outputs[output, 0]
        place = tape.outputs[output, 1]
        out[place] = registers[register]
