"""From the user's states to all outputs of a network: the coordinates, the memories' past, and the events at t = 0."""

from collections.abc import Callable, Mapping

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.systems.rewrites.base import Coordinate
from rnnsynth.systems.rewrites.coordinates import Coordinates, PlacedMemory
from rnnsynth.systems.signals import Drive, Sampled, Signal, parsed

# By the name of a state or an input, what replaces the spec's history: times (Q,) -> its values (Q,) or (orbits, Q).
Past = Mapping[str, Callable[[np.ndarray], np.ndarray]]


def with_history(signal: Signal, history: Signal | None) -> Signal:
    """An input at any time. Without a history it has always had its first value, before any event at t = 0."""

    def extended(times: np.ndarray) -> np.ndarray:
        values = signal(times if isinstance(signal, Sampled) else times.clip(0))
        return np.where(times < 0, history(times.clip(max=0)), values) if history else values

    return extended


def _remembered(
    coordinates: Coordinates, placed: PlacedMemory, outputs: np.ndarray, drive: Drive, time: float, past: Past
) -> np.ndarray:
    """The states of one memory, (d,) or (orbits, d)."""
    memory, signal = placed.memory, placed.signal
    history = past.get(memory.variable) or (parsed(memory.history) if memory.history else None)
    if signal in coordinates.inputs:
        history = with_history(drive.signals[coordinates.inputs.index(signal)], history)
    if not history:
        return memory.at_rest(outputs[:, coordinates.outputs.index(signal)])
    coordinate = next((each for each, _ in coordinates.changed if each.state == memory.variable), Coordinate(signal))
    with np.errstate(all="ignore"):
        values = coordinate.forward(history(times := memory.times_before(time)))[coordinate.outputs.index(signal)]
    for place in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"history.{memory.variable}: {signal} is not a finite number at t = {times[place[-1]]:g}. "
            f"Define it from t = {time - memory.lag:g} on."
        )
    return memory.holding(values)


def with_memories(
    coordinates: Coordinates, visible: np.ndarray, drive: Drive, time: float = 0.0, past: Past | None = None
) -> np.ndarray:
    """(orbits, visible) -> (orbits, outputs) at that time.
    A state of which no past is known has always been as it is."""
    outputs = np.pad(visible, ((0, 0), (0, len(coordinates.outputs) - coordinates.visible)))
    for placed in coordinates.memories:
        outputs[:, placed.columns] = _remembered(coordinates, placed, visible, drive, time, past or {})
    return outputs


def first_outputs(
    coordinates: Coordinates, states: np.ndarray, drive: Drive, time: float = 0.0, past: Past | None = None
) -> np.ndarray:
    """(orbits, states) -> (orbits, outputs), from which a solver can start. At t = 0 the events are still to come."""
    outputs = with_memories(coordinates, coordinates.forward(states), drive, time, past)
    return drive.jumps.at_zero(outputs) if time == 0 else outputs


def memory_map(coordinates: Coordinates, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
    """`with_memories` at t = 0 is affine. This is its matrix (outputs, visible) and its offset (outputs,)."""
    found = with_memories(coordinates, np.eye(coordinates.visible + 1, coordinates.visible, -1), drive)
    return (found[1:] - found[0]).T, found[0]
