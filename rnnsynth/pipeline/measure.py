"""Stage: the metrics of a network from equations, which `rnnsynth/metrics.py` declares."""

from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.comparison import Comparison, orbit_tolerance
from rnnsynth.analysis.dynamics import Dynamics
from rnnsynth.analysis.fit_errors import fit_errors
from rnnsynth.analysis.paper_figures import paper_figures
from rnnsynth.analysis.stress import Stress
from rnnsynth.analysis.trials import TrialErrors
from rnnsynth.errors import Unavailable
from rnnsynth.fitted.periodicity import is_periodic
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import Bounds, CoordinateFacts, OrbitErrors, Target, flatten
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import last_time_within
from rnnsynth.pipeline.outcome import ALWAYS_PRESENT, network_facts, outcome, stress_errors, with_trust
from rnnsynth.pipeline.products import Proof
from rnnsynth.settings import DEFAULT_TOLERANCE, RECIPES, Settings
from rnnsynth.systems.regions import Region
from rnnsynth.training.samples import Training

if TYPE_CHECKING:  # a job imports only what it runs
    from rnnsynth.analysis.bifurcations.diagram import Diagram

_WINDING, _DECADES = 6 * np.pi, 1e3  # the range of a state that winds, and the span of one that calls for a logarithm
_HURRIED = 0.7  # of the time unit that works, below which a spiking network is told to slow down
_LONG_TAU = 1e4  # durations, above which the paper form's leak is not what loses an orbit


def _orbit_errors(network: Weights, region: Region, orbits: Comparison, settings: Settings) -> OrbitErrors:
    limit, duration = orbit_tolerance(network, settings.orbit_tolerance), float(orbits.times[-1])
    if orbits.failures:
        return OrbitErrors(duration, limit, None, None, None, None, None, 0, False, False, None)
    assert orbits.trials
    error = float(orbits.all_errors.max())
    fitted = network.coordinates.fitted
    region = region.restricted(fitted)
    paths = [each.points(path) for each in orbits.with_conditions for path in (*each.true, *each.network)]
    return OrbitErrors(
        duration=duration,
        orbit_tolerance=limit,
        orbit_error=error,
        e_orb=error / duration,
        orbit_relative_error=orbits.following.error,
        audit_error=orbits.audit.error,
        trial_error=orbits.trials.error,
        trial_count=orbits.trials.count,
        orbits_restarted=orbits.following.restarted,
        orbits_in_domain=all(region.contains(path[:, fitted]).all() for path in paths),
        horizon_measured=float(last_time_within(orbits.times, orbits.all_errors, limit).min()),
    )


def _target(system: FittedSystem, settings: Settings, relative_error: float) -> Target:
    if "tolerance" in RECIPES[settings.recipe].refuses:
        return Target(None, None)
    width = settings.hidden_units or system.parts[0].hidden_units
    tolerance = settings.tolerance or system.tolerance or (None if width else DEFAULT_TOLERANCE)
    return Target(tolerance, bool(relative_error <= tolerance) if tolerance else None)


def _mend(system: FittedSystem) -> str:
    """What may help a network that follows the fitted system, and still fails the audit."""
    fixes = system.coordinates.remedies
    fixes += ["give a `domain` that holds the noisy trials"] * bool(system.noise)
    return f"It may help to {', or '.join([*fixes, 'set a lower `tolerance`'])}"


def _for_spikes(system: FittedSystem, network: Weights, settings: Settings) -> str:
    from rnnsynth.training.spiking.time_unit import working_time_unit

    assert network.region and network.neuron and settings.membrane
    attractor = find_attractor(truth := system_truth(system, network.region))
    working = working_time_unit(truth, attractor, settings.membrane) if attractor else 0.0
    if network.neuron.time_unit < _HURRIED * working:
        return f"The system may be too fast for its neurons: use time_unit {working:g}"
    return "Use more neurons, or a higher rate"


def _lost(system: FittedSystem, network: Weights, orbits: Comparison, settings: Settings) -> str | None:
    """Where the orbits are lost, and what may help."""
    if not orbits.following.complaint:
        return (
            orbits.audit.complaint
            and f"against the equations as they are written, {orbits.audit.complaint}. {_mend(system)}"
        )
    if settings.form == "paper":
        fix = "The paper form's leak is not part of E_max: raise tau, or use form exact"
        if network.tau >= _LONG_TAU * system.duration:
            fix = "Use more units" + " or passes" * ("passes" in RECIPES[settings.recipe].takes)
    elif network.neuron:
        fix = _for_spikes(system, network, settings)
    elif RECIPES[settings.recipe].orbit_target:
        fix = "Use more units, or train for smaller faults"
    elif settings.max_weight:
        fix = "Raise max_weight, or allow more units"
    elif settings.hidden_units or settings.tolerance or system.parts[0].hidden_units or system.tolerance:
        fix = "Leave out hidden_units and tolerance, so that the orbits decide both"
    else:
        fix = "Raise time_limit or max_hidden_units, or shorten the duration"
    return f"{orbits.following.complaint}. {fix}"


