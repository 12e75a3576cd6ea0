"""A system at chosen values of its varied parameters, and the ranges of the parameters that events set."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.regions import even_points, random_stream
from rnnsynth.systems.signals import Sampled, Signal, constant
from rnnsynth.systems.treatments import Case, Treatment

JUDGED_VALUES = 5  # at which the spec's orbits are compared: both ends of a range, and three between
_MARGIN = 0.075  # of the range of a parameter that events set, on each side


def at_values(system: FittedSystem, values: Mapping[str, float]) -> FittedSystem:
    """Return the system with those varied parameters held at those values."""
    return system.treated(_holding(values))


def _holding(values: Mapping[str, float]) -> Treatment:
    return Treatment(signals={name: constant(float(value)) for name, value in values.items()})


def spread_values(system: FittedSystem, count: int) -> list[dict[str, float]]:
    """Return sets of values for the varied parameters, which cover their ranges with about `count` for each."""
    parameters = list(system.coordinates.varied.values())
    if not parameters:
        return []

    value_sets = []
    for shares in _spread_shares(len(parameters), count).tolist():
        values = {}
        for parameter, share in zip(parameters, shares):
            values[parameter.name] = parameter.low + share * (parameter.high - parameter.low)
        value_sets.append(values)
    return value_sets


def _spread_shares(dimension: int, count: int) -> np.ndarray:
    """Return points (N, dimension) of the unit cube: `count` even ones in one dimension.

    In more, they are the corners at which at most one coordinate differs from all others, and count - 2 points inside
    for each dimension.
    """
    if dimension == 1:
        return np.linspace(0, 1, count)[:, None]
    one_high = np.eye(dimension)
    corners = np.vstack([np.zeros(dimension), np.ones(dimension), one_high, 1 - one_high])
    inside = even_points(dimension * (count - 2), dimension, random_stream(0, "values"))
    return np.vstack([np.unique(corners, axis=0), inside])


def judged_cases(system: FittedSystem, values: int = JUDGED_VALUES) -> list[tuple[str, Case]]:
    """Return the spec's own orbits, its conditions, and its orbits at that many values of each varied parameter.

    Each case comes with the words that say which it is, to stand before a complaint.
    """
    spec_case, *conditions = system.problem.cases
    cases = [("", spec_case)]
    for condition in conditions:
        cases.append((f"in condition {condition.name}, ", condition))
    for parameter_values in spread_values(system, values):
        shown = ", ".join(f"{name} = {value:g}" for name, value in parameter_values.items())
        treatment = spec_case.treatment.changed_by(_holding(parameter_values))
        cases.append((f"at {shown}, ", replace(spec_case, treatment=treatment)))
    return cases


def with_ranges_of_set_parameters(system: FittedSystem, cases: Sequence[Case]) -> FittedSystem:
    """Return the system in which each input that events set has a range that holds all its values.

    Those are its values in all the cases, and across the ranges of the varied parameters. A range that the spec gives
    is only widened as far as they need. Where it gives none, there is a margin.
    """
    targets = set(targets_of(system.coordinates.events))
    for case in cases:
        targets.update(targets_of(case.treatment.events or ()))
    if not targets:
        return system

    variants = [system.treated(case.treatment) for case in cases]
    variants += [at_values(system, values) for values in spread_values(system, JUDGED_VALUES)]
    drives = [default_drive(variant) for variant in variants]

    ranges = system.ranges.copy()
    for index, name in enumerate(system.inputs):
        if name not in targets:
            continue
        values = np.concatenate([_values_taken(drive.signals[index]) for drive in drives])
        row = system.size + index
        given_low, given_high = ranges[row]
        margin = _MARGIN if np.isnan(given_low) else 0.0
        low, high = _widened(values.min(), values.max(), margin)
        ranges[row] = [np.fmin(given_low, low), np.fmax(given_high, high)]
    return replace(system, ranges=ranges)


def _values_taken(signal: Signal) -> np.ndarray:
    """Return all values of a parameter that events set, or its first value in a run whose events leave it alone."""
    if isinstance(signal, Sampled):
        return signal.values
    return signal(np.zeros(1))


def _widened(low: float, high: float, share: float) -> tuple[float, float]:
    """Return the limits with a margin of that share of their distance, or if they are equal, of their size.

    The margin goes at most halfway to zero, as the field may have a pole or a root there.
    """
    margin = share * (high - low or abs(high) or 1.0)
    new_low = low - margin
    new_high = high + margin
    if low >= 0:
        new_low = max(new_low, low / 2)
    elif high <= 0:
        new_high = min(new_high, high / 2)
    return new_low, new_high
