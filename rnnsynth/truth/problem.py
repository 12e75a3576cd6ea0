"""The user's problem: their states, equations, inputs, lags, events, noise and conditions, just as they are written."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.systems.events import Event
from rnnsynth.systems.lags import Lag, longest_lags
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.signals import Signal, constant
from rnnsynth.systems.treatments import Case, Controls

_ZERO = constant(0.0)
_ONE = constant(1.0)


class DelayInputs(NamedTuple):
    """The names of the three inputs through which a problem's field reads the delayed value of a variable x:

        x(t - lag) = past + weight · (x - guess)

    Usually the weight is 0, and `past` is x as it was one lag ago. `method_of_steps.py` explains the rest.
    """

    past: str
    weight: str
    guess: str

    @staticmethod
    def of(delay: Lag) -> "DelayInputs":
        name = delay.name()
        return DelayInputs(past=name, weight=f"{name} weight", guess=f"{name} guess")

    @property
    def names(self) -> list[str]:
        """The three, in their order among the ODE's inputs."""
        return [self.past, self.weight, self.guess]

    def reading(self, past: Signal) -> dict[str, Signal]:
        """Return the signals under which the delayed value is `past`."""
        return {self.past: past, self.weight: _ZERO, self.guess: _ZERO}

    def reading_corrected(self, past: Signal, guess: Signal) -> dict[str, Signal]:
        """Return the signals under which the delayed value is past + (x - guess)."""
        return {self.past: past, self.weight: _ONE, self.guess: guess}

    def reading_present(self) -> dict[str, Signal]:
        """Return the signals under which the delayed value is x itself, as if the lag were 0."""
        return self.reading_corrected(past=_ZERO, guess=_ZERO)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem:
    """The data of a `rnnsynth.System`."""

    name: str
    inputs: tuple[str, ...]  # as users are told them: the named ones, and then the terms in t
    duration: float
    ode: Ode  # one field of all states. Its inputs are the named ones, `DelayInputs` for each lag, and t if that occurs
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
        """The starts (orbits, states) of the spec's own orbits."""
        return self.cases[0].starts

    @property
    def varied(self) -> tuple[str, ...]:
        """The parameters under `vary`, which take a signal and also have a default."""
        return tuple(name for name in self.supplied if name in self.defaults)

    @property
    def controls(self) -> Controls:
        """What a run of this problem may be given."""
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
        """Return the spec's condition of that name. Raise an InputError if there is none."""
        conditions = {case.name: case for case in self.cases[1:]}
        if not isinstance(name, str) or name not in conditions:
            raise InputError(f"condition: the spec has none named {quote(name)}. {suggestion(str(name), conditions)}")
        return conditions[name]
