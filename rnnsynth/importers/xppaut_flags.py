"""XPPAUT's `global` flags, as the events of a spec.

When flags fire, XPPAUT works through their assignments in turn, but only a state takes its new value at once.
Parameters change after the last assignment, and fixed quantities keep the values that they had before the first.
A spec's event makes all its assignments at once. So the new value of a state is written into the assignments after it.
"""

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations, groupby
from typing import Any, NamedTuple

from rnnsynth.errors import InputError, RnnsynthWarning, quote
from rnnsynth.expressions.syntax import NAME, Node, unparse
from rnnsynth.importers.xppaut_syntax import translate
from rnnsynth.importers.xppaut_trees import (
    Definitions,
    arguments_of,
    functions_among,
    keys_by_name,
    names_reached,
    replaced,
)
from rnnsynth.systems.events import instants
from rnnsynth.truth.build import build_problem

# By a flag's sign: its condition rises through zero, falls through it, or is exactly zero. Only the last can be so at
# t = 0.
_WHEN = {1: "where(t < 0, 1, ({}) >= 0)", -1: "where(t < 0, 1, ({}) <= 0)", 0: "where(t < 0, 0, ({}) == 0)"}
_FLAG = re.compile(r"([+-]?[01])(?:\s*\{([^{}]+)\}|\s+([^{}]+))\s*\{([^{}]*)\}")
_ASSIGNMENT = re.compile(rf"\s*({NAME})\s*=(.+)")
_WITHOUT_EFFECT = ("out_put", "no_interp")  # on the orbit
# Each of a flag's assignments may double the length of the next. No published flag comes near this many characters.
_LONGEST_VALUE = 100_000


@dataclass(frozen=True)
class GlobalFlag:
    """A line `global sign condition {name=value; ...}`, which makes its assignments when the condition reaches zero."""

    line: str  # as it is written, for messages
    sign: int
    condition: Node
    assignments: list[tuple[str, Node]]

    def with_time(self, time: Node) -> "GlobalFlag":
        """Return the flag with that expression in place of t."""
        condition = replaced(self.condition, {"t": time})
        assignments = [(name, replaced(value, {"t": time})) for name, value in self.assignments]
        return replace(self, condition=condition, assignments=assignments)

    @property
    def when(self) -> str:
        """The condition of a spec's event, which becomes true when the flag fires."""
        return _WHEN[self.sign].format(unparse(self.condition))


def read_flag(text: str, file_functions: Collection[str]) -> GlobalFlag:
    """Read what follows the word `global`."""
    unreadable = InputError(f"cannot read the flag {quote(text)}. Write it as in: global 1 t-5 {{x=x+1; k=0}}")
    match = _FLAG.fullmatch(text)
    if not match:
        raise unreadable
    sign, braced_condition, bare_condition, body = match.groups()
    items = [item for item in body.split(";") if item.strip()]
    if not items:
        raise unreadable

    assignments = []
    for item in items:
        assignment = _ASSIGNMENT.fullmatch(item)
        if not assignment:
            raise unreadable
        name, value = assignment.groups()
        if name not in _WITHOUT_EFFECT:
            assignments.append((name, translate(value, file_functions)))
    condition = translate(braced_condition or bare_condition, file_functions)
    return GlobalFlag(line=f"global {text}", sign=int(sign), condition=condition, assignments=assignments)


def merged(flags: Sequence[GlobalFlag]) -> list[GlobalFlag]:
    """Return the flags that set something. Neighbours with one condition fire together, and so become one."""
    acting = [flag for flag in flags if flag.assignments]
    result = []
    for _, group in groupby(acting, key=lambda flag: flag.when):
        together = list(group)
        assignments = [assignment for flag in together for assignment in flag.assignments]
        result.append(replace(together[0], assignments=assignments))
    return result


def _with_new_states(node: Node, new_states: Mapping[str, Node], functions: Definitions) -> Node:
    """Return the expression with these values in place of those states, also within the functions that it calls."""
    if node.kind == "name":
        return new_states.get(node.text, node)
    children = tuple(_with_new_states(child, new_states, functions) for child in node.children)
    key = keys_by_name(functions).get(node.text) if node.kind == "call" else None
    if key is None:
        return node._replace(children=children)

    arguments = arguments_of(key)
    uses_a_new_state = not names_reached(Node("name", node.text), functions).isdisjoint(new_states)
    if not uses_a_new_state or len(arguments) != len(children):  # a wrong call is reported with the rest of the spec
        return node._replace(children=children)

    # The arguments get names that no file can hold, so that they hide no state from the functions called in turn.
    placeholders = {name: Node("name", f"#{name}") for name in arguments}
    body = replaced(functions[key], placeholders)
    values = {f"#{name}": child for name, child in zip(arguments, children)}
    other_functions = dict(functions)
    del other_functions[key]  # or a function that calls itself would be written out for ever
    return _with_new_states(body, {**new_states, **values}, other_functions)


