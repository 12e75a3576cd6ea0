"""All rewrites of one system together: the way between the user's variables and the network's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.rewrites.angle import Angle
from rnnsynth.systems.rewrites.base import Coordinate, Rewrite
from rnnsynth.systems.rewrites.logarithm import Logarithm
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


@dataclass(frozen=True)
class Coordinates:
    states: tuple[str, ...]  # the user's
    inputs: tuple[str, ...]  # those that the user supplies, and then the terms in t
    rewrites: tuple[Rewrite, ...] = ()

    @staticmethod
    def of_outputs(outputs: Sequence[str], inputs: Sequence[str], rewrites: Sequence[Rewrite]) -> "Coordinates":
        """From the network's side."""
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

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(name for coordinate, _ in self.placed for name in coordinate.outputs)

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
    def supplied(self) -> list[str]:
        """The inputs for which the user gives a signal."""
        timed = self.time_terms
        return [name for name in self.inputs if name not in timed]

    @property
    def subject(self) -> str | None:
        """What a figure in the outputs is about, if that is not the user's system in the user's states."""
        changed = [f"{' and '.join(each.outputs)} in place of {each.state}" for each, _ in self.changed]
        smoothed = [f"the system smoothed over {each.width:g}" for each in self.rewrites if isinstance(each, Smoothing)]
        return ", ".join(changed + smoothed) or None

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

    def drive(self, signals: Mapping[str, Signal]) -> Drive:
        """With those signals, and their own for the terms in t and the varied parameters that are not among them."""
        own = {name: term.signal for name, term in self.time_terms.items() if name not in signals}
        own |= {name: constant(each.default) for name, each in self.varied.items()}
        return Drive(self.inputs, {**own, **signals})

    def forward(self, states: Any, library: Any = np) -> Any:
        """(..., states) -> (..., outputs), by NumPy or by torch."""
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
            return outputs
        pairs = zip(self.placed, starts.T)
        return np.stack([each.restore_orbits(outputs[..., columns], start) for (each, columns), start in pairs], -1)

    def forward_box(self, limits: np.ndarray) -> np.ndarray:
        """(states, 2) -> (outputs, 2)."""
        return np.concatenate([each.forward_limits(pair) for (each, _), pair in zip(self.placed, limits)])

    def restore_box(self, limits: np.ndarray) -> np.ndarray:
        """(outputs + inputs, 2) -> (states + inputs, 2)."""
        states = [each.restore_limits(limits[columns]) for each, columns in self.placed]
        return np.vstack([*states, limits[len(self.outputs) :]])
