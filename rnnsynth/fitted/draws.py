"""Random cases of the use that a spec declares: starts from the fitted region, and signals from their ranges."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.systems.drawn_signals import SignalDeck, held
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.lags import longest_lags
from rnnsynth.systems.regions import Region, even_points
from rnnsynth.systems.signals import Signal
from rnnsynth.systems.treatments import Case, Treatment

_OWN_HISTORY = 1 / 3  # the share of the trials in which a delayed variable keeps the spec's history
_STARTS_AT_ONCE = 100  # more than a verdict draws


def _limits(system: FittedSystem, region: Region) -> dict[str, tuple[float, float]]:
    """Of the user's states and named inputs. An input has its declared range, though a tube's box may be wider."""
    problem, count = system.problem, len(system.problem.states)
    box = system.coordinates.restore_box(np.column_stack([region.low, region.high]))[:count]
    box = np.where(np.isfinite(box), box, [-np.pi, np.pi])  # an angle has no limits
    inputs = [system.ranges[system.variables.index(name)] for name in problem.named]
    return {
        name: (float(low), float(high)) for name, (low, high) in zip(problem.states + problem.named, [*box, *inputs])
    }


def drawn_treatments(
    system: FittedSystem, region: Region, duration: float, rng: np.random.Generator
) -> Iterator[Treatment]:
    """Without end. Each input, varied parameter and history is drawn on its own, and the events are the spec's."""
    problem, limits = system.problem, _limits(system, region)
    set_by_events = targets_of(problem.events)  # which can only be given a first value
    inputs = {name: SignalDeck(limits[name], (0.0, duration), rng) for name in problem.supplied}
    pasts = {name: SignalDeck(limits[name], (-lag, 0.0), rng) for name, lag in longest_lags(problem.lags).items()}
    while True:
        signals: dict[str, Signal] = {}
        for name, deck in inputs.items():
            signals[name] = held(deck.limits, deck.span, rng) if name in set_by_events else deck.deal()
        history = {name: deck.deal() for name, deck in pasts.items() if rng.random() > _OWN_HISTORY}
        yield Treatment(signals, history=history)


def drawn_cases(
    system: FittedSystem, region: Region, duration: float, rng: np.random.Generator, own_history: bool = False
) -> Iterator[Case]:
    """Without end, and with one start each. With `own_history`, they all keep the spec's."""
    for treatment in drawn_treatments(system, region, duration, rng):
        outputs = region.uniform(1, rng)[:, : system.output_count]
        yield Case("", system.coordinates.restore(outputs), Treatment(treatment.signals) if own_history else treatment)


def spread_evenly(
    cases: Iterator[Case], system: FittedSystem, region: Region, rng: np.random.Generator
) -> Iterator[Case]:
    """Yield the cases with other starts, of which any first few leave no large gap in a box. Each is still uniform.

    Of ten independent starts, all miss the worst third of the region once in sixty times.
    """
    if region.kind != "box":
        yield from cases
        return
    outputs = region.restricted(range(system.output_count))
    while True:
        points = outputs.from_unit(2 * even_points(_STARTS_AT_ONCE, system.output_count, rng) - 1)
        for point, case in zip(points, cases):
            yield replace(case, starts=system.coordinates.restore(point[None]))
