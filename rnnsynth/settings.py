"""The choices that make one run, and the recipes that fill them in."""

from dataclasses import dataclass
from typing import Any, Literal

MAX_HIDDEN_UNITS = 100_000
MAX_STATES = 2_000
DEFAULT_TOLERANCE = 1e-6

RECIPES: dict[str, dict[str, Any]] = {
    "paper": {"form": "paper", "tau": 1e6},
    "precise": {"form": "exact"},
}


@dataclass(frozen=True)
class Settings:
    """Checked settings with the recipe applied. None leaves the choice to rnnsynth; docs/settings.md explains each."""

    recipe: Literal["paper", "precise"] = "precise"
    form: Literal["paper", "exact"] = "exact"
    activation: Literal["tanh", "logistic"] = "tanh"
    tau: float | None = None
    hidden_units: int | None = None
    tolerance: float | None = None
    max_hidden_units: int | None = None
    max_weight: float | None = None
    time_limit: float = 120.0
    seed: int = 0
    samples: int | None = None
    passes: int = 1
    device: str = "cpu"
    orbit_tolerance: float | None = None
    proof_time_limit: float = 30.0
