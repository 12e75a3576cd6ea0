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
    """All names are the user's. A varied parameter without a signal keeps its default."""

    signals: Mapping[str, Signal] = field(default_factory=dict)  # of inputs and of varied parameters
    events: tuple[Event, ...] | None = None  # None stands for the spec's
    # What replaces the spec's history of a delayed variable: times (Q,) -> its values (Q,), or (orbits, Q).
    history: Mapping[str, Signal] = field(default_factory=dict)

    def changed_by(self, other: "Treatment") -> "Treatment":
        """With whatever the other one gives in place of its own."""
        events = self.events if other.events is None else other.events
        return Treatment({**self.signals, **other.signals}, events, {**self.history, **other.history})


@dataclass(frozen=True, eq=False)
class Case:
    """Orbits that share a treatment: the spec's own, those of one of its conditions, or a drawn trial."""

    name: str  # empty for the spec's own
    starts: np.ndarray  # (orbits, n), in the user's states and before any events
    treatment: Treatment

    def holds(self, start: np.ndarray, treatment: Treatment) -> bool:
        """Whether that is one of its orbits: one of its starts, with its very own signals, events and history."""
        own = self.treatment
        for given, ours in ((treatment.signals, own.signals), (treatment.history, own.history)):
            if given.keys() != ours.keys() or any(given[name] is not ours[name] for name in ours):
                return False
        return treatment.events == own.events and bool((self.starts == start).all(axis=1).any())


@dataclass(frozen=True)
class Controls:
    """What a run may be given. A system and a network each state this, so that one reader checks their arguments."""

    owner: str  # how messages name it
    states: tuple[str, ...]
    further_starts: np.ndarray  # of the last states, which a start may leave out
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
    """That those parameters are among the varied ones; or without names, that there is any."""
    for name in names:
        if name in varied:
            continue
        if varied:
            fix = suggestion(str(name), varied)
        elif owner == "network":
            fix = f"Synthesize it with vary, as in --vary {name}=0:1."
        else:
            fix = "List it under `vary`, or change its value where the system is defined or loaded."
        raise InputError(f"the {owner} has no varied parameter {quote(name)}. {fix}")
    if not varied:
        raise InputError("the network has no varied parameter. Synthesize it from equations, as with --vary mu=0:1.")
