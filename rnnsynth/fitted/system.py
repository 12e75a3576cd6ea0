"""A system as the trainers and the proofs see it: a plain driven ODE, with the way back to the user's states."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rnnsynth.errors import Unavailable
from rnnsynth.expressions.program import Program
from rnnsynth.fitted.rewrites.base import Rewrite
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.signals import Drive, Formula, Signal, sweep
from rnnsynth.systems.treatments import Case, Treatment
from rnnsynth.truth.problem import Problem


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FittedSystem(Ode):
    """Its states are a network's outputs, and then any latent states. Users never see it."""

    name: str
    ranges: np.ndarray  # (n + inputs, 2); NaN where the range is to be found from the orbits
    initial_states: np.ndarray  # (orbits, outputs), before any events: see `starts`
    duration: float
    place: str  # how messages name it
    signals: Mapping[str, Program] = dataclasses.field(default_factory=dict)  # the spec's, and the terms in t
    treatment: Treatment = Treatment()  # what replaces the spec's own, as under one of its conditions
    rewrites: tuple[Rewrite, ...] = ()  # that lead here from the user's problem
    unfolded: "FittedSystem | Unavailable | None" = None  # for proofs, if a constant such as sqrt(2) was rounded
    source: Problem | None = None  # the user's problem. A coupled network's system has none

    @property
    def problem(self) -> Problem:
        assert self.source, "only a system that is fitted from a spec is trained and judged"
        return self.source

    @property
    def spec(self) -> Mapping[str, Any]:
        return self.source.spec if self.source else {}

    @property
    def tolerance(self) -> float | None:
        return self.spec.get("tolerance")

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of_fitted(self.states, self.inputs, self.rewrites)

    @property
    def output_count(self) -> int:
        """How many of the states stand for the user's."""
        return len(self.coordinates.outputs)

    @property
    def latent_blocks(self) -> list[slice]:
        return [block.columns for block in self.coordinates.latent]

    @cached_property
    def _drive(self) -> Drive:
        return self.coordinates.drive(supplied_signals(self), self.duration, self.treatment.events)

    def starts(self, drive: Drive | None = None) -> np.ndarray:
        """(orbits, n): the first rows of its orbits, by default under its own drive."""
        return self.coordinates.first_states(self.initial_states, drive or self._drive, 0.0, self.treatment.history)

    def treated(self, treatment: Treatment) -> "FittedSystem":
        """With whatever the treatment gives in place of its own."""
        unfolded = self.unfolded.treated(treatment) if isinstance(self.unfolded, FittedSystem) else self.unfolded
        return replace(self, treatment=self.treatment.changed_by(treatment), unfolded=unfolded)

    def under(self, case: Case) -> "FittedSystem":
        """With that case's orbits in place of the spec's."""
        return replace(self.treated(case.treatment), initial_states=self.coordinates.forward(case.starts))

    @cached_property
    def conditions(self) -> dict[str, "FittedSystem"]:
        """The system under each of its spec's conditions, by their names."""
        return {case.name: self.under(case) for case in self.source.cases[1:]} if self.source else {}


def supplied_signals(system: FittedSystem) -> dict[str, Signal]:
    """Those of its orbits. An input without one sweeps its range, and a varied parameter is left to its default."""
    coordinates = system.coordinates
    signals: dict[str, Signal] = {}
    for number, (name, (low, high)) in enumerate(zip(coordinates.supplied, system.ranges[system.size :])):
        if name not in coordinates.varied:
            signals[name] = sweep(low, high, system.duration, number)
    signals |= {name: Formula(program) for name, program in system.signals.items()}
    return signals | dict(system.treatment.signals)


def default_drive(system: FittedSystem, replaced: Mapping[str, Signal] | None = None) -> Drive:
    """Its own signals and events, except for the signals that are replaced."""
    return system.treated(Treatment(replaced))._drive if replaced else system._drive
