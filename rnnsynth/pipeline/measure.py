"""Stage: the metrics. docs/files.md explains each."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison, first_passage, orbit_tolerance
from rnnsynth.analysis.fit_errors import fit_errors
from rnnsynth.analysis.forecast import VALID_ERROR, Forecast
from rnnsynth.analysis.paper_figures import paper_figures, spectral_radius_of_w
from rnnsynth.files import plain
from rnnsynth.network.network import Network
from rnnsynth.pipeline.products import Findings, Training, unproved
from rnnsynth.sampling.stretches import Stretches
from rnnsynth.settings import DEFAULT_TOLERANCE, Settings
from rnnsynth.systems.recording import Recording, Source
from rnnsynth.systems.system import System
from rnnsynth.training.problem import largest_weight


def _network_metrics(network: Network, training: Training) -> dict[str, Any]:
    """What holds for a network from any source."""
    warnings = []
    if any(fit.timed_out for fit in training.fits):
        warnings.append("the clock ended the search early, so another machine may find another network")
    return {
        "status": "ok",
        "reason": None,
        "warnings": warnings,
        "hidden_units": network.hidden_units,
        "tau": network.tau,
        "form": network.form,
        "method": " + ".join(dict.fromkeys(fit.method for fit in training.fits)),
        "region": training.region.kind,
        "domain": dict(zip(network.states + network.inputs, zip(training.region.low, training.region.high))),
        "spectral_radius": spectral_radius_of_w(network),
        "largest_weight": largest_weight(network.A, network.B),
    }


def _orbit_metrics(network: Network, training: Training, orbits: Comparison, settings: Settings) -> dict[str, Any]:
    limit, duration = orbit_tolerance(network, settings), float(orbits.times[-1])
    if orbits.failures:
        failed = {"status": "failed", "reason": orbits.failures[0], "orbits_in_domain": False}
        return dict.fromkeys(("orbit_error", "e_orb", "horizon_measured")) | failed
    error, passage = float(orbits.error.max()), first_passage(orbits.times, orbits.error, limit)
    paths = (orbits.points(states) for states in (*orbits.true, *orbits.network))
    return {
        "orbit_error": error,
        "e_orb": error / duration,
        "orbits_in_domain": all(training.region.contains(path).all() for path in paths),
        "horizon_measured": duration if passage is None else passage,
    }


def _system_metrics(
    system: System, network: Network, training: Training, orbits: Comparison, settings: Settings
) -> dict[str, Any]:
    metrics = _network_metrics(network, training)
    with threadpool_limits(1):
        metrics |= fit_errors(system, network, training.region, settings.seed)
        metrics |= paper_figures(system, network, training.region, metrics["e_max"], settings.seed)
    metrics |= {"duration": system.duration, "orbit_tolerance": orbit_tolerance(network, settings)}
    metrics |= _orbit_metrics(network, training, orbits, settings)
    width = settings.hidden_units or system.parts[0].hidden_units
    tolerance = settings.tolerance or system.tolerance or (None if width else DEFAULT_TOLERANCE)
    metrics |= {"tolerance": tolerance, "tolerance_met": tolerance and bool(metrics["relative_error"] <= tolerance)}
    if metrics["tolerance_met"] is False:
        metrics["warnings"].append(
            f"the tolerance {tolerance:g} was not met: this is the best network found, at "
            f"{metrics['relative_error']:.2g}. Allow more units or time, or a smaller domain"
        )
    if not metrics["orbits_in_domain"] and not orbits.failures:
        metrics["warnings"].append("an orbit or an input leaves the domain, where the fit's errors do not apply")
    if not np.isfinite(metrics["e_max"]):
        metrics |= {"status": "failed", "reason": "the field or the network is not finite on the domain"}
    return metrics


def _forecast_metrics(data: Stretches, result: Forecast, base: dict[str, Any]) -> dict[str, Any]:
    near = result.lead_times <= max(5 * data.time_scale, result.lead_times[1])
    valid = float(np.median(result.valid_times))
    metrics: dict[str, Any] = base | {
        "forecast_error": float(np.sqrt(np.mean(result.errors[:, near][:, 1:] ** 2))),
        "forecast_horizon": float(result.lead_times[near][-1]),
        "valid_time": valid,
        "valid_time_limit": float(result.lead_times[-1]),
        "stays_near_data": result.stays_near,
        "noise": dict(zip(data.states, data.noise)),
        "embedding_dimension": data.dimension,
        "embedding_delay": data.delay,
        "rows": {role: sum(map(len, getattr(data, role))) for role in ("training", "validation", "test")},
        "notes": data.notes,
    }
    poor = not metrics["forecast_error"] < VALID_ERROR
    doubts = {
        f"a free run of {result.free_duration:.4g} time units leaves the data": not result.stays_near,
        "a free run comes to rest although the recording keeps moving": not result.keeps_moving,
        "the forecasts are poor. If some states were not measured, try an embedding": poor,
    }
    metrics["warnings"] += [message for message, applies in doubts.items() if applies]
    return metrics | ({"status": "failed", "reason": result.failures[0]} if result.failures else {})


def measure(
    source: Source,
    samples: Any,
    training: Training,
    network: Network,
    orbits: Any,
    settings: Settings,
    *extras: Findings,
) -> dict[str, Any]:
    """`samples` is needed for a recording only. `extras` come from the proofs and the analysis of the dynamics."""
    if isinstance(source, Recording):
        return plain(_forecast_metrics(samples, orbits, _network_metrics(network, training)))
    metrics = _system_metrics(source, network, training, orbits, settings) | unproved("no proof was asked for")
    for findings in extras:
        metrics |= findings.metrics
    return plain(metrics)


def failure_metrics(reason: str) -> dict[str, Any]:
    """For a run that has no network."""
    keys = (
        "hidden_units",
        "mse",
        "e_max",
        "e_max_proved",
        "orbit_error",
        "e_orb",
        "spectral_radius",
        "lipschitz",
        "log10_e_l",
    )
    return {"status": "failed", "reason": reason, "warnings": []} | dict.fromkeys(keys)
