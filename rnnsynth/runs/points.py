"""One run of the workflow, named by its content, and the stages that it goes through.

Every job imports this module, so it loads nothing heavy.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from rnnsynth.files import digest
from rnnsynth.pipeline.stages import DRAWINGS, STAGES, stages_of
from rnnsynth.settings import RECIPES, Settings

PARAMETER = "parameters."  # before the name of a system's own parameter, in a sweep's grid

# The figures that each stage of `DRAWINGS` saves.
FIGURES = {
    "figures": ("orbits", "time_series", "error", "drift", "training", "dynamics", "potential"),
    "recording_figures": ("forecast", "free_run", "residuals", "frequency_response", "validation"),
    "spike_figures": ("raster", "firing"),
    "diagram_figure": ("bifurcations",),
    "stress_figure": ("stress",),
}


def number_or_text(value: Any) -> Any:
    """So that 1, 1.0 and 1e0 name the same point."""
    try:
        return float(value) if math.isfinite(float(value)) else value
    except (TypeError, ValueError):
        return value


@dataclass(frozen=True)
class Spec:
    """A system's file, with any swept parameters put in."""

    path: str
    description: dict[str, Any]
    recordings: dict[str, str]  # path -> checksum

    @property
    def name(self) -> str:
        return str(self.description["name"])

    @property
    def recorded(self) -> bool:
        return bool(self.recordings)

    @cached_property
    def has_delays(self) -> bool:
        """Told from the text, since compiling every spec of a large sweep would take long."""
        text = str([self.description.get(key) for key in ("equations", "definitions")])
        return bool(re.search(r"\bdelay\s*\(", text))

    @property
    def parameters(self) -> dict[str, Any]:
        given = self.description.get("parameters")
        return {name: number_or_text(value) for name, value in given.items()} if isinstance(given, dict) else {}

    @cached_property
    def key(self) -> str:
        return digest(self.description | {"parameters": self.parameters, "recordings": list(self.recordings.values())})


@dataclass(frozen=True)
class Point:
    """One run."""

    spec: Spec
    settings: Settings
    swept: dict[str, Any]
    from_paper: bool = False

    @cached_property
    def key(self) -> str:
        """`max_memory` that follows from the width tells no two runs apart, and so is no part of a run's name."""
        spec, implied = self.spec, self.settings.delay_defaults.get("max_memory")
        if implied and spec.description.get("max_memory") == implied:
            spec = replace(spec, description={k: v for k, v in spec.description.items() if k != "max_memory"})
        return digest([spec.key, self.settings.identity])

    @cached_property
    def sample_key(self) -> str:
        return digest([self.spec.key, self.settings_for("sample").changed])

    @cached_property
    def fit_key(self) -> str:
        return digest([self.spec.key, self.settings_for("train").changed])

    def key_of(self, stage: str) -> str:
        """Return the name of that stage's product. Runs that can share a product have the same."""
        if stage == "spec":
            return self.spec.key
        if stage == "sample":
            return self.sample_key
        if stage == "train":
            return self.fit_key
        return self.key

    def settings_for(self, stage: str) -> Settings:
        if stage in DRAWINGS:
            return self.settings
        return STAGES[stage].settings_seen(self.settings, self.spec.recorded)

    @property
    def trainer(self) -> str:
        """The module that fits it."""
        return RECIPES[self.settings.recipe].module(self.spec.recorded)

    @property
    def gpus(self) -> int:
        """How many its training needs, so that the device's number exists."""
        if "device" not in RECIPES[self.settings.recipe].takes:
            return 0
        kind, _, number = self.settings.device.partition(":")
        return int(number or 0) + 1 if kind == "cuda" else 0

    def values(self, keys: Iterable[str]) -> list[str]:
        """Those of its swept settings, as in `tau=10`."""
        return [f"{key.removeprefix(PARAMETER)}={str(self.swept[key]).removesuffix('.0')}" for key in keys]

    @property
    def label(self) -> str:
        return " ".join([self.spec.name, *(self.values(self.swept) or [self.settings.recipe])])

    @property
    def record(self) -> dict[str, Any]:
        """What run.json says of it."""
        known = {"key": self.key, "system": self.spec.name, "from_paper": self.from_paper}
        return known | {"settings": vars(self.settings), "parameters": self.spec.parameters}

    @cached_property
    def kind(self) -> "RunKind":
        varies = bool(self.spec.description.get("vary"))
        has_faults = self.settings.weight_noise is not None
        return RunKind(self.spec.recorded, self.settings.spikes, varies, has_faults, self.trainer)


@dataclass(frozen=True)
class RunKind:
    """All that decides which stages a run has, and which code they reach."""

    recorded: bool
    spikes: bool
    varies: bool  # a parameter
    is_trained_for_faults: bool
    trainer: str


@dataclass(frozen=True)
class Switches:
    """The stages that are on."""

    proofs: bool = True
    dynamics: bool = True
    figures: bool = True
    stress: bool | None = None  # None: for the recipes that train against faults
    bifurcations: bool = True  # for the runs that vary a parameter, unless they spike

    def stages(self, kind: RunKind) -> list[str]:
        """Return the names of the stages that give a run of that kind its numbers."""
        switches = {
            "proofs": self.proofs,
            "dynamics": self.dynamics,
            "stress": kind.is_trained_for_faults if self.stress is None else self.stress,
            "bifurcations": self.bifurcations and kind.varies and not kind.spikes,
        }
        return [stage.name for stage in stages_of(kind.recorded, switches)]

    def drawings(self, kind: RunKind) -> list[str]:
        """Return the names of the stages that can draw its figures, whether or not `figures` is on."""
        stages = self.stages(kind)
        names = ["recording_figures" if kind.recorded else "figures"]
        if kind.spikes:
            names.append("spike_figures")
        if "bifurcations" in stages:
            names.append("diagram_figure")
        if "stress" in stages:
            names.append("stress_figure")
        return names

    def figure_names(self, kind: RunKind) -> tuple[str, ...]:
        if not self.figures:
            return ()
        return tuple(name for stage in self.drawings(kind) for name in FIGURES[stage])
