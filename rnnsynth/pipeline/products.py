"""What one stage hands to the next."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rnnsynth.sampling.regions import Region
from rnnsynth.systems.recording import Source
from rnnsynth.training.problem import Fit

if TYPE_CHECKING:
    from rnnsynth.network.network import Network


@dataclass(frozen=True)
class Samples:
    """For each part, rows of its variables followed by its rates. Recipe paper's d# points are streamed instead."""

    region: Region
    training: list[np.ndarray]
    validation: list[np.ndarray]


@dataclass(frozen=True)
class Training:
    fits: list[Fit]
    region: Region
    tau: float | None  # the one that the fits assume; the paper form assumes none


@dataclass(frozen=True)
class Findings:
    """An analysis's entries for metrics.json, and the longer data that only figures need."""

    metrics: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    """All that the figures show. `orbits` is a Comparison for equations, and a Forecast for a recording."""

    source: Source
    training: Training
    network: "Network"
    orbits: Any
    proof: Findings
    dynamics: Findings
    metrics: dict[str, Any]


def unproved(reason: str | None) -> dict[str, Any]:
    """The proofs' metrics when nothing is proved."""
    bounds = ("e_max_proved", "log_norm_proved", "orbit_bound", "orbit_bound_until", "orbit_bound_all_time")
    return dict.fromkeys(bounds) | {"not_proved": reason}
