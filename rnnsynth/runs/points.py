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
from rnnsynth.settings import Settings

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
    """Return the value as a float if it is a finite number, so that 1, 1.0 and 1e0 name the same point."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return value
    return number if math.isfinite(number) else value


@dataclass(frozen=True)
class Spec:
    """A system's file, with any swept parameters put in."""

    path: str
    description: dict[str, Any]  # the spec's keys
    recordings: dict[str, str]  # the checksum of each file of measurements, by its path

    @property
    def name(self) -> str:
        return str(self.description["name"])

    @property
    def recorded(self) -> bool:
        return bool(self.recordings)

    @cached_property
    def has_delays(self) -> bool:
        """Whether the text calls `delay`. Compiling every spec of a large sweep to find out would take long."""
        text = str([self.description.get(key) for key in ("equations", "definitions")])
        return bool(re.search(r"\bdelay\s*\(", text))

    @property
    def parameters(self) -> dict[str, Any]:
        given = self.description.get("parameters")
        if not isinstance(given, dict):
            return {}
        return {name: number_or_text(value) for name, value in given.items()}

    @cached_property
    def key(self) -> str:
        """A checksum of the content. A recording counts by its bytes, and a parameter by its value."""
        checksums = list(self.recordings.values())
        return digest(self.description | {"parameters": self.parameters, "recordings": checksums})


@dataclass(frozen=True)
class RunKind:
    """All that decides which stages a run has, and which code they reach."""

    recorded: bool
    spikes: bool
    varies: bool  # a parameter
    is_trained_for_faults: bool
    trainer: str  # the module that fits it


@dataclass(frozen=True)
class Point:
    """One run. Its keys are checksums of all that the run, or one of its products, depends on."""

    spec: Spec
    settings: Settings
    swept: dict[str, Any]  # its values of a sweep's grid
    from_paper: bool = False  # whether its system is one of the paper's examples

    @cached_property
    def key(self) -> str:
        """The run's name. A `max_memory` that follows from the width tells no two runs apart, and is no part of it."""
        spec = self.spec
        implied_memory = self.settings.delay_defaults.get("max_memory")
        if implied_memory and spec.description.get("max_memory") == implied_memory:
            description = {name: value for name, value in spec.description.items() if name != "max_memory"}
            spec = replace(spec, description=description)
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
        """Return the settings that the stage may read."""
        if stage in DRAWINGS:
            return self.settings
        return STAGES[stage].settings_seen(self.settings, self.spec.recorded)

    @property
    def trainer(self) -> str:
        """The module that fits it."""
        return self.settings.trainer(self.spec.recorded)

    @property
    def gpus(self) -> int:
        """The number of GPUs that its training needs, so that the device's number exists."""
        if not self.settings.uses_device:
            return 0
        device_type, _, number = self.settings.device.partition(":")
        if device_type != "cuda":
            return 0
        return int(number or 0) + 1

    def values(self, keys: Iterable[str]) -> list[str]:
        """Return a text such as `tau=10` for each of those swept settings."""
        texts = []
        for key in keys:
            value = str(self.swept[key]).removesuffix(".0")
            texts.append(f"{key.removeprefix(PARAMETER)}={value}")
        return texts

    @property
    def label(self) -> str:
        """The system's name with the swept values, or else with the recipe."""
        details = self.values(self.swept) or [self.settings.recipe]
        return " ".join([self.spec.name, *details])

    @property
    def record(self) -> dict[str, Any]:
        """What run.json says of it."""
        return {
            "key": self.key,
            "system": self.spec.name,
            "from_paper": self.from_paper,
            "settings": vars(self.settings),
            "parameters": self.spec.parameters,
        }

    @cached_property
    def kind(self) -> RunKind:
        return RunKind(
            recorded=self.spec.recorded,
            spikes=self.settings.spikes,
            varies=bool(self.spec.description.get("vary")),
            is_trained_for_faults=self.settings.weight_noise is not None,
            trainer=self.trainer,
        )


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
        """Return the names of the figures that a run of that kind gets."""
        if not self.figures:
            return ()
        return tuple(name for stage in self.drawings(kind) for name in FIGURES[stage])
