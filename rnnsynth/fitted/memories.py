"""A system with delays as an ordinary differential equation, in which a linear memory feeds each delayed value.

`rewrites/memory.py` has the equations of one memory. This module sizes the memories, and builds them into a system.
"""

import math
from dataclasses import replace

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.fitted.rewrites.coordinates import Coordinates, requested_rewrites
from rnnsynth.fitted.rewrites.memory import Memory
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.limits import MAX_STATES
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.ode import Part
from rnnsynth.truth.problem import Problem


def memories_of(problem: Problem) -> tuple[Memory, ...]:
    """Return a memory for each of the problem's lags, at the spec's `memory`. Until one is chosen, that is 1."""
    order = problem.spec.get("memory", 1)
    count = latent_count(problem, order)
    if count and len(problem.states) + count > MAX_STATES:
        raise InputError(
            f"{problem.place}, memory: at the order {order}, the {len(problem.lags)} delays need {count:,} latent "
            f"states, and the limit for all states is {MAX_STATES:,}. Lower `memory`, or use fewer delays."
        )
    return _memories_at_order(problem, order)


def latent_count(problem: Problem, order: int) -> int:
    """Return how many latent states the memories have, if that for the longest lag has this order."""
    rewrites = (*requested_rewrites(problem.spec), *_memories_at_order(problem, order))
    blocks = Coordinates(states=(), inputs=(), rewrites=rewrites).latent
    return sum(block.memory.order for block in blocks)


def _memories_at_order(problem: Problem, order: int) -> tuple[Memory, ...]:
    """Return a memory for each lag, where `order` is that for the longest.

    A shorter lag has less to hold, but a corner that passes through it is sharper too. So its order falls only as the
    root of its length. It is then rounded up to equal pieces, none of which is above the spec's `memory_piece`.
    """
    longest_lag = max((delay.lag for delay in problem.lags), default=0.0)
    memories = []
    for delay in problem.lags:
        least_order = math.ceil(order * math.sqrt(delay.lag / longest_lag))
        highest_piece_order = problem.spec.get("memory_piece", least_order)
        pieces = math.ceil(least_order / highest_piece_order)
        piece_order = math.ceil(least_order / pieces)
        memory = Memory(
            variable=delay.variable, lag=delay.lag, history=delay.history, order=pieces * piece_order, pieces=pieces
        )
        memories.append(memory)
    return tuple(memories)


def fed_by_memories(inner: FittedSystem, coordinates: Coordinates) -> FittedSystem:
    """Return the system in which each delayed value is the first state of its memory. The caller renames its states.

    In `inner` the delayed values are states with the rate 0, one for each latent block of the `coordinates`:

        the variables of `inner`    main outputs, delayed values, the forcing's states, inputs
        those of the result         main outputs, the forcing's states, latent blocks, inputs

    The memories' equations are linear, so they go into E and D, and nothing more has to be fitted.
    """
    blocks = coordinates.latent
    main_part, *other_parts = inner.parts
    main_count = main_part.size - len(blocks)
    n = len(coordinates.names)
    variables = coordinates.names + inner.inputs

    # Variable i of `inner` becomes variable places[i].
    places = list(range(main_count))
    places += [block.columns.start for block in blocks]
    places += range(main_count, len(coordinates.outputs))
    places += range(n, len(variables))

    # [E D], with the rows y' = M y + b x of each memory.
    linear_terms = np.zeros((n, len(variables)))
    linear_terms[np.ix_(places[: inner.size], places)] = inner.linear_terms
    for block in blocks:
        M, b = block.memory.equations
        linear_terms[block.columns, block.columns] = M
        linear_terms[block.columns, variables.index(block.signal)] = b

    ranges = np.full((len(variables), 2), np.nan)
    ranges[places] = inner.ranges
    ranges = replace(coordinates, inputs=inner.inputs).with_latent_box(ranges)
    for block in blocks:
        if block.signal in inner.inputs:  # after a step of an input, its memory rings beyond that input's range
            ranges[block.columns] = np.nan

    parts = [_with_first_rates(main_part, main_count), *other_parts]
    delayed_columns = slice(main_count, main_part.size)
    return replace(
        inner,
        parts=tuple(part.moved(places) for part in parts),
        coupling=linear_terms[:, :n].copy(),
        additive=linear_terms[:, n:].copy(),
        ranges=ranges,
        initial_states=np.delete(inner.initial_states, delayed_columns, axis=1),
    )


def _with_first_rates(part: Part, count: int) -> Part:
    """Return the part with only that many rates. Its Jacobian keeps the derivatives by the states that lose theirs."""
    assert isinstance(part.field, SymbolicField)
    program = part.field.values
    shorter_program = replace(program, outputs=program.outputs[:count])
    return replace(part, field=replace(part.field, values=shorter_program), size=count)
