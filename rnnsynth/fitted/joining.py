"""Several systems as one, with linear links between their states.

Each member keeps its parts of R in q' = R(q, u) + E q + D u. The links are added to E, so nothing is fitted anew.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, Unavailable
from rnnsynth.expressions.program import Program
from rnnsynth.expressions.scope import Scope, checked_name
from rnnsynth.expressions.syntax import NAME
from rnnsynth.fitted.rewrites.base import Rewrite
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.fitted.system import FittedSystem, supplied_signals
from rnnsynth.systems.names import index_of_name
from rnnsynth.systems.noise import joined_noise
from rnnsynth.systems.parsing import linear_coefficients
from rnnsynth.systems.signals import Formula


class Layout:
    """Where each member's variables stand in the whole. Member a's state x is named a_x, and all share one time."""

    def __init__(self, members: Mapping[str, Coordinates]) -> None:
        """The members are given by their labels."""
        labelled = [member.labelled(checked_name(label)) for label, member in members.items()]
        self.coordinates = _joined_coordinates(labelled)
        self.states = self.coordinates.names  # the outputs, and then the latent states
        self.inputs = self.coordinates.inputs
        self.variables = self.states + self.inputs

        # A state that is fitted in other coordinates has its own name besides those of its outputs.
        distinct_names = {*self.variables, *self.coordinates.states}
        if len(distinct_names) < len(self.variables) + len(self.coordinates.changed):
            raise InputError(f"two variables get the same name in {self.variables}. Choose other labels.")

        self.columns: list[list[int]] = []  # of each member's states and inputs, among the whole's
        for member in labelled:
            self.columns.append([self.variables.index(name) for name in member.names + member.inputs])
        self.aliases = _aliases(list(members.values()), labelled, self.coordinates)

    def linear_terms(self, own: Sequence[np.ndarray], links: Mapping[str, Any]) -> list[np.ndarray]:
        """Return E (n, n) and D (n, k) of the whole, from each member's `own` [E D] and the links.

        `links` gives the text of what is added to some states' rates.
        """
        n = len(self.states)
        matrix = np.zeros((n, len(self.variables)))
        for block, columns in zip(own, self.columns):
            rows = columns[: len(block)]
            matrix[np.ix_(rows, columns)] = block

        # A link may call a state by its name or by its alias.
        state_aliases = {alias: name for alias, name in self.aliases.items() if name in self.states}
        names = [*self.states, *state_aliases]
        columns_of_names = [*range(n), *map(self.states.index, state_aliases.values())]
        scope = Scope(names)
        for key, text in links.items():
            row = columns_of_names[index_of_name("links", key, names)]
            coefficients = linear_coefficients(f"links.{key}", str(text), scope, scope.symbols)
            np.add.at(matrix[row], columns_of_names, coefficients)
        return np.hsplit(matrix, [n])

    def ranges(self, own: Sequence[np.ndarray]) -> np.ndarray:
        """Return the ranges (n + k, 2) of the whole, from each member's `own`. NaN stands for no limit.

        A term in t that several members share gets the range that is common to all of them.
        """
        ranges = np.full((len(self.variables), 2), np.nan)
        for member_ranges, columns in zip(own, self.columns):
            ranges[columns, 0] = np.fmax(ranges[columns, 0], member_ranges[:, 0])
            ranges[columns, 1] = np.fmin(ranges[columns, 1], member_ranges[:, 1])
        return ranges


def _joined_coordinates(labelled: Sequence[Coordinates]) -> Coordinates:
    """Return the coordinates of the whole, with its inputs in the order that `Coordinates` asks for."""
    states: list[str] = []
    supplied: list[str] = []
    named: list[str] = []
    time_terms: set[str] = set()
    rewrites: list[Rewrite] = []
    for member in labelled:
        states += member.states
        supplied += member.supplied
        named += member.named
        time_terms.update(member.time_terms)
        rewrites += member.rewrites

    set_by_events = [name for name in named if name not in supplied]
    return Coordinates(
        states=tuple(states),
        inputs=(*supplied, *set_by_events, *sorted(time_terms)),
        rewrites=tuple(dict.fromkeys(rewrites)),  # a term in t may have come from several members
    )


def _aliases(members: Sequence[Coordinates], labelled: Sequence[Coordinates], whole: Coordinates) -> dict[str, str]:
    """Return the labelled name for each bare name that a program may still use, where that has only one meaning.

    Older networks have no label on an angle, a logarithm and a name such as x'.
    """
    pairs: list[tuple[str, str]] = []  # each bare name, with the labelled one
    for member, labelled_member in zip(members, labelled):
        for (bare, _), (with_label, _) in zip(member.placed, labelled_member.placed):
            if not re.fullmatch(NAME, bare.outputs[0]):
                pairs += {(bare.state, with_label.state), *zip(bare.outputs, with_label.outputs)}

    meanings = Counter(bare_name for bare_name, _ in pairs)
    meanings.update(whole.states)
    return {bare_name: name for bare_name, name in sorted(pairs) if meanings[bare_name] == 1}


def joined(members: Mapping[str, FittedSystem], links: Mapping[str, str], place: str) -> FittedSystem:
    """Return the members, which are given by their labels, as one system. It starts from each one's first start."""
    systems = list(members.values())
    layout = Layout({label: member.coordinates for label, member in members.items()})
    coupling, additive = layout.linear_terms([system.linear_terms for system in systems], links)

    parts = []
    for system, columns in zip(systems, layout.columns):
        parts += [part.moved(columns) for part in system.parts]
    start = np.concatenate([system.initial_states[0] for system in systems])

    return FittedSystem(
        name="coupled",
        states=layout.states,
        inputs=layout.inputs,
        parts=tuple(parts),
        coupling=coupling,
        additive=additive,
        noise=joined_noise([system.noise for system in systems], layout.columns),
        ranges=layout.ranges([system.ranges for system in systems]),
        initial_states=start[None],
        duration=min(system.duration for system in systems),
        place=place,
        signals=_joined_signals(systems, layout),
        rewrites=layout.coordinates.rewrites,
        unfolded=_joined_unfolded(members, links, place),
    )


def _joined_signals(systems: Sequence[FittedSystem], layout: Layout) -> dict[str, Program]:
    """Return the members' signals that are programs of t, by their inputs' names in the whole."""
    programs = {}
    for system, columns in zip(systems, layout.columns):
        for name, signal in supplied_signals(system).items():
            if isinstance(signal, Formula):
                column = columns[system.variables.index(name)]
                programs[layout.variables[column]] = signal.program
    return programs


def _joined_unfolded(
    members: Mapping[str, FittedSystem], links: Mapping[str, str], place: str
) -> FittedSystem | Unavailable | None:
    """Return the whole with no constant rounded, or None if no member has rounded one. See `FittedSystem.unfolded`."""
    if all(member.unfolded is None for member in members.values()):
        return None

    exact_members = {}
    for label, member in members.items():
        if isinstance(member.unfolded, Unavailable):
            return member.unfolded
        exact_members[label] = member.unfolded or member
    return joined(exact_members, links, place)
