"""The initial states of a spec, as checked numbers.

By the time that a start arrives here it is a mapping. Its keys are the states' names, or if the user wrote a list, the
keys that `spec.positional_key` gives.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.scope import Scope
from rnnsynth.systems.names import index_of_name
from rnnsynth.systems.spec import SystemSpec, positional_key


def read_initial_states(spec: SystemSpec, states: Sequence[str], scope: Scope) -> np.ndarray:
    """Return the spec's `initial_states` as an array (orbits, states)."""
    starts = spec.initial_states

    # A flat list such as [1, 0] has been read as several starts of one value each. If it has a value for every state,
    # it is meant as one start.
    first_key = positional_key(0)
    are_single_values = all(list(start) == [first_key] for start in starts)
    if are_single_values and len(starts) == len(states) and len(states) > 1:
        only_start = {positional_key(index): start[first_key] for index, start in enumerate(starts)}
        starts = [only_start]

    rows = [read_start(f"initial_states[{index}]", start, states, scope) for index, start in enumerate(starts)]
    return np.array(rows)


def read_start(place: str, texts: Mapping[str, str], states: Sequence[str], scope: Scope) -> np.ndarray:
    """Return one start (states,). Raise an InputError unless the texts give exactly one value for each state."""
    start = np.full(len(states), np.nan)
    if len(texts) == len(states):
        for index, (key, text) in enumerate(texts.items()):
            value = scope.number(place, text)
            if key == positional_key(index):
                start[index] = value
            else:
                start[index_of_name(place, key, states)] = value

    if np.isnan(start).any():
        raise InputError(
            f"{place}: {quote(list(texts.values()))} has {len(texts)} value(s). "
            f"Give one for each of the {len(states)} state(s) {quote(list(states))}."
        )
    return start


def check_inside_domain(place: str, starts: np.ndarray, states: Sequence[str], ranges: np.ndarray) -> None:
    """Raise an InputError if one of the starts (orbits, states) is outside the ranges (states, 2). NaN is no limit."""
    is_outside = (starts < ranges[:, 0]) | (starts > ranges[:, 1])
    if not is_outside.any():
        return
    orbit, state = np.argwhere(is_outside)[0]
    low, high = ranges[state]
    raise InputError(
        f"{place}[{orbit}]: {states[state]} = {starts[orbit, state]:g} is outside the domain [{low:g}, {high:g}]. "
        "Move the start or widen the domain."
    )
