"""A parameter that takes a whole range of values, as an input of the network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.systems.rewrites.base import Rewrite


@dataclass(frozen=True)
class Varied(Rewrite):
    name: str
    low: float
    high: float
    default: float  # its value in the spec, or the nearest within the range

    def describe(self) -> str:
        limits = f"from {self.low:g} to {self.high:g}"
        return f"the parameter {self.name} is an input of the network, {limits} and by default {self.default:g}"

    def labelled(self, label: str) -> "Varied":
        return replace(self, name=f"{label}_{self.name}")


def varied_parameters(spec: Mapping[str, Any]) -> tuple[Varied, ...]:
    """Of a checked spec, in which their ranges and values are numbers."""
    ranges = {name: tuple(map(float, limits)) for name, limits in spec.get("vary", {}).items()}
    return tuple(
        Varied(name, low, high, min(max(float(spec["parameters"][name]), low), high))
        for name, (low, high) in ranges.items()
    )


def require_varied(varied: Mapping[str, Varied], names: Sequence[str] = ()) -> None:
    """That a network varies those parameters; or without names, any."""
    for name in (name for name in names if name not in varied):
        fix = suggestion(str(name), varied) if varied else f"Synthesize it with vary, as in --vary {name}=0:1."
        raise InputError(f"the network has no varied parameter {quote(name)}. {fix}")
    if not varied:
        raise InputError("the network has no varied parameter. Synthesize it from equations, as with --vary mu=0:1.")
