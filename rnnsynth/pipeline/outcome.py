"""The metrics that every run has, whatever its source."""

from typing import TYPE_CHECKING, Any

from rnnsynth.analysis.paper_figures import spectral_radius_of_w
from rnnsynth.analysis.stress import Stress
from rnnsynth.errors import Unavailable
from rnnsynth.metrics import Bifurcations, NetworkFacts, Outcome, StressErrors, flatten
from rnnsynth.network.factors import largest_weight
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.trust import with_trust
from rnnsynth.training.samples import Training

if TYPE_CHECKING:  # a job imports only what it runs
    from rnnsynth.analysis.bifurcations.diagram import Diagram

# A run that lacks one of these has it as null, so that a program can read them of any run.
ALWAYS_PRESENT = (
    "hidden_units",
    "mse",
    "e_max",
    "e_max_proved",
    "orbit_error",
    "audit_error",
    "trial_error",
    "e_orb",
    "spectral_radius",
    "lipschitz",
    "log10_e_l",
)


def network_facts(training: Training, network: Weights) -> NetworkFacts:
    names = network.coordinates.names + network.inputs
    region = training.region
    domain = {names[column]: (region.low[column], region.high[column]) for column in network.coordinates.fitted}
    methods = dict.fromkeys(fit.method for fit in training.fits)
    return NetworkFacts(
        hidden_units=network.hidden_units,
        tau=network.tau,
        form=network.form,
        method=" + ".join(methods),
        region=region.kind,
        domain=domain,
        spectral_radius=spectral_radius_of_w(network),
        largest_weight=largest_weight(network.A, network.B),
    )


def outcome(
    stress: Stress | Unavailable | None, reason: str | None, lost: str | None, warnings: list[str], cut_short: list[str]
) -> Outcome:
    """Return the run's status and all its warnings. `with_trust` fills in the sentence on trust later.

    `reason` is why the run has failed, and `lost` why its orbits are not followed.
    """
    cut_tasks = list(dict.fromkeys(cut_short))
    all_warnings = []
    if lost and not reason:
        all_warnings.append(f"the orbits are not followed: {lost}")
    all_warnings += warnings
    for task in cut_tasks:
        all_warnings.append(
            f"the clock cut {task} short, so another machine may give other results. A higher time limit allows more"
        )
    if isinstance(stress, Unavailable):
        all_warnings.append(stress.reason)

    return Outcome(
        status="failed" if reason else "ok",
        reason=reason,
        orbits_followed=not (reason or lost),
        warnings=all_warnings,
        cut_short=cut_tasks,
        trust="",
    )


def stress_errors(stress: Stress | Unavailable | None) -> StressErrors | None:
    return stress.metrics if isinstance(stress, Stress) else None


def diagram_metrics(diagram: "Diagram | Unavailable | None") -> Bifurcations | None:
    if diagram is None or isinstance(diagram, Unavailable):
        return None
    return diagram.metrics


def diagram_warnings(diagram: "Diagram | Unavailable | None") -> list[str]:
    if diagram is None:
        return []
    if isinstance(diagram, Unavailable):
        return [diagram.reason]

    warnings = diagram.doubts
    unpaired = diagram.metrics.bifurcations_unpaired
    if unpaired:
        warnings.append(f"{unpaired} bifurcation(s) were found in only the system or the network")
    return warnings


def failure_metrics(reason: str, cut_short: list[str]) -> dict[str, Any]:
    """Return the metrics of a run that has no network, or whose network could not be measured."""
    failed = outcome(stress=None, reason=reason, lost=None, warnings=[], cut_short=cut_short)
    return with_trust(flatten(failed) | dict.fromkeys(ALWAYS_PRESENT), lost=None)
