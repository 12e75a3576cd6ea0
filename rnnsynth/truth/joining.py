"""The problem of a coupled network: its members' equations side by side, with linear links between their states.

The variable x of the member with the label a is named a_x in the whole. All members share one time. The network's own
side is joined by `fitted/joining.py`, which this module checks and so does not use.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from rnnsynth.expressions.scope import Scope
from rnnsynth.systems.lags import Lag
from rnnsynth.systems.names import index_of_name
from rnnsynth.systems.noise import joined_noise
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.parsing import linear_coefficients
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.treatments import Case, Treatment
from rnnsynth.truth.problem import DelayInputs, Problem


def joined_problem(
    members: Mapping[str, Problem], links: Mapping[str, str], aliases: Mapping[str, str], place: str
) -> Problem:
    """Return the members, which are given by their labels, as one problem.

    `links` gives the text of what is added to some states' rates, and `aliases` other names that it may use for the
    states. The problem's one case starts from each member's first start.
    """
    ode = _joined_ode(members, links, aliases)

    named = []
    supplied = []
    events = []
    lags = []
    defaults = {}
    for label, member in members.items():
        named += _labelled_names(label, member.named)
        supplied += _labelled_names(label, member.supplied)
        events += [event.labelled(label) for event in member.events]
        lags += _labelled_lags(label, member)
        for name, value in member.defaults.items():
            defaults[f"{label}_{name}"] = value

    state_ranges = [member.ranges[: member.ode.size] for member in members.values()]
    input_ranges = [member.ranges[member.ode.size :] for member in members.values()]
    widths = [member.spec["smoothing"] for member in members.values() if "smoothing" in member.spec]

    return Problem(
        name="coupled",
        inputs=tuple(named),
        duration=min(member.duration for member in members.values()),
        ode=ode,
        named=tuple(named),
        supplied=tuple(supplied),
        defaults=defaults,
        ranges=np.vstack(state_ranges + input_ranges),
        events=tuple(events),
        lags=tuple(lags),
        cases=(_joined_case(members),),
        listed=ode.size,
        spec={"smoothing": min(widths)} if widths else {},
        place=place,
    )


def _joined_case(members: Mapping[str, Problem]) -> Case:
    """Return the orbit from each member's first start, under the signals of each member's spec."""
    signals = {}
    for label, member in members.items():
        for name, signal in member.cases[0].treatment.signals.items():
            signals[f"{label}_{name}"] = signal
    start = np.concatenate([member.initial_states[0] for member in members.values()])
    return Case(name="", starts=start[None], treatment=Treatment(signals=signals))


def _joined_ode(members: Mapping[str, Problem], links: Mapping[str, str], aliases: Mapping[str, str]) -> Ode:
    """Return the ODE that has each member's field as a part, and the links in its matrix E."""
    odes = [member.ode for member in members.values()]
    names_by_member = [_labelled_variables(label, member) for label, member in members.items()]

    states = []
    inputs = []
    for ode, names in zip(odes, names_by_member):
        states += names[: ode.size]
        inputs += names[ode.size :]
    inputs = list(dict.fromkeys(inputs))  # t may have come from several members
    columns = {name: column for column, name in enumerate(states + inputs)}

    coupling = _link_matrix(links, states, aliases)
    parts = []
    places_by_member = []
    for ode, names in zip(odes, names_by_member):
        places = [columns[name] for name in names]
        state_places = places[: ode.size]
        coupling[np.ix_(state_places, state_places)] += ode.coupling
        parts += [part.moved(places) for part in ode.parts]
        places_by_member.append(places)

    return Ode(
        states=tuple(states),
        inputs=tuple(inputs),
        parts=tuple(parts),
        coupling=coupling,
        additive=np.zeros((len(states), len(inputs))),
        noise=joined_noise([ode.noise for ode in odes], places_by_member),
    )


def _link_matrix(links: Mapping[str, str], states: list[str], aliases: Mapping[str, str]) -> np.ndarray:
    """Return the matrix (n, n) by which the links add to the rates."""
    state_aliases = {alias: state for alias, state in aliases.items() if state in states}
    names = [*states, *state_aliases]
    columns = [states.index(state_aliases.get(name, name)) for name in names]
    scope = Scope(names)

    matrix = np.zeros((len(states), len(states)))
    for key, text in links.items():
        row = columns[index_of_name("links", key, names)]
        coefficients = linear_coefficients(f"links.{key}", str(text), scope, scope.symbols)
        np.add.at(matrix[row], columns, coefficients)  # since a state and its alias share a column
    return matrix


def _labelled_variables(label: str, member: Problem) -> list[str]:
    """Return the names that the variables of the member's ODE have in the whole."""
    names = _labelled_names(label, member.states + member.named)
    for delay in _labelled_lags(label, member):
        names += DelayInputs.of(delay).names
    if TIME in member.ode.inputs:
        names.append(TIME)
    return names


def _labelled_names(label: str, names: Iterable[str]) -> list[str]:
    return [f"{label}_{name}" for name in names]


def _labelled_lags(label: str, member: Problem) -> list[Lag]:
    return [replace(delay, variable=f"{label}_{delay.variable}") for delay in member.lags]
