"""A spec as the user's problem, with all that could be refused about it refused at once."""

from collections.abc import Callable, Mapping
from typing import Any

from rnnsynth.fitted.lowering import plain_system
from rnnsynth.fitted.memories import memories_of
from rnnsynth.truth.build import build_problem
from rnnsynth.truth.problem import Problem


def checked_problem(data: Mapping[str, Any], place: str, function: Callable[..., Any] | None = None) -> Problem:
    """As `build_problem`. It also raises for what only a fit would meet, such as an angle that has no period."""
    problem = build_problem(data, place, function)
    memories_of(problem)
    plain_system(problem)
    return problem
