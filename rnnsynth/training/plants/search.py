"""The search over a plant's order, width, penalty and joining of inputs. A larger plant must clearly win."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.training.plants.candidates import Candidate, Workshop

CLEARLY = 0.93  # of the score. A smaller gain is within the scatter between folds and starts
_SURELY = 0.75  # a gain that counts however much the folds scatter
_ERRATIC = 3  # times the best one's error on one fold. That is a failure of its own, which scatter must not excuse
_MORE_LINEAR_STATES, _MORE_STATES = 8, 4  # than are measured
_FIRST_WIDTH, _WIDEST, _MOST_WEIGHTS = 8, 64, 1200
_GAIN, _SHARP_GAIN = 0.5, 2.0  # of the first units, which are almost polynomials, and of later ones, for corners
_ORDERS_UNTIL = 0.65  # of the budget


@dataclass(frozen=True)
class Limits:
    """What the user has set."""

    hidden_states: int | None
    hold: bool | None
    width: int | None  # exactly so many units, with one for each state
    most: int | None


def simplest_good(candidates: list[Candidate]) -> Candidate:
    """The first that the best does not beat clearly and by a standard error over the folds. Simpler ones go first."""
    best = min(candidates, key=lambda candidate: candidate.score)
    for candidate in candidates:
        gains = np.log(candidate.errors / best.errors)
        allowed = max(-np.log(CLEARLY), min(gains.std() / np.sqrt(len(gains)), -np.log(_SURELY)))
        if gains.mean() <= allowed and gains.max() <= np.log(_ERRATIC):
            return candidate
    return best


def _stalled(found: list[Candidate], patience: int) -> bool:
    recent, before = found[-patience:], found[:-patience]
    return bool(before) and min(each.score for each in recent) > CLEARLY * min(each.score for each in before)


def linear_candidates(shop: Workshop, limits: Limits) -> list[Candidate]:
    """One for each order, from the number of measured states up."""
    size, found = shop.task.size, []
    holds = [bool(limits.hold)] if limits.hold is not None or not shop.task.inputs else [False, True]
    least = size + max(limits.hidden_states or 0, 2)
    for order in shop.orders[: max(_MORE_LINEAR_STATES, least - size) + 1]:
        found.append(min((shop.linear(order, hold) for hold in holds), key=lambda each: each.score))
        if order >= least and (_stalled(found, 3) or shop.budget.spent):
            break
    return found


def _room(shop: Workshop, limits: Limits, order: int) -> int:
    """The most units that a plant of this order may have."""
    affordable = (_MOST_WEIGHTS - order * (order + shop.task.inputs + 1)) // (2 * order + shop.task.inputs + 1)
    return min(_WIDEST, affordable, (limits.width or limits.most or _WIDEST + order) - order)


def plant_candidates(
    shop: Workshop, limits: Limits, linear: list[Candidate], rng: np.random.Generator
) -> list[Candidate]:
    """From the simplest to the largest, beginning with the linear ones."""
    size, tried = shop.task.size, []
    orders = range(size, size + _MORE_STATES + 1) if limits.hidden_states is None else [size + limits.hidden_states]
    starts = [each for each in linear if each.plant.size in orders and _room(shop, limits, each.plant.size) >= 0]
    bases = {each.plant.size: each for each in starts if _room(shop, limits, each.plant.size) > 0}
    if starts and starts[0].plant.size == size and not limits.width:
        starts[1:1] = [
            each for each in shop.populations(starts[0].hold) if each.plant.width <= _room(shop, limits, size)
        ]

    def with_units(order: int, deaf: bool) -> Candidate:
        room = _room(shop, limits, order)
        width = room if limits.width else min(room, _FIRST_WIDTH + 2 * (order + shop.task.inputs - 1))
        return shop.with_units(bases[order], width, _GAIN, deaf, rng)

    for order in bases:
        tried.append(with_units(order, deaf=False))
        if _stalled(tried, 2) or shop.budget.share_used > _ORDERS_UNTIL:
            break
    if not tried:
        return starts
    best = simplest_good(tried)
    if shop.task.inputs and not shop.budget.spent:
        tried.insert(0, with_units(best.plant.size, deaf=True))
        best = min([best, tried[0]], key=lambda each: each.score)
    if shop.task.inputs and limits.hold is None and not shop.budget.spent:
        tried.append(shop.joined_otherwise(best))
        best = simplest_good([best, tried[-1]])
    while (
        count := min(best.plant.width, _room(shop, limits, best.plant.size) - best.plant.width)
    ) and not shop.budget.spent:
        deaf = shop.task.inputs > 0 and not best.units[best.plant.size : -1].any()
        tried.append(shop.with_units(best, count, _SHARP_GAIN, deaf, rng))
        if not tried[-1].score < CLEARLY * best.score:
            break
        best = tried[-1]
    return starts + sorted(tried, key=lambda each: (each.plant.size, each.plant.width, each.score))