def _trial_warning(system: FittedSystem, network: Weights, trials: TrialErrors, settings: Settings) -> str:
    """With what may help, if the trials were run."""
    if trials.error is None:
        return f"there is no `trial_error`: {trials.complaint}"
    if settings.recipe != "precise" or settings.hidden_units or system.parts[0].hidden_units:
        fixes = ["use more units"]
    elif system.latent_blocks:
        fixes = network.coordinates.remedies
    else:
        fixes = ["set a lower `tolerance`"]
    fixes.append("narrow the `domain` and the inputs' ranges to what you will use")
    return f"{trials.complaint}. It may help to {', or '.join(fixes)}"


def _advice(system: FittedSystem, orbits: Comparison) -> list[str]:
    """What was smoothed, and which coordinates would suit the system better."""
    found = []
    if smoothing := system.coordinates.smoothing:
        found.append(f"{smoothing.describe()}, and all errors but the audit's are against that system")
    plain = {at: name for at, name in enumerate(system.states) if name in system.coordinates.states}
    low, high = np.nanmin(orbits.true, axis=(0, 1)), np.nanmax(orbits.true, axis=(0, 1))
    points = np.concatenate([orbits.points(path)[::10] for path in orbits.true])
    far = [at for at in plain if high[at] - low[at] > _WINDING]
    if winding := [plain[at] for at in far if is_periodic(system, at, points[np.isfinite(points).all(axis=1)])]:
        found.append(
            f"{', '.join(winding)} can wind for ever. With `angles: [{', '.join(winding)}]`, any duration is served"
        )
    if orbits.following.complaint and (
        wide := [name for at, name in plain.items() if 0 < _DECADES * low[at] < high[at]]
    ):
        found.append(f"some states span many decades. Try `logarithms: [{', '.join(wide)}]`")
    return found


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
    """The contents of `metrics.json`."""
    errors = _orbit_errors(network, training.region, orbits, settings)
    fit, paper, target, warnings = None, None, Target(None, None), []
    if not network.neuron:  # spikes follow no field of the outputs alone
        with threadpool_limits(1):
            fit = fit_errors(system, network, training.region, settings.seed)
            paper = paper_figures(system, network, training.region, fit.e_max, settings.seed)
        target = _target(system, settings, fit.relative_error)
    if fit and target.tolerance_met is False:
        warnings.append(
            f"the tolerance {target.tolerance:g} was not met: this is the best network found, at "
            f"{fit.relative_error:.2g}. Allow more units or time, or a smaller domain"
        )
    if not errors.orbits_in_domain and not orbits.failures:
        warnings.append("an orbit or an input leaves the domain, where the fit's errors do not apply")
    if orbits.trials and orbits.trials.complaint:
        warnings.append(_trial_warning(system, network, orbits.trials, settings))
    warnings += _advice(system, orbits)
    special = diagram.metrics if diagram and not isinstance(diagram, Unavailable) else None
    if isinstance(diagram, Unavailable):
        warnings.append(diagram.reason)
    if diagram and not isinstance(diagram, Unavailable) and (diagram.system.cut_short or diagram.network.cut_short):
        warnings.append("there are too many branches to follow, so the bifurcation diagram is not complete")
    if special and special.bifurcations_unpaired:
        warnings.append(f"{special.bifurcations_unpaired} bifurcation(s) were found in only the system or the network")
    reason = next(iter(orbits.failures), None)
    if fit and not np.isfinite(fit.e_max):
        reason = "the field or the network is not finite on the domain"
    bounds = proof.bounds if proof else Bounds(not_proved="no proof was asked for")
    found = flatten(
        outcome(stress, reason, _lost(system, network, orbits, settings), warnings, cut_short),
        network_facts(training, network),
        CoordinateFacts(
            network.outputs,
            system.spec.get("smoothing"),
            [each.describe() for each in system.rewrites],
        ),
        fit,
        paper,
        errors,
        target,
        bounds,
        *((dynamics.horizon_metrics, dynamics.invariant_metrics) if dynamics else ()),
        proof.dynamics if proof else None,
        stress_errors(stress),
        special,
        orbits.firing.facts if orbits.firing else None,
    )
    return with_trust(found | {name: None for name in ALWAYS_PRESENT if name not in found})
