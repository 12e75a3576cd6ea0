"""Several systems as one, with linear links between their states."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, Unavailable
from rnnsynth.expressions.scope import Scope, checked_name
from rnnsynth.expressions.syntax import NAME
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.fitted.system import FittedSystem, supplied_signals
from rnnsynth.systems.declarations import position
from rnnsynth.systems.noise import joined_noise
from rnnsynth.systems.parsing import linear_coefficients
from rnnsynth.systems.signals import Formula


class Layout:
    """Where each member's variables stand in the whole. Member a's state x is named a_x; all share one time."""

    def __init__(self, members: Mapping[str, Coordinates]) -> None:
        labelled = [member.labelled(checked_name(label)) for label, member in members.items()]
        timed = sorted({name for member in labelled for name in member.time_terms})
        supplied = [name for member in labelled for name in member.supplied]
        self.coordinates = Coordinates(
            tuple(name for member in labelled for name in member.states),
            (*supplied, *(name for member in labelled for name in member.named if name not in supplied), *timed),
            tuple(dict.fromkeys(rewrite for member in labelled for rewrite in member.rewrites)),
        )
        self.states, self.inputs = self.coordinates.names, self.coordinates.inputs
        variables = self.states + self.inputs
        if len({*variables, *self.coordinates.states}) < len(variables) + len(self.coordinates.changed):
            raise InputError(f"two variables get the same name in {variables}. Choose other labels.")
        self.columns = [[variables.index(name) for name in member.names + member.inputs] for member in labelled]
        self.aliases = _aliases(list(members.values()), labelled, self.coordinates)

    def linear_terms(self, own: Sequence[np.ndarray], links: Mapping[str, Any]) -> list[np.ndarray]:
        """E and D of the whole, from each member's [E D] and the links."""
        size, others = len(self.states), {old: new for old, new in self.aliases.items() if new in self.states}
        names, places = [*self.states, *others], [*range(size), *map(self.states.index, others.values())]
        linear, scope = np.zeros((size, size + len(self.inputs))), Scope(names)
        for block, columns in zip(own, self.columns):
            linear[np.ix_(columns[: len(block)], columns)] = block
        for key, text in links.items():
            row = places[position("links", key, names)]
            np.add.at(linear[row], places, linear_coefficients(f"links.{key}", str(text), scope, scope.symbols))
        return np.hsplit(linear, [size])

    def ranges(self, own: Sequence[np.ndarray]) -> np.ndarray:
        ranges = np.full((len(self.states + self.inputs), 2), np.nan)
        for block, columns in zip(own, self.columns):
            ranges[columns] = np.column_stack(
                [np.fmax(ranges[columns], block)[:, 0], np.fmin(ranges[columns], block)[:, 1]]
            )
        return ranges


def _aliases(members: Sequence[Coordinates], labelled: Sequence[Coordinates], whole: Coordinates) -> dict[str, str]:
    """Older networks have no label on an angle, a logarithm and a name such as x'. Programs may still use those."""
    pairs = [
        pair
        for member, renamed in zip(members, labelled)
        for (old, _), (new, _) in zip(member.placed, renamed.placed)
        if not re.fullmatch(NAME, old.outputs[0])
        for pair in {(old.state, new.state), *zip(old.outputs, new.outputs)}
    ]
    taken = Counter([*(old for old, _ in pairs), *whole.states])
    return {old: new for old, new in sorted(pairs) if taken[old] == 1}


def joined(members: Mapping[str, FittedSystem], links: Mapping[str, str], place: str) -> FittedSystem:
    layout, systems = Layout({label: member.coordinates for label, member in members.items()}), list(members.values())
    coupling, additive = layout.linear_terms([np.hstack([s.coupling, s.additive]) for s in systems], links)
    parts = tuple(part.moved(columns) for system, columns in zip(systems, layout.columns) for part in system.parts)
    start = np.concatenate([system.initial_states[0] for system in systems])[None]
    ranges, duration = layout.ranges([system.ranges for system in systems]), min(s.duration for s in systems)
    signals = {
        (layout.states + layout.inputs)[columns[system.variables.index(name)]]: signal.program
        for system, columns in zip(systems, layout.columns)
        for name, signal in supplied_signals(system).items()
        if isinstance(signal, Formula)
    }
    exact = {label: system.unfolded or system for label, system in members.items()}
    unfolded: FittedSystem | Unavailable | None = next(
        (reason for reason in exact.values() if isinstance(reason, Unavailable)), None
    )
    known = {label: system for label, system in exact.items() if isinstance(system, FittedSystem)}
    if unfolded is None and any(system.unfolded for system in systems):
        unfolded = joined(known, links, place)
    return FittedSystem(
        name="coupled",
        states=layout.states,
        inputs=layout.inputs,
        parts=parts,
        coupling=coupling,
        additive=additive,
        noise=joined_noise([system.noise for system in systems], layout.columns),
        ranges=ranges,
        initial_states=start,
        duration=duration,
        place=place,
        signals=signals,
        rewrites=layout.coordinates.rewrites,
        unfolded=unfolded,
    )
