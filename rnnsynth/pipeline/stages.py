"""The table of stages, and the one way to run a stage. The Python API, the commands and the workflow all use both.

A stage makes one product from earlier ones. Its function is named and not imported, so that a job loads only what it
runs, and so that an edit makes anew only the stages that can reach it.
"""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from threadpoolctl import threadpool_limits

from rnnsynth.meter import LEAST_SECONDS, limited, noting_cuts
from rnnsynth.settings import DIAGRAM_PATIENCE, Settings

Product = Literal["source", "samples", "fit", "network", "orbits", "proof", "dynamics", "stress", "diagram", "metrics"]
# What a stage is told beside the products. `cut_short` lists the tasks of earlier stages that a clock has ended.
Given = Literal["description", "place", "problem", "settings", "with_dynamics", "cut_short", "folder"]
Argument = Product | Given


@dataclass(frozen=True)
class Step:
    """How a stage is done for one kind of source."""

    function: str  # module.name, within the package
    arguments: tuple[Argument, ...]
    patience: float = 1  # its solvers are allowed this many times the setting `time_limit`

    @property
    def module(self) -> str:
        module, _, _ = self.function.rpartition(".")
        return f"rnnsynth.{module}"

    def load(self) -> Callable[..., Any]:
        """Import the step's module, and return its function."""
        _, _, name = self.function.rpartition(".")
        return getattr(importlib.import_module(self.module), name)


@dataclass(frozen=True)
class Stage:
    """A row of the table of stages."""

    name: str  # of its rule too
    product: Product | None  # None for a stage that draws figures
    equations: Step | None  # None if a system of equations has no such stage
    recording: Step | None
    switch: str | None = None  # the option that turns it on; without one it always runs
    minutes: int = 5  # to ask a cluster for
    seconds: float = 0.05  # typical of a small run, by which runs are put into batches

    def step(self, recorded: bool) -> Step | None:
        return self.recording if recorded else self.equations

    def settings_seen(self, settings: Settings, recorded: bool) -> Settings:
        """Return what this stage may read. A product that runs share must not depend on what they differ in."""
        if self.name == "spec" or (self.name == "sample" and recorded):
            return Settings()
        if self.name == "sample":
            return settings.for_sampling()
        if self.name == "train":
            return settings.for_training()
        return settings


def run_step(name: str, step: Step, known: Mapping[Argument, Any], cut_short: list[str]) -> Any:
    """Return what that step of the stage `name` makes from the known values.

    A product that is not known, because its stage is switched off, is passed as None. Each task that a clock ends is
    appended to `cut_short`, also if the step then fails.
    """
    function = step.load()
    arguments = [known.get(argument) for argument in step.arguments]
    work = step.patience * max(known["settings"].time_limit, LEAST_SECONDS)
    with noting_cuts() as cuts:
        try:
            # BLAS rounds differently on more threads, and the same seed must give the same numbers.
            with limited(work, f"the stage {name}"), threadpool_limits(1):
                return function(*arguments)
        finally:
            cut_short += cuts


_TRAIN = Step("pipeline.train.train", ("source", "samples", "settings"), patience=2)
_SYNTHESIZE = Step("pipeline.synthesize.synthesize", ("source", "fit", "settings"))
_STRESS = Step("pipeline.stress.stress", ("source", "network", "settings"), patience=10)
_ANALYSES: tuple[Product, ...] = ("orbits", "proof", "dynamics", "stress", "diagram")

STAGES = {
    stage.name: stage
    for stage in (
        Stage(
            "spec",
            "source",
            Step("pipeline.rewrite.from_spec", ("description", "place")),
            Step("importers.sources.build_source", ("description", "place")),
            seconds=0,
        ),
        Stage(
            "sample",
            "samples",
            Step("pipeline.sample.sample", ("source", "settings")),
            Step("recordings.stretches.prepare", ("source",)),
            seconds=0,
        ),
        Stage("train", "fit", _TRAIN, _TRAIN, seconds=0),  # each recipe has its own guess at the seconds
        Stage("synthesize", "network", _SYNTHESIZE, _SYNTHESIZE, minutes=1),
        Stage(
            "integrate",
            "orbits",
            Step("pipeline.integrate.compare_orbits", ("source", "network")),
            Step("pipeline.forecast.forecast", ("samples", "network")),
            minutes=7,
        ),
        Stage(
            "certify",
            "proof",
            Step("pipeline.certify.certify_run", ("source", "network", "orbits", "settings", "with_dynamics")),
            None,
            switch="proofs",
            seconds=2,
        ),
        Stage(
            "dynamics",
            "dynamics",
            Step("pipeline.dynamics.analyse_dynamics", ("source", "network", "orbits", "settings")),
            Step("pipeline.dynamics.analyse_recorded_dynamics", ("samples", "network")),
            switch="dynamics",
            minutes=10,
            seconds=3,
        ),
        Stage("stress", "stress", _STRESS, _STRESS, switch="stress", minutes=20, seconds=5),
        Stage(
            "bifurcations",
            "diagram",
            Step("pipeline.bifurcations.find_bifurcations", ("source", "network"), patience=DIAGRAM_PATIENCE),
            Step("pipeline.bifurcations.find_recorded_bifurcations", ("network",), patience=DIAGRAM_PATIENCE),
            switch="bifurcations",
            minutes=15,
            seconds=20,
        ),
        Stage(
            "measure",
            "metrics",
            Step("pipeline.measure.measure", ("source", "fit", "network", *_ANALYSES, "settings", "cut_short")),
            Step(
                "pipeline.measure_recording.measure",
                ("samples", "fit", "network", "orbits", "dynamics", "stress", "diagram", "cut_short"),
            ),
        ),
    )
}

_RUN: tuple[Argument, ...] = ("folder", "source", "fit", "network", "metrics", "orbits")
_DRAW_STRESS = Step("pipeline.draw.save_stress_figure", ("folder", "source", "network", "stress"))

# The workflow's stages that draw figures. The command draws them all at once.
DRAWINGS = {
    stage.name: stage
    for stage in (
        Stage(
            "figures",
            None,
            Step("pipeline.draw.save_main_figures", (*_RUN, "proof", "dynamics")),
            None,
            minutes=3,
            seconds=3,
        ),
        Stage("recording_figures", None, None, Step("pipeline.draw.save_main_figures", _RUN), minutes=3, seconds=3),
        Stage("stress_figure", None, _DRAW_STRESS, _DRAW_STRESS, minutes=3, seconds=1),
        Stage(
            "spike_figures",
            None,
            Step("pipeline.draw.save_spike_figures", ("folder", "source", "network", "orbits")),
            None,
            minutes=3,
            seconds=1,
        ),
        Stage(
            "diagram_figure",
            None,
            Step("pipeline.draw.save_diagram_figure", ("folder", "source", "network", "diagram")),
            None,
            minutes=3,
            seconds=1,
        ),
    )
}


def stages_of(recorded: bool, switches: Mapping[str, bool]) -> list[Stage]:
    """Return the stages of one run in their order, without those that draw."""
    switched_on = [stage for stage in STAGES.values() if not stage.switch or switches[stage.switch]]
    return [stage for stage in switched_on if stage.step(recorded)]
