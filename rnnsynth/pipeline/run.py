"""All stages in one process, as the command line and the Python API run them."""

from typing import Any

from rnnsynth.pipeline.compatible import check_compatible
from rnnsynth.pipeline.products import Run
from rnnsynth.pipeline.rewrite import as_fitted
from rnnsynth.pipeline.stages import steps
from rnnsynth.recordings.recording import Recording
from rnnsynth.settings import Settings
from rnnsynth.truth.problem import Problem


def run_stages(
    source: Problem | Recording,
    settings: Settings,
    *,
    proofs: bool,
    dynamics: bool,
    stress: bool = False,
    bifurcations: bool = False,
) -> Run:
    """The source is open already, so that all that is left of the first stage is to rewrite a system."""
    check_compatible(source, settings)
    known: dict[str, Any] = {"settings": settings, "with_dynamics": dynamics}
    known["source"] = as_fitted(source, settings.delay_defaults) if isinstance(source, Problem) else source
    switches = {"proofs": proofs, "dynamics": dynamics, "stress": stress, "bifurcations": bifurcations}
    for product, step in steps(isinstance(source, Recording), switches).items():
        if product not in known:
            known[product] = step(known)
    return Run.of(known)
