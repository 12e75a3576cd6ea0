"""The metrics that every run has, whatever its source."""

from typing import Any

from rnnsynth.analysis.paper_figures import spectral_radius_of_w
from rnnsynth.analysis.stress import Stress
from rnnsynth.errors import Unavailable
from rnnsynth.metrics import NetworkFacts, Outcome, StressErrors, flatten
from rnnsynth.network.factors import largest_weight
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.trust import trust_sentence
from rnnsynth.training.samples import Training

# A run that lacks one of these has it as null, so that a program can read them of any run.
ALWAYS_PRESENT = (
    *("hidden_units", "mse", "e_max", "e_max_proved", "orbit_error", "audit_error", "trial_error", "e_orb"),
    *("spectral_radius", "lipschitz", "log10_e_l"),
)


def network_facts(training: Training, network: Weights) -> NetworkFacts:
    names = network.coordinates.names + network.inputs
    return NetworkFacts(
        hidden_units=network.hidden_units,
        tau=network.tau,
        form=network.form,
        method=" + ".join(dict.fromkeys(fit.method for fit in training.fits)),
        region=training.region.kind,
        domain={names[at]: (training.region.low[at], training.region.high[at]) for at in network.coordinates.fitted},
        spectral_radius=spectral_radius_of_w(network),
        largest_weight=largest_weight(network.A, network.B),
    )


def _cut_warnings(cut_short: list[str]) -> list[str]:
    return [
        f"the clock cut {task} short, so another machine may give other results. A higher time limit allows more"
        for task in dict.fromkeys(cut_short)
    ]


def outcome(
    stress: Stress | Unavailable | None, reason: str | None, lost: str | None, warnings: list[str], cut_short: list[str]
) -> Outcome:
    """`reason` is why the run failed, and `lost` why its orbits are not followed. `with_trust` adds the last field."""
    warnings = [*warnings, *_cut_warnings(cut_short)]
    if isinstance(stress, Unavailable):
        warnings.append(stress.reason)
    if lost and not reason:
        warnings.insert(0, f"the orbits are not followed: {lost}")
    status = "failed" if reason else "ok"
    return Outcome(status, reason, not (reason or lost), warnings, list(dict.fromkeys(cut_short)), trust="")


def with_trust(metrics: dict[str, Any]) -> dict[str, Any]:
    return metrics | {"trust": trust_sentence(metrics)}


def stress_errors(stress: Stress | Unavailable | None) -> StressErrors | None:
    return stress.metrics if isinstance(stress, Stress) else None


def failure_metrics(reason: str, cut_short: list[str]) -> dict[str, Any]:
    """For a run that has no network, or whose network could not be measured."""
    metrics = flatten(outcome(None, reason, None, [], cut_short)) | dict.fromkeys(ALWAYS_PRESENT)
    return with_trust(metrics)
