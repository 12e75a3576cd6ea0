"""All rewrites of one system together: the way between the user's variables and the network's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from rnnsynth.expressions.syntax import normalize
from rnnsynth.fitted.rewrites.angle import Angle
from rnnsynth.fitted.rewrites.base import Coordinate, Rewrite
from rnnsynth.fitted.rewrites.logarithm import Logarithm
from rnnsynth.fitted.rewrites.memory import LatentBlock, Memory
from rnnsynth.fitted.rewrites.schedule import Schedule, SetParameter
from rnnsynth.fitted.rewrites.smoothing import Smoothing
from rnnsynth.fitted.rewrites.time_term import TimeTerm
from rnnsynth.fitted.rewrites.varied import Varied
from rnnsynth.systems.events import Event
from rnnsynth.systems.lags import longest_lags
from rnnsynth.systems.signals import Drive, Signal

Kind = TypeVar("Kind", bound=Rewrite)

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
    """The fitted system's states are the outputs, which stand for the user's states, and then any latent states,
    which users neither give nor get."""

    states: tuple[str, ...]  # the user's
    inputs: tuple[str, ...]  # those that the user supplies, then those that events alone set, and then the terms in t
    rewrites: tuple[Rewrite, ...] = ()

    @staticmethod
    def of_fitted(names: Sequence[str], inputs: Sequence[str], rewrites: Sequence[Rewrite]) -> "Coordinates":
        """From the names of the fitted system's states."""
        stateless = Coordinates((), (), tuple(rewrites))
        outputs = names[: len(names) - len(stateless.names)]
        owners = {name: each.state for each in stateless.of_kind(Coordinate) for name in each.outputs}
        states = dict.fromkeys(owners.get(name, name) for name in outputs) if owners else outputs
        return Coordinates(tuple(states), tuple(inputs), tuple(rewrites))

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [rewrite for rewrite in self.rewrites if isinstance(rewrite, kind)]

    def _coordinate(self, variable: str) -> Coordinate:
        return self._changed_states.get(variable) or Coordinate(variable)

    @cached_property
    def _changed_states(self) -> dict[str, Coordinate]:
        return {coordinate.state: coordinate for coordinate in self.of_kind(Coordinate)}

    @cached_property
    def placed(self) -> list[tuple[Coordinate, slice]]:
        """Each state's coordinate, with its columns among the outputs."""
        placed, first = [], 0
        for coordinate in map(self._coordinate, self.states):
            placed.append((coordinate, slice(first, first + len(coordinate.outputs))))
            first += len(coordinate.outputs)
        return placed

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """Their names, such as x or log(x)."""
        return tuple(name for coordinate, _ in self.placed for name in coordinate.outputs)

    @cached_property
    def latent(self) -> list[LatentBlock]:
        """The latent states, which follow the outputs block by block."""
        blocks: list[LatentBlock] = []
        for memory in self.of_kind(Memory):
            first = blocks[-1].columns.stop if blocks else len(self.outputs)
            blocks += memory.blocks(self._coordinate(memory.variable), first)
        return blocks

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of all the fitted system's states. The region and the network file list these."""
        return *self.outputs, *(name for block in self.latent for name in block.names)

    @property
    def lags(self) -> dict[str, float]:
        """How far back the past of each delayed variable is held."""
        return longest_lags(self.of_kind(Memory))

    @property
    def fitted(self) -> list[int]:
        """The columns of the states and inputs on which the fit depends: of a latent block, its first alone."""
        n = len(self.names)
        return [*range(len(self.outputs)), *(b.columns.start for b in self.latent), *range(n, n + len(self.inputs))]

    @property
    def changed(self) -> list[tuple[Coordinate, slice]]:
        """Those of `placed` that are not the state itself."""
        return [(coordinate, columns) for coordinate, columns in self.placed if type(coordinate) is not Coordinate]

    @property
    def circles(self) -> list[slice]:
        return [columns for coordinate, columns in self.placed if isinstance(coordinate, Angle)]

    @property
    def smoothing(self) -> Smoothing | None:
        return next(iter(self.of_kind(Smoothing)), None)

    @property
    def time_terms(self) -> dict[str, TimeTerm]:
        """By the names of their inputs."""
        return {term.text: term for term in self.of_kind(TimeTerm)}

    @property
    def varied(self) -> dict[str, Varied]:
        """By the names of their inputs, which are among the supplied ones."""
        return {parameter.name: parameter for parameter in self.of_kind(Varied) if parameter.name in self.inputs}

    @cached_property
    def events(self) -> tuple[Event, ...]:
        return tuple(event for schedule in self.of_kind(Schedule) for event in schedule.events)

    @property
    def named(self) -> list[str]:
        """The inputs that the equations call by name, which is all but the terms in t."""
        timed = self.time_terms
        return [name for name in self.inputs if name not in timed]

    @property
    def supplied(self) -> list[str]:
        """The inputs for which the user gives a signal."""
        scheduled = {parameter.name for parameter in self.of_kind(SetParameter)}
        return [name for name in self.named if name not in scheduled]

    @property
    def subject(self) -> str | None:
        """What a figure in the outputs is about, if that is not the user's system in the user's states."""
        changed = [coordinate for coordinate, _ in self.changed]
        others = [rewrite for rewrite in self.rewrites if not isinstance(rewrite, Coordinate)]
        return ", ".join(dict.fromkeys(rewrite.subject for rewrite in changed + others if rewrite.subject)) or None

    @property
    def remedies(self) -> list[str]:
        """What may help if the fitted system is followed, and the user's equations are not."""
        return list(dict.fromkeys(rewrite.remedy for rewrite in self.rewrites if rewrite.remedy))

    @property
    def obstacle(self) -> str | None:
        """Why the orbits are not those of a field of the outputs and inputs alone, if they are not."""
        return next((rewrite.obstacle for rewrite in self.rewrites if rewrite.obstacle), None)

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

    def drive(self, signals: Mapping[str, Signal], duration: float, events: tuple[Event, ...] | None = None) -> Drive:
        """With those signals, and with the rewrites' own for the other inputs. `events` replace the spec's."""
        known = dict(signals)
        for rewrite in self.rewrites:
            known |= rewrite.missing_signals(signals)
        schedule = Schedule(self.events if events is None else events, duration)
        return schedule.drive(self.inputs, known, dict(zip(self.states, self.placed)))

    def with_latent(
        self, outputs: np.ndarray, drive: Drive, time: float = 0.0, history: Mapping[str, Signal] | None = None
    ) -> np.ndarray:
        """(orbits, outputs) -> (orbits, n): with the latent states that go with them at that time."""
        signals = dict(zip(self.inputs, drive.signals))
        present = dict(zip(self.outputs, outputs.T))
        states = np.pad(outputs, ((0, 0), (0, len(self.names) - len(self.outputs))))
        for block in self.latent:
            states[:, block.columns] = block.start(present, signals, time, history or {})
        return states

    def first_states(
        self, outputs: np.ndarray, drive: Drive, time: float = 0.0, history: Mapping[str, Signal] | None = None
    ) -> np.ndarray:
        """(orbits, outputs) -> (orbits, n), from which a solver can start.

        Outputs at t = 0 come before the events of that instant, and later ones after those of theirs.
        """
        states = self.with_latent(outputs, drive, time, history)
        return drive.jumps.at_zero(states) if time == 0 else states

    def latent_map(self, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
        """`with_latent` at t = 0 is affine. This is its matrix (n, outputs) and its offset (n,)."""
        count = len(self.outputs)
        images = self.with_latent(np.eye(count + 1, count, -1), drive)
        return (images[1:] - images[0]).T, images[0]

    @property
    def latent_map_of_inputs(self) -> np.ndarray:
        """(n, inputs): how the states at t = 0 change with the inputs' first values."""
        matrix = np.zeros((len(self.names), len(self.inputs)))
        for block in self.latent:
            if block.signal in self.inputs:
                matrix[block.columns, self.inputs.index(block.signal)] = block.start_per_value
        return matrix

    def forward(self, states: Any, library: Any = np, checked: bool = True) -> Any:
        """(..., states) -> (..., outputs), by NumPy or by torch. Unless `checked`, a state without an image is NaN."""
        entries = []
        for column, (coordinate, _) in enumerate(self.placed):
            if checked:
                coordinate.check_start(states[..., column])
            entries += coordinate.forward(states[..., column], library)
        return library.stack(entries, -1)

    def restore(self, outputs: Any, library: Any = np) -> Any:
        """(..., outputs) -> (..., states)."""
        return library.stack([each.restore(outputs[..., columns], library) for each, columns in self.placed], -1)

    def restore_orbits(self, outputs: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """(orbits, times, outputs) -> (orbits, times, states), for orbits from the (orbits, states) starts."""
        if not self.changed:
            return outputs[..., : len(self.outputs)]
        pairs = zip(self.placed, starts.T)
        return np.stack([each.restore_orbits(outputs[..., columns], start) for (each, columns), start in pairs], -1)

    def forward_box(self, limits: np.ndarray) -> np.ndarray:
        """(states, 2) -> (outputs, 2)."""
        return np.concatenate([each.forward_limits(pair) for (each, _), pair in zip(self.placed, limits)])

    def with_latent_box(self, limits: np.ndarray) -> np.ndarray:
        """The (n + inputs, 2) limits, with those of each latent block widened to all that it may hold."""
        limits = limits.copy()
        for block in self.latent:
            of_signal = limits[(self.names + self.inputs).index(block.signal)]
            limits[block.columns] = block.box(limits[block.columns.start], of_signal)
        return limits

    def restore_box(self, limits: np.ndarray) -> np.ndarray:
        """(outputs + others, 2) -> (states + others, 2)."""
        states = [each.restore_limits(limits[columns]) for each, columns in self.placed]
        return np.vstack([*states, limits[len(self.outputs) :]])
