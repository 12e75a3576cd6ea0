"""All rewrites of one system together: the way between the user's variables and the network's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.events import Event
from rnnsynth.systems.rewrites.angle import Angle
from rnnsynth.systems.rewrites.base import Coordinate, Rewrite
from rnnsynth.systems.rewrites.logarithm import Logarithm
from rnnsynth.systems.rewrites.memory import Memory
from rnnsynth.systems.rewrites.schedule import Schedule, SetParameter, carried_out
from rnnsynth.systems.rewrites.smoothing import Smoothing
from rnnsynth.systems.rewrites.time_term import TimeTerm
from rnnsynth.systems.rewrites.varied import Varied
from rnnsynth.systems.signals import Drive, Signal, constant

_ON_THE_CIRCLE = 0.1  # a robust network's circle is off by a few per cent

# The keys of a spec that list states, and the coordinate that each gives them.
COORDINATES: dict[str, type[Coordinate]] = {"angles": Angle, "logarithms": Logarithm}


def requested_rewrites(spec: Mapping[str, Any]) -> tuple[Rewrite, ...]:
    """Those that the keys of a checked spec ask for."""
    found = [kind(normalize(state)) for key, kind in COORDINATES.items() for state in spec.get(key, ())]
    if not spec.get("smoothing"):
        return tuple(found)
    widths = tuple((str(text), float(width)) for text, width in spec.get("smoothing_of", {}).items())
    return *found, Smoothing(float(spec["smoothing"]), widths)


class PlacedMemory(NamedTuple):
    memory: Memory
    signal: str  # the output or the input that it holds
    columns: slice  # among the outputs. The first is the delayed value


def _placed_memories(rewrites: Sequence[Rewrite], first: int) -> list[PlacedMemory]:
    """From that column on. An angle has two outputs, and so two memories."""
    changed, found = {each.state: each.outputs for each in rewrites if isinstance(each, Coordinate)}, []
    for memory in (each for each in rewrites if isinstance(each, Memory)):
        for signal in changed.get(memory.variable, [memory.variable]):
            found.append(PlacedMemory(memory, signal, slice(first, first := first + memory.order)))
    return found


@dataclass(frozen=True)
class Coordinates:
    """The outputs are the states of the fitted system. The first `visible` of them stand for the user's states. Any
    others are the memories of its delays, which are latent: users neither give nor get them."""

    states: tuple[str, ...]  # the user's
    inputs: tuple[str, ...]  # those that the user supplies, then those that events alone set, and then the terms in t
    rewrites: tuple[Rewrite, ...] = ()

    @staticmethod
    def of_outputs(outputs: Sequence[str], inputs: Sequence[str], rewrites: Sequence[Rewrite]) -> "Coordinates":
        """From the network's side."""
        outputs = outputs[: len(outputs) - sum(each.memory.order for each in _placed_memories(rewrites, 0))]
        owners = {name: each.state for each in rewrites if isinstance(each, Coordinate) for name in each.outputs}
        states = dict.fromkeys(owners.get(name, name) for name in outputs) if owners else outputs
        return Coordinates(tuple(states), tuple(inputs), tuple(rewrites))

    @cached_property
    def placed(self) -> list[tuple[Coordinate, slice]]:
        """Each state's coordinate, with its columns among the outputs."""
        changed, found, column = {each.state: each for each in self.rewrites if isinstance(each, Coordinate)}, [], 0
        for coordinate in (changed.get(state, Coordinate(state)) for state in self.states):
            found.append((coordinate, slice(column, column := column + len(coordinate.outputs))))
        return found

    @property
    def visible(self) -> int:
        return self.placed[-1][1].stop

    @cached_property
    def memories(self) -> list[PlacedMemory]:
        return _placed_memories(self.rewrites, self.visible)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        latent = (name for memory, signal, _ in self.memories for name in memory.outputs(signal))
        return *(name for coordinate, _ in self.placed for name in coordinate.outputs), *latent

    @property
    def fitted(self) -> list[int]:
        """The columns of the outputs and inputs on which the fit depends: of each memory, the delayed value alone."""
        delayed, n = (each.columns.start for each in self.memories), len(self.outputs)
        return [*range(self.visible), *delayed, *range(n, n + len(self.inputs))]

    @property
    def changed(self) -> list[tuple[Coordinate, slice]]:
        """Those of `placed` that are not the state itself."""
        return [(coordinate, columns) for coordinate, columns in self.placed if type(coordinate) is not Coordinate]

    @property
    def circles(self) -> list[slice]:
        return [columns for coordinate, columns in self.placed if isinstance(coordinate, Angle)]

    @property
    def smoothing(self) -> Smoothing | None:
        return next((each for each in self.rewrites if isinstance(each, Smoothing)), None)

    @property
    def time_terms(self) -> dict[str, TimeTerm]:
        """By the names of their inputs."""
        return {each.text: each for each in self.rewrites if isinstance(each, TimeTerm)}

    @property
    def varied(self) -> dict[str, Varied]:
        """By the names of their inputs, which are among the supplied ones."""
        return {each.name: each for each in self.rewrites if isinstance(each, Varied) and each.name in self.inputs}

    @property
    def set_parameters(self) -> dict[str, SetParameter]:
        return {each.name: each for each in self.rewrites if isinstance(each, SetParameter)}

    @cached_property
    def events(self) -> tuple[Event, ...]:
        return tuple(event for each in self.rewrites if isinstance(each, Schedule) for event in each.events)

    @property
    def named(self) -> list[str]:
        """The inputs that the equations call by name, which is all but the terms in t."""
        timed = self.time_terms
        return [name for name in self.inputs if name not in timed]

    @property
    def supplied(self) -> list[str]:
        """The inputs for which the user gives a signal."""
        scheduled = self.set_parameters
        return [name for name in self.named if name not in scheduled]

    @property
    def subject(self) -> str | None:
        """What a figure in the outputs is about, if that is not the user's system in the user's states."""
        changed = [f"{' and '.join(each.outputs)} in place of {each.state}" for each, _ in self.changed]
        smoothed = [f"the system smoothed over {each.width:g}" for each in self.rewrites if isinstance(each, Smoothing)]
        finite = ["the system with a finite memory in place of each delay"] * bool(self.memories)
        return ", ".join(changed + smoothed + finite) or None

    def tangents(self, outputs: np.ndarray) -> np.ndarray:
        """(N, outputs) -> (N, outputs, states): unit vectors along which the outputs move as each state does."""
        found = np.zeros((*outputs.shape, len(self.states)))
        for state, (coordinate, columns) in enumerate(self.placed):
            found[:, columns, state] = coordinate.tangent(outputs[:, columns])
        return found

    def stand_for_states(self, outputs: np.ndarray) -> np.ndarray:
        """(N,): false for a point that is no state of the user's, such as the centre of an angle's circle."""
        radii = np.reshape(
            [np.linalg.norm(outputs[:, circle], axis=1) for circle in self.circles], (len(self.circles), len(outputs))
        )
        return (np.abs(radii - 1) < _ON_THE_CIRCLE).all(axis=0)

    def labelled(self, label: str) -> "Coordinates":
        """As they are named once the network is the member `label` of a coupled one."""
        inputs = tuple(name if name in self.time_terms else f"{label}_{name}" for name in self.inputs)
        rewrites = tuple(rewrite.labelled(label) for rewrite in self.rewrites)
        return Coordinates(tuple(f"{label}_{name}" for name in self.states), inputs, rewrites)

    def drive(self, signals: Mapping[str, Signal], duration: float) -> Drive:
        """With those signals, with their own for the inputs that are not among them, and with the events up to then."""
        own = {name: term.signal for name, term in self.time_terms.items() if name not in signals}
        own |= {name: constant(each.default) for name, each in self.varied.items()}
        own |= {name: constant(each.start) for name, each in self.set_parameters.items() if not each.is_state}
        if not self.events:
            return Drive(self.inputs, {**own, **signals})
        held, jumps = carried_out(self.events, dict(zip(self.states, self.placed)), {**own, **signals}, duration)
        return Drive(self.inputs, {**own, **signals, **held}, jumps)

    def forward(self, states: Any, library: Any = np) -> Any:
        """(..., states) -> (..., visible), by NumPy or by torch."""
        entries = []
        for column, (coordinate, _) in enumerate(self.placed):
            coordinate.check_start(states[..., column])
            entries += coordinate.forward(states[..., column], library)
        return library.stack(entries, -1)

    def restore(self, outputs: Any, library: Any = np) -> Any:
        """(..., outputs) -> (..., states)."""
        return library.stack([each.restore(outputs[..., columns], library) for each, columns in self.placed], -1)

    def restore_orbits(self, outputs: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """(orbits, times, outputs) -> (orbits, times, states), for orbits from the (orbits, states) starts."""
        if not self.changed:
            return outputs[..., : self.visible]
        pairs = zip(self.placed, starts.T)
        return np.stack([each.restore_orbits(outputs[..., columns], start) for (each, columns), start in pairs], -1)

    def forward_box(self, limits: np.ndarray) -> np.ndarray:
        """(states, 2) -> (outputs, 2)."""
        return np.concatenate([each.forward_limits(pair) for (each, _), pair in zip(self.placed, limits)])

    def with_memory_box(self, limits: np.ndarray) -> np.ndarray:
        """(outputs + inputs, 2), widened so that a memory can hold any past within the limits of its signal. Its high
        coefficients are tiny along a smooth orbit, which makes those no scale for an error."""
        limits = limits.copy()
        for _, signal, columns in self.memories:
            pair = limits[[columns.start, (self.outputs + self.inputs).index(signal)]]
            low, high = np.fmin(*pair)[0], np.fmax(*pair)[1]
            limits[columns], limits[columns.start] = [(low - high) / 2, (high - low) / 2], [low, high]
        return limits

    def restore_box(self, limits: np.ndarray) -> np.ndarray:
        """(visible + others, 2) -> (states + others, 2)."""
        states = [each.restore_limits(limits[columns]) for each, columns in self.placed]
        return np.vstack([*states, limits[self.visible :]])
