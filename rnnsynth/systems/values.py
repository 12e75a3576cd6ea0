"""A system at chosen values of its varied parameters."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rnnsynth.systems.regions import even_points, random_stream
from rnnsynth.systems.signals import constant
from rnnsynth.systems.system import System

JUDGED_VALUES = 5  # at which the spec's orbits are compared: both ends of a range, and three between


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
