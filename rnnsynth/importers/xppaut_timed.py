"""XPPAUT's `global` flags as events, and its starts where there is a history."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.syntax import NAME, NUMBER, unparse
from rnnsynth.importers.xppaut_syntax import translate

# By a flag's sign: its condition rises through zero, falls through it, or is exactly zero. Only the last can be so at
# 0.
_WHEN = {1: "where(t < 0, 1, ({}) >= 0)", -1: "where(t < 0, 1, ({}) <= 0)", 0: "where(t < 0, 0, ({}) == 0)"}
_FLAG = re.compile(r"([+-]?[01])\s+(?:\{([^{}]+)\}|([^{}]+))\s*\{([^{}]*)\}")
_WITHOUT_EFFECT = ("out_put", "no_interp")  # on the orbit


@dataclass(frozen=True)
class Flag:
    line: str
    when: str
    assignments: list[tuple[str, str]]

    def events(self, respell: Callable[[str], str]) -> list[dict[str, Any]]:
        """One for each assignment, since XPPAUT makes them in turn."""
        shared = {"name": self.line, "when": respell(self.when)}
        return [shared | {"set": {respell(name): respell(value)}} for name, value in self.assignments]


def read_flag(text: str, own_functions: Collection[str]) -> Flag:
    """What follows the word `global`."""
    match = _FLAG.fullmatch(text)
    items = (
        [re.fullmatch(rf"\s*({NAME})\s*=(.+)", each) for each in match.group(4).split(";") if each.strip()]
        if match
        else []
    )
    if not (match and items and all(items)):
        raise InputError(f"cannot read the flag {quote(text)}. Write it as in: global 1 t-5 {{x=x+1; k=0}}")
    condition = unparse(translate(match.group(2) or match.group(3), own_functions))
    pairs = (item.groups() for item in items if item and item.group(1) not in _WITHOUT_EFFECT)
    assignments = [(name, unparse(translate(value, own_functions))) for name, value in pairs]
    return Flag(f"global {text}", _WHEN[int(match.group(1))].format(condition), assignments)


def start_of(formula: str) -> str:
    """XPPAUT starts a state at the number with which its formula begins, or else at 0."""
    return number.group() if (number := re.match(rf"[+-]?{NUMBER}", formula.replace(" ", ""))) else "0"
