"""A spec as the user's problem, with all that could be refused about it refused at once."""

from collections.abc import Callable, Mapping
from typing import Any

from rnnsynth.fitted.lowering import plain_system
from rnnsynth.fitted.memories import memories_of
from rnnsynth.truth.build import build_problem
from rnnsynth.truth.problem import Problem


def checked_problem(data: Mapping[str, Any], place: str, function: Callable[..., Any] | None = None) -> Problem:
    """Return the problem as `build_problem` does, but also raise for what only a fit would meet.

    An angle that has no period is an example.
    """
    problem = build_problem(data, place, function)

    # These two are called only for the errors that they raise.
    memories_of(problem)
    plain_system(problem)
    return problem
