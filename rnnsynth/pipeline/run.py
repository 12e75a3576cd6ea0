"""All stages in one process, as the command line and the Python API run them."""

from dataclasses import replace
from typing import Any

from rnnsynth.pipeline.compatible import check_compatible
from rnnsynth.pipeline.products import Run
from rnnsynth.pipeline.rewrite import as_fitted
from rnnsynth.pipeline.stages import steps
from rnnsynth.recordings.recording import Source
from rnnsynth.settings import Settings
from rnnsynth.systems.system import System


def run_stages(
    source: Source,
    settings: Settings,
    *,
    proofs: bool,
    dynamics: bool,
    stress: bool = False,
    bifurcations: bool = False,
) -> Run:
    """The source is open already, so that all that is left of the first stage is to rewrite a system."""
    check_compatible(source, settings)
    if isinstance(source, System) and source.lags:
        source = replace(source, spec={**settings.delay_defaults, **source.spec})
    known: dict[str, Any] = {"settings": settings, "with_dynamics": dynamics}
    known["source"] = as_fitted(source) if isinstance(source, System) else source
    switches = {"proofs": proofs, "dynamics": dynamics, "stress": stress, "bifurcations": bifurcations}
    for product, step in steps(not isinstance(source, System), switches).items():
        if product not in known:
            known[product] = step(known)
    return Run.of(known)
