"""A system with delays as an ordinary differential equation, in which a linear memory feeds each delayed value."""

import math
from dataclasses import replace

import numpy as np

from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.rewrites.coordinates import Coordinates
from rnnsynth.systems.rewrites.memory import Memory
from rnnsynth.systems.system import System

_USUAL_ORDER = 24  # until the audit has chosen one


def memories_of(system: System) -> tuple[Memory, ...]:
    """The spec's `memory` is the order for the longest lag. A shorter one has less to hold, but a corner that passes
    through it is sharper too, so its order falls as the root of its length."""
    order, longest = system.spec.get("memory", _USUAL_ORDER), max((each.lag for each in system.lags), default=0.0)
    return tuple(Memory(**vars(each), order=math.ceil(order * math.sqrt(each.lag / longest))) for each in system.lags)


def fed_by_memories(inner: System, coordinates: Coordinates) -> System:
    """In `inner`, the delayed values are the last states of the first part, and have no rate. Here each is the first
    state of its memory, whose equations go into `coupling` and `additive`."""
    first, memories, size = inner.parts[0], coordinates.memories, len(coordinates.outputs)
    own, variables = first.size - len(memories), coordinates.outputs + inner.inputs
    places = [*range(own), *(each.columns.start for each in memories), *range(own, coordinates.visible)]
    places += range(size, len(variables))
    linear, ranges = np.zeros((size, len(variables))), np.full((len(variables), 2), np.nan)
    linear[np.ix_(places[: inner.size], places)] = np.hstack([inner.coupling, inner.additive])
    ranges[places] = inner.ranges
    ranges = replace(coordinates, inputs=inner.inputs).with_memory_box(ranges)
    for memory, signal, columns in memories:
        linear[columns, columns], linear[columns, variables.index(signal)] = memory.equations
        if signal in inner.inputs:  # after a step of an input, its memory rings beyond that input's range
            ranges[columns] = np.nan
    assert isinstance(first.field, SymbolicField)
    field = replace(first.field, values=replace(first.field.values, outputs=first.field.values.outputs[:own]))
    parts = (replace(first, field=field, size=own), *inner.parts[1:])
    return replace(
        inner,
        parts=tuple(replace(part, columns=[places[column] for column in part.columns]) for part in parts),
        coupling=linear[:, :size].copy(),
        additive=linear[:, size:].copy(),
        ranges=ranges,
        initial_states=np.delete(inner.initial_states, np.s_[own : first.size], axis=1),
    )
