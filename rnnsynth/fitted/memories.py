"""A system with delays as an ordinary differential equation, in which a linear memory feeds each delayed value."""

import math
from dataclasses import replace

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.fitted.rewrites.coordinates import Coordinates, requested_rewrites
from rnnsynth.fitted.rewrites.memory import Memory
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.limits import MAX_STATES
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.truth.problem import Problem


def _memories(problem: Problem, order: int) -> tuple[Memory, ...]:
    """`order` is that for the longest lag. A shorter one has less to hold, but a corner that passes through it is
    sharper too, so its order falls as the root of its length."""
    longest = max((each.lag for each in problem.lags), default=0.0)
    memories = []
    for each in problem.lags:
        least = math.ceil(order * math.sqrt(each.lag / longest))
        pieces = math.ceil(least / problem.spec.get("memory_piece", least))
        memories.append(Memory(**vars(each), order=pieces * math.ceil(least / pieces), pieces=pieces))
    return tuple(memories)


def latent_count(problem: Problem, order: int) -> int:
    """How many latent states the memories have at that order."""
    rewrites = (*requested_rewrites(problem.spec), *_memories(problem, order))
    return sum(block.memory.order for block in Coordinates((), (), rewrites).latent)


def memories_of(problem: Problem) -> tuple[Memory, ...]:
    """At the spec's `memory`. Until one is chosen, they have the lowest order."""
    order = problem.spec.get("memory", 1)
    count = latent_count(problem, order)
    if count and len(problem.states) + count > MAX_STATES:
        raise InputError(
            f"{problem.place}, memory: at the order {order}, the {len(problem.lags)} delays need {count:,} latent "
            f"states, and the limit for all states is {MAX_STATES:,}. Lower `memory`, or use fewer delays."
        )
    return _memories(problem, order)


def fed_by_memories(inner: FittedSystem, coordinates: Coordinates) -> FittedSystem:
    """In `inner`, the delayed values are the last states of the first part, and have no rate. Here each is the first
    state of its memory, whose equations go into `coupling` and `additive`."""
    first, blocks, size = inner.parts[0], coordinates.latent, len(coordinates.names)
    own, variables = first.size - len(blocks), coordinates.names + inner.inputs
    places = [*range(own), *(block.columns.start for block in blocks), *range(own, len(coordinates.outputs))]
    places += range(size, len(variables))
    linear, ranges = np.zeros((size, len(variables))), np.full((len(variables), 2), np.nan)
    linear[np.ix_(places[: inner.size], places)] = np.hstack([inner.coupling, inner.additive])
    ranges[places] = inner.ranges
    ranges = replace(coordinates, inputs=inner.inputs).with_latent_box(ranges)
    for block in blocks:
        rows = block.columns
        linear[rows, rows], linear[rows, variables.index(block.signal)] = block.memory.equations
        if block.signal in inner.inputs:  # after a step of an input, its memory rings beyond that input's range
            ranges[rows] = np.nan
    assert isinstance(first.field, SymbolicField)
    field = replace(first.field, values=replace(first.field.values, outputs=first.field.values.outputs[:own]))
    parts = (replace(first, field=field, size=own), *inner.parts[1:])
    return replace(
        inner,
        parts=tuple(part.moved(places) for part in parts),
        coupling=linear[:, :size].copy(),
        additive=linear[:, size:].copy(),
        ranges=ranges,
        initial_states=np.delete(inner.initial_states, np.s_[own : first.size], axis=1),
    )
