"""All rewrites of one system together: the way between the user's variables and the network's.

    the user's states    x, p, n
    the outputs          x, cos(p), sin(p), log(n)               each state in its coordinate
    the fitted states    the outputs, and then latent states     such as the memory of delay(x, 1)

Users neither give nor get the latent states.
"""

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

_ON_THE_CIRCLE = 0.1  # how far from 1 the radius of an angle may be. A robust network's is off by a few per cent

# The keys of a spec that list states, and the coordinate that each gives them.
COORDINATES: dict[str, type[Coordinate]] = {"angles": Angle, "logarithms": Logarithm}


def requested_rewrites(spec: Mapping[str, Any]) -> tuple[Rewrite, ...]:
    """Return the coordinates and the smoothing that the keys of a checked spec ask for."""
    rewrites: list[Rewrite] = []
    for key, kind in COORDINATES.items():
        for state in spec.get(key, ()):
            rewrites.append(kind(normalize(state)))

    if spec.get("smoothing"):
        widths = tuple((str(text), float(width)) for text, width in spec.get("smoothing_of", {}).items())
        rewrites.append(Smoothing(width=float(spec["smoothing"]), widths=widths))
    return tuple(rewrites)


@dataclass(frozen=True)
class Coordinates:
    """The user's variables with the rewrites that act on them. In shapes, n counts all fitted states."""

    states: tuple[str, ...]  # the user's
    inputs: tuple[str, ...]  # those that the user supplies, then those that events alone set, and then the terms in t
    rewrites: tuple[Rewrite, ...] = ()

    @staticmethod
    def of_fitted(names: Sequence[str], inputs: Sequence[str], rewrites: Sequence[Rewrite]) -> "Coordinates":
        """Return the coordinates under which a fitted system's states have those names."""
        rewrites_alone = Coordinates(states=(), inputs=(), rewrites=tuple(rewrites))
        latent_count = len(rewrites_alone.names)
        outputs = names[: len(names) - latent_count]

        states_by_output = {}
        for coordinate in rewrites_alone.of_kind(Coordinate):
            for output in coordinate.outputs:
                states_by_output[output] = coordinate.state

        states = [states_by_output.get(output, output) for output in outputs]
        if states_by_output:
            states = list(dict.fromkeys(states))  # an angle has come twice
        return Coordinates(states=tuple(states), inputs=tuple(inputs), rewrites=tuple(rewrites))

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        """Return the rewrites of that class, in order."""
        return [rewrite for rewrite in self.rewrites if isinstance(rewrite, kind)]

    def labelled(self, label: str) -> "Coordinates":
        """Return the coordinates as they are named once the network is the member `label` of a coupled one."""
        time_terms = self.time_terms  # which all members share
        return Coordinates(
            states=tuple(f"{label}_{name}" for name in self.states),
            inputs=tuple(name if name in time_terms else f"{label}_{name}" for name in self.inputs),
            rewrites=tuple(rewrite.labelled(label) for rewrite in self.rewrites),
        )

    # The fitted states.

    @cached_property
    def _changed_states(self) -> dict[str, Coordinate]:
        return {coordinate.state: coordinate for coordinate in self.of_kind(Coordinate)}

    def _coordinate_of(self, variable: str) -> Coordinate:
        """Return the variable's coordinate, which is the identity unless a rewrite gives another."""
        return self._changed_states.get(variable) or Coordinate(variable)

    @cached_property
    def placed(self) -> list[tuple[Coordinate, slice]]:
        """Each state's coordinate, with its columns among the outputs."""
        placed = []
        first = 0
        for state in self.states:
            coordinate = self._coordinate_of(state)
            stop = first + len(coordinate.outputs)
            placed.append((coordinate, slice(first, stop)))
            first = stop
        return placed

    @property
    def changed(self) -> list[tuple[Coordinate, slice]]:
        """Those of `placed` that are not the state itself."""
        return [(coordinate, columns) for coordinate, columns in self.placed if type(coordinate) is not Coordinate]

    @property
    def circles(self) -> list[slice]:
        """The two columns of each angle among the outputs."""
        return [columns for coordinate, columns in self.placed if isinstance(coordinate, Angle)]

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs, such as x or log(x)."""
        names: list[str] = []
        for coordinate, _ in self.placed:
            names += coordinate.outputs
        return tuple(names)

    @cached_property
    def latent(self) -> list[LatentBlock]:
        """The latent states, which follow the outputs block by block."""
        blocks: list[LatentBlock] = []
        for memory in self.of_kind(Memory):
            first = blocks[-1].columns.stop if blocks else len(self.outputs)
            blocks += memory.blocks(self._coordinate_of(memory.variable), first)
        return blocks

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of all n fitted states. The region and the network file list these."""
        names = list(self.outputs)
        for block in self.latent:
            names += block.names
        return tuple(names)

    @property
    def fitted(self) -> list[int]:
        """The columns of the states and inputs on which the fit depends. Of a latent block, that is its first alone."""
        n = len(self.names)
        output_columns = range(len(self.outputs))
        delayed_columns = [block.columns.start for block in self.latent]
        input_columns = range(n, n + len(self.inputs))
        return [*output_columns, *delayed_columns, *input_columns]

    @property
    def lags(self) -> dict[str, float]:
        """How far back the past of each delayed variable is held."""
        return longest_lags(self.of_kind(Memory))

    # The inputs and the events.

    @property
    def time_terms(self) -> dict[str, TimeTerm]:
        """The terms in t, by the names of their inputs."""
        return {term.text: term for term in self.of_kind(TimeTerm)}

    @property
    def named(self) -> list[str]:
        """The inputs that the equations call by name, which is all but the terms in t."""
        time_terms = self.time_terms
        return [name for name in self.inputs if name not in time_terms]

    @property
    def supplied(self) -> list[str]:
        """The inputs for which the user gives a signal, which is all named ones but those that events alone set."""
        set_by_events = {parameter.name for parameter in self.of_kind(SetParameter)}
        return [name for name in self.named if name not in set_by_events]

    @property
    def varied(self) -> dict[str, Varied]:
        """The varied parameters by the names of their inputs, which are among the supplied ones."""
        return {parameter.name: parameter for parameter in self.of_kind(Varied) if parameter.name in self.inputs}

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """The spec's events, or those of all members of a coupled network."""
        events: list[Event] = []
        for schedule in self.of_kind(Schedule):
            events += schedule.events
        return tuple(events)

    def drive(self, signals: Mapping[str, Signal], duration: float, events: tuple[Event, ...] | None = None) -> Drive:
        """Return the drive of one run, with those signals and with the rewrites' own for the other inputs.

        Any `events` replace the spec's. They are carried out up to the duration.
        """
        all_signals = dict(signals)
        for rewrite in self.rewrites:
            all_signals.update(rewrite.missing_signals(signals))
        schedule = Schedule(events=self.events if events is None else events, duration=duration)
        placed_by_state = dict(zip(self.states, self.placed))
        return schedule.drive(self.inputs, all_signals, placed_by_state)

    # What the user is told.

    @property
    def smoothing(self) -> Smoothing | None:
        """The smoothing of the corners, or in a coupled network that of the first member which has one."""
        smoothings = self.of_kind(Smoothing)
        return smoothings[0] if smoothings else None

    @property
    def subject(self) -> str | None:
        """What a figure in the outputs is about, if that is not the user's system in the user's states."""
        rewrites: list[Rewrite] = [coordinate for coordinate, _ in self.changed]  # in the order of the states
        rewrites += [rewrite for rewrite in self.rewrites if not isinstance(rewrite, Coordinate)]
        subjects = [rewrite.subject for rewrite in rewrites if rewrite.subject]
        if not subjects:
            return None
        return ", ".join(dict.fromkeys(subjects))

    @property
    def remedies(self) -> list[str]:
        """What may help if the fitted system is followed, and the user's equations are not."""
        remedies = [rewrite.remedy for rewrite in self.rewrites if rewrite.remedy]
        return list(dict.fromkeys(remedies))

    @property
    def obstacle(self) -> str | None:
        """Why the orbits are not those of a field of the outputs and inputs alone, if they are not."""
        for rewrite in self.rewrites:
            if rewrite.obstacle:
                return rewrite.obstacle
        return None

    # Between the user's states and the outputs.

    def forward(self, states: Any, library: Any = np, checked: bool = True) -> Any:
        """Return the outputs (..., outputs) for the states (..., states), by NumPy or by torch.

        A state without an image, such as a negative one that is fitted as a logarithm, raises an InputError. Unless
        `checked`, it gives NaN.
        """
        entries = []
        for column, (coordinate, _) in enumerate(self.placed):
            if checked:
                coordinate.check_start(states[..., column])
            entries += coordinate.forward(states[..., column], library)
        return library.stack(entries, -1)

    def restore(self, outputs: Any, library: Any = np) -> Any:
        """Return the states (..., states) for the outputs (..., outputs), by NumPy or by torch."""
        states = [coordinate.restore(outputs[..., columns], library) for coordinate, columns in self.placed]
        return library.stack(states, -1)

    def restore_orbits(self, outputs: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return the states (orbits, times, states) of orbits that began at the starts (orbits, states).

        The `outputs` are (orbits, times, outputs), and may have latent states after them. Angles come back unwound.
        """
        if not self.changed:
            return outputs[..., : len(self.outputs)]
        states = []
        for (coordinate, columns), first_values in zip(self.placed, starts.T):
            states.append(coordinate.restore_orbits(outputs[..., columns], first_values))
        return np.stack(states, -1)

    def tangents(self, outputs: np.ndarray) -> np.ndarray:
        """Return unit vectors (N, outputs, states) along which the outputs (N, outputs) move as each state does."""
        tangents = np.zeros((*outputs.shape, len(self.states)))
        for state, (coordinate, columns) in enumerate(self.placed):
            tangents[:, columns, state] = coordinate.tangent(outputs[:, columns])
        return tangents

    def stand_for_states(self, outputs: np.ndarray) -> np.ndarray:
        """Return whether each point (N, outputs) is a state of the user's. The centre of a circle is none."""
        is_on_circles = np.ones(len(outputs), dtype=bool)
        for circle in self.circles:
            radii = np.linalg.norm(outputs[:, circle], axis=1)
            is_on_circles &= np.abs(radii - 1) < _ON_THE_CIRCLE
        return is_on_circles

    def forward_box(self, limits: np.ndarray) -> np.ndarray:
        """Return the limits (outputs, 2) of the outputs, from those (states, 2) of the states."""
        boxes = []
        for (coordinate, _), state_limits in zip(self.placed, limits):
            boxes.append(coordinate.forward_limits(state_limits))
        return np.concatenate(boxes)

    def restore_box(self, limits: np.ndarray) -> np.ndarray:
        """Return the limits (states + others, 2) from those (outputs + others, 2). The others stay as they are."""
        state_limits = [coordinate.restore_limits(limits[columns]) for coordinate, columns in self.placed]
        return np.vstack([*state_limits, limits[len(self.outputs) :]])

    # From the outputs to all fitted states.

    def with_latent(
        self, outputs: np.ndarray, drive: Drive, time: float = 0.0, history: Mapping[str, Signal] | None = None
    ) -> np.ndarray:
        """Return the outputs (orbits, outputs) with the latent states that go with them at that time, as (orbits, n).

        `history` gives the past of any delayed variables, in place of the spec's.
        """
        inputs_by_name = dict(zip(self.inputs, drive.signals))
        outputs_by_name = dict(zip(self.outputs, outputs.T))
        latent_count = len(self.names) - len(self.outputs)
        states = np.pad(outputs, ((0, 0), (0, latent_count)))
        for block in self.latent:
            states[:, block.columns] = block.start(outputs_by_name, inputs_by_name, time, history or {})
        return states

    def first_states(
        self, outputs: np.ndarray, drive: Drive, time: float = 0.0, history: Mapping[str, Signal] | None = None
    ) -> np.ndarray:
        """Return the states (orbits, n) from which a solver can start, for the outputs (orbits, outputs) at that time.

        Outputs at t = 0 come before the events of that instant, and later ones after those of theirs.
        """
        states = self.with_latent(outputs, drive, time, history)
        if time == 0:
            return drive.jumps.at_zero(states)
        return states

    def latent_map(self, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix (n, outputs) and the offset (n,) of `with_latent` at t = 0, which is an affine map."""
        count = len(self.outputs)
        origin_and_unit_vectors = np.eye(count + 1, count, k=-1)
        images = self.with_latent(origin_and_unit_vectors, drive)
        offset = images[0]
        return (images[1:] - offset).T, offset

    @property
    def latent_map_of_inputs(self) -> np.ndarray:
        """The matrix (n, inputs) by which the states at t = 0 change with the inputs' first values."""
        matrix = np.zeros((len(self.names), len(self.inputs)))
        for block in self.latent:
            if block.signal in self.inputs:
                matrix[block.columns, self.inputs.index(block.signal)] = block.start_per_value
        return matrix

    def with_latent_box(self, limits: np.ndarray) -> np.ndarray:
        """Return the limits (n + inputs, 2), with those of each latent block widened to all that it may hold."""
        variables = self.names + self.inputs
        limits = limits.copy()
        for block in self.latent:
            delayed_limits = limits[block.columns.start]
            signal_limits = limits[variables.index(block.signal)]
            limits[block.columns] = block.box(delayed_limits, signal_limits)
        return limits
