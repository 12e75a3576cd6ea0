"""Several systems as one, with linear links between their states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.expressions.scope import Scope, checked_name
from rnnsynth.systems.build import build_system, linear_coefficients, position
from rnnsynth.systems.noise import NoiseTerm, is_noisy, source_count
from rnnsynth.systems.rewriting import rewritten
from rnnsynth.systems.system import Part, System, is_timed, supplied


class Layout:
    """Where each member's variables stand in the whole. Member a's state x is named a_x; all share one time."""

    def __init__(self, members: Mapping[str, Any]) -> None:
        def renamed(label: str, names: Sequence[str]) -> list[str]:
            return [name if is_timed(name) else f"{checked_name(label)}_{name}" for name in names]

        self.states = tuple(name for label, member in members.items() for name in renamed(label, member.states))
        inputs = [name for label, member in members.items() for name in renamed(label, member.inputs)]
        self.inputs = (*supplied(inputs), *sorted(set(filter(is_timed, inputs))))
        variables = self.states + self.inputs
        if len(set(variables)) < len(variables):
            raise InputError(f"two variables get the same name in {variables}. Choose other labels.")
        self.columns = [
            [variables.index(name) for name in renamed(label, member.states + member.inputs)]
            for label, member in members.items()
        ]

    def linear_terms(self, own: Sequence[np.ndarray], links: Mapping[str, Any]) -> list[np.ndarray]:
        """E and D of the whole, from each member's [E D] and the links."""
        size, scope = len(self.states), Scope(self.states)
        linear = np.zeros((size, size + len(self.inputs)))
        for block, columns in zip(own, self.columns):
            linear[np.ix_(columns[: len(block)], columns)] = block
        for key, text in links.items():
            row = position("links", key, self.states)
            linear[row, :size] += linear_coefficients(f"links.{key}", str(text), scope, scope.symbols)
        return np.hsplit(linear, [size])

    def noise(self, own: Sequence[Sequence[NoiseTerm]]) -> tuple[NoiseTerm, ...]:
        """Each member keeps Wiener processes of its own."""
        terms: list[NoiseTerm] = []
        for member, columns in zip(own, self.columns):
            first, places = source_count(terms), [*columns, -1]
            terms += [
                NoiseTerm(columns[term.state], first + term.source, term.size, [places[at] for at in term.columns])
                for term in member
            ]
        return tuple(terms)

    def ranges(self, own: Sequence[np.ndarray]) -> np.ndarray:
        ranges = np.full((len(self.states + self.inputs), 2), np.nan)
        for block, columns in zip(own, self.columns):
            ranges[columns] = np.column_stack(
                [np.fmax(ranges[columns], block)[:, 0], np.fmin(ranges[columns], block)[:, 1]]
            )
        return ranges


def stored_system(record: Mapping[str, Any], origin: str) -> System | str:
    """The system that a network file describes, as it was fitted; or the reason why there is none."""
    if not record:
        return "the file does not hold the system"
    if "recording" in record:
        return "the network was fitted to a recording, so there is no true field"
    if record.get("black_box"):
        return "the field is a black box (a Python function), not equations"
    if "coupled" not in record:
        return rewritten(build_system(record, origin))
    listed = record["coupled"].values() if isinstance(record["coupled"], Mapping) else [None]
    if not all(isinstance(part, Mapping) for part in (*listed, record.get("links"))):
        raise InputError(f"{origin}: its list of coupled systems is damaged. Couple the networks again.")
    members = {}
    for label, member in record["coupled"].items():
        system = stored_system(member, origin)
        if isinstance(system, str):
            return system
        members[label] = system
    return _joined(members, record, origin) if members else "the file does not hold the system"


def _joined(members: Mapping[str, System], record: Mapping[str, Any], origin: str) -> System:
    layout, systems = Layout(members), list(members.values())
    coupling, additive = layout.linear_terms([np.hstack([s.coupling, s.additive]) for s in systems], record["links"])
    parts = tuple(
        Part(part.field, [columns[column] for column in part.columns], part.size)
        for system, columns in zip(systems, layout.columns)
        for part in system.parts
    )
    start = np.concatenate([system.initial_states[0] for system in systems])[None]
    ranges, duration = layout.ranges([system.ranges for system in systems]), min(s.duration for s in systems)
    exact = {label: system.unfolded or system for label, system in members.items()}
    unfolded = next((reason for reason in exact.values() if isinstance(reason, str)), None)
    known = {label: system for label, system in exact.items() if isinstance(system, System)}
    return System(
        "coupled", layout.states, layout.inputs, parts, coupling, additive, ranges, start, duration,
        {name: signal for s in systems for name, signal in s.signals.items() if is_timed(name)},
        spec=record, origin=origin, noise=layout.noise([system.noise for system in systems]),
        unfolded=unfolded or (_joined(known, record, origin) if any(s.unfolded for s in systems) else None),
    )  # fmt: skip


def stored_noise(record: Mapping[str, Any], states: Sequence[str], origin: str) -> tuple[NoiseTerm, ...]:
    """The noise of the system in a network file. It is known even where the field is a Python function."""
    if not is_noisy(record):
        return ()
    if record.get("black_box"):
        spec = {key: value for key, value in record.items() if key != "black_box"}
        record = spec | {"equations": dict.fromkeys(states, "0")}
    system = stored_system(record, origin)
    if isinstance(system, str):
        raise InputError(f"{origin}: its noise cannot be read, as {system}. Simulate it without noise.")
    return system.noise
