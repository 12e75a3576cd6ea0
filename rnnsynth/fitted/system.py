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
    """The ODE that a network is fitted to, with its orbits' starts and signals. Users never see it.

    Its n states are a network's outputs, and then any latent states. `coordinates` maps between them and the user's.
    """

    name: str
    ranges: np.ndarray  # (n + inputs, 2); NaN where the range is to be found from the orbits
    initial_states: np.ndarray  # (orbits, outputs), before any events: see `starts`
    duration: float
    place: str  # how messages name it
    signals: Mapping[str, Program] = dataclasses.field(default_factory=dict)  # the spec's, and the terms in t
    treatment: Treatment = Treatment()  # what replaces the spec's own, as under one of its conditions
    rewrites: tuple[Rewrite, ...] = ()  # that lead here from the user's problem
    # The same system for proofs, in which a constant such as sqrt(2) is not rounded. None if no constant was.
    unfolded: "FittedSystem | Unavailable | None" = None
    source: Problem | None = None  # the user's problem. A coupled network's system has none

    @property
    def problem(self) -> Problem:
        """The user's problem, for code that only ever gets a system which has one."""
        assert self.source, "only a system that is fitted from a spec is trained and judged"
        return self.source

    @property
    def spec(self) -> Mapping[str, Any]:
        """The keys of the user's spec. A coupled network's system has none."""
        return self.source.spec if self.source else {}

    @property
    def tolerance(self) -> float | None:
        """The error of the field that the spec asks for, if it does."""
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
        """Return the first rows (orbits, n) of its orbits, with the latent states and after any events at t = 0.

        They are those under the `drive`, and by default under its own.
        """
        if drive is None:
            drive = self._drive
        return self.coordinates.first_states(self.initial_states, drive, time=0.0, history=self.treatment.history)

    def treated(self, treatment: Treatment) -> "FittedSystem":
        """Return the system with whatever the treatment gives in place of its own."""
        unfolded = self.unfolded
        if isinstance(unfolded, FittedSystem):
            unfolded = unfolded.treated(treatment)
        return replace(self, treatment=self.treatment.changed_by(treatment), unfolded=unfolded)

    def under(self, case: Case) -> "FittedSystem":
        """Return the system with that case's orbits in place of the spec's."""
        return replace(self.treated(case.treatment), initial_states=self.coordinates.forward(case.starts))

    @cached_property
    def conditions(self) -> dict[str, "FittedSystem"]:
        """The system under each of its spec's conditions, by their names."""
        if self.source is None:
            return {}
        return {case.name: self.under(case) for case in self.source.cases[1:]}


def sweeping_signals(system: FittedSystem) -> dict[str, Signal]:
    """Return a signal that sweeps its range for each supplied input, but for the varied parameters."""
    coordinates = system.coordinates
    input_ranges = system.ranges[system.size :]
    signals: dict[str, Signal] = {}
    for number, name in enumerate(coordinates.supplied):
        if name not in coordinates.varied:
            low, high = input_ranges[number]
            signals[name] = sweep(low, high, system.duration, number)
    return signals


def supplied_signals(system: FittedSystem) -> dict[str, Signal]:
    """Return the signals of the system's orbits: its treatment's, or else the spec's.

    An input without either sweeps its range. A varied parameter without either is left out, and so keeps its default.
    """
    signals = sweeping_signals(system)
    for name, program in system.signals.items():
        signals[name] = Formula(program)
    signals.update(system.treatment.signals)
    return signals


def default_drive(system: FittedSystem, replaced: Mapping[str, Signal] | None = None) -> Drive:
    """Return the drive of the system's own signals and events, except for the signals that are `replaced`."""
    if replaced:
        system = system.treated(Treatment(signals=replaced))
    return system._drive
