"""The user's problem: their states, equations, inputs, lags, events, noise and conditions, just as they are written."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.systems.events import Event
from rnnsynth.systems.lags import Lag, longest_lags
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.treatments import Case, Controls


def delay_inputs(lag: Lag) -> tuple[str, str, str]:
    """The names of the inputs s, w and p, through which the field reads a delayed value as s + w (x - p).

    Usually w is 0, and s is the variable x as it was one lag ago. `method_of_steps.py` explains the rest.
    """
    return lag.name(), f"{lag.name()} weight", f"{lag.name()} guess"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem:
    """The data of a `rnnsynth.System`."""

    name: str
    inputs: tuple[str, ...]  # as users are told them: the named ones, and then the terms in t
    duration: float
    ode: Ode  # one field of all states. Its inputs are the named ones, three for each lag, and t if that occurs
    named: tuple[str, ...]  # the inputs, the varied parameters, and the other parameters that events set
    supplied: tuple[str, ...]  # those of them that take a signal
    defaults: Mapping[str, float]  # the spec's value of each varied or set parameter
    ranges: np.ndarray  # (states + named, 2); NaN where the spec gives none
    events: tuple[Event, ...]
    lags: tuple[Lag, ...]
    cases: tuple[Case, ...]  # the spec's own orbits, and then its conditions
    listed: int  # how many states a start must give. A forcing, and a parameter that is a state, have their own start
    spec: Mapping[str, Any]  # what it was built from, which network files keep
    place: str  # how messages name it

    def __repr__(self) -> str:
        return f"System({self.name!r}, states={self.states}, inputs={self.inputs})"

    @property
    def states(self) -> tuple[str, ...]:
        return self.ode.states

    @property
    def initial_states(self) -> np.ndarray:
        """(orbits, states)."""
        return self.cases[0].starts

    @property
    def varied(self) -> tuple[str, ...]:
        return tuple(name for name in self.supplied if name in self.defaults)

    @property
    def controls(self) -> Controls:
        return Controls(
            owner="system",
            states=self.states,
            further_starts=self.initial_states[0, self.listed :],
            named=self.named,
            supplied=self.supplied,
            varied=self.varied,
            events=self.events,
            lags=longest_lags(self.lags),
            spec=self.spec,
        )

    def condition(self, name: str) -> Case:
        conditions = {case.name: case for case in self.cases[1:]}
        if not isinstance(name, str) or name not in conditions:
            raise InputError(f"condition: the spec has none named {quote(name)}. {suggestion(str(name), conditions)}")
        return conditions[name]
