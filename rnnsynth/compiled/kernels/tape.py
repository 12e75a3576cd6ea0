"""The interpreter of equations and signals. It is compiled once: a user's text only ever becomes its data."""

import math
from typing import Any

import numpy as np

from rnnsynth.compiled.arguments import OPERATIONS, Tape
from rnnsynth.compiled.kernels.basics import dot, inlined, kernel

ADD, SUB, MUL, DIV, POWER, EXP, LOG, SQRT, SIN, COS, TAN, SINH, COSH, TANH = range(14)
ASIN, ACOS, ATAN, ATAN2, ERF, EXPREL, EXPREL_SLOPE, ABS, MIN, MAX, SIGN, FLOOR = range(14, 26)
HEAVISIDE, WHERE, JOINED, HELD, DOT = range(26, len(OPERATIONS))


@inlined
def _exprel(x: float) -> float:
    return math.expm1(x) / x if x else 1.0


@inlined
def _sampled(tape: Tape, t: float, first: int, end: int, held: bool) -> float:
    """The signal whose samples are first ... end - 1. Outside them it keeps its nearest value."""
    times, values, low, high = tape.sample_times, tape.sample_values, first, end
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if times[middle] <= t else (low, middle)
    if held or high == end or t <= times[low]:
        return values[low]
    return values[low] + (values[high] - values[low]) / (times[high] - times[low]) * (t - times[low])


@inlined
def apply(operation: int, a: float, b: float, c: float) -> float:
    """As `expressions.program.NUMERIC`, to which a test holds it. The compiler turns the chain into one jump."""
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
    if operation == EXPREL_SLOPE:
        series = 1 / 2 + a * (1 / 3 + a * (1 / 8 + a * (1 / 30 + a / 144)))
        return series if abs(a) < 1e-2 else (math.exp(a) - _exprel(a)) / a
    if operation == ABS: return abs(a)
    if operation == MIN: return a if a < b or a != a else b
    if operation == MAX: return a if a > b or a != a else b
    if operation == SIGN: return 1.0 if a > 0 else -1.0 if a < 0 else a
    if operation == FLOOR: return np.floor(a)
    if operation == HEAVISIDE: return 1.0 if a >= 0 else 0.0 if a < 0 else a
    # fmt: on
    return b if a != 0 else c


@kernel
def run(tape: Tape, t: float, state: Any, out: Any) -> None:
    registers, steps = tape.registers, tape.steps
    for i in range(tape.size):
        registers[i] = state[i]
    registers[tape.size] = t
    for step in range(len(steps)):
        operation, result, a, b, c = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3], steps[step, 4]
        if operation == DOT:
            registers[result] = dot(registers[a : a + c], registers[b : b + c])
        elif operation >= JOINED:
            registers[result] = _sampled(tape, registers[a], b, c, operation == HELD)
        else:
            registers[result] = apply(operation, registers[a], registers[b], registers[c])
    for i in range(len(tape.outputs)):
        out[tape.outputs[i, 1]] = registers[tape.outputs[i, 0]]
