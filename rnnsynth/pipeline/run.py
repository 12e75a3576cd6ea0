"""All stages in one process, as the command line and the Python API run them."""

from dataclasses import replace
from typing import Any

from rnnsynth.errors import InputError, reason_for
from rnnsynth.pipeline.compatible import check_compatible
from rnnsynth.pipeline.outcome import failure_metrics
from rnnsynth.pipeline.products import Run
from rnnsynth.pipeline.stages import Argument, Step, run_step, stages_of
from rnnsynth.recordings.recording import Recording
from rnnsynth.settings import Settings
from rnnsynth.truth.problem import Problem

# The source is open already, so all that is left of the first stage is to rewrite a system.
_REWRITE = Step("pipeline.rewrite.as_fitted", ("problem",))


def run_stages(
    source: Problem | Recording,
    settings: Settings,
    *,
    proofs: bool,
    dynamics: bool,
    stress: bool = False,
    bifurcations: bool = False,
) -> Run:
    """Return all that the stages make of that source. Once there is a network, no failure of a stage loses it."""
    recorded = isinstance(source, Recording)
    spec_width = source.hidden_units if isinstance(source, Recording) else source.spec.get("hidden_units")
    settings = settings.with_spec_width(spec_width)
    check_compatible(source, settings)

    switches = {"proofs": proofs, "dynamics": dynamics, "stress": stress, "bifurcations": bifurcations}
    cut_short: list[str] = []
    known: dict[Argument, Any] = {"source": source, "with_dynamics": dynamics, "cut_short": cut_short}
    if isinstance(source, Problem):
        known["problem"] = _with_delay_defaults(source, settings)

    for stage in stages_of(recorded, switches):
        if stage.name == "spec" and recorded:
            continue
        step = _REWRITE if stage.name == "spec" else stage.step(recorded)
        assert step and stage.product
        known["settings"] = stage.settings_seen(settings, recorded)
        try:
            known[stage.product] = run_step(stage.name, step, known, cut_short)
        except Exception as error:
            if "network" not in known or isinstance(error, InputError):
                raise
            known["orbits"] = None
            known["metrics"] = failure_metrics(reason_for(error, stage.name), cut_short)
            break
    return Run.of(known)


def _with_delay_defaults(problem: Problem, settings: Settings) -> Problem:
    """Return the problem with the settings' keys for a delay's memory, where it has a delay and lacks those keys."""
    if not problem.lags:
        return problem
    return replace(problem, spec={**settings.delay_defaults, **problem.spec})
