"""The table of stages. The Python API, the commands and the workflow's rules all read it.

A stage makes one product from earlier ones. Its function is named and not imported, so that a job loads only what it
runs, and so that an edit makes anew only the stages that can reach it.
"""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rnnsynth.deadline import LEAST_SECONDS, limited


@dataclass(frozen=True)
class Step:
    """How a stage is done for one kind of source."""

    function: str  # module.name, within the package
    arguments: str  # in order: the products of earlier stages, and the job's own values such as `settings`
    patience: float = 1  # its solvers may take this many times the setting `time_limit`

    @property
    def module(self) -> str:
        return f"rnnsynth.{self.function.rpartition('.')[0]}"

    def __call__(self, known: Mapping[str, Any]) -> Any:
        """A product that is not known, because its stage is switched off, is passed as None."""
        function = getattr(importlib.import_module(self.module), self.function.rpartition(".")[2])
        with limited(self.patience * max(known["settings"].time_limit, LEAST_SECONDS)):
            return function(*(known.get(name) for name in self.arguments.split()))


@dataclass(frozen=True)
class Stage:
    name: str  # of its rule too
    product: str
    equations: Step
    recording: Step | None  # None if a recording has no such stage
    switch: str | None = None  # the option that turns it on; without one it always runs
    minutes: int = 5  # to ask a cluster for
    seconds: float = (
        0.05  # typical of a small run, by which runs are put into batches. A recipe has its own for `train`
    )

    def step(self, recorded: bool) -> Step | None:
        return self.recording if recorded else self.equations


_TRAIN = Step("pipeline.train.train", "source samples settings", patience=2)
_SYNTHESIZE = Step("pipeline.synthesize.synthesize", "source fit settings")
_STRESS = Step("pipeline.stress.stress", "source network settings", patience=10)

STAGES = {
    stage.name: stage
    for stage in (
        Stage(
            "spec",
            "source",
            Step("pipeline.rewrite.from_spec", "description place"),
            Step("importers.sources.build_source", "description place"),
        ),
        Stage(
            "sample",
            "samples",
            Step("pipeline.sample.sample", "source settings"),
            Step("recordings.stretches.prepare", "source"),
        ),
        Stage("train", "fit", _TRAIN, _TRAIN),
        Stage("synthesize", "network", _SYNTHESIZE, _SYNTHESIZE, minutes=1),
        Stage(
            "integrate",
            "orbits",
            Step("pipeline.integrate.compare_orbits", "source network"),
            Step("pipeline.forecast.forecast", "samples network"),
        ),
        Stage(
            "certify",
            "proof",
            Step("pipeline.certify.certify_run", "source network orbits settings with_dynamics"),
            None,
            switch="proofs",
            seconds=2,
        ),
        Stage(
            "dynamics",
            "dynamics",
            Step("pipeline.dynamics.analyse_dynamics", "source network orbits settings"),
            None,
            switch="dynamics",
            minutes=10,
            seconds=3,
        ),
        Stage("stress", "stress", _STRESS, _STRESS, switch="stress", minutes=20, seconds=5),
        Stage(
            "bifurcations",
            "diagram",
            Step("pipeline.bifurcations.find_bifurcations", "source network", patience=5),
            None,
            switch="bifurcations",
            minutes=15,
            seconds=20,
        ),
        Stage(
            "measure",
            "metrics",
            Step("pipeline.measure.measure", "source fit network orbits proof dynamics stress diagram settings"),
            Step("pipeline.measure_recording.measure", "samples fit network orbits stress"),
        ),
    )
}


def steps(recorded: bool, switches: Mapping[str, bool]) -> dict[str, Step]:
    """Those of one run, in order, by the products that they make."""
    wanted = (stage for stage in STAGES.values() if not stage.switch or switches[stage.switch])
    return {stage.product: step for stage in wanted if (step := stage.step(recorded))}
