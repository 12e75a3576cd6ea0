"""The names of a spec's variables: how its keys declare them, and how other keys refer to them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.expressions.scope import checked_name
from rnnsynth.expressions.syntax import NAME, normalize

# Each pattern has two ways of writing, and a group for the state's name in either.
_FIRST_DERIVATIVE = re.compile(rf"d({NAME})\s*/\s*dt|({NAME})'")  # dx/dt or x'
_SECOND_DERIVATIVE = re.compile(rf"({NAME})''|d(?:2|\^2|\^\(2\))({NAME})\s*/\s*dt(?:2|\^2|\^\(2\))")  # x'' or d2x/dt2


class RateText(NamedTuple):
    """The right-hand side of one first-order equation, before it is parsed."""

    place: str  # how messages name it
    text: str


def claim_names(section: str, keys: Iterable[str], taken: set[str]) -> list[str]:
    """Return the names that the keys of a section declare, and add them to those that are `taken`."""
    return [_claim_name(section, key, taken) for key in keys]


def first_order_equations(equations: Mapping[str, str], taken: set[str]) -> dict[str, RateText]:
    """Return each state's rate by the state's name, and add the declared names to those that are `taken`.

    A second-order equation x'' = f gives two states: x with the rate x', and x' with the rate f.
    """
    rates = {}
    for key, text in equations.items():
        place = f"equations.{key}"
        second_order_state = _differentiated_state(_SECOND_DERIVATIVE, key)
        if second_order_state is None:
            state = _claim_name("equations", key, taken)
            rates[state] = RateText(place=place, text=text)
        else:
            state = _claim_name("equations", second_order_state, taken)
            velocity = f"{state}'"
            rates[state] = RateText(place=place, text=velocity)
            rates[velocity] = RateText(place=place, text=text)
    return rates


def index_of_name(place: str, key: str, names: Sequence[str]) -> int:
    """Return where `key` stands among the names. Raise an InputError if it is none of them."""
    name = normalize(key)
    if name not in names:
        raise InputError(f"{place}: unknown name {quote(key)}. {suggestion(key, names)}")
    return names.index(name)


def _claim_name(section: str, key: str, taken: set[str]) -> str:
    """Return the name that a key declares, and add it to `taken`. The keys x, x' and dx/dt all declare x."""
    with at_place(f"{section}.{key}"):
        name = checked_name(_differentiated_state(_FIRST_DERIVATIVE, key) or key)
        if name in taken:
            raise InputError(f"the name {quote(name)} is already in use (t is time). Rename it.")
    taken.add(name)
    return name


def _differentiated_state(derivative: re.Pattern[str], key: str) -> str | None:
    """Return the state of which the key is that derivative, or None if the key has another form."""
    match = derivative.fullmatch(normalize(key))
    if match is None:
        return None
    return match.group(1) or match.group(2)
