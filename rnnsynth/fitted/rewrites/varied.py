"""A parameter that takes a whole range of values, as an input of the network."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from rnnsynth.fitted.rewrites.base import Rewrite
from rnnsynth.systems.signals import Signal, constant


@dataclass(frozen=True)
class Varied(Rewrite):
    name: str
    low: float
    high: float
    default: float  # its value in the spec, or the nearest within the range

    def describe(self) -> str:
        limits = f"from {self.low:g} to {self.high:g}"
        return f"the parameter {self.name} is an input of the network, {limits} and by default {self.default:g}"

    def missing_signals(self, given: Collection[str]) -> dict[str, Signal]:
        return {} if self.name in given else {self.name: constant(self.default)}

    def labelled(self, label: str) -> "Varied":
        return replace(self, name=f"{label}_{self.name}")


def varied_parameters(spec: Mapping[str, Any]) -> tuple[Varied, ...]:
    """Of a checked spec, in which their ranges and values are numbers."""
    ranges = {name: tuple(map(float, limits)) for name, limits in spec.get("vary", {}).items()}
    return tuple(
        Varied(name, low, high, min(max(float(spec["parameters"][name]), low), high))
        for name, (low, high) in ranges.items()
    )
