"""A system at chosen values of its varied parameters."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rnnsynth.systems.events import targets_of
from rnnsynth.systems.regions import even_points, random_stream
from rnnsynth.systems.signals import Sampled, constant
from rnnsynth.systems.system import System, default_drive

JUDGED_VALUES = 5  # at which the spec's orbits are compared: both ends of a range, and three between
_MARGIN = 0.075  # of the range of a parameter that events set, on each side


def at_values(system: System, values: Mapping[str, float]) -> System:
    signals = {**system.signals, **{name: constant(float(value)).program for name, value in values.items()}}
    return replace(system, signals=signals, written=system.written and at_values(system.written, values))


def spread_values(system: System, count: int) -> list[dict[str, float]]:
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


def with_ranges_of_events(system: System) -> System:
    """Each input that events set has a range that holds its values, at any values of the varied parameters. Where none
    was given there is a margin, which never crosses zero, as the field may have a pole or a root there."""
    if not system.coordinates.events:
        return system
    cases = [system, *(at_values(system, values) for values in spread_values(system, JUDGED_VALUES))]
    drives, ranges = list(map(default_drive, cases)), system.ranges.copy()
    for name in set(system.inputs).intersection(targets_of(system.coordinates.events)):
        signals = (drive.signals[system.inputs.index(name)] for drive in drives)
        values = np.concatenate([signal.values for signal in signals if isinstance(signal, Sampled)])
        low, high, row = values.min(), values.max(), system.variables.index(name)
        margin = _MARGIN * (high - low or abs(high) or 1.0) * np.isnan(ranges[row, 0])
        low = max(low - margin, low / 2) if low >= 0 else low - margin
        high = min(high + margin, high / 2) if high <= 0 and low < 0 else high + margin
        ranges[row] = np.fmin(ranges[row, 0], low), np.fmax(ranges[row, 1], high)
    return replace(system, ranges=ranges)