def event_of(
    flag: GlobalFlag, states: Collection[str], definitions: Definitions, respell: Callable[[str], str]
) -> dict[str, Any]:
    """Return the flag as an entry of a spec's `events`. `respell` gives the states in a text their spelling."""
    functions = functions_among(definitions)
    new_states: dict[str, Node] = {}
    texts = {}
    for name, value in flag.assignments:
        new_value = _with_new_states(value, new_states, functions)
        text = unparse(new_value)
        if len(text) > _LONGEST_VALUE:
            raise InputError(f"the assignments of {quote(flag.line)} build on each other too often. Simplify them.")
        texts[respell(name)] = respell(text)
        if name in states:
            new_states[name] = new_value
    return {"name": flag.line, "when": respell(flag.when), "set": texts}


def _stale_names(flag: GlobalFlag, states: Collection[str], definitions: Definitions) -> set[str]:
    """Return the names whose old values XPPAUT uses in this flag, even if another has just set them."""
    stale = set()
    for _, value in flag.assignments:
        reached = names_reached(value, definitions)
        stale |= reached - set(states)
        for quantity in reached & definitions.keys():
            stale |= names_reached(definitions[quantity], definitions)
    return stale


def _pairs_at_risk(
    flags: Sequence[GlobalFlag], states: Collection[str], definitions: Definitions
) -> set[tuple[int, int]]:
    """Return the indices of each two flags of which the earlier sets a name whose old value the later uses."""
    stale_names = [_stale_names(flag, states, definitions) for flag in flags]
    at_risk = set()
    for earlier, later in combinations(range(len(flags)), 2):
        targets = {name for name, _ in flags[earlier].assignments}
        if targets & stale_names[later]:
            at_risk.add((earlier, later))
    return at_risk


class _FlagClash(NamedTuple):
    """Two flags, by their indices, that fire at the same time."""

    earlier: int
    later: int
    time: float


def _first_clash(at_risk: set[tuple[int, int]], spec: Mapping[str, Any]) -> _FlagClash | None:
    """Return the first time at which one of these pairs of the spec's events fires together, if any does."""
    with suppress(InputError):  # which is raised again when the spec is built for use
        problem = build_problem({"name": "model", **spec}, "")
        for occurrences in instants(problem.events, problem.duration):
            firing = [problem.events.index(occurrence.event) for occurrence in occurrences]
            clashes = at_risk.intersection(combinations(firing, 2))
            if clashes:
                earlier, later = min(clashes)
                return _FlagClash(earlier=earlier, later=later, time=occurrences[0].time)
    return None


def warn_if_flags_interfere(
    flags: Sequence[GlobalFlag], states: Collection[str], definitions: Definitions, spec: Mapping[str, Any]
) -> None:
    """Warn where flags with different conditions fire at once, and the later uses what XPPAUT has not yet changed."""
    at_risk = _pairs_at_risk(flags, states, definitions)
    if not at_risk:
        return
    clash = _first_clash(at_risk, spec)
    if clash is None:
        return

    earlier = quote(flags[clash.earlier].line)
    later = quote(flags[clash.later].line)
    message = (
        f"{later} fires with {earlier} at t = {clash.time:g}, and uses what that sets. "
        "XPPAUT takes the old value there, and rnnsynth the new one. Move one of them a little."
    )
    warnings.warn(message, RnnsynthWarning, 2)


def warn_of_exact_zeros(flags: Sequence[GlobalFlag], first_time: float) -> None:
    """Warn of each `global 0`, unless it is the usual one that sets the start."""
    for flag in flags:
        sets_the_start = flag.condition == Node("name", "t") and first_time == 0
        if flag.sign == 0 and not sets_the_start:
            message = (
                f"{quote(flag.line)} fires whenever its condition is zero. XPPAUT misses that unless one of its steps "
                "lands there, so the two may differ. Use the sign 1 or -1."
            )
            warnings.warn(message, RnnsynthWarning, 2)
