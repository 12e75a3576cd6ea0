"""Stage: the metrics. docs/files.md explains each."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison, first_passage, orbit_tolerance
from rnnsynth.analysis.fit_errors import fit_errors
from rnnsynth.analysis.paper_figures import paper_figures, spectral_radius_of_w
from rnnsynth.network.network import Network
from rnnsynth.pipeline.products import Training
from rnnsynth.settings import DEFAULT_TOLERANCE, Settings
from rnnsynth.systems.system import System
from rnnsynth.training.problem import largest_weight


def network_metrics(network: Network, training: Training) -> dict[str, Any]:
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


def measure(system: System, network: Network, training: Training, orbits: Comparison, settings: Settings) -> dict[str, Any]:
    with threadpool_limits(1):
        metrics = network_metrics(network, training) | fit_errors(system, network, training.region, settings.seed)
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
