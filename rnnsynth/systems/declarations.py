"""The names, ranges and starts that a spec declares, each checked."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.expressions.scope import Scope, checked_name
from rnnsynth.expressions.syntax import NAME, normalize
from rnnsynth.systems.spec import SystemSpec
from rnnsynth.systems.varying import checked_range

_DERIVATIVE = re.compile(rf"d({NAME})\s*/\s*dt|({NAME})'")
_SECOND_ORDER = re.compile(rf"({NAME})''|d(?:2|\^2|\^\(2\))({NAME})\s*/\s*dt(?:2|\^2|\^\(2\))")


def new_names(section: str, keys: Mapping[str, Any], taken: set[str]) -> list[str]:
    names = []
    for key in keys:
        with at_place(f"{section}.{key}"):
            derivative = _DERIVATIVE.fullmatch(normalize(key))
            name = checked_name(derivative.group(1) or derivative.group(2) if derivative else key)
            if name in taken:
                raise InputError(f"the name {quote(name)} is already in use (t is time). Rename it.")
        taken.add(name)
        names.append(name)
    return names


def first_order(equations: Mapping[str, str], taken: set[str]) -> dict[str, tuple[str, str]]:
    """Each state with the place and the text of its rate. `x''` gives the states x and x'."""
    found = {}
    for key, text in equations.items():
        second = _SECOND_ORDER.fullmatch(normalize(key))
        (name,) = new_names("equations", {second.group(1) or second.group(2) if second else key: text}, taken)
        if second:
            found[name], name = (f"equations.{key}", f"{name}'"), f"{name}'"
        found[name] = f"equations.{key}", text
    return found


def position(place: str, key: str, names: Sequence[str]) -> int:
    """Where `key` stands among the names."""
    if normalize(key) not in names:
        raise InputError(f"{place}: unknown name {quote(key)}. {suggestion(key, names)}")
    return names.index(normalize(key))


def given_ranges(section: str, given: Mapping[str, list[str]], names: Sequence[str], scope: Scope) -> np.ndarray:
    ranges = np.full((len(names), 2), np.nan)
    for key, texts in given.items():
        ranges[position(section, key, names)] = checked_range(f"{section}.{key}", texts, scope)
    return ranges


def initial_states(spec: SystemSpec, names: Sequence[str], scope: Scope) -> np.ndarray:
    starts = spec.initial_states
    if len(starts) == len(names) > 1 and all(list(start) == ["#0"] for start in starts):  # one start, as a flat list
        starts = [{f"#{index}": start["#0"] for index, start in enumerate(starts)}]
    return np.array(
        [given_start(f"initial_states[{index}]", start, names, scope) for index, start in enumerate(starts)]
    )


def given_start(place: str, values: Mapping[str, str], names: Sequence[str], scope: Scope) -> np.ndarray:
    start = np.full(len(names), np.nan)
    if len(values) == len(names):
        for index, (key, text) in enumerate(values.items()):
            start[index if key == f"#{index}" else position(place, key, names)] = scope.number(place, text)
    if np.isnan(start).any():
        raise InputError(
            f"{place}: {quote(list(values.values()))} has {len(values)} value(s). "
            f"Give one for each of the {len(names)} state(s) {quote(list(names))}."
        )
    return start


def check_inside(place: str, starts: np.ndarray, names: Sequence[str], ranges: np.ndarray) -> None:
    for row, column in np.argwhere((starts < ranges[:, 0]) | (starts > ranges[:, 1]))[:1]:
        low, high = ranges[column]
        raise InputError(
            f"{place}[{row}]: {names[column]} = {starts[row, column]:g} is outside the domain [{low:g}, {high:g}]. "
            "Move the start or widen the domain."
        )


def check_coordinates(spec: SystemSpec, states: Sequence[str], starts: np.ndarray, black_box: bool) -> None:
    if black_box and (spec.angles or spec.logarithms or spec.smoothing or spec.smoothing_of):
        raise InputError(
            "angles, logarithms and smoothing need written equations, not a function. Write the rates out."
        )
    if spec.smoothing_of and not spec.smoothing:
        raise InputError("smoothing_of: it only changes the width of `smoothing` for some arguments. Set that too.")
    angles = {position("angles", key, states) for key in spec.angles}
    logarithms = {position("logarithms", key, states) for key in spec.logarithms}
    for column in angles & logarithms:
        raise InputError(f"logarithms: {quote(states[column])} is an angle too. List it once.")
    for column in (column for column in logarithms if starts[:, column].min() <= 0):
        raise InputError(f"logarithms: {states[column]} starts at {starts[:, column].min():g}. Start it above 0.")
    for key in spec.forcing.drives if spec.forcing else ():
        if position("forcing.drives", key, states) in angles | logarithms:
            raise InputError(
                f"forcing.drives.{key}: a force cannot drive an angle or a logarithm. Write it as a term in t."
            )
