"""What is done to a system in one run. The user's equations and the network are both given it in this form."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.systems.events import Event
from rnnsynth.systems.signals import Signal


@dataclass(frozen=True, eq=False)
class Treatment:
    """The signals, the events and the history of one run, all under the user's names."""

    # The signals of inputs and of varied parameters. A varied parameter without one keeps its default.
    signals: Mapping[str, Signal] = field(default_factory=dict)
    events: tuple[Event, ...] | None = None  # None stands for the spec's
    # What replaces the spec's history of a delayed variable: times (Q,) -> its values (Q,), or (orbits, Q).
    history: Mapping[str, Signal] = field(default_factory=dict)

    def changed_by(self, other: "Treatment") -> "Treatment":
        """Return this treatment, with whatever the other one gives in place of its own."""
        return Treatment(
            signals={**self.signals, **other.signals},
            events=self.events if other.events is None else other.events,
            history={**self.history, **other.history},
        )


@dataclass(frozen=True, eq=False)
class Case:
    """Orbits that share a treatment: the spec's own, those of one of its conditions, or a drawn trial."""

    name: str  # that of the condition, and otherwise empty
    starts: np.ndarray  # (orbits, n), in the user's states and before any events
    treatment: Treatment

    def holds(self, start: np.ndarray, treatment: Treatment) -> bool:
        """Return whether the orbit from that start (n,) under that treatment is one of this case's."""
        is_treated_alike = (
            _are_same_signals(treatment.signals, self.treatment.signals)
            and _are_same_signals(treatment.history, self.treatment.history)
            and treatment.events == self.treatment.events
        )
        if not is_treated_alike:
            return False
        is_that_start = (self.starts == start).all(axis=1)
        return bool(is_that_start.any())


def _are_same_signals(first: Mapping[str, Signal], second: Mapping[str, Signal]) -> bool:
    """Return whether both hold the very same objects under the same names, as functions cannot be compared by value."""
    return first.keys() == second.keys() and all(first[name] is second[name] for name in first)


@dataclass(frozen=True)
class Controls:
    """What a run may be given. A system and a network each state this, so that one reader checks their arguments."""

    owner: str  # how messages name the system or the network
    states: tuple[str, ...]
    further_starts: np.ndarray  # the first values of the last states, which a start may leave out
    named: tuple[str, ...]  # the inputs and parameters that an event's value may use
    supplied: tuple[str, ...]  # those of them that take a signal
    varied: tuple[str, ...]  # those of the supplied ones that have a default
    events: tuple[Event, ...]  # the spec's
    lags: Mapping[str, float]  # the longest one of each delayed variable
    spec: Mapping[str, Any]
    held: tuple[str, ...] = ()  # the inputs whose samples are kept until the next
    aliases: Mapping[str, str] = field(default_factory=dict)  # other names of some states

    @property
    def set_parameters(self) -> list[str]:
        """The parameters that events alone can change."""
        return [name for name in self.named if name not in self.supplied]


def require_varied(varied: Collection[str], names: Sequence[str] = (), owner: str = "network") -> None:
    """Raise an InputError unless there are `varied` parameters, and all the `names` are among them."""
    for name in names:
        if name not in varied:
            advice = _advice_on_varying(name, varied, owner)
            raise InputError(f"the {owner} has no varied parameter {quote(name)}. {advice}")
    if not varied:
        raise InputError("the network has no varied parameter. Synthesize it from equations, as with --vary mu=0:1.")


def _advice_on_varying(name: str, varied: Collection[str], owner: str) -> str:
    if varied:
        return suggestion(str(name), varied)
    if owner == "network":
        return f"Synthesize it with vary, as in --vary {name}=0:1."
    return "List it under `vary`, or change its value where the system is defined or loaded."
