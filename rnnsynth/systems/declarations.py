"""The second step in reading a spec: its variables, events, ranges and starts, each checked.

A parameter that does not stay constant becomes a variable here. From then on, the variables stand in this order:

    states    those of `equations`, the parameters that events set from states, and those of `forcing.equations`
    inputs    those of `inputs`, the parameters under `vary`, and the other parameters that events set
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.conditions import check_condition_names, with_conditions_varied
from rnnsynth.systems.names import claim_names, first_order_equations, index_of_name
from rnnsynth.systems.schedules import SpecEvents, read_spec_events
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import SystemSpec
from rnnsynth.systems.starts import check_inside_domain, read_initial_states, read_start
from rnnsynth.systems.varying import checked_range, scope_of, with_parameters_as_variables, with_varied_as_numbers


@dataclass(frozen=True, kw_only=True)
class Declared:
    """A spec whose names, numbers and events have been checked. Its rates have not been read yet."""

    user_spec: SystemSpec  # as the user gave it, with `vary` completed from the conditions and written as numbers
    spec: SystemSpec  # the same, with the parameters that change as inputs or states
    constants: Scope  # for ranges, starts and the duration. In it, every parameter has its value of the spec
    listed_states: list[str]  # those of the user's `equations`
    main_states: list[str]  # all but the forcing's: the listed ones, and the parameters that events set from states
    forcing_states: list[str]
    inputs: list[str]  # the user's inputs, then the varied parameters, and then the other parameters that events set
    events: SpecEvents
    duration: float
    starts: np.ndarray  # (orbits, states)
    ranges: np.ndarray  # (states + inputs, 2); NaN where none is given

    @property
    def states(self) -> list[str]:
        return self.main_states + self.forcing_states

    @property
    def variables(self) -> list[str]:
        return self.states + self.inputs

    def to_record(self) -> dict[str, Any]:
        """Return the spec as a network file keeps it, with its starts as numbers."""
        record = self.user_spec.model_dump(exclude_defaults=True)
        record["name"] = self.spec.name
        record["initial_states"] = self.starts[:, : len(self.listed_states)].tolist()
        if self.forcing_states:
            record["forcing"]["initial_state"] = self.starts[0, len(self.main_states) :].tolist()
        return record


def declare(user_spec: SystemSpec, black_box: bool = False) -> Declared:
    """Return the spec's variables, events, ranges and starts. Raise an InputError at the first mistake in them.

    With `black_box` the equations only name the states, as a Python function gives their rates.
    """
    # The names, no two of which may be the same.
    taken = {TIME}
    listed_states = list(first_order_equations(user_spec.equations, taken))
    forcing_states = []
    if user_spec.forcing:
        forcing_states = claim_names("forcing.equations", user_spec.forcing.equations, taken)
    user_inputs = claim_names("inputs", user_spec.inputs, taken)
    repeated = [name for name in user_spec.wiener if user_spec.wiener.count(name) > 1]
    if repeated:
        raise InputError(f"wiener: {quote(repeated[0])} is listed twice. List it once.")
    white_noises = claim_names("wiener", dict.fromkeys(user_spec.wiener), taken)
    constants = _checked_scope(user_spec, [*listed_states, *forcing_states, *user_inputs, *white_noises, TIME])

    # The parameters that change, which become variables.
    check_condition_names(user_spec.conditions)
    user_spec = with_conditions_varied(user_spec, constants)
    user_spec = with_varied_as_numbers(user_spec, constants)
    events = read_spec_events(user_spec, listed_states + forcing_states, constants)
    spec = with_parameters_as_variables(user_spec, events.parameters)
    main_states = list(first_order_equations(spec.equations, taken=set()))
    inputs = [normalize(key) for key in spec.inputs]

    duration = _read_duration(spec, constants)

    # The ranges and starts of the main states. `domain` may also give the range of an input that events set.
    set_inputs = [parameter.name for parameter in events.parameters if not parameter.is_state]
    domain = _read_ranges("domain", spec.domain, main_states + set_inputs, constants)
    state_ranges, set_input_ranges = np.vsplit(domain, [len(main_states)])
    starts = read_initial_states(spec, listed_states, constants)
    parameter_starts = [parameter.start for parameter in events.parameters if parameter.is_state]
    starts = _with_shared_values(starts, np.array(parameter_starts))
    check_inside_domain("initial_states", starts, main_states, state_ranges)
    check_coordinates(spec, main_states, starts, black_box)

    # Those of the forcing, which has one start for all orbits.
    if spec.forcing:
        forcing_ranges = _read_ranges("forcing.domain", spec.forcing.domain, forcing_states, constants)
        forcing_start = read_start("forcing.initial_state", spec.forcing.initial_state, forcing_states, constants)
        check_inside_domain("forcing.initial_state", forcing_start[None], forcing_states, forcing_ranges)
        state_ranges = np.vstack([state_ranges, forcing_ranges])
        starts = _with_shared_values(starts, forcing_start)

    # The ranges of the inputs, of which those that events set come last.
    input_ranges = _read_ranges("inputs", spec.inputs, inputs, constants)
    input_ranges[len(inputs) - len(set_inputs) :] = set_input_ranges

    return Declared(
        user_spec=user_spec,
        spec=spec,
        constants=constants,
        listed_states=listed_states,
        main_states=main_states,
        forcing_states=forcing_states,
        inputs=inputs,
        events=events,
        duration=duration,
        starts=starts,
        ranges=np.vstack([state_ranges, input_ranges]),
    )


def check_coordinates(spec: SystemSpec, states: Sequence[str], starts: np.ndarray, black_box: bool) -> None:
    """Raise an InputError if the spec asks for an angle, a logarithm or a smoothing that the system cannot have."""
    asks_for_rewrites = spec.angles or spec.logarithms or spec.smoothing or spec.smoothing_of
    if black_box and asks_for_rewrites:
        raise InputError(
            "angles, logarithms and smoothing need written equations, not a function. Write the rates out."
        )
    if spec.smoothing_of and not spec.smoothing:
        raise InputError("smoothing_of: it only changes the width of `smoothing` for some arguments. Set that too.")

    angles = {index_of_name("angles", key, states) for key in spec.angles}
    logarithms = {index_of_name("logarithms", key, states) for key in spec.logarithms}
    listed_twice = list(angles & logarithms)
    if listed_twice:
        raise InputError(f"logarithms: {quote(states[listed_twice[0]])} is an angle too. List it once.")

    for state in logarithms:
        lowest_start = starts[:, state].min()
        if lowest_start <= 0:
            raise InputError(f"logarithms: {states[state]} starts at {lowest_start:g}. Start it above 0.")

    if spec.forcing:
        for key in spec.forcing.drives:
            driven = index_of_name("forcing.drives", key, states)
            if driven in angles or driven in logarithms:
                raise InputError(
                    f"forcing.drives.{key}: a force cannot drive an angle or a logarithm. Write it as a term in t."
                )


def _checked_scope(spec: SystemSpec, variables: Sequence[str]) -> Scope:
    """Return the spec's scope, once every parameter has proved a constant and every definition has been built."""
    scope = scope_of(spec, variables)
    for key in spec.parameters:
        scope.number(f"parameters.{key}", key)
    scope.check_definitions()
    return scope


def _read_duration(spec: SystemSpec, scope: Scope) -> float:
    duration = scope.number("duration", spec.duration)
    if duration <= 0:
        raise InputError(f"duration: {quote(spec.duration)} is not positive. Give the length of the orbits.")
    return duration


def _read_ranges(section: str, given: Mapping[str, list[str]], names: Sequence[str], scope: Scope) -> np.ndarray:
    """Return the ranges (names, 2) that a section gives, with NaN for a name that it leaves out."""
    ranges = np.full((len(names), 2), np.nan)
    for key, texts in given.items():
        limits = checked_range(f"{section}.{key}", texts, scope)
        ranges[index_of_name(section, key, names)] = limits
    return ranges


def _with_shared_values(starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the starts (orbits, n) with the same further values (k,) after each."""
    return np.hstack([starts, np.tile(values, (len(starts), 1))])
