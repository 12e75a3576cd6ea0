"""Stage: the metrics of a network from equations, which `rnnsynth/metrics.py` declares."""

from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison, orbit_tolerance
from rnnsynth.analysis.dynamics import Dynamics
from rnnsynth.analysis.fit_errors import fit_errors
from rnnsynth.analysis.paper_figures import paper_figures
from rnnsynth.analysis.stress import Stress
from rnnsynth.errors import Unavailable
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import Bounds, CoordinateFacts, FitErrors, OrbitErrors, Target, flatten
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import last_time_within
from rnnsynth.pipeline.advice import advice_on_rewrites, trial_warning, why_not_followed
from rnnsynth.pipeline.outcome import (
    ALWAYS_PRESENT,
    diagram_metrics,
    diagram_warnings,
    network_facts,
    outcome,
    stress_errors,
)
from rnnsynth.pipeline.products import Proof
from rnnsynth.pipeline.trust import with_trust
from rnnsynth.settings import DEFAULT_TOLERANCE, RECIPES, Settings
from rnnsynth.systems.regions import Region
from rnnsynth.training.samples import Training

if TYPE_CHECKING:  # a job imports only what it runs
    from rnnsynth.analysis.bifurcations.diagram import Diagram

_NO_TARGET = Target(tolerance=None, tolerance_met=None)


def measure(
    system: FittedSystem,
    training: Training,
    network: Weights,
    orbits: Comparison,
    proof: Proof | None,
    dynamics: Dynamics | None,
    stress: Stress | Unavailable | None,
    diagram: "Diagram | Unavailable | None",
    settings: Settings,
    cut_short: list[str],
) -> dict[str, Any]:
    """Return the contents of `metrics.json`. A product is None where its stage is switched off."""
    orbit_errors = _orbit_errors(network, training.region, orbits, settings)
    field_errors = None
    paper = None
    target = _NO_TARGET
    if not network.why_no_field:
        with threadpool_limits(1):
            field_errors = fit_errors(system, network, training.region, settings.seed)
            paper = paper_figures(system, network, training.region, field_errors.e_max, settings.seed)
        target = _target(system, settings, field_errors.relative_error)

    warnings = _fit_warnings(field_errors, target, orbit_errors, orbits)
    if orbits.trials and orbits.trials.complaint:
        warnings.append(trial_warning(system, network, orbits.trials, settings))
    warnings += _firing_warnings(orbits, settings)
    warnings += advice_on_rewrites(system, orbits)
    warnings += diagram_warnings(diagram)
    lost = why_not_followed(system, network, orbits, settings)

    # The metrics keep the order of these groups. A group that is None is left out.
    groups = [
        outcome(stress, _failure(field_errors, orbits), lost, warnings, cut_short),
        network_facts(training, network),
        _coordinate_facts(system, network),
        field_errors,
        paper,
        orbit_errors,
        target,
        proof.bounds if proof else Bounds(not_proved="no proof was asked for"),
    ]
    if dynamics:
        groups += [dynamics.horizon_metrics, dynamics.invariant_metrics]
    if proof:
        groups.append(proof.dynamics)
    groups += [stress_errors(stress), diagram_metrics(diagram)]
    if orbits.firing:
        groups.append(orbits.firing.facts)

    metrics = flatten(*groups)
    for name in ALWAYS_PRESENT:
        metrics.setdefault(name, None)
    return with_trust(metrics, lost)


def _orbit_errors(network: Weights, region: Region, orbits: Comparison, settings: Settings) -> OrbitErrors:
    tolerance = orbit_tolerance(network, settings.orbit_tolerance)
    duration = float(orbits.times[-1])
    if orbits.failures:
        return OrbitErrors(
            duration=duration,
            orbit_tolerance=tolerance,
            orbit_error=None,
            e_orb=None,
            orbit_relative_error=None,
            audit_error=None,
            trial_error=None,
            trial_count=0,
            orbits_restarted=False,
            orbits_in_domain=False,
            horizon_measured=None,
        )

    assert orbits.trials
    largest_error = float(orbits.all_errors.max())
    horizons = last_time_within(orbits.times, orbits.all_errors, tolerance)
    return OrbitErrors(
        duration=duration,
        orbit_tolerance=tolerance,
        orbit_error=largest_error,
        e_orb=largest_error / duration,
        orbit_relative_error=orbits.following.error,
        audit_error=orbits.audit.error,
        trial_error=orbits.trials.error,
        trial_count=orbits.trials.count,
        orbits_restarted=orbits.following.restarted,
        orbits_in_domain=_stay_in_region(network, region, orbits),
        horizon_measured=float(horizons.min()),
    )


def _stay_in_region(network: Weights, region: Region, orbits: Comparison) -> bool:
    """Return whether all orbits, true and the network's, stay in the region in the columns on which the fit depends."""
    columns = network.coordinates.fitted
    fitted_region = region.restricted(columns)
    for case in orbits.with_conditions:
        for path in (*case.true, *case.network):
            if not fitted_region.contains(case.points(path)[:, columns]).all():
                return False
    return True


def _target(system: FittedSystem, settings: Settings, relative_error: float) -> Target:
    """Return the tolerance that applies, and whether it is met. The default one applies only where no width is set."""
    if "tolerance" in RECIPES[settings.recipe].refuses:
        return _NO_TARGET
    tolerance = settings.tolerance or system.tolerance
    if not tolerance:
        if settings.hidden_units or system.parts[0].hidden_units:
            return _NO_TARGET
        tolerance = DEFAULT_TOLERANCE
    return Target(tolerance=tolerance, tolerance_met=bool(relative_error <= tolerance))


def _coordinate_facts(system: FittedSystem, network: Weights) -> CoordinateFacts:
    return CoordinateFacts(
        outputs=network.outputs,
        smoothing=system.spec.get("smoothing"),
        rewrites=[rewrite.describe() for rewrite in system.rewrites],
    )


def _failure(field_errors: FitErrors | None, orbits: Comparison) -> str | None:
    """Return why the run has failed, if it has."""
    if field_errors and not np.isfinite(field_errors.e_max):
        return "the field or the network is not finite on the domain"
    return orbits.failures[0] if orbits.failures else None


def _fit_warnings(
    field_errors: FitErrors | None, target: Target, orbit_errors: OrbitErrors, orbits: Comparison
) -> list[str]:
    warnings = []
    if field_errors and target.tolerance_met is False:
        warnings.append(
            f"the tolerance {target.tolerance:g} was not met: this is the best network found, at "
            f"{field_errors.relative_error:.2g}. Allow more units or time, or a smaller domain"
        )
    if not orbit_errors.orbits_in_domain and not orbits.failures:
        warnings.append("an orbit or an input leaves the domain, where the fit's errors do not apply")
    return warnings


def _firing_warnings(orbits: Comparison, settings: Settings) -> list[str]:
    if not (orbits.firing and settings.max_rate):
        return []
    highest = orbits.firing.facts.highest_rate
    if highest <= settings.max_rate:
        return []
    return [f"a neuron fires at {highest:.0f} Hz, above max_rate {settings.max_rate:g}. Set that a little lower"]
