"""Stage: the metrics, which `rnnsynth/metrics.py` declares."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison, first_passage, orbit_tolerance
from rnnsynth.analysis.fit_errors import fit_errors
from rnnsynth.analysis.forecast import Forecast
from rnnsynth.analysis.paper_figures import paper_figures, spectral_radius_of_w
from rnnsynth.metrics import Bounds, Coordinates, NetworkFacts, OrbitErrors, Outcome, Target, flatten
from rnnsynth.network.factors import largest_weight
from rnnsynth.pipeline.measure_recording import doubts, forecast_errors, free_run_errors
from rnnsynth.pipeline.products import Run
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.systems.charts import Chart
from rnnsynth.systems.system import System
from rnnsynth.training.samples import Samples
from rnnsynth.training.settings import DEFAULT_TOLERANCE, RECIPES, Settings

_WINDING, _DECADES = 6 * np.pi, 1e3  # the range of a state that winds, and the span of one that calls for a logarithm
_LONG_TAU = 1e4  # durations, above which the paper form's leak is not what loses an orbit
# A run without a network has these as null, so that a program can read them of any run.
_ALWAYS_PRESENT = "hidden_units mse e_max e_max_proved orbit_error e_orb spectral_radius lipschitz log10_e_l"


def _facts(run: Run) -> NetworkFacts:
    network, region = run.network, run.training.region
    return NetworkFacts(
        hidden_units=network.hidden_units,
        tau=network.tau,
        form=network.form,
        method=" + ".join(dict.fromkeys(fit.method for fit in run.training.fits)),
        region=region.kind,
        domain=dict(zip(network.states + network.inputs, zip(region.low, region.high))),
        spectral_radius=spectral_radius_of_w(network),
        largest_weight=largest_weight(network.A, network.B),
    )


def _outcome(run: Run, reason: str | None, lost: str | None, warnings: list[str]) -> Outcome:
    """`reason` is why the run failed, and `lost` why its orbits are not followed."""
    if any(fit.timed_out for fit in run.training.fits):
        warnings = [*warnings, "the clock ended the search early, so another machine may find another network"]
    if isinstance(run.stress, str):
        warnings = [*warnings, run.stress]
    if lost and not reason:
        warnings = [f"the orbits are not followed: {lost}", *warnings]
    return Outcome("failed" if reason else "ok", reason, not (reason or lost), warnings)


def _orbit_errors(run: Run, orbits: Comparison, settings: Settings) -> OrbitErrors:
    limit, duration = orbit_tolerance(run.network, settings.orbit_tolerance), float(orbits.times[-1])
    if orbits.failures:
        return OrbitErrors(duration, limit, None, None, None, False, False, None)
    error, passage = float(orbits.error.max()), first_passage(orbits.times, orbits.error, limit)
    inside = all(run.training.region.contains(orbits.points(path)).all() for path in (*orbits.true, *orbits.network))
    horizon = duration if passage is None else passage
    found = orbits.following
    return OrbitErrors(duration, limit, error, error / duration, found.error, found.restarted, inside, horizon)


def _target(system: System, settings: Settings, relative_error: float) -> Target:
    if "tolerance" in RECIPES[settings.recipe].refuses:
        return Target(None, None)
    width = settings.hidden_units or system.parts[0].hidden_units
    tolerance = settings.tolerance or system.tolerance or (None if width else DEFAULT_TOLERANCE)
    return Target(tolerance, bool(relative_error <= tolerance) if tolerance else None)


def _lost(run: Run, orbits: Comparison, settings: Settings) -> str | None:
    """Where the orbits are lost, and what may help."""
    if not orbits.following.complaint:
        return None
    assert isinstance(run.source, System)
    if settings.form == "paper":
        fix = "The paper form's leak is not part of E_max: raise tau, or use form exact"
        fix = fix if run.network.tau < _LONG_TAU * run.source.duration else "Use recipe precise, or more units"
    elif RECIPES[settings.recipe].orbit_target:
        fix = "Use more units, or train for smaller faults"
    elif settings.max_weight:
        fix = "Raise max_weight, or allow more units"
    elif settings.hidden_units or settings.tolerance or run.source.parts[0].hidden_units or run.source.tolerance:
        fix = "Leave out hidden_units and tolerance, so that the orbits decide both"
    else:
        fix = "Raise time_limit or max_hidden_units, or shorten the duration"
    return f"{orbits.following.complaint}. {fix}"


def _advice(system: System, orbits: Comparison) -> list[str]:
    """What was smoothed, and which coordinates would suit the system better."""
    chart, found = Chart.of(system.states), []
    if width := system.spec.get("smoothing"):
        found.append(f"jumps and roots were smoothed over a width of {width:g}, and the errors are against that system")
    plain = {at: name for name, kind, at in zip(chart.states, chart.kinds, chart.columns) if not kind}
    low, high = np.nanmin(orbits.true, axis=(0, 1)), np.nanmax(orbits.true, axis=(0, 1))
    far = [at for at in plain if high[at] - low[at] > _WINDING]
    if winding := [plain[at] for at in far if system.is_periodic_in(at, or_constant=False)]:
        found.append(
            f"{', '.join(winding)} can wind for ever. With `angles: [{', '.join(winding)}]`, any duration is served"
        )
    if orbits.following.complaint and (
        wide := [name for at, name in plain.items() if 0 < _DECADES * low[at] < high[at]]
    ):
        found.append(f"some states span many decades. Try `logarithms: [{', '.join(wide)}]`")
    return found


def _system_metrics(run: Run, system: System, orbits: Comparison, settings: Settings) -> dict[str, Any]:
    with threadpool_limits(1):
        fit = fit_errors(system, run.network, run.training.region, settings.seed)
        paper = paper_figures(system, run.network, run.training.region, fit.e_max, settings.seed)
    errors, target = _orbit_errors(run, orbits, settings), _target(system, settings, fit.relative_error)
    warnings = []
    if target.tolerance_met is False:
        warnings.append(
            f"the tolerance {target.tolerance:g} was not met: this is the best network found, at "
            f"{fit.relative_error:.2g}. Allow more units or time, or a smaller domain"
        )
    if not errors.orbits_in_domain and not orbits.failures:
        warnings.append("an orbit or an input leaves the domain, where the fit's errors do not apply")
    warnings += _advice(system, orbits)
    reason = next(iter(orbits.failures), None)
    if not np.isfinite(fit.e_max):
        reason = "the field or the network is not finite on the domain"
    bounds = run.proof.bounds if run.proof else Bounds(not_proved="no proof was asked for")
    dynamics = (run.dynamics.horizon_metrics, run.dynamics.invariant_metrics) if run.dynamics else ()
    outcome = _outcome(run, reason, _lost(run, orbits, settings), warnings)
    return flatten(
        outcome,
        _facts(run),
        Coordinates(system.states, system.spec.get("smoothing")),
        fit,
        paper,
        errors,
        target,
        bounds,
        *dynamics,
        run.proof.dynamics if run.proof else None,
    )


def _recording_metrics(run: Run, data: Stretches, result: Forecast) -> dict[str, Any]:
    forecasts, runs = forecast_errors(data, run.network, result), free_run_errors(data, run.network, result)
    grave, others = doubts(data, run.network, result, forecasts, runs)
    outcome = _outcome(run, next(iter(result.failures), None), next(iter(grave), None), grave[1:] + others)
    return flatten(outcome, _facts(run), forecasts, runs)


def measure(run: Run, samples: Samples | Stretches | None, settings: Settings) -> dict[str, Any]:
    """The contents of `metrics.json`. Only a recording needs its `samples`."""
    faulty = {} if run.stress is None or isinstance(run.stress, str) else flatten(run.stress.metrics)
    if isinstance(run.orbits, Forecast):
        assert isinstance(samples, Stretches)
        return _recording_metrics(run, samples, run.orbits) | faulty
    assert isinstance(run.source, System)
    return _system_metrics(run, run.source, run.orbits, settings) | faulty


def failure_metrics(reason: str) -> dict[str, Any]:
    """For a run that has no network."""
    return flatten(Outcome("failed", reason, False, [])) | dict.fromkeys(_ALWAYS_PRESENT.split())
