"""Where a system's equations are proved continuous, as the mean value theorem needs.

A composition of continuous functions is continuous, so each step of the program is checked on the models of its own
arguments. A bounded result alone would not do: atan(tan(x)) is bounded, and jumps at the poles within it.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rnnsynth.expressions.program import Program
from rnnsynth.intervals.taylor import TaylorModel
from rnnsynth.proofs.enclosures import OPERATIONS, excludes_zero, is_hardly_negative, program_models


def _is_exact_constant(model: TaylorModel) -> np.ndarray:
    return ~model.coefficients[1:].any(axis=0) & (model.remainder == 0)


def _stays_on_one_stair(result: TaylorModel, x: TaylorModel) -> np.ndarray:
    return _is_exact_constant(result)


def _stays_between(low: float, high: float, result: TaylorModel, x: TaylorModel) -> np.ndarray:
    return (x.range.low > low) & (x.range.high < high)


def _stays_on_one_branch(result: TaylorModel, condition: TaylorModel, *branches: TaylorModel) -> np.ndarray:
    return excludes_zero(condition) | _is_exact_constant(condition)


def _avoids_the_negative_axis(result: TaylorModel, y: TaylorModel, x: TaylorModel) -> np.ndarray:
    return (x.range.low > 0) | excludes_zero(y)


def _has_no_negative_base(result: TaylorModel, base: TaylorModel, exponent: TaylorModel) -> np.ndarray:
    return is_hardly_negative(base.range)


# For each step that may jump or be undefined although its model is finite: (result, *arguments) -> the boxes on which
# it does neither. Any other step is continuous wherever its model is finite.
_CONDITIONS: dict[str, Callable[..., np.ndarray]] = {
    "sign": _stays_on_one_stair,
    "floor": _stays_on_one_stair,
    "heaviside": _stays_on_one_stair,
    "sqrt": partial(_stays_between, 0, np.inf),
    "log": partial(_stays_between, 0, np.inf),
    "asin": partial(_stays_between, -1, 1),
    "acos": partial(_stays_between, -1, 1),
    "where": _stays_on_one_branch,
    "atan2": _avoids_the_negative_axis,
    "power": _has_no_negative_base,
}


def _steps_that_use_states(program: Program, variable_count: int, state_count: int) -> list[bool]:
    """Return for each step whether it depends on any of the first `state_count` variables."""
    by_register = [index < state_count for index in range(variable_count)]
    by_register += [False] * len(program.constants)
    first_step = len(by_register)
    for _, registers in program.steps:
        by_register.append(any(by_register[register] for register in registers))
    return by_register[first_step:]


def is_continuous(program: Program, arguments: Sequence[TaylorModel], states: int | None = None) -> np.ndarray:
    """Return on which boxes every step of the program is proved bounded and continuous.

    With `states`, it need only be continuous in that many leading arguments, and may jump with the inputs after them.
    """
    uses_states = iter(_steps_that_use_states(program, len(arguments), states or len(arguments)))
    verdicts = [np.ones(len(arguments[0].remainder), dtype=bool)]

    def checked_step(name: str, *operands: TaylorModel) -> TaylorModel:
        result = OPERATIONS[name](*operands)
        verdicts.append(np.isfinite(result.range.magnitude))

        must_be_continuous = next(uses_states)  # the program runs its steps in order, each once
        if must_be_continuous and name in _CONDITIONS:
            verdicts.append(_CONDITIONS[name](result, *operands))
        return result

    program_models(program, arguments, {name: partial(checked_step, name) for name in OPERATIONS})
    return np.all(verdicts, axis=0)
