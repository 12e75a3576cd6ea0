"""Random cases of the use that a spec declares: starts from the fitted region, and signals from their ranges."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.systems.drawn_signals import Limits, SignalDeck, held
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.lags import longest_lags
from rnnsynth.systems.regions import Region, even_points
from rnnsynth.systems.signals import Signal
from rnnsynth.systems.treatments import Case, Treatment

_SPEC_HISTORY_SHARE = 1 / 3  # of the trials, in which a delayed variable keeps the spec's history
_STARTS_AT_ONCE = 100  # that are spread evenly together, which is more than a verdict draws


def drawn_treatments(
    system: FittedSystem, region: Region, duration: float, rng: np.random.Generator
) -> Iterator[Treatment]:
    """Yield random treatments without end.

    Each input, varied parameter and history is drawn on its own. The events are the spec's.
    """
    problem = system.problem
    limits = _limits_by_name(system, region)
    set_by_events = targets_of(problem.events)
    input_decks = {name: SignalDeck(limits[name], (0.0, duration), rng) for name in problem.supplied}
    history_decks = {}
    for name, lag in longest_lags(problem.lags).items():
        history_decks[name] = SignalDeck(limits[name], (-lag, 0.0), rng)

    while True:
        signals: dict[str, Signal] = {}
        for name, deck in input_decks.items():
            if name in set_by_events:  # which can only be given a first value
                signals[name] = held(deck.limits, deck.span, rng)
            else:
                signals[name] = deck.deal()

        history: dict[str, Signal] = {}
        for name, deck in history_decks.items():
            if rng.random() > _SPEC_HISTORY_SHARE:
                history[name] = deck.deal()

        yield Treatment(signals=signals, history=history)


def drawn_cases(
    system: FittedSystem, region: Region, duration: float, rng: np.random.Generator, own_history: bool = False
) -> Iterator[Case]:
    """Yield random cases without end, with one start each. With `own_history`, they all keep the spec's history."""
    for treatment in drawn_treatments(system, region, duration, rng):
        if own_history:
            treatment = Treatment(signals=treatment.signals)
        outputs = region.uniform(1, rng)[:, : system.output_count]
        yield Case(name="", starts=system.coordinates.restore(outputs), treatment=treatment)


def spread_evenly(
    cases: Iterator[Case], system: FittedSystem, region: Region, rng: np.random.Generator
) -> Iterator[Case]:
    """Yield the cases with other starts, of which any first few leave no large gap in a box. Each is still uniform.

    Of ten independent starts, all miss the worst third of the region once in sixty times.
    """
    if region.kind != "box":
        yield from cases
        return

    output_box = region.restricted(range(system.output_count))
    while True:
        unit_points = 2 * even_points(_STARTS_AT_ONCE, system.output_count, rng) - 1
        for outputs, case in zip(output_box.from_unit(unit_points), cases):
            yield replace(case, starts=system.coordinates.restore(outputs[None]))


def _limits_by_name(system: FittedSystem, region: Region) -> dict[str, Limits]:
    """Return the limits of the user's states within the region, and those of the named inputs."""
    problem = system.problem
    box = system.coordinates.restore_box(np.column_stack([region.low, region.high]))
    state_limits = box[: len(problem.states)]
    state_limits = np.where(np.isfinite(state_limits), state_limits, [-np.pi, np.pi])  # an angle has no limits

    limits = {}
    for name, (low, high) in zip(problem.states, state_limits):
        limits[name] = (float(low), float(high))
    for name in problem.named:  # an input has its declared range, though a tube's box may be wider
        low, high = system.ranges[system.variables.index(name)]
        limits[name] = (float(low), float(high))
    return limits
