"""The problem of a coupled network: its members' equations side by side, with linear links between their states."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rnnsynth.expressions.scope import Scope
from rnnsynth.systems.declarations import position
from rnnsynth.systems.noise import joined_noise
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.parsing import linear_coefficients
from rnnsynth.systems.signals import TIME, Signal
from rnnsynth.systems.treatments import Case, Treatment
from rnnsynth.truth.problem import Problem, delay_inputs


def _variables(label: str, member: Problem) -> list[str]:
    """The names in the whole of the variables of the member's ODE. All members share one time."""
    names = [f"{label}_{name}" for name in member.states + member.named]
    for lag in member.lags:
        names += delay_inputs(replace(lag, variable=f"{label}_{lag.variable}"))
    if TIME in member.ode.inputs:
        names.append(TIME)
    return names


def _links(links: Mapping[str, str], states: tuple[str, ...], aliases: Mapping[str, str]) -> np.ndarray:
    """(n, n): what the links add to the rates."""
    other_names = {alias: state for alias, state in aliases.items() if state in states}
    names = [*states, *other_names]
    columns = [states.index(other_names.get(name, name)) for name in names]
    scope = Scope(names)
    matrix = np.zeros((len(states), len(states)))
    for key, text in links.items():
        row = columns[position("links", key, names)]
        np.add.at(matrix[row], columns, linear_coefficients(f"links.{key}", str(text), scope, scope.symbols))
    return matrix


def _joined_ode(members: Mapping[str, Problem], links: Mapping[str, str], aliases: Mapping[str, str]) -> Ode:
    odes = [member.ode for member in members.values()]
    own_names = [_variables(label, member) for label, member in members.items()]
    states = tuple(name for names, ode in zip(own_names, odes) for name in names[: ode.size])
    inputs = dict.fromkeys(name for names, ode in zip(own_names, odes) for name in names[ode.size :])
    columns = {name: column for column, name in enumerate([*states, *inputs])}
    places = [[columns[name] for name in names] for names in own_names]
    coupling = _links(links, states, aliases)
    for ode, own_places in zip(odes, places):
        coupling[np.ix_(own_places[: ode.size], own_places[: ode.size])] += ode.coupling
    return Ode(
        states=states,
        inputs=tuple(inputs),
        parts=tuple(part.moved(own_places) for ode, own_places in zip(odes, places) for part in ode.parts),
        coupling=coupling,
        additive=np.zeros((len(states), len(inputs))),
        noise=joined_noise([ode.noise for ode in odes], places),
    )


def joined_problem(
    members: Mapping[str, Problem], links: Mapping[str, str], aliases: Mapping[str, str], place: str
) -> Problem:
    """Member a's variable x is named a_x. Its one case starts from each member's first start."""
    ode = _joined_ode(members, links, aliases)
    named, supplied, events, lags, state_ranges, input_ranges = [], [], [], [], [], []
    defaults: dict[str, float] = {}
    signals: dict[str, Signal] = {}
    for label, member in members.items():
        named += [f"{label}_{name}" for name in member.named]
        supplied += [f"{label}_{name}" for name in member.supplied]
        events += [event.labelled(label) for event in member.events]
        lags += [replace(lag, variable=f"{label}_{lag.variable}") for lag in member.lags]
        defaults |= {f"{label}_{name}": value for name, value in member.defaults.items()}
        signals |= {f"{label}_{name}": signal for name, signal in member.cases[0].treatment.signals.items()}
        state_ranges.append(member.ranges[: member.ode.size])
        input_ranges.append(member.ranges[member.ode.size :])
    start = np.concatenate([member.initial_states[0] for member in members.values()])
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
        cases=(Case("", start[None], Treatment(signals)),),
        listed=ode.size,
        spec={"smoothing": min(widths)} if widths else {},
        place=place,
    )
