"""The search over a model's order, width and penalty, and how its inputs enter. A larger model must clearly win."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.training.identification.state_space.candidates import CrossValidation, PlantCandidate
from rnnsynth.training.selection import choose

TIE = 1 / 0.93  # scores within this factor differ by less than they do between folds and starts
_MORE_LINEAR_STATES, _MORE_STATES = 8, 4  # than are measured. A model with units costs far more for each state
_FIRST_WIDTH, _WIDEST, _MOST_WEIGHTS = 8, 64, 1200  # with more weights, the budget pays for only a few steps
_GAIN, _SHARP_GAIN = 0.5, 2.0  # of the first units, which are almost polynomials, and of later ones, for corners
_ORDERS_UNTIL = 0.65  # of the budget, so that some is left to widen the best order


@dataclass(frozen=True)
class Limits:
    """What the user has set."""

    hidden_states: int | None
    hold: bool | None
    width: int | None  # exactly so many units, with one for each state
    most: int | None


def _stalled(found: list[PlantCandidate], patience: int) -> bool:
    recent, before = found[-patience:], found[:-patience]
    return bool(before) and TIE * choose(recent).score > choose(before).score


def linear_candidates(validation: CrossValidation, limits: Limits) -> list[PlantCandidate]:
    """One for each order, from the number of measured states up."""
    size, found = validation.record.size, []
    holds = [bool(limits.hold)] if limits.hold is not None or not validation.record.inputs else [False, True]
    least = size + max(limits.hidden_states or 0, 2)
    for order in validation.orders[: max(_MORE_LINEAR_STATES, least - size) + 1]:
        found.append(choose([validation.linear(order, hold) for hold in holds]))
        if order >= least and (_stalled(found, 3) or validation.budget.spent):
            break
    return found


def _room(validation: CrossValidation, limits: Limits, order: int) -> int:
    """The most units that a model of this order may have."""
    affordable = (_MOST_WEIGHTS - order * (order + validation.record.inputs + 1)) // (
        2 * order + validation.record.inputs + 1
    )
    return min(_WIDEST, affordable, (limits.width or limits.most or _WIDEST + order) - order)


def all_candidates(
    validation: CrossValidation, limits: Limits, linear: list[PlantCandidate], rng: np.random.Generator
) -> list[PlantCandidate]:
    """From the simplest to the largest, beginning with the linear ones."""
    size, tried = validation.record.size, []
    orders = range(size, size + _MORE_STATES + 1) if limits.hidden_states is None else [size + limits.hidden_states]
    starts = [
        each for each in linear if each.model.order in orders and _room(validation, limits, each.model.order) >= 0
    ]
    bases = {each.model.order: each for each in starts if _room(validation, limits, each.model.order) > 0}
    if starts and starts[0].model.order == size and not limits.width:
        starts[1:1] = [
            each
            for each in validation.lotka_volterra(starts[0].model.hold)
            if each.model.width <= _room(validation, limits, size)
        ]

    def with_units(order: int, linear_inputs: bool) -> PlantCandidate:
        room = _room(validation, limits, order)
        width = room if limits.width else min(room, _FIRST_WIDTH + 2 * (order + validation.record.inputs - 1))
        return validation.with_units(bases[order].model, width, _GAIN, linear_inputs, rng)

    for order in bases:
        tried.append(with_units(order, linear_inputs=False))
        if _stalled(tried, 2) or validation.budget.share_used > _ORDERS_UNTIL:
            break
    if not tried:
        return starts
    best = choose(tried, TIE)
    if validation.record.inputs and not validation.budget.spent:
        tried.insert(0, with_units(best.model.order, linear_inputs=True))
        best = choose([best, tried[0]])
    while (
        count := min(best.model.width, _room(validation, limits, best.model.order) - best.model.width)
    ) and not validation.budget.spent:
        linear_inputs = validation.record.inputs > 0 and not best.model.units[best.model.order : -1].any()
        tried.append(validation.with_units(best.model, count, _SHARP_GAIN, linear_inputs, rng))
        if not TIE * tried[-1].score < best.score:
            break
        best = tried[-1]
    return starts + sorted(tried, key=lambda each: (each.model.order, each.model.width, each.score))
