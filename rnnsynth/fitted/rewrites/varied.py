"""A parameter that takes a whole range of values, as an input of the network."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from rnnsynth.fitted.rewrites.base import Rewrite
from rnnsynth.systems.signals import Signal, constant


@dataclass(frozen=True)
class Varied(Rewrite):
    """A parameter under the spec's `vary`. It is an input that has a default, so no run has to supply it."""

    name: str
    low: float
    high: float
    default: float  # its value in the spec, or the nearest within the range

    def describe(self) -> str:
        limits = f"from {self.low:g} to {self.high:g}"
        return f"the parameter {self.name} is an input of the network, {limits} and by default {self.default:g}"

    def missing_signals(self, given: Collection[str]) -> dict[str, Signal]:
        if self.name in given:
            return {}
        return {self.name: constant(self.default)}

    def labelled(self, label: str) -> "Varied":
        return replace(self, name=f"{label}_{self.name}")


def varied_parameters(spec: Mapping[str, Any]) -> tuple[Varied, ...]:
    """Return the varied parameters of a checked spec, in which their ranges and values are numbers."""
    parameters = []
    for name, limits in spec.get("vary", {}).items():
        low, high = map(float, limits)
        value = float(spec["parameters"][name])
        default = min(max(value, low), high)
        parameters.append(Varied(name=name, low=low, high=high, default=default))
    return tuple(parameters)
