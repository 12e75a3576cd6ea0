"""A system at chosen values of its varied parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.regions import even_points, random_stream
from rnnsynth.systems.signals import Sampled, constant
from rnnsynth.systems.treatments import Case, Treatment

JUDGED_VALUES = 5  # at which the spec's orbits are compared: both ends of a range, and three between
_MARGIN = 0.075  # of the range of a parameter that events set, on each side


def at_values(system: FittedSystem, values: Mapping[str, float]) -> FittedSystem:
    return system.treated(held_values(values))


def held_values(values: Mapping[str, float]) -> Treatment:
    return Treatment({name: constant(float(value)) for name, value in values.items()})


def spread_values(system: FittedSystem, count: int) -> list[dict[str, float]]:
    """Evenly along the range of one parameter. For several: that many for each, with both ends of every range."""
    if not (varied := list(system.coordinates.varied.values())):
        return []
    shares = np.linspace(0, 1, count)[:, None]
    if (k := len(varied)) > 1:
        ends = np.vstack([np.zeros(k), np.ones(k), np.eye(k), 1 - np.eye(k)])
        shares = np.vstack([np.unique(ends, axis=0), even_points(k * (count - 2), k, random_stream(0, "values"))])
    return [
        {each.name: each.low + share * (each.high - each.low) for each, share in zip(varied, row)}
        for row in shares.tolist()
    ]


def judged_cases(system: FittedSystem, values: int = JUDGED_VALUES) -> list[tuple[str, Case]]:
    """The spec's own orbits, its conditions, and its orbits at that many values of each varied parameter.

    Each comes with the words that say which it is, to stand before a complaint.
    """
    own, *conditions = system.problem.cases
    cases = [("", own), *((f"in condition {case.name}, ", case) for case in conditions)]
    for chosen in spread_values(system, values):
        where = ", ".join(f"{name} = {value:g}" for name, value in chosen.items())
        cases.append((f"at {where}, ", replace(own, treatment=own.treatment.changed_by(held_values(chosen)))))
    return cases


def with_ranges_of_set_parameters(system: FittedSystem, cases: Sequence[Case]) -> FittedSystem:
    """Each input that events set has a range that holds its values in all cases, at any values of the varied
    parameters. Where none was given there is a margin, which never crosses zero, as the field may have a pole or a
    root there."""
    plans = [system.coordinates.events, *(case.treatment.events or () for case in cases)]
    targets = {name for events in plans for name in targets_of(events)}
    if not targets:
        return system
    variants = [system.treated(case.treatment) for case in cases]
    variants += [at_values(system, values) for values in spread_values(system, JUDGED_VALUES)]
    drives = [default_drive(variant) for variant in variants]
    ranges = system.ranges.copy()
    for name in targets.intersection(system.inputs):
        signals = [drive.signals[system.inputs.index(name)] for drive in drives]
        values = np.concatenate([each.values if isinstance(each, Sampled) else each(np.zeros(1)) for each in signals])
        low, high, row = values.min(), values.max(), system.variables.index(name)
        margin = _MARGIN * (high - low or abs(high) or 1.0) * np.isnan(ranges[row, 0])
        low = max(low - margin, low / 2) if low >= 0 else low - margin
        high = min(high + margin, high / 2) if high <= 0 and low < 0 else high + margin
        ranges[row] = np.fmin(ranges[row, 0], low), np.fmax(ranges[row, 1], high)
    return replace(system, ranges=ranges)
